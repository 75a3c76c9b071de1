/* Arithmetic on doubles that stays finite and in order for any finite input. */
#pragma once

#include <float.h>
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define NOINLINE static __attribute__((noinline))
#define UNLIKELY(condition) __builtin_expect(!!(condition), 0)

/* Doubles hold every whole number up to this one. */
#define MAX_WHOLE 0x1p53

/* Given a NaN first, these return the other argument. So clamp turns the NaN of an overflow into `lo`. */
INLINE double min_of(double a, double b) { return a < b ? a : b; }
INLINE double max_of(double a, double b) { return a > b ? a : b; }
INLINE double clamp(double x, double lo, double hi) { return min_of(max_of(x, lo), hi); }

INLINE size_t min_size(size_t a, size_t b) { return a < b ? a : b; }

/* Without SSE4.1, rint, floor and ceil are library calls, so these stand in. From 2^52 up, every double is whole,
 * and adding 2^52 to a smaller one makes the processor round it. */
INLINE double round_nearest(double x) {
    double shift = copysign(0x1p52, x);
    return fabs(x) < 0x1p52 ? (x + shift) - shift : x;
}

INLINE double round_down(double x) {
    if (!(fabs(x) < 0x1p52)) return x;
    int64_t whole = (int64_t)x;
    return (double)(whole - ((double)whole > x));
}

/* Here and elsewhere, `0.0 - x` and `x + 0.0` avoid -0.0, which would be stored differently from 0.0. */
INLINE double round_up(double x) { return 0.0 - round_down(-x); }

INLINE uint64_t bits_of(double x) {
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

INLINE double from_bits(uint64_t bits) {
    double x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

#define SIGN_BIT (1ull << 63)
#define MANTISSA_BITS 52
#define EXPONENT_BIAS 1023

/* For exponents from -1022 to 1023. */
INLINE double power_of_two(int64_t exponent) {
    return from_bits((uint64_t)(exponent + EXPONENT_BIAS) << MANTISSA_BITS);
}

/* floor(log2(x)) for a positive, normal x. */
INLINE int64_t exponent_of(double x) { return (int64_t)(bits_of(x) >> MANTISSA_BITS) - EXPONENT_BIAS; }

/* Numbers the doubles in ascending order, so that neighbouring doubles get neighbouring integers. */
INLINE uint64_t ordinal(double x) {
    uint64_t bits = bits_of(x);
    return bits & SIGN_BIT ? 0 - bits : bits | SIGN_BIT;
}

INLINE double from_ordinal(uint64_t number) { return from_bits(number & SIGN_BIT ? number ^ SIGN_BIT : 0 - number); }

/* Half of hi - lo. The whole difference can overflow, and ratios of distances don't mind the factor. */
INLINE double half_distance(double lo, double hi) { return 0.5 * hi - 0.5 * lo; }

/* Where x lies between lo (0) and hi (1), and the reverse. */
INLINE double position_between(double x, double lo, double hi) {
    return clamp(half_distance(lo, x) / half_distance(lo, hi), 0, 1);
}
INLINE double interpolate(double lo, double hi, double position) {
    return clamp(lo * (1 - position) + hi * position, lo, hi);
}

/* How many of `size` ascending numbers are less than x. The loop has no branch to mispredict. */
INLINE size_t count_below(const double *numbers, size_t size, double x) {
    size_t count = 0;
    for (size_t choices = size + 1; choices > 1; choices -= choices / 2)
        count += numbers[count + choices / 2 - 1] < x ? choices / 2 : 0;
    return count;
}

/* The SplitMix64 generator, as a number in [0, 1). Callers seed it from the data, so results can be repeated. */
INLINE double next_random(uint64_t *state) {
    uint64_t bits = *state += 0x9E3779B97F4A7C15u;
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9u;
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EBu;
    return (double)(int64_t)((bits ^ bits >> 31) >> 11) * 0x1p-53;
}
