/* The kernel's invariants. A build with -DTDIGEST_DEBUG checks them after every step, and aborts with the file,
 * line and condition when one fails. `python -m fuzz` makes such a build. Any other build compiles them away. */
#pragma once

#include <stdio.h>

#include "centroid.h"

#ifdef TDIGEST_DEBUG
#define CHECKS_INVARIANTS 1
#else
#define CHECKS_INVARIANTS 0
#endif

/* Python's build flags define NDEBUG, which turns the standard assert off. */
#define ASSERT(condition) \
    (CHECKS_INVARIANTS && !(condition) ? invariant_failed(#condition, __FILE__, __LINE__) : (void)0)

static inline void invariant_failed(const char *condition, const char *file, int line) {
    fprintf(stderr, "%s:%d: tdigest invariant failed: %s\n", file, line, condition);
    abort();
}

/* Whole weights add up exactly. Fractional ones may differ by the rounding of a long sum. */
INLINE bool same_weight(double a, double b, Resolution resolution) {
    return resolution.whole_weights ? a == b : fabs(a - b) <= 1e-8 * max_of(a, b);
}

INLINE void assert_valid_centroid(const Centroid *c, Resolution resolution) {
    ASSERT(isfinite(c->lo) && isfinite(c->hi));
    ASSERT(c->lo <= c->mean && c->mean <= c->hi);
    ASSERT(c->weight > 0 && isfinite(c->weight));
    ASSERT(!c->pinned || is_point(c));
    ASSERT(nearest_value(resolution, c->lo) == c->lo && nearest_value(resolution, c->hi) == c->hi);
    ASSERT(!resolution.whole_weights || round_nearest(c->weight) == c->weight);
    ASSERT(!resolution.whole_weights || c->weight > 1 || is_point(c));
}

/* Neighbouring ranges may share an end, as estimated and compactly stored ones do, but must not overlap. */
INLINE void assert_valid_list(const CentroidList *list, Resolution resolution) {
    if (!CHECKS_INVARIANTS) return;
    ASSERT(!list->failed && list->size <= list->capacity);
    for (size_t i = 0; i < list->size; i++) {
        assert_valid_centroid(&list->at[i], resolution);
        ASSERT(i == 0 || list->at[i - 1].hi <= list->at[i].lo);
    }
}
