/* The fast way in. Once a digest has seen the shape of its data, nearly every value lands inside a centroid
 * that has room for it, and finding that centroid is cheaper than sorting. */
#pragma once

#include "fold.h"

typedef struct {
    double hi, sum, last;
    uint32_t count, repeats;
} Tally;

/* Searches that run side by side, so that none waits for its own loads. */
#define LANES 8

static void count_values(const double *starts, size_t slots, Tally *tallies, const double *values, size_t size,
                         uint32_t *homes) {
    for (size_t i = 0; i < size; i += LANES) {
        size_t slot[LANES] = {0};
        const double *x = values + i;
        for (size_t step = slots / 2; step; step /= 2) {
            const double *probe = starts + step;
#pragma GCC unroll 8
            for (int lane = 0; lane < LANES; lane++)
                slot[lane] = probe[slot[lane]] <= x[lane] ? slot[lane] + step : slot[lane];
        }
#pragma GCC unroll 8
        for (int lane = 0; lane < LANES; lane++) {
            size_t home = slot[lane] & -(size_t)(x[lane] <= tallies[slot[lane]].hi);
            Tally *tally = &tallies[home];
            tally->count++;
            tally->sum += x[lane];
            tally->repeats += !islessgreater(x[lane], tally->last);
            tally->last = x[lane];
            homes[i + lane] = (uint32_t)home;
        }
    }
}

/* Whether values repeated more than they do by accident, so that a tie may be among them. */
INLINE bool may_hide_tie(const Centroid *c, const Tally *tally, Grain grain) {
    if (tally->repeats < 2) return false;
    return !grain.per_unit || tally->repeats > 3 + 3 * tally->count / ((c->hi - c->lo) * grain.per_unit + 1);
}

/* Adds the values that simply fit to their centroids. Moves the others to the front and counts them. */
static size_t absorb_fitting(List *list, const Rules *rules, double *values, size_t size) {
    size_t slots = 2, searched = size - size % LANES;
    while (slots <= list->size) slots *= 2;
    double *starts = malloc(slots * sizeof(double) + (list->size + 1) * sizeof(Tally) + size * sizeof(uint32_t));
    if (!starts) return size;
    Tally *tallies = (Tally *)(starts + slots);
    uint32_t *homes = (uint32_t *)(tallies + list->size + 1);

    /* Slot 0 collects what falls outside every centroid. */
    for (size_t i = 0; i < slots; i++) starts[i] = i && i <= list->size ? list->at[i - 1].lo : INFINITY;
    for (size_t i = 0; i <= list->size; i++) tallies[i] = (Tally){i ? list->at[i - 1].hi : 0, 0, INFINITY, 0, 0};
    count_values(starts, slots, tallies, values, searched, homes);

    double before = 0;
    for (size_t i = 0; i < list->size; i++) {
        Centroid *c = &list->at[i];
        Tally *tally = &tallies[i + 1];
        double count = tally->count, limit = weight_limit(&rules->bound, before);
        before += c->weight + count;
        if (!count) continue;
        if (is_point(c)) {
            c->weight += count;
        } else if (is_flood(rules, c->weight, count, limit) || may_hide_tie(c, tally, rules->grain) ||
                   !isfinite(tally->sum - count * c->mean)) {
            continue;
        } else {
            c->weight += count;
            c->mean = clamp(c->mean + (tally->sum - count * c->mean) / c->weight, c->lo, c->hi);
        }
        tally->count = 0;
    }

    size_t left = 0;
    for (size_t i = 0; i < size; i++) {
        values[left] = values[i];
        left += i >= searched || tallies[homes[i]].count;
    }
    free(starts);
    return left;
}
