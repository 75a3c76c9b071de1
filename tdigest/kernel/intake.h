/* The ways into a digest: samples, other digests, and foreign centroids. Each is all or nothing. */
#pragma once

#include "digest.h"

/* Values taken at a time from a long array: enough to spread the cost of a pass, few enough to stay in cache. */
#define BLOCK 16384

INLINE size_t buffer_limit(const Digest *d) { return d->compression < 50 ? 500 : 10 * d->compression; }

/* Knuth's two-sum: *error collects exactly what *sum loses. */
INLINE void accumulate(double *sum, double *error, double term) {
    double next = *sum + term, taken = next - *sum;
    *error += (*sum - (next - taken)) + (term - taken);
    *sum = next;
}

INLINE void add_totals(Totals *totals, const Totals *more) {
    totals->count += more->count;
    accumulate(&totals->sum, &totals->sum_error, more->sum);
    totals->sum_error += more->sum_error;
    totals->min = lesser(totals->min, more->min);
    totals->max = greater(totals->max, more->max);
}

static bool grow(void **buffer, size_t *capacity, size_t needed, size_t limit, size_t item) {
    if (needed <= *capacity) return true;
    size_t size = 2 * *capacity + 4 < limit ? 2 * *capacity + 4 : limit;
    if (size < needed) size = needed;
    void *grown = realloc(*buffer, size * item);
    if (grown) *buffer = grown, *capacity = size;
    return grown != NULL;
}

/* Makes room in both buffers, flushing them if they would pass their limit. */
static Status make_room(Digest *d, size_t values, size_t samples) {
    size_t limit = buffer_limit(d);
    if (d->value_count + d->sample_count + values + samples > limit && flush(d) != OK) return NO_MEMORY;
    void *plain = d->values, *weighted = d->samples;
    bool grown = grow(&plain, &d->value_capacity, d->value_count + values, limit, sizeof(double)) &&
                 grow(&weighted, &d->sample_capacity, d->sample_count + samples, limit, sizeof(Sample));
    d->values = plain, d->samples = weighted;
    return grown ? OK : NO_MEMORY;
}

INLINE Status check_sample(double value, double weight) {
    if (!isfinite(value)) return BAD_VALUE;
    return weight > 0 && weight < INFINITY ? OK : BAD_WEIGHT;
}

INLINE Status digest_add(Digest *d, double value, double weight) {
    Status status = check_sample(value, weight);
    if (status != OK) return status;
    value += 0.0; /* -0.0 becomes 0.0 */
    if (weight == 1 && !d->clustering) {
        if (d->value_count == d->value_capacity && make_room(d, 1, 0) != OK) return NO_MEMORY;
        d->values[d->value_count++] = value;
    } else {
        if (d->totals.count + weight > MAX_TOTAL) return TOO_HEAVY;
        if (d->sample_count == d->sample_capacity && make_room(d, 0, 1) != OK) return NO_MEMORY;
        d->samples[d->sample_count++] = (Sample){value, weight};
        d->grain.whole &= nearest_whole(weight) == weight;
    }
    add_totals(&d->totals, &(Totals){weight, value * weight, 0, value, value});
    d->settled = false;
    return OK;
}

typedef double Two __attribute__((vector_size(16)));

/* Copies values and returns their totals. The sum is not finite if a value is not. */
static Totals copy_values(double *target, const double *source, size_t size) {
    Two sum[2] = {{0}}, error[2] = {{0}};
    double min[2] = {INFINITY, INFINITY}, max[2] = {-INFINITY, -INFINITY};
    size_t i = 0;
    for (; i + 4 <= size; i += 4) {
        for (int lane = 0; lane < 2; lane++) {
            Two x;
            memcpy(&x, source + i + 2 * lane, sizeof x);
            x += 0.0;
            memcpy(target + i + 2 * lane, &x, sizeof x);
            Two next = sum[lane] + x, taken = next - sum[lane];
            error[lane] += (sum[lane] - (next - taken)) + (x - taken);
            sum[lane] = next;
            min[lane] = lesser(min[lane], lesser(x[0], x[1]));
            max[lane] = greater(max[lane], greater(x[0], x[1]));
        }
    }
    Totals totals = {(double)i, 0, 0, lesser(min[0], min[1]), greater(max[0], max[1])};
    for (int part = 0; part < 4; part++) {
        accumulate(&totals.sum, &totals.sum_error, sum[part / 2][part % 2]);
        totals.sum_error += error[part / 2][part % 2];
    }
    for (; i < size; i++) {
        double x = target[i] = source[i] + 0.0;
        add_totals(&totals, &(Totals){1, x, 0, x, x});
    }
    return totals;
}

