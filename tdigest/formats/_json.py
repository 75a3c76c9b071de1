"""Our own JSON form, of which only `means` is required."""

import json
import math
from typing import Any

import numpy as np

from tdigest import TDigest
from tdigest.formats import _postgres
from tdigest.formats._json_fields import number, numbers, parse_object, text
from tdigest.formats._reading import FormatError, Mask, build, decode_text, require, shown
from tdigest.formats._writing import centroids_of

VERSION = 1
KEYS = ("version", "compression", "scale", "count", "sum", "min", "max", "means", "weights", "exact")
# A sender may have added up in float32.
COUNT_SLACK = 1e-6


def _exact(indices: object, length: int) -> Mask:
    positions = numbers(indices, "exact")
    good = (positions >= 0) & (positions < length) & (positions == np.rint(positions))
    require(good, positions, "entry of exact", f"the index of one of the {length} means")
    exact = np.zeros(length, bool)
    exact[positions.astype(np.intp)] = True
    return exact


def _known_fields(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = {key: value for key, value in pairs if value is not None}
    if (version := number(fields.get("version", VERSION), "version")) != VERSION:
        raise FormatError(f"this release reads version {VERSION}, got {version:g}")
    seen = set()
    for key, _ in pairs:
        if key not in KEYS:
            raise FormatError(f"unknown field {shown(key)}; the fields are {', '.join(KEYS)}")
        if key in seen:
            raise FormatError(f"the field {key} appears twice")
        seen.add(key)
    if "means" not in fields:
        raise FormatError("the field means is missing")
    return fields


def read(data: bytes) -> TDigest:
    pairs = parse_object(decode_text(data))
    if any(key == "flags" for key, _ in pairs):
        return _postgres.read_json(pairs)
    fields = _known_fields(pairs)
    means = numbers(fields["means"], "means")
    weights = numbers(fields["weights"], "weights") if "weights" in fields else np.ones(len(means))
    if len(weights) != len(means):
        raise FormatError(f"it has {len(means)} means but {len(weights)} weights")
    count, total, low, high = (
        number(fields[key], key) if key in fields else None for key in ("count", "sum", "min", "max")
    )
    digest = build(
        means,
        weights,
        number(fields.get("compression", 200), "compression"),
        low,
        high,
        exact=_exact(fields["exact"], len(means)) if "exact" in fields else None,
        scale=text(fields.get("scale", "k2"), "scale"),
        total=total,
    )
    if count is not None and not math.isclose(count, digest.count, rel_tol=COUNT_SLACK):
        raise FormatError(f"count is {count}, but the weights add up to {digest.count}")
    return digest


def _plain(value: float) -> float | None:
    """Whole numbers without a decimal point, and null for what JSON can't spell."""
    if not math.isfinite(value):
        return None
    return int(value) if float(value).is_integer() and abs(value) < 2**53 else value


def write(digest: TDigest) -> bytes:
    means, weights, exact = centroids_of(digest)
    fields = {
        "version": VERSION,
        "compression": digest.compression,
        "scale": digest.scale,
        "count": _plain(float(weights.sum())),
        "sum": _plain(digest.sum),
        "min": _plain(digest.min),
        "max": _plain(digest.max),
        "means": [_plain(mean) for mean in means.tolist()],
        "weights": [_plain(weight) for weight in weights.tolist()],
        "exact": np.flatnonzero(exact).tolist(),
    }
    return json.dumps(fields, separators=(",", ":")).encode()
