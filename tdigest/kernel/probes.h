/* Probes: trial borders at values that have just arrived.
 *
 * A few values at a time can't show that the data has changed, and a centroid that takes them in forgets where
 * they fell. So now and then the centroid is first cut at an arriving value, and a pinned point is put there. From
 * then on, the weight that arrives on each side is counted exactly. If the data follows the curve, the probe is
 * dropped after a while and its pieces join again with nothing lost. If not, compression finds the misfit and
 * keeps the border. A value that arrives again lands on the probe, which makes it a pinned tie.
 *
 * The stored form has no mark for probes. A probe is any pinned point that is too light to be a tie. */
#pragma once

#include "merge.h"

/* A probe is due each time the total grows by this share of total / compression, which is 0.05% by default. About
 * that much of a new mode is misplaced before a probe lands in it. Halving it gains little, and costs time. */
#define PROBE_INTERVAL 0.1

/* But at most one sample in this many gets one. A probe then lasts about 100 samples even in a small digest,
 * which is long enough for a tie with a share of 1% to come again. */
#define MIN_SAMPLES_PER_PROBE 6

/* Weight that piles up at the very end of a centroid is misplaced the furthest, and the flank of a narrow mode
 * does just that. Within EDGE_ZONE of an end, the odds of a probe rise as 1 / distance, up to MAX_EDGE_BOOST. */
#define EDGE_ZONE 0.1
#define MAX_EDGE_BOOST 16

/* A probe borrows one sample from the centroid that it cuts, so very light centroids get none. */
#define MIN_PROBED_SAMPLES 12

/* Each probe costs two centroids. With 10 in place of the default 16, some modes are lost before they show. */
INLINE size_t max_probes(size_t compression) { return compression / 12; }

/* `unit` is too low when every sample weighs, say, 10, or when cuts have left slivers of fractional weight. The
 * outermost centroids are single samples, so they show the true weight. Several are read, since some may be ties. */
#define OUTER_CENTROIDS 4

static double outer_sample_weight(const CentroidList *list, double unit) {
    double least = INFINITY;
    for (size_t i = 0; i < OUTER_CENTROIDS && i < list->size; i++) {
        const Centroid *low = &list->at[i], *high = &list->at[list->size - 1 - i];
        if (!is_point(low) || !is_point(high)) return unit;
        least = min_of(least, min_of(low->weight, high->weight));
    }
    return least;
}

/* A new probe weighs two samples: the borrowed one and the one that arrived. A third makes it a tie. On a grid,
 * every value has some weight, so a tie must also have twice the usual weight. */
INLINE bool is_probe(const CentroidList *list, size_t i, Resolution resolution, double unit) {
    const Centroid *c = &list->at[i];
    if (!c->pinned || !i || i + 1 == list->size) return false;
    double usual = resolution.grid ? (c[-1].weight + c[1].weight) / ((c[1].hi - c[-1].lo) * resolution.grid) : 0;
    return c->weight < 3 * outer_sample_weight(list, unit) + 2 * usual;
}

/* Misfits at a probe are measured in sqrt(samples on its two sides). Only the samples since it was placed add to
 * the misfit, so chance gives about PROBE_NOISE. Beyond CONFIRMED_MISFIT, the border stays without the probe. */
#define PROBE_NOISE 0.1
#define CONFIRMED_MISFIT 1.5

/* A promising probe lives at most this many times longer, so that lucky ones can't hold all the places. */
#define MAX_PROBE_BONUS 16

/* The odds that a probe survives, relative to one that has found nothing. A slow change needs a long-lived probe. */
static double survival_odds(const Centroid *probe, Resolution resolution, double unit) {
    Centroid all = join_run(probe - 1, 3);
    Curve curve = fit_curve(&all, resolution);
    double expected = all.weight * share_below(&curve, t_at(&curve, position_of(&curve, probe->mean)));
    double misfit = fabs(probe[-1].weight + probe->weight / 2 - expected) / (sqrt(all.weight) * sqrt(unit));
    if (!(misfit < CONFIRMED_MISFIT)) return 1;
    misfit /= PROBE_NOISE;
    return 1 + min_of(misfit * misfit, MAX_PROBE_BONUS);
}

