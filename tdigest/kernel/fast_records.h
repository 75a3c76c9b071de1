/* A fast path for the usual record of continuous data: a RANGE of positive values with short varints.
 *
 * Both functions handle a run of such records in integer arithmetic, and stop at the first one that is anything
 * else. records.h then handles that one. The bytes are the same either way, which the debug build checks. They are
 * not inlined, so that each loop has all the registers to itself. */
#pragma once

#include "debug.h"
#include "records.h"

/* The ends, counted in their record's steps, stay below 2^49. They then convert between integers and doubles
 * exactly, and can be shifted left by MAX_EXPONENT_CHANGE. */
#define END_NUMBER_BITS 49
#define MAX_EXPONENT_CHANGE 12

/* The most that get_fast_records reads for one record: varints of 3, 1, 2 and 2 bytes, and 8 for the mean. */
#define FAST_RECORD_SIZE 16

/* Whether put_lossless writes these very bytes for c. */
static inline bool is_lossless_record(const uint8_t *start, const uint8_t *end, Context context, const Centroid *c) {
    uint8_t expected[MAX_RECORD];
    size_t size = (size_t)(put_lossless(expected, &context, c) - expected);
    return size == (size_t)(end - start) && !memcmp(expected, start, size);
}

/* Whether get_record reads these very bytes as c. */
static inline bool reads_as(const uint8_t *start, const uint8_t *end, Context context, const Centroid *c) {
    Reader in = {.at = start, .end = end};
    Centroid read = get_record(&in, &context, false);
    return !in.failed && in.at == end && read.lo == c->lo && read.hi == c->hi && read.mean == c->mean &&
           read.weight == c->weight;
}

/* Writes centroids from *next on, and moves *next past them. The digest must have whole weights and no grid. */
NOINLINE uint8_t *put_fast_records(uint8_t *restrict out, Context *context, const Centroid **next,
                                   const Centroid *end) {
    const Centroid *c = *next;
    double previous = context->end;
    int64_t last_exponent = context->exponent;
    if (!(previous > 0)) return out;
    for (; c < end; c++) {
        double lo = c->lo, hi = c->hi, weight = c->weight;
        int64_t width_exponent = exponent_of(hi - lo), exponent = width_exponent - END_BITS;
        if (width_exponent <= -MAX_WIDTH_EXPONENT || width_exponent >= MAX_WIDTH_EXPONENT) break;
        if (weight >= HEAVY_CENTROID) break;
        double per_step = power_of_two(-exponent), scaled_lo = lo * per_step, scaled_hi = hi * per_step;
        if (scaled_hi >= power_of_two(END_NUMBER_BITS) || scaled_lo < 1) break;
        int64_t first = (int64_t)scaled_lo, last = (int64_t)scaled_hi;
        if ((double)first < scaled_lo || (double)last < scaled_hi) break;
        uint64_t head = (uint64_t)(int64_t)weight << KIND_BITS | RANGE, change = to_zigzag(exponent - last_exponent);
        uint64_t gap = (uint64_t)(first - (int64_t)(previous * per_step));
        if (change >= ONE_BYTE_LIMIT || gap >= TWO_BYTE_LIMIT) break;

        /* Weights change slowly along a digest, so here a branch on the length predicts well. */
        const uint8_t *start = out;
        if (head < ONE_BYTE_LIMIT) *out++ = (uint8_t)head;
        else if (head < TWO_BYTE_LIMIT) out = put_two_byte_varint(out, head);
        else out = put_varint(out, head);
        *out++ = (uint8_t)change;
        out = put_varint(out, gap);
        out = put_two_byte_varint(out, (uint64_t)(last - first)); /* The width has END_BITS + 1 bits. */
        out = put_bytes(out, bits_of(c->mean) - bits_of(lo), bytes_for(bits_of(hi) - bits_of(lo)));
        ASSERT(is_lossless_record(start, out, (Context){.end = previous, .exponent = (int)last_exponent}, c));
        previous = hi;
        last_exponent = exponent;
    }
    context->end = previous;
    context->exponent = (int)last_exponent;
    *next = c;
    return out;
}

