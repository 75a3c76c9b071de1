/* Joining neighbours: the paper's greedy pass, then extra borders where one curve would misdescribe a group. */
#pragma once

#include "fold.h"
#include "ties.h"

/* A group that is worth dividing before the centroid `at`. */
typedef struct {
    double urgency; /* above 1 */
    size_t start, at, end;
} Flaw;

typedef struct {
    const List *list;
    const Rules *rules;
    double unit; /* the weight of one sample, as far as it is known */
    Flaw *heap;
    size_t flaws;
} Review;

/* Marks the first centroid of each group, and counts the groups. */
INLINE size_t group_greedily(const List *list, const Bound *bound, double fill, bool descending, const bool *probes, bool *starts) {
    size_t groups = 0;
    double before = 0, room = -1;
    memset(starts, 0, list->size + 1);
    bool after_probe = false;
    for (size_t step = 0; step < list->size; step++) {
        size_t i = descending ? list->size - 1 - step : step, stride = descending ? -1 : 1;
        const Centroid *c = &list->at[i];
        double whole = c->weight;
        if (probes && !after_probe && !probes[i])
            for (size_t j = i + stride; j < list->size && (probes[j] || probes[j - stride]); j += stride) whole += list->at[j].weight;
        after_probe = probes && probes[i];
        bool full = whole > room;
        room -= c->weight;
        if (full || c->pinned) {
            starts[i + descending] = true;
            groups++;
            room = c->pinned ? -1 : weight_limit(bound, before) * fill - c->weight;
        }
        before += c->weight;
    }
    starts[0] = starts[list->size] = true;
    return groups;
}

/* The gap before centroid `at`, in ordinary spacings of the values around it. */
static double gap_in_spacings(const Review *review, size_t at, bool logarithmic) {
    const Centroid *c = review->list->at;
    size_t first = at > 5 ? at - 5 : 0, last = at + 4 < review->list->size ? at + 4 : review->list->size - 1;
    double values = -2, per_unit = review->rules->grain.per_unit;
    while (logarithmic && c[at].lo > 0 && c[first].lo <= 0) first++;
    while (logarithmic && c[at].lo < 0 && c[last].hi >= 0) last--;
    double weight = 0;
    for (size_t i = first; i <= last; i++) weight += is_point(&c[i]) ? review->unit : c[i].weight;
    values += weight / review->unit;
    if (logarithmic) {
        double gap = fabs(log(fabs(c[at].lo)) - log(fabs(c[at - 1].hi)));
        return values > 0 ? gap * values / greater(fabs(log(fabs(c[last].hi)) - log(fabs(c[first].lo))) - gap, DBL_MIN) : 0;
    }
    double spacing = (half_span(c[first].lo, c[at - 1].hi) + half_span(c[at].lo, c[last].hi)) / values;
    return half_span(c[at - 1].hi, c[at].lo) / greater(spacing, per_unit ? 0.5 / per_unit : DBL_TRUE_MIN);
}

INLINE double sample_weight(const List *list, Grain grain) { return grain.whole ? 1 : lightest(list); }

/* Whether c, which stands for list[start..end), lies where the density turns too sharply for one curve: on the
 * flank of a mode, or in a valley between two. */
static bool is_rough(const Review *review, const Centroid *c, size_t start, size_t end) {
    if (is_point(c) || c->weight < greater(64 * review->unit, review->rules->heavy / 2)) return false;
    if (spans_magnitudes(c) && !review->rules->grain.per_unit) return c->weight > 2 * review->rules->heavy;
    double span = half_span(c->lo, c->hi);
    if (fabs(half_span(c->lo, c->mean) - span / 2) > 0.12 * span) return true;
    if (!start || end == review->list->size) return false;
    const Centroid *left = &review->list->at[start - 1], *right = &review->list->at[end];
    if (is_point(left) && start > 1) left--;
    if (is_point(right) && end + 1 < review->list->size) right++;
    if (is_point(left) || is_point(right) || lesser(left->weight, right->weight) < 32 * review->unit) return false;
    double contrast = left->weight / c->weight * (span / half_span(left->lo, left->hi)) * (right->weight / c->weight) * (span / half_span(right->lo, right->hi));
    return contrast > 2.5 || contrast < 1 / 2.5;
}

/* Halves centroids above the size bound, and rough ones up to a count of `most`. That adds no knowledge now,
 * but what is merged in later fills both halves in exactly. Returns a new list, which may have failed. */
static List anticipate(const List *list, const Rules *rules, size_t most) {
    Review review = {list, rules, sample_weight(list, rules->grain), NULL, 0};
    Output output = {*rules, {0}, 0};
    reserve(&output.out, list->size + 16);
    for (size_t i = 0; i < list->size; i++) {
        const Centroid *c = &list->at[i];
        if (output.out.size + list->size - i < most && is_rough(&review, c, i, i + 1))
            emit_halves(&output, *c, MAX_HALVINGS);
        else emit(&output, c);
    }
    return output.out;
}

