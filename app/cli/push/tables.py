"""A table as pieces of NDJSON.

The bytes and the cuts must stay as they are: a push that is run again with its key has to match the first.
"""

import itertools
from collections.abc import Iterator

import msgspec
import numpy as np

from app.cli.push.source import Piece
from app.formats.table.block import Block, Runs
from app.series.identity import NAME, labels_of

_SHORTEST_LINE = len('{"name":"","labels":,"value":0.0}\n')


class _Sample(msgspec.Struct, omit_defaults=True, gc=False):
    name: str
    labels: msgspec.Raw
    value: float | None = None
    weight: float | None = None
    values: list[float] | None = None
    weights: list[float] | None = None
    timestamp: int | None = None


def block_pieces(block: Block, most_bytes: int) -> Iterator[Piece]:
    """Each piece is a run of rows, so that what was stored can be told as "up to row N"."""
    runs = block.runs()
    names: dict[int, str] = {}
    labels: dict[int, msgspec.Raw] = {}
    for series in np.flatnonzero(np.bincount(runs.series)).tolist():
        fields = labels_of(block.keys[series])
        names[series] = fields.pop(NAME)
        labels[series] = msgspec.Raw(msgspec.json.encode(fields))
    # Encoding is the slow part, so a block that is sure to be too large is halved without it.
    if len(block) == 1 or _least_bytes(runs, names, labels) <= most_bytes:
        body = _encode(runs, names, labels)
        if len(block) == 1 or len(body) <= most_bytes:
            yield Piece(body, block.count, f"row {block.rows[-1]}")
            return
    yield from block_pieces(block[: len(block) // 2], most_bytes)
    yield from block_pieces(block[len(block) // 2 :], most_bytes)


def _least_bytes(runs: Runs, names: dict[int, str], labels: dict[int, msgspec.Raw]) -> int:
    line = _SHORTEST_LINE + (0 if runs.seconds is None else len(f',"timestamp":{int(runs.seconds.min())}'))
    counts = np.bincount(runs.series).tolist()
    return sum(counts[series] * (line + len(name) + len(labels[series])) for series, name in names.items())


def _encode(runs: Runs, names: dict[int, str], labels: dict[int, msgspec.Raw]) -> bytes:
    """A sparse log has a sample for each line, so no Python code runs for a sample of one value."""
    series, absent = runs.series.tolist(), itertools.repeat(None)
    samples = list(
        map(
            _Sample,
            map(names.__getitem__, series),
            map(labels.__getitem__, series),
            runs.values[runs.starts].tolist(),
            absent if runs.weights is None else runs.weights[runs.starts].tolist(),
            absent,
            absent,
            absent if runs.seconds is None else runs.seconds.astype(np.int64).tolist(),
        )
    )
    if len(longer := np.flatnonzero(runs.ends - runs.starts > 1)):
        values, weights = runs.values.tolist(), None if runs.weights is None else runs.weights.tolist()
        bounds = zip(longer.tolist(), runs.starts[longer].tolist(), runs.ends[longer].tolist(), strict=True)
        for index, start, end in bounds:
            sample = samples[index]
            sample.value = sample.weight = None
            sample.values, sample.weights = values[start:end], weights and weights[start:end]
    return msgspec.json.Encoder().encode_lines(samples)
