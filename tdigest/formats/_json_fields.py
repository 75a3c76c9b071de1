"""Strict JSON for the two formats that use it."""

import contextlib
import json
import math
from typing import Any

import numpy as np

from tdigest.formats._reading import Floats, FormatError, shown


class Fields(list[tuple[str, Any]]):
    """An object's fields in order, repeats included."""


def parse_object(text: str) -> Fields:
    try:
        fields = json.loads(text, object_pairs_hook=Fields)
    except ValueError as error:
        raise FormatError(f"malformed JSON: {error}") from None
    except RecursionError:
        raise FormatError("malformed JSON: nested too deeply") from None
    if not isinstance(fields, Fields):
        raise FormatError(f"expected a JSON object, got {shown(text.strip())}")
    return fields


def _described(value: object) -> str:
    if isinstance(value, list):
        return "an object" if isinstance(value, Fields) else "an array"
    return shown(value)


def number(value: Any, field: str) -> float:
    # The comparison is exact for an integer too large for a float, and false for NaN.
    if type(value) not in (int, float) or not abs(value) <= math.nextafter(math.inf, 0):
        raise FormatError(f"{field} must be a finite number, got {_described(value)}")
    return float(value)


def numbers(values: object, field: str) -> Floats:
    if type(values) is not list:
        raise FormatError(f"{field} must be an array of numbers, got {_described(values)}")
    with contextlib.suppress(OverflowError):
        if (
            set(map(type, values)) <= {int, float}
            and np.isfinite(array := np.array(values, np.float64)).all()
        ):
            return array
    # The slow way finds the culprit.
    return np.array([number(value, f"{field}[{index}]") for index, value in enumerate(values)], np.float64)


def text(value: object, field: str) -> str:
    if not isinstance(value, str):
        raise FormatError(f"{field} must be a string, got {_described(value)}")
    return value
