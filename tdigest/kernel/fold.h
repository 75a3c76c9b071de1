/* Folding one ordered list of centroids (the guest) into another (the host).
 *
 * The host's borders stay where they are, so the weight below each of them stays as well known as it was.
 * That is why repeated merging does not drift. A host centroid is cut only when it has to be. */
#pragma once

#include "curve.h"
#include "scale.h"

typedef struct {
    Bound bound;
    Grain grain;
    double ceiling; /* the share of the size bound above which a centroid is halved */
    double heavy;   /* a point of this weight is worth a centroid of its own */
    double chance;
    bool sparse;
} Rules;

typedef struct {
    Rules rules;
    List out;
    double before; /* the weight in `out` */
} Output;

/* The guest's next centroid, or what is left of it. */
typedef struct {
    Centroid head;
    const Centroid *next, *end;
} Reader;

/* Newcomers above this share of the size bound show more of a centroid's shape than it can hold. */
#define FLOOD 0.25

/* Bounds the recursion for a centroid so lopsided that halving it at its mean gets nowhere. */
#define MAX_HALVINGS 200

static void emit_halves(Output *output, Centroid c, int depth);

INLINE void emit_within(Output *output, const Centroid *c, double limit, int depth) {
    if (c->weight > limit * output->rules.ceiling && !is_point(c) && depth) {
        emit_halves(output, *c, depth - 1);
    } else if (c->weight > 0) {
        push_distinct(&output->out, c);
        output->before += c->weight;
    }
}

INLINE void emit(Output *output, const Centroid *c) {
    double limit = is_point(c) ? 0 : weight_limit(&output->rules.bound, output->before);
    emit_within(output, c, limit, MAX_HALVINGS);
}

static void cut_apart(Centroid *c, Grain grain, double x, Centroid *left) { cut(c, grain, x, left); }

static void emit_halves(Output *output, Centroid c, int depth) {
    Grain grain = output->rules.grain;
    Centroid left;
    double middle = spans_magnitudes(&c) ? copysign(sqrt(fabs(c.lo)) * sqrt(fabs(c.hi)), c.lo) : c.mean;
    cut_apart(&c, grain, lesser(at_most(grain, middle), just_below(grain, c.hi)), &left);
    if (!left.weight || !c.weight) depth = 0;
    emit_within(output, &left, weight_limit(&output->rules.bound, output->before), depth);
    emit_within(output, &c, weight_limit(&output->rules.bound, output->before), depth);
}

/* Removes and returns the part of *c at or below x. What has no weight is nothing. */
static Centroid take(Centroid *c, Grain grain, double x) {
    Centroid part = *c;
    if (!c->weight || x < c->lo) part.weight = 0;
    else if (x >= c->hi) c->weight = 0;
    else cut_apart(c, grain, x, &part);
    return part;
}

INLINE void gather(Centroid *into, const Centroid *c) {
    if (!into->weight) *into = *c;
    else if (c->weight) join(into, c);
}

INLINE bool stands_alone(const Rules *rules, const Centroid *c) {
    return c->pinned | (is_point(c) & (c->weight >= rules->heavy));
}

INLINE bool is_flood(const Rules *rules, double resident, double incoming, double limit) {
    return incoming > limit * FLOOD || (resident + incoming > limit * rules->ceiling && incoming > resident / 4);
}

static bool differs_in_shape(const Centroid *host, const List *guests, Grain grain, double incoming, double limit, double unit) {
    if (incoming < limit * (1.0 / 128) || incoming < 7 * unit) return false;
    if (spans_magnitudes(host)) return true;
    double before = 0, allowed = 2.5 * sqrt(incoming * unit) + limit * (1.0 / 512);
    double step = grain.per_unit ? 1 / grain.per_unit : 0, per_width = 1 / (host->hi - host->lo + step);
    double tilt = clamp(3 - 6 * (host->mean - host->lo + step / 2) * per_width, -1, 1);
    for (const Centroid *c = guests->at; c < guests->at + guests->size; c++) {
        double from = (c->lo - host->lo) * per_width, to = (c->hi - host->lo + step) * per_width;
        if (incoming * from * (1 + tilt * (1 - from)) - before > allowed) return true;
        before += c->weight;
        if (before - incoming * to * (1 + tilt * (1 - to)) > allowed) return true;
    }
    return false;
}

/* Cuts the host around the points that stand alone, and nowhere else. */
static void isolate(Output *output, Centroid host, const List *guests) {
    Grain grain = output->rules.grain;
    Centroid pending = {0};
    for (const Centroid *guest = guests->at; guest < guests->at + guests->size; guest++) {
        if (!stands_alone(&output->rules, guest)) {
            gather(&pending, guest);
            continue;
        }
        Centroid part = take(&host, grain, just_below(grain, guest->lo));
        gather(&pending, &part);
        emit(output, &pending);
        pending.weight = 0;
        if (grain.per_unit) {
            part = take(&host, grain, guest->hi);
            emit(output, &part);
        }
        emit(output, guest);
    }
    gather(&pending, &host);
    emit(output, &pending);
}

