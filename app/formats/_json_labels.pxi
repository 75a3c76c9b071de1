# Names and labels as Python strings. Only a series that isn't in the cache needs them.

from cpython.unicode cimport PyUnicode_DecodeUTF8
from libc.string cimport memchr

import msgspec

cdef struct Span:
    Text start  # NULL for a field that is absent or null
    Text end

cdef object unescape = msgspec.json.Decoder(str).decode


cdef str _text(Span quoted):
    """What a string says, or None if it is invalid."""
    cdef Text p = quoted.start
    while p < quoted.end and p[0] != b"\\" and <unsigned char>p[0] >= 32:
        p += 1
    try:
        if p < quoted.end:
            return unescape(quoted.start[: quoted.end - quoted.start])
        return PyUnicode_DecodeUTF8(quoted.start + 1, quoted.end - quoted.start - 2, NULL)
    except (UnicodeError, msgspec.MsgspecError):
        return None


cdef inline Text _labels_end(Text p, Text end) noexcept:
    """A quick guess, which is safe: labels are either in the cache or checked by `_labels`."""
    cdef Text brace = <Text>memchr(p, b"}", end - p)
    if p[0] == b"{" and brace != NULL and (brace - 1)[0] == b'"' and (brace[1] == b"," or brace[1] == b"}"):
        return brace + 1
    return _flat_object(p)


cdef dict _labels(Span written, Py_ssize_t most):
    """The labels, or None. A number or a boolean is text as it was written, and null is empty."""
    cdef dict labels = {}
    cdef Py_ssize_t count
    cdef double unused
    cdef Text start, p = written.start
    if _space(p + 1)[0] == b"}":
        return labels
    for count in range(1, most + 1):
        start = _space(p + 1)
        p = _string(start)
        if p == NULL or _space(p)[0] != b":":
            return None
        label = _text(Span(start, p))
        start = _space(_space(p) + 1)
        if start[0] == b'"':
            p = _string(start)
            value = None if p == NULL else _text(Span(start, p))
        elif start[0] == b"n":
            p, value = _word(start, b"null"), ""
        else:
            if start[0] == b"t" or start[0] == b"f":
                p = _word(start, <Text>b"true" if start[0] == b"t" else <Text>b"false")
            else:
                p = _number(start, &unused)
            value = None if p == NULL else PyUnicode_DecodeUTF8(start, p - start, NULL)
        if p == NULL or label is None or value is None:
            return None
        labels[label] = value
        if len(labels) < count:  # a repeated label
            return None
        p = _space(p)
        if p[0] != b",":
            return labels if p + 1 == written.end else None
    return None
