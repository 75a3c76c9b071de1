/* The curve: an estimate of the CDF inside a mixed centroid, made from its range, mean and weight. Queries read
 * their answers from it, and merges cut centroids along it.
 *
 * A "position" runs from 0 at lo to 1 at hi. The curve's argument t covers a little more: half the spacing of the
 * samples beyond each end, since the outermost samples stand for the stretch around them. */
#pragma once

#include "centroid.h"

/* The CDF is the cubic t + slope * t(1-t) + curvature * t(1-t)(1-2t). When the mean is too far off centre for a
 * cubic, it is a power of t or of 1 - t. */
typedef struct {
    double slope;     /* Positive when the density falls from lo to hi. */
    double curvature; /* Positive when the density is lowest in the middle. */
    double power;     /* The exponent, or 0 for the cubic. */
    double spacing;   /* The distance between samples, as a share of t's range. */
    double mean;      /* The centroid's mean, as a share of the way from lo to hi. */
    double grid_step; /* One step of the decimal grid, as a difference of positions. */
    double scale, origin, per_width; /* These turn a value into a position. See position_of. */
    bool logarithmic;                /* Positions are measured in log |x|. */
    bool constrained;                /* The mean alone may rule out counts that the curve would give. */
} Curve;

/* The cubic rises everywhere for slopes up to 1.5. This limit leaves room for the curvature to vary. */
#define MAX_CUBIC_SLOPE 1.2

/* With fewer samples or a steeper slope than these, the bounds in divide are worth their cost. */
#define FEW_SAMPLES 16
#define STEEP_SLOPE 0.6

/* Whether one end is many times the other. A slight error in such a centroid's sum can outweigh all the values near
 * its small end, so it must be divided by cuts, which keep each piece's mean in its range. */
#define WIDE_RATIO 32

INLINE bool spans_magnitudes(const Centroid *c) {
    return c->lo > 0 ? c->hi > WIDE_RATIO * c->lo : c->hi < 0 && c->lo < WIDE_RATIO * c->hi;
}

/* Whether a curve in log |x| suits the values better. Evenly spread values near 0 span magnitudes too, but their
 * mean is central. In a centroid of a few samples the mean can't tell the two apart, so it takes a ratio that evenly
 * spread values hardly ever give. */
#define VERY_WIDE_RATIO 4096
#define OFF_CENTRE_MEAN 0.3

INLINE bool suits_logarithm(const Centroid *c) {
    if (c->lo > 0)
        return c->hi > WIDE_RATIO * c->lo &&
               (c->mean < OFF_CENTRE_MEAN * c->hi || (c->hi > VERY_WIDE_RATIO * c->lo && c->weight < FEW_SAMPLES));
    return c->hi < 0 && c->lo < WIDE_RATIO * c->hi &&
           (c->mean > OFF_CENTRE_MEAN * c->lo || (c->lo < VERY_WIDE_RATIO * c->hi && c->weight < FEW_SAMPLES));
}

/* The steps of a decimal grid are even, so a digest with a grid has only linear curves. */
INLINE bool is_logarithmic(const Centroid *c, Resolution resolution) {
    return suits_logarithm(c) && !resolution.grid;
}

INLINE double position_of(const Curve *curve, double x) {
    return ((curve->logarithmic ? log(fabs(x)) : curve->scale * x) - curve->origin) * curve->per_width;
}

INLINE double t_at(const Curve *curve, double position) { return position * (1 - curve->spacing) + curve->spacing / 2; }

INLINE Curve fit_linear(const Centroid *c, Resolution resolution) {
    Curve curve;
    curve.logarithmic = false;
    /* Values are halved so that the width can't overflow, or scaled up so that its reciprocal can't. */
    curve.scale = c->hi - c->lo < 0x1p-900 ? 0x1p500 : 0.5;
    curve.origin = curve.scale * c->lo;
    curve.per_width = min_of(1 / (curve.scale * c->hi - curve.origin), DBL_MAX);
    curve.mean = clamp(position_of(&curve, c->mean), 0, 1);
    curve.spacing = resolution.whole_weights ? 1 / c->weight : 0;
    curve.grid_step = 0;
    if (resolution.grid) {
        curve.grid_step = 0.5 * curve.per_width / resolution.grid;
        curve.spacing = max_of(curve.spacing, curve.grid_step / (1 + curve.grid_step));
    }
    /* The cubic's mean is 1/2 - slope / 6. The last factor allows for samples that sit at discrete steps. */
    double off_centre = (curve.mean - 0.5) * (1 - curve.spacing);
    curve.slope = -6 * off_centre * (1 + curve.spacing * curve.spacing);
    /* This is the curvature of an exponential density with that slope. */
    curve.curvature = curve.slope * curve.slope * (1.0 / 3);
    /* The mean of t^p is 1 / (p + 1) from the top. The floor keeps p finite for a mean at the very end. */
    curve.power = fabs(curve.slope) > MAX_CUBIC_SLOPE ? 1 / max_of(0.5 - fabs(off_centre), 1e-15) - 1 : 0;
    curve.constrained = curve.spacing > 1.0 / FEW_SAMPLES || fabs(curve.slope) > STEEP_SLOPE;
    return curve;
}

/* The share by which a unit of slope lowers the mean of a logarithmic curve. `log_width` is log(hi / lo). */
INLINE double slope_effect(double log_width) { return 1 / tanh(log_width / 2) - 2 / log_width; }

/* The mean tells only of the largest values. So the slope that it suggests is shrunk towards 0 when these are
 * few, as if FEW_SAMPLES more had shown no slope, and when the range is more than about ten e-folds wide. */
