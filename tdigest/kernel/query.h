/* Answers from a settled, non-empty digest. */
#pragma once

#include "digest.h"

typedef struct {
    const Digest *digest;
    size_t size;
    double *ranks; /* ranks[i] is the weight before centroid i, and ranks[size] the total */
} Index;

static void index_fill(Index *index, const Digest *d, double *ranks) {
    *index = (Index){d, centroid_count(d), ranks};
    const Centroid *c = d->centroids.at;
    double rank = ranks[0] = 0;
    size_t i = 0;
    for (; d->grain.whole && i + 4 <= d->centroids.size; i += 4) {
        double two = c[i].weight + c[i + 1].weight, three = two + c[i + 2].weight;
        ranks[i + 1] = rank + c[i].weight, ranks[i + 2] = rank + two, ranks[i + 3] = rank + three;
        ranks[i + 4] = rank += three + c[i + 3].weight;
    }
    for (; i < index->size; i++) ranks[i + 1] = rank += centroid_at(d, i).weight;
}

static bool index_open(Index *index, const Digest *d) {
    index->ranks = malloc((centroid_count(d) + 1) * sizeof(double));
    if (index->ranks) index_fill(index, d, index->ranks);
    return index->ranks != NULL;
}

/* The first of `size` ascending numbers that is at least x, or the last. */
static size_t first_reaching(const double *numbers, size_t size, double x) {
    size_t low = 0;
    for (; size > 1; size -= size / 2) low += numbers[low + size / 2 - 1] < x ? size / 2 : 0;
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

typedef struct {
    double steps, per_unit, first;
    bool logarithmic;
} Grid;

INLINE Grid grid_over(const Centroid *c, const Curve *curve, Grain grain) {
    if (!grain.per_unit) return (Grid){0x1p30, 0, 0, curve->logarithmic};
    return (Grid){cell_of(grain, c->hi) - cell_of(grain, c->lo), grain.per_unit, cell_of(grain, c->lo), false};
}

INLINE double grid_value(const Grid *grid, const Centroid *c, double k) {
    if (grid->per_unit) return (grid->first + k) / grid->per_unit;
    if (grid->logarithmic) return from_ordinal(ordinal(c->lo) + (uint64_t)((double)(ordinal(c->hi) - ordinal(c->lo)) * (k * 0x1p-30)));
    double half = half_span(c->lo, c->hi) * (k * 0x1p-30);
    return lesser(c->lo + half + half, c->hi);
}

INLINE double position_of_share(const Curve *curve, double share) {
    double a = curve->tilt, b = curve->bend, t = share;
    if (curve->power) {
        t = a > 0 ? 1 - pow(1 - share, 1 / curve->power) : pow(share, 1 / curve->power);
    } else {
        t -= t * (1 - t) * (a + (b - a * a) * (1 - 2 * t));
        for (int step = 0; step < 5; step++) {
            double both = t * (1 - t), side = 1 - 2 * t;
            double correction = (t + both * (a + b * side) - share) / (1 + a * side + b * (1 - 6 * both));
            t -= correction;
            if (fabs(correction) < 3e-5) break;
        }
    }
    return clamp((t - curve->margin / 2) * (1 / (1 - curve->margin)) - curve->cell / 2, 0, 1);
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
    double before = index->ranks[i];
    /* The last sample is known to sit at hi. */
    if (d->grain.whole && target > index->ranks[i + 1] - 1) return c.hi;
    Grid grid = grid_over(&c, &curve, d->grain);
    double wanted = d->grain.whole ? whole_above(target - before) - 0.5 : target - before;
    double guess = whole_above(position_of_share(&curve, wanted / c.weight) * grid.steps);
    /* The answer's number is in low + 1..high. */
    double low = -1, high = grid.steps, answer = c.hi;
    for (int tries = 0; high - low > 1; tries++) {
        double k = clamp(tries < 3 ? guess : whole_below((low + high) / 2), low + 1, high - 1), x = grid_value(&grid, &c, k);
        if (x >= c.hi || before + divide(&c, &curve, d->grain, x).count >= target) high = k, answer = x;
        else low = k;
    }
    return answer;
}

/* The sum of positions in lo..hi over the lowest `share` of a unit of weight. */
static double positions_up_to(const Curve *curve, double share) {
    if (share <= 0 || share >= 1) return share <= 0 ? 0 : curve->centre;
    double t = 0.5;
    for (double step = 0.25; step > 0x1p-40; step /= 2) t += share_below(curve, t) < share ? step : -step;
    return positions_below(curve, 1, share, t, share_below(curve, t));
}

static Centroid part_between(Centroid c, Grain grain, double from, double to) {
    take(&c, grain, just_below(grain, from));
    Centroid part = take(&c, grain, to);
    return part.weight ? part : point(to, 0);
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
            if (curve.logarithmic) {
                double total = index->ranks[index->size];
                c = part_between(c, d->grain, start ? curve_quantile(index, low) : c.lo, curve_quantile(index, lesser((index->ranks[i] + end) / total, 1)));
            } else {
                double sum = positions_up_to(&curve, end / c.weight) - positions_up_to(&curve, start / c.weight);
                c.mean = blend(c.lo, c.hi, clamp(sum * c.weight / (end - start), 0, 1));
            }
        }
        c.weight = end - start;
        gather(&kept, &c);
    }
    return kept.weight ? kept.mean : curve_quantile(index, high);
}
