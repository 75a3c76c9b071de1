/* Merging many digests. Once the result has the shape of the data, further digests are poured into its
 * centroids as they stand, a batch at a time, which costs a fraction of folding each. */
#pragma once

#include "intake.h"

/* Callers pass this many digests at a time. */
#define MERGE_CHUNK 128

/* Fewer digests than this are cheaper to fold. */
#define SMALLEST_BATCH 2

/* What one host centroid receives. */
typedef struct {
    double lo, reach;
    double stretch_end; /* the reach of the last centroid that follows with no gap between */
    double weight, moment, top; /* moment is the sum of distances from lo */
    double width, density;
    double dense[8];
} Basin;

typedef struct {
    Basin *basins; /* one for each centroid, and one at infinity */
    Rules rules;
    List points, ranges;       /* what did not fit */
    size_t ends[MERGE_CHUNK]; /* where each digest's part of `ranges` ends */
} Pour;

/* Whether two mixed centroids all but touch, so that any points between them sit in one stretch of data. */
INLINE bool nearly_meet(const Centroid *left, const Centroid *right) {
    double narrower = lesser(half_span(left->lo, left->hi), half_span(right->lo, right->hi));
    return half_span(left->hi, right->lo) <= narrower * 0x1p-10;
}

static Basin *dig_basins(const List *host, Grain grain) {
    Basin *basins = malloc((host->size + 1) * sizeof(Basin));
    if (!basins) return NULL;
    basins[host->size] = (Basin){INFINITY, INFINITY, INFINITY, 0, 0, 0};
    double total = total_weight(host);
    /* Off a lattice a point has no width, so a stretch runs from one mixed centroid to the next. */
    for (size_t i = host->size, next = i; i--;) {
        const Centroid *c = &host->at[i];
        double top = reach(host, i, grain);
        bool wide = grain.per_unit || !is_point(c);
        bool continues = wide && next < host->size && just_above(grain, top) >= c[1].lo &&
                         (next == i + 1 || nearly_meet(c, &host->at[next]));
        basins[i] = (Basin){c->lo, top, continues ? basins[next].stretch_end : top, 0, 0, c->hi};
        basins[i].width = c->hi - c->lo;
        basins[i].density = c->weight / total;
        if (wide) next = i;
    }
    return basins;
}

/* Spreads a mixed centroid along its curve over the basins from this one on, and returns the last. */
INLINE Basin *spread(Basin *basin, const Centroid *c, Grain grain) {
    Curve curve = fit_linear(c, grain);
    double span = c->hi - c->lo, end = grain.whole, count = 0, moment = 0;
    double stretch = span / (1 - curve.margin), offset = centre_offset(&curve);
    for (; basin->reach < c->hi; basin++) {
        if (basin->lo == basin->reach && !grain.per_unit) continue;
        double t = widen(&curve, locate(&curve, basin->reach) + curve.cell / 2);
        double share = share_below(&curve, t), below = c->weight * share;
        below = clamp(grain.whole ? (below + 0x1p52) - 0x1p52 : below, greater(count, end), c->weight - end);
        double sum = (weighted_moment(&curve, c->weight, below, t, share) + below * offset) * stretch;
        if (basin->lo == basin->reach) sum = moment + (below - count) * (basin->lo - c->lo);
        basin->weight += below - count;
        basin->moment += sum - moment + (below - count) * (c->lo - basin->lo);
        basin->top = basin->reach;
        count = below, moment = sum;
    }
    basin->weight += c->weight - count;
    basin->moment += c->weight * (c->mean - c->lo) - moment + (c->weight - count) * (c->lo - basin->lo);
    basin->top = greater(basin->top, c->hi);
    return basin;
}

static void pour_one(Pour *pour, const List *guest, double count) {
    Basin *basin = pour->basins;
    const Rules rules = pour->rules;
    double step = rules.grain.per_unit ? 1 / rules.grain.per_unit : 0;
    for (const Centroid *c = guest->at; c < guest->at + guest->size; c++) {
        while (basin->reach < c->lo) basin++;
        if (c->lo < basin->lo || c->hi > basin->stretch_end || (!step && spans_magnitudes(c)) || (c->pinned && basin->lo < basin->reach)) {
            push(is_point(c) ? &pour->points : &pour->ranges, c);
            continue;
        }
        double width = c->hi - c->lo + step;
        if (width * 6 < basin->width && c->weight > 2 * count * basin->density * (width / basin->width))
            basin->dense[(int)clamp(8 * (c->mean - basin->lo) / basin->width, 0, 7)] += c->weight;
        if (!is_point(c)) {
            basin = spread(basin, c, rules.grain);
        } else {
            basin->weight += c->weight;
            basin->moment += c->weight * (c->mean - basin->lo);
            basin->top = greater(basin->top, c->hi);
        }
    }
}

/* Whether the batch looks like the host. Where it does not, only a fold keeps its shape. */
static bool pours_well(const Pour *pour, const List *host) {
    double before = 0, chance = 16 * lightest(host);
    for (size_t i = 0; i < host->size; i++) {
        const Basin *basin = &pour->basins[i];
        double resident = host->at[i].weight;
        if (!isfinite(basin->moment + resident * (basin->reach - basin->lo))) return false;
        if (!is_point(&host->at[i]) && basin->weight > 1 * resident + chance &&
            basin->weight > weight_limit(&pour->rules.bound, before) * FLOOD)
            return false;
        double dense = 0, below = 0;
        for (int bin = 0; bin < 8; bin++) dense += basin->dense[bin];
        if (dense > chance) {
            double allowed = 2 * sqrt(dense) * sqrt(chance / 16) + pour->rules.heavy * 0.2;
            for (int bin = 0; bin < 8; bin++)
                if (fabs((below += basin->dense[bin]) - dense * (bin + 1) / 8) > allowed) return false;
        }
        before += resident + basin->weight;
    }
    return !pour->points.failed && !pour->ranges.failed;
}

