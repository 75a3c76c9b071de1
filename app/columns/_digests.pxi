# Merging and reading columns of stored digests.

cdef enum:
    SCALE_K2 = 2
    GATHERED_VALUES = 16384  # what the kernel takes at a time from a long array
    MOST_REPEATS = 4  # up to this weight, repeating a value is cheaper than sorting it with its weight
    ROWS_AHEAD = 4
    CACHE_LINE = 64

cdef extern from *:
    void prefetch "__builtin_prefetch"(const void *address) nogil


cdef inline int require(Status status) except -1 nogil:
    if status != OK:
        with gil:
            raise MemoryError() if status == NO_MEMORY else ValueError("a digest refused its samples")
    return 0


cdef inline bint load(const uint8_t *data, size_t length, Digest *digest) noexcept nogil:
    """Decodes a digest whose checksum has been checked. If that fails, there is nothing to free."""
    digest_init(digest, MIN_COMPRESSION_, SCALE_K2)
    return decode(data, length, digest) == NULL


cdef int append_digest(Builder out, Digest *digest, bint compact) except -1 nogil:
    require(settle(digest))
    cdef uint8_t *space = out.reserve(encoded_bound(digest))
    out.size += encode(digest, compact, space)
    return 0


cdef inline bint is_small_enough(const uint8_t *data, size_t length, size_t compression, Exact *scratch) noexcept nogil:
    """Whether merging a digest alone at this compression would leave it as it is."""
    cdef uint64_t own_compression = 0, size = 0
    read_varint(read_varint(data + 5, data + length, &own_compression), data + length, &size)
    return own_compression <= compression or (size <= compression and read_exact(data, length, scratch))


cdef class Merger:
    """Merges stored digests into one. Exact values are gathered and added in bulk, as `update` would."""

    cdef Digest merged
    cdef Digest decoded[MERGE_CHUNK]
    cdef size_t decoded_count, value_count, weighted_count
    cdef double values[GATHERED_VALUES + MOST_EXACT_VALUES * MOST_REPEATS]
    cdef double weighted[GATHERED_VALUES + MOST_EXACT_VALUES]
    cdef double weights[GATHERED_VALUES + MOST_EXACT_VALUES]
    cdef double sum, sum_error  # of the stored sums, which can be more exact than the centroids
    cdef Exact exact

    def __dealloc__(self):
        self.begin(MIN_COMPRESSION_)

    cdef void begin(self, size_t compression) noexcept nogil:
        self.free_decoded()
        digest_free(&self.merged)
        digest_init(&self.merged, compression, SCALE_K2)
        self.value_count = self.weighted_count = 0
        self.sum = self.sum_error = 0

    cdef void free_decoded(self) noexcept nogil:
        while self.decoded_count:
            self.decoded_count -= 1
            digest_free(&self.decoded[self.decoded_count])

    cdef int add(self, const uint8_t *data, size_t length) except -1 nogil:
        """0 if the digest is damaged, and so was left out."""
        if check_envelope(data, length) != NULL:
            return 0
        if read_exact(data, length, &self.exact):
            add_exactly(&self.sum, &self.sum_error, self.exact.sum)
            self.gather()
            if self.value_count + self.weighted_count >= GATHERED_VALUES:
                self.add_gathered()
            return 1
        if not load(data, length, &self.decoded[self.decoded_count]):
            return 0
        add_exactly(&self.sum, &self.sum_error, self.decoded[self.decoded_count].totals.sum)
        self.decoded_count += 1
        if self.decoded_count == MERGE_CHUNK:
            self.add_decoded()
        return 1

    cdef void gather(self) noexcept nogil:
        cdef Exact *exact = &self.exact
        cdef size_t i, repeat
        if exact.count == exact.size:
            memcpy(&self.values[self.value_count], exact.values, exact.size * sizeof(double))
            self.value_count += exact.size
            return
        for i in range(exact.size):
            if exact.weights[i] <= MOST_REPEATS:
                for repeat in range(<size_t>exact.weights[i]):
                    self.values[self.value_count] = exact.values[i]
                    self.value_count += 1
            else:
                self.weighted[self.weighted_count] = exact.values[i]
                self.weights[self.weighted_count] = exact.weights[i]
                self.weighted_count += 1

    cdef int add_gathered(self) except -1 nogil:
        cdef size_t culprit = 0
        require(digest_update(&self.merged, self.values, NULL, self.value_count, &culprit))
        require(digest_update(&self.merged, self.weighted, self.weights, self.weighted_count, &culprit))
        self.value_count = self.weighted_count = 0
        return 0

    cdef int add_decoded(self) except -1 nogil:
        cdef const Digest *parts[MERGE_CHUNK]
        cdef size_t i
        for i in range(self.decoded_count):
            parts[i] = &self.decoded[i]
        require(digest_merge_many(&self.merged, parts, self.decoded_count))
        self.free_decoded()
        return 0

    cdef int finish(self, Builder out, bint compact) except -1 nogil:
        if self.decoded_count:
            self.add_decoded()
        self.add_gathered()
        if self.merged.totals.count:
            self.merged.totals.sum, self.merged.totals.sum_error = self.sum + self.sum_error, 0
            append_digest(out, &self.merged, compact)
        return 0


