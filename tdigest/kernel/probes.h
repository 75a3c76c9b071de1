/* Probes: trial borders at values that have just arrived. */
#pragma once

#include "fold.h"

#define PROBE_SPACING 0.1
#define EDGE_BOOST 16

INLINE size_t probe_allowance(size_t compression) { return (size_t)(compression / 12); }

/* SplitMix64, as a number in [0, 1). */
INLINE double next_random(uint64_t *state) {
    uint64_t bits = *state += 0x9E3779B97F4A7C15u;
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9u;
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EBu;
    return (double)(int64_t)((bits ^ bits >> 31) >> 11) * 0x1p-53;
}

INLINE bool is_probe(const List *list, size_t i, Grain grain, double unit) {
    const Centroid *c = &list->at[i];
    if (!c->pinned || !i || i + 1 == list->size) return false;
    double ordinary = grain.per_unit ? (c[-1].weight + c[1].weight) / ((c[1].hi - c[-1].lo) * grain.per_unit) : 0;
    return c->weight < 3 * unit + 2 * ordinary;
}

static double promise(const Centroid *probe, Grain grain, double unit) {
    Centroid all = join_run(probe - 1, 3);
    Curve curve = fit(&all, grain);
    double below = all.weight * share_below(&curve, widen(&curve, locate(&curve, probe->mean)));
    double z = fabs(probe[-1].weight + probe->weight / 2 - below) / (sqrt(all.weight) * sqrt(unit));
    if (!(z < 1.5)) return 1;
    z /= 0.1;
    return 1 + lesser(z * z, 16);
}

typedef struct {
    List *host;
    Grain grain;
    double unit;
    uint64_t random;
    size_t candidates, room;
} Prober;

static Prober start_probing(List *host, Grain grain, size_t compression, double total, double incoming) {
    Prober prober = {host, grain, 0, ordinal(total), 0, probe_allowance(compression)};
    double due = lesser(incoming / total * (double)compression / PROBE_SPACING, (double)prober.room * 0.5);
    prober.unit = grain.whole ? 1 : lightest(host);
    due = lesser(due, incoming / prober.unit / 6);
    prober.candidates = (size_t)(due * EDGE_BOOST + next_random(&prober.random));
    return prober;
}

static void offer_probe(Prober *prober, double x) {
    List *host = prober->host;
    Grain grain = prober->grain;
    size_t low = 0, high = host->size;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (host->at[middle].hi < x) low = middle + 1;
        else high = middle;
    }
    if (!prober->room || low == host->size) return;
    if (low && x < host->at[low].lo && x <= reach(host, low - 1, grain)) low--;
    Centroid right = host->at[low], left;
    right.hi = greater(right.hi, x);
    if (x < right.lo || is_point(&right) || right.weight < 12 * prober->unit) return;
    Curve curve = fit(&right, grain);
    double at = locate(&curve, x), edge = lesser(at, 1 - at);
    if (next_random(&prober->random) * EDGE_BOOST > greater(1, 0.1 / edge)) return;

    left = take(&right, grain, just_below(grain, x));
    Centroid probe = take(&right, grain, x);
    if (!probe.weight) {
        probe = point(x, prober->unit);
        Centroid *donor = left.weight > right.weight ? &left : &right;
        donor->weight -= probe.weight;
        donor->mean += (donor->mean - x) * (probe.weight / donor->weight);
        if (!(donor->weight > prober->unit && donor->lo < donor->mean && donor->mean < donor->hi)) return;
    }
    if (!reserve(host, host->size + 2 * prober->room)) {
        host->failed = false;
        return;
    }
    probe.pinned = true;
    size_t added = (left.weight > 0) + (right.weight > 0);
    Centroid *slot = &host->at[low];
    memmove(slot + 1 + added, slot + 1, (host->size - low - 1) * sizeof(Centroid));
    if (left.weight > 0) *slot++ = left;
    *slot++ = probe;
    if (right.weight > 0) *slot = right;
    host->size += added;
    prober->room--;
}

/* Offers values of a guest, drawn by weight. */
static void offer_centroids(Prober *prober, const List *guest, double step, double *skip) {
    for (const Centroid *c = guest->at; c < guest->at + guest->size; c++)
        for (*skip -= c->weight; *skip < 0; *skip += step)
            offer_probe(prober, snap(prober->grain, blend(c->lo, c->hi, next_random(&prober->random))));
}
