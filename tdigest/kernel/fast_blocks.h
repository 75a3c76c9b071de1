/* A fast path for runs of blocks, with one centroid in each lane of an AVX2 register.
 *
 * The steps are those of blocks.h, which takes over wherever these functions stop, and on other processors. The
 * bytes are the same either way, which the debug build checks. */
#pragma once

#include "blocks.h"
#include "debug.h"

/* A list is too short for the processor to learn to read ahead in it, so the loops ask for what lies four blocks on.
 * That covers the wait for the last-level cache. */
#define CACHE_LINE 64
#define BLOCK_SPAN (BLOCK_CENTROIDS * sizeof(Centroid))
#define READ_AHEAD (4 * BLOCK_SPAN)

/* The bytes need not exist. */
INLINE void prefetch_bytes(const void *base, size_t offset, size_t size) {
    for (size_t i = 0; i < size; i += CACHE_LINE) __builtin_prefetch((const void *)((uintptr_t)base + offset + i));
}

#if defined(__x86_64__)
#include <immintrin.h>

#define AVX2 __attribute__((target("avx2")))

INLINE bool has_fast_blocks(void) { return __builtin_cpu_supports("avx2"); }

/* A cast between these keeps the bits. A comparison sets all the bits of a lane, or none. */
typedef __m256d Doubles;
typedef uint64_t Integers __attribute__((vector_size(32)));

#define ALL_LANES 15 /* as _mm256_movemask_pd reports them */

/* Weights travel as four 32-bit numbers. For each weight size, these byte shuffles pack and unpack them. */
static const int8_t PACK_WEIGHTS[MAX_WEIGHT_SIZE][16] = {
    {0, 4, 8, 12},
    {0, 1, 4, 5, 8, 9, 12, 13},
    {0, 1, 2, 4, 5, 6, 8, 9, 10, 12, 13, 14},
};

/* These read the last 16 bytes of a block, so that they never read past it. -1 gives a zero byte. */
static const int8_t UNPACK_WEIGHTS[MAX_WEIGHT_SIZE][16] = {
    {12, -1, -1, -1, 13, -1, -1, -1, 14, -1, -1, -1, 15, -1, -1, -1},
    {8, 9, -1, -1, 10, 11, -1, -1, 12, 13, -1, -1, 14, 15, -1, -1},
    {4, 5, 6, -1, 7, 8, 9, -1, 10, 11, 12, -1, 13, 14, 15, -1},
};

AVX2 INLINE __m128i load_16_bytes(const void *from) { return _mm_loadu_si128(from); }
AVX2 INLINE bool is_zero(Integers lanes) { return _mm256_testz_si256((__m256i)lanes, (__m256i)lanes); }

/* Both of these move two neighbouring fields of four centroids. `field` points to the first of the eight. */
#define STRIDE (sizeof(Centroid) / sizeof(double))

AVX2 INLINE void load_fields(const double *field, Doubles *first, Doubles *second) {
    Doubles even = _mm256_loadu2_m128d(field + 2 * STRIDE, field);
    Doubles odd = _mm256_loadu2_m128d(field + 3 * STRIDE, field + STRIDE);
    *first = _mm256_unpacklo_pd(even, odd);
    *second = _mm256_unpackhi_pd(even, odd);
}

AVX2 INLINE void store_fields(double *field, Doubles first, Doubles second) {
    _mm256_storeu2_m128d(field + 2 * STRIDE, field, _mm256_unpacklo_pd(first, second));
    _mm256_storeu2_m128d(field + 3 * STRIDE, field + STRIDE, _mm256_unpackhi_pd(first, second));
}

