/* Adding values without sorting them. Once a digest has seen the shape of its data, nearly every value falls in a
 * centroid that has room for it. Finding that centroid through a table costs about half as much as sorting. */
#pragma once

#include "merge.h"

/* Finds the centroid for a value. Values map to bins in order, by the leading bits of x - origin, which spaces the
 * bins logarithmically as skewed data needs. A short binary search then finishes within the bin. */
typedef struct {
    double origin, least, most; /* x - origin is clamped to least..most. */
    int shift;                  /* The bits that are dropped. */
    size_t first_step;          /* The first step of that search, a power of two. */
    uint32_t *before;           /* For each bin, how many centroids start in earlier bins. */
    double *lows;               /* Each centroid's lo, then as many infinities and one more, to save bound checks. */
} Finder;

/* The bins cover all but this share at each end, so that outliers don't stretch them. */
#define UNBINNED_SHARE 0.002

/* The search in a bin is deep enough for this share of the values. The others go on with a full search. */
#define QUICK_SHARE 0.97

/* With this many bins, most hold the start of at most one centroid. Fewer are used if filling them would cost more
 * than a small part of searching them. */
#define BINS_PER_CENTROID 8
#define MIN_VALUES_PER_BIN 4

INLINE size_t bin_of(const Finder *finder, double x) {
    return (bits_of(clamp(x - finder->origin, finder->least, finder->most)) - bits_of(finder->least)) >> finder->shift;
}

static void init_finder(Finder *finder, const CentroidList *list, double total, size_t bins) {
    double low = 0, median = 0, high = 0, rank = 0;
    for (const Centroid *c = list->at; c < list->at + list->size; rank += c++->weight) {
        if (rank <= UNBINNED_SHARE * total) low = c->lo;
        if (rank <= 0.5 * total) median = c->hi;
        if (rank <= (1 - UNBINNED_SHARE) * total) high = c->hi;
    }
    /* The origin lies a little below the data, so that the lower half of the values covers four powers of two. */
    finder->least = clamp(half_distance(low, median) / 8, DBL_MIN, DBL_MAX);
    finder->origin = low - finder->least;
    finder->most = clamp(high - finder->origin, finder->least, DBL_MAX);
    finder->shift = 0;
    while ((bits_of(finder->most) - bits_of(finder->least)) >> finder->shift >= bins) finder->shift++;

    enum { MAX_DEPTH = 32 };
    double weight_at_depth[MAX_DEPTH + 1] = {0};
    size_t filled = 0;
    for (size_t i = 0; i < list->size; i++) {
        finder->lows[i] = list->at[i].lo;
        size_t bin = bin_of(finder, finder->lows[i]);
        while (filled <= bin) finder->before[filled++] = (uint32_t)i;
        weight_at_depth[64 - __builtin_clzll(i + 1 - finder->before[bin])] += list->at[i].weight;
    }
    while (filled < bins) finder->before[filled++] = (uint32_t)list->size;
    for (size_t i = 0; i <= list->size; i++) finder->lows[list->size + i] = INFINITY;

    int depth = 1;
    for (double found = weight_at_depth[1]; found < QUICK_SHARE * total && depth < MAX_DEPTH;)
        found += weight_at_depth[++depth];
    finder->first_step = (size_t)1 << (depth - 1);
}

/* How many centroids start at or below x. The masks stand in for branches, which could not be predicted. */
INLINE size_t count_starting_by(const Finder *finder, size_t first_step, size_t centroids, double x) {
    size_t count = finder->before[bin_of(finder, x)];
    for (size_t step = first_step; step; step /= 2) count += step & -(size_t)(x >= finder->lows[count + step - 1]);
    if (UNLIKELY(x >= finder->lows[count]))
        for (size_t choices = centroids - count + 1; choices > 1; choices -= choices / 2)
            count += choices / 2 & -(size_t)(x >= finder->lows[count + choices / 2 - 1]);
    ASSERT(count <= centroids && x < finder->lows[count] && (!count || finder->lows[count - 1] <= x));
    return count;
}

