/* Compression: joining neighbours to shorten a list. The paper's greedy pass makes groups that fit the size bound.
 * Places that are still free then go to the best splits of those groups, and to probes. */
#pragma once

#include "splits.h"
#include "ties.h"

typedef struct {
    double fill;       /* The share of the size bound that a group may take. */
    size_t max_splits; /* Borders that may be added to the greedy ones. */
    size_t max_probes; /* Probes that may stay. */
    size_t max_size;   /* Centroids in the result. */
    bool descending;   /* The direction of the greedy pass. */
} Pass;

/* The weight of the centroids after i that probes link to it. They were one centroid before the probes cut it. */
INLINE double with_linked_weight(const CentroidList *list, const bool *probes, size_t i, size_t direction) {
    double weight = list->at[i].weight;
    for (size_t j = i + direction; j < list->size && (probes[j] || probes[j - direction]); j += direction)
        weight += list->at[j].weight;
    return weight;
}

/* Sets starts[i] for the first centroid of each group and for the list's end, and returns the number of groups.
 * Pieces that probes link go in one group if they can, so that a probe doesn't displace an older, better-known
 * border. `probes` may be NULL if there are none. */
INLINE size_t group_greedily(const CentroidList *list, const SizeBound *bound, Pass pass, const bool *probes,
                             bool *starts) {
    size_t groups = 0, direction = pass.descending ? DOWNWARD : UPWARD;
    double before = 0, room = -1;
    bool after_probe = false;
    memset(starts, 0, list->size + 1);
    for (size_t i = pass.descending ? list->size - 1 : 0; i < list->size; i += direction) {
        const Centroid *c = &list->at[i];
        bool may_start_link = probes && !after_probe && !probes[i];
        double needed = may_start_link ? with_linked_weight(list, probes, i, direction) : c->weight;
        after_probe = probes && probes[i];
        if (needed > room || c->pinned) {
            /* Going down, the border that was just passed is the one above c. */
            starts[i + pass.descending] = true;
            groups++;
            room = c->pinned ? -1 : weight_limit(bound, before) * pass.fill - c->weight;
        } else {
            room -= c->weight;
        }
        before += c->weight;
    }
    starts[0] = starts[list->size] = true;
    return groups;
}

/* The size bound is loosened by this factor at a time. Beyond a step of LARGEST_STEP, k2 and k3 allow no more. */
#define LOOSENING 1.1
#define LARGEST_STEP 100

/* As group_greedily, but with at most pass.max_size groups. To get there, pins give way first and then the size
 * bound. Only weights that span many orders of magnitude need the second. */
static size_t make_groups(CentroidList *list, SizeBound bound, Pass pass, const bool *probes, bool *starts) {
    for (;;) {
        /* The second call is compiled without the tests for probes. */
        size_t groups = probes ? group_greedily(list, &bound, pass, probes, starts)
                               : group_greedily(list, &bound, pass, NULL, starts);
        if (groups <= pass.max_size) return groups;
        if (unpin_all(list)) continue;
        if (bound.step > LARGEST_STEP) bound = bound_with_step(K0, bound.total, 2 / (double)pass.max_size);
        else bound = bound_with_step(bound.shape, bound.total, bound.step * LOOSENING);
    }
}

INLINE size_t group_end(const bool *starts, size_t start) {
    size_t end = start + 1;
    while (!starts[end]) end++;
    return end;
}

/* A binary heap with the highest priority on top. */
typedef struct {
    Split *at;
    size_t size;
} SplitQueue;

/* Queues the best split of list[start..end), if it is worth making. */
INLINE void queue_split(SplitQueue *queue, const Survey *survey, size_t start, size_t end) {
    if (end - start < 2) return;
    Split split = best_split(survey, start, end);
    if (!(split.priority > 1)) return;
    ASSERT(start < split.at && split.at < end);
    size_t slot = queue->size++;
    for (; slot && queue->at[(slot - 1) / 2].priority < split.priority; slot = (slot - 1) / 2)
        queue->at[slot] = queue->at[(slot - 1) / 2];
    queue->at[slot] = split;
}