/* As find_shape. Returns false if any of the four has none, or if all are points. */
AVX2 INLINE bool find_shapes(Doubles lo, Doubles hi, Doubles mean, __m128i *shapes) {
    Doubles width = hi - lo;
    Integers magnitude = (Integers)width & EXPONENT_MASK, is_range = (Integers)(lo != hi);
    Doubles shift = (Doubles)magnitude * SHIFT_PER_WIDTH, first = lo + shift, last = hi + shift;
    Integers doublings = (((Integers)mean & EXPONENT_MASK) >> (MANTISSA_BITS - DOUBLINGS_AT)) -
                         (magnitude >> (MANTISSA_BITS - DOUBLINGS_AT)) + ((uint64_t)DOUBLINGS_BIAS << DOUBLINGS_AT);
    Integers to_mean = (Integers)(mean + shift) - (Integers)first, steps = (Integers)last - (Integers)first;
    Integers shape = to_mean + ((steps - LEADING_BIT) << WIDTH_AT) + doublings;
    Integers inexact = (Integers)((first - shift != lo) | (last - shift != hi));
    /* The upper half is set if the doublings don't fit, or if the shape would be a point's. */
    Integers out_of_range = (Integers)(width < power_of_two(-MAX_WIDTH_EXPONENT)) | (doublings | (shape - 1)) >> 32;
    __m256 halves = (__m256)(shape & is_range);
    *shapes = (__m128i)_mm_shuffle_ps(_mm256_castps256_ps128(halves), _mm256_extractf128_ps(halves, 1),
                                      _MM_SHUFFLE(2, 0, 2, 0));
    return is_zero((inexact | out_of_range) & is_range) && _mm256_movemask_pd((Doubles)is_range);
}

/* The bytes that the largest of four 32-bit numbers needs. */
AVX2 INLINE size_t widest(__m128i numbers) {
    unsigned used = ~(unsigned)_mm_movemask_epi8(_mm_cmpeq_epi8(numbers, _mm_setzero_si128()));
    return 1 + ((used & 0xEEEE) != 0) + ((used & 0xCCCC) != 0) + ((used & 0x8888) != 0);
}

/* Whether put_block writes these very bytes. */
static inline bool is_block_of(const uint8_t *start, const Centroid *c) {
    uint8_t expected[BLOCK_CENTROIDS * MAX_RECORD];
    const uint8_t *end = put_block(expected, c);
    return end && !memcmp(expected, start, (size_t)(end - expected));
}

/* Writes blocks from *next on while the centroids fit in them, and moves *next past those. */
AVX2 NOINLINE uint8_t *put_fast_blocks(uint8_t *restrict out, const Centroid **next, const Centroid *end) {
    const Centroid *c = *next;
    for (; end - c >= BLOCK_CENTROIDS; c += BLOCK_CENTROIDS) {
        prefetch_bytes(c, READ_AHEAD, BLOCK_SPAN);
        if (c[0].pinned | c[1].pinned | c[2].pinned | c[3].pinned) break;
        Doubles lo, hi, mean, weight;
        load_fields(&c->mean, &mean, &weight);
        size_t weight_size = 0;
        if (_mm256_movemask_pd((Doubles)(weight != 1))) {
            /* A weight that is too large converts to 2^31, which is too wide as well. */
            __m128i shapes, weights = _mm256_cvttpd_epi32(weight);
            weight_size = widest(weights);
            load_fields(&c->lo, &lo, &hi);
            if (weight_size > MAX_WEIGHT_SIZE || !find_shapes(lo, hi, mean, &shapes)) break;
            weights = _mm_shuffle_epi8(weights, load_16_bytes(PACK_WEIGHTS[weight_size - 1]));
            memcpy(out + SHAPES_AT, &shapes, sizeof shapes);
            memcpy(out + WEIGHTS_AT, &weights, sizeof weights);
        }
        *out = (uint8_t)weight_size;
        _mm256_storeu_pd((double *)(out + MEANS_AT), mean);
        ASSERT(is_block_of(out, c));
        out += block_size(weight_size);
    }
    ASSERT(end - c < BLOCK_CENTROIDS || !put_block(out, c));
    *next = c;
    return out;
}

