/* Cutting a mixed centroid in two along its curve. A cut is an estimate, and the only step that adds error to the
 * weight below a border. It conserves the weight, and the sum of the values as far as the ranges allow. */
#pragma once

#include "curve.h"
#include "debug.h"

/* How a centroid divides at some value. */
typedef struct {
    double last, next; /* The positions of the greatest possible value on the left and the least on the right. */
    double t, share;   /* The point on the curve, midway between those two. */
    double weight;     /* The weight on the left. It is whole if the digest's weights are. */
} Division;

/* Divides c after the possible value x, where lo <= x < hi. The weight on the left never falls as x grows. */
INLINE Division divide(const Centroid *c, const Curve *curve, Resolution resolution, double x) {
    Division at;
    /* Adding 2^16 rounds to steps of 2^-36. These dwarf the curve's rounding noise, which keeps it monotone. */
    at.last = (clamp(position_of(curve, x), 0, 1) + 0x1p16) - 0x1p16;
    at.next = at.last + curve->grid_step;
    at.t = t_at(curve, min_of(at.last + curve->grid_step / 2, 1));
    at.share = share_below(curve, at.t);
    at.weight = c->weight * at.share;

    /* Markov's inequality: the sum of the values limits the weight on either side of x. The small constants keep
     * rounding in that sum from making a bound too strict. */
    double end_weight = resolution.whole_weights;
    if (curve->logarithmic) {
        double largest = c->lo > 0 ? c->hi : c->lo;
        double sum = max_of(c->weight * (c->mean / largest) - end_weight, 1e-4 * end_weight);
        double most_beyond = end_weight + sum / (x / largest);
        at.weight = c->lo > 0 ? max_of(c->weight - most_beyond, at.weight) : min_of(most_beyond, at.weight);
    } else if (curve->constrained) {
        double sum = c->weight * curve->mean;
        double most = max_of(c->weight - sum - end_weight, 0) / max_of(1 - at.last, 0x1p-40) + end_weight;
        double least = c->weight - end_weight - max_of(sum - end_weight, 0) / max_of(at.next, 0x1p-40);
        if (resolution.whole_weights) {
            most = round_down(most + 1e-3);
            least = round_up(least - 1e-3);
        }
        at.weight = clamp(at.weight, least, most);
    }
    if (resolution.whole_weights) at.weight = round_nearest(at.weight);
    at.weight = clamp(at.weight, end_weight, c->weight - end_weight);
    return at;
}

/* One side of a cut, with the range lo..hi. Its mean is given as a position in `source`. */
INLINE Centroid make_piece(const Centroid *source, Resolution resolution, double weight, double mean_position,
                           double lo, double hi) {
    double mean = clamp(interpolate(source->lo, source->hi, mean_position), lo, hi);
    if (resolution.whole_weights && weight == 1) return point(nearest_value(resolution, mean), 1);
    return (Centroid){lo, hi, mean, weight, false};
}

INLINE void cut_linear(Centroid *c, Resolution resolution, double x, Centroid *left) {
    const Centroid source = *c;
    Curve curve = fit_linear(c, resolution);
    Division at = divide(c, &curve, resolution, x);
    double end_weight = resolution.whole_weights, below = at.weight, above = source.weight - below;

    /* Share out the sum of positions. Each side's must be possible for its weight and its range. */
    double sum = source.weight * curve.mean;
    double low_sum = sum_of_positions_below(&curve, source.weight, below, at.t, at.share);
    low_sum = clamp(low_sum, sum - above, sum - (above - end_weight) * at.next - end_weight);
    low_sum = clamp(low_sum, 0, (below - end_weight) * at.last);
    if (resolution.whole_weights && resolution.grid)
        low_sum = round_nearest(low_sum / curve.grid_step) * curve.grid_step;
    low_sum = clamp(low_sum, sum - above, sum - above * at.next);
    double high_sum = sum - low_sum;

    /* The new ends go where the nearest sample on each side is expected, as far as the sums allow. */
    double left_hi = at.last, right_lo = at.next;
    if (resolution.whole_weights) {
        double spacing = 1 / (source.weight - 1);
        double border = at.last + curve.grid_step / 2 + clamp(below - source.weight * at.share, -0.5, 0.5) * spacing;
        left_hi = border - spacing / 2;
        right_lo = border + spacing / 2;
        if (curve.constrained || below < FEW_SAMPLES) left_hi = clamp(left_hi, low_sum / max_of(below - 1, 1), low_sum);
        if (curve.constrained || above < FEW_SAMPLES)
            right_lo = 1 - clamp(1 - right_lo, (above - high_sum) / max_of(above - 1, 1), above - high_sum);
    }
    double low_mean = low_sum / below, high_mean = high_sum / above;
    left_hi = interpolate(source.lo, source.hi, clamp(max_of(low_mean, left_hi), 0, 1));
    right_lo = interpolate(source.lo, source.hi, clamp(min_of(high_mean, right_lo), 0, 1));
    if (resolution.grid) {
        /* Round away from the mean, but not for a hundredth of a step, which is mere rounding noise. */
        left_hi = round_up(left_hi * resolution.grid - 0.01) / resolution.grid;
        right_lo = round_down(right_lo * resolution.grid + 0.01) / resolution.grid;
    }
    *left = make_piece(&source, resolution, below, low_mean, source.lo, clamp(left_hi, source.lo, x));
    right_lo = clamp(right_lo, next_value(resolution, x), source.hi);
    *c = make_piece(&source, resolution, above, high_mean, right_lo, source.hi);
}

