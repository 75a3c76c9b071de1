/* How weight is spread inside a mixed centroid: a monotone curve from lo to hi that has the centroid's mean.
 * Queries read answers from it, and merges cut centroids along it. */
#pragma once

#include "centroid.h"

/* The CDF over t in 0..1 is t + tilt t(1-t) + bend t(1-t)(1-2t), or a power law when the mean is too far
 * off centre for that. t covers lo..hi and half a spacing of the values beyond each end. */
typedef struct {
    double tilt, bend;
    double power;  /* 0 for the cubic */
    double margin; /* the spacing, as a share of t's range */
    double centre; /* the mean, as a position in lo..hi */
    double cell;   /* one lattice step, as a share of lo..hi */
    double per_half_span;
    bool tight; /* few values or a strong tilt: the mean alone rules out some counts */
} Curve;

INLINE Curve fit(const Centroid *c, Grain grain) {
    Curve curve;
    curve.per_half_span = lesser(1 / half_span(c->lo, c->hi), DBL_MAX);
    curve.centre = clamp(half_span(c->lo, c->mean) * curve.per_half_span, 0, 1);
    curve.margin = grain.whole ? 1 / c->weight : 0;
    curve.cell = 0;
    if (grain.per_unit) {
        curve.cell = 0.5 * curve.per_half_span / grain.per_unit;
        curve.margin = greater(curve.margin, curve.cell / (1 + curve.cell));
    }
    double offset = (curve.centre - 0.5) * (1 - curve.margin);
    /* The last factor allows for values that sit at steps rather than everywhere. */
    curve.tilt = -6 * offset * (1 + curve.margin * curve.margin);
    curve.bend = curve.tilt * curve.tilt * (1.0 / 3); /* as an exponential density has */
    curve.power = fabs(curve.tilt) > 1.2 ? 1 / greater(0.5 - fabs(offset), 1e-15) - 1 : 0;
    curve.tight = curve.margin > 1.0 / 16 || fabs(curve.tilt) > 0.6;
    return curve;
}

/* Takes the bend from the densities of both neighbours, where they continue the same stretch of data. */
static void fit_bend(Curve *curve, const Centroid *c) {
    const Centroid *left = c - 1, *right = c + 1;
    if (is_point(left) || is_point(right) || curve->tight) return;
    double start = 0.5 * left->hi + 0.5 * c->lo, end = 0.5 * c->hi + 0.5 * right->lo;
    double unit = half_span(start, end), extra = curve->margin / 2;
    double before = half_span(left->lo, start) / unit + extra, after = half_span(end, right->hi) / unit + extra;
    double rise_in = (1 - left->weight / c->weight / before) / (1 + before);
    double rise_out = (right->weight / c->weight / after - 1) / (1 + after);
    double bend = (rise_out - rise_in) / (before + 1 + after) / 2;
    /* Smooth densities stay within this band; beyond it the neighbours say nothing about the inside. */
    if (fabs(bend - curve->bend) < curve->bend + 0.01) curve->bend = bend;
}

INLINE double share_below(const Curve *curve, double t) {
    if (!curve->power) return t + t * (1 - t) * (curve->tilt + curve->bend * (1 - 2 * t));
    return curve->tilt > 0 ? 1 - pow(1 - t, curve->power) : pow(t, curve->power);
}

/* The integral of s dF(s) from 0 to t, given share = F(t). */
INLINE double moment_below(const Curve *curve, double t, double share) {
    double area;
    if (!curve->power)
        area = t * t * (0.5 + curve->tilt * (0.5 - t * (1.0 / 3)) + curve->bend * 0.5 * (1 - t) * (1 - t));
    else if (curve->tilt > 0) area = t - (1 - (1 - share) * (1 - t)) / (curve->power + 1);
    else area = share * t / (curve->power + 1);
    return t * share - area;
}

/* From a position in lo..hi to t. */
INLINE double widen(const Curve *curve, double u) { return u * (1 - curve->margin) + curve->margin / 2; }

/* The sum of t over the lowest `count` of `weight`: the curve's up to t, and what rounding moved across t. */
INLINE double weighted_moment(const Curve *curve, double weight, double count, double t, double share) {
    return weight * moment_below(curve, t, share) + (count - weight * share) * t;
}

/* What to add to each t to measure it from lo, and to make up the small difference between the two means. */
INLINE double centre_offset(const Curve *curve) {
    double curve_mean = curve->power ? moment_below(curve, 1, 1) : 0.5 - curve->tilt * (1.0 / 6);
    return widen(curve, curve->centre) - curve_mean - curve->margin / 2;
}

