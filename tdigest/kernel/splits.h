/* Deciding whether a group of neighbours may be joined. Joining keeps only their range, mean and weight, so a
 * group is split where one curve would describe it badly. */
#pragma once

#include "merge.h"

/* A proposal to split the group list[start..end) before the centroid `at`. */
typedef struct {
    double priority; /* A split is made only above 1, and the highest first. */
    size_t start, at, end;
} Split;

/* A split for a misfit has the misfit's ratio to chance as its priority. The other reasons are ranked on the same
 * scale. From CLEAR_PRIORITY up, a split is surely no accident, and it comes before probes when places are short. */
#define CLEAR_PRIORITY 2
#define TOP_PRIORITY 100

/* A list whose groups are being judged. */
typedef struct {
    const CentroidList *list;
    const Limits *limits;
    double unit; /* The weight of one sample. */
} Survey;

/* The group list[start..end), with the centroid and the curve that joining it would give. */
typedef struct {
    size_t start, end;
    Centroid joined;
    Curve curve;
    double density; /* Its weight for each unit of position. */
} Group;

/* The tests for a rough centroid. With fewer samples than this, chance would often pass them. */
#define ROUGH_MIN_SAMPLES 64
/* A mean this far from the middle means that the density changes about fourfold across the centroid. */
#define ROUGH_OFF_CENTRE 0.12
/* The product of the neighbours' densities, relative to the centroid's own, is near 1 on smooth data. */
#define ROUGH_CONTRAST 2.5

/* Whether c, which stands for list[start..end), lies where the density turns too sharply for one curve: on the
 * flank or the peak of a mode, or in a valley between two. Light centroids can't do much harm, so they never are. */
static bool is_rough(const Survey *survey, const Centroid *c, size_t start, size_t end) {
    const CentroidList *list = survey->list;
    double heavy_weight = survey->limits->heavy_weight;
    if (is_point(c) || c->weight < heavy_weight / 2) return false;
    /* The mean of a logarithmic centroid says little about its inside, so these are simply kept light. That goes for
     * small digests too: many of them, merged, would all err in the same direction. */
    if (is_logarithmic(c, survey->limits->resolution)) return c->weight > 2 * heavy_weight;
    if (c->weight < ROUGH_MIN_SAMPLES * survey->unit) return false;
    double width = half_width(c);
    if (fabs(half_distance(c->lo, c->mean) - width / 2) > ROUGH_OFF_CENTRE * width) return true;

    if (!start || end == list->size) return false;
    const Centroid *left = &list->at[start - 1], *right = &list->at[end];
    /* Look past a probe or a tie. */
    if (is_point(left) && start > 1) left--;
    if (is_point(right) && end + 1 < list->size) right++;
    if (is_point(left) || is_point(right)) return false;
    if (min_of(left->weight, right->weight) < ROUGH_MIN_SAMPLES / 2 * survey->unit) return false;
    double contrast = left->weight / c->weight * (width / half_width(left)) * (right->weight / c->weight) *
                      (width / half_width(right));
    return contrast > ROUGH_CONTRAST || contrast < 1 / ROUGH_CONTRAST;
}

/* Halves the centroids that exceed the size bound, and rough ones while there are fewer than `max_size`. That adds
 * no knowledge now, but what is merged in later fills both halves exactly. Returns a new list, which may have
 * failed. */
static CentroidList halve_heavy_and_rough(const CentroidList *list, const Limits *limits, size_t max_size) {
    Survey survey = {.list = list, .limits = limits, .unit = sample_weight(list, limits->resolution)};
    Output output = {.limits = *limits};
    reserve(&output.list, list->size + LIST_SLACK);
    for (size_t i = 0; i < list->size; i++) {
        const Centroid *c = &list->at[i];
        bool has_room = output.list.size + list->size - i < max_size;
        if (has_room && is_rough(&survey, c, i, i + 1)) emit_halves(&output, *c, MAX_HALVINGS);
        else emit(&output, c);
    }
    return output.list;
}