INLINE size_t edge_sliver(const Review *review, const Curve *curve, double per_width, size_t edge, size_t stride, size_t members) {
    const Centroid *c = review->list->at;
    double rim = locate(curve, stride == 1 ? c[edge].lo : c[edge].hi), weight = 0;
    size_t found = 0;
    for (size_t n = 1, i = edge; n < members && n <= 4; n++, i += stride) {
        double width = fabs(locate(curve, stride == 1 ? c[i].hi : c[i].lo) - rim) + curve->cell;
        if ((weight += c[i].weight) > 3 * per_width * width + 1.5 * review->unit) found = n;
        if (per_width * width > 8 * review->unit && weight < 2 * per_width * width) break;
    }
    if (!found) return 0;
    weight = 0;
    for (size_t n = 0, i = edge - stride; n < 6 && i < review->list->size; n++, i -= stride) {
        if (is_point(&c[i])) continue;
        double width = fabs(locate(curve, stride == 1 ? c[i].lo : c[i].hi) - rim) + curve->cell;
        if ((weight += c[i].weight) > 8 * (per_width * width + review->unit)) return found;
    }
    return 0;
}

INLINE Flaw find_flaw(const Review *review, size_t start, size_t end, Centroid all, Curve curve) {
    const Centroid *c = review->list->at;
    double last = 0, before = 0, misfit = 0, widest = -1, heaviest = 0;
    double spike = 0, per_width = all.weight / (1 + curve.cell), floor = 8 * review->unit + review->rules->heavy * 0.005;
    size_t spike_at = start;
    size_t misfit_at = start + 1, widest_at = start + 1, heaviest_at = start;
    /* A dozen probes are enough to show a misfit, and halves are probed more closely. */
    size_t stride = 1 + (end - start) / 12, probe = start + stride;
    for (size_t i = start; i < end; i++) {
        double lo = locate(&curve, c[i].lo), hi = locate(&curve, c[i].hi);
        if (is_point(&c[i]) && c[i].weight > heaviest) heaviest = c[i].weight, heaviest_at = i;
        if (c[i].weight > floor && !is_point(&c[i])) {
            double expected = per_width * (hi - lo + curve.cell);
            double excess = c[i].weight - 2 * expected - floor;
            if (excess > spike) spike = excess, spike_at = i;
        }
        if (i > start) {
            double gap = lo - last;
            if (gap > widest) widest = gap, widest_at = i;
        }
        if (i == probe) {
            probe += stride;
            double from = last + curve.cell / 2;
            double to = lo - curve.cell / 2;
            double off = greater(before - all.weight * share_below(&curve, widen(&curve, from)),
                                 all.weight * share_below(&curve, widen(&curve, to)) - before);
            if (off > misfit) misfit = off, misfit_at = i;
        }
        before += c[i].weight;
        last = hi;
    }
    /* Chance alone puts a sample of m values about 0.6 sqrt(m) ranks off its curve somewhere. */
    double chance = review->rules->chance * sqrt(all.weight) * sqrt(review->unit) + 0.5 * review->unit + 0.001 * all.weight;
    Flaw flaw = {misfit / chance, start, misfit_at, end};
    if (flaw.urgency < 1.5 && is_rough(review, &all, start, end)) {
        size_t at = start + 1;
        while (at + 1 < end && locate(&curve, c[at].mean) < (curve.logarithmic ? 0.5 : curve.centre)) at++;
        flaw = (Flaw){1 + all.weight * review->rules->bound.per_total, start, at, end};
    }
    if (!(spike > 0) && 4 * review->unit > review->rules->heavy * 0.005) {
        double tiny = (0.06 * review->unit / per_width - curve.cell) * (all.hi - all.lo);
        for (size_t i = start; i + 4 <= end && !curve.logarithmic; i++) {
            double from = c[i].lo;
            if (!(c[i + 3].hi - from < tiny)) continue;
            spike = 1, spike_at = i;
            if (i == start) while (c[spike_at].hi - from < 4 * tiny && spike_at + 1 < end) spike_at++;
            break;
        }
    }
    if (!(spike > 0) && all.weight > 32 * review->unit) {
        size_t n;
        if ((n = edge_sliver(review, &curve, per_width, start, 1, end - start))) spike = 1, spike_at = start + n;
        else if ((n = edge_sliver(review, &curve, per_width, end - 1, -1, end - start))) spike = 1, spike_at = end - n;
    }
    if (spike > 0 && flaw.urgency < 2)
        flaw = (Flaw){2, start, spike_at + (spike_at == start), end};
    if (widest > 0.2) {
        double wide = gap_in_spacings(review, widest_at, curve.logarithmic) / 24;
        if (wide > 1) flaw = (Flaw){greater(flaw.urgency, lesser(wide, 100)), start, widest_at, end};
    }
    if (all.lo < 0 && all.hi > 0 && half_span(all.lo, all.hi) < 0x1p-40 * half_span(c[0].lo, c[review->list->size - 1].hi)) {
        size_t at = start + 1;
        while (at + 1 < end && c[at].mean < 0) at++;
        flaw = (Flaw){100, start, at, end};
    }
    double heavy = heaviest / review->rules->heavy;
    if (heavy >= 1 && 2 * heavy > flaw.urgency)
        flaw = (Flaw){2 * heavy, start, heaviest_at + (heaviest_at == start), end};
    return flaw;
}

