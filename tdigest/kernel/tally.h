/* The fast way in. Once a digest has seen the shape of its data, nearly every value lands inside a centroid
 * that has room for it, and finding that centroid is cheaper than sorting. */
#pragma once

#include "fold.h"

typedef struct {
    double hi, sum, last;
    uint32_t count, repeats;
} Tally;

typedef struct {
    double origin, least, most;
    int shift;
    size_t stride;
    uint32_t *first;
    double *lows;
} Finder;

INLINE size_t bin_of(const Finder *finder, double x) {
    return (bits_of(clamp(x - finder->origin, finder->least, finder->most)) - bits_of(finder->least)) >> finder->shift;
}

static void init_finder(Finder *finder, const List *list, double total, size_t bins) {
    double low = 0, middle = 0, high = 0, before = 0;
    for (const Centroid *c = list->at; c < list->at + list->size; before += c++->weight) {
        if (before <= 0.002 * total) low = c->lo;
        if (before <= 0.5 * total) middle = c->hi;
        if (before <= 0.998 * total) high = c->hi;
    }
    finder->least = clamp(half_span(low, middle) / 8, DBL_MIN, DBL_MAX);
    finder->origin = low - finder->least;
    finder->most = clamp(high - finder->origin, finder->least, DBL_MAX);
    for (finder->shift = 0; (bits_of(finder->most) - bits_of(finder->least)) >> finder->shift >= bins;) finder->shift++;

    double weight_by_steps[33] = {0}, weight = 0;
    size_t filled = 0;
    for (size_t i = 0; i < list->size; i++) {
        size_t bin = bin_of(finder, finder->lows[i] = list->at[i].lo);
        while (filled <= bin) finder->first[filled++] = (uint32_t)i;
        weight_by_steps[64 - __builtin_clzll(i + 1 - finder->first[bin])] += list->at[i].weight;
    }
    while (filled < bins) finder->first[filled++] = (uint32_t)list->size;
    int steps = 1;
    while ((weight += weight_by_steps[steps]) < 0.97 * total && steps < 32) steps++;
    finder->stride = (size_t)1 << (steps - 1);
    for (size_t i = 0; i <= list->size; i++) finder->lows[list->size + i] = INFINITY;
}

INLINE void count_values(const Finder finder, size_t stride, size_t centroids, Tally *tallies, const double *values, size_t size,
                         uint32_t *homes) {
    for (size_t i = 0; i < size; i++) {
        double x = values[i];
        size_t slot = finder.first[bin_of(&finder, x)];
        for (size_t step = stride; step; step /= 2) slot += step & -(size_t)(x >= finder.lows[slot + step - 1]);
        if (__builtin_expect(x >= finder.lows[slot], 0))
            for (size_t left = centroids - slot + 1; left > 1; left -= left / 2) slot += left / 2 & -(size_t)(x >= finder.lows[slot + left / 2 - 1]);
        if (__builtin_expect(x > tallies[slot].hi, 0)) slot = 0;
        Tally *tally = &tallies[slot];
        tally->count++;
        tally->sum += x;
        tally->repeats += bits_of(x) == bits_of(tally->last);
        tally->last = x;
        homes[i] = (uint32_t)slot;
    }
}

/* Whether values repeated more than they do by accident, so that a tie may be among them. */
INLINE bool may_hide_tie(const Centroid *c, const Tally *tally, Grain grain) {
    if (tally->repeats < 2) return false;
    return !grain.per_unit || tally->repeats > 3 + 3 * tally->count / ((c->hi - c->lo) * grain.per_unit + 1);
}

/* Adds the values that simply fit to their centroids. Moves the others to the front and counts them. */
static size_t absorb_fitting(List *list, const Rules *rules, double *values, size_t size) {
    size_t bins = size / 4 + 1 < 8 * list->size ? size / 4 + 1 : 8 * list->size;
    double *lows = malloc((2 * list->size + 1) * sizeof(double) + (list->size + 1) * sizeof(Tally) + (size + bins) * sizeof(uint32_t));
    if (!lows) return size;
    Tally *tallies = (Tally *)(lows + 2 * list->size + 1);
    uint32_t *homes = (uint32_t *)(tallies + list->size + 1);
    Finder finder = {.first = homes + size, .lows = lows};
    double total = total_weight(list);
    init_finder(&finder, list, total, bins);
    /* Slot 0 collects what falls outside every centroid. */
    for (size_t i = 0; i <= list->size; i++) tallies[i] = (Tally){i ? list->at[i - 1].hi : 0, 0, INFINITY, 0, 0};
    if (finder.stride == 1) count_values(finder, 1, list->size, tallies, values, size, homes);
    else if (finder.stride == 2) count_values(finder, 2, list->size, tallies, values, size, homes);
    else count_values(finder, finder.stride, list->size, tallies, values, size, homes);

    double before = 0, growth = (double)size / total;
    for (size_t i = 0; i < list->size; i++) {
        Centroid *c = &list->at[i];
        Tally *tally = &tallies[i + 1];
        double count = tally->count, limit = weight_limit(&rules->bound, before);
        before += c->weight + count;
        if (!count) continue;
        if (is_point(c)) {
            c->weight += count;
        } else if (is_flood(rules, c->weight, count, limit) || count > 1.25 * growth * c->weight + 4 * sqrt(growth * c->weight) + 4 + limit * (1.0 / 128) || may_hide_tie(c, tally, rules->grain) ||
                   !isfinite(tally->sum - count * c->mean)) {
            continue;
        } else {
            c->weight += count;
            c->mean = clamp(c->mean + (tally->sum - count * c->mean) / c->weight, c->lo, c->hi);
        }
        tally->count = 0;
    }

    size_t left = 0;
    for (size_t i = 0; i < size; i++)
        if (__builtin_expect(tallies[homes[i]].count, 0)) values[left++] = values[i];
    free(lows);
    return left;
}