static Status drain(Digest *d, const Pour *pour, size_t count) {
    for (size_t i = 0; i < d->centroids.size; i++) {
        Centroid *c = &d->centroids.at[i];
        const Basin *basin = &pour->basins[i];
        if (!basin->weight && !basin->moment) continue;
        double excess = basin->moment - basin->weight * (c->mean - c->lo);
        c->weight += basin->weight;
        c->hi = basin->top;
        c->mean = clamp(c->mean + excess / c->weight, c->lo, c->hi);
    }
    double total = total_weight(&d->centroids);
    for (size_t i = 0, start = 0; i < count; start = pour->ends[i++]) {
        if (pour->ends[i] == start) continue;
        List rest = {pour->ranges.at + start, pour->ends[i] - start, 0, false};
        Rules rules = rules_for(d, total += total_weight(&rest));
        rules.sparse = true;
        if (adopt_fold(d, &d->centroids, &rest, &rules) != OK) return NO_MEMORY;
    }
    if (make_room(d, 0, pour->points.size) != OK) return NO_MEMORY;
    for (size_t i = 0; i < pour->points.size; i++)
        d->samples[d->sample_count++] = (Sample){pour->points.at[i].mean, pour->points.at[i].weight};
    return OK;
}

/* Sets *poured, or leaves the data of *d as it was. */
static Status try_pour(Digest *d, const Digest *const *parts, size_t count, bool *poured) {
    if (flush(d) != OK) return NO_MEMORY;
    Digest merged = *d;
    for (size_t i = 0; i < count; i++) add_state(&merged, parts[i]);
    if (merged.totals.count > MAX_TOTAL) return TOO_HEAVY;
    d->grain = merged.grain;
    probe_for(&merged, &d->centroids, parts, count);
    merged.centroids = d->centroids;
    Pour pour = {.basins = dig_basins(&d->centroids, merged.grain), .rules = rules_for(&merged, merged.totals.count)};
    if (!pour.basins) return NO_MEMORY;
    for (size_t i = 0; i < count; i++) {
        pour_one(&pour, &parts[i]->centroids, parts[i]->totals.count);
        pour.ends[i] = pour.ranges.size;
    }
    Status status = OK;
    if ((*poured = pours_well(&pour, &d->centroids))) {
        *d = merged;
        status = drain(d, &pour, count);
    }
    free(pour.basins);
    release(&pour.points);
    release(&pour.ranges);
    return status;
}

/* Pouring costs a cut for each host centroid, so a crowded host is brought near its final size. Pouring sees no
 * shape within a centroid, so rough ones are halved. Failing for lack of memory changes nothing. */
static void prepare_host(Digest *d) {
    Rules rules = rules_for(d, total_weight(&d->centroids));
    if (d->centroids.size > d->compression && is_normalized(d->scale))
        compress(&d->centroids, &rules, (Pass){0.7, d->compression, SIZE_MAX, false, probe_allowance(d->compression)});
    List finer = anticipate(&d->centroids, &rules, 2 * d->compression);
    bool failed = finer.failed;
    release(failed ? &finer : &d->centroids);
    if (!failed) d->centroids = finer;
}

static Status merge_mixed(Digest *d, const Digest *const *parts, size_t count) {
    Status status = OK;
    for (size_t next = 0; next < count && status == OK;) {
        /* A batch weighs at most half as much as the host, whose shape it relies on. */
        double room = !d->clustering && any_mixed(&d->centroids) ? d->totals.count * 0.5 : 0;
        size_t batch = 0;
        while (next + batch < count && (room -= parts[next + batch]->totals.count) >= 0) batch++;
        bool poured = false;
        if (batch >= SMALLEST_BATCH) {
            d->settled = false;
            prepare_host(d);
            status = try_pour(d, parts + next, batch, &poured);
        }
        if (batch < SMALLEST_BATCH) {
            status = digest_merge(d, parts[next++]);
            continue;
        }
        if (!poured && batch <= 32) {
            for (size_t i = 0; i < batch && status == OK; i++) status = digest_merge(d, parts[next + i]);
        } else if (!poured && status == OK) {
            Digest together;
            digest_init(&together, d->compression, d->scale);
            status = merge_mixed(&together, parts + next, batch);
            if (status == OK) status = flush(&together);
            if (status == OK) status = merge_centroids(d, &together);
            digest_free(&together);
        }
        next += batch;
    }
    return status;
}

/* Merges at most MERGE_CHUNK settled digests into a new one, which is of no use after a failure. */
static Status digest_merge_many(Digest *d, const Digest *const *parts, size_t count) {
    const Digest *mixed[MERGE_CHUNK];
    size_t found = 0;
    for (size_t i = 0; i < count; i++)
        if (parts[i]->coarse) mixed[found++] = parts[i];
    Status status = merge_mixed(d, mixed, found);
    for (size_t i = 0; i < count && status == OK; i++)
        if (!parts[i]->coarse) status = digest_merge(d, parts[i]);
    return status;
}
