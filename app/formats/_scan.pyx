# cython: boundscheck=False, wraparound=False
"""The common JSON samples, straight into arrays.

A general decoder makes an object of every number and label, which is most of the cost of ingest.
This one reads only what is plainly right and gives up on the rest, errors included; json_samples.py
then reads the body again. It relies on the zero byte that ends every bytes object.
"""

cimport numpy as cnp
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cpython.conversion cimport PyOS_string_to_double
from libc.math cimport isfinite
from libc.stdint cimport uint64_t
from libc.string cimport memchr, memcpy, strncmp

cnp.import_array()

cdef extern from "decimal.h":
    bint decimal_to_double(uint64_t digits, long exponent, double *out)

ctypedef const char *Text


def scan(bytes body not None, dict keys not None, key_of, time_of):
    """The rows of a batch and their number of values, or None.

    `keys` caches `key_of(name, labels)`, which gets both as JSON. `time_of` checks a timestamp's JSON.
    """
    cdef Text p = PyBytes_AS_STRING(body)
    cdef _Scanner scanner = _Scanner(keys, key_of, time_of)
    scanner.end = p + len(body)
    p = _space(p)
    if p[0] == b"[":
        while True:
            p = scanner.sample(_space(p + 1))
            if p == NULL:
                return None
            if p[0] != b",":
                break
        if p[0] != b"]":
            return None
        p = _space(p + 1)
    else:
        while p != NULL and p[0] == b"{":
            p = scanner.sample(p)
    return (scanner.rows, scanner.count) if p == scanner.end and scanner.rows else None


cdef class _Scanner:
    """Methods return the position after what they read and any space, or NULL to give up."""

    cdef dict keys
    cdef object key_of, time_of, time
    cdef bytes time_text
    cdef list rows
    cdef Py_ssize_t count
    cdef Text end

    def __cinit__(self, dict keys, key_of, time_of):
        self.keys, self.key_of, self.time_of = keys, key_of, time_of
        self.rows = []

    cdef Text sample(self, Text p) except? NULL:
        cdef Text name = NULL, name_end = NULL, labels = NULL, labels_end = NULL, start
        cdef double number = 0
        cdef list array
        values = time = None
        if p[0] != b"{":
            return NULL
        while True:
            p = _space(p + 1)
            if name == NULL and _field(&p, b'"name"', 6):
                name = p
                p = name_end = _string(p)
            elif labels == NULL and _field(&p, b'"labels"', 8):
                labels = p
                p = labels_end = _flat_object(p)
            elif values is None and _field(&p, b'"value"', 7):
                p = _number(p, &number)
                values = number
                self.count += 1
            elif values is None and _field(&p, b'"values"', 8):
                array = []
                p = self.numbers(p, array)
                values = array[0] if array else None
            elif time is None and _field(&p, b'"timestamp"', 11):
                start = p
                p = _string(p) if p[0] == b'"' else _number(p, &number)
                if p != NULL:
                    time = self.timestamp(start[: p - start])
            else:
                return NULL
            if p == NULL:
                return NULL
            p = _space(p)
            if p[0] != b",":
                break
        if p[0] != b"}" or name == NULL or values is None:
            return NULL
        self.rows.append((self.key(name, name_end - name, labels, labels_end - labels), values, None, time))
        return _space(p + 1)

    cdef Text numbers(self, Text p, list result) except? NULL:
        cdef Text close = <Text>memchr(p, b"]", self.end - p)
        cdef cnp.npy_intp size = 1, i
        if p[0] != b"[" or close == NULL:
            return NULL
        for i in range(close - p):
            size += p[i] == b","
        cdef cnp.ndarray array = cnp.PyArray_EMPTY(1, &size, cnp.NPY_FLOAT64, 0)
        cdef double *data = <double *>cnp.PyArray_DATA(array)
        for i in range(size):
            p = _number(_space(p + 1), data + i)
            if p == NULL:
                return NULL
            p = _space(p)
            if p != close and p[0] != b",":
                return NULL
        result.append(array)
        self.count += size
        return p + 1

    cdef object timestamp(self, bytes text):
        if text != self.time_text:
            self.time, self.time_text = self.time_of(text), text
        return self.time

    cdef object key(self, Text name, Py_ssize_t name_size, Text labels, Py_ssize_t labels_size):
        cdef bytes written = PyBytes_FromStringAndSize(NULL, name_size + labels_size)
        memcpy(PyBytes_AS_STRING(written), name, name_size)
        if labels != NULL:
            memcpy(PyBytes_AS_STRING(written) + name_size, labels, labels_size)
        key = self.keys.get(written)
        if key is None:
            key = self.key_of(written[:name_size], written[name_size:] or b"null")
            # Padding could otherwise make the cache far larger than the series it stands for.
            if len(written) < 2 * len(key) + 128:
                self.keys[written] = key
        return key


