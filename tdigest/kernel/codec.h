/* The native stored form. docs/library.md specifies the bytes. */
#pragma once

#include "digest.h"
#include "records.h"

#define FORMAT_VERSION 1
#define MAX_HEADER 64

enum { SCALE_BITS = 7, FRACTIONAL = 8, ENDS_IN_MAX = 16, ONE_VALUE = 32, KNOWN_FLAGS = 63 };

/* Decoders return NULL or what is wrong. Callers tell these two from damage by address. */
static const char NEWER_FORMAT[] = "newer format", OUT_OF_MEMORY[] = "out of memory";

INLINE size_t encoded_bound(const Digest *d) { return MAX_HEADER + MAX_RECORD * centroid_count(d); }

/* Writes a settled digest and returns its length. */
static size_t encode(const Digest *d, bool compact, uint8_t *start) {
    const Totals *totals = &d->totals;
    size_t size = centroid_count(d);
    bool ends_in_max = size && centroid_at(d, size - 1).hi == totals->max;
    bool one_value = size && totals->sum == totals->min;
    uint8_t lattice = 0;
    for (double per_unit = 1; per_unit <= d->grain.per_unit; per_unit *= 10) lattice++;

    uint8_t *out = start;
    *out++ = 't', *out++ = 'D', *out++ = FORMAT_VERSION;
    *out++ = (uint8_t)(d->scale | !d->grain.whole * FRACTIONAL | ends_in_max * ENDS_IN_MAX | one_value * ONE_VALUE);
    *out++ = lattice;
    out = put_varint(put_varint(out, d->compression), size);
    if (size) {
        out = put_double(out, totals->min);
        if (!ends_in_max) out = put_double(out, totals->max);
        if (!one_value) out = put_double(out, totals->sum);
        if (!d->grain.whole) out = put_double(out, totals->count);
    }
    Context context = first_context(d->grain, totals->min);
    bool ranges = !compact && !d->points && !d->grain.per_unit && d->grain.whole;
    for (size_t i = 0; i < size; i++) {
        if (ranges && !is_point(&d->centroids.at[i])) {
            const Centroid *next = d->centroids.at + i;
            out = put_ranges(out, &context, &next, d->centroids.at + size);
            if ((i = (size_t)(next - d->centroids.at)) == size) break;
        }
        Centroid c = centroid_at(d, i);
        /* An exact digest stays exact, and so do the extremes. */
        if (compact && !d->points && i && i + 1 < size && (d->grain.per_unit || !needs_exact_ends(&d->centroids, i))) out = put_compact(out, &context, &c, centroid_at(d, i + 1).lo);
        else out = put_exact(out, &context, &c);
    }
    return (size_t)(put_bytes(out, checksum(start, (size_t)(out - start)), 4) - start);
}

/* Every version starts with the tag and its number, and ends with the checksum. */
static const char *check_envelope(const uint8_t *data, size_t length) {
    if (length < 7) return "too short";
    if (data[0] != 't' || data[1] != 'D') return "it does not start with the tag 'tD'";
    uint32_t stored;
    memcpy(&stored, data + length - 4, 4);
    if (stored != checksum(data, length - 4)) return "the checksum does not match, so it is damaged or cut short";
    if (data[2] > FORMAT_VERSION) return NEWER_FORMAT;
    return data[2] ? NULL : "there is no format version 0";
}