/* The sum of positions in lo..hi over the lowest `count` of `weight`, which end near t. */
INLINE double positions_below(const Curve *curve, double weight, double count, double t, double share) {
    return (weighted_moment(curve, weight, count, t, share) + count * centre_offset(curve)) / (1 - curve->margin);
}

typedef struct {
    double last, next; /* positions of the greatest possible value on the left, and the least on the right */
    double t, share;
    double count; /* the weight on the left */
} Division;

/* Divides c after the possible value x, with lo <= x < hi. */
INLINE Division divide(const Centroid *c, const Curve *curve, Grain grain, double x) {
    Division at;
    /* Steps of 2^-36 dwarf the rounding noise of the curve, so the count never falls as x grows. */
    at.last = (clamp(half_span(c->lo, x) * curve->per_half_span, 0, 1) + 0x1p16) - 0x1p16;
    at.next = at.last + curve->cell;
    at.t = widen(curve, lesser(at.last + curve->cell / 2, 1));
    at.share = share_below(curve, at.t);
    at.count = c->weight * at.share;
    double end = grain.whole; /* with whole weights, a sample is known to sit at each end */
    if (curve->tight) {
        double sum = c->weight * curve->centre;
        double most = greater(c->weight - sum - end, 0) / greater(1 - at.last, 0x1p-40) + end;
        double least = c->weight - end - greater(sum - end, 0) / greater(at.next, 0x1p-40);
        if (grain.whole) {
            most = whole_below(most + 1e-3);
            least = whole_above(least - 1e-3);
        }
        at.count = clamp(at.count, least, most);
    }
    at.count = clamp(grain.whole ? nearest_whole(at.count) : at.count, end, c->weight - end);
    return at;
}

/* Builds one side of a cut from positions in `source`, keeping to the values lo..hi. */
INLINE Centroid piece(const Centroid *source, Grain grain, double weight, double mean, double lo, double hi) {
    mean = clamp(blend(source->lo, source->hi, mean), lo, hi);
    if (grain.whole && weight == 1) return point(snap(grain, mean), 1);
    return (Centroid){lo, hi, mean, weight, false};
}

/* Moves the part of *c at or below the possible value x (lo <= x < hi) to *left. Weight is conserved, and so
 * is the sum of values. Either side may come out with no weight when weights are fractional. */
INLINE void cut(Centroid *c, Grain grain, double x, Centroid *left) {
    const Centroid source = *c;
    Curve curve = fit(c, grain);
    Division at = divide(c, &curve, grain, x);
    double end = grain.whole, below = at.count, above = source.weight - below;
    double sum = source.weight * curve.centre;

    double low_sum = positions_below(&curve, source.weight, below, at.t, at.share);
    low_sum = clamp(low_sum, sum - above, sum - (above - end) * at.next - end);
    low_sum = clamp(low_sum, 0, (below - end) * at.last);
    if (grain.whole && grain.per_unit) low_sum = nearest_whole(low_sum / curve.cell) * curve.cell;
    low_sum = clamp(low_sum, sum - above, sum - above * at.next);
    double high_sum = sum - low_sum;

    /* The new ends are where the nearest sample on each side is expected, as far as the sums allow. */
    double hi = at.last, lo = at.next;
    if (grain.whole) {
        double spacing = 1 / (source.weight - 1);
        double border = at.last + curve.cell / 2 + clamp(below - source.weight * at.share, -0.5, 0.5) * spacing;
        hi = border - spacing / 2;
        lo = border + spacing / 2;
        if (curve.tight || below < 16) hi = clamp(hi, low_sum / greater(below - 1, 1), low_sum);
        if (curve.tight || above < 16) lo = 1 - clamp(1 - lo, (above - high_sum) / greater(above - 1, 1), above - high_sum);
    }
    double low_mean = low_sum / below, high_mean = high_sum / above;
    hi = blend(source.lo, source.hi, clamp(greater(low_mean, hi), 0, 1));
    lo = blend(source.lo, source.hi, clamp(lesser(high_mean, lo), 0, 1));
    if (grain.per_unit) {
        /* Rounds outward from the mean, but not for mere rounding noise. */
        hi = whole_above(hi * grain.per_unit - 0.01) / grain.per_unit;
        lo = whole_below(lo * grain.per_unit + 0.01) / grain.per_unit;
    }
    *left = piece(&source, grain, below, low_mean, source.lo, clamp(hi, source.lo, x));
    *c = piece(&source, grain, above, high_mean, clamp(lo, just_above(grain, x), source.hi), source.hi);
}
