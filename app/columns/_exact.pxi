# Reading an exact digest straight from its stored form, which docs/library.md specifies.
#
# Most rows of a fleet hold a handful of values. Decoding each into a Digest would cost several allocations,
# which is many times the work of merging its values. Whatever is unusual is left to the kernel's decoder.

cdef enum:
    MOST_EXACT_VALUES = 4096  # twice the largest --compression, rounded up
    CHECKSUM_BYTES = 4
    SHORTEST_EXACT = 20  # the header, a minimum, one record and the checksum
    MAX_IS_OMITTED = 16
    SUM_IS_OMITTED = 32
    SCALE_BITS = 7
    MOST_DECIMALS = 9

cdef double[MOST_DECIMALS + 1] POWERS_OF_TEN = [1, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9]


cdef struct Exact:
    size_t size
    double count, sum
    double values[MOST_EXACT_VALUES]  # ascending
    double weights[MOST_EXACT_VALUES]


cdef inline const uint8_t *read_varint(const uint8_t *at, const uint8_t *end, uint64_t *out) noexcept nogil:
    """The position after the number, or NULL if it is cut short."""
    cdef uint64_t number = 0
    cdef int shift = 0
    while at != NULL and at < end and shift < 63:
        number |= <uint64_t>(at[0] & 127) << shift
        if at[0] < 128:
            out[0] = number
            return at + 1
        at += 1
        shift += 7
    return NULL


cdef inline const uint8_t *read_double(const uint8_t *at, const uint8_t *end, double *out) noexcept nogil:
    if at == NULL or end - at < 8:
        return NULL
    memcpy(out, at, 8)
    return at + 8


cdef bint read_exact(const uint8_t *data, size_t length, Exact *out) noexcept nogil:
    """True if every centroid is one value with a whole weight. The checksum must have been checked."""
    cdef const uint8_t *end = data + length - CHECKSUM_BYTES
    cdef uint64_t compression = 0, size = 0, head = 0, step = 0, i
    cdef double least = 0, per_unit = 0, position = 0, count = 0
    if length < SHORTEST_EXACT or data[3] & ~(SCALE_BITS | SUM_IS_OMITTED) != MAX_IS_OMITTED:
        return False
    if data[4] > MOST_DECIMALS + 1:
        return False
    cdef const uint8_t *at = read_varint(read_varint(data + 5, end, &compression), end, &size)
    at = read_double(at, end, &least)
    out.sum = least
    if not data[3] & SUM_IS_OMITTED:
        at = read_double(at, end, &out.sum)
    if at == NULL or not 0 < size <= MOST_EXACT_VALUES or not isfinite(out.sum):
        return False
    if data[4]:
        per_unit = POWERS_OF_TEN[data[4] - 1]
        position = rint(least * per_unit)
    for i in range(size):
        # The low three bits are the record's kind, of which 0 and 1 hold one value. The rest is its weight.
        at = read_varint(at, end, &head)
        if at == NULL or head & 6 or head < 8:
            return False
        if per_unit:
            at = read_varint(at, end, &step)
            position += <double><int64_t>step
            out.values[i] = position / per_unit
        else:
            at = read_double(at, end, &out.values[i])
        out.weights[i] = <double><int64_t>(head >> 3)
        count += out.weights[i]
    out.size, out.count = size, count
    return at == end and out.values[0] == least
