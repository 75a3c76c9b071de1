# Ranks and quantiles of unions of stored digests.
#
# The rank of a value in a union is the sum of its ranks in the members, so a quantile is found by searching
# for the value whose rank reaches the target. That costs a small part of a merge, adds no error of its own,
# and lets each member have its own weight.

# Ranks and shares are rounded. These keep a sample that reaches its target exactly from missing it.
cdef double TARGET_SLACK = 1 - 1e-13
cdef double SHARE_SLACK = 1 - 1e-15


cdef struct Decoded:
    Digest digest
    Index index
    bint is_open
    Py_ssize_t uses  # still to come; at zero it is freed
    double q, quantile  # the last quantile asked of it, since overlapping windows ask for the same


cdef struct Member:
    Decoded *decoded
    double weight
    double at_low, at_high, at_probe  # its shares at or below the bracket's ends, and the value being tried


cdef class Decoder:
    """Decodes each digest at its first use and frees it after its last, so a sliding window holds few."""

    cdef Column column
    cdef Py_ssize_t size
    cdef Decoded *slots
    cdef Member *members  # room for the members of any one union

    def __cinit__(self, digests, const int64_t[::1] places):
        self.column = Column(digests)
        self.slots = <Decoded *>calloc(self.column.size + 1, sizeof(Decoded))
        self.members = <Member *>calloc(places.shape[0] + 1, sizeof(Member))
        if self.slots == NULL or self.members == NULL:
            raise MemoryError
        self.size = self.column.size
        for member in range(places.shape[0]):
            self.slots[places[member]].uses += 1

    def __dealloc__(self):
        for place in range(self.size):
            close_slot(&self.slots[place])
        free(self.slots)
        free(self.members)

    cdef Decoded *get(self, Py_ssize_t place) except NULL nogil:
        cdef Decoded *slot = &self.slots[place]
        if not slot.is_open:
            open_slot(slot, row_start(self.column, place), row_size(self.column, place))
        return slot

    cdef void release(self, Py_ssize_t place) noexcept nogil:
        self.slots[place].uses -= 1
        if not self.slots[place].uses:
            close_slot(&self.slots[place])


cdef int open_slot(Decoded *slot, const uint8_t *data, size_t length) except -1 nogil:
    """The digest's checksum was checked when it was read."""
    digest_init(&slot.digest, MIN_COMPRESSION_, SCALE_K2)
    cdef const char *problem = decode(data, length, &slot.digest)
    if problem != NULL:
        with gil:
            raise MemoryError() if problem == OUT_OF_MEMORY else ValueError(problem.decode())
    if not index_open(&slot.index, &slot.digest):
        digest_free(&slot.digest)
        require(NO_MEMORY)
    slot.is_open, slot.q = True, NAN
    return 0


cdef void close_slot(Decoded *slot) noexcept nogil:
    if slot.is_open:
        free(slot.index.ranks)
        digest_free(&slot.digest)
        slot.is_open = False


cdef inline double rank_in(const Decoded *slot, double x, bint mid) noexcept nogil:
    if not slot.digest.totals.count:
        return 0
    cdef double rank = curve_cdf(&slot.index, x, mid) * slot.digest.totals.count
    # A share times a count can miss the whole number, or with `mid` the half, that it came from.
    cdef double nearest = rint(2 * rank) / 2
    return nearest if fabs(rank - nearest) <= 1e-15 * rank else rank


def digest_ranks(digests, const double[::1] points, bint mid=False):
    result = np.empty((len(digests), points.shape[0]))
    cdef double[:, ::1] out = result
    cdef Decoder decoder = Decoder(digests, np.arange(len(digests)))
    cdef Py_ssize_t row, column
    with nogil:
        for row in range(decoder.size):
            slot = decoder.get(row)
            for column in range(points.shape[0]):
                out[row, column] = rank_in(slot, points[column], mid)
            decoder.release(row)
    return result


def union_ranks(
    digests,
    const int64_t[::1] bounds,
    const int64_t[::1] places,
    const double[::1] scales,
    const double[:, ::1] points,
):
    result = np.zeros((points.shape[0], points.shape[1]))
    cdef double[:, ::1] out = result
    cdef Decoder decoder = Decoder(digests, places)
    cdef Py_ssize_t union, member, column
    for union in range(points.shape[0]):
        for member in range(bounds[union], bounds[union + 1]):
            slot = decoder.get(places[member])
            for column in range(points.shape[1]):
                out[union, column] += scales[member] * rank_in(slot, points[union, column], False)
            decoder.release(places[member])
    return result


def union_quantiles(
    digests,
    const int64_t[::1] bounds,
    const int64_t[::1] places,
    const double[::1] scales,
    const double[::1] shares,
):
    result = np.full(shares.shape[0], np.nan)
    cdef double[::1] out = result
    cdef Decoder decoder = Decoder(digests, places)
    cdef Py_ssize_t union, member, size
    cdef double total
    for union in range(shares.shape[0]):
        total, size = 0, 0
        for member in range(bounds[union], bounds[union + 1]):
            slot = decoder.get(places[member])
            if slot.digest.totals.count:
                decoder.members[size].decoded = slot
                decoder.members[size].weight = scales[member] * slot.digest.totals.count
                total += decoder.members[size].weight
                size += 1
        if size:
            out[union] = quantile_of(decoder.members, size, shares[union], shares[union] * total * TARGET_SLACK)
        for member in range(bounds[union], bounds[union + 1]):
            decoder.release(places[member])
    return result


