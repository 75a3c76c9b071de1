/* CRC-32, with the same results as zlib.crc32. */
#pragma once

#include "numbers.h"

#if defined(__x86_64__)
#include <wmmintrin.h>
#endif

/* Both are set once by fill_crc_tables, and only read after that. */
static uint32_t crc_tables[16][256];
static bool has_carryless_multiply;

static void fill_crc_tables(void) {
    const uint32_t polynomial = 0xEDB88320u;
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t crc = byte;
        for (int table = 0; table < 16; table++) {
            for (int bit = 0; bit < 8; bit++) crc = crc >> 1 ^ (crc & 1 ? polynomial : 0);
            crc_tables[table][byte] = crc;
        }
    }
#if defined(__x86_64__)
    has_carryless_multiply = __builtin_cpu_supports("pclmul");
#endif
}

/* Continues a CRC by table look-ups, sixteen bytes a step ("slicing by 16"). */
static uint32_t crc_by_tables(uint32_t crc, const uint8_t *data, size_t size) {
    for (; size >= 16; data += 16, size -= 16) {
        uint32_t head, rest = 0;
        memcpy(&head, data, 4);
        for (int i = 4; i < 16; i++) rest ^= crc_tables[15 - i][data[i]];
        head ^= crc;
        crc = rest ^ crc_tables[15][head & 255] ^ crc_tables[14][head >> 8 & 255] ^
              crc_tables[13][head >> 16 & 255] ^ crc_tables[12][head >> 24];
    }
    for (; size; data++, size--) crc = crc >> 8 ^ crc_tables[0][(crc ^ *data) & 255];
    return crc;
}

#if defined(__x86_64__)
#define CARRYLESS __attribute__((target("pclmul")))

/* Moves 16 bytes forward in the message, by the distance that `powers` stands for, and adds them to `next`. */
CARRYLESS INLINE __m128i crc_advance(__m128i block, __m128i powers, __m128i next) {
    return _mm_clmulepi64_si128(block, powers, 0x00) ^ _mm_clmulepi64_si128(block, powers, 0x11) ^ next;
}

/* The same as crc_by_tables for at least 64 bytes, several times faster. It shortens the message to 16 bytes
 * with the same remainder. The constants are the powers of x, modulo the polynomial, for 64 and 16 bytes. */
CARRYLESS static uint32_t crc_by_multiplying(uint32_t crc, const uint8_t *data, size_t size) {
    const __m128i by_64 = _mm_set_epi64x(0x1C6E41596, 0x154442BD4), by_16 = _mm_set_epi64x(0xCCAA009E, 0x1751997D0);
    const __m128i *next = (const __m128i *)data;
    __m128i lanes[4];
    for (int i = 0; i < 4; i++) lanes[i] = _mm_loadu_si128(next++);
    lanes[0] ^= _mm_cvtsi32_si128((int)crc);
    for (size -= 64; size >= 64; size -= 64)
        for (int i = 0; i < 4; i++) lanes[i] = crc_advance(lanes[i], by_64, _mm_loadu_si128(next++));
    __m128i rest = lanes[0];
    for (int i = 1; i < 4; i++) rest = crc_advance(rest, by_16, lanes[i]);
    for (; size >= 16; size -= 16) rest = crc_advance(rest, by_16, _mm_loadu_si128(next++));
    return crc_by_tables(crc_by_tables(0, (const uint8_t *)&rest, 16), (const uint8_t *)next, size);
}
#endif

static uint32_t checksum(const uint8_t *data, size_t size) {
#if defined(__x86_64__)
    if (size >= 64 && has_carryless_multiply) return ~crc_by_multiplying(~0u, data, size);
#endif
    return ~crc_by_tables(~0u, data, size);
}
