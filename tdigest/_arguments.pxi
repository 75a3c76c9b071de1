# Converting arguments, and turning the kernel's statuses into exceptions. A conversion may run Python code that
# uses the same digest, so all of them are done before the digest is touched.

SCALES = ("k0", "k1", "k2", "k3", "k2-unnormalized", "k3-unnormalized")
MIN_COMPRESSION = MIN_COMPRESSION_
MAX_COMPRESSION = MAX_COMPRESSION_

cdef dict SCALE_NUMBERS = {name: number for number, name in enumerate(SCALES)}


class NewerFormatError(ValueError):
    """The bytes are intact, but in a format version that only a later release can read."""

    __module__ = "tdigest"


class ArgumentTypeError(ValueError, TypeError):
    """Every bad argument is a ValueError; one of the wrong type is a TypeError too, as usual in Python."""


cdef str short_repr(value):
    # Python refuses to print an integer of thousands of digits.
    return reprlib.repr(value) if not isinstance(value, int) or value.bit_length() < 1000 else "a huge integer"


cdef inline double to_double(value, str name) except? -1:
    if PyFloat_CheckExact(value):
        return PyFloat_AS_DOUBLE(value)
    try:
        return PyFloat_AsDouble(value)
    except TypeError:
        raise ArgumentTypeError(f"{name} must be a real number, got {short_repr(value)}") from None
    except OverflowError:
        raise ValueError(f"{name} must fit in a float, got {short_repr(value)}") from None


cdef size_t compression_of(value) except 0:
    cdef double size = to_double(value, "compression")
    if not MIN_COMPRESSION_ <= size <= MAX_COMPRESSION_ or size != <double><size_t>size:
        raise ValueError(
            f"compression must be a whole number from {MIN_COMPRESSION} to {MAX_COMPRESSION}, got {short_repr(value)}"
        )
    return <size_t>size


cdef int scale_of(name) except -1:
    found = SCALE_NUMBERS.get(name) if isinstance(name, str) else None
    if found is None:
        raise ValueError(f"scale must be one of {', '.join(SCALES)}; got {short_repr(name)}")
    return found


cdef bint chose_second(choice, str name, str first, str second) except -1:
    """Which of an option's two values was given. The first is the default, so it is tested by identity."""
    if choice is first:
        return False
    if not isinstance(choice, str) or choice not in (first, second):
        raise ValueError(f"{name} must be {first!r} or {second!r}, got {short_repr(choice)}")
    return choice == second


cdef int check_fraction(double q, str name) except -1:
    if not 0 <= q <= 1:
        hint = f"; for the percentile {q:g}, pass {q / 100:g}" if 1 < q <= 100 else ""
        raise ValueError(f"{name} must be between 0 and 1, got {q}{hint}")
    return 0


cdef enum:
    # A list of up to this many numbers, as most are, is converted without allocating.
    FEW_NUMBERS = 128


@cython.final
@cython.internal
@cython.no_gc
@cython.freelist(4)
cdef class Numbers:
    """Contiguous doubles, borrowed from an array or converted from anything else."""

    cdef double *at
    cdef Py_ssize_t size
    cdef cnp.ndarray array  # owns `at`; None when this object does
    cdef double few[FEW_NUMBERS]

    def __dealloc__(self):
        if self.array is None and self.at != self.few:
            free(self.at)

    cdef int read_array(self, cnp.ndarray array, str name) except -1:
        if not cnp.PyArray_CheckExact(array) and np.ma.is_masked(array):
            raise ValueError(f"{name} has masked entries; pass its .compressed() values")
        if cnp.PyArray_TYPE(array) != cnp.NPY_DOUBLE or not cnp.PyArray_ISCARRAY_RO(array):
            if array.dtype.kind == "O":
                self.read_items(array.ravel().tolist(), name)
                converted = np.empty(np.shape(array))
                memcpy(cnp.PyArray_DATA(converted), self.at, min(self.size, converted.size) * sizeof(double))
                if self.at != self.few:
                    free(self.at)
                self.at = NULL
                array = converted
            elif array.dtype.kind in "fiub":
                with np.errstate(over="ignore"):
                    array = np.array(array, dtype=np.float64, order="C")
            else:
                raise ArgumentTypeError(f"{name} must be real numbers, got an array of {array.dtype}")
        self.array = array
        self.at = <double *>cnp.PyArray_DATA(array)
        self.size = cnp.PyArray_SIZE(array)
        return 0

    cdef int read_items(self, items, str name) except -1:
        """Takes a list or a tuple."""
        cdef Py_ssize_t i, size = len(items)
        cdef PyObject **item = PySequence_Fast_ITEMS(items)
        self.at = &self.few[0] if size <= FEW_NUMBERS else <double *>malloc(size * sizeof(double))
        if self.at == NULL:
            raise MemoryError
        self.size = size
        for i in range(size):
            if is_float(item[i]):
                self.at[i] = float_value(item[i])
                continue
            # Converting anything else may run code that changes a list.
            if type(items) is list:
                items = tuple(items)
                item = PySequence_Fast_ITEMS(items)
                if len(items) != size:
                    raise RuntimeError(f"{name} changed size while it was read")
            try:
                self.at[i] = PyFloat_AsDouble(<object>item[i])
            except (TypeError, OverflowError):
                self.at[i] = to_double(<object>item[i], f"{name}[{i}]")
        return 0