static void review_group(Review *review, size_t start, size_t end) {
    if (end - start < 2) return;
    Centroid all = join_run(review->list->at + start, end - start);
    Grain grain = review->rules->grain;
    Flaw flaw;
    if (spans_magnitudes(&all) && !grain.per_unit) flaw = find_flaw(review, start, end, all, fit_logarithmic(&all, grain));
    else flaw = find_flaw(review, start, end, all, fit_linear(&all, grain));
    if (!(flaw.urgency > 1)) return;
    size_t slot = review->flaws++;
    for (; slot && review->heap[(slot - 1) / 2].urgency < flaw.urgency; slot = (slot - 1) / 2)
        review->heap[slot] = review->heap[(slot - 1) / 2];
    review->heap[slot] = flaw;
}

static Flaw pop_worst(Review *review) {
    Flaw *heap = review->heap, worst = heap[0], last = heap[--review->flaws];
    size_t slot = 0;
    for (size_t child = 1; child < review->flaws; slot = child, child = 2 * child + 1) {
        child += child + 1 < review->flaws && heap[child + 1].urgency > heap[child].urgency;
        if (heap[child].urgency <= last.urgency) break;
        heap[slot] = heap[child];
    }
    heap[slot] = last;
    return worst;
}

typedef struct {
    double fill;  /* the share of the size bound that a group may take */
    size_t spare; /* extra borders allowed */
    size_t most;  /* centroids allowed */
    bool descending;
    size_t probes;
} Pass;

/* Compresses in place. Returns false, with the same data in the list, when memory runs out. */
static bool compress(List *list, const Rules *rules, Pass pass) {
    size_t heap_size = list->size / 2 + 1;
    Flaw *heap = malloc(heap_size * sizeof(Flaw) + 2 * list->size + 1);
    if (!heap) return false;
    bool *starts = (bool *)(heap + heap_size);
    bool *probes = starts + list->size + 1;
    double unit = sample_weight(list, rules->grain);
    size_t probe_count = 0;
    memset(probes, 0, list->size);
    for (size_t i = 0; i < list->size; i++)
        if (is_probe(list, i, rules->grain, unit)) probe_count++, probes[i] = true, list->at[i].pinned = false;

    Bound bound = rules->bound;
    size_t groups;
    while ((groups = probe_count ? group_greedily(list, &bound, pass.fill, pass.descending, probes, starts) : group_greedily(list, &bound, pass.fill, pass.descending, NULL, starts)) > pass.most) {
        /* The count comes first. Only weights spanning many magnitudes make the size bound give way. */
        if (unpin_all(list)) continue;
        if (bound.step > 100) bound = bound_with_step(K0, bound.total, 2 / (double)pass.most);
        else bound = bound_with_step(bound.shape, bound.total, bound.step * 1.1);
    }

    Review review = {list, rules, sample_weight(list, rules->grain), heap, 0};
    for (size_t start = 0, end; start < list->size; start = end) {
        for (end = start + 1; !starts[end];) end++;
        if (end - start > 1) review_group(&review, start, end);
    }
    size_t kept = probe_count < pass.probes ? probe_count : pass.probes;
    for (; review.flaws && pass.spare && groups < pass.most; pass.spare--, groups++) {
        if (groups + 2 * kept >= pass.most && heap[0].urgency < 2) break;
        Flaw flaw = pop_worst(&review);
        starts[flaw.at] = true;
        review_group(&review, flaw.start, flaw.at);
        review_group(&review, flaw.at, flaw.end);
    }
    if (kept > (pass.most - groups) / 2) kept = (pass.most - groups) / 2;
    uint64_t random = ~ordinal(rules->bound.total);
    double bar = 0, *keys = (double *)heap;
    if (kept && kept < probe_count) {
        size_t n = 0;
        uint64_t again = random;
        for (size_t i = 0; i < list->size; i++)
            if (probes[i]) keys[n++] = next_random(&again) * promise(&list->at[i], rules->grain, unit);
        sort_values(keys, n);
        bar = keys[n - kept];
    }
    for (size_t i = 0; kept && i < list->size; i++) {
        if (!probes[i] || (bar && next_random(&random) * promise(&list->at[i], rules->grain, unit) < bar)) continue;
        list->at[i].pinned = starts[i] = starts[i + 1] = true;
        kept--;
    }

    size_t size = 0;
    for (size_t start = 0, end; start < list->size; start = end) {
        for (end = start + 1; !starts[end];) end++;
        list->at[size++] = join_run(list->at + start, end - start);
    }
    list->size = size;
    free(heap);
    return true;
}