/* Places the probes that are due for one addition. The caller offers it `candidates` of the arriving values. */
typedef struct {
    CentroidList *target;
    Resolution resolution;
    double unit;
    uint64_t random;
    size_t candidates;
    size_t room; /* How many more probes it may place. */
} Prober;

/* `total` includes `added`. */
static Prober start_probing(CentroidList *target, Resolution resolution, size_t compression, double total,
                            double added) {
    Prober prober = {
        .target = target,
        .resolution = resolution,
        .unit = sample_weight(target, resolution),
        .random = ordinal(total),
        .room = max_probes(compression),
    };
    /* Half of the room is left for the extra probes near the ends of centroids. */
    double due = min_of(added / total * (double)compression / PROBE_INTERVAL, (double)prober.room * 0.5);
    due = min_of(due, added / prober.unit / MIN_SAMPLES_PER_PROBE);
    prober.candidates = (size_t)(due * MAX_EDGE_BOOST + next_random(&prober.random));
    return prober;
}

/* Replaces centroid i with a probe at x and the pieces on its sides. `right` is that centroid, stretched to hold x.
 * Nothing changes if the pieces would be unsound or memory runs out. */
static void place_probe(Prober *prober, size_t i, Centroid right, double x) {
    CentroidList *target = prober->target;
    Centroid left = take_up_to(&right, prober->resolution, previous_value(prober->resolution, x));
    Centroid probe = take_up_to(&right, prober->resolution, x);
    if (!probe.weight) {
        /* The curve puts no weight at x itself, so one sample moves there from the heavier side. */
        probe = point(x, prober->unit);
        Centroid *lender = left.weight > right.weight ? &left : &right;
        lender->weight -= probe.weight;
        lender->mean += (lender->mean - x) * (probe.weight / lender->weight);
        if (!(lender->weight > prober->unit && lender->lo < lender->mean && lender->mean < lender->hi)) return;
    }
    if (!try_reserve(target, target->size + 2 * prober->room)) return;
    probe.pinned = true;
    size_t extra = (left.weight > 0) + (right.weight > 0);
    Centroid *slot = &target->at[i];
    memmove(slot + 1 + extra, slot + 1, (target->size - i - 1) * sizeof(Centroid));
    if (left.weight > 0) *slot++ = left;
    *slot++ = probe;
    if (right.weight > 0) *slot = right;
    target->size += extra;
    prober->room--;
}

/* Takes one candidate in MAX_EDGE_BOOST from the middle of a centroid, and every one from its very ends.
 * Centroid i is the first that ends at or above x. */
INLINE void offer_value_at(Prober *prober, size_t i, double x) {
    const CentroidList *target = prober->target;
    if (!prober->room || i == target->size) return;
    if (i && x < target->at[i].lo && x <= upper_border(target, i - 1, prober->resolution)) i--;
    Centroid c = target->at[i];
    c.hi = max_of(c.hi, x);
    if (x < c.lo || is_point(&c) || c.weight < MIN_PROBED_SAMPLES * prober->unit) return;
    Curve curve = fit_curve(&c, prober->resolution);
    double position = position_of(&curve, x), from_edge = min_of(position, 1 - position);
    if (next_random(&prober->random) * MAX_EDGE_BOOST > max_of(1, EDGE_ZONE / from_edge)) return;
    place_probe(prober, i, c, x);
}

static void offer_value(Prober *prober, double x) { offer_value_at(prober, first_ending_from(prober->target, x), x); }

/* Offers a value from the incoming centroids at every `interval` of their weight. *until_next is the weight to
 * pass first, and carries over to the next list. */
static void offer_centroids(Prober *prober, const CentroidList *incoming, double interval, double *until_next) {
    const CentroidList *target = prober->target;
    size_t i = 0;
    for (const Centroid *c = incoming->at; c < incoming->at + incoming->size; c++) {
        for (*until_next -= c->weight; *until_next < 0; *until_next += interval) {
            double x = nearest_value(prober->resolution, interpolate(c->lo, c->hi, next_random(&prober->random)));
            /* The values mostly ascend, so walking from the last one's place beats a search. */
            while (i < target->size && target->at[i].hi < x) i++;
            while (i && target->at[i - 1].hi >= x) i--;
            offer_value_at(prober, i, x);
        }
    }
}