# A Merger is over half a megabyte, and a new one is filled with zeros, so they are used again.
cdef list idle_mergers = []


def merge_digests(
    digests, const int64_t[::1] order, const int64_t[::1] starts, size_t compression, bint compact
):
    """One digest for each group of rows, order[starts[g]:starts[g + 1]]; and the rows that were damaged.

    A group with no sound row gets no bytes.
    """
    cdef Column column = Column(digests)
    cdef Py_ssize_t groups = starts.shape[0] - 1, group, position, row
    cdef Builder out = Builder(groups)
    cdef Merger merger = idle_mergers.pop() if idle_mergers else Merger()
    cdef const uint8_t *data
    cdef size_t length
    damaged = np.zeros(column.size, np.uint8)
    cdef uint8_t[::1] is_damaged = damaged
    with nogil:
        for group in range(groups):
            if starts[group + 1] - starts[group] == 1:
                row = order[starts[group]]
                data, length = row_start(column, row), row_size(column, row)
                if check_envelope(data, length) == NULL and is_small_enough(data, length, compression, &merger.exact):
                    out.append(data, length)
                    out.end_row()
                    continue
            merger.begin(compression)
            for position in range(starts[group], starts[group + 1]):
                row = order[position]
                # A group's rows lie far apart, and waiting for memory would cost more than reading one.
                if position + 2 * ROWS_AHEAD < order.shape[0]:
                    prefetch(&column.offsets[order[position + 2 * ROWS_AHEAD]])
                    data = row_start(column, order[position + ROWS_AHEAD])
                    prefetch(data)
                    prefetch(data + CACHE_LINE)
                if not merger.add(row_start(column, row), row_size(column, row)):
                    is_damaged[row] = True
            merger.finish(out, compact)
            out.end_row()
        merger.begin(compression)
    idle_mergers.append(merger)
    return out.finish(), np.flatnonzero(damaged)


def summarize(digests):
    """A row for each digest: count, sum, min and max. All are NaN if it is damaged."""
    cdef Column column = Column(digests)
    cdef Py_ssize_t row
    result = np.full((column.size, 4), np.nan)
    cdef double[:, ::1] out = result
    cdef Exact exact
    cdef Digest digest
    cdef Index index
    cdef const uint8_t *data
    cdef size_t length
    with nogil:
        for row in range(column.size):
            data, length = row_start(column, row), row_size(column, row)
            if check_envelope(data, length) != NULL:
                continue
            if read_exact(data, length, &exact):
                out[row, 0], out[row, 1] = exact.count, exact.sum
                out[row, 2], out[row, 3] = exact.values[0], exact.values[exact.size - 1]
            elif load(data, length, &digest):
                out[row, 0], out[row, 1] = digest.totals.count, digest.totals.sum
                out[row, 2], out[row, 3] = digest.totals.min, digest.totals.max
                if digest.totals.count and not isfinite(digest.totals.sum):
                    if not index_open(&index, &digest):
                        digest_free(&digest)
                        require(NO_MEMORY)
                    out[row, 1] = trimmed_mean(&index, 0, 1) * digest.totals.count
                    free(index.ranks)
                digest_free(&digest)
    return result
