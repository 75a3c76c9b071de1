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
static size_t group_greedily(const List *list, const Bound *bound, double fill, bool descending, bool *starts) {
    size_t groups = 0;
    double before = 0, room = -1;
    memset(starts, 0, list->size + 1);
    for (size_t step = 0; step < list->size; step++) {
        size_t i = descending ? list->size - 1 - step : step;
        const Centroid *c = &list->at[i];
        room -= c->weight;
        if (room < 0 || c->pinned) {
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
static double gap_in_spacings(const Review *review, size_t at) {
    const Centroid *c = review->list->at;
    size_t first = at > 5 ? at - 5 : 0, last = at + 4 < review->list->size ? at + 4 : review->list->size - 1;
    double values = -2, per_unit = review->rules->grain.per_unit;
    for (size_t i = first; i <= last; i++) values += is_point(&c[i]) ? 1 : c[i].weight / review->unit;
    double spacing = (half_span(c[first].lo, c[at - 1].hi) + half_span(c[at].lo, c[last].hi)) / values;
    return half_span(c[at - 1].hi, c[at].lo) / greater(spacing, per_unit ? 0.5 / per_unit : DBL_MIN);
}

INLINE double sample_weight(const List *list, Grain grain) { return grain.whole ? 1 : lightest(list); }

/* Whether c, which stands for list[start..end), lies where the density turns too sharply for one curve: on the
 * flank of a mode, or in a valley between two. */
static bool is_rough(const Review *review, const Centroid *c, size_t start, size_t end) {
    if (is_point(c) || c->weight < greater(64 * review->unit, review->rules->heavy / 2)) return false;
    double span = half_span(c->lo, c->hi);
    if (fabs(half_span(c->lo, c->mean) - span / 2) > 0.12 * span) return true;
    if (!start || end == review->list->size) return false;
    const Centroid *left = &review->list->at[start - 1], *right = &review->list->at[end];
    if (is_point(left) || is_point(right) || lesser(left->weight, right->weight) < 32 * review->unit) return false;
    return left->weight * right->weight * (span / c->weight) * (span / c->weight) >
           2.5 * half_span(left->lo, left->hi) * half_span(right->lo, right->hi);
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

static Flaw find_flaw(const Review *review, size_t start, size_t end) {
    const Centroid *c = review->list->at;
    Centroid all = join_run(c + start, end - start);
    Curve curve = fit(&all, review->rules->grain);
    double before = 0, misfit = 0, widest = -1, heaviest = 0;
    size_t misfit_at = start + 1, widest_at = start + 1, heaviest_at = start;
    /* A dozen probes are enough to show a misfit, and halves are probed more closely. */
    size_t stride = 1 + (end - start) / 12, probe = start + stride;
    for (size_t i = start; i < end; i++) {
        if (is_point(&c[i]) && c[i].weight > heaviest) heaviest = c[i].weight, heaviest_at = i;
        if (i > start) {
            double gap = half_span(c[i - 1].hi, c[i].lo);
            if (gap > widest) widest = gap, widest_at = i;
        }
        if (i == probe) {
            probe += stride;
            double from = half_span(all.lo, c[i - 1].hi) * curve.per_half_span + curve.cell / 2;
            double to = half_span(all.lo, c[i].lo) * curve.per_half_span - curve.cell / 2;
            double off = greater(before - all.weight * share_below(&curve, widen(&curve, from)),
                                 all.weight * share_below(&curve, widen(&curve, to)) - before);
            if (off > misfit) misfit = off, misfit_at = i;
        }
        before += c[i].weight;
    }
    /* Chance alone puts a sample of m values about 0.6 sqrt(m) ranks off its curve somewhere. */
    double chance = 1.1 * sqrt(all.weight) * sqrt(review->unit) + 0.5 * review->unit + 0.001 * all.weight;
    Flaw flaw = {misfit / chance, start, misfit_at, end};
    if (flaw.urgency < 1.5 && is_rough(review, &all, start, end)) {
        size_t at = start + 1;
        while (at + 1 < end && c[at].mean < all.mean) at++;
        flaw = (Flaw){1 + all.weight * review->rules->bound.per_total, start, at, end};
    }
    if (widest * curve.per_half_span > 0.2) {
        double wide = gap_in_spacings(review, widest_at) / 24;
        if (wide > 1) flaw = (Flaw){greater(flaw.urgency, lesser(wide, 100)), start, widest_at, end};
    }
    double heavy = heaviest / review->rules->heavy;
    if (heavy >= 1 && 2 * heavy > flaw.urgency)
        flaw = (Flaw){2 * heavy, start, heaviest_at + (heaviest_at == start), end};
    return flaw;
}

static void review_group(Review *review, size_t start, size_t end) {
    if (end - start < 2) return;
    Flaw flaw = find_flaw(review, start, end);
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
} Pass;

/* Compresses in place. Returns false, with the same data in the list, when memory runs out. */
static bool compress(List *list, const Rules *rules, Pass pass) {
    size_t heap_size = list->size / 2 + 1;
    Flaw *heap = malloc(heap_size * sizeof(Flaw) + list->size + 1);
    if (!heap) return false;
    bool *starts = (bool *)(heap + heap_size);

    Bound bound = rules->bound;
    size_t groups;
    while ((groups = group_greedily(list, &bound, pass.fill, pass.descending, starts)) > pass.most) {
        /* The count comes first. Only weights spanning many magnitudes make the size bound give way. */
        if (unpin_all(list)) continue;
        if (bound.step > 100) bound = bound_with_step(K0, bound.total, 2 / (double)pass.most);
        else bound = bound_with_step(bound.shape, bound.total, bound.step * 1.1);
    }

    Review review = {list, rules, sample_weight(list, rules->grain), heap, 0};
    for (size_t start = 0, end = 1; start < list->size; end++)
        if (starts[end]) review_group(&review, start, end), start = end;
    for (; review.flaws && pass.spare && groups < pass.most; pass.spare--, groups++) {
        Flaw flaw = pop_worst(&review);
        starts[flaw.at] = true;
        review_group(&review, flaw.start, flaw.at);
        review_group(&review, flaw.at, flaw.end);
    }

    size_t size = 0;
    for (size_t start = 0, end = 1; start < list->size; end++)
        if (starts[end]) list->at[size++] = join_run(list->at + start, end - start), start = end;
    list->size = size;
    free(heap);
    return true;
}
