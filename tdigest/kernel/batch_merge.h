/* Merging many digests. Once the result has the shape of the data, further digests only add weight to its
 * centroids. So a batch of them is summed in one accumulator for each centroid, at a fraction of the cost of
 * merging each. A batch that turns out to have another shape is merged in the ordinary way instead. */
#pragma once

#include "add.h"

/* Callers pass at most this many digests at a time, so that they can keep them on the stack. */
#define MERGE_CHUNK 128

/* A single digest is cheaper to merge in the ordinary way. */
#define MIN_BATCH 2

/* A batch relies on the shape of the target, so it weighs at most this share of it. */
#define MAX_BATCH_SHARE 0.5

/* An incoming centroid is "dense" if it is this many times narrower than the target centroid that it falls in, and
 * has twice its density. It then shows detail that accumulating would lose. A histogram notes where those fall. */
#define DENSE_NARROWNESS 6
#define DENSE_BINS 8

/* What one target centroid receives. */
typedef struct {
    double lo, border;  /* It takes the values from the centroid's lo to its upper_border. */
    double stretch_end; /* The border of the last centroid that follows it with no gap between. */
    double weight;
    double moment;       /* The sum of the distances from lo. */
    double hi;           /* The centroid's new hi. */
    double width, share; /* The centroid's hi - lo, and its share of the target's weight. */
    double dense[DENSE_BINS];
} Accumulator;

typedef struct {
    Accumulator *accumulators; /* One for each target centroid, and a last one at infinity. */
    Limits limits;
    /* Leftovers are the incoming centroids that accumulators can't take: those in gaps or beyond the ends, pinned
     * ones, and those that span magnitudes. */
    CentroidList leftover_points, leftover_ranges;
    size_t range_ends[MERGE_CHUNK]; /* Where each digest's part of leftover_ranges ends. */
} Batch;

/* Whether two mixed centroids all but touch, so that any points between them sit in one stretch of data. */
INLINE bool nearly_touch(const Centroid *left, const Centroid *right) {
    return half_distance(left->hi, right->lo) <= min_of(half_width(left), half_width(right)) * ROUNDING_GAP;
}

/* Returns NULL when memory runs out. */
static Accumulator *init_accumulators(const CentroidList *target, Resolution resolution) {
    Accumulator *accumulators = malloc((target->size + 1) * sizeof(Accumulator));
    if (!accumulators) return NULL;
    accumulators[target->size] = (Accumulator){.lo = INFINITY, .border = INFINITY, .stretch_end = INFINITY};
    double total = total_weight(target);
    /* Without a grid a point has no width, so a stretch runs from one mixed centroid to the next. */
    size_t next_wide = target->size;
    for (size_t i = target->size; i--;) {
        const Centroid *c = &target->at[i];
        double border = upper_border(target, i, resolution);
        bool wide = resolution.grid || !is_point(c);
        bool continues = wide && next_wide < target->size && next_value(resolution, border) >= c[1].lo &&
                         (next_wide == i + 1 || nearly_touch(c, &target->at[next_wide]));
        accumulators[i] = (Accumulator){
            .lo = c->lo,
            .border = border,
            .stretch_end = continues ? accumulators[next_wide].stretch_end : border,
            .hi = c->hi,
            .width = c->hi - c->lo,
            .share = c->weight / total,
        };
        if (wide) next_wide = i;
    }
    return accumulators;
}

/* Spreads a mixed centroid along its curve over the accumulators from `into` on, and returns the last of them.
 * This is cut_linear without the pieces: `done` and `done_moment` are what has been handed out so far. */
INLINE Accumulator *accumulate_mixed(Accumulator *into, const Centroid *c, Resolution resolution) {
    Curve curve = fit_linear(c, resolution);
    double end_weight = resolution.whole_weights, done = 0, done_moment = 0;
    double distance_per_t = (c->hi - c->lo) / (1 - curve.spacing), correction = mean_correction(&curve);
    for (; into->border < c->hi; into++) {
        bool single_value = into->lo == into->border;
        if (single_value && !resolution.grid) continue;
        double t = t_at(&curve, position_of(&curve, into->border) + curve.grid_step / 2);
        double share = share_below(&curve, t), below = c->weight * share;
        /* This is round_nearest for a number known to be positive. */
        if (resolution.whole_weights) below = (below + 0x1p52) - 0x1p52;
        below = clamp(below, max_of(done, end_weight), c->weight - end_weight);
        double moment = (sum_of_t_below(&curve, c->weight, below, t, share) + below * correction) * distance_per_t;
        if (single_value) moment = done_moment + (below - done) * (into->lo - c->lo);
        into->weight += below - done;
        into->moment += moment - done_moment + (below - done) * (c->lo - into->lo);
        into->hi = into->border;
        done = below;
        done_moment = moment;
    }
    into->weight += c->weight - done;
    into->moment += c->weight * (c->mean - c->lo) - done_moment + (c->weight - done) * (c->lo - into->lo);
    into->hi = max_of(into->hi, c->hi);
    return into;
}