cdef Numbers to_doubles(source, str name):
    cdef Numbers result = Numbers.__new__(Numbers)
    if type(source) is list or type(source) is tuple:
        result.read_items(source, name)
    elif cnp.PyArray_Check(source):
        result.read_array(source, name)
    elif isinstance(source, (str, bytes, bytearray)):
        raise ArgumentTypeError(f"{name} must be numbers, got {short_repr(source)}")
    elif PyObject_CheckBuffer(source) or hasattr(source, "__array__"):
        result.read_array(np.asarray(source), name)
    else:
        try:
            items = iter(source)
        except TypeError:
            raise ArgumentTypeError(f"{name} must be an iterable of numbers, got {short_repr(source)}") from None
        result.read_items(tuple(items), name)
    return result


cdef inline bint is_scalar(value) except -1:
    if isinstance(value, (float, int)):
        return True
    if cnp.PyArray_Check(value):
        return cnp.PyArray_NDIM(value) == 0
    return type(value) is not list and type(value) is not tuple and not hasattr(value, "__iter__")


cdef Numbers to_matching_doubles(source, str name, Numbers others, str other_name):
    """As to_doubles, but there must be as many as `others`."""
    cdef Numbers result = to_doubles(source, name)
    if result.size != others.size:
        raise ValueError(f"got {others.size} {other_name} but {result.size} {name}")
    return result


cdef inline int check(Status status) except -1:
    if status == NO_MEMORY:
        raise MemoryError
    if status != OK:
        raise ValueError("the total weight must not exceed 1e300")
    return 0


cdef int raise_bad_sample(Status status, str value_name, double value, str weight_name, double weight) except -1:
    if status == BAD_VALUE:
        raise ValueError(f"{value_name} must be finite, got {value}")
    if status == BAD_WEIGHT:
        raise ValueError(f"{weight_name} must be positive and finite, got {weight}")
    return check(status)


cdef int version_of(version) except -1:
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(f"version must be a whole number from 1 to {FORMAT_VERSION}, got {short_repr(version)}")
    return int(version)


cdef bytes bytes_of(data):
    if type(data) is bytes:
        return data
    if not PyObject_CheckBuffer(data):
        raise ArgumentTypeError(f"a serialized digest must be bytes, got {type(data).__name__}")
    return memoryview(data).tobytes()


cdef int check_decoded(const char *problem, bytes data, Py_ssize_t position) except -1:
    """Raises what the decoder found. `position` is the blob's place in a list, or -1 if it came alone."""
    if problem == NULL:
        return 0
    if problem == OUT_OF_MEMORY:
        raise MemoryError
    subject = "the data" if position < 0 else f"blobs[{position}]"
    if problem == NEWER_FORMAT:
        raise NewerFormatError(
            f"{subject} has format version {data[2]}, and this release reads up to {FORMAT_VERSION}"
        )
    raise ValueError(f"{subject} ({len(data)} bytes) is not a valid digest: {problem.decode()}")
