/* Adding samples, or another digest. Each call adds all of its input or none of it. */
#pragma once

#include "flush.h"

/* The buffers hold ten samples for each unit of compression, so that a flush costs little for each sample. At a
 * small compression, the fixed cost of a flush still needs 500. */
INLINE size_t buffer_limit(const Digest *d) { return d->compression < 50 ? 500 : 10 * d->compression; }

/* Values taken at a time from a long array: enough to spread the cost of a flush, and few enough to stay in cache. */
#define BLOCK_SIZE 16384

/* Buffers start at four items and double up to their limit, so a digest of few values stays small. */
static bool grow_buffer(void **buffer, size_t *capacity, size_t needed, size_t limit, size_t item_size) {
    if (needed <= *capacity) return true;
    size_t size = min_size(2 * *capacity + 4, limit);
    if (size < needed) size = needed;
    void *grown = realloc(*buffer, size * item_size);
    if (!grown) return false;
    *buffer = grown;
    *capacity = size;
    return true;
}

/* Makes room in both buffers, after flushing them if they would pass their limit. */
static Status make_room(Digest *d, size_t values, size_t samples) {
    size_t limit = buffer_limit(d);
    if (d->value_count + d->sample_count + values + samples > limit && flush(d) != OK) return NO_MEMORY;
    void *unweighted = d->values, *weighted = d->samples;
    bool grown = grow_buffer(&unweighted, &d->value_capacity, d->value_count + values, limit, sizeof(double)) &&
                 grow_buffer(&weighted, &d->sample_capacity, d->sample_count + samples, limit, sizeof(Sample));
    d->values = unweighted;
    d->samples = weighted;
    return grown ? OK : NO_MEMORY;
}

INLINE Status check_sample(double value, double weight) {
    if (!isfinite(value)) return BAD_VALUE;
    return weight > 0 && weight < INFINITY ? OK : BAD_WEIGHT;
}

INLINE Status digest_add(Digest *d, double value, double weight) {
    Status status = check_sample(value, weight);
    if (status != OK) return status;
    value += 0.0; /* -0.0 becomes 0.0. */
    if (weight == 1 && !d->clustering) {
        if (d->value_count == d->value_capacity && make_room(d, 1, 0) != OK) return NO_MEMORY;
        d->values[d->value_count++] = value;
    } else {
        if (d->totals.count + weight > MAX_TOTAL) return TOO_HEAVY;
        if (d->sample_count == d->sample_capacity && make_room(d, 0, 1) != OK) return NO_MEMORY;
        d->samples[d->sample_count++] = (Sample){value, weight};
        d->resolution.whole_weights &= round_nearest(weight) == weight;
    }
    add_to_totals(&d->totals, value, weight);
    d->settled = false;
    return OK;
}

typedef double Pair __attribute__((vector_size(16)));

/* Copies values and returns their totals. If a value is not finite, neither is the sum. Four sums run side by side,
 * in two vectors, so that no addition waits for the one before. */
static Totals copy_values(double *target, const double *source, size_t size) {
    Pair sum[2] = {{0}}, error[2] = {{0}};
    double min[2] = {INFINITY, INFINITY}, max[2] = {-INFINITY, -INFINITY};
    size_t i = 0;
    for (; i + 4 <= size; i += 4) {
        for (int lane = 0; lane < 2; lane++) {
            Pair x;
            memcpy(&x, source + i + 2 * lane, sizeof x);
            x += 0.0;
            memcpy(target + i + 2 * lane, &x, sizeof x);
            /* This is add_compensated for two values at once. */
            Pair next = sum[lane] + x, taken = next - sum[lane];
            error[lane] += (sum[lane] - (next - taken)) + (x - taken);
            sum[lane] = next;
            min[lane] = min_of(min[lane], min_of(x[0], x[1]));
            max[lane] = max_of(max[lane], max_of(x[0], x[1]));
        }
    }
    Totals totals = {.count = (double)i, .min = min_of(min[0], min[1]), .max = max_of(max[0], max[1])};
    for (int part = 0; part < 4; part++) {
        add_compensated(&totals.sum, &totals.sum_error, sum[part / 2][part % 2]);
        totals.sum_error += error[part / 2][part % 2];
    }
    for (; i < size; i++) {
        target[i] = source[i] + 0.0;
        add_to_totals(&totals, target[i], 1);
    }
    return totals;
}

/* This checks its own copy of the samples, since another thread may be writing to the source. */
static Status buffer_block(Digest *d, const double *values, const double *weights, size_t size, size_t *bad_index) {
    bool unweighted = !weights && !d->clustering, whole_weights = true;
    if (make_room(d, unweighted ? size : 0, unweighted ? 0 : size) != OK) return NO_MEMORY;
    Totals totals = NO_TOTALS;
    if (unweighted) {
        double *copy = d->values + d->value_count;
        totals = copy_values(copy, values, size);
        for (size_t i = 0; !isfinite(totals.sum) && i < size; i++) {
            if (isfinite(copy[i])) continue;
            *bad_index = i;
            return BAD_VALUE;
        }
        d->value_count += size;
    } else {
        for (size_t i = 0; i < size; i++) {
            double value = values[i] + 0.0, weight = weights ? weights[i] : 1;
            Status status = check_sample(value, weight);
            if (status != OK) {
                *bad_index = i;
                return status;
            }
            d->samples[d->sample_count + i] = (Sample){value, weight};
            whole_weights &= round_nearest(weight) == weight;
            add_to_totals(&totals, value, weight);
        }
        if (d->totals.count + totals.count > MAX_TOTAL) return TOO_HEAVY;
        d->sample_count += size;
    }
    add_totals(&d->totals, &totals);
    d->resolution.whole_weights &= whole_weights;
    d->settled = false;
    return OK;
}

