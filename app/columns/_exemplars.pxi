# Merging columns of exemplars. exemplars.py describes their bytes.

cdef enum:
    KEPT = 5
    EXEMPLAR_HEADER = 17  # the value, the time, and the length of the trace id

EXEMPLARS_KEPT = KEPT


cdef inline double exemplar_value(const uint8_t *exemplar) noexcept nogil:
    cdef double value
    memcpy(&value, exemplar, sizeof(double))
    return value


cdef inline size_t exemplar_size(const uint8_t *exemplar) noexcept nogil:
    return EXEMPLAR_HEADER + exemplar[EXEMPLAR_HEADER - 1]


def merge_exemplars(exemplars, const int64_t[::1] order, const int64_t[::1] starts):
    """For each group of rows, as in merge_digests, its largest exemplars."""
    cdef Column column = Column(exemplars)
    cdef Py_ssize_t groups = starts.shape[0] - 1, group, position, kept, place
    cdef Builder out = Builder(groups)
    cdef const uint8_t *best[KEPT + 1]
    cdef const uint8_t *at
    cdef const uint8_t *end
    with nogil:
        for group in range(groups):
            kept = 0
            for position in range(starts[group], starts[group + 1]):
                at = row_start(column, order[position])
                end = at + row_size(column, order[position])
                while end - at >= EXEMPLAR_HEADER and <size_t>(end - at) >= exemplar_size(at):
                    place = kept
                    while place and exemplar_value(best[place - 1]) < exemplar_value(at):
                        best[place] = best[place - 1]
                        place -= 1
                    best[place] = at
                    kept = min(kept + 1, <Py_ssize_t>KEPT)
                    at += exemplar_size(at)
            for place in range(kept):
                out.append(best[place], exemplar_size(best[place]))
            out.end_row()
    return out.finish()


def largest_exemplars(exemplars):
    """The largest value in each row, or NaN if it has none."""
    cdef Column column = Column(exemplars)
    cdef Py_ssize_t row
    result = np.full(column.size, np.nan)
    cdef double[::1] out = result
    with nogil:
        for row in range(column.size):
            if row_size(column, row) >= EXEMPLAR_HEADER:
                out[row] = exemplar_value(row_start(column, row))
    return result