static Curve fit_logarithmic(const Centroid *c, Resolution resolution) {
    Centroid positive = c->lo > 0 ? *c : mirrored(c);
    double log_width = log(positive.hi) - log(positive.lo), end_weight = resolution.whole_weights;
    /* The sum of the values in units of hi, without the sample at hi: as it is, and as it would be with no slope. */
    double observed = max_of(positive.weight * (positive.mean / positive.hi) - end_weight, 0);
    double expected = (positive.weight - end_weight) * (1 - positive.lo / positive.hi) / log_width;
    double slope = (expected - observed) / (expected + FEW_SAMPLES * end_weight) / slope_effect(log_width);
    slope = clamp(slope, -MAX_CUBIC_SLOPE, MAX_CUBIC_SLOPE) / (1 + log_width * log_width * 0.01);
    double sign = c->lo > 0 ? 1 : -1;
    return (Curve){
        .slope = sign * slope,
        .curvature = slope * slope / 3,
        .spacing = end_weight / c->weight,
        .mean = position_between(c->mean, c->lo, c->hi),
        .origin = log(fabs(c->lo)),
        .per_width = sign / log_width,
        .logarithmic = true,
        .constrained = true,
    };
}

INLINE Curve fit_curve(const Centroid *c, Resolution resolution) {
    return is_logarithmic(c, resolution) ? fit_logarithmic(c, resolution) : fit_linear(c, resolution);
}

/* Improves the curvature from the densities of c's two neighbours in its list, both of which must exist. */
static void fit_curvature(Curve *curve, const Centroid *c) {
    const Centroid *left = c - 1, *right = c + 1;
    if (is_point(left) || is_point(right) || curve->constrained) return;
    /* Widths and densities are in units of c's own, measured between the middles of the gaps. */
    double start = 0.5 * left->hi + 0.5 * c->lo, end = 0.5 * c->hi + 0.5 * right->lo;
    double own_width = half_distance(start, end), outer_gap = curve->spacing / 2;
    double left_width = half_distance(left->lo, start) / own_width + outer_gap;
    double right_width = half_distance(end, right->hi) / own_width + outer_gap;
    double rise_in = (1 - left->weight / c->weight / left_width) / (1 + left_width);
    double rise_out = (right->weight / c->weight / right_width - 1) / (1 + right_width);
    double curvature = (rise_out - rise_in) / (left_width + 1 + right_width) / 2;
    /* Smooth densities stay within this band. Beyond it, the neighbours say nothing about the inside. */
    if (fabs(curvature - curve->curvature) < curve->curvature + 0.01) curve->curvature = curvature;
}

/* The curve itself: the share of the centroid's weight that lies below t. */
INLINE double share_below(const Curve *curve, double t) {
    if (!curve->power) return t + t * (1 - t) * (curve->slope + curve->curvature * (1 - 2 * t));
    return curve->slope > 0 ? 1 - pow(1 - t, curve->power) : pow(t, curve->power);
}

/* Each step of Newton's method squares the error, so after a correction this small it is below 2^-30. One or two
 * steps are usual, and the steepest cubic takes four. */
#define NEWTON_TOLERANCE 3e-5
#define MAX_NEWTON_STEPS 5

/* The inverse of the curve, as a position. It is close but not exact, so callers check it with divide. */
INLINE double position_with_share(const Curve *curve, double share) {
    double a = curve->slope, b = curve->curvature, t = share;
    if (curve->power) {
        t = a > 0 ? 1 - pow(1 - share, 1 / curve->power) : pow(share, 1 / curve->power);
    } else {
        /* The first guess is the inverse's series, to second order in the slope. */
        t -= t * (1 - t) * (a + (b - a * a) * (1 - 2 * t));
        for (int step = 0; step < MAX_NEWTON_STEPS; step++) {
            double even = t * (1 - t), odd = 1 - 2 * t;
            double correction = (t + even * (a + b * odd) - share) / (1 + a * odd + b * (1 - 6 * even));
            t -= correction;
            if (fabs(correction) < NEWTON_TOLERANCE) break;
        }
    }
    return clamp((t - curve->spacing / 2) * (1 / (1 - curve->spacing)) - curve->grid_step / 2, 0, 1);
}

/* The integral of s dF(s) from 0 to t, where F is the curve and share = F(t). */
INLINE double moment_below(const Curve *curve, double t, double share) {
    double area;
    if (!curve->power)
        area = t * t * (0.5 + curve->slope * (0.5 - t * (1.0 / 3)) + curve->curvature * 0.5 * (1 - t) * (1 - t));
    else if (curve->slope > 0) area = t - (1 - (1 - share) * (1 - t)) / (curve->power + 1);
    else area = share * t / (curve->power + 1);
    return t * share - area;
}

/* The sum of t over the lowest `part` of `weight`. Rounding makes `part` differ from weight * share, and the
 * difference is taken to lie at t. */
INLINE double sum_of_t_below(const Curve *curve, double weight, double part, double t, double share) {
    return weight * moment_below(curve, t, share) + (part - weight * share) * t;
}

/* What to add to each t so that it counts from lo, and so that the curve's mean is exactly the centroid's. */
INLINE double mean_correction(const Curve *curve) {
    double curve_mean = curve->power ? moment_below(curve, 1, 1) : 0.5 - curve->slope * (1.0 / 6);
    return t_at(curve, curve->mean) - curve_mean - curve->spacing / 2;
}

/* As sum_of_t_below, but the sum of positions. For linear curves only. */
INLINE double sum_of_positions_below(const Curve *curve, double weight, double part, double t, double share) {
    return (sum_of_t_below(curve, weight, part, t, share) + part * mean_correction(curve)) / (1 - curve->spacing);
}
