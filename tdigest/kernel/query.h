/* Quantiles, the CDF and trimmed means of a settled digest that is not empty. */
#pragma once

#include "digest.h"

typedef struct {
    const Digest *digest;
    size_t size;
    double *ranks; /* ranks[i] is the weight before centroid i, and ranks[size] is the total. */
} Index;

/* `ranks` must have room for centroid_count(d) + 1 numbers. */
static void index_fill(Index *index, const Digest *d, double *ranks) {
    ASSERT(d->settled && d->totals.count > 0);
    *index = (Index){.digest = d, .size = centroid_count(d), .ranks = ranks};
    const Centroid *c = d->centroids.at;
    double rank = ranks[0] = 0;
    size_t i = 0;
    /* Whole weights add up exactly in any order, so four are summed while the running total is still on its way. */
    for (; d->resolution.whole_weights && i + 4 <= d->centroids.size; i += 4) {
        double two = c[i].weight + c[i + 1].weight, three = two + c[i + 2].weight;
        ranks[i + 1] = rank + c[i].weight;
        ranks[i + 2] = rank + two;
        ranks[i + 3] = rank + three;
        ranks[i + 4] = rank += three + c[i + 3].weight;
    }
    for (; i < index->size; i++) ranks[i + 1] = rank += centroid_at(d, i).weight;
}

/* As index_fill, but it allocates index->ranks, which the caller frees. Returns false when memory runs out. */
static bool index_open(Index *index, const Digest *d) {
    index->ranks = malloc((centroid_count(d) + 1) * sizeof(double));
    if (index->ranks) index_fill(index, d, index->ranks);
    return index->ranks != NULL;
}

/* The index of the first of `size` ascending numbers that is at least x, or else of the last. */
static size_t first_reaching(const double *numbers, size_t size, double x) { return count_below(numbers, size - 1, x); }

static Curve curve_at(const Digest *d, size_t i) {
    Curve curve = fit_curve(&d->centroids.at[i], d->resolution);
    if (i && i + 1 < d->centroids.size) fit_curvature(&curve, &d->centroids.at[i]);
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
    Division at = divide(&d->centroids.at[low], &curve, d->resolution, value_at_most(d->resolution, x));
    return index->ranks[low] + at.weight;
}

/* With `mid`, half of the weight at x itself counts. */
static double curve_cdf(const Index *index, double x, bool mid) {
    double rank = rank_of(index, x);
    if (mid && isfinite(x)) rank = (rank + rank_of(index, from_ordinal(ordinal(x + 0.0) - 1))) / 2;
    return rank / index->ranks[index->size];
}

/* The answers that a mixed centroid can give, numbered from 0 at lo to `last` at hi. They are its grid values, or
 * without a grid, even steps that are far finer than the curve is accurate. */
typedef struct {
    double last;
    double grid, first_grid_number;
    bool logarithmic;
} Answers;

#define ANSWER_STEPS 0x1p30

INLINE Answers answers_in(const Centroid *c, const Curve *curve, Resolution resolution) {
    if (!resolution.grid) return (Answers){.last = ANSWER_STEPS, .logarithmic = curve->logarithmic};
    double first = grid_number(resolution, c->lo);
    double last = grid_number(resolution, c->hi);
    return (Answers){.last = last - first, .grid = resolution.grid, .first_grid_number = first};
}

/* This never falls as the number grows. */
INLINE double answer_at(const Answers *answers, const Centroid *c, double number) {
    if (answers->grid) return (answers->first_grid_number + number) / answers->grid;
    double position = number * (1 / ANSWER_STEPS);
    /* The ordinals of doubles are close to their logarithms, and need no library call. */
    if (answers->logarithmic)
        return from_ordinal(ordinal(c->lo) + (uint64_t)((double)(ordinal(c->hi) - ordinal(c->lo)) * position));
    double half = half_width(c) * position;
    return min_of(c->lo + half + half, c->hi);
}

