/* Spotting a repeated value while it is still light, such as a time-out that starts late in a long series. */
#pragma once

#include "probes.h"
#include "sort.h"

/* A pin costs up to two centroids. */
INLINE size_t pin_allowance(size_t compression) { return compression / 12 + 1; }

/* The weight that a new pin must exceed. With the allowance used up, it has to displace the lightest. */
static double pin_threshold(const List *list, Grain grain, size_t allowance) {
    double unit = grain.whole ? 1 : lightest(list);
    size_t pins = 0;
    double least = INFINITY;
    for (size_t i = 0; i < list->size; i++)
        if (list->at[i].pinned && !is_probe(list, i, grain, unit)) pins++, least = lesser(least, list->at[i].weight);
    return pins < allowance ? 0 : least;
}

/* Pins the points of a batch that outweigh their neighbours by more than chance would. */
static void pin_ties(List *batch, Grain grain, double threshold, double heavy) {
    double unit = lightest(batch);
    for (size_t i = 0; i < batch->size; i++) {
        Centroid *c = &batch->at[i];
        if (c->weight < 3 * unit || c->weight <= threshold || !is_point(c)) continue;
        size_t first = i > 4 ? i - 4 : 0, last = i + 4 < batch->size ? i + 4 : batch->size - 1;
        double around = 0;
        for (size_t j = first; j <= last; j++) around += j == i ? 0 : is_point(&batch->at[j]) ? batch->at[j].weight : unit;
        double expected = 3 * around / (double)(last - first);
        /* On a lattice, values also repeat by accident. */
        if (grain.per_unit) expected += 40 * around / ((batch->at[last].hi - batch->at[first].lo) * grain.per_unit);
        c->pinned = c->weight >= expected || c->weight >= greater(heavy, 12 * unit);
    }
}

static bool unpin_all(List *list) {
    bool any = false;
    for (size_t i = 0; i < list->size; i++) any |= list->at[i].pinned, list->at[i].pinned = false;
    return any;
}

/* Keeps the heaviest pins. */
static void limit_pins(List *list, Grain grain, size_t allowance) {
    size_t pins = 0;
    double unit = grain.whole ? 1 : lightest(list);
    for (size_t i = 0; i < list->size; i++) pins += list->at[i].pinned && !is_probe(list, i, grain, unit);
    double *weights = pins > allowance ? malloc(pins * sizeof(double)) : NULL;
    if (!weights) return;
    for (size_t i = 0, found = 0; i < list->size; i++)
        if (list->at[i].pinned && !is_probe(list, i, grain, unit)) weights[found++] = list->at[i].weight;
    sort_values(weights, pins);
    double bar = weights[pins - allowance];
    size_t at_bar = 0;
    while (at_bar < allowance && weights[pins - allowance + at_bar] == bar) at_bar++;
    for (Centroid *c = list->at; c < list->at + list->size; c++) {
        if (!c->pinned || c->weight > bar || is_probe(list, (size_t)(c - list->at), grain, unit)) continue;
        c->pinned = c->weight == bar && at_bar;
        at_bar -= c->pinned;
    }
    free(weights);
}