/* `weights` may be NULL. For a bad value or weight, *bad_index is set to its index. */
static Status digest_update(Digest *d, const double *values, const double *weights, size_t size, size_t *bad_index) {
    if (!size) return OK;
    if (size <= buffer_limit(d)) return buffer_block(d, values, weights, size, bad_index);
    /* A bad sample may turn up after earlier blocks have been flushed, so the work is done on a copy. */
    Digest draft = {0};
    Status status = digest_copy(&draft, d);
    size_t block = buffer_limit(d) > BLOCK_SIZE ? buffer_limit(d) : BLOCK_SIZE;
    for (size_t done = 0; done < size && status == OK; done += block) {
        status = buffer_block(&draft, values + done, weights ? weights + done : NULL, min_size(size - done, block),
                              bad_index);
        if (status != OK) *bad_index += done;
    }
    if (status == OK) status = flush(&draft);
    free_buffers(&draft);
    digest_free(status == OK ? d : &draft);
    if (status == OK) *d = draft;
    return status;
}

/* An exact digest is just samples, so they go to the buffers. */
static Status merge_exact(Digest *d, const Digest *other) {
    size_t unweighted = 0;
    for (size_t i = 0; i < other->point_count; i++) unweighted += other->points[i].weight == 1 && !d->clustering;
    if (make_room(d, unweighted, other->point_count - unweighted) != OK) return NO_MEMORY;
    for (const Sample *sample = other->points; sample < other->points + other->point_count; sample++) {
        if (sample->weight == 1 && !d->clustering) d->values[d->value_count++] = sample->value;
        else d->samples[d->sample_count++] = *sample;
    }
    add_totals(&d->totals, &other->totals);
    d->resolution.whole_weights &= other->resolution.whole_weights;
    /* An imported digest's minimum may lie below its points, and the stored form needs it on the grid. */
    if (other->totals.min < other->points[0].value) refine_grid(&d->resolution, other->totals.min);
    return OK;
}

/* Merges everything but the centroids. */
static void merge_totals(Digest *d, const Digest *other) {
    add_totals(&d->totals, &other->totals);
    d->settled_weight = max_of(d->settled_weight, other->settled_weight);
    Resolution own = d->resolution, given = other->resolution;
    Resolution both = {
        .grid = own.grid && given.grid ? max_of(own.grid, given.grid) : 0,
        .whole_weights = own.whole_weights && given.whole_weights,
    };
    d->resolution = resolution_within(both, &d->totals);
}

/* Places the probes that are due in `target` before `parts` are merged into it. `merged` has the totals of all. */
static void probe_digests(const Digest *merged, CentroidList *target, const Digest *const *parts, size_t count) {
    double added = 0;
    for (size_t i = 0; i < count; i++) added += parts[i]->totals.count;
    if (!wants_probes(merged, added)) return;
    Prober prober = start_probing(target, merged->resolution, merged->compression, merged->totals.count, added);
    if (!prober.candidates) return;
    double interval = added / (double)prober.candidates, until_next = interval * next_random(&prober.random);
    for (size_t i = 0; i < count; i++) offer_centroids(&prober, &parts[i]->centroids, interval, &until_next);
}

/* `other` must have empty buffers. The heavier of the two keeps its borders. */
static Status merge_inexact(Digest *d, const Digest *other) {
    if (flush(d) != OK || !unpack_points(d)) return NO_MEMORY;
    /* `merged` shares the memory of *d, and takes its place only on success. */
    Digest merged = *d;
    merge_totals(&merged, other);
    bool is_heavier = d->totals.count >= other->totals.count;
    merged.full_size |= !is_heavier;
    Limits limits = limits_for(&merged, merged.totals.count);
    /* Probes may lie on the finer grid, and they stay even if the merge fails. */
    d->resolution = merged.resolution;
    Status status = NO_MEMORY;
    if (is_heavier) {
        probe_digests(&merged, &d->centroids, &other, 1);
        merged.centroids = d->centroids;
        status = replace_with_merge(&merged, &d->centroids, &other->centroids, &limits, CHECK_ALL);
    } else {
        CentroidList target = copy_list(&other->centroids);
        if (!target.failed) {
            probe_digests(&merged, &target, (const Digest *[]){d}, 1);
            status = replace_with_merge(&merged, &target, &d->centroids, &limits, CHECK_ALL);
        }
        free_list(&target);
    }
    if (status == OK) *d = merged;
    else d->settled = false; /* Its points may have been unpacked. */
    return status;
}

/* `other` must be settled, and may be `d` itself. */
static Status digest_merge(Digest *d, const Digest *other) {
    assert_settled(other);
    if (!other->totals.count) return OK;
    if (d->totals.count + other->totals.count > MAX_TOTAL) return TOO_HEAVY;
    Status status;
    if (d == other) {
        Digest twin = {0};
        status = digest_copy(&twin, d);
        if (status == OK) status = digest_merge(d, &twin);
        digest_free(&twin);
    } else if (!d->totals.count && d->compression == other->compression && d->scale == other->scale) {
        Digest options = *d;
        status = digest_copy(d, other);
        d->alternate = options.alternate;
        d->stratify = options.stratify;
        d->clustering = options.clustering;
    } else {
        status = other->points ? merge_exact(d, other) : merge_inexact(d, other);
        if (status == OK) d->settled = false;
    }
    return status;
}
