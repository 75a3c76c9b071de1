/* Little-endian numbers, varints and CRC-32. */
#pragma once

#include "centroid.h"

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "the stored form is little-endian, and so must the machine be"
#endif

static uint32_t crc_tables[16][256];

static void fill_crc_tables(void) {
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t crc = byte;
        for (int table = 0; table < 16; table++) {
            for (int bit = 0; bit < 8; bit++) crc = crc >> 1 ^ (crc & 1 ? 0xEDB88320u : 0);
            crc_tables[table][byte] = crc;
        }
    }
}

/* The same value as zlib.crc32, sixteen bytes a step. */
static uint32_t checksum(const uint8_t *data, size_t size) {
    uint32_t crc = ~0u;
    for (; size >= 16; data += 16, size -= 16) {
        uint32_t head, rest = 0;
        memcpy(&head, data, 4);
        for (int i = 4; i < 16; i++) rest ^= crc_tables[15 - i][data[i]];
        head ^= crc;
        crc = rest ^ crc_tables[15][head & 255] ^ crc_tables[14][head >> 8 & 255] ^
              crc_tables[13][head >> 16 & 255] ^ crc_tables[12][head >> 24];
    }
    for (; size; data++, size--) crc = crc >> 8 ^ crc_tables[0][(crc ^ *data) & 255];
    return ~crc;
}

/* Writers return the next free byte, and need eight bytes of slack after it. */
INLINE uint8_t *put_bytes(uint8_t *out, uint64_t number, size_t size) { return memcpy(out, &number, 8), out + size; }
INLINE uint8_t *put_double(uint8_t *out, double x) { return memcpy(out, &x, 8), out + 8; }
INLINE uint8_t *put_float(uint8_t *out, float x) { return memcpy(out, &x, 4), out + 4; }

INLINE uint8_t *put_varint(uint8_t *out, uint64_t number) {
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
