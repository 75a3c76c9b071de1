/* The paper's scale functions, as the weight that a centroid may have at a given rank. */
#pragma once

#include "centroid.h"

/* Stored digests hold these numbers. */
enum { K0, K1, K2, K3, K2_UNNORMALIZED, K3_UNNORMALIZED, SCALE_COUNT };

typedef struct {
    int shape; /* K0 to K3 */
    double total, per_total;
    double step;   /* one unit of k, measured in q, arcsin(2q - 1), logit(q) or log(2q) */
    double growth; /* exp(step) for K2 and K3, sin(step) for K1 */
    double cosine;
    double least; /* the narrowest that the limit gets, in q */
} Bound;

INLINE bool is_normalized(int scale) { return scale <= K3; }

static Bound bound_with_step(int shape, double total, double step) {
    /* The margin keeps rounding from carrying a centroid over the bound. */
    Bound bound = {shape, total, 1 / total, step * (1 - 1e-9), 0, 0, 0};
    if (shape == K1) {
        bound.growth = sin(lesser(bound.step, M_PI));
        bound.cosine = cos(lesser(bound.step, M_PI));
    } else if (shape != K0) {
        bound.growth = exp(bound.step);
    }
    return bound;
}

static Bound size_bound(int scale, double compression, double total) {
    if (scale == K0) return bound_with_step(K0, total, 2 / compression);
    if (scale == K1) return bound_with_step(K1, total, 2 * M_PI / compression);
    if (!is_normalized(scale)) return bound_with_step(scale == K2_UNNORMALIZED ? K2 : K3, total, 1 / compression);
    double normalizer = 4 * log(greater(total / compression, 1)) + (scale == K2 ? 24 : 21);
    return bound_with_step(scale, total, normalizer / compression);
}

/* total * (k^-1(k(q) + 1) - q) for a centroid with the weight `before` on one side. Every scale is
 * symmetric, so that may be either side. */
INLINE double weight_limit(const Bound *bound, double before) {
    double q = lesser(before * bound->per_total, 1), growth = bound->growth, width;
    if (bound->shape == K2) {
        width = q * (1 - q) * (growth - 1) / (q * growth + (1 - q));
    } else if (bound->shape == K3) {
        if (q > 0.5) width = (1 - q) * (1 - 1 / growth);
        else width = q * growth <= 0.5 ? q * (growth - 1) : 1 - 0.25 / (q * growth) - q;
    } else if (bound->shape == K1) {
        double sine = 2 * q - 1;
        if (sine >= bound->cosine) width = 1 - q + 1e-12;
        else width = 0.5 * sine * (bound->cosine - 1) + sqrt(q * (1 - q)) * growth;
    } else {
        width = bound->step;
    }
    return greater(width, bound->least) * bound->total;
}
