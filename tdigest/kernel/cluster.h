/* The paper's clustering variant: each sample joins the nearest centroid that has room for it. */
#pragma once

#include "compress.h"
#include "outline.h"

/* The paper's K: how many times the compression the centroids may number before they are consolidated. */
#define CLUSTER_GROWTH 5

/* The first centroid whose mean is at least x. */
static size_t first_from(const List *list, double x) {
    size_t low = 0, high = list->size;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (list->at[middle].mean < x) low = middle + 1;
        else high = middle;
    }
    return low;
}

static bool has_room(const List *list, size_t i, const Rules *rules, double fill, Sample sample) {
    const Centroid *c = &list->at[i];
    if (stands_alone(rules, c) || sample.weight >= rules->heavy) return false;
    /* A sample far beyond the spacing on the centroid's other side lies across a gap. */
    size_t behind = sample.value > c->mean ? (i > 2 ? i - 2 : 0) : (i + 2 < list->size ? i + 2 : list->size - 1);
    if (fabs(half_span(c->mean, sample.value)) > 4 * fabs(half_span(c->mean, list->at[behind].mean))) return false;
    bool from_top = i > list->size / 2;
    double outside = 0;
    for (size_t j = from_top ? i + 1 : 0; j < (from_top ? list->size : i); j++) outside += list->at[j].weight;
    return c->weight + sample.weight <= weight_limit(&rules->bound, outside) * fill;
}

/* Adds one sample to centroids in order of mean, whose ranges may overlap. The list must have a free place.
 * With a fill of 0 only equal values are joined. */
static void cluster(List *list, const Rules *rules, double fill, Sample sample) {
    Centroid fresh = point(sample.value, sample.weight), *chosen = NULL;
    size_t above = first_from(list, sample.value);
    if (above < list->size && is_point(&list->at[above]) && list->at[above].mean == sample.value) {
        list->at[above].weight += sample.weight;
        return;
    }
    double down = above ? half_span(list->at[above - 1].mean, sample.value) : INFINITY;
    double up = above < list->size ? half_span(sample.value, list->at[above].mean) : INFINITY;
    if (fill && above && down <= up && has_room(list, above - 1, rules, fill, sample)) chosen = &list->at[above - 1];
    if (fill && above < list->size && up <= down && has_room(list, above, rules, fill, sample) &&
        (!chosen || list->at[above].weight > chosen->weight))
        chosen = &list->at[above];
    if (chosen) {
        double from = lesser(chosen->mean, sample.value), to = greater(chosen->mean, sample.value);
        join(chosen, &fresh);
        chosen->mean = clamp(chosen->mean, from, to);
    } else {
        memmove(list->at + above + 1, list->at + above, (list->size++ - above) * sizeof(Centroid));
        list->at[above] = fresh;
    }
}

/* Restores the rule that ranges do not overlap. */
static void untangle(List *list, Grain grain) {
    separate(list);
    if (grain.per_unit) align(list, grain);
}
