/* The paper's interpolation, which uses means and weights only: straight lines between the middles of
 * centroids, steps at single samples, and a single sample at each extreme. */
#pragma once

#include "query.h"

/* The corners of the CDF. */
typedef struct {
    double *ranks, *values;
    size_t size;
} Line;

static void add_corner(Line *line, double rank, double value) {
    size_t i = line->size++;
    line->ranks[i] = i ? max_of(rank, line->ranks[i - 1]) : rank;
    line->values[i] = i ? max_of(value, line->values[i - 1]) : value;
}

static void add_step(Line *line, double rank, double value) {
    add_corner(line, rank, value);
    add_corner(line, rank + 1, value);
}

static bool line_open(Line *line, const Index *index) {
    const Digest *d = index->digest;
    size_t most = 2 * index->size + 8;
    if (!(line->ranks = malloc(2 * most * sizeof(double)))) return false;
    line->values = line->ranks + most, line->size = 0;
    double min = d->totals.min, max = d->totals.max;
    add_corner(line, 0, min);
    for (size_t i = 0; i < index->size; i++) {
        Centroid c = centroid_at(d, i);
        double before = index->ranks[i];
        bool first = !i, last = i + 1 == index->size;
        if (first && c.weight >= 2) add_corner(line, 1, min);
        if (c.weight == 1) {
            add_step(line, before, c.mean);
        } else if (c.weight == 2 && first) {
            /* One of the two is the extreme, so the mean gives the other. */
            add_step(line, 1, clamp(c.mean + (c.mean - min), min, last ? max : centroid_at(d, 1).mean));
        } else if (c.weight == 2 && last) {
            add_step(line, before, clamp(c.mean - (max - c.mean), min, max));
        } else {
            add_corner(line, before + c.weight / 2, c.mean);
        }
        if (last && c.weight >= 2) add_corner(line, index->ranks[i + 1] - 1, max);
    }
    add_corner(line, index->ranks[index->size], max);
    return true;
}

/* Interpolates from one axis to the other, between corners i - 1 and i. This form never falls as x grows. */
static double along_line(const double *from, const double *to, size_t i, double x) {
    if (!i || x >= from[i]) return to[i];
    double half = position_between(x, from[i - 1], from[i]) * half_distance(to[i - 1], to[i]);
    return clamp(to[i - 1] + half + half, to[i - 1], to[i]);
}

static double linear_quantile(const Line *line, double q) {
    if (q == 1) return line->values[line->size - 1];
    double target = q * line->ranks[line->size - 1];
    return along_line(line->ranks, line->values, first_reaching(line->ranks, line->size, target), target);
}

static double linear_cdf(const Line *line, double x, bool mid) {
    size_t last = line->size - 1;
    if (x < line->values[0] || x > line->values[last]) return x > line->values[last];
    size_t i = first_reaching(line->values, line->size, x);
    double below = along_line(line->values, line->ranks, i, x), through = below;
    for (; i <= last && line->values[i] == x; i++) through = line->ranks[i];
    return (mid ? (below + through) / 2 : through) / line->ranks[last];
}