/* Reads records from *position into `c` and on, adds their weights to *total, and returns the next free centroid.
 * What it returns needs no further checks. The digest must have no grid. */
NOINLINE Centroid *get_fast_records(const uint8_t **position, const uint8_t *bytes_end, Context *context, Centroid *c,
                                    const Centroid *end, double *total) {
    const uint8_t *at = *position;
    int64_t exponent = context->exponent;
    double previous = context->end, scaled = previous * power_of_two(-exponent), sum = *total;
    if (!(scaled >= 1 && scaled < power_of_two(END_NUMBER_BITS)) || round_down(scaled) != scaled) return c;
    if (bytes_end - at < FAST_RECORD_SIZE) return c;
    uint64_t last = (uint64_t)(int64_t)scaled; /* The previous hi, in the previous record's steps. */

    for (const uint8_t *last_start = bytes_end - FAST_RECORD_SIZE; c < end && at <= last_start; c++) {
        /* In these varints, subtracting 1 from a byte cancels the MORE bit of the byte before it. */
        const uint8_t *next = at;
        uint64_t head = *next++;
        if (head >= ONE_BYTE_LIMIT) {
            head += ((uint64_t)*next++ - 1) << 7;
            if (head >= TWO_BYTE_LIMIT) head += ((uint64_t)*next++ - 1) << 14;
            if (head >= THREE_BYTE_LIMIT) break;
        }
        uint64_t zigzag = next[0], long_gap = next[1] / MORE;
        uint64_t gap = next[1] + ((((uint64_t)next[2] - 1) << 7) & -long_gap);
        if ((head & KIND_MASK) != RANGE || head < 2 << KIND_BITS) break;
        if (zigzag > 2 * MAX_EXPONENT_CHANGE || gap >= TWO_BYTE_LIMIT) break;
        next += 4 + long_gap;
        uint64_t width = next[-2] + (((uint64_t)next[-1] - 1) << 7);
        if (next[-2] < MORE || next[-1] >= MORE) break;

        int64_t change = from_zigzag(zigzag);
        uint64_t first = (last << MAX_EXPONENT_CHANGE >> (MAX_EXPONENT_CHANGE + change)) + gap;
        if (exponent + change < -MAX_WIDTH_EXPONENT || exponent + change > MAX_WIDTH_EXPONENT) break;
        if (first >> END_NUMBER_BITS) break;
        double step = power_of_two(exponent + change);
        double lo = (double)(int64_t)first * step, hi = (double)(int64_t)(first + width) * step;

        /* The mean nearly always takes 6, 7 or 5 bytes. With a branch for each, the processor can start on the next
         * record before it knows which. */
        uint64_t doubles = bits_of(hi) - bits_of(lo), beyond_five_bytes = doubles >> 40, offset;
        memcpy(&offset, next, sizeof offset);
        if (beyond_five_bytes - 1 < UINT8_MAX) {
            offset &= ~0ull >> 16;
            next += 6;
        } else if (beyond_five_bytes - 1 < UINT16_MAX) {
            offset &= ~0ull >> 8;
            next += 7;
        } else if (!beyond_five_bytes && doubles >> 32) {
            offset &= ~0ull >> 24;
            next += 5;
        } else {
            break;
        }
        if (offset > doubles || lo < previous) break;

        assign(c, &(Centroid){lo, hi, from_bits(bits_of(lo) + offset), (double)(int64_t)(head >> KIND_BITS), false});
        ASSERT(reads_as(at, next, (Context){.end = previous, .exponent = (int)exponent}, c));
        sum += c->weight;
        previous = hi;
        at = next;
        exponent += change;
        last = first + width;
    }
    *position = at;
    *total = sum;
    context->end = previous;
    context->exponent = (int)exponent;
    return c;
}