/* The values that fell in one centroid. */
typedef struct {
    double hi; /* A copy of the centroid's. */
    double sum, last;
    uint32_t count;
    uint32_t repeats; /* How many equalled the one before them. */
} Hits;

/* hits[i + 1] is for centroid i, and hits[0] for values outside every centroid. slots[j] notes where value j went. */
INLINE void count_hits(Finder finder, size_t first_step, size_t centroids, const double *values, size_t size,
                       Hits *hits, uint32_t *slots) {
    for (size_t i = 0; i < size; i++) {
        double x = values[i];
        size_t slot = count_starting_by(&finder, first_step, centroids, x);
        if (UNLIKELY(x > hits[slot].hi)) slot = 0;
        Hits *hit = &hits[slot];
        hit->count++;
        hit->sum += x;
        hit->repeats += bits_of(x) == bits_of(hit->last);
        hit->last = x;
        slots[i] = (uint32_t)slot;
    }
}

/* Whether values repeated so often that a tie may be among them. On a grid, that takes three times the number of
 * accidental repeats, and three more. */
INLINE bool may_hide_tie(const Centroid *c, const Hits *hits, Resolution resolution) {
    if (hits->repeats < 2) return false;
    return !resolution.grid || hits->repeats > 3 + 3 * hits->count / ((c->hi - c->lo) * resolution.grid + 1);
}

/* Whether a centroid got so much more than its share that the data must have changed there: a quarter more, and
 * four standard deviations. `growth` is the weight of the batch relative to the digest's. */
INLINE bool is_surge(const Centroid *c, double count, double growth, double limit) {
    return count > 1.25 * growth * c->weight + 4 * sqrt(growth * c->weight) + 4 + limit * SMALL_ADDITION;
}

/* Adds the values that need no closer look to their centroids. Moves the others to the front of `values`, and
 * returns their number. If memory runs out, that is all of them. */
static size_t insert_unsorted(CentroidList *list, const Limits *limits, double *values, size_t size) {
    size_t centroids = list->size, bins = min_size(size / MIN_VALUES_PER_BIN + 1, BINS_PER_CENTROID * centroids);
    double *lows = malloc((2 * centroids + 1) * sizeof(double) + (centroids + 1) * sizeof(Hits) +
                          (size + bins) * sizeof(uint32_t));
    if (!lows) return size;
    Hits *hits = (Hits *)(lows + 2 * centroids + 1);
    uint32_t *slots = (uint32_t *)(hits + centroids + 1);
    Finder finder = {.before = slots + size, .lows = lows};
    double total = total_weight(list);
    init_finder(&finder, list, total, bins);
    for (size_t i = 0; i <= centroids; i++) hits[i] = (Hits){.hi = i ? list->at[i - 1].hi : 0, .last = INFINITY};

    /* The usual depths get loops of their own, with the search unrolled. */
    if (finder.first_step == 1) count_hits(finder, 1, centroids, values, size, hits, slots);
    else if (finder.first_step == 2) count_hits(finder, 2, centroids, values, size, hits, slots);
    else count_hits(finder, finder.first_step, centroids, values, size, hits, slots);

    /* A centroid that takes its values has its count of hits set to 0. */
    double before = 0, growth = (double)size / total;
    for (size_t i = 0; i < centroids; i++) {
        Centroid *c = &list->at[i];
        Hits *hit = &hits[i + 1];
        double count = hit->count, limit = weight_limit(&limits->bound, before);
        before += c->weight + count;
        if (!count) continue;
        double moment = hit->sum - count * c->mean;
        if (!is_point(c) && (is_large_addition(limits, c->weight, count, limit) || is_surge(c, count, growth, limit) ||
                             may_hide_tie(c, hit, limits->resolution) || !isfinite(moment)))
            continue;
        c->weight += count;
        if (!is_point(c)) c->mean = clamp(c->mean + moment / c->weight, c->lo, c->hi);
        hit->count = 0;
    }

    size_t left = 0;
    for (size_t i = 0; i < size; i++)
        if (UNLIKELY(hits[slots[i]].count)) values[left++] = values[i];
    free(lows);
    return left;
}
