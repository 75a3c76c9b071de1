/* The ends of centroids' ranges: estimating them where they are missing (in another library's digest) or overlap
 * (after clustering), and rounding them for storage. */
#pragma once

#include "curve.h"

/* Where the border after centroid i lies, as a position between its mean and the next. It is the slope of the
 * polynomial through the running sums of four centroids, or of two where the data is not smooth. */
static double border_position(const CentroidList *list, size_t i) {
    const Centroid *c = &list->at[i];
    double pair = c[0].weight + c[1].weight, straight = c[0].weight / pair;
    if (!i || i + 2 >= list->size) return straight;
    /* These are Newton's divided differences, in units of the pair's weight and of the distance of its means. */
    double outer_left = c[-1].weight / pair, outer_right = c[2].weight / pair;
    double unit = half_distance(c[0].mean, c[1].mean);
    double slope_left = half_distance(c[-1].mean, c[0].mean) / unit / (outer_left + straight);
    double slope_right = half_distance(c[1].mean, c[2].mean) / unit / (outer_right + 1 - straight);
    /* A density that changes fourfold from one pair to the next has a gap or a mode, which no polynomial fits. */
    if (!(min_of(slope_left, slope_right) > 0.25 && max_of(slope_left, slope_right) < 4)) return straight;
    double third_left = (1 - slope_left) / (outer_left + 1), third_right = (slope_right - 1) / (outer_right + 1);
    double fourth = (third_right - third_left) / (outer_left + 1 + outer_right);
    double curved = straight - straight * (1 - straight) * (third_left + fourth * (outer_left + straight));
    /* The correction may move the border at most halfway to either mean. */
    return clamp(curved, straight / 2, (1 + straight) / 2);
}

/* Ends each range at the estimated border wherever it overlaps the next. The means must ascend. */
static void remove_overlaps(CentroidList *list) {
    for (size_t i = 0; i + 1 < list->size; i++) {
        Centroid *c = &list->at[i];
        if (c[0].hi < c[1].lo) continue;
        double border = clamp(interpolate(c[0].mean, c[1].mean, border_position(list, i)), c[1].lo, c[0].hi);
        c[0].hi = clamp(border, c[0].mean, c[1].mean);
        c[1].lo = c[0].hi;
    }
}

/* An estimated range that reaches more than this many times as far on one side of the mean is facing a gap. */
#define MAX_LOPSIDEDNESS 3

/* Pulls estimated ranges in from gaps. It also allows for the outermost of m samples being expected 1/m short of
 * the border. The digest's own min and max stay. */
static void shrink_estimated_ranges(CentroidList *list, bool whole_weights) {
    for (size_t i = 0; i < list->size; i++) {
        Centroid *c = &list->at[i];
        double below = half_distance(c->lo, c->mean), above = half_distance(c->mean, c->hi);
        double ratio = whole_weights ? min_of(c->weight - 1, MAX_LOPSIDEDNESS) : MAX_LOPSIDEDNESS;
        double occupied = whole_weights ? 1 - 1 / c->weight : 1;
        double kept_below = i == 0 ? 1 : clamp(ratio * above / below, 0, 1) * occupied;
        double kept_above = i + 1 == list->size ? 1 : clamp(ratio * below / above, 0, 1) * occupied;
        if (!below || !above) kept_below = kept_above = 0;
        c->lo = interpolate(c->lo, c->mean, 1 - kept_below);
        c->hi = interpolate(c->mean, c->hi, kept_above);
    }
}

/* Moves the ends of ranges onto the decimal grid, and joins the centroids that then overlap. */
static void align_to_grid(CentroidList *list, Resolution resolution) {
    size_t size = 0;
    for (size_t i = 0; i < list->size; i++) {
        Centroid c = list->at[i];
        c.lo = min_of(value_at_least(resolution, c.lo), value_at_most(resolution, c.mean));
        c.hi = max_of(value_at_most(resolution, c.hi), value_at_least(resolution, c.mean));
        if (size && c.lo == list->at[size - 1].hi && next_value(resolution, c.lo) <= c.mean)
            c.lo = next_value(resolution, c.lo);
        while (size && c.lo <= list->at[size - 1].hi) join(&c, &list->at[--size]);
        list->at[size++] = c;
    }
    list->size = size;
}

/* Without a decimal grid, a mixed centroid's ends are stored as multiples of a power of two, this many bits below
 * its width. The width then takes two bytes, or three for a centroid so heavy that 2^-13 of it is many samples. */
#define END_BITS 13
#define HEAVY_END_BITS 20
#define HEAVY_CENTROID 0x1p17

/* Ranges narrower than 2^-900 or wider than 2^900 are stored as they are, since scaling them could overflow. */
#define MAX_WIDTH_EXPONENT 900

/* Finds the exponent of that power of two, or returns false if there is none. */
INLINE bool end_exponent(const Centroid *c, int *exponent) {
    double width = c->hi - c->lo;
    if (!(width > power_of_two(-MAX_WIDTH_EXPONENT) && width < power_of_two(MAX_WIDTH_EXPONENT))) return false;
    *exponent = (int)exponent_of(width) - (c->weight < HEAVY_CENTROID ? END_BITS : HEAVY_END_BITS);
    return true;
}

/* Rounding relative to the width would erase a logarithmic centroid's small end, or a narrow neighbour's flank. */
INLINE bool needs_exact_ends(const CentroidList *list, size_t i) {
    return suits_logarithm(&list->at[i]) || has_narrow_neighbour(list, i, UPWARD) ||
           has_narrow_neighbour(list, i, DOWNWARD);
}

/* Rounds the ends inward so that they store in few bytes. The digest's min and max stay. Rounding again changes
 * nothing, so borders don't wander over many round trips. */
static void round_ends(CentroidList *list) {
    for (size_t i = 0; i < list->size; i++) {
        Centroid *c = &list->at[i];
        int exponent;
        if (!end_exponent(c, &exponent)) continue;
        double step = power_of_two(exponent), per_step = power_of_two(-exponent);
        double lo = round_up(c->lo * per_step) * step, hi = round_down(c->hi * per_step) * step + 0.0;
        /* After a small merge most ends are still rounded, and that is the cheaper test. */
        if ((lo == c->lo && hi == c->hi) || needs_exact_ends(list, i)) continue;
        if (i && c->lo <= lo && lo < c->mean) c->lo = lo;
        if (i + 1 < list->size && c->mean < hi && hi <= c->hi) c->hi = hi;
    }
}
