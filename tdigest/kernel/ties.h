/* Pinning ties. A value that repeats, such as a time-out, must get a centroid of its own while it is still light.
 * Once its copies have been joined with other values, they can't be told apart again. */
#pragma once

#include "probes.h"
#include "sort.h"

/* A pinned tie costs up to two centroids, so ties take at most a sixth of the compression. */
INLINE size_t max_pinned_ties(size_t compression) { return compression / 12 + 1; }

INLINE bool is_pinned_tie(const CentroidList *list, size_t i, Resolution resolution, double unit) {
    return list->at[i].pinned && !is_probe(list, i, resolution, unit);
}

/* The weight that a new tie must exceed to be pinned. When all places are taken, it must displace the lightest. */
static double pin_threshold(const CentroidList *list, Resolution resolution, size_t max_ties) {
    double unit = sample_weight(list, resolution), least = INFINITY;
    size_t ties = 0;
    for (size_t i = 0; i < list->size; i++) {
        if (!is_pinned_tie(list, i, resolution, unit)) continue;
        ties++;
        least = min_of(least, list->at[i].weight);
    }
    return ties < max_ties ? 0 : least;
}

/* A tie has at least this many samples, and this many times the mean weight of TIE_NEIGHBOURS on each side. */
#define TIE_FACTOR 3
#define TIE_NEIGHBOURS 4

/* On a grid, values also repeat by accident. A batch has thousands of chances for that, so the margin is wide. */
#define GRID_TIE_FACTOR 40

/* A point that is heavy within its batch is a tie whatever its neighbours weigh, given this many samples. */
#define HEAVY_TIE_SAMPLES 12

/* Pins the points of a sorted batch that outweigh `threshold`, and their neighbours by more than chance would. */
static void pin_ties(CentroidList *batch, Resolution resolution, double threshold, double heavy_weight) {
    double unit = lightest_weight(batch);
    const Centroid *all = batch->at;
    for (size_t i = 0; i < batch->size; i++) {
        Centroid *c = &batch->at[i];
        if (c->weight < TIE_FACTOR * unit || c->weight <= threshold || !is_point(c)) continue;
        size_t first = i > TIE_NEIGHBOURS ? i - TIE_NEIGHBOURS : 0;
        size_t last = min_size(i + TIE_NEIGHBOURS, batch->size - 1);
        /* A mixed centroid in a batch is a run of distinct values, so it counts as one sample. */
        double around = 0;
        for (size_t j = first; j <= last; j++)
            if (j != i) around += is_point(&all[j]) ? all[j].weight : unit;
        double needed = TIE_FACTOR * around / (double)(last - first);
        if (resolution.grid) needed += GRID_TIE_FACTOR * around / ((all[last].hi - all[first].lo) * resolution.grid);
        c->pinned = c->weight >= needed || c->weight >= max_of(heavy_weight, HEAVY_TIE_SAMPLES * unit);
    }
}

/* Returns whether anything was pinned. */
static bool unpin_all(CentroidList *list) {
    bool any = false;
    for (size_t i = 0; i < list->size; i++) {
        any |= list->at[i].pinned;
        list->at[i].pinned = false;
    }
    return any;
}

/* Unpins all but the `max_ties` heaviest ties. If memory runs out, they all stay pinned. */
static void limit_pinned_ties(CentroidList *list, Resolution resolution, size_t max_ties) {
    double unit = sample_weight(list, resolution);
    size_t ties = 0;
    for (size_t i = 0; i < list->size; i++) ties += is_pinned_tie(list, i, resolution, unit);
    double *weights = ties > max_ties ? malloc(ties * sizeof(double)) : NULL;
    if (!weights) return;
    for (size_t i = 0, found = 0; i < list->size; i++)
        if (is_pinned_tie(list, i, resolution, unit)) weights[found++] = list->at[i].weight;
    sort_values(weights, ties);

    /* Several ties may weigh exactly the cut-off. The lowest of those stay, as far as places are left. */
    const double *kept = weights + ties - max_ties;
    double cutoff = kept[0];
    size_t places_at_cutoff = 0;
    while (places_at_cutoff < max_ties && kept[places_at_cutoff] == cutoff) places_at_cutoff++;
    for (size_t i = 0; i < list->size; i++) {
        Centroid *c = &list->at[i];
        if (c->weight > cutoff || !is_pinned_tie(list, i, resolution, unit)) continue;
        c->pinned = c->weight == cutoff && places_at_cutoff;
        places_at_cutoff -= c->pinned;
    }
    free(weights);
}
