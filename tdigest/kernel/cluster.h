/* The paper's clustering variant: each sample joins the nearest centroid that has room for it. While samples are
 * being added, the list is in order of means and its ranges may overlap. */
#pragma once

#include "merge.h"
#include "ranges.h"

/* The paper's K: how many times the compression the centroids may number before they are consolidated. */
#define CLUSTER_GROWTH 5

/* A sample lies across a gap if it is this many times further from a centroid than the second one behind is. */
#define CLUSTER_GAP 4

static size_t first_mean_from(const CentroidList *list, double x) {
    size_t low = 0, high = list->size;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (list->at[middle].mean < x) low = middle + 1;
        else high = middle;
    }
    return low;
}

static bool may_take(const CentroidList *list, size_t i, const Limits *limits, double fill, Sample sample) {
    const Centroid *c = &list->at[i];
    if (stays_apart(limits, c) || sample.weight >= limits->heavy_weight) return false;
    size_t behind = sample.value > c->mean ? (i > 2 ? i - 2 : 0) : min_size(i + 2, list->size - 1);
    double distance = fabs(half_distance(c->mean, sample.value));
    if (distance > CLUSTER_GAP * fabs(half_distance(c->mean, list->at[behind].mean))) return false;
    /* The size bound is symmetric, so the rank is summed from the nearer end. */
    bool from_top = i > list->size / 2;
    double outside = 0;
    for (size_t j = from_top ? i + 1 : 0; j < (from_top ? list->size : i); j++) outside += list->at[j].weight;
    return c->weight + sample.weight <= weight_limit(&limits->bound, outside) * fill;
}

/* Adds one sample. The list must have a free place. With a fill of 0, only equal values are joined. */
static void cluster_sample(CentroidList *list, const Limits *limits, double fill, Sample sample) {
    Centroid fresh = point(sample.value, sample.weight), *chosen = NULL;
    size_t above = first_mean_from(list, sample.value);
    if (above < list->size && is_point(&list->at[above]) && list->at[above].mean == sample.value) {
        list->at[above].weight += sample.weight;
        return;
    }
    double down = above ? half_distance(list->at[above - 1].mean, sample.value) : INFINITY;
    double up = above < list->size ? half_distance(sample.value, list->at[above].mean) : INFINITY;
    if (fill && above && down <= up && may_take(list, above - 1, limits, fill, sample)) chosen = &list->at[above - 1];
    /* Of two equally near centroids, the heavier wins. */
    if (fill && above < list->size && up <= down && may_take(list, above, limits, fill, sample) &&
        (!chosen || list->at[above].weight > chosen->weight))
        chosen = &list->at[above];
    if (chosen) {
        /* The clamp keeps rounding from putting the means out of order. */
        double from = min_of(chosen->mean, sample.value), to = max_of(chosen->mean, sample.value);
        join(chosen, &fresh);
        chosen->mean = clamp(chosen->mean, from, to);
    } else {
        memmove(list->at + above + 1, list->at + above, (list->size - above) * sizeof(Centroid));
        list->at[above] = fresh;
        list->size++;
    }
}

/* Restores the rule that ranges don't overlap. */
static void finish_clustering(CentroidList *list, Resolution resolution) {
    remove_overlaps(list);
    if (resolution.grid) align_to_grid(list, resolution);
}
