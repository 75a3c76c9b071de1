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

INLINE Centroid get_record(Source *in, Context *context, bool lattice) {
    uint64_t head = get_varint(in);
    int kind = head & 7;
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

/* Most records of continuous data are of kind RANGE, with ends of one sign and short varints. The next two
 * functions handle a run of those in integer arithmetic, and stop at the first record that is anything else. */
#define LARGEST_GRID_NUMBER 0x1p49

static __attribute__((noinline)) uint8_t *put_ranges(uint8_t *restrict out, Context *context, const Centroid **next, const Centroid *end) {
    const Centroid *c = *next;
    double previous = context->end;
    int64_t last_biased = context->exponent + 1023 + 13;
    if (!(previous > 0)) return out;
    for (; c < end; c++) {
        double lo = c->lo, hi = c->hi, weight = c->weight;
        int64_t biased = (int64_t)(bits_of(hi - lo) >> 52);
        if (biased < 124 || biased > 1922 || weight >= 0x1p17) break;
        double per_step = power_of_two(1023 + 13 - biased), low = lo * per_step, high = hi * per_step;
        if (high >= LARGEST_GRID_NUMBER || low < 1) break;
        int64_t first = (int64_t)low, last = (int64_t)high, change = biased - last_biased;
        if ((double)first < low || (double)last < high) break;
        uint64_t head = (uint64_t)(int64_t)weight * 8 + RANGE, span = (uint64_t)(last - first);
        uint64_t zigzag = (uint64_t)change << 1 ^ (uint64_t)(change >> 63), skip = (uint64_t)(first - (int64_t)(previous * per_step));
        if (zigzag >= 128 || skip >= 1 << 14) break;
        if (head < 128) *out++ = (uint8_t)head;
        else if (head < 1 << 14) out = put_bytes(out, two_byte_varint(head), 2);
        else out = put_varint(out, head);
        *out++ = (uint8_t)zigzag;
        out = put_bytes(put_varint(out, skip), two_byte_varint(span), 2);
        out = put_bytes(out, bits_of(c->mean) - bits_of(lo), (size_t)(63 ^ __builtin_clzll(bits_of(hi) - bits_of(lo))) / 8 + 1);
        previous = hi, last_biased = biased;
    }
    context->end = previous, context->exponent = (int)last_biased - 1023 - 13, *next = c;
    return out;
}

static __attribute__((noinline)) Centroid *get_ranges(const uint8_t **position, const uint8_t *stop, Context *context, Centroid *c, const Centroid *end, double *total) {
    const uint8_t *at = *position;
    int64_t exponent = context->exponent;
    double previous = context->end, scaled = previous * power_of_two(-exponent), sum = *total;
    if (!(scaled >= 1 && scaled < LARGEST_GRID_NUMBER) || whole_below(scaled) != scaled || stop - at < 16) return c;
    uint64_t last = (uint64_t)(int64_t)scaled;
    for (stop -= 16; c < end && at <= stop; c++) {
        const uint8_t *next = at;
        uint64_t head = *next++;
        if (head >= 128) {
            head += ((uint64_t)*next++ - 1) << 7;
            if (head >= 1 << 14) head += ((uint64_t)*next++ - 1) << 14;
            if (head >= 1 << 21) break;
        }
        uint64_t zigzag = next[0], more = next[1] >> 7, skip = next[1] + ((((uint64_t)next[2] - 1) << 7) & -more);
        if ((head & 7) != RANGE || head < 16 || zigzag > 24 || skip >= 1 << 14) break;
        next += 4 + more;
        uint64_t span = next[-2] + (((uint64_t)next[-1] - 1) << 7);
        if (next[-2] < 128 || next[-1] >= 128) break;
        int64_t change = (int64_t)(zigzag >> 1) ^ -(int64_t)(zigzag & 1);
        uint64_t first = (last << 12 >> (12 + change)) + skip, offset;
        if ((uint64_t)(exponent + change + 900) > 1800 || first >> 49) break;
        double step = power_of_two(exponent + change), lo = (double)(int64_t)first * step, hi = (double)(int64_t)(first + span) * step;
        uint64_t count = bits_of(hi) - bits_of(lo), top = count >> 40;
        memcpy(&offset, next, 8);
        if (top - 1 < 255) offset &= ~0ull >> 16, next += 6;
        else if (top - 1 < 65535) offset &= ~0ull >> 8, next += 7;
        else if (!top && count >> 32) offset &= ~0ull >> 24, next += 5;
        else break;
        if (offset > count || lo < previous) break;
        offset += bits_of(lo);
        memcpy(&c->mean, &offset, 8);
        c->lo = lo, c->hi = previous = hi, c->pinned = false;
        sum += c->weight = (double)(int64_t)(head >> 3);
        at = next, exponent += change, last = first + span;
    }
    *position = at, context->end = previous, context->exponent = (int)exponent, *total = sum;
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
    Centroid read = get_record(&(Source){out, end, false}, &after, context->grain.per_unit);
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