static void accumulate_digest(Batch *batch, const Digest *part) {
    Accumulator *into = batch->accumulators;
    Resolution resolution = batch->limits.resolution;
    double step = grid_step(resolution), total = part->totals.count;
    for (const Centroid *c = part->centroids.at, *end = c + part->centroids.size; c < end; c++) {
        while (into->border < c->lo) into++;
        if (c->lo < into->lo || c->hi > into->stretch_end || (!step && spans_magnitudes(c)) ||
            (c->pinned && into->lo < into->border)) {
            push(is_point(c) ? &batch->leftover_points : &batch->leftover_ranges, c);
            continue;
        }
        double width = c->hi - c->lo + step;
        if (width * DENSE_NARROWNESS < into->width && c->weight > 2 * total * into->share * (width / into->width))
            into->dense[(int)clamp(DENSE_BINS * (c->mean - into->lo) / into->width, 0, DENSE_BINS - 1)] += c->weight;
        if (is_point(c)) {
            into->weight += c->weight;
            into->moment += c->weight * (c->mean - into->lo);
            into->hi = max_of(into->hi, c->hi);
        } else {
            into = accumulate_mixed(into, c, resolution);
        }
    }
}

/* Dense centroids do no harm if they are spread evenly. They may be off by two standard deviations, and by this
 * share of total / compression, which is 0.1% by default. A lower share makes merging unlike hosts much slower. */
#define DENSE_MISFIT_SHARE 0.2

INLINE bool has_hidden_mode(const Accumulator *accumulator, const Limits *limits, double unit) {
    double dense = 0, below = 0;
    for (int bin = 0; bin < DENSE_BINS; bin++) dense += accumulator->dense[bin];
    if (!(dense > FEW_SAMPLES * unit)) return false;
    double allowed = 2 * sqrt(dense) * sqrt(unit) + limits->heavy_weight * DENSE_MISFIT_SHARE;
    for (int bin = 0; bin < DENSE_BINS; bin++) {
        below += accumulator->dense[bin];
        if (fabs(below - dense * (bin + 1) / DENSE_BINS) > allowed) return true;
    }
    return false;
}

/* Whether the accumulators hold the batch faithfully. */
static bool batch_fits(const Batch *batch, const CentroidList *target) {
    double before = 0, unit = lightest_weight(target);
    for (size_t i = 0; i < target->size; i++) {
        const Accumulator *added = &batch->accumulators[i];
        double present = target->at[i].weight;
        if (!isfinite(added->moment + present * (added->border - added->lo))) return false;
        /* A centroid that more than doubles has got over twice its share. */
        if (!is_point(&target->at[i]) && added->weight > present + FEW_SAMPLES * unit &&
            added->weight > weight_limit(&batch->limits.bound, before) * LARGE_ADDITION)
            return false;
        if (has_hidden_mode(added, &batch->limits, unit)) return false;
        before += present + added->weight;
    }
    return !batch->leftover_points.failed && !batch->leftover_ranges.failed;
}

/* Adds the accumulators to the centroids, and then the leftovers of the batch's `count` digests. */
static Status apply_batch(Digest *d, const Batch *batch, size_t count) {
    for (size_t i = 0; i < d->centroids.size; i++) {
        Centroid *c = &d->centroids.at[i];
        const Accumulator *added = &batch->accumulators[i];
        if (!added->weight && !added->moment) continue;
        double moment_about_mean = added->moment - added->weight * (c->mean - c->lo);
        c->weight += added->weight;
        c->hi = added->hi;
        c->mean = clamp(c->mean + moment_about_mean / c->weight, c->lo, c->hi);
    }
    double total = total_weight(&d->centroids);
    for (size_t i = 0, start = 0; i < count; start = batch->range_ends[i++]) {
        size_t size = batch->range_ends[i] - start;
        if (!size) continue;
        CentroidList leftovers = {.at = batch->leftover_ranges.at + start, .size = size, .capacity = size};
        total += total_weight(&leftovers);
        Limits limits = limits_for(d, total);
        if (replace_with_merge(d, &d->centroids, &leftovers, &limits, CHECK_TOUCHED) != OK) return NO_MEMORY;
    }
    const CentroidList *points = &batch->leftover_points;
    if (make_room(d, 0, points->size) != OK) return NO_MEMORY;
    for (size_t i = 0; i < points->size; i++)
        d->samples[d->sample_count++] = (Sample){points->at[i].mean, points->at[i].weight};
    return OK;
}