/* To conserve the sum, the small values' mean may move from the curve's by this factor at most. A slight error in
 * the large values outweighs them all, and making up for it would pile them at one end of their range. */
#define MAX_SMALL_MEAN_CHANGE 2

/* This works on magnitudes, so a negative centroid is mirrored first. The small values hardly show in the sum, so
 * their mean comes from the curve, and the large values get the rest of the sum. */
static void cut_logarithmic(Centroid *c, Resolution resolution, double x, Centroid *left) {
    Curve curve = fit_logarithmic(c, resolution);
    Division at = divide(c, &curve, resolution, x);
    bool negative = c->lo < 0;
    Centroid all = negative ? mirrored(c) : *c;
    double end_weight = resolution.whole_weights, next = next_value(resolution, x);

    /* The nearest sample on each side is expected half a spacing from the cut, which here is a factor. */
    double half_spacing = exp(end_weight * 0.5 / fabs(curve.per_width) / all.weight);
    Centroid small = {.lo = all.lo, .hi = max_of((negative ? -next : x) / half_spacing, all.lo)};
    Centroid large = {.lo = min_of((negative ? -x : next) * half_spacing, all.hi), .hi = all.hi};
    small.weight = negative ? all.weight - at.weight : at.weight;
    large.weight = all.weight - small.weight;
    if (resolution.whole_weights && small.weight == 1) small.hi = small.lo;

    /* The floor avoids 0 / 0 when the small side is a point. */
    double log_width = max_of(log(small.hi) - log(small.lo), 1e-6);
    double slope = curve.slope * curve.per_width * log_width;
    double curve_mean = (small.hi - small.lo) / log_width * (1 - slope * slope_effect(log_width));
    small.mean = interpolate(clamp(curve_mean, small.lo, small.hi), small.hi, end_weight / small.weight);

    double small_share = small.weight / all.weight, large_share = large.weight / all.weight;
    double conserving = clamp(small.mean, (all.mean - large.hi * large_share) / small_share,
                              (all.mean - large.lo * large_share) / small_share);
    small.mean = clamp(conserving, small.mean / MAX_SMALL_MEAN_CHANGE, small.mean * MAX_SMALL_MEAN_CHANGE);
    small.mean = clamp(small.mean, small.lo, small.hi);
    large.mean = clamp((all.mean - small.mean * small_share) / large_share, large.lo, large.hi);
    if (resolution.whole_weights && large.weight == 1) large = point(large.mean, 1);
    *left = negative ? mirrored(&large) : small;
    *c = negative ? mirrored(&small) : large;
}

/* Moves the part of *c at or below the possible value x, where lo <= x < hi, to *left. With fractional weights,
 * either side may come out empty. Only the innermost loop of a merge calls this inlined form. */
INLINE void cut_inlined(Centroid *c, Resolution resolution, double x, Centroid *left) {
    ASSERT(c->lo <= x && x < c->hi);
    double weight = c->weight;
    if (is_logarithmic(c, resolution)) cut_logarithmic(c, resolution, x, left);
    else cut_linear(c, resolution, x, left);
    ASSERT(left->hi <= x && x < c->lo);
    ASSERT(same_weight(left->weight + c->weight, weight, resolution));
}

static void cut(Centroid *c, Resolution resolution, double x, Centroid *left) { cut_inlined(c, resolution, x, left); }

/* Removes and returns the part of *c at or below any possible value x. Either may be, or end up, empty. */
static Centroid take_up_to(Centroid *c, Resolution resolution, double x) {
    Centroid part = *c;
    if (!c->weight || x < c->lo) part.weight = 0;
    else if (x >= c->hi) c->weight = 0;
    else cut(c, resolution, x, &part);
    return part;
}
