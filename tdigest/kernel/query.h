/* Answers from a settled, non-empty digest. */
#pragma once

#include "digest.h"

typedef struct {
    const Digest *digest;
    size_t size;
    double *ranks; /* ranks[i] is the weight before centroid i, and ranks[size] the total */
} Index;

static bool index_open(Index *index, const Digest *d) {
    *index = (Index){d, centroid_count(d), malloc((centroid_count(d) + 1) * sizeof(double))};
    if (!index->ranks) return false;
    double rank = index->ranks[0] = 0;
    for (size_t i = 0; i < index->size; i++) index->ranks[i + 1] = rank += centroid_at(d, i).weight;
    return true;
}

/* The first of `size` ascending numbers that is at least x, or the last. */
static size_t first_reaching(const double *numbers, size_t size, double x) {
    size_t low = 0, high = size - 1;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (numbers[middle] < x) low = middle + 1;
        else high = middle;
    }
    return low;
}

static Curve curve_at(const Digest *d, size_t i) {
    Curve curve = fit(&d->centroids.at[i], d->grain);
    if (i && i + 1 < d->centroids.size) fit_bend(&curve, &d->centroids.at[i]);
    return curve;
}

/* The weight at or below x. */
static double rank_of(const Index *index, double x) {
    const Digest *d = index->digest;
    size_t low = 0, high = index->size;
    if (x < d->totals.min) return 0;
    if (x >= d->totals.max) return index->ranks[high];
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (centroid_at(d, middle).hi <= x) low = middle + 1;
        else high = middle;
    }
    if (low == index->size || x < centroid_at(d, low).lo) return index->ranks[low];
    Curve curve = curve_at(d, low);
    return index->ranks[low] + divide(&d->centroids.at[low], &curve, d->grain, at_most(d->grain, x)).count;
}

static double curve_cdf(const Index *index, double x, bool mid) {
    double rank = rank_of(index, x);
    if (mid && isfinite(x)) rank = (rank + rank_of(index, from_ordinal(ordinal(x + 0.0) - 1))) / 2;
    return rank / index->ranks[index->size];
}

/* The least value whose rank reaches q of the total. Bisecting the CDF makes the two agree, and keeps the
 * answers in order whatever the rounding. */
static double curve_quantile(const Index *index, double q) {
    const Digest *d = index->digest;
    if (q == 0) return d->totals.min;
    if (q == 1) return d->totals.max;
    double target = q * index->ranks[index->size];
    size_t i = first_reaching(index->ranks + 1, index->size, target);
    Centroid c = centroid_at(d, i);
    if (is_point(&c)) return c.mean;
    Curve curve = curve_at(d, i);
    double low = c.lo, high = c.hi;
    if (index->ranks[i] + divide(&c, &curve, d->grain, low).count >= target) return low;
    /* The last sample is known to sit at hi. */
    if (d->grain.whole && target > index->ranks[i + 1] - 1) return high;
    for (int step = 0; step < (d->grain.per_unit ? 52 : 30); step++) {
        double middle = snap(d->grain, 0.5 * low + 0.5 * high);
        if (middle <= low || middle >= high) break;
        bool reaches = index->ranks[i] + divide(&c, &curve, d->grain, middle).count >= target;
        low = reaches ? low : middle;
        high = reaches ? middle : high;
    }
    return high;
}

/* The sum of positions in lo..hi over the lowest `share` of a unit of weight. */
static double positions_up_to(const Curve *curve, double share) {
    if (share <= 0 || share >= 1) return share <= 0 ? 0 : curve->centre;
    double t = 0.5;
    for (double step = 0.25; step > 0x1p-40; step /= 2) t += share_below(curve, t) < share ? step : -step;
    return positions_below(curve, 1, share, t, share_below(curve, t));
}

/* The mean of the weight between two quantiles. */
static double trimmed_mean(const Index *index, double low, double high) {
    const Digest *d = index->digest;
    double from = low * index->ranks[index->size], to = high * index->ranks[index->size];
    Centroid kept = {0};
    for (size_t i = 0; i < index->size; i++) {
        Centroid c = centroid_at(d, i);
        double start = greater(from - index->ranks[i], 0);
        double end = to >= index->ranks[i + 1] ? c.weight : to - index->ranks[i];
        if (end <= start) continue;
        if (!is_point(&c) && end - start < c.weight) {
            Curve curve = curve_at(d, i);
            double sum = positions_up_to(&curve, end / c.weight) - positions_up_to(&curve, start / c.weight);
            c.mean = blend(c.lo, c.hi, clamp(sum * c.weight / (end - start), 0, 1));
        }
        c.weight = end - start;
        gather(&kept, &c);
    }
    return kept.weight ? kept.mean : curve_quantile(index, high);
}
