/* One stored centroid. docs/library.md specifies the bytes. */
#pragma once

#include "bytes.h"
#include "outline.h"

enum { POINT, PINNED_POINT, RANGE, RAW_RANGE, SHORT_POINT, SHORT_RANGE, SHORT_RANGE_AFTER_GAP, SHORT_MEAN };

#define MAX_RECORD 48

/* What a record is written relative to. */
typedef struct {
    Grain grain;
    double end; /* the previous centroid's hi, at first the minimum */
    double cell;  /* the same as a lattice number */
    int exponent; /* of the previous RANGE */
} Context;

INLINE Context first_context(Grain grain, double min) { return (Context){grain, min, cell_of(grain, min), 0}; }

INLINE uint8_t *put_head(uint8_t *out, int kind, double weight) {
    bool small_whole = weight <= MAX_WHOLE && (double)(int64_t)weight == weight;
    out = put_varint(out, (small_whole ? (uint64_t)(int64_t)weight << 3 : 0) | (uint64_t)kind);
    return small_whole ? out : put_double(out, weight);
}

INLINE uint8_t *put_cell(uint8_t *out, Context *context, double value) {
    double cell = cell_of(context->grain, value), steps = cell - context->cell;
    context->cell = cell;
    return put_varint(out, (uint64_t)(int64_t)steps);
}

INLINE double get_cell(Source *in, Context *context) {
    context->cell += (double)(int64_t)get_varint(in);
    return context->cell / context->grain.per_unit;
}

/* A mean is stored as its number among the doubles of lo..hi. */
INLINE size_t mean_size(const Centroid *c) {
    return (size_t)(71 - __builtin_clzll((ordinal(c->hi) - ordinal(c->lo)) | 1)) / 8;
}

INLINE uint8_t *put_mean(uint8_t *out, const Centroid *c) {
    return put_bytes(out, ordinal(c->mean) - ordinal(c->lo), mean_size(c));
}

INLINE uint8_t *put_exact(uint8_t *out, Context *context, const Centroid *c) {
    bool lattice = context->grain.per_unit;
    int exponent;
    double previous = context->end;
    context->end = c->hi;
    if (is_point(c)) {
        out = put_head(out, c->pinned ? PINNED_POINT : POINT, c->weight);
        return lattice ? put_cell(out, context, c->lo) : put_double(out, c->lo);
    }
    if (lattice) {
        out = put_cell(put_head(out, RANGE, c->weight), context, c->lo);
        return put_mean(put_cell(out, context, c->hi), c);
    }
    if (edge_exponent(c, &exponent)) {
        double step = power_of_two(exponent), per_step = power_of_two(-exponent);
        double base = whole_below(previous * per_step);
        double skip = (double)(int64_t)clamp(c->lo * per_step - base, 0, MAX_CELL);
        double span = (double)(int64_t)((c->hi - c->lo) * per_step);
        if ((base + skip) * step == c->lo && c->lo + span * step == c->hi) {
            out = put_signed(put_head(out, RANGE, c->weight), exponent - context->exponent);
            context->exponent = exponent;
            return put_mean(put_varint(put_varint(out, (uint64_t)(int64_t)skip), (uint64_t)(int64_t)span), c);
        }
    }
    return put_mean(put_double(put_double(put_head(out, RAW_RANGE, c->weight), c->lo), c->hi), c);
}

