/* Merging two lists of centroids: the "incoming" list into the "target", which is the heavier one.
 *
 * Incoming centroids are cut at the target's borders and added to the centroids that they fall in. The borders
 * stay, so the weight below each of them stays as well known as it was. A target centroid is cut only when it
 * grows too heavy, or when what arrives in it shows more detail than it can hold. */
#pragma once

#include "cut.h"
#include "scale.h"

/* The merged list as it is built, from the bottom up. */
typedef struct {
    Limits limits;
    CentroidList list;
    double weight; /* of the list so far, which is the rank of the next centroid */
} Output;

/* This ends the recursion for a centroid so lopsided that halving it at its mean gets nowhere. */
#define MAX_HALVINGS 200

static void emit_halves(Output *output, Centroid c, int halvings_left);

/* Appends c, in pieces if it is too heavy for the weight limit at its rank. An empty centroid is dropped. */
INLINE void emit_within(Output *output, const Centroid *c, double limit, int halvings_left) {
    if (c->weight > limit * output->limits.max_fill && !is_point(c) && halvings_left) {
        emit_halves(output, *c, halvings_left - 1);
    } else if (c->weight > 0) {
        push_distinct(&output->list, c);
        output->weight += c->weight;
    }
}

INLINE void emit(Output *output, const Centroid *c) {
    double limit = is_point(c) ? 0 : weight_limit(&output->limits.bound, output->weight);
    emit_within(output, c, limit, MAX_HALVINGS);
}

static void emit_halves(Output *output, Centroid c, int halvings_left) {
    Resolution resolution = output->limits.resolution;
    double middle = suits_logarithm(&c) ? copysign(sqrt(fabs(c.lo)) * sqrt(fabs(c.hi)), c.lo) : c.mean;
    Centroid left;
    cut(&c, resolution, min_of(value_at_most(resolution, middle), previous_value(resolution, c.hi)), &left);
    if (!left.weight || !c.weight) halvings_left = 0;
    emit_within(output, &left, weight_limit(&output->limits.bound, output->weight), halvings_left);
    emit_within(output, &c, weight_limit(&output->limits.bound, output->weight), halvings_left);
}

/* Whether c is a point that must not be joined with other values. */
INLINE bool stays_apart(const Limits *limits, const Centroid *c) {
    return c->pinned | (is_point(c) & (c->weight >= limits->heavy_weight));
}

/* An addition of this share of the weight limit is a fair sample of a centroid's inside, so its detail is kept. */
#define LARGE_ADDITION 0.25

/* An addition below this share of the weight limit can misplace only 0.05% of the total at the default
 * compression. Its shape is not examined, and probes catch what such additions build up over time. */
#define SMALL_ADDITION (1.0 / 128)

/* An addition is also large if the centroid would have to be halved anyway, and it has a fair say in where. */
INLINE bool is_large_addition(const Limits *limits, double present, double added, double limit) {
    return added > limit * LARGE_ADDITION || (present + added > limit * limits->max_fill && added > present / 4);
}

/* A sample of m values is more than 2.5 sqrt(m) ranks off its own distribution about once in 100,000 times.
 * Fewer than 7 values can't be that far off. */
#define SHAPE_THRESHOLD 2.5
#define SHAPE_MIN_SAMPLES 7

/* The Kolmogorov-Smirnov test of `arrivals`, which weigh `added`, against the target centroid that they fall in.
 * This runs for most centroids of a merge, so it uses only the slope of the curve. A false alarm costs only time. */
static bool differs_in_shape(const Centroid *target, const CentroidList *arrivals, Resolution resolution, double added,
                             double limit, double unit) {
    if (added < limit * SMALL_ADDITION || added < SHAPE_MIN_SAMPLES * unit) return false;
    if (suits_logarithm(target)) return true;
    /* The second term allows for the curvature that is left out. */
    double allowed = SHAPE_THRESHOLD * sqrt(added * unit) + limit * (SMALL_ADDITION / 4);
    double step = grid_step(resolution), per_width = 1 / (target->hi - target->lo + step);
    double slope = clamp(3 - 6 * (target->mean - target->lo + step / 2) * per_width, -1, 1);
    double before = 0;
    for (const Centroid *c = arrivals->at; c < arrivals->at + arrivals->size; c++) {
        double from = (c->lo - target->lo) * per_width, to = (c->hi - target->lo + step) * per_width;
        if (added * from * (1 + slope * (1 - from)) - before > allowed) return true;
        before += c->weight;
        if (before - added * to * (1 + slope * (1 - to)) > allowed) return true;
    }
    return false;
}

