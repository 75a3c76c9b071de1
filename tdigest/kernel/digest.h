/* A digest's state, and the steps from buffered samples to the settled centroids that answer and are stored.
 * Nothing here calls Python or releases the GIL, so each operation is atomic. */
#pragma once

#include "cluster.h"
#include "tally.h"

#define MIN_COMPRESSION 10
#define MAX_COMPRESSION 100000
#define MAX_TOTAL 1e300

/* How far rounding may part a fractional count from the sum of the weights. */
#define COUNT_TOLERANCE 1e-10

/* Between reads, a stratified digest works with centroids this many times smaller than the bound. */
#define STRATA 4

typedef enum { OK, NO_MEMORY, BAD_VALUE, BAD_WEIGHT, BAD_SUM, TOO_HEAVY } Status;

/* Exact whatever has become of the centroids. `sum` is not finite once it has overflowed. */
typedef struct {
    double count, sum, sum_error, min, max;
} Totals;

typedef struct {
    Totals totals;
    Grain grain; /* the lattice covers the centroids, not yet the buffers */
    double *values; /* buffered samples of weight 1 */
    size_t value_count, value_capacity;
    Sample *samples; /* other buffered samples */
    size_t sample_count, sample_capacity;
    List centroids;
    Sample *points; /* replaces `centroids` when settled with no mixed centroid, in 40% of the space */
    size_t point_count;
    size_t crowded; /* the number of centroids that calls for the next pass */
    double inherited;
    size_t compression;
    int scale;
    bool alternate, stratify, clustering;
    bool descending; /* the direction of the next pass */
    bool settled;
    bool coarse; /* holds centroids of full size, which halving would not improve */
} Digest;

static void digest_init(Digest *d, size_t compression, int scale) {
    *d = (Digest){.totals = {0, 0, 0, INFINITY, -INFINITY}, .grain = {1, true}, .compression = compression,
                  .scale = scale, .alternate = true, .stratify = true, .settled = true};
}

static void drop_buffers(Digest *d) {
    free(d->values);
    free(d->samples);
    d->values = NULL, d->samples = NULL;
    d->value_count = d->value_capacity = d->sample_count = d->sample_capacity = 0;
}

static void digest_free(Digest *d) {
    drop_buffers(d);
    release(&d->centroids);
    free(d->points);
    d->points = NULL, d->point_count = 0;
}

static void *duplicate(const void *source, size_t bytes, bool *failed) {
    void *copy = bytes ? malloc(bytes) : NULL;
    if (copy) memcpy(copy, source, bytes);
    else if (bytes) *failed = true;
    return copy;
}

/* Replaces *target, or leaves it alone on failure. */
static Status digest_copy(Digest *target, const Digest *source) {
    Digest copy = *source;
    bool failed = false;
    copy.values = duplicate(source->values, (copy.value_capacity = copy.value_count) * sizeof(double), &failed);
    copy.samples = duplicate(source->samples, (copy.sample_capacity = copy.sample_count) * sizeof(Sample), &failed);
    copy.points = duplicate(source->points, copy.point_count * sizeof(Sample), &failed);
    copy.centroids.capacity = copy.centroids.size;
    copy.centroids.at = duplicate(source->centroids.at, copy.centroids.size * sizeof(Centroid), &failed);
    digest_free(failed ? &copy : target);
    if (!failed) *target = copy;
    return failed ? NO_MEMORY : OK;
}

static size_t digest_bytes(const Digest *d) {
    return d->value_capacity * sizeof(double) + (d->sample_capacity + d->point_count) * sizeof(Sample) +
           d->centroids.capacity * sizeof(Centroid);
}

/* These two read a settled digest. */
INLINE size_t centroid_count(const Digest *d) { return d->point_count + d->centroids.size; }
INLINE Centroid centroid_at(const Digest *d, size_t i) {
    return d->points ? point(d->points[i].value, d->points[i].weight) : d->centroids.at[i];
}

