/* Centroids, lists of them, and the grain of the data they summarise. */
#pragma once

#include <float.h>
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))

/* A centroid knows the range of its values. With lo == hi it is a "point", otherwise "mixed".
 * In a digest, ranges ascend and never overlap. */
typedef struct {
    double lo, hi, mean, weight;
    bool pinned; /* a point that repeats suspiciously often, kept apart however light it is */
} Centroid;

typedef struct {
    double value, weight;
} Sample;

/* After a failed allocation a list drops what is pushed and remembers it, so callers check once. */
typedef struct {
    Centroid *at;
    size_t size, capacity;
    bool failed;
} List;

/* What all samples so far have in common. */
typedef struct {
    double per_unit; /* every value is a whole multiple of 1 / per_unit; 0 when there is no such lattice */
    bool whole;      /* every weight is a whole number, and so is every centroid's */
} Grain;

#define MAX_WHOLE 0x1p53
#define MAX_CELL 0x1p50 /* keeps lattice arithmetic exact */
#define MAX_DECIMALS 9

/* These return their last argument for NaN, which turns any overflow into a value within bounds. */
INLINE double lesser(double a, double b) { return a < b ? a : b; }
INLINE double greater(double a, double b) { return a > b ? a : b; }
INLINE double clamp(double x, double lo, double hi) { return lesser(greater(x, lo), hi); }

/* Without SSE4.1, rint and floor are library calls. */
INLINE double nearest_whole(double x) {
    double shift = copysign(0x1p52, x);
    return fabs(x) < 0x1p52 ? (x + shift) - shift : x;
}

INLINE double whole_below(double x) {
    if (!(fabs(x) < 0x1p52)) return x;
    int64_t whole = (int64_t)x;
    return (double)(whole - ((double)whole > x));
}

INLINE double whole_above(double x) { return 0.0 - whole_below(-x); }

INLINE uint64_t bits_of(double x) {
    uint64_t bits;
    memcpy(&bits, &x, 8);
    return bits;
}

/* Doubles as integers in the same order. */
INLINE uint64_t ordinal(double x) {
    uint64_t bits;
    memcpy(&bits, &x, 8);
    return bits >> 63 ? 0 - bits : bits | 1ull << 63;
}

INLINE double from_ordinal(uint64_t key) {
    uint64_t bits = key >> 63 ? key ^ 1ull << 63 : 0 - key;
    double x;
    memcpy(&x, &bits, 8);
    return x;
}

/* hi - lo can overflow, so distances are taken between halves. */
INLINE double half_span(double lo, double hi) { return 0.5 * hi - 0.5 * lo; }
INLINE double position(double x, double lo, double hi) {
    return clamp(half_span(lo, x) / half_span(lo, hi), 0, 1);
}
INLINE double blend(double lo, double hi, double t) { return clamp(lo * (1 - t) + hi * t, lo, hi); }

INLINE double cell_of(Grain grain, double x) { return nearest_whole(x * grain.per_unit); }
INLINE double snap(Grain grain, double x) { return grain.per_unit ? cell_of(grain, x) / grain.per_unit : x; }

/* The greatest possible value that is at most x. */
INLINE double at_most(Grain grain, double x) {
    if (!grain.per_unit) return x;
    double cell = cell_of(grain, x), value = cell / grain.per_unit;
    return value > x ? (cell - 1) / grain.per_unit : value;
}

INLINE double at_least(Grain grain, double x) { return 0.0 - at_most(grain, -x); }
INLINE double just_below(Grain grain, double x) {
    return grain.per_unit ? (cell_of(grain, x) - 1) / grain.per_unit : from_ordinal(ordinal(x) - 1);
}
INLINE double just_above(Grain grain, double x) { return 0.0 - just_below(grain, -x); }

/* Makes the lattice fine enough for x, or gives it up. */
INLINE void admit(Grain *grain, double x) {
    while (grain->per_unit && snap(*grain, x) != x)
        grain->per_unit = grain->per_unit < 1e9 ? grain->per_unit * 10 : 0;
}

INLINE Centroid point(double value, double weight) { return (Centroid){value, value, value, weight, false}; }
INLINE bool is_point(const Centroid *c) { return c->lo == c->hi; }