/* Initialises *d from the fixed fields, and leaves *in after them. */
static const char *read_header(Source *in, Digest *d, int *flags, size_t *size) {
    get_bytes(in, 3);
    *flags = (int)get_bytes(in, 1);
    uint64_t lattice = get_bytes(in, 1), compression = get_varint(in), count = get_varint(in);
    int scale = *flags & SCALE_BITS;
    if (in->overrun) return "the header is cut short";
    if (*flags & ~KNOWN_FLAGS || scale >= SCALE_COUNT || lattice > MAX_DECIMALS + 1) return "unknown flags";
    if (compression < MIN_COMPRESSION || compression > MAX_COMPRESSION) return "the compression is out of range";
    if (count > (uint64_t)(in->end - in->at) / 2) return "it declares more centroids than it holds";
    if (count > compression && is_normalized(scale)) return "it has more centroids than its compression allows";
    digest_init(d, (size_t)compression, scale);
    if (count) d->grain = (Grain){lattice > 0, !(*flags & FRACTIONAL)};
    for (; lattice > 1 && count; lattice--) d->grain.per_unit *= 10;
    *size = (size_t)count;
    return NULL;
}

INLINE const char *read_centroids(Source *source, Digest *d, int flags, size_t size, bool lattice) {
    Source in = *source;
    Totals *totals = &d->totals;
    Grain grain = d->grain;
    totals->min = get_double(&in);
    if (!(flags & ENDS_IN_MAX)) totals->max = get_double(&in);
    totals->sum = flags & ONE_VALUE ? totals->min : get_double(&in);
    if (!grain.whole) totals->count = get_double(&in);
    if (!isfinite(totals->min) || snap(grain, totals->min) != totals->min) return "the minimum is not a valid value";
    if (!reserve(&d->centroids, size)) return OUT_OF_MEMORY;

    Context context = first_context(grain, totals->min);
    double total = 0;
    for (size_t i = 0; i < size; i++) {
        if (!lattice && in.at < in.end && (*in.at & 7) == RANGE) {
            i = (size_t)(get_ranges(&in.at, in.end, &context, d->centroids.at + i, d->centroids.at + size, &total) - d->centroids.at);
            if (i == size) break;
        }
        double previous = context.end;
        Centroid c = get_record(&in, &context, lattice);
        if (in.overrun) return "a centroid is cut short or malformed";
        if (!(previous <= c.lo && c.lo <= c.mean && c.mean <= c.hi)) return "centroids are out of order or not finite";
        if (!(c.weight > 0)) return "a weight is not positive";
        if (c.weight == 1 && grain.whole && !is_point(&c)) return "a single sample has a range";
        total += c.weight;
        assign(&d->centroids.at[i], &c);
    }
    d->centroids.size = size;
    *source = in;

    if (flags & ENDS_IN_MAX) totals->max = context.end;
    if (grain.whole) totals->count = total;
    if (!(context.end <= totals->max && isfinite(totals->max))) return "the maximum is not finite or below a centroid";
    if (!(totals->count <= MAX_TOTAL && fabs(total - totals->count) <= 5 * COUNT_TOLERANCE * totals->count))
        return "the count does not match the weights";
    if (!sum_is_possible(totals)) return "the sum does not fit the count, minimum and maximum";
    Grain checked = checked_grain(grain, totals);
    if (checked.whole != grain.whole || checked.per_unit != grain.per_unit) return "the flags do not fit the data";
    return finish(d) == OK ? NULL : OUT_OF_MEMORY;
}

/* Fills *d, which must own nothing, and owns nothing after an error. The envelope must have been checked. */
static const char *decode(const uint8_t *data, size_t length, Digest *d) {
    Source in = {data, data + length - 4, false};
    int flags;
    size_t size;
    const char *problem = read_header(&in, d, &flags, &size);
    if (!problem && size) problem = d->grain.per_unit ? read_centroids(&in, d, flags, size, true) : read_centroids(&in, d, flags, size, false);
    if (!problem && in.at != in.end) problem = "there are bytes after the last centroid";
    if (problem) digest_free(d);
    return problem;
}

/* Checks the envelope and reads the settings, without the centroids. */
static const char *peek(const uint8_t *data, size_t length, Digest *d, size_t *size) {
    int flags;
    const char *problem = check_envelope(data, length);
    return problem ? problem : read_header(&(Source){data, data + length - 4, false}, d, &flags, size);
}