static bool unpack_points(Digest *d) {
    if (!d->points) return true;
    List list = {0};
    if (!reserve(&list, d->point_count)) return false;
    for (; list.size < d->point_count; list.size++) list.at[list.size] = centroid_at(d, list.size);
    free(d->points);
    d->points = NULL, d->point_count = 0, d->centroids = list;
    return true;
}

/* Whether the mean lies within min..max, with room for rounding. An overflowed sum passes. */
static bool sum_is_possible(const Totals *totals) {
    if (!totals->count || !isfinite(totals->sum)) return true;
    double slack = 1e-6 * greater(-totals->min, totals->max) + 1e-290 / lesser(totals->count, 1);
    double mean = clamp(totals->sum / totals->count, -DBL_MAX, DBL_MAX);
    return totals->min - slack <= mean && mean <= totals->max + slack;
}

/* Declares the centroids final. What remains is exactly what the stored form holds. */
static Status finish(Digest *d) {
    List *list = &d->centroids;
    double total = d->grain.whole ? d->totals.count : total_weight(list);
    if (fabs(total - d->totals.count) > COUNT_TOLERANCE * total) d->totals.count = total;
    d->coarse = any_mixed(list);
    d->inherited = d->coarse ? d->totals.count : 0;
    if (!d->coarse && list->size) {
        if (!(d->points = malloc(list->size * sizeof(Sample)))) return NO_MEMORY;
        d->point_count = list->size;
        for (size_t i = 0; i < list->size; i++) d->points[i] = (Sample){list->at[i].mean, list->at[i].weight};
        release(list);
    } else if (list->size && list->capacity > list->size + list->size / 2) {
        Centroid *smaller = realloc(list->at, list->size * sizeof(Centroid));
        if (smaller) list->at = smaller, list->capacity = list->size;
    }
    d->totals.sum += d->totals.sum_error;
    if (!isfinite(d->totals.sum) || !sum_is_possible(&d->totals)) d->totals.sum = INFINITY;
    d->totals.sum_error = 0;
    d->crowded = 0, d->descending = false, d->settled = true;
    return OK;
}

static Grain checked_grain(Grain grain, const Totals *totals) {
    if (greater(-totals->min, totals->max) * grain.per_unit > MAX_CELL) grain.per_unit = 0;
    grain.whole &= totals->count <= MAX_WHOLE;
    return grain;
}

static Rules rules_for(const Digest *d, double total) {
    double compression = (double)d->compression;
    Bound bound = size_bound(d->scale, compression, total);
    /* k2 and k3 allow no mixed weight at the very ends, where fractional weights could be halved for ever. */
    bound.least = d->grain.whole ? 0 : 1e-9;
    return (Rules){bound, d->grain, d->coarse || !d->stratify ? 1 : 2.0 / STRATA,
                   greater(total / compression, d->grain.whole ? 4 : 0), d->inherited >= total * 0.875 ? 0.8 : 1.1};
}

INLINE double working_fill(const Digest *d) { return d->stratify ? 1.0 / STRATA : 1; }

INLINE bool is_top_up(const Digest *d, double total) { return d->inherited >= total * 0.875; }
INLINE bool wants_probes(const Digest *d, double total, double incoming) { return is_top_up(d, total) || incoming < total * (1.0 / 128); }

/* One pass at the working size. Failing for lack of memory only leaves more centroids. */
static void thin(Digest *d, const Rules *rules) {
    limit_pins(&d->centroids, d->grain, pin_allowance(d->compression));
    compress(&d->centroids, rules, (Pass){working_fill(d), d->compression, SIZE_MAX, d->descending, probe_allowance(d->compression)});
    d->descending ^= d->alternate;
    d->crowded = d->centroids.size + d->centroids.size / 4;
}

/* Makes the fold of two lists the digest's centroids. */
static Status adopt_fold(Digest *d, const List *host, const List *guest, const Rules *rules) {
    List folded = fold(host, guest, rules);
    bool failed = folded.failed;
    release(failed ? &folded : &d->centroids);
    if (failed) return NO_MEMORY;
    d->centroids = folded;
    /* Up to `compression` distinct values are never joined. */
    if (folded.size > d->compression && folded.size > d->crowded) thin(d, rules);
    return OK;
}