/* The most extreme member of a group in some respect. */
typedef struct {
    double size;
    size_t at;
} Extreme;

INLINE void note(Extreme *extreme, double size, size_t at) {
    if (size > extreme->size) *extreme = (Extreme){size, at};
}

typedef struct {
    Extreme misfit; /* The weight by which the curve is off, at the border before a member. */
    Extreme gap;    /* The gap before a member, as a difference of positions. */
    Extreme point;  /* The weight of a point. */
    Extreme spike;  /* The weight of a mixed member, beyond what its width and chance explain. */
} Extremes;

/* A spike is a member with more than twice the group's density, and SPIKE_SAMPLES more, which chance hardly ever
 * gives. In a large digest that would still be a trifle, so it also takes SPIKE_SHARE of total / compression. */
#define SPIKE_SAMPLES 8
#define SPIKE_SHARE 0.005

/* A dozen borders are enough to show a misfit, and the halves of a split group are looked at more closely. */
#define MISFIT_CHECKS 12

INLINE Extremes find_extremes(const Survey *survey, const Group *group) {
    const Centroid *c = survey->list->at;
    const Curve *curve = &group->curve;
    size_t start = group->start;
    Extremes found = {.misfit = {0, start + 1}, .gap = {-1, start + 1}, .point = {0, start}, .spike = {0, start}};
    double weight = group->joined.weight, weight_before = 0, previous_hi = 0;
    double min_spike = SPIKE_SAMPLES * survey->unit + survey->limits->heavy_weight * SPIKE_SHARE;
    size_t stride = 1 + (group->end - start) / MISFIT_CHECKS, next_check = start + stride;
    for (size_t i = start; i < group->end; i++) {
        double lo = position_of(curve, c[i].lo), hi = position_of(curve, c[i].hi);
        if (is_point(&c[i])) {
            note(&found.point, c[i].weight, i);
        } else if (c[i].weight > min_spike) {
            double expected = group->density * (hi - lo + curve->grid_step);
            note(&found.spike, c[i].weight - 2 * expected - min_spike, i);
        }
        if (i > start) note(&found.gap, lo - previous_hi, i);
        if (i == next_check) {
            /* The true weight is level across the gap, so the curve is compared with it at both sides. */
            next_check += stride;
            double gap_start = previous_hi + curve->grid_step / 2, gap_end = lo - curve->grid_step / 2;
            double too_low = weight_before - weight * share_below(curve, t_at(curve, gap_start));
            double too_high = weight * share_below(curve, t_at(curve, gap_end)) - weight_before;
            note(&found.misfit, max_of(too_low, too_high), i);
        }
        weight_before += c[i].weight;
        previous_hi = hi;
    }
    return found;
}

/* A cluster is this many members within a stretch where CLUSTER_EXPECTED samples are due. Chance gives that at one
 * member in 30,000. In a digest of a few hundred values, a narrow mode shows only in this way. */
#define CLUSTER_MEMBERS 4
#define CLUSTER_EXPECTED 0.06

/* Returns where to split at the edge of a cluster, or 0 if there is none. */
INLINE size_t find_cluster(const Survey *survey, const Group *group) {
    const Centroid *c = survey->list->at;
    bool matters = CLUSTER_MEMBERS * survey->unit > survey->limits->heavy_weight * SPIKE_SHARE;
    if (!matters || group->curve.logarithmic) return 0;
    double max_width = (CLUSTER_EXPECTED * survey->unit / group->density - group->curve.grid_step) *
                       (group->joined.hi - group->joined.lo);
    for (size_t i = group->start; i + CLUSTER_MEMBERS <= group->end; i++) {
        if (!(c[i + CLUSTER_MEMBERS - 1].hi - c[i].lo < max_width)) continue;
        if (i > group->start) return i;
        /* The group starts with the cluster, so the split goes where the cluster thins out. */
        size_t at = i;
        while (c[at].hi - c[i].lo < 4 * max_width && at + 1 < group->end) at++;
        return at;
    }
    return 0;
}