/* Emits a target centroid and its arrivals, cut around the points that stay apart and nowhere else. */
static void emit_around_points(Output *output, Centroid target, const CentroidList *arrivals) {
    Resolution resolution = output->limits.resolution;
    Centroid pending = {0};
    for (const Centroid *c = arrivals->at; c < arrivals->at + arrivals->size; c++) {
        if (!stays_apart(&output->limits, c)) {
            join_maybe_empty(&pending, c);
            continue;
        }
        Centroid part = take_up_to(&target, resolution, previous_value(resolution, c->lo));
        join_maybe_empty(&pending, &part);
        emit(output, &pending);
        pending.weight = 0;
        if (resolution.grid) {
            /* On a grid, the target has weight at that very value too. */
            part = take_up_to(&target, resolution, c->hi);
            emit(output, &part);
        }
        emit(output, c);
    }
    join_maybe_empty(&pending, &target);
    emit(output, &pending);
}

/* To save cuts, light points arrive in runs of up to this share of the weight limit, which is well below the
 * working size of a centroid. A run ends at a gap of this many average spacings, which chance gives once in 400. */
#define RUN_SHARE (1.0 / 16)
#define RUN_GAP 6

/* How many arrivals from `first` on make one run. A point twice as heavy as the last may be a tie, and ends it. */
INLINE size_t run_length(const Limits *limits, const Centroid *first, const Centroid *end, double limit,
                         double max_half_gap) {
    if (!is_point(first) || stays_apart(limits, first)) return 1;
    double room = limit * RUN_SHARE - first->weight;
    const Centroid *next = first + 1;
    for (; next < end; next++) {
        room -= next->weight;
        if (room < 0 || !is_point(next) || next->weight > 2 * next[-1].weight || next->pinned) break;
        if (half_distance(next[-1].hi, next->lo) > max_half_gap) break;
    }
    return (size_t)(next - first);
}

/* Emits a target centroid and its arrivals, cut at the arrivals' borders. Compression later joins what it can. */
static void emit_in_detail(Output *output, Centroid target, const CentroidList *arrivals, double limit) {
    Resolution resolution = output->limits.resolution;
    const Centroid *next = arrivals->at, *end = next + arrivals->size;
    double max_half_gap = half_distance(next->lo, end[-1].hi) / (double)arrivals->size * RUN_GAP;
    while (next < end) {
        size_t length = run_length(&output->limits, next, end, limit, max_half_gap);
        Centroid run = join_run(next, length);
        next += length;
        Centroid part = take_up_to(&target, resolution, previous_value(resolution, run.lo));
        emit(output, &part);
        part = take_up_to(&target, resolution, run.hi);
        join_maybe_empty(&run, &part);
        emit(output, &run);
    }
    emit(output, &target);
}

/* Reads the incoming list. */
typedef struct {
    Centroid head; /* The next centroid, or what is left of it. After the last comes an empty one at infinity. */
    const Centroid *next, *end;
} Cursor;

INLINE void advance(Cursor *cursor) {
    cursor->head = cursor->next < cursor->end ? *cursor->next++ : point(INFINITY, 0);
}

/* Reads the part of the head that lies at or below x. The head must start at or below x. */
INLINE Centroid read_up_to(Cursor *cursor, Resolution resolution, double x) {
    Centroid part = cursor->head;
    if (part.hi <= x) {
        advance(cursor);
    } else {
        cut_inlined(&cursor->head, resolution, x, &part);
        if (!cursor->head.weight) advance(cursor);
    }
    return part;
}

/* Storing rounds a centroid's ends inward, which opens gaps of less than this share of its width. */
#define ROUNDING_GAP 0x1p-10

/* The greatest value that centroid i takes in. It owns the gap up to the next centroid if that is just the usual
 * distance between samples. Beside a narrow mode even such a gap may hold much of the mode, so it stays open. */
