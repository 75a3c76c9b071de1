/* From buffered samples to centroids (flush), and from there to the final form that is read and stored (settle). */
#pragma once

#include "cluster.h"
#include "digest.h"
#include "fast_insert.h"

static void refine_grid_for_buffers(Digest *d) {
    Resolution resolution = d->resolution;
    /* Whole numbers lie on every grid, and testing for them is cheap. */
    for (size_t i = 0; i < d->value_count && resolution.grid; i++)
        if (round_nearest(d->values[i]) != d->values[i]) refine_grid(&resolution, d->values[i]);
    for (size_t i = 0; i < d->sample_count && resolution.grid; i++) refine_grid(&resolution, d->samples[i].value);
    d->resolution = resolution_within(resolution, &d->totals);
}

INLINE void push_values(CentroidList *batch, const double *values, size_t size) {
    for (size_t i = 0; i < size; i++) {
        Centroid c = point(values[i], 1);
        push_distinct(batch, &c);
    }
}

/* Sorted values beyond the digest's range are joined in runs at once, which makes rising or falling data as quick
 * as any other. A run weighs half the working size. Shorter ones don't pay, and longer ones could hide a mode. */
#define MIN_RUN 4
#define MAX_RUN 64

/* Joins values[0..size) into *run. Returns false if they hold a tie, or a gap of 60% of their range or twelve
 * average spacings. values[-1] and values[size] must exist. */
static bool join_values(const double *values, size_t size, Centroid *run) {
    double lo = values[0], hi = values[size - 1], narrowest = INFINITY, widest = 0, moment = 0;
    for (size_t i = 1; i < size; i++) {
        narrowest = min_of(narrowest, values[i] - values[i - 1]);
        widest = max_of(widest, values[i] - values[i - 1]);
        moment += values[i] - lo;
    }
    *run = (Centroid){.lo = lo, .hi = hi, .mean = clamp(lo + moment / (double)size, lo, hi), .weight = (double)size};
    bool distinct = narrowest > 0 && lo != values[-1] && hi != values[size];
    return distinct && isfinite(moment) && widest < (hi - lo) * min_of(0.6, 12 / (double)size);
}

/* `rank` is the weight below the first value. */
static void push_values_in_runs(CentroidList *batch, const double *values, size_t size, const Limits *limits,
                                double rank) {
    for (size_t i = 0; i < size;) {
        size_t length = (size_t)min_of(weight_limit(&limits->bound, rank + (double)i) / (2 * STRATA), MAX_RUN);
        Centroid run;
        if (i && length >= MIN_RUN && i + length < size && join_values(values + i, length, &run)) {
            push(batch, &run);
        } else {
            /* Moving on by half a run keeps the cost of failed tries in proportion. */
            length = min_size(length / 2 + 1, size - i);
            push_values(batch, values + i, length);
        }
        i += length;
    }
}

/* The buffers as a list, which may have failed. `limits` is needed only if the digest has centroids. */
static CentroidList sorted_batch(Digest *d, const Limits *limits, bool values_are_sorted) {
    CentroidList batch = {0};
    const CentroidList *own = &d->centroids;
    const double *values = d->values;
    size_t size = d->value_count;
    if (!reserve(&batch, size + d->sample_count)) return batch;
    if (!values_are_sorted) sort_values(d->values, size);
    sort_samples(d->samples, d->sample_count);

    if (d->sample_count) {
        for (size_t i = 0, j = 0; i < size || j < d->sample_count;) {
            bool unweighted = j == d->sample_count || (i < size && values[i] <= d->samples[j].value);
            Centroid c = unweighted ? point(values[i], 1) : point(d->samples[j].value, d->samples[j].weight);
            i += unweighted;
            j += !unweighted;
            push_distinct(&batch, &c);
        }
    } else if (size > d->compression && any_mixed(own)) {
        size_t start = count_below(values, size, own->at[0].lo);
        size_t end = count_below(values, size, next_value((Resolution){0}, own->at[own->size - 1].hi));
        push_values_in_runs(&batch, values, start, limits, 0);
        push_values(&batch, values + start, end - start);
        push_values_in_runs(&batch, values + end, size - end, limits, limits->bound.total - (double)(size - end));
    } else {
        push_values(&batch, values, size);
    }
    return batch;
}

static void probe_buffers(Digest *d) {
    double added = (double)d->value_count, entries = (double)(d->value_count + d->sample_count);
    for (size_t i = 0; i < d->sample_count; i++) added += d->samples[i].weight;
    if (!wants_probes(d, added)) return;
    Prober prober = start_probing(&d->centroids, d->resolution, d->compression, d->totals.count, added);
    for (size_t n = 0; n < prober.candidates; n++) {
        size_t i = (size_t)(next_random(&prober.random) * entries);
        offer_value(&prober, i < d->value_count ? d->values[i] : d->samples[i - d->value_count].value);
    }
}

/* Setting up insert_unsorted costs as much as sorting about two values for each centroid. It is of no use either
 * when all values lie beyond the centroids. */