static void admit_buffers(Digest *d) {
    Grain grain = d->grain;
    for (size_t i = 0; i < d->value_count && grain.per_unit; i++)
        if (nearest_whole(d->values[i]) != d->values[i]) admit(&grain, d->values[i]);
    for (size_t i = 0; i < d->sample_count && grain.per_unit; i++) admit(&grain, d->samples[i].value);
    d->grain = checked_grain(grain, &d->totals);
}

static size_t count_below(const double *values, size_t size, double x) {
    size_t low = 0;
    for (size++; size > 1; size -= size / 2) low += values[low + size / 2 - 1] < x ? size / 2 : 0;
    return low;
}

static bool join_values(const double *values, size_t size, Centroid *run) {
    double narrowest = INFINITY, widest = 0, moment = 0, span = values[size - 1] - values[0];
    for (size_t i = 1; i < size; i++) {
        narrowest = lesser(narrowest, values[i] - values[i - 1]);
        widest = greater(widest, values[i] - values[i - 1]);
        moment += values[i] - values[0];
    }
    *run = (Centroid){values[0], values[size - 1], clamp(values[0] + moment / (double)size, values[0], values[size - 1]), (double)size, false};
    return narrowest > 0 && isfinite(moment) && widest < span * lesser(0.6, 12 / (double)size) && values[size - 1] != values[size] && values[0] != values[-1];
}

static void push_outside(List *batch, const double *values, size_t size, const Rules *rules, double before) {
    for (size_t i = 0; i < size;) {
        size_t run = (size_t)lesser(weight_limit(&rules->bound, before + (double)i) / 8, 64);
        Centroid c;
        if (i && run >= 4 && i + run < size && join_values(values + i, run, &c)) {
            push(batch, &c);
            i += run;
            continue;
        }
        for (size_t end = i + run / 2 + 1; i < end && i < size; i++) {
            c = point(values[i], 1);
            push_distinct(batch, &c);
        }
    }
}

static List sorted_batch(Digest *d, const Rules *rules, bool sorted) {
    List batch = {0};
    if (!reserve(&batch, d->value_count + d->sample_count)) return batch;
    if (!sorted) sort_values(d->values, d->value_count);
    sort_samples(d->samples, d->sample_count);
    const List *host = &d->centroids;
    if (!d->sample_count) {
        size_t below = 0, above = d->value_count;
        if (d->value_count > d->compression && any_mixed(host)) {
            below = count_below(d->values, d->value_count, host->at[0].lo);
            above = count_below(d->values, d->value_count, just_above((Grain){0}, host->at[host->size - 1].hi));
        }
        push_outside(&batch, d->values, below, rules, 0);
        for (size_t i = below; i < above; i++) {
            Centroid c = point(d->values[i], 1);
            push_distinct(&batch, &c);
        }
        if (above < d->value_count) push_outside(&batch, d->values + above, d->value_count - above, rules, rules->bound.total - (double)(d->value_count - above));
        return batch;
    }
    for (size_t i = 0, j = 0; i < d->value_count || j < d->sample_count;) {
        bool plain = j == d->sample_count || (i < d->value_count && d->values[i] <= d->samples[j].value);
        Centroid c = plain ? point(d->values[i], 1) : point(d->samples[j].value, d->samples[j].weight);
        i += plain, j += !plain;
        push_distinct(&batch, &c);
    }
    return batch;
}

