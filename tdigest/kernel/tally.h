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

/* Lays out the centroids' lows as a complete search tree with the children of n at 2n and 2n + 1. */
static void plant_tree(double *tree, size_t slots, const List *list) {
    for (size_t i = 1; i < slots; i++)
        tree[(slots + i) >> (__builtin_ctzll(i) + 1)] = i <= list->size ? list->at[i - 1].lo : INFINITY;
}

static void count_values(const double *tree, size_t slots, Tally *tallies, const double *values, size_t size,
                         uint32_t *homes) {
    for (size_t i = 0; i < size; i += LANES) {
        size_t node[LANES];
        const double *x = values + i;
        for (int lane = 0; lane < LANES; lane++) node[lane] = 1;
        for (size_t width = 1; width < slots; width *= 2) {
#pragma GCC unroll 8
            for (int lane = 0; lane < LANES; lane++) node[lane] += node[lane] + (x[lane] >= tree[node[lane]]);
        }
#pragma GCC unroll 8
        for (int lane = 0; lane < LANES; lane++) {
            size_t slot = node[lane] - slots, home = slot & -(size_t)(x[lane] <= tallies[slot].hi);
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
    double *tree = malloc(slots * sizeof(double) + (list->size + 1) * sizeof(Tally) + size * sizeof(uint32_t));
    if (!tree) return size;
    Tally *tallies = (Tally *)(tree + slots);
    uint32_t *homes = (uint32_t *)(tallies + list->size + 1);

    plant_tree(tree, slots, list);
    /* Slot 0 collects what falls outside every centroid. */
    for (size_t i = 0; i <= list->size; i++) tallies[i] = (Tally){i ? list->at[i - 1].hi : 0, 0, INFINITY, 0, 0};
    count_values(tree, slots, tallies, values, searched, homes);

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
    for (size_t i = 0; i < size; i++)
        if (__builtin_expect(i >= searched || tallies[homes[i]].count, 0)) values[left++] = values[i];
    free(tree);
    return left;
}
