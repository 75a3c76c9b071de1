# Bitmaps that say at which times each series has samples. A row is a series; bit b is in byte b // 8.
#
# In a steady fleet most series have the same row as the one before, so the loops look for that first.

cdef extern from *:
    int lowest_bit "__builtin_ctz"(unsigned int) nogil


def set_bits(uint8_t[:, ::1] bitmaps, const int32_t[::1] rows, const int32_t[::1] bits):
    cdef Py_ssize_t i
    with nogil:
        for i in range(rows.shape[0]):
            bitmaps[rows[i], bits[i] >> 3] |= 1 << (bits[i] & 7)


def map_bits(
    const uint8_t[:, ::1] source, const int32_t[::1] bits, uint8_t[:, ::1] target, const int32_t[::1] rows
):
    """For each bit b set in source row r, set bits[b] in target row rows[r]. A -1 in either skips it."""
    cdef Py_ssize_t width = source.shape[1], target_width = target.shape[1], row, i, mapped_row = -1
    cdef uint8_t[::1] mapped = np.zeros(target_width, np.uint8)
    cdef uint8_t *into
    cdef unsigned int byte
    cdef int32_t bit
    with nogil:
        for row in range(source.shape[0]):
            if rows[row] < 0:
                continue
            if mapped_row < 0 or memcmp(&source[row, 0], &source[mapped_row, 0], width):
                mapped_row = row
                memset(&mapped[0], 0, target_width)
                for i in range(width):
                    byte = source[row, i]
                    while byte:
                        bit = bits[8 * i + lowest_bit(byte)]
                        byte &= byte - 1
                        if bit >= 0:
                            mapped[bit >> 3] |= 1 << (bit & 7)
            into = &target[rows[row], 0]
            for i in range(target_width):
                into[i] |= mapped[i]


def count_bits(const uint8_t[:, ::1] bitmaps, const int32_t[::1] groups, Py_ssize_t group_count):
    """For each group and bit, how many of the group's rows have it set. Rows of a group should be together."""
    cdef Py_ssize_t width = bitmaps.shape[1], size = bitmaps.shape[0], row = 0, repeats, i
    cdef unsigned int byte
    result = np.zeros((group_count, 8 * width), np.int32)
    cdef int32_t[:, ::1] counts = result
    with nogil:
        while row < size:
            repeats = 1
            while (
                row + repeats < size
                and groups[row + repeats] == groups[row]
                and not memcmp(&bitmaps[row + repeats, 0], &bitmaps[row, 0], width)
            ):
                repeats += 1
            for i in range(width):
                byte = bitmaps[row, i]
                while byte:
                    counts[groups[row], 8 * i + lowest_bit(byte)] += repeats
                    byte &= byte - 1
            row += repeats
    return result


def order_by_code(const int64_t[::1] codes, Py_ssize_t bound):
    """A stable counting sort of codes below `bound`: the order of the rows, and where each code's begin."""
    order, starts = np.empty(codes.shape[0], np.int64), np.zeros(bound + 2, np.int64)
    cdef int64_t[::1] placed = order, next_place = starts
    cdef Py_ssize_t i
    with nogil:
        for i in range(codes.shape[0]):
            next_place[codes[i] + 2] += 1
        for i in range(bound):
            next_place[i + 2] += next_place[i + 1]
        for i in range(codes.shape[0]):
            placed[next_place[codes[i] + 1]] = i
            next_place[codes[i] + 1] += 1
    return order, starts[: bound + 1]