static Status merge_buffers(Digest *d) {
    List *list = &d->centroids;
    if (!list->size && d->value_count + d->sample_count <= d->compression) {
        List batch = sorted_batch(d, NULL, false);
        if (batch.failed) return NO_MEMORY;
        release(list);
        *list = batch;
        d->value_count = d->sample_count = 0;
        return OK;
    }
    Rules rules = rules_for(d, d->totals.count);
    double heavy = 2 * (double)(d->value_count + d->sample_count) / (double)d->compression;
    size_t entries = d->value_count + d->sample_count;
    double incoming = (double)d->value_count;
    for (size_t i = 0; i < d->sample_count; i++) incoming += d->samples[i].weight;
    if (wants_probes(d, d->totals.count, incoming)) {
        Prober prober = start_probing(list, d->grain, d->compression, d->totals.count, incoming);
        for (size_t n = 0; n < prober.candidates; n++) {
            size_t i = (size_t)(next_random(&prober.random) * (double)entries);
            offer_probe(&prober, i < d->value_count ? d->values[i] : d->samples[i - d->value_count].value);
        }
    }
    bool sorted = sort_if_monotone(d->values, d->value_count);
    if (list->size && !d->sample_count && d->value_count >= 2 * list->size &&
        !(sorted && (d->values[0] > list->at[list->size - 1].hi || d->values[d->value_count - 1] < list->at[0].lo)))
        d->value_count = absorb_fitting(list, &rules, d->values, d->value_count);
    List batch = sorted_batch(d, &rules, sorted);
    if (batch.failed) return NO_MEMORY;
    Status status = OK;
    if (!list->size && batch.size <= d->compression) {
        release(list);
        *list = batch;
    } else {
        if (list->size && list->size + batch.size > d->compression && !d->grain.per_unit && !any_mixed(list)) pin_ties(list, d->grain, 0, INFINITY);
        double threshold = pin_threshold(list, d->grain, pin_allowance(d->compression));
        pin_ties(&batch, d->grain, threshold, heavy * lightest(&batch));
        status = adopt_fold(d, list, &batch, &rules);
        release(&batch);
    }
    if (status == OK) d->value_count = d->sample_count = 0;
    return status;
}

static Status cluster_buffer(Digest *d) {
    List *list = &d->centroids;
    if (!reserve(list, list->size + d->sample_count)) return list->failed = false, NO_MEMORY;
    double total = total_weight(list);
    bool exact = !any_mixed(list);
    for (size_t i = 0; i < d->sample_count; i++) {
        Rules rules = rules_for(d, total += d->samples[i].weight);
        exact &= list->size <= d->compression;
        cluster(list, &rules, exact ? 0 : working_fill(d), d->samples[i]);
        if (list->size > CLUSTER_GROWTH * d->compression && list->size > d->crowded) {
            untangle(list, d->grain);
            thin(d, &rules);
        }
    }
    untangle(list, d->grain);
    d->sample_count = 0;
    return OK;
}

/* Empties the buffers into the centroids. On failure every sample is still in one or the other. */
static Status flush(Digest *d) {
    if (!d->value_count && !d->sample_count) return OK;
    if (!unpack_points(d)) return NO_MEMORY;
    admit_buffers(d);
    /* Full-sized centroids have no room, and clusters that form inside their ranges would make ranks drift. */
    return d->clustering && !d->coarse ? cluster_buffer(d) : merge_buffers(d);
}

/* Brings the digest to its final size. Every read starts here, so a digest answers as its stored form does. */
static Status settle(Digest *d) {
    if (d->settled) return OK;
    if (flush(d) != OK) return NO_MEMORY;
    drop_buffers(d);
    List *list = &d->centroids;
    if (list->size > d->compression || any_mixed(list)) {
        Rules rules = rules_for(d, total_weight(list));
        rules.ceiling = 1;
        List bounded = anticipate(list, &rules, d->coarse ? d->compression * 9 / 10 : 0);
        limit_pins(&bounded, d->grain, pin_allowance(d->compression));
        /* Stored digests keep no direction, so the parity of the size stands in for it. */
        Pass pass = {1, d->compression, is_normalized(d->scale) ? d->compression : SIZE_MAX,
                     d->alternate && bounded.size % 2, is_top_up(d, d->totals.count) ? probe_allowance(d->compression) : 0};
        if (bounded.failed || !compress(&bounded, &rules, pass)) return release(&bounded), NO_MEMORY;
        release(list);
        *list = bounded;
        if (!d->grain.per_unit) round_edges(list);
    }
    return finish(d);
}