/* Merges the parts through accumulators and sets *fits, or clears *fits and leaves the data of *d as it was. */
static Status try_accumulating(Digest *d, const Digest *const *parts, size_t count, bool *fits) {
    if (flush(d) != OK) return NO_MEMORY;
    /* `merged` shares the memory of *d, and takes its place only if the batch fits. */
    Digest merged = *d;
    for (size_t i = 0; i < count; i++) merge_totals(&merged, parts[i]);
    if (merged.totals.count > MAX_TOTAL) return TOO_HEAVY;
    /* Probes may lie on the finer grid, and they stay either way. */
    d->resolution = merged.resolution;
    probe_digests(&merged, &d->centroids, parts, count);
    merged.centroids = d->centroids;

    Batch batch = {
        .accumulators = init_accumulators(&d->centroids, merged.resolution),
        .limits = limits_for(&merged, merged.totals.count),
    };
    if (!batch.accumulators) return NO_MEMORY;
    for (size_t i = 0; i < count; i++) {
        accumulate_digest(&batch, parts[i]);
        batch.range_ends[i] = batch.leftover_ranges.size;
    }
    Status status = OK;
    *fits = batch_fits(&batch, &d->centroids);
    if (*fits) {
        *d = merged;
        status = apply_batch(d, &batch, count);
    }
    free(batch.accumulators);
    free_list(&batch.leftover_points);
    free_list(&batch.leftover_ranges);
    return status;
}

/* Target centroids are joined up to this share of the size bound, so the final pass still has borders to choose. */
#define TARGET_FILL 0.7

/* Each target centroid costs a cut for each digest, so a long list is first brought near its final size. An
 * accumulator keeps no detail, so rough centroids are halved. Failing for lack of memory changes nothing. */
static void prepare_target(Digest *d) {
    Limits limits = limits_for(d, total_weight(&d->centroids));
    if (d->centroids.size > d->compression && is_normalized(d->scale))
        compress(&d->centroids, &limits, working_pass(d, TARGET_FILL, false));
    replace_list(&d->centroids, halve_heavy_and_rough(&d->centroids, &limits, 2 * d->compression));
}

/* In a batch of more digests than this, each may be too light to show its shape against the target. */
#define MAX_MERGED_SINGLY 32

static Status merge_in_batches(Digest *d, const Digest *const *parts, size_t count);

/* Merges a batch that didn't fit. A long one is first merged by itself, so that its shape shows as a whole. */
static Status merge_in_detail(Digest *d, const Digest *const *parts, size_t count) {
    Status status = OK;
    if (count <= MAX_MERGED_SINGLY) {
        for (size_t i = 0; i < count && status == OK; i++) status = digest_merge(d, parts[i]);
        return status;
    }
    Digest together;
    digest_init(&together, d->compression, d->scale);
    status = merge_in_batches(&together, parts, count);
    if (status == OK) status = flush(&together);
    if (status == OK) status = merge_inexact(d, &together);
    digest_free(&together);
    return status;
}

/* All parts must be inexact. */
static Status merge_in_batches(Digest *d, const Digest *const *parts, size_t count) {
    Status status = OK;
    for (size_t next = 0; next < count && status == OK;) {
        double room = !d->clustering && any_mixed(&d->centroids) ? d->totals.count * MAX_BATCH_SHARE : 0;
        size_t size = 0;
        while (next + size < count && (room -= parts[next + size]->totals.count) >= 0) size++;
        if (size < MIN_BATCH) {
            status = digest_merge(d, parts[next++]);
            continue;
        }
        bool fits = false;
        d->settled = false;
        prepare_target(d);
        status = try_accumulating(d, parts + next, size, &fits);
        if (status == OK && !fits) status = merge_in_detail(d, parts + next, size);
        next += size;
    }
    return status;
}

/* Merges at most MERGE_CHUNK settled digests into *d, which must not be one of them. After a failure, *d is fit
 * only to be freed. Exact digests go last, so that their samples meet centroids that already have the shape. */
static Status digest_merge_many(Digest *d, const Digest *const *parts, size_t count) {
    ASSERT(count <= MERGE_CHUNK);
    const Digest *inexact[MERGE_CHUNK];
    size_t found = 0;
    for (size_t i = 0; i < count; i++) {
        ASSERT(parts[i] != d && parts[i]->settled);
        if (parts[i]->full_size) inexact[found++] = parts[i];
    }
    Status status = found ? merge_in_batches(d, inexact, found) : OK;
    for (size_t i = 0; i < count && status == OK; i++)
        if (!parts[i]->full_size) status = digest_merge(d, parts[i]);
    return status;
}
