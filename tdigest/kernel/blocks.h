/* A block stores four centroids in columns of fixed width, which suits vector instructions. Format version 2 adds
 * blocks to the records of version 1. docs/library.md specifies the bytes, and fast_blocks.h has the vector code. */
#pragma once

#include "records.h"

#define BLOCK_CENTROIDS 4

/* A block starts with the number of bytes in each weight, where 0 means four single samples. No record starts with
 * such a byte if the weights are whole. Three bytes hold any weight below HEAVY_CENTROID. */
#define MAX_WEIGHT_SIZE 3

/* Where the columns start. */
#define MEANS_AT 1
#define SHAPES_AT (MEANS_AT + BLOCK_CENTROIDS * sizeof(double))
#define WEIGHTS_AT (SHAPES_AT + BLOCK_CENTROIDS * sizeof(uint32_t))

INLINE size_t block_size(size_t weight_size) {
    return weight_size ? WEIGHTS_AT + BLOCK_CENTROIDS * weight_size : SHAPES_AT;
}

INLINE bool starts_block(const Reader *in) { return in->at < in->end && *in->at <= MAX_WEIGHT_SIZE; }

/* A "shape" gives a centroid's ends relative to its mean, in the steps that round_ends uses. It is 0 for a point.
 * From the lowest bit up, it holds the steps from lo to the mean, the width without its leading bit, and how many
 * times the width must be doubled to reach the mean's magnitude. */
#define WIDTH_AT (END_BITS + 1)
#define DOUBLINGS_AT (WIDTH_AT + END_BITS)
#define LEADING_BIT (1ull << END_BITS)

/* The five bits that are left count from -4 to 27 doublings, since a mean near 0 can be less than the width. */
#define DOUBLINGS_BIAS 4

/* The power of two at or below |x|. It is 0 for a subnormal x. */
#define EXPONENT_MASK (0x7FFull << MANTISSA_BITS)
INLINE double magnitude_of(double x) { return from_bits(bits_of(x) & EXPONENT_MASK); }

/* A "shift" is 1.5 * 2^52 steps. Adding it to a value rounds that to whole steps, and leaves their number in the
 * low bits of the sum. */
#define SHIFT_PER_WIDTH (0x1.8p52 / LEADING_BIT)
#define SHIFT_PER_MEAN (SHIFT_PER_WIDTH * (1 << DOUBLINGS_BIAS))

/* Returns false if no shape reads back as exactly c's ends. */
INLINE bool find_shape(const Centroid *c, uint32_t *shape) {
    *shape = 0;
    if (is_point(c)) return true;
    double width = c->hi - c->lo, shift = magnitude_of(width) * SHIFT_PER_WIDTH;
    double first = c->lo + shift, last = c->hi + shift;
    int64_t doublings = exponent_of(fabs(c->mean)) - exponent_of(width) + DOUBLINGS_BIAS;
    if (first - shift != c->lo || last - shift != c->hi || width < power_of_two(-MAX_WIDTH_EXPONENT)) return false;
    if (doublings < 0 || doublings >> (32 - DOUBLINGS_AT)) return false;
    uint64_t to_mean = bits_of(c->mean + shift) - bits_of(first), steps = bits_of(last) - bits_of(first);
    *shape = (uint32_t)(to_mean | (steps - LEADING_BIT) << WIDTH_AT | (uint64_t)doublings << DOUBLINGS_AT);
    return *shape != 0;
}

/* The reverse. If the shape can't be right for this mean, an end comes out as NaN or infinite. */
INLINE void apply_shape(Centroid *c, uint32_t shape) {
    double per_mean = from_bits(bits_of(SHIFT_PER_MEAN) - ((uint64_t)(shape >> DOUBLINGS_AT) << MANTISSA_BITS));
    double shift = magnitude_of(c->mean) * per_mean;
    uint64_t first = bits_of(c->mean + shift) - shape % (1 << WIDTH_AT);
    c->lo = shift ? from_bits(first) - shift : NAN;
    c->hi = from_bits(first + LEADING_BIT + (shape >> WIDTH_AT) % LEADING_BIT) - shift;
}

/* Writes four centroids with whole weights as a block. Returns NULL if they don't fit in one. */
static uint8_t *put_block(uint8_t *out, const Centroid *c) {
    uint32_t shapes[BLOCK_CENTROIDS];
    double heaviest = 0;
    for (int i = 0; i < BLOCK_CENTROIDS; i++) {
        if (c[i].pinned || !find_shape(&c[i], &shapes[i])) return NULL;
        heaviest = max_of(heaviest, c[i].weight);
    }
    size_t weight_size = heaviest == 1 ? 0 : bytes_for((uint64_t)heaviest);
    /* Four points with weights are a third longer as a block than as records. */
    bool has_range = shapes[0] | shapes[1] | shapes[2] | shapes[3];
    if (weight_size > MAX_WEIGHT_SIZE || (weight_size && !has_range)) return NULL;
    *out++ = (uint8_t)weight_size;
    for (int i = 0; i < BLOCK_CENTROIDS; i++) out = put_double(out, c[i].mean);
    if (!weight_size) return out;
    for (int i = 0; i < BLOCK_CENTROIDS; i++) out = put_bytes(out, shapes[i], sizeof shapes[i]);
    for (int i = 0; i < BLOCK_CENTROIDS; i++) out = put_bytes(out, (uint64_t)c[i].weight, weight_size);
    return out;
}

/* Reads a block into four centroids, without checking the result. */
static void get_block(Reader *in, Centroid *c) {
    size_t weight_size = get_bytes(in, 1);
    for (int i = 0; i < BLOCK_CENTROIDS; i++) c[i] = point(get_double(in), 1);
    if (!weight_size) return;
    for (int i = 0; i < BLOCK_CENTROIDS; i++) {
        uint32_t shape = (uint32_t)get_bytes(in, sizeof shape);
        if (shape) apply_shape(&c[i], shape);
    }
    for (int i = 0; i < BLOCK_CENTROIDS; i++) c[i].weight = (double)get_bytes(in, weight_size);
}
