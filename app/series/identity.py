"""A series is a name plus labels, held as one canonical byte string: its key."""

import hashlib
import json
import re
from collections.abc import Mapping

from app.errors import InvalidInput, LimitExceeded, shown
from app.series.limits import Limits

NAME = "__name__"
# UTF-8 never uses this byte, so no name or label needs escaping.
SEPARATOR = b"\xff"
_DECODED_SEPARATOR = SEPARATOR.decode(errors="surrogateescape")
_RAISED = bytes((byte + 1) % 256 for byte in range(256))
_LOWERED = bytes((byte - 1) % 256 for byte in range(256))
_BARE_NAME = re.compile(r"[\w:.\-/]+")


def series_key(name: str, labels: Mapping[str, str], limits: Limits) -> bytes:
    """The name, then each label and its value in label order. A label with an empty value is left out."""
    if not name:
        raise InvalidInput("name: must not be empty")
    fields = [_encoded(name, "name", "max_name_bytes", limits.max_name_bytes)]
    present = sorted(filter(labels.get, labels))
    if len(present) > limits.max_labels:
        raise LimitExceeded("max_labels", f"labels: at most {limits.max_labels} a series, got {len(present)}")
    longest_name, longest_value = limits.max_label_name_bytes, limits.max_label_value_bytes
    for label in present:
        value = labels[label]
        if not label or label == NAME:
            raise InvalidInput(f"labels: a label can't be called {shown(label)}")
        # Short ASCII is the usual case, and needs none of the checks or their messages.
        if label.isascii() and value.isascii() and len(label) <= longest_name and len(value) <= longest_value:
            fields.append(label.encode())
            fields.append(value.encode())
        else:
            fields.append(_encoded(label, "label name", "max_label_name_bytes", longest_name))
            fields.append(_encoded(value, f"label {shown(label)}", "max_label_value_bytes", longest_value))
    return SEPARATOR.join(fields)


def _encoded(text: str, what: str, setting: str, limit: int) -> bytes:
    try:
        data = text.encode()
    except UnicodeEncodeError:
        raise InvalidInput(f"{what}: must be valid UTF-8, got {shown(text)}") from None
    if len(data) > limit:
        raise LimitExceeded(setting, f"{what}: at most {limit} bytes, got {len(data)} in {shown(text, 40)}")
    return data


def labels_of(key: bytes) -> dict[str, str]:
    """The labels of a series, with its name first, as `__name__`."""
    fields = iter((NAME, *key.decode(errors="surrogateescape").split(_DECODED_SEPARATOR)))
    return dict(zip(fields, fields, strict=False))


def sortable(key: bytes) -> bytes:
    """The key with its separator made the lowest byte, so that `a` sorts before `ab` whatever its labels."""
    return key.translate(_RAISED)


def from_sortable(raised: bytes) -> bytes:
    return raised.translate(_LOWERED)


def name_of(key: bytes) -> bytes:
    return key.partition(SEPARATOR)[0]


def series_id(key: bytes) -> bytes:
    """A short stand-in for the key, safe in Redis key names. 96 bits keep a collision out of reach."""
    return hashlib.blake2b(key, digest_size=12).hexdigest().encode()


def describe(key: bytes) -> str:
    """The series as a selector, for messages and logs."""
    labels = labels_of(key)
    name = labels.pop(NAME)
    terms = [f"{_word(label)}={json.dumps(value)}" for label, value in labels.items()]
    if not _BARE_NAME.fullmatch(name):
        name, terms = "", [json.dumps(name), *terms]
    return name + ("{" + ",".join(terms) + "}" if terms else "")


def _word(text: str) -> str:
    return text if _BARE_NAME.fullmatch(text) else json.dumps(text)