static Split pop_split(SplitQueue *queue) {
    Split *heap = queue->at, top = heap[0], last = heap[--queue->size];
    size_t slot = 0;
    for (size_t child = 1; child < queue->size; slot = child, child = 2 * child + 1) {
        child += child + 1 < queue->size && heap[child + 1].priority > heap[child].priority;
        if (heap[child].priority <= last.priority) break;
        heap[slot] = heap[child];
    }
    heap[slot] = last;
    return top;
}

/* Makes the best splits, and returns the new number of groups. Only clear ones may take the `reserved` places. */
static size_t split_groups(const Survey *survey, Pass pass, size_t groups, size_t reserved, Split *heap, bool *starts) {
    SplitQueue queue = {.at = heap};
    for (size_t start = 0, end; start < survey->list->size; start = end) {
        end = group_end(starts, start);
        queue_split(&queue, survey, start, end);
    }
    for (size_t made = 0; queue.size && made < pass.max_splits && groups < pass.max_size; made++, groups++) {
        if (groups + reserved >= pass.max_size && heap[0].priority < CLEAR_PRIORITY) break;
        Split split = pop_split(&queue);
        starts[split.at] = true;
        queue_split(&queue, survey, split.start, split.at);
        queue_split(&queue, survey, split.at, split.end);
    }
    return groups;
}

/* Pins `kept` of the `count` probes again, each in a group of its own. They are drawn by lot, with better odds for
 * promising ones. `lots` has room for twice `count` numbers. */
static void keep_probes(CentroidList *list, const Survey *survey, const bool *probes, size_t count, size_t kept,
                        double *lots, bool *starts) {
    Resolution resolution = survey->limits->resolution;
    uint64_t random = ~ordinal(survey->limits->bound.total);
    double cutoff = 0;
    if (kept < count) {
        for (size_t i = 0, drawn = 0; i < list->size; i++)
            if (probes[i]) lots[drawn++] = next_random(&random) * survival_odds(&list->at[i], resolution, survey->unit);
        double *sorted = memcpy(lots + count, lots, count * sizeof(double));
        sort_values(sorted, count);
        cutoff = sorted[count - kept];
    }
    for (size_t i = 0; kept && i < list->size; i++) {
        if (!probes[i] || (cutoff && *lots++ < cutoff)) continue;
        list->at[i].pinned = starts[i] = starts[i + 1] = true;
        kept--;
    }
}

/* Compresses a list in place. Returns false, with the list unchanged, when memory runs out. */
static bool compress(CentroidList *list, const Limits *limits, Pass pass) {
    /* A queued group has at least two members. The lots for the probes later reuse the heap's space. */
    size_t heap_bytes = (list->size / 2 + 1) * sizeof(Split), lot_bytes = 2 * list->size * sizeof(double);
    size_t shared_bytes = heap_bytes > lot_bytes ? heap_bytes : lot_bytes;
    Split *heap = malloc(shared_bytes + (2 * list->size + 1) * sizeof(bool));
    if (!heap) return false;
    bool *starts = (bool *)heap + shared_bytes, *probes = starts + list->size + 1;
    Survey survey = {.list = list, .limits = limits, .unit = sample_weight(list, limits->resolution)};
    double weight = CHECKS_INVARIANTS ? total_weight(list) : 0;

    /* Groups are made and judged as if the probes were ordinary points. */
    size_t probe_count = 0;
    memset(probes, 0, list->size);
    for (size_t i = 0; i < list->size; i++) {
        if (!is_probe(list, i, limits->resolution, survey.unit)) continue;
        probes[i] = true;
        probe_count++;
        list->at[i].pinned = false;
    }
    size_t groups = make_groups(list, limits->bound, pass, probe_count ? probes : NULL, starts);
    size_t kept = min_size(probe_count, pass.max_probes);
    groups = split_groups(&survey, pass, groups, 2 * kept, heap, starts);
    kept = min_size(kept, (pass.max_size - groups) / 2);
    if (kept) keep_probes(list, &survey, probes, probe_count, kept, (double *)heap, starts);

    size_t size = 0;
    for (size_t start = 0, end; start < list->size; start = end) {
        end = group_end(starts, start);
        list->at[size++] = join_run(list->at + start, end - start);
    }
    list->size = size;
    free(heap);
    assert_valid_list(list, limits->resolution);
    ASSERT(size <= pass.max_size && same_weight(total_weight(list), weight, limits->resolution));
    return true;
}