/* The fringe of a narrow mode is too light to be a spike, but joined to a wide centroid it would be misplaced a
 * little at a time. A group has a fringe if its outermost members are FRINGE_DENSITY times as dense as the group,
 * and what lies just outside is MODE_DENSITY times as dense. The searches stop after a few centroids. */
#define FRINGE_DENSITY 3
#define MODE_DENSITY 8
#define MAX_FRINGE_MEMBERS 4
#define MAX_MODE_MEMBERS 6

/* The number of members in the fringe that starts at the member `edge` and extends in the direction `inward`. */
INLINE size_t fringe_length(const Survey *survey, const Group *group, size_t edge, size_t inward) {
    const Centroid *c = survey->list->at;
    const Curve *curve = &group->curve;
    double border = position_of(curve, inward == UPWARD ? c[edge].lo : c[edge].hi), weight = 0;
    size_t length = 0;
    for (size_t n = 1, i = edge; n < group->end - group->start && n <= MAX_FRINGE_MEMBERS; n++, i += inward) {
        double width = fabs(position_of(curve, inward == UPWARD ? c[i].hi : c[i].lo) - border) + curve->grid_step;
        weight += c[i].weight;
        /* One sample always sits at the very end, so it takes a second. */
        if (weight > FRINGE_DENSITY * group->density * width + 1.5 * survey->unit) length = n;
        /* A fair stretch at an ordinary density ends the search early. */
        if (group->density * width > SPIKE_SAMPLES * survey->unit && weight < 2 * group->density * width) break;
    }
    if (!length) return 0;
    weight = 0;
    for (size_t n = 0, i = edge - inward; n < MAX_MODE_MEMBERS && i < survey->list->size; n++, i -= inward) {
        if (is_point(&c[i])) continue;
        double width = fabs(position_of(curve, inward == UPWARD ? c[i].lo : c[i].hi) - border) + curve->grid_step;
        weight += c[i].weight;
        if (weight > MODE_DENSITY * (group->density * width + survey->unit)) return length;
    }
    return 0;
}

/* Returns where to split off a stretch that is far denser than the rest of the group, or 0 if there is none. */
INLINE size_t find_dense_part(const Survey *survey, const Group *group, Extreme spike) {
    if (spike.size > 0) return spike.at + (spike.at == group->start);
    size_t at = find_cluster(survey, group);
    /* In a light group, the density to compare a fringe with is itself too uncertain. */
    if (at || !(group->joined.weight > ROUGH_MIN_SAMPLES / 2 * survey->unit)) return at;
    size_t length = fringe_length(survey, group, group->start, UPWARD);
    if (length) return group->start + length;
    length = fringe_length(survey, group, group->end - 1, DOWNWARD);
    return length ? group->end - length : 0;
}

/* A gap is wide if it takes up GAP_SHARE of its group and equals GAP_SPACINGS of the spacings between the samples
 * in GAP_NEIGHBOURS centroids on each side. Between independent samples, such a gap is very rare. */
#define GAP_SHARE 0.2
#define GAP_SPACINGS 24
#define GAP_NEIGHBOURS 5

/* The gap before centroid `at`, in units of the usual spacing of the samples around it. */
static double gap_in_spacings(const Survey *survey, size_t at, bool logarithmic) {
    const Centroid *c = survey->list->at;
    size_t first = at > GAP_NEIGHBOURS ? at - GAP_NEIGHBOURS : 0;
    size_t last = min_size(at + GAP_NEIGHBOURS - 1, survey->list->size - 1);
    /* Logarithms compare only values of one sign. */
    while (logarithmic && c[at].lo > 0 && c[first].lo <= 0) first++;
    while (logarithmic && c[at].lo < 0 && c[last].hi >= 0) last--;
    double weight = 0;
    for (size_t i = first; i <= last; i++) weight += is_point(&c[i]) ? survey->unit : c[i].weight;
    /* Each side has one spacing fewer than it has distinct values. */
    double spacings = weight / survey->unit - 2;
    if (logarithmic) {
        double gap = fabs(log(fabs(c[at].lo)) - log(fabs(c[at - 1].hi)));
        double sides = fabs(log(fabs(c[last].hi)) - log(fabs(c[first].lo))) - gap;
        return spacings > 0 ? gap * spacings / max_of(sides, DBL_MIN) : 0;
    }
    double grid = survey->limits->resolution.grid;
    double spacing = (half_distance(c[first].lo, c[at - 1].hi) + half_distance(c[at].lo, c[last].hi)) / spacings;
    return half_distance(c[at - 1].hi, c[at].lo) / max_of(spacing, grid ? 0.5 / grid : DBL_TRUE_MIN);
}