/* Checks the copy rather than the source, which another thread may be writing to. */
static Status buffer_block(Digest *d, const double *values, const double *weights, size_t size, size_t *culprit) {
    bool plain = !weights && !d->clustering, whole = true;
    if (make_room(d, plain ? size : 0, plain ? 0 : size) != OK) return NO_MEMORY;
    Totals totals = {0, 0, 0, INFINITY, -INFINITY};
    if (plain) {
        double *copy = d->values + d->value_count;
        totals = copy_values(copy, values, size);
        for (size_t i = 0; !isfinite(totals.sum) && i < size; i++)
            if (!isfinite(copy[i])) return *culprit = i, BAD_VALUE;
        d->value_count += size;
    } else {
        for (size_t i = 0; i < size; i++) {
            double value = values[i] + 0.0, weight = weights ? weights[i] : 1;
            Status status = check_sample(value, weight);
            if (status != OK) return *culprit = i, status;
            d->samples[d->sample_count + i] = (Sample){value, weight};
            whole &= nearest_whole(weight) == weight;
            add_totals(&totals, &(Totals){weight, value * weight, 0, value, value});
        }
        if (d->totals.count + totals.count > MAX_TOTAL) return TOO_HEAVY;
        d->sample_count += size;
    }
    add_totals(&d->totals, &totals);
    d->grain.whole &= whole;
    d->settled = false;
    return OK;
}

/* `weights` may be NULL. For a bad value or weight, *culprit is its index. */
static Status digest_update(Digest *d, const double *values, const double *weights, size_t size, size_t *culprit) {
    if (!size) return OK;
    if (size <= buffer_limit(d)) return buffer_block(d, values, weights, size, culprit);
    Digest draft = {0};
    Status status = digest_copy(&draft, d);
    size_t block = buffer_limit(d) > BLOCK ? buffer_limit(d) : BLOCK;
    for (size_t done = 0; done < size && status == OK; done += block) {
        size_t part = size - done < block ? size - done : block;
        status = buffer_block(&draft, values + done, weights ? weights + done : NULL, part, culprit);
        if (status != OK) *culprit += done;
    }
    if (status == OK) status = flush(&draft);
    drop_buffers(&draft);
    digest_free(status == OK ? d : &draft);
    if (status == OK) *d = draft;
    return status;
}

/* An exact digest is just samples. */
static Status merge_points(Digest *d, const Digest *other) {
    size_t plain = 0;
    for (size_t i = 0; i < other->point_count; i++) plain += other->points[i].weight == 1 && !d->clustering;
    if (make_room(d, plain, other->point_count - plain) != OK) return NO_MEMORY;
    for (const Sample *sample = other->points; sample < other->points + other->point_count; sample++) {
        if (sample->weight == 1 && !d->clustering) d->values[d->value_count++] = sample->value;
        else d->samples[d->sample_count++] = *sample;
    }
    add_totals(&d->totals, &other->totals);
    d->grain.whole &= other->grain.whole;
    return OK;
}

/* Everything that a merge combines, but for the centroids. */
static void add_state(Digest *d, const Digest *other) {
    add_totals(&d->totals, &other->totals);
    d->inherited = greater(d->inherited, other->inherited);
    double mine = d->grain.per_unit, theirs = other->grain.per_unit;
    Grain grain = {mine && theirs ? greater(mine, theirs) : 0, d->grain.whole && other->grain.whole};
    d->grain = checked_grain(grain, &d->totals);
}

