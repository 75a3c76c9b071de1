/* A record is one stored centroid. docs/library.md specifies the bytes. */
#pragma once

#include "bytes.h"
#include "ranges.h"

/* The kinds of record. Stored digests hold these numbers, in the low KIND_BITS of a record's first varint. */
enum { POINT, PINNED_POINT, RANGE, RAW_RANGE, COMPACT_POINT, COMPACT_RANGE, COMPACT_RANGE_AFTER_GAP, COMPACT_MEAN };
#define KIND_BITS 3
#define KIND_MASK 7

/* The longest record, a RAW_RANGE with a fractional weight, takes 33 bytes. Writers need eight more. */
#define MAX_RECORD 48

/* A record's exponent beyond this is refused, so that power_of_two is safe for it and for its negation. */
#define MAX_STORED_EXPONENT 1000

/* A compact range stores its gap in 2^-16 of the distance to its mean, and its upper part in 2^-14 of its lower. */
#define GAP_UNIT 0x1p-16
#define UPPER_PART_UNIT 0x1p-14

/* What a record is written relative to. */
typedef struct {
    Resolution resolution;
    double end;         /* The previous centroid's hi, and at first the minimum. */
    double grid_number; /* The same, as a number on the decimal grid. */
    int exponent;       /* The previous RANGE record's. */
} Context;

INLINE Context first_context(Resolution resolution, double min) {
    return (Context){.resolution = resolution, .end = min, .grid_number = grid_number(resolution, min)};
}

INLINE uint8_t *put_kind_and_weight(uint8_t *out, int kind, double weight) {
    bool whole = weight <= MAX_WHOLE && (double)(int64_t)weight == weight;
    out = put_varint(out, (whole ? (uint64_t)(int64_t)weight << KIND_BITS : 0) | (uint64_t)kind);
    return whole ? out : put_double(out, weight);
}

INLINE uint8_t *put_grid_value(uint8_t *out, Context *context, double value) {
    double number = grid_number(context->resolution, value), steps = number - context->grid_number;
    context->grid_number = number;
    return put_varint(out, (uint64_t)(int64_t)steps);
}

INLINE double get_grid_value(Reader *in, Context *context) {
    context->grid_number += (double)(int64_t)get_varint(in);
    return context->grid_number / context->resolution.grid;
}

/* The fewest bytes that hold a number other than 0. */
INLINE size_t bytes_for(uint64_t number) { return (size_t)(63 ^ __builtin_clzll(number)) / 8 + 1; }

/* A mean is stored exactly, as its place among the doubles from lo to hi. */
INLINE size_t mean_size(const Centroid *c) { return bytes_for((ordinal(c->hi) - ordinal(c->lo)) | 1); }

INLINE uint8_t *put_mean(uint8_t *out, const Centroid *c) {
    return put_bytes(out, ordinal(c->mean) - ordinal(c->lo), mean_size(c));
}

/* Writes a record that reads back as exactly c. */
INLINE uint8_t *put_lossless(uint8_t *out, Context *context, const Centroid *c) {
    bool on_grid = context->resolution.grid;
    double previous = context->end;
    context->end = c->hi;
    if (is_point(c)) {
        out = put_kind_and_weight(out, c->pinned ? PINNED_POINT : POINT, c->weight);
        return on_grid ? put_grid_value(out, context, c->lo) : put_double(out, c->lo);
    }
    if (on_grid) {
        out = put_kind_and_weight(out, RANGE, c->weight);
        out = put_grid_value(out, context, c->lo);
        out = put_grid_value(out, context, c->hi);
        return put_mean(out, c);
    }
    int exponent;
    if (end_exponent(c, &exponent)) {
        double step = power_of_two(exponent), per_step = power_of_two(-exponent);
        double base = round_down(previous * per_step);
        double gap = (double)(int64_t)clamp(c->lo * per_step - base, 0, MAX_GRID_NUMBER);
        double width = (double)(int64_t)((c->hi - c->lo) * per_step);
        /* This holds if round_ends has rounded both ends. */
        if ((base + gap) * step == c->lo && c->lo + width * step == c->hi) {
            out = put_kind_and_weight(out, RANGE, c->weight);
            out = put_varint(out, to_zigzag(exponent - context->exponent));
            out = put_varint(out, (uint64_t)(int64_t)gap);
            out = put_varint(out, (uint64_t)(int64_t)width);
            context->exponent = exponent;
            return put_mean(out, c);
        }
    }
    out = put_kind_and_weight(out, RAW_RANGE, c->weight);
    out = put_double(out, c->lo);
    out = put_double(out, c->hi);
    return put_mean(out, c);
}

/* Reads the ends of a RANGE record in a digest without a decimal grid. */
INLINE void get_rounded_ends(Reader *in, Context *context, Centroid *c) {
    int64_t exponent = context->exponent + from_zigzag(get_varint(in));
    if (exponent < -MAX_STORED_EXPONENT || exponent > MAX_STORED_EXPONENT) {
        in->failed = true;
        exponent = 0;
    }
    context->exponent = (int)exponent;
    double step = power_of_two(exponent), base = round_down(context->end * power_of_two(-exponent));
    c->lo = (base + (double)(int64_t)get_varint(in)) * step + 0.0;
    c->hi = c->lo + (double)(int64_t)get_varint(in) * step;
}