/* As apply_shape, for points too. Returns the lanes that are sound. */
AVX2 INLINE Integers apply_shapes(Integers shape, Doubles mean, Doubles weight, Doubles *lo, Doubles *hi) {
    Integers is_range = (Integers)_mm256_cmpgt_epi64((__m256i)shape, _mm256_setzero_si256());
    Doubles per_mean = (Doubles)(bits_of(SHIFT_PER_MEAN) - (shape >> DOUBLINGS_AT << MANTISSA_BITS));
    Doubles shift = (Doubles)((Integers)mean & EXPONENT_MASK & is_range) * per_mean;
    Integers first = (Integers)(mean + shift) - shape % (1 << WIDTH_AT);
    *lo = (Doubles)first - shift;
    *hi = (Doubles)(first + ((LEADING_BIT | (shape >> WIDTH_AT) % LEADING_BIT) & is_range)) - shift;
    Integers ordered = (Integers)((*lo <= mean) & (mean <= *hi));
    /* A point weighs more than 0, and a range more than 1. */
    Integers heavy_enough = (Integers)(weight > (Doubles)(is_range & bits_of(1)));
    return ordered & heavy_enough & ~(is_range & (Integers)(shift == 0));
}

/* Whether get_block reads these bytes as the four centroids. */
static inline bool block_reads_as(const uint8_t *start, const uint8_t *end, const Centroid *c) {
    Centroid read[BLOCK_CENTROIDS];
    get_block(&(Reader){.at = start, .end = end}, read);
    bool same = true;
    for (int i = 0; i < BLOCK_CENTROIDS; i++)
        same &= read[i].lo == c[i].lo && read[i].hi == c[i].hi && read[i].mean == c[i].mean &&
                read[i].weight == c[i].weight;
    return same;
}

/* Reads blocks from *position into `c` and on while they are sound, adds their weights to *total, and returns the
 * next free centroid. `previous_hi` is where the centroid before `c` ends. */
AVX2 NOINLINE Centroid *get_fast_blocks(const uint8_t **position, const uint8_t *bytes_end, double previous_hi,
                                        Centroid *c, const Centroid *end, double *total) {
    Reader in = {.at = *position, .end = bytes_end};
    Doubles sum = {0}, carried = _mm256_set1_pd(previous_hi);
    for (; end - c >= BLOCK_CENTROIDS && starts_block(&in); c += BLOCK_CENTROIDS) {
        size_t weight_size = *in.at, size = block_size(weight_size);
        if ((size_t)(in.end - in.at) < size) break;
        prefetch_bytes(c, READ_AHEAD, BLOCK_SPAN);
        Doubles mean = _mm256_loadu_pd((const double *)(in.at + MEANS_AT)) + 0.0;
        Doubles lo = mean, hi = mean, weight = _mm256_set1_pd(1);
        Integers sound = ~(Integers){0};
        if (weight_size) {
            __m128i last_bytes = load_16_bytes(in.at + size - sizeof last_bytes);
            weight = _mm256_cvtepi32_pd(_mm_shuffle_epi8(last_bytes, load_16_bytes(UNPACK_WEIGHTS[weight_size - 1])));
            Integers shape = (Integers)_mm256_cvtepu32_epi64(load_16_bytes(in.at + SHAPES_AT));
            sound = apply_shapes(shape, mean, weight, &lo, &hi);
        }
        /* Each hi moves up a lane to meet the next lo. The last is carried over to the next block. */
        Doubles moved = _mm256_permute4x64_pd(hi, _MM_SHUFFLE(2, 1, 0, 3));
        sound &= (Integers)(_mm256_blend_pd(moved, carried, 1) <= lo);
        if (_mm256_movemask_pd((Doubles)sound) != ALL_LANES) break;
        carried = moved;
        store_fields(&c->lo, lo, hi);
        store_fields(&c->mean, mean, weight);
        for (int i = 0; i < BLOCK_CENTROIDS; i++) c[i].pinned = false;
        ASSERT(block_reads_as(in.at, in.end, c));
        sum += weight;
        in.at += size;
    }
    *position = in.at;
    *total += (sum[0] + sum[1]) + (sum[2] + sum[3]);
    return c;
}

#else

INLINE bool has_fast_blocks(void) { return false; }
INLINE uint8_t *put_fast_blocks(uint8_t *out, const Centroid **next, const Centroid *end) { return out; }
INLINE Centroid *get_fast_blocks(const uint8_t **position, const uint8_t *bytes_end, double previous_hi, Centroid *c,
                                 const Centroid *end, double *total) {
    return c;
}

#endif
