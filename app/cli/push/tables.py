"""A table as pieces of NDJSON."""

from collections.abc import Iterator

import msgspec

from app.cli.push.source import Piece
from app.formats.table.block import Block
from app.series.identity import NAME, labels_of


def block_pieces(block: Block, most_bytes: int) -> Iterator[Piece]:
    """Each piece is a run of rows, so that what was stored can be told as "up to row N"."""
    body = _encode(block)
    if len(body) <= most_bytes or len(block) == 1:
        yield Piece(body, block.count, f"row {block.rows[-1]}")
    else:
        yield from block_pieces(block[: len(block) // 2], most_bytes)
        yield from block_pieces(block[len(block) // 2 :], most_bytes)


def _encode(block: Block) -> bytes:
    """These bytes must stay as they are: a push that is run again with its key has to match the first."""
    value_array, weight_array, runs = block.grouped()
    values, weights = value_array.tolist(), None if weight_array is None else weight_array.tolist()
    samples = []
    last_key, name, labels = None, "", msgspec.Raw()
    for start, end, key, time in runs:
        if key is not last_key:
            fields = labels_of(last_key := key)
            name, labels = fields.pop(NAME), msgspec.Raw(msgspec.json.encode(fields))
        if end - start == 1:
            sample = {"name": name, "labels": labels, "value": values[start]}
            if weights:
                sample["weight"] = weights[start]
        else:
            sample = {"name": name, "labels": labels, "values": values[start:end]}
            if weights:
                sample["weights"] = weights[start:end]
        if time is not None:
            sample["timestamp"] = int(time)
        samples.append(sample)
    return msgspec.json.Encoder().encode_lines(samples)