/* Reads any record, without checking the result. What can't be right comes out as NaN. `on_grid` repeats the
 * context's, so that a caller can have the code compiled for each case. */
INLINE Centroid get_record(Reader *in, Context *context, bool on_grid) {
    uint64_t head = get_varint(in);
    int kind = head & KIND_MASK;
    Centroid c = {.weight = (double)(int64_t)(head >> KIND_BITS), .pinned = kind == PINNED_POINT};
    if (!(head >> KIND_BITS)) c.weight = context->resolution.whole_weights ? NAN : get_double(in);
    if (kind <= PINNED_POINT) {
        c.lo = c.hi = c.mean = on_grid ? get_grid_value(in, context) : get_double(in);
    } else if (on_grid ? kind != RANGE && kind != COMPACT_MEAN : kind == COMPACT_MEAN) {
        c.lo = c.hi = c.mean = NAN;
    } else if (kind == COMPACT_POINT) {
        c.lo = c.hi = c.mean = context->end + get_float(in);
    } else if (kind == COMPACT_RANGE || kind == COMPACT_RANGE_AFTER_GAP) {
        double rise = get_float(in);
        c.mean = context->end + rise;
        c.lo = context->end + (kind == COMPACT_RANGE ? 0 : rise * GAP_UNIT * (double)get_bytes(in, 2));
        c.hi = c.mean + (c.mean - c.lo) * UPPER_PART_UNIT * (double)get_bytes(in, 2);
    } else {
        if (on_grid) {
            c.lo = get_grid_value(in, context);
            c.hi = get_grid_value(in, context);
        } else if (kind == RAW_RANGE) {
            c.lo = get_double(in);
            c.hi = get_double(in);
        } else {
            get_rounded_ends(in, context, &c);
        }
        if (kind == COMPACT_MEAN) c.mean = c.lo + get_float(in);
        else c.mean = from_ordinal(ordinal(c.lo) + get_bytes(in, mean_size(&c))) + 0.0;
    }
    context->end = c.hi;
    return c;
}

/* Writes a compact record, however badly it may read back. */
static uint8_t *put_compact_unchecked(uint8_t *out, Context context, const Centroid *c) {
    if (context.resolution.grid) {
        out = put_kind_and_weight(out, COMPACT_MEAN, c->weight);
        out = put_grid_value(out, &context, c->lo);
        out = put_grid_value(out, &context, c->hi);
        return put_float(out, (float)(c->mean - c->lo));
    }
    float rise = (float)min_of(c->mean - context.end, FLT_MAX);
    if (is_point(c)) return put_float(put_kind_and_weight(out, COMPACT_POINT, c->weight), rise);
    /* Sampling noise blurs a centroid by about width / sqrt(weight). A gap of an eighth of that is left out. */
    double gap = c->lo - context.end;
    bool negligible = gap * sqrt(c->weight) * 8 < c->hi - c->lo;
    uint64_t gap_units = negligible ? 0 : (uint64_t)clamp(gap / rise / GAP_UNIT, 0, UINT16_MAX);
    out = put_kind_and_weight(out, gap_units ? COMPACT_RANGE_AFTER_GAP : COMPACT_RANGE, c->weight);
    out = put_float(out, rise);
    if (gap_units) out = put_bytes(out, gap_units, 2);
    /* Taking off a hundredth makes sure that hi is rounded down, away from the next centroid. */
    double lower_part = rise * (1 - (double)gap_units * GAP_UNIT);
    return put_bytes(out, (uint64_t)clamp((c->hi - c->mean) / lower_part / UPPER_PART_UNIT - 0.01, 0, UINT16_MAX), 2);
}

/* A compact record may move a mean by this share of its centroid's width, or of the mean itself if that is less. */
#define COMPACT_MEAN_ERROR 1e-6

/* Writes the compact record if it reads back well enough, and otherwise the lossless one. `next_lo` is where the
 * next centroid starts. Repeated values always stay exact. */
static uint8_t *put_compact(uint8_t *out, Context *context, const Centroid *c, double next_lo) {
    bool on_grid = context->resolution.grid;
    if (is_point(c) && (c->weight != 1 || on_grid)) return put_lossless(out, context, c);
    uint8_t *end = put_compact_unchecked(out, *context, c);
    Context after = *context;
    Centroid read = get_record(&(Reader){.at = out, .end = end}, &after, on_grid);
    double width = is_point(c) ? next_lo - c->hi : c->hi - c->lo;
    /* An end may move by a little more than a negligible gap, and always by a few of the record's units. */
    double end_error = width * max_of(0.13 / sqrt(max_of(c->weight, 1)), 4 * UPPER_PART_UNIT);
    bool close = fabs(read.mean - c->mean) <= COMPACT_MEAN_ERROR * min_of(width, fabs(c->mean)) &&
                 fabs(read.lo - c->lo) <= end_error && fabs(read.hi - c->hi) <= end_error;
    bool ordered = context->end <= read.lo && read.lo <= read.mean && read.mean <= read.hi &&
                   (read.hi < next_lo || read.hi == c->hi);
    if (!close || !ordered || is_point(&read) != is_point(c)) return put_lossless(out, context, c);
    *context = after;
    return end;
}