INLINE Centroid get_record(Source *in, Context *context) {
    uint64_t head = get_varint(in);
    int kind = head & 7;
    bool lattice = context->grain.per_unit;
    Centroid c = {.weight = (double)(int64_t)(head >> 3), .pinned = kind == PINNED_POINT};
    if (!(head >> 3)) c.weight = context->grain.whole ? NAN : get_double(in);
    if (kind <= PINNED_POINT) {
        c.lo = c.hi = c.mean = lattice ? get_cell(in, context) : get_double(in);
    } else if (lattice ? kind != RANGE && kind != SHORT_MEAN : kind == SHORT_MEAN) {
        c.lo = c.hi = c.mean = NAN;
    } else if (kind == SHORT_POINT) {
        c.lo = c.hi = c.mean = context->end + get_float(in);
    } else if (kind == SHORT_RANGE || kind == SHORT_RANGE_AFTER_GAP) {
        double rise = get_float(in);
        c.mean = context->end + rise;
        c.lo = context->end + (kind == SHORT_RANGE ? 0 : rise * 0x1p-16 * (double)get_bytes(in, 2));
        c.hi = c.mean + (c.mean - c.lo) * 0x1p-14 * (double)get_bytes(in, 2);
    } else {
        if (lattice) {
            c.lo = get_cell(in, context);
            c.hi = get_cell(in, context);
        } else if (kind == RAW_RANGE) {
            c.lo = get_double(in);
            c.hi = get_double(in);
        } else {
            int64_t exponent = context->exponent + get_signed(in);
            if (exponent < -1000 || exponent > 1000) in->overrun = true, exponent = 0;
            double step = power_of_two(context->exponent = (int)exponent);
            double base = whole_below(context->end * power_of_two(-context->exponent));
            c.lo = (base + (double)(int64_t)get_varint(in)) * step + 0.0;
            c.hi = c.lo + (double)(int64_t)get_varint(in) * step;
        }
        if (kind == SHORT_MEAN) c.mean = c.lo + get_float(in);
        else c.mean = from_ordinal(ordinal(c.lo) + get_bytes(in, mean_size(&c))) + 0.0;
    }
    context->end = c.hi;
    return c;
}

/* A single-precision record, with no promise that it is faithful. */
static uint8_t *put_short(uint8_t *out, Context context, const Centroid *c) {
    if (context.grain.per_unit) {
        out = put_cell(put_head(out, SHORT_MEAN, c->weight), &context, c->lo);
        return put_float(put_cell(out, &context, c->hi), (float)(c->mean - c->lo));
    }
    float rise = (float)lesser(c->mean - context.end, FLT_MAX);
    if (is_point(c)) return put_float(put_head(out, SHORT_POINT, c->weight), rise);
    /* A gap is left out when it is lost in the sampling noise of the centroid. */
    double gap = c->lo - context.end;
    uint64_t skip = gap * sqrt(c->weight) * 8 < c->hi - c->lo ? 0 : (uint64_t)clamp(gap / rise * 0x1p16, 0, 65535);
    out = put_float(put_head(out, skip ? SHORT_RANGE_AFTER_GAP : SHORT_RANGE, c->weight), rise);
    if (skip) out = put_bytes(out, skip, 2);
    double below = rise * (1 - (double)skip * 0x1p-16);
    return put_bytes(out, (uint64_t)clamp((c->hi - c->mean) / below * 0x1p14 - 0.01, 0, 65535), 2);
}

/* Writes the short record if it reads back well enough, else the exact one. `next` is where the next centroid
 * starts. Repeated values always stay exact. */
static uint8_t *put_compact(uint8_t *out, Context *context, const Centroid *c, double next) {
    if (is_point(c) && (c->weight != 1 || context->grain.per_unit)) return put_exact(out, context, c);
    uint8_t *end = put_short(out, *context, c);
    Context after = *context;
    Centroid read = get_record(&(Source){out, end, false}, &after);
    double room = is_point(c) ? next - c->hi : c->hi - c->lo;
    double slack = room * greater(0.13 / sqrt(greater(c->weight, 1)), 0x1p-12);
    bool faithful = fabs(read.mean - c->mean) <= 1e-6 * lesser(room, fabs(c->mean)) &&
                    fabs(read.lo - c->lo) <= slack && fabs(read.hi - c->hi) <= slack &&
                    context->end <= read.lo && read.lo <= read.mean && read.mean <= read.hi &&
                    (read.hi < next || read.hi == c->hi) && is_point(&read) == is_point(c);
    if (!faithful) return put_exact(out, context, c);
    *context = after;
    return end;
}
