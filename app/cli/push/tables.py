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
        yield Piece(body, len(block), f"row {block.rows[-1]}")
    else:
        yield from block_pieces(block[: len(block) // 2], most_bytes)
        yield from block_pieces(block[len(block) // 2 :], most_bytes)


def _encode(block: Block) -> bytes:
    samples = []
    last_key, identity = None, {}
    for key, values, weights, time in block.groups():
        if key is not last_key:
            labels = labels_of(last_key := key)
            identity = {"name": labels.pop(NAME), "labels": labels}
        sample: dict[str, object] = dict(identity)
        for field, numbers in (("value", values), ("weight", weights)):
            if isinstance(numbers, float):
                sample[field] = numbers
            elif numbers is not None:
                sample[field + "s"] = numbers.tolist()
        if time is not None:
            sample["timestamp"] = int(time)
        samples.append(sample)
    return msgspec.json.Encoder().encode_lines(samples)
