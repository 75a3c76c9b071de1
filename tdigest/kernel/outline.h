/* Giving ranges to centroids that have none (from another library) or overlapping ones (from clustering). */
#pragma once

#include "centroid.h"

/* Where the border after centroid i lies, as a position between its mean and the next. It is the slope of the
 * polynomial through the running sums of four centroids, or of two where the data is not smooth. */
static double border_position(const List *list, size_t i) {
    const Centroid *c = &list->at[i];
    double pair = c[0].weight + c[1].weight, straight = c[0].weight / pair;
    if (!i || i + 2 >= list->size) return straight;
    double outer_left = c[-1].weight / pair, outer_right = c[2].weight / pair;
    double unit = half_span(c[0].mean, c[1].mean);
    double slope_left = half_span(c[-1].mean, c[0].mean) / unit / (outer_left + straight);
    double slope_right = half_span(c[1].mean, c[2].mean) / unit / (outer_right + 1 - straight);
    if (!(lesser(slope_left, slope_right) > 0.25 && greater(slope_left, slope_right) < 4)) return straight;
    double third_left = (1 - slope_left) / (outer_left + 1), third_right = (slope_right - 1) / (outer_right + 1);
    double fourth = (third_right - third_left) / (outer_left + 1 + outer_right);
    double curved = straight - straight * (1 - straight) * (third_left + fourth * (outer_left + straight));
    return clamp(curved, straight / 2, (1 + straight) / 2);
}

/* Ends each range at the estimated border wherever it overlaps the next. Means must ascend. */
static void separate(List *list) {
    for (size_t i = 0; i + 1 < list->size; i++) {
        Centroid *c = &list->at[i];
        if (c[0].hi < c[1].lo) continue;
        double border = clamp(blend(c[0].mean, c[1].mean, border_position(list, i)), c[1].lo, c[0].hi);
        c[0].hi = clamp(border, c[0].mean, c[1].mean);
        c[1].lo = c[0].hi;
    }
}

/* Pulls estimated ranges in. One that reaches much further on one side of the mean is facing a gap, and the
 * outermost of m samples is expected 1/m short of the border. The digest's own min and max stay. */
static void tighten(List *list, bool whole) {
    for (size_t i = 0; i < list->size; i++) {
        Centroid *c = &list->at[i];
        double below = half_span(c->lo, c->mean), above = half_span(c->mean, c->hi);
        double skew = whole ? lesser(c->weight - 1, 3) : 3, kept = whole ? 1 - 1 / c->weight : 1;
        bool first = !i, last = i + 1 == list->size;
        double down = first ? 1 : clamp(skew * above / below, 0, 1) * kept;
        double up = last ? 1 : clamp(skew * below / above, 0, 1) * kept;
        if (!below || !above) down = up = 0;
        c->lo = blend(c->lo, c->mean, 1 - down);
        c->hi = blend(c->mean, c->hi, up);
    }
}

/* Widens ranges to lattice values, joining the centroids that then overlap. */
static void align(List *list, Grain grain) {
    size_t size = 0;
    for (size_t i = 0; i < list->size; i++) {
        Centroid c = list->at[i];
        c.lo = lesser(at_least(grain, c.lo), at_most(grain, c.mean));
        c.hi = greater(at_most(grain, c.hi), at_least(grain, c.mean));
        if (size && c.lo == list->at[size - 1].hi && just_above(grain, c.lo) <= c.mean) c.lo = just_above(grain, c.lo);
        while (size && c.lo <= list->at[size - 1].hi) join(&c, &list->at[--size]);
        list->at[size++] = c;
    }
    list->size = size;
}

/* The power of two that a mixed centroid's ends are multiples of once stored: about 2^-14 of its range, or
 * 2^-21 when it is heavy enough for that to matter. Returns false for ranges at the limits of doubles. */
INLINE bool edge_exponent(const Centroid *c, int *exponent) {
    double span = c->hi - c->lo;
    if (!(span > 0x1p-900 && span < 0x1p900)) return false;
    *exponent = (int)(ordinal(span) >> 52 & 0x7ff) - 1023 - (c->weight < 0x1p17 ? 13 : 20);
    return true;
}

INLINE double power_of_two(int64_t exponent) {
    uint64_t bits = (uint64_t)(exponent + 1023) << 52;
    double x;
    memcpy(&x, &bits, 8);
    return x;
}

/* Rounds the ends inward so that they store in few bytes. Rounding again changes nothing, so borders do not
 * wander over many round trips. */
static void round_edges(List *list) {
    for (size_t i = 0; i < list->size; i++) {
        Centroid *c = &list->at[i];
        int exponent;
        if (!edge_exponent(c, &exponent) || needs_exact_ends(list, i)) continue;
        double step = power_of_two(exponent), per_step = power_of_two(-exponent);
        double lo = whole_above(c->lo * per_step) * step, hi = whole_below(c->hi * per_step) * step + 0.0;
        if (i && c->lo <= lo && lo < c->mean) c->lo = lo;
        if (i + 1 < list->size && c->mean < hi && hi <= c->hi) c->hi = hi;
    }
}