/* Cuts the host at the guests' borders. Close light points go in runs, to save cuts. */
static void overlay(Output *output, Centroid host, const List *guests, double limit) {
    const Rules *rules = &output->rules;
    const Centroid *guest = guests->at, *end = guest + guests->size;
    double close = half_span(guest->lo, end[-1].hi) / (double)guests->size * 6;
    while (guest < end) {
        size_t size = 1;
        if (is_point(guest) && !stands_alone(rules, guest)) {
            double room = limit / 16 - guest->weight;
            for (const Centroid *next = guest + 1; next < end; next++, size++) {
                room -= next->weight;
                if (room < 0 || !is_point(next) || next->weight > 2 * next[-1].weight || next->pinned) break;
                if (half_span(next[-1].hi, next->lo) > close) break;
            }
        }
        Centroid run = join_run(guest, size);
        guest += size;
        Centroid part = take(&host, rules->grain, just_below(rules->grain, run.lo));
        emit(output, &part);
        part = take(&host, rules->grain, run.hi);
        gather(&run, &part);
        emit(output, &run);
    }
    emit(output, &host);
}

INLINE void advance(Reader *reader) {
    reader->head = reader->next < reader->end ? *reader->next++ : point(INFINITY, 0);
}

/* Reads the next piece that lies at or below x, given that the head starts there. */
INLINE Centroid read_up_to(Reader *reader, Grain grain, double x) {
    Centroid part = reader->head;
    if (part.hi <= x) {
        advance(reader);
    } else {
        cut(&reader->head, grain, x, &part);
        if (!reader->head.weight) advance(reader);
    }
    return part;
}

/* The greatest value that a host centroid takes in: it also owns the ordinary spacing up to the next one. */
INLINE double reach(const List *list, size_t i, Grain grain) {
    const Centroid *c = &list->at[i];
    if (i + 1 == list->size || is_point(c)) return c->hi;
    double ordinary = 0x1p-10 + (grain.whole ? lesser(6 / c->weight, 0.25) : 0);
    double gap = half_span(c->hi, c[1].lo);
    bool adjoins = gap <= half_span(c->lo, c->hi) * ordinary && (grain.per_unit || 32 * gap < c[1].hi - c[1].lo || !dwarfs(list, i, 1));
    return adjoins ? just_below(grain, c[1].lo) : c->hi;
}

/* Returns a new list, which may have failed. */
static List fold(const List *host, const List *guest, const Rules *rules) {
    Output output = {*rules, {0}, 0};
    Grain grain = rules->grain;
    List inside = {0};
    Reader reader = {point(INFINITY, 0), guest->at, guest->size ? guest->at + guest->size : guest->at};
    double unit = lightest(guest);
    advance(&reader);
    reserve(&output.out, host->size + guest->size + 16);
    for (size_t i = 0; i < host->size; i++) {
        const Centroid *c = &host->at[i];
        while (reader.head.lo < c->lo) {
            Centroid part = reader.head;
            if (part.hi < c->lo) advance(&reader);
            else part = read_up_to(&reader, grain, just_below(grain, c->lo));
            emit(&output, &part);
        }
        if (i + 1 < host->size && reader.head.lo > c[1].lo) {
            emit(&output, c);
            size_t run = 0;
            while (rules->sparse && i + run + 2 < host->size && reader.head.lo > c[run + 2].lo) output.before += c[++run].weight;
            if (run && reserve(&output.out, output.out.size + run)) {
                memcpy(output.out.at + output.out.size, c + 1, run * sizeof(Centroid));
                output.out.size += run;
            }
            i += run;
            continue;
        }
        double top = reach(host, i, grain), incoming = 0;
        bool alone = false;
        for (inside.size = 0; reader.head.lo <= top;) {
            Centroid part = read_up_to(&reader, grain, top);
            if (!part.weight) continue;
            incoming += part.weight;
            alone |= stands_alone(rules, &part);
            push(&inside, &part);
        }
        double limit = weight_limit(&rules->bound, output.before);
        if (!inside.size) {
            emit_within(&output, c, limit, MAX_HALVINGS);
        } else if (!is_point(c) && (is_flood(rules, c->weight, incoming, limit) || differs_in_shape(c, &inside, grain, incoming, limit, unit))) {
            overlay(&output, *c, &inside, limit);
        } else if (!is_point(c) && alone) {
            isolate(&output, *c, &inside);
        } else {
            Centroid all = join_run(inside.at, inside.size), joined = *c;
            join(&joined, &all);
            emit_within(&output, &joined, limit, MAX_HALVINGS);
        }
    }
    emit(&output, &reader.head);
    for (; reader.next < reader.end; reader.next++) emit(&output, reader.next);
    output.out.failed |= inside.failed;
    release(&inside);
    return output.out;
}