/* The guess and its neighbour usually settle the matter. After one more neighbour, the search turns to bisection. */
#define TRIES_NEAR_GUESS 3

/* The least answer whose rank reaches q of the total. It is defined by the CDF, and the curve's inverse only says
 * where to look. So the two agree, and the answers stay in order, whatever the rounding. */
static double curve_quantile(const Index *index, double q) {
    const Digest *d = index->digest;
    bool whole_weights = d->resolution.whole_weights;
    if (q == 0) return d->totals.min;
    if (q == 1) return d->totals.max;
    double rank = q * index->ranks[index->size];
    size_t i = first_reaching(index->ranks + 1, index->size, rank);
    Centroid c = centroid_at(d, i);
    if (is_point(&c)) return c.mean;
    /* The last sample is known to sit at hi. */
    if (whole_weights && rank > index->ranks[i + 1] - 1) return c.hi;

    Curve curve = curve_at(d, i);
    Answers answers = answers_in(&c, &curve, d->resolution);
    /* divide rounds to whole samples, so it reaches a count half a sample early. */
    double before = index->ranks[i], wanted = whole_weights ? round_up(rank - before) - 0.5 : rank - before;
    double guess = round_up(position_with_share(&curve, wanted / c.weight) * answers.last);
    double too_low = -1, enough = answers.last, answer = c.hi;
    for (int tries = 0; enough - too_low > 1; tries++) {
        double number = tries < TRIES_NEAR_GUESS ? guess : round_down((too_low + enough) / 2);
        number = clamp(number, too_low + 1, enough - 1);
        double x = answer_at(&answers, &c, number);
        if (x >= c.hi || before + divide(&c, &curve, d->resolution, x).weight >= rank) {
            enough = number;
            answer = x;
        } else {
            too_low = number;
        }
    }
    ASSERT(c.lo <= answer && answer <= c.hi);
    return answer;
}

/* The sum of positions over the lowest `share` of a unit of weight, on a linear curve. */
static double sum_of_positions_up_to(const Curve *curve, double share) {
    if (share <= 0 || share >= 1) return share <= 0 ? 0 : curve->mean;
    /* Bisection finds t to twelve digits. */
    double t = 0.5;
    for (double step = 0.25; step > 0x1p-40; step /= 2) t += share_below(curve, t) < share ? step : -step;
    return sum_of_positions_below(curve, 1, share, t, share_below(curve, t));
}

/* The part of c from one possible value to another, or an empty point at the second. */
static Centroid part_between(Centroid c, Resolution resolution, double from, double to) {
    take_up_to(&c, resolution, previous_value(resolution, from));
    Centroid part = take_up_to(&c, resolution, to);
    return part.weight ? part : point(to, 0);
}

/* The mean of the weight between two quantiles. */
static double trimmed_mean(const Index *index, double low, double high) {
    const Digest *d = index->digest;
    double total = index->ranks[index->size], from = low * total, to = high * total;
    Centroid kept = {0};
    for (size_t i = 0; i < index->size; i++) {
        /* The weight from `start` to `end` within c counts. */
        Centroid c = centroid_at(d, i);
        double start = max_of(from - index->ranks[i], 0);
        double end = to >= index->ranks[i + 1] ? c.weight : to - index->ranks[i];
        if (end <= start) continue;
        if (!is_point(&c) && end - start < c.weight) {
            Curve curve = curve_at(d, i);
            if (curve.logarithmic) {
                double first = start ? curve_quantile(index, low) : c.lo;
                double last = curve_quantile(index, min_of((index->ranks[i] + end) / total, 1));
                c = part_between(c, d->resolution, first, last);
            } else {
                double sum =
                    sum_of_positions_up_to(&curve, end / c.weight) - sum_of_positions_up_to(&curve, start / c.weight);
                c.mean = interpolate(c.lo, c.hi, clamp(sum * c.weight / (end - start), 0, 1));
            }
        }
        c.weight = end - start;
        join_maybe_empty(&kept, &c);
    }
    return kept.weight ? kept.mean : curve_quantile(index, high);
}
