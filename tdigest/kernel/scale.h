/* The paper's scale functions k(q). A centroid may span at most one unit of k, which limits its weight. */
#pragma once

#include "resolution.h"

/* Stored digests hold these numbers. */
enum { K0, K1, K2, K3, K2_UNNORMALIZED, K3_UNNORMALIZED, SCALE_COUNT };

/* A scale function, made ready for one total weight. */
typedef struct {
    int shape; /* K0 to K3 */
    double total, per_total;
    double step;      /* One unit of k, measured in q, arcsin(2q - 1), logit(q) or log(2q), by the shape. */
    double growth;    /* exp(step) for K2 and K3, and sin(step) for K1 */
    double cosine;    /* cos(step), for K1 */
    double narrowest; /* The limit never falls below this share of the total. */
} SizeBound;

/* What the steps that cut and join centroids need to know of a digest. limits_for in digest.h makes it. */
typedef struct {
    SizeBound bound;
    Resolution resolution;
    double max_fill;     /* A mixed centroid is halved when it passes this share of the size bound. */
    double heavy_weight; /* total / compression. A point of this weight deserves a centroid of its own. */
    double noise;        /* A centroid of m samples may be noise * sqrt(m) ranks off its curve by chance. */
} Limits;

/* A normalized scale keeps at most `compression` centroids, whatever the total. */
INLINE bool is_normalized(int scale) { return scale <= K3; }

static SizeBound bound_with_step(int shape, double total, double step) {
    /* The step is shortened a little, so that rounding can't carry a centroid over the bound. */
    SizeBound bound = {.shape = shape, .total = total, .per_total = 1 / total, .step = step * (1 - 1e-9)};
    if (shape == K1) {
        bound.growth = sin(min_of(bound.step, M_PI));
        bound.cosine = cos(min_of(bound.step, M_PI));
    } else if (shape != K0) {
        bound.growth = exp(bound.step);
    }
    return bound;
}

static SizeBound size_bound(int scale, double compression, double total) {
    if (scale == K0) return bound_with_step(K0, total, 2 / compression);
    if (scale == K1) return bound_with_step(K1, total, 2 * M_PI / compression);
    if (!is_normalized(scale)) return bound_with_step(scale == K2_UNNORMALIZED ? K2 : K3, total, 1 / compression);
    /* The paper's Z(n), with a floor for totals below the compression. */
    double normalizer = 4 * log(max_of(total / compression, 1)) + (scale == K2 ? 24 : 21);
    return bound_with_step(scale, total, normalizer / compression);
}

/* The most that a centroid may weigh with the weight `before` on one side: total * (k^-1(k(q) + 1) - q), in closed
 * form. Every scale is symmetric, so that may be either side. */
INLINE double weight_limit(const SizeBound *bound, double before) {
    double q = min_of(before * bound->per_total, 1), growth = bound->growth, width;
    if (bound->shape == K2) {
        width = q * (1 - q) * (growth - 1) / (q * growth + (1 - q));
    } else if (bound->shape == K3) {
        if (q > 0.5) width = (1 - q) * (1 - 1 / growth);
        else width = q * growth <= 0.5 ? q * (growth - 1) : 1 - 0.25 / (q * growth) - q;
    } else if (bound->shape == K1) {
        double sine = 2 * q - 1;
        /* Within one step of the top all the rest fits, and the 1e-12 makes sure of that despite rounding. */
        if (sine >= bound->cosine) width = 1 - q + 1e-12;
        else width = 0.5 * sine * (bound->cosine - 1) + sqrt(q * (1 - q)) * growth;
    } else {
        width = bound->step;
    }
    return max_of(width, bound->narrowest) * bound->total;
}