cdef inline Text _space(Text p) noexcept:
    while p[0] == b" " or p[0] == b"\n" or p[0] == b"\r" or p[0] == b"\t":
        p += 1
    return p


cdef inline bint _field(Text *position, Text quoted, Py_ssize_t size) noexcept:
    """If this field's name comes next, move on to its value."""
    cdef Text p = position[0]
    if p[0] != b'"' or p[1] != quoted[1] or strncmp(p, quoted, size):
        return False
    p = _space(p + size)
    if p[0] != b":":
        return False
    position[0] = _space(p + 1)
    return True


cdef inline Text _string(Text p) noexcept:
    """Finds the end only: a real decoder reads each new name and set of labels."""
    if p[0] != b'"':
        return NULL
    p += 1
    while p[0] != b'"':
        p += p[0] == b"\\"
        if p[0] == 0:
            return NULL
        p += 1
    return p + 1


cdef inline Text _flat_object(Text p) noexcept:
    if p[0] != b"{":
        return NULL
    p += 1
    while p != NULL and p[0] != b"}":
        if p[0] == b'"':
            p = _string(p)
        elif p[0] == b":" or p[0] == b"," or _space(p) != p:
            p += 1
        else:
            return NULL
    if p == NULL:
        return NULL
    return p + 1


cdef inline bint _is_digit(char c) noexcept:
    return <unsigned char>(c - 48) < 10


cdef inline Text _digits(Text p, uint64_t *number) noexcept:
    """Appends one or more digits to a number, which may wrap."""
    cdef uint64_t value = number[0]
    if not _is_digit(p[0]):
        return NULL
    while _is_digit(p[0]):
        value = value * 10 + (p[0] - 48)
        p += 1
    number[0] = value
    return p


cdef inline Text _number(Text start, double *out) except? NULL:
    cdef bint negative = start[0] == b"-", short_enough
    cdef Text first = start + negative, mark
    cdef uint64_t digits = 0, power = 0
    cdef long exponent = 0
    cdef char *stop
    cdef Text p = _digits(first, &digits)
    if p == NULL or (first[0] == b"0" and p - first > 1):
        return NULL
    if p[0] == b".":
        mark = p + 1
        p = _digits(mark, &digits)
        if p == NULL:
            return NULL
        exponent = mark - p
    # 19 digits always fit, and zeros in front don't count.
    while p - first > 19 and (first[0] == b"0" or first[0] == b"."):
        first += 1
    short_enough = p - first <= 19
    if p[0] == b"e" or p[0] == b"E":
        mark = p + 1
        p = _digits(mark + (mark[0] == b"-" or mark[0] == b"+"), &power)
        if p == NULL or p - mark > 5:
            return NULL
        exponent += -<long>power if mark[0] == b"-" else <long>power
    if short_enough and decimal_to_double(digits, exponent, out):
        if negative:
            out[0] = -out[0]
        return p
    if p - start > 64:
        return NULL
    out[0] = PyOS_string_to_double(start, &stop, NULL)
    return p if isfinite(out[0]) else NULL
