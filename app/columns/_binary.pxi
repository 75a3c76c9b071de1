# Reading and building Arrow columns of the type large_binary.

cdef class Column:
    """The buffers of a column. Row i is data[offsets[i]:offsets[i + 1]]."""

    cdef object array  # keeps the buffers alive
    cdef const int64_t *offsets
    cdef const uint8_t *data
    cdef Py_ssize_t size

    def __cinit__(self, array):
        if array.type != BINARY:
            raise TypeError(f"expected a column of large_binary, got {array.type}")
        self.array, self.size = array, len(array)
        if self.size:
            _, offsets, data = array.buffers()
            self.offsets = <const int64_t *><size_t>offsets.address + <Py_ssize_t>array.offset
            if data is not None:
                self.data = <const uint8_t *><size_t>data.address


cdef object BINARY = pa.large_binary()


cdef inline const uint8_t *row_start(Column column, Py_ssize_t row) noexcept nogil:
    return column.data + column.offsets[row]


cdef inline size_t row_size(Column column, Py_ssize_t row) noexcept nogil:
    return column.offsets[row + 1] - column.offsets[row]


cdef class Builder:
    """A column whose number of rows is known beforehand. Each row is appended to, then ended."""

    cdef object offsets_array
    cdef int64_t *offsets
    cdef uint8_t *data
    cdef size_t size, capacity
    cdef Py_ssize_t rows

    def __cinit__(self, Py_ssize_t rows):
        self.offsets_array = np.zeros(rows + 1, np.int64)
        self.offsets = <int64_t *>cnp.PyArray_DATA(self.offsets_array)

    def __dealloc__(self):
        free(self.data)

    cdef uint8_t *reserve(self, size_t more) except NULL nogil:
        """Where the next `more` bytes go."""
        cdef size_t capacity = 2 * self.capacity + more + 1024
        cdef void *grown
        if self.size + more >= self.capacity:
            grown = realloc(self.data, capacity)
            if grown == NULL:
                require(NO_MEMORY)
            self.data, self.capacity = <uint8_t *>grown, capacity
        return self.data + self.size

    cdef int append(self, const void *data, size_t size) except -1 nogil:
        memcpy(self.reserve(size), data, size)
        self.size += size
        return 0

    cdef void end_row(self) noexcept nogil:
        self.rows += 1
        self.offsets[self.rows] = self.size

    cdef object finish(self):
        # The column takes over the memory, trimmed to its size, and keeps this object as its owner.
        cdef void *trimmed = realloc(self.data, self.size + 1)
        if trimmed == NULL:
            raise MemoryError
        self.data, self.capacity = <uint8_t *>trimmed, self.size
        buffers = [None, pa.py_buffer(self.offsets_array), pa.foreign_buffer(<size_t>self.data, self.size, self)]
        return pa.Array.from_buffers(BINARY, self.rows, buffers)


def binary_column(list items not None):
    """A column of the given bytes objects."""
    cdef Builder out = Builder(len(items))
    cdef bytes item
    for item in items:
        out.append(PyBytes_AS_STRING(item), PyBytes_GET_SIZE(item))
        out.end_row()
    return out.finish()


def binary_items(array):
    """The rows of a column as bytes objects."""
    cdef Column column = Column(array)
    return [
        PyBytes_FromStringAndSize(<const char *>row_start(column, row), row_size(column, row))
        for row in range(column.size)
    ]