static void probe_for(const Digest *d, List *host, const Digest *const *guests, size_t count) {
    double incoming = 0;
    for (size_t i = 0; i < count; i++) incoming += guests[i]->totals.count;
    if (!wants_probes(d, d->totals.count, incoming)) return;
    Prober prober = start_probing(host, d->grain, d->compression, d->totals.count, incoming);
    if (!prober.candidates) return;
    double step = incoming / (double)prober.candidates, skip = step * next_random(&prober.random);
    for (size_t i = 0; i < count; i++) offer_centroids(&prober, &guests[i]->centroids, step, &skip);
}

static Status merge_centroids(Digest *d, const Digest *other) {
    if (flush(d) != OK || !unpack_points(d)) return NO_MEMORY;
    Digest merged = *d;
    add_state(&merged, other);
    /* The heavier side keeps its borders. */
    bool hosting = d->totals.count >= other->totals.count;
    merged.coarse |= !hosting;
    Rules rules = rules_for(&merged, merged.totals.count);
    Status status = NO_MEMORY;
    d->grain = merged.grain;
    if (hosting) {
        probe_for(&merged, &d->centroids, &other, 1);
        merged.centroids = d->centroids;
        status = adopt_fold(&merged, &d->centroids, &other->centroids, &rules);
    } else {
        List host = other->centroids;
        host.capacity = host.size;
        host.at = duplicate(host.at, host.size * sizeof(Centroid), &host.failed);
        if (!host.failed) {
            probe_for(&merged, &host, (const Digest *[]){d}, 1);
            status = adopt_fold(&merged, &host, &d->centroids, &rules);
        }
        release(&host);
    }
    if (status == OK) *d = merged;
    else d->settled = false; /* its points may have been unpacked */
    return status;
}

/* `other` must be settled, and may be `d` itself. */
static Status digest_merge(Digest *d, const Digest *other) {
    if (!other->totals.count) return OK;
    if (d->totals.count + other->totals.count > MAX_TOTAL) return TOO_HEAVY;
    Status status;
    if (d == other) {
        Digest twin = {0};
        if ((status = digest_copy(&twin, d)) == OK) status = digest_merge(d, &twin);
        digest_free(&twin);
    } else if (!d->totals.count && d->compression == other->compression && d->scale == other->scale) {
        Digest options = *d;
        status = digest_copy(d, other);
        d->alternate = options.alternate, d->stratify = options.stratify, d->clustering = options.clustering;
    } else if ((status = other->points ? merge_points(d, other) : merge_centroids(d, other)) == OK) {
        d->settled = false;
    }
    return status;
}

/* Fills an empty digest from at least one checked centroid without a range. `sum` may be NaN for unknown.
 * `single` is 1 for centroids known to hold one distinct value. */
static Status digest_from_centroids(Digest *d, const double *means, const double *weights, const double *single,
                                    size_t size, double min, double max, double sum) {
    List *list = &d->centroids;
    if (!reserve(list, size)) return NO_MEMORY;
    for (size_t i = 0; i < size; i++) {
        add_totals(&d->totals, &(Totals){weights[i], means[i] * weights[i], 0, min + 0.0, max + 0.0});
        d->grain.whole &= nearest_whole(weights[i]) == weights[i];
        Centroid c = point(means[i] + 0.0, weights[i]);
        if (!single[i]) c.lo = min + 0.0, c.hi = max + 0.0;
        push(list, &c);
    }
    if (!(d->totals.count <= MAX_TOTAL)) return TOO_HEAVY;
    if (!isnan(sum)) d->totals.sum = sum, d->totals.sum_error = 0;
    if (!isnan(sum) && !sum_is_possible(&d->totals)) return BAD_SUM;
    d->grain = checked_grain((Grain){0, d->grain.whole}, &d->totals);
    for (size_t i = 0; i + 1 < size; i++) {
        Centroid *c = &list->at[i];
        double border = blend(c[0].mean, c[1].mean, border_position(list, i));
        if (!single[i]) c[0].hi = border;
        if (!single[i + 1]) c[1].lo = border;
    }
    tighten(list, d->grain.whole);
    round_edges(list);
    if (size <= d->compression) return finish(d);
    d->settled = false;
    return settle(d);
}
