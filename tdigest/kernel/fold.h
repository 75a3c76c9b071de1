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
    cut_apart(&c, grain, lesser(at_most(grain, c.mean), just_below(grain, c.hi)), &left);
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
INLINE double reach(const Centroid *c, const Centroid *end, Grain grain) {
    if (c + 1 == end || is_point(c)) return c->hi;
    double ordinary = 0x1p-10 + (grain.whole ? lesser(6 / c->weight, 0.25) : 0);
    bool adjoins = half_span(c->hi, c[1].lo) <= half_span(c->lo, c->hi) * ordinary;
    return adjoins ? just_below(grain, c[1].lo) : c->hi;
}

/* Returns a new list, which may have failed. */
static List fold(const List *host, const List *guest, const Rules *rules) {
    Output output = {*rules, {0}, 0};
    Grain grain = rules->grain;
    List inside = {0};
    Reader reader = {point(INFINITY, 0), guest->at, guest->size ? guest->at + guest->size : guest->at};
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
        double top = reach(c, host->at + host->size, grain), incoming = 0;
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
        } else if (!is_point(c) && is_flood(rules, c->weight, incoming, limit)) {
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