INLINE double upper_border(const CentroidList *list, size_t i, Resolution resolution) {
    const Centroid *c = &list->at[i], *next = c + 1;
    if (i + 1 == list->size || is_point(c)) return c->hi;
    double usual_share = ROUNDING_GAP + (resolution.whole_weights ? min_of(RUN_GAP / c->weight, 0.25) : 0);
    double half_gap = half_distance(c->hi, next->lo);
    /* The middle test is a short cut: a gap of 1/16 of the next centroid can't hold much of it. */
    bool owns_gap = half_gap <= half_width(c) * usual_share &&
                    (resolution.grid || 32 * half_gap < next->hi - next->lo || !has_narrow_neighbour(list, i, UPWARD));
    return owns_gap ? previous_value(resolution, next->lo) : c->hi;
}

/* Copies the centroids after target[i] that end before x as they are, and returns how many those were. */
INLINE size_t copy_untouched(Output *output, const CentroidList *target, size_t i, double x) {
    const Centroid *c = &target->at[i];
    size_t count = 0;
    while (i + count + 2 < target->size && x > c[count + 2].lo) output->weight += c[++count].weight;
    if (count && reserve(&output->list, output->list.size + count)) {
        memcpy(output->list.at + output->list.size, c + 1, count * sizeof(Centroid));
        output->list.size += count;
    }
    return count;
}

/* Whether centroids that receive nothing are checked against the size bound. Skipping that is much quicker when
 * only a few centroids come in. It is safe, because settle checks them all. */
typedef enum { CHECK_ALL, CHECK_TOUCHED } Checking;

/* Returns a new list, which may have failed. */
static CentroidList merge_lists(const CentroidList *target, const CentroidList *incoming, const Limits *limits,
                                Checking checking) {
    Resolution resolution = limits->resolution;
    assert_valid_list(target, resolution);
    assert_valid_list(incoming, resolution);
    Output output = {.limits = *limits};
    CentroidList arrivals = {0}; /* The incoming pieces that fall in the current target centroid. */
    Cursor cursor = {.next = incoming->at, .end = incoming->size ? incoming->at + incoming->size : incoming->at};
    double unit = lightest_weight(incoming);
    advance(&cursor);
    reserve(&output.list, target->size + incoming->size + LIST_SLACK);

    for (size_t i = 0; i < target->size; i++) {
        const Centroid *c = &target->at[i];
        /* What falls in the gap below c keeps centroids of its own. */
        while (cursor.head.lo < c->lo) {
            Centroid part = cursor.head;
            if (part.hi < c->lo) advance(&cursor);
            else part = read_up_to(&cursor, resolution, previous_value(resolution, c->lo));
            emit(&output, &part);
        }
        if (i + 1 < target->size && cursor.head.lo > c[1].lo) {
            emit(&output, c);
            if (checking == CHECK_TOUCHED) i += copy_untouched(&output, target, i, cursor.head.lo);
            continue;
        }

        double border = upper_border(target, i, resolution), added = 0;
        bool any_stays_apart = false;
        for (arrivals.size = 0; cursor.head.lo <= border;) {
            Centroid part = read_up_to(&cursor, resolution, border);
            if (!part.weight) continue;
            added += part.weight;
            any_stays_apart |= stays_apart(limits, &part);
            push(&arrivals, &part);
        }

        double limit = weight_limit(&limits->bound, output.weight);
        if (!arrivals.size) {
            emit_within(&output, c, limit, MAX_HALVINGS);
        } else if (!is_point(c) && (is_large_addition(limits, c->weight, added, limit) ||
                                    differs_in_shape(c, &arrivals, resolution, added, limit, unit))) {
            emit_in_detail(&output, *c, &arrivals, limit);
        } else if (!is_point(c) && any_stays_apart) {
            emit_around_points(&output, *c, &arrivals);
        } else {
            Centroid all = join_run(arrivals.at, arrivals.size), joined = *c;
            join(&joined, &all);
            emit_within(&output, &joined, limit, MAX_HALVINGS);
        }
    }
    emit(&output, &cursor.head);
    for (; cursor.next < cursor.end; cursor.next++) emit(&output, cursor.next);

    output.list.failed |= arrivals.failed;
    free_list(&arrivals);
    ASSERT(output.list.failed || same_weight(output.weight, total_weight(target) + total_weight(incoming), resolution));
    return output.list;
}
