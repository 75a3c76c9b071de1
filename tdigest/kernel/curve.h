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
    double scale, origin, per_span;
    bool logarithmic;
    bool tight; /* few values or a strong tilt: the mean alone rules out some counts */
} Curve;

INLINE double locate(const Curve *curve, double x) {
    return ((curve->logarithmic ? log(fabs(x)) : curve->scale * x) - curve->origin) * curve->per_span;
}

INLINE double tilt_effect(double log_span) { return 1 / tanh(log_span / 2) - 2 / log_span; }

static Curve fit_logarithmic(const Centroid *c, Grain grain) {
    Centroid up = c->lo > 0 ? *c : mirrored(c);
    double log_span = log(up.hi) - log(up.lo), end = grain.whole;
    double observed = greater(up.weight * (up.mean / up.hi) - end, 0);
    double expected = (up.weight - end) * (1 - up.lo / up.hi) / log_span;
    double tilt = clamp((expected - observed) / (expected + 16 * end) / tilt_effect(log_span), -1.2, 1.2) / (1 + log_span * log_span * 0.01);
    double side = c->lo > 0 ? 1 : -1;
    return (Curve){.tilt = side * tilt, .bend = tilt * tilt / 3, .margin = end / c->weight, .centre = position(c->mean, c->lo, c->hi),
                   .origin = log(fabs(c->lo)), .per_span = side / log_span, .logarithmic = true, .tight = true};
}

INLINE Curve fit_linear(const Centroid *c, Grain grain) {
    Curve curve;
    curve.logarithmic = false;
    curve.scale = c->hi - c->lo < 0x1p-900 ? 0x1p500 : 0.5;
    curve.origin = curve.scale * c->lo;
    curve.per_span = lesser(1 / (curve.scale * c->hi - curve.origin), DBL_MAX);
    curve.centre = clamp(locate(&curve, c->mean), 0, 1);
    curve.margin = grain.whole ? 1 / c->weight : 0;
    curve.cell = 0;
    if (grain.per_unit) {
        curve.cell = 0.5 * curve.per_span / grain.per_unit;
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

INLINE Curve fit(const Centroid *c, Grain grain) {
    return spans_magnitudes(c) && !grain.per_unit ? fit_logarithmic(c, grain) : fit_linear(c, grain);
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
    at.last = (clamp(locate(curve, x), 0, 1) + 0x1p16) - 0x1p16;
    at.next = at.last + curve->cell;
    at.t = widen(curve, lesser(at.last + curve->cell / 2, 1));
    at.share = share_below(curve, at.t);
    at.count = c->weight * at.share;
    double end = grain.whole; /* with whole weights, a sample is known to sit at each end */
    if (curve->logarithmic) {
        /* Markov's inequality */
        double far = c->lo > 0 ? c->hi : c->lo;
        double beyond = end + greater(c->weight * (c->mean / far) - end, 1e-4 * end) / (x / far);
        at.count = c->lo > 0 ? greater(c->weight - beyond, at.count) : lesser(beyond, at.count);
    } else if (curve->tight) {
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

static void cut_logarithmic(Centroid *c, Grain grain, double x, Centroid *left) {
    Curve fitted = fit_logarithmic(c, grain), *curve = &fitted;
    Division division = divide(c, curve, grain, x), *at = &division;
    bool negative = c->lo < 0;
    Centroid all = negative ? mirrored(c) : *c;
    double end = grain.whole, next = just_above(grain, x);
    double small_weight = negative ? all.weight - at->count : at->count, large_weight = all.weight - small_weight;
    double half_step = exp(end * 0.5 / fabs(curve->per_span) / all.weight);
    Centroid small = {all.lo, greater((negative ? -next : x) / half_step, all.lo), 0, small_weight, false};
    Centroid large = {lesser((negative ? -x : next) * half_step, all.hi), all.hi, 0, large_weight, false};
    double log_span = greater(log(small.hi) - log(small.lo), 1e-6);
    double tilt = curve->tilt * curve->per_span * log_span;
    double inner = clamp((small.hi - small.lo) / log_span * (1 - tilt * tilt_effect(log_span)), small.lo, small.hi);
    small.mean = blend(inner, small.hi, end / small_weight);
    double small_share = small_weight / all.weight, large_share = large_weight / all.weight;
    small.mean = clamp(small.mean, (all.mean - large.hi * large_share) / small_share, (all.mean - large.lo * large_share) / small_share);
    small.mean = clamp(small.mean, small.lo, small.hi);
    large.mean = clamp((all.mean - small.mean * small_share) / large_share, large.lo, large.hi);
    if (grain.whole && small_weight == 1) small = point(small.mean, 1);
    if (grain.whole && large_weight == 1) large = point(large.mean, 1);
    *left = negative ? mirrored(&large) : small;
    *c = negative ? mirrored(&small) : large;
}

/* Moves the part of *c at or below the possible value x (lo <= x < hi) to *left. Weight is conserved, and so
 * is the sum of values. Either side may come out with no weight when weights are fractional. */
INLINE void cut(Centroid *c, Grain grain, double x, Centroid *left) {
    if (spans_magnitudes(c) && !grain.per_unit) return cut_logarithmic(c, grain, x, left);
    const Centroid source = *c;
    Curve curve = fit_linear(c, grain);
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
