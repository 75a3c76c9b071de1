/* Centroids, and lists of them. */
#pragma once

#include "resolution.h"

/* Unlike the paper's, a centroid knows the range of its values. One with lo == hi is a "point": it holds one
 * distinct value, any number of times. Any other is "mixed". With whole weights, a mixed centroid is taken to have
 * one sample at each end of its range. */
typedef struct {
    double lo, hi, mean, weight;
    bool pinned; /* Compression leaves this point alone, however light it is. See ties.h and probes.h. */
} Centroid;

typedef struct {
    double value, weight;
} Sample;

/* Centroids in ascending order, whose ranges don't overlap. */
typedef struct {
    Centroid *at;
    size_t size, capacity;
    bool failed; /* An allocation failed and centroids were dropped. Callers check this once, at the end. */
} CentroidList;

/* Steps for walking a list. An index that steps off the front wraps round, so `i < size` guards both ends. */
#define UPWARD ((size_t)1)
#define DOWNWARD ((size_t)-1)

INLINE Centroid point(double value, double weight) { return (Centroid){value, value, value, weight, false}; }
INLINE bool is_point(const Centroid *c) { return c->lo == c->hi; }
INLINE double half_width(const Centroid *c) { return half_distance(c->lo, c->hi); }

/* The centroid of the negated values. */
INLINE Centroid mirrored(const Centroid *c) { return (Centroid){-c->hi, -c->lo, -c->mean, c->weight, c->pinned}; }

INLINE void join(Centroid *into, const Centroid *other) {
    into->weight += other->weight;
    double share = other->weight / into->weight;
    into->lo = min_of(into->lo, other->lo);
    into->hi = max_of(into->hi, other->hi);
    into->mean = clamp(into->mean * (1 - share) + other->mean * share, into->lo, into->hi);
    into->pinned = (into->pinned | other->pinned) & is_point(into);
}

/* As join, but either centroid may be empty, that is, of weight 0. */
INLINE void join_maybe_empty(Centroid *into, const Centroid *other) {
    if (!into->weight) *into = *other;
    else if (other->weight) join(into, other);
}

/* Joins `size` ascending neighbours, with one division in all. */
INLINE Centroid join_run(const Centroid *run, size_t size) {
    Centroid all = run[0];
    if (size == 1) return all;
    double moment = 0;
    for (size_t i = 1; i < size; i++) {
        all.weight += run[i].weight;
        moment += run[i].weight * (run[i].mean - all.mean);
    }
    if (!isfinite(moment)) {
        /* Joining them one by one is slower, but can't overflow. */
        all = run[0];
        for (size_t i = 1; i < size; i++) join(&all, &run[i]);
        return all;
    }
    all.hi = run[size - 1].hi;
    all.mean = clamp(all.mean + moment / all.weight, all.lo, all.hi);
    all.pinned &= is_point(&all);
    return all;
}

static bool reserve(CentroidList *list, size_t capacity) {
    if (capacity <= list->capacity) return true;
    Centroid *grown = realloc(list->at, capacity * sizeof(Centroid));
    if (!grown) {
        list->failed = true;
        return false;
    }
    list->at = grown;
    list->capacity = capacity;
    return true;
}

/* As reserve, for a list that a digest keeps: nothing is dropped, so a failure must not leave its mark. */
static bool try_reserve(CentroidList *list, size_t capacity) {
    bool reserved = reserve(list, capacity);
    list->failed = false;
    return reserved;
}

/* Copies field by field. The processor stalls on a wide load of fields that were just written one at a time. */
INLINE void assign(Centroid *to, const Centroid *from) {
    to->lo = from->lo;
    to->hi = from->hi;
    to->mean = from->mean;
    to->weight = from->weight;
    to->pinned = from->pinned;
}

/* Room for the few centroids that cuts usually add to a list, which saves a reallocation. */
#define LIST_SLACK 16

INLINE void push(CentroidList *list, const Centroid *c) {
    if (list->size < list->capacity || reserve(list, list->size * 3 / 2 + LIST_SLACK))
        assign(&list->at[list->size++], c);
}

/* As push, but a point equal to the last one is added to it. */
INLINE void push_distinct(CentroidList *list, const Centroid *c) {
    if (list->size && list->at[list->size - 1].lo == c->hi) {
        list->at[list->size - 1].weight += c->weight;
        list->at[list->size - 1].pinned |= c->pinned;
    } else {
        push(list, c);
    }
}

static void free_list(CentroidList *list) {
    free(list->at);
    *list = (CentroidList){0};
}

/* Puts `fresh` in the place of *list and frees the old one. If `fresh` has failed, frees that and returns false. */
static bool replace_list(CentroidList *list, CentroidList fresh) {
    if (fresh.failed) {
        free_list(&fresh);
        return false;
    }
    free_list(list);
    *list = fresh;
    return true;
}

static double total_weight(const CentroidList *list) {
    double total = 0;
    for (size_t i = 0; i < list->size; i++) total += list->at[i].weight;
    return total;
}

static double lightest_weight(const CentroidList *list) {
    double least = INFINITY;
    for (size_t i = 0; i < list->size; i++) least = min_of(least, list->at[i].weight);
    return least;
}

/* The weight of one sample, as far as it is known. Tests for chance need it to turn weights into counts. */
INLINE double sample_weight(const CentroidList *list, Resolution resolution) {
    return resolution.whole_weights ? 1 : lightest_weight(list);
}

static bool any_mixed(const CentroidList *list) {
    for (size_t i = 0; i < list->size; i++)
        if (!is_point(&list->at[i])) return true;
    return false;
}

/* The index of the first centroid that ends at or above x, or the list's size. */
static size_t first_ending_from(const CentroidList *list, double x) {
    size_t low = 0, high = list->size;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (list->at[middle].hi < x) low = middle + 1;
        else high = middle;
    }
    return low;
}

/* At this ratio of widths, the rounding that is harmless to a centroid's end starts to matter to its neighbour. */
#define WIDTH_CONTRAST 64

/* Whether centroid i is far wider than what lies next to it in `direction`, as beside a narrow mode. Points have
 * no width, so up to two are looked past. Fewer than four samples often lie close together by chance. */
INLINE bool has_narrow_neighbour(const CentroidList *list, size_t i, size_t direction) {
    const Centroid *c = list->at;
    size_t near = i + direction, far = near;
    if (near >= list->size) return false;
    double weight = c[near].weight;
    for (int points = 0; points < 2 && is_point(&c[far]) && far + direction < list->size; points++) {
        far += direction;
        weight += c[far].weight;
    }
    double width = direction == UPWARD ? c[far].hi - c[near].lo : c[near].hi - c[far].lo;
    return weight >= 4 && width > 0 && c[i].hi - c[i].lo > WIDTH_CONTRAST * width;
}