INLINE bool should_insert_unsorted(const Digest *d, bool values_are_sorted) {
    const CentroidList *list = &d->centroids;
    if (!list->size || d->sample_count || d->value_count < 2 * list->size) return false;
    return !values_are_sorted ||
           (d->values[0] <= list->at[list->size - 1].hi && d->values[d->value_count - 1] >= list->at[0].lo);
}

/* The paper's merging algorithm. It leaves emptying the buffers to its caller. */
static Status merge_buffers(Digest *d) {
    CentroidList *list = &d->centroids;
    size_t entries = d->value_count + d->sample_count;
    /* A small digest is just its sorted samples. Most of a service's digests are, so this skips all else. */
    if (!list->size && entries <= d->compression)
        return replace_list(list, sorted_batch(d, NULL, false)) ? OK : NO_MEMORY;

    Limits limits = limits_for(d, d->totals.count);
    probe_buffers(d);
    bool sorted = sort_if_monotone(d->values, d->value_count);
    if (should_insert_unsorted(d, sorted)) d->value_count = insert_unsorted(list, &limits, d->values, d->value_count);
    CentroidList batch = sorted_batch(d, &limits, sorted);
    if (batch.failed || (!list->size && batch.size <= d->compression))
        return replace_list(list, batch) ? OK : NO_MEMORY;

    /* If the digest is about to stop being exact, this is the last chance to see the ties that it already has. */
    if (list->size && list->size + batch.size > d->compression && !d->resolution.grid && !any_mixed(list))
        pin_ties(list, d->resolution, 0, INFINITY);
    /* A point is heavy within the batch at twice the share that makes it heavy within the digest. */
    double heavy_weight = 2 * (double)entries / (double)d->compression * lightest_weight(&batch);
    pin_ties(&batch, d->resolution, pin_threshold(list, d->resolution, max_pinned_ties(d->compression)), heavy_weight);
    Status status = replace_with_merge(d, list, &batch, &limits, CHECK_ALL);
    free_list(&batch);
    return status;
}

/* The paper's clustering algorithm. A clustering digest buffers everything as weighted samples. */
static Status cluster_buffers(Digest *d) {
    CentroidList *list = &d->centroids;
    ASSERT(!d->value_count);
    if (!try_reserve(list, list->size + d->sample_count)) return NO_MEMORY;
    double total = total_weight(list);
    bool exact = !any_mixed(list);
    for (size_t i = 0; i < d->sample_count; i++) {
        total += d->samples[i].weight;
        Limits limits = limits_for(d, total);
        exact &= list->size <= d->compression;
        cluster_sample(list, &limits, exact ? 0 : working_fill(d), d->samples[i]);
        if (list->size > CLUSTER_GROWTH * d->compression && list->size > d->compress_above) {
            finish_clustering(list, d->resolution);
            compress_to_working_size(d, &limits);
        }
    }
    finish_clustering(list, d->resolution);
    return OK;
}

/* Empties the buffers into the centroids. After a failure, every sample is still in one or the other. */
static Status flush(Digest *d) {
    if (!d->value_count && !d->sample_count) return OK;
    if (!unpack_points(d)) return NO_MEMORY;
    refine_grid_for_buffers(d);
    /* Centroids of full size have no room, and clusters that formed inside their ranges would make ranks drift. */
    Status status = d->clustering && !d->full_size ? cluster_buffers(d) : merge_buffers(d);
    if (status != OK) return status;
    d->value_count = d->sample_count = 0;
    assert_valid_list(&d->centroids, d->resolution);
    return OK;
}

/* A probe's cut is an estimate, which adds a few percent to the error in the middle of steady data. Slightly lighter
 * centroids make up for that. */
#define TOP_UP_FILL 0.94

static Status compress_to_final_size(Digest *d) {
    Limits limits = limits_for(d, total_weight(&d->centroids));
    limits.max_fill = 1;
    /* Centroids of the working size are fine enough as they are. Otherwise rough ones are halved, but a tenth of the
     * places is left for ties and gaps. */
    CentroidList list = halve_heavy_and_rough(&d->centroids, &limits, d->full_size ? d->compression * 9 / 10 : 0);
    limit_pinned_ties(&list, d->resolution, max_pinned_ties(d->compression));
    bool top_up = is_top_up(d, d->totals.count);
    Pass pass = {
        .fill = top_up ? TOP_UP_FILL : 1,
        .max_splits = d->compression,
        .max_probes = top_up ? max_probes(d->compression) : 0,
        .max_size = is_normalized(d->scale) ? d->compression : SIZE_MAX,
        /* A stored digest keeps no direction, so the parity of the size stands in for one. */
        .descending = d->alternate && list.size % 2,
    };
    if (!list.failed) list.failed = !compress(&list, &limits, pass);
    if (!replace_list(&d->centroids, list)) return NO_MEMORY;
    if (!d->resolution.grid) round_ends(&d->centroids);
    return OK;
}

/* Brings the digest to its final form. Every read starts here, so a digest answers just as its stored form does. */
static Status settle(Digest *d) {
    if (d->settled) return OK;
    if (flush(d) != OK) return NO_MEMORY;
    free_buffers(d);
    bool exact = d->centroids.size <= d->compression && !any_mixed(&d->centroids);
    if (!exact && compress_to_final_size(d) != OK) return NO_MEMORY;
    return mark_settled(d);
}
