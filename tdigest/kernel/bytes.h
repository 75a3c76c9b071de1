/* Little-endian numbers and varints. */
#pragma once

#include "checksum.h"

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "the stored form is little-endian, and so must the machine be"
#endif

/* Writers return the next free byte, and need eight bytes of slack after it. */
INLINE uint8_t *put_bytes(uint8_t *out, uint64_t number, size_t size) { return memcpy(out, &number, 8), out + size; }
INLINE uint8_t *put_double(uint8_t *out, double x) { return memcpy(out, &x, 8), out + 8; }
INLINE uint8_t *put_float(uint8_t *out, float x) { return memcpy(out, &x, 4), out + 4; }

INLINE uint64_t two_byte_varint(uint64_t number) { return number + (number & 0x3F80) + 128; }

INLINE uint8_t *put_varint(uint8_t *out, uint64_t number) {
    if (number < 1 << 14) {
        size_t more = number >= 128;
        return put_bytes(out, number + (number & 0x3F80) + (more << 7), 1 + more);
    }
    for (; number >= 128; number >>= 7) *out++ = (uint8_t)(number | 128);
    *out++ = (uint8_t)number;
    return out;
}

INLINE uint8_t *put_signed(uint8_t *out, int64_t number) {
    return put_varint(out, (uint64_t)number << 1 ^ (uint64_t)(number >> 63));
}

/* Reading past the end gives zeros and sets `overrun`. */
typedef struct {
    const uint8_t *at, *end;
    bool overrun;
} Source;

INLINE uint64_t get_bytes(Source *in, size_t size) {
    uint64_t number = 0;
    size_t left = (size_t)(in->end - in->at);
    if (left >= 8) {
        memcpy(&number, in->at, 8);
        number &= ~0ull >> (64 - 8 * size);
    } else if (left >= size) {
        for (size_t i = 0; i < size; i++) number |= (uint64_t)in->at[i] << 8 * i;
    } else {
        return in->overrun = true, 0;
    }
    in->at += size;
    return number;
}

INLINE double get_double(Source *in) {
    uint64_t bits = get_bytes(in, 8);
    double x;
    memcpy(&x, &bits, 8);
    return x + 0.0;
}

INLINE float get_float(Source *in) {
    uint32_t bits = (uint32_t)get_bytes(in, 4);
    float x;
    memcpy(&x, &bits, 4);
    return x;
}

INLINE uint64_t get_varint(Source *in) {
    if (in->end - in->at >= 2) {
        uint64_t first = in->at[0], second = in->at[1];
        if (first < 128) return in->at += 1, first;
        if (second < 128) return in->at += 2, first - 128 + (second << 7);
    }
    uint64_t number = 0;
    for (int shift = 0; shift < 63 && in->at < in->end; shift += 7) {
        uint8_t byte = *in->at++;
        number |= (uint64_t)(byte & 127) << shift;
        if (byte < 128) return number;
    }
    return in->overrun = true, 0;
}

INLINE int64_t get_signed(Source *in) {
    uint64_t number = get_varint(in);
    return (int64_t)(number >> 1) ^ -(int64_t)(number & 1);
}