INLINE bool spans_magnitudes(const Centroid *c) {
    if (c->lo > 0) return c->hi > 32 * c->lo && (c->mean < 0.3 * c->hi || (c->hi > 4096 * c->lo && c->weight < 16));
    return c->hi < 0 && c->lo < 32 * c->hi && (c->mean > 0.3 * c->lo || (c->lo < 4096 * c->hi && c->weight < 16));
}

INLINE Centroid mirrored(const Centroid *c) { return (Centroid){-c->hi, -c->lo, -c->mean, c->weight, c->pinned}; }

INLINE void join(Centroid *into, const Centroid *other) {
    into->weight += other->weight;
    double share = other->weight / into->weight;
    into->lo = lesser(into->lo, other->lo);
    into->hi = greater(into->hi, other->hi);
    into->mean = clamp(into->mean * (1 - share) + other->mean * share, into->lo, into->hi);
    into->pinned = (into->pinned | other->pinned) & is_point(into);
}

/* Joins neighbours in ascending order. */
INLINE Centroid join_run(const Centroid *run, size_t size) {
    Centroid all = run[0];
    if (size == 1) return all;
    double moment = 0;
    for (size_t i = 1; i < size; i++) {
        all.weight += run[i].weight;
        moment += run[i].weight * (run[i].mean - all.mean);
    }
    if (!isfinite(moment)) {
        all = run[0];
        for (size_t i = 1; i < size; i++) join(&all, &run[i]);
        return all;
    }
    all.hi = run[size - 1].hi;
    all.mean = clamp(all.mean + moment / all.weight, all.lo, all.hi);
    all.pinned &= is_point(&all);
    return all;
}

INLINE bool dwarfs(const List *list, size_t i, size_t stride) {
    const Centroid *c = list->at;
    size_t near = i + stride, far = near;
    if (near >= list->size) return false;
    double weight = c[near].weight;
    for (int n = 0; n < 2 && is_point(&c[far]) && far + stride < list->size; n++) weight += c[far += stride].weight;
    double extent = stride == 1 ? c[far].hi - c[near].lo : c[near].hi - c[far].lo;
    return weight >= 4 && extent > 0 && c[i].hi - c[i].lo > 64 * extent;
}
INLINE bool needs_exact_ends(const List *list, size_t i) {
    return spans_magnitudes(&list->at[i]) || dwarfs(list, i, 1) || dwarfs(list, i, -1);
}

static bool reserve(List *list, size_t capacity) {
    if (capacity <= list->capacity) return true;
    Centroid *grown = realloc(list->at, capacity * sizeof(Centroid));
    if (!grown) return !(list->failed = true);
    list->at = grown;
    list->capacity = capacity;
    return true;
}

/* Copies field by field: wide loads of fields that were just written one at a time stall the processor. */
INLINE void assign(Centroid *to, const Centroid *c) {
    to->lo = c->lo, to->hi = c->hi, to->mean = c->mean, to->weight = c->weight, to->pinned = c->pinned;
}

INLINE void push(List *list, const Centroid *c) {
    if (list->size < list->capacity || reserve(list, list->size * 3 / 2 + 16)) assign(&list->at[list->size++], c);
}

/* As push, but a point equal to the last one is added to it. */
INLINE void push_distinct(List *list, const Centroid *c) {
    if (list->size && list->at[list->size - 1].lo == c->hi) {
        list->at[list->size - 1].weight += c->weight;
        list->at[list->size - 1].pinned |= c->pinned;
    } else {
        push(list, c);
    }
}

static void release(List *list) {
    free(list->at);
    *list = (List){0};
}

static double total_weight(const List *list) {
    double total = 0;
    for (size_t i = 0; i < list->size; i++) total += list->at[i].weight;
    return total;
}

static bool any_mixed(const List *list) {
    for (size_t i = 0; i < list->size; i++)
        if (!is_point(&list->at[i])) return true;
    return false;
}

static double lightest(const List *list) {
    double least = INFINITY;
    for (size_t i = 0; i < list->size; i++) least = lesser(least, list->at[i].weight);
    return least;
}
