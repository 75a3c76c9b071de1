# Loops over series keys. app/series/identity.py describes their bytes.

cdef enum:
    SEPARATOR = 255
    LONGEST_ESCAPE = 6  # a control character in JSON: a backslash, a u and four digits

cdef const char *HEX_DIGITS = b"0123456789abcdef"


def number_items(array, dict numbers not None, list items not None):
    """The place of each row in `items`, to which new ones are appended. `numbers` is its reverse."""
    cdef Column column = Column(array)
    cdef Py_ssize_t row, following = -1
    cdef bytes item
    result = np.empty(column.size, np.int32)
    cdef int32_t[::1] out = result
    for row in range(column.size):
        # Senders tend to list their series in the same order each time, which spares the hashing.
        if 0 <= following < len(items):
            item = <bytes>items[following]
            if <size_t>len(item) == row_size(column, row):
                if not memcmp(PyBytes_AS_STRING(item), row_start(column, row), len(item)):
                    out[row] = following
                    following += 1
                    continue
        item = PyBytes_FromStringAndSize(<const char *>row_start(column, row), row_size(column, row))
        number = numbers.get(item)
        if number is None:
            number = numbers[item] = len(items)
            items.append(item)
        out[row] = number
        following = out[row] + 1
    return result


def new_keys(list rows not None, dict known not None):
    """The keys in a batch's rows that are not known: by metric name, each once, in order."""
    cdef dict by_name = {}, keys = None
    cdef bytes key, name = None
    cdef const char *text
    cdef const char *end
    cdef tuple row
    for row in rows:
        key = <bytes>row[0]
        if key in known:
            continue
        text = PyBytes_AS_STRING(key)
        end = <const char *>memchr(text, SEPARATOR, len(key))
        if end == NULL:
            end = text + len(key)
        if name is None or len(name) != end - text or memcmp(PyBytes_AS_STRING(name), text, end - text):
            name = text[: end - text]
            keys = by_name.setdefault(name, {})
        keys[key] = None
    return by_name


def labels_as_json(keys):
    """Each key's labels as a JSON object, in UTF-8."""
    cdef Column column = Column(keys)
    cdef Builder out = Builder(column.size)
    cdef Py_ssize_t row, fields
    cdef const uint8_t *at
    cdef const uint8_t *end
    cdef uint8_t *start
    cdef uint8_t *to
    with nogil:
        for row in range(column.size):
            at = row_start(column, row)
            end, fields = at + row_size(column, row), 0
            start = to = out.reserve(LONGEST_ESCAPE * (end - at) + 4)
            to = put(to, b"{", 1)
            while at < end:
                if at[0] == SEPARATOR:
                    if fields == 0:
                        to = put(to, b'"', 1)
                    elif fields % 2:
                        to = put(to, b'":"', 3)
                    else:
                        to = put(to, b'","', 3)
                    fields += 1
                elif fields and at[0] < 32:
                    to = put(put(put(to, b"\\u00", 4), HEX_DIGITS + (at[0] >> 4), 1), HEX_DIGITS + (at[0] & 15), 1)
                elif fields:
                    if at[0] == b'"' or at[0] == b"\\":
                        to = put(to, b"\\", 1)
                    to = put(to, <const char *>at, 1)
                at += 1
            if fields:
                to = put(to, b'"', 1)
            out.size += put(to, b"}", 1) - start
            out.end_row()
    return out.finish()


cdef inline uint8_t *put(uint8_t *to, const char *text, size_t size) noexcept nogil:
    memcpy(to, text, size)
    return to + size
