# Queries, and arrays of centroids. Allocating a Python object can let another thread run and change the digest,
# so none is made between settling a digest and reading it.

cdef enum:
    # For fewer centroids than this, as at the default compression, working space is on the stack.
    FEW_CENTROIDS = 256


cdef enum Question:
    QUANTILE, CDF, MID_CDF


cdef int query_in_place(Digest *d, double *at, Py_ssize_t size, Question question, bint linear) except -1:
    """Replaces each number with the answer for it."""
    cdef Py_ssize_t i
    cdef Index index
    cdef Line line
    cdef double few_ranks[FEW_CENTROIDS]
    for i in range(size):
        if question == QUANTILE:
            check_fraction(at[i], "q")
        elif isnan(at[i]):
            raise ValueError("x must be a number, got nan")
    if not d.totals.count:
        for i in range(size):
            at[i] = NAN
        return 0
    check(settle(d))
    if centroid_count(d) < FEW_CENTROIDS:
        index_fill(&index, d, few_ranks)
    elif not index_open(&index, d):
        raise MemoryError
    line.ranks = NULL
    try:
        if linear and not line_open(&line, &index):
            raise MemoryError
        for i in range(size):
            if question == QUANTILE:
                at[i] = linear_quantile(&line, at[i]) if linear else curve_quantile(&index, at[i])
            elif linear:
                at[i] = linear_cdf(&line, at[i], question == MID_CDF)
            else:
                at[i] = curve_cdf(&index, at[i], question == MID_CDF)
    finally:
        if index.ranks != few_ranks:
            free(index.ranks)
        free(line.ranks)
    return 0


cdef query(Digest *d, asked, Question question, bint linear):
    cdef str name = "q" if question == QUANTILE else "x"
    cdef double single
    if is_scalar(asked):
        single = to_double(asked, name)
        query_in_place(d, &single, 1, question, linear)
        return single
    cdef Numbers given = to_doubles(asked, name)
    cdef cnp.npy_intp size = given.size
    cdef cnp.ndarray result = cnp.PyArray_EMPTY(1, &size, cnp.NPY_DOUBLE, 0)
    memcpy(cnp.PyArray_DATA(result), given.at, size * sizeof(double))
    query_in_place(d, <double *>cnp.PyArray_DATA(result), size, question, linear)
    return result if given.array is None or cnp.PyArray_NDIM(given.array) == 1 else result.reshape(np.shape(asked))


cdef double mean_between(Digest *d, double low, double high) except? -1:
    cdef Index index
    if not d.totals.count:
        return NAN
    check(settle(d))
    if not index_open(&index, d):
        raise MemoryError
    cdef double mean = trimmed_mean(&index, low, high)
    free(index.ranks)
    return mean


cdef tuple centroid_columns(Digest *d):
    """Means, weights, lowest and highest values."""
    cdef cnp.npy_intp[2] shape = [4, -1]
    cdef cnp.ndarray table = None
    cdef Centroid c
    cdef Py_ssize_t i
    check(settle(d))
    # Another thread may change the number of centroids while the array is being allocated.
    while shape[1] != <cnp.npy_intp>centroid_count(d):
        shape[1] = centroid_count(d)
        table = cnp.PyArray_EMPTY(2, shape, cnp.NPY_DOUBLE, 0)
        check(settle(d))
    cdef double *at = <double *>cnp.PyArray_DATA(table)
    for i in range(shape[1]):
        c = centroid_at(d, i)
        at[i], at[shape[1] + i], at[2 * shape[1] + i], at[3 * shape[1] + i] = c.mean, c.weight, c.lo, c.hi
    return table[0], table[1], table[2], table[3]


cdef double finite_or(value, str name, double default) except? -1:
    if value is None:
        return default
    cdef double x = to_double(value, name)
    if not isfinite(x):
        raise ValueError(f"{name} must be finite, got {x}")
    return x


cdef int fill_from_centroids(Digest *d, means, weights, exact, low, high, total) except -1:
    cdef Numbers x = to_doubles(means, "means"), w = to_matching_doubles(weights, "weights", x, "means")
    cdef Numbers marks = None if exact is None else to_matching_doubles(exact, "exact", x, "means")
    cdef Py_ssize_t i, size = x.size
    cdef Status status
    if size == 0:
        return 0
    # A private copy, so that what is checked is what is used.
    cdef cnp.ndarray table = np.empty((3, size))
    cdef double *mean = <double *>cnp.PyArray_DATA(table)
    cdef double *weight = mean + size
    cdef double *single = weight + size
    for i in range(size):
        mean[i], weight[i] = x.at[i], w.at[i]
        single[i] = weight[i] == 1 or (marks is not None and marks.at[i] != 0)
        status = check_sample(mean[i], weight[i])
        if status != OK:
            raise_bad_sample(status, f"means[{i}]", mean[i], f"weights[{i}]", weight[i])
        if i and mean[i] < mean[i - 1]:
            raise ValueError(f"means must be in ascending order, but means[{i}] = {mean[i]} follows {mean[i - 1]}")
    cdef double first = mean[0], last = mean[size - 1]
    cdef double least = finite_or(low, "min", first), most = finite_or(high, "max", last)
    if least > first or most < last:
        raise ValueError(f"means must lie within min..max ({least}..{most}), but span {first}..{last}")
    cdef double known_sum = NAN if total is None else to_double(total, "sum")
    if total is not None and isnan(known_sum):
        raise ValueError("sum must be a number, got nan")
    status = digest_from_centroids(d, mean, weight, single, size, least, most, known_sum)
    if status == BAD_SUM:
        raise ValueError(f"sum {known_sum} is impossible for a count of {d.totals.count} within {least}..{most}")
    return check(status)