/* A group around 0 that is this small a share of the whole range shows data of every magnitude. No curve can
 * describe both signs of that. */
#define TINY_SHARE_OF_RANGE 0x1p-40

/* The best split of a group. Each reason in turn may overrule the ones before it. */
INLINE Split choose_split(const Survey *survey, Group group) {
    const Centroid *c = survey->list->at, *joined = &group.joined;
    const Limits *limits = survey->limits;
    size_t start = group.start, end = group.end;
    group.density = joined->weight / (1 + group.curve.grid_step);
    Extremes found = find_extremes(survey, &group);

    /* The curve is off by more than chance, rounding to whole samples and a thousandth of the group explain. */
    double chance =
        limits->noise * sqrt(joined->weight) * sqrt(survey->unit) + 0.5 * survey->unit + 0.001 * joined->weight;
    Split split = {.priority = found.misfit.size / chance, .start = start, .at = found.misfit.at, .end = end};

    /* A rough group is split in the middle, heaviest first, unless a marked misfit points to a better place. */
    if (split.priority < 1.5 && is_rough(survey, joined, start, end)) {
        double middle = group.curve.logarithmic ? 0.5 : group.curve.mean;
        split.priority = 1 + joined->weight * limits->bound.per_total;
        for (split.at = start + 1; split.at + 1 < end && position_of(&group.curve, c[split.at].mean) < middle;)
            split.at++;
    }

    size_t dense_at = split.priority < CLEAR_PRIORITY ? find_dense_part(survey, &group, found.spike) : 0;
    if (dense_at) {
        split.priority = CLEAR_PRIORITY;
        split.at = dense_at;
    }

    if (found.gap.size > GAP_SHARE) {
        double priority = gap_in_spacings(survey, found.gap.at, group.curve.logarithmic) / GAP_SPACINGS;
        if (priority > 1) {
            split.priority = max_of(split.priority, min_of(priority, TOP_PRIORITY));
            split.at = found.gap.at;
        }
    }

    if (joined->lo < 0 && joined->hi > 0 &&
        half_width(joined) < TINY_SHARE_OF_RANGE * half_distance(c[0].lo, c[survey->list->size - 1].hi)) {
        split.priority = TOP_PRIORITY;
        for (split.at = start + 1; split.at + 1 < end && c[split.at].mean < 0;) split.at++;
    }

    /* A heavy point is split off on one side now, and on the other when its new group is judged. */
    double heaviness = found.point.size / limits->heavy_weight;
    if (heaviness >= 1 && CLEAR_PRIORITY * heaviness > split.priority) {
        split.priority = CLEAR_PRIORITY * heaviness;
        split.at = found.point.at + (found.point.at == start);
    }
    return split;
}

/* The group must have at least two members. */
static Split best_split(const Survey *survey, size_t start, size_t end) {
    Resolution resolution = survey->limits->resolution;
    Group group = {.start = start, .end = end, .joined = join_run(survey->list->at + start, end - start)};
    /* With a call for each kind of curve, the compiler drops the test for the kind from the inner loops. */
    if (is_logarithmic(&group.joined, resolution)) {
        group.curve = fit_logarithmic(&group.joined, resolution);
        return choose_split(survey, group);
    }
    group.curve = fit_linear(&group.joined, resolution);
    return choose_split(survey, group);
}