def summarize_unions(digests, const int64_t[::1] bounds, const double[::1] quantiles):
    result = np.empty((bounds.shape[0] - 1, 4 + quantiles.shape[0]))
    cdef double[:, ::1] out = result
    cdef Decoder decoder = Decoder(digests, np.arange(len(digests)))
    cdef Py_ssize_t union, row, size, i
    cdef double count, total, error, least, greatest, target
    cdef bint whole
    with nogil:
        for union in range(out.shape[0]):
            count, total, error, least, greatest, whole = 0, 0, 0, INFINITY, -INFINITY, True
            size = bounds[union + 1] - bounds[union]
            for row in range(size):
                slot = decoder.get(bounds[union] + row)
                decoder.members[row].decoded = slot
                decoder.members[row].weight = slot.digest.totals.count
                count += slot.digest.totals.count
                add_exactly(&total, &error, slot.digest.totals.sum)
                least, greatest = fmin(least, slot.digest.totals.min), fmax(greatest, slot.digest.totals.max)
                whole &= slot.digest.resolution.whole_weights
            out[union, 0], out[union, 1], out[union, 2], out[union, 3] = count, total + error, least, greatest
            for i in range(quantiles.shape[0]):
                # Half a sample short of the wanted one, no rounding can pick its neighbour.
                target = ceil(quantiles[i] * count) - 0.5 if whole else quantiles[i] * count * TARGET_SLACK
                out[union, 4 + i] = quantile_of(decoder.members, size, quantiles[i], target)
            for row in range(size):
                decoder.release(bounds[union] + row)
    return result


cdef double quantile_of(Member *members, Py_ssize_t size, double q, double target) noexcept nogil:
    """The smallest value whose rank reaches the target, which stands for the share `q`. It reorders the members."""
    # The answer lies between the least and the greatest of the members' own quantiles.
    cdef double least = INFINITY, greatest = -INFINITY
    cdef Py_ssize_t i
    for i in range(size):
        slot = members[i].decoded
        if slot.q != q:
            slot.q, slot.quantile = q, curve_quantile(&slot.index, q)
        least, greatest = fmin(least, slot.quantile), fmax(greatest, slot.quantile)
    if least == greatest or q == 0 or q == 1:
        return least if q == 0 else greatest
    return search(members, size, target, least, greatest) if 0 < target < INFINITY else NAN


cdef double search(Member *members, Py_ssize_t size, double target, double least, double greatest) noexcept nogil:
    """The smallest value from `least` to `greatest` whose rank reaches the target.

    The rank at `low` always falls short, and that at `high` reaches. A member with no weight between the
    two drops out, and the last one left has the answer as a quantile of its own.
    """
    cdef int64_t low = to_ordinal(least) - 1, high = to_ordinal(greatest), probe
    cdef double dropped = 0, rank, x
    cdef bint stalled = False, reaches, moved
    cdef Py_ssize_t i
    for i in range(size):
        members[i].at_low = curve_cdf(&members[i].decoded.index, from_ordinal(low), False)
        members[i].at_high = curve_cdf(&members[i].decoded.index, greatest, False)
    while True:
        for i in range(size - 1, -1, -1):
            if members[i].at_low == members[i].at_high:
                dropped += members[i].weight * members[i].at_low
                size -= 1
                members[i], members[size] = members[size], members[i]
        if size == 1:
            x = curve_quantile(&members[0].decoded.index, clamp((target - dropped) / members[0].weight, 0, 1))
            return clamp(x, from_ordinal(low + 1), from_ordinal(high))
        if stalled:
            # What is left may be one value that several members share. Try just below the last they hold.
            x = from_ordinal(low + 1)
            for i in range(size):
                x = fmax(x, curve_quantile(&members[i].decoded.index, members[i].at_high * SHARE_SLACK))
            high = min(high, to_ordinal(x))
        if not size or high == low + 1:
            return from_ordinal(high)
        probe = high - 1 if stalled else low + <int64_t>((<uint64_t>high - <uint64_t>low) // 2)
        rank, x = dropped, from_ordinal(probe)
        for i in range(size):
            members[i].at_probe = curve_cdf(&members[i].decoded.index, x, False)
            rank += members[i].weight * members[i].at_probe
        reaches, moved = rank >= target, False
        for i in range(size):
            end = &members[i].at_high if reaches else &members[i].at_low
            moved |= end[0] != members[i].at_probe
            end[0] = members[i].at_probe
        low, high = (low, probe) if reaches else (probe, high)
        stalled = not (moved or stalled)


cdef inline int64_t to_ordinal(double value) noexcept nogil:
    """Floats as integers in the same order, neighbours one apart. Halving these suits any scale."""
    cdef int64_t bits
    memcpy(&bits, &value, sizeof(bits))
    return -(bits & INT64_MAX) if bits < 0 else bits


cdef inline double from_ordinal(int64_t number) noexcept nogil:
    cdef int64_t bits = -number if number < 0 else number
    cdef double value
    memcpy(&value, &bits, sizeof(value))
    return -value if number < 0 else value
