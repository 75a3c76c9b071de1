"""JSON and NDJSON as pieces: samples as the API takes them, or a bare array of numbers."""

import contextlib
import dataclasses
import re
import tempfile
import time
from array import array
from collections.abc import Iterator
from typing import IO, Any

import msgspec

from app.cli.push.json_stream import JsonStream, TooLong
from app.cli.push.source import Piece, Source
from app.errors import InvalidInput, InvalidParameter, OgiveError, shown
from app.formats.batch import Batch
from app.formats.encoding import codec_named, detect
from app.formats.json_samples import KeyCache, decode_json
from app.formats.table import TableOptions
from app.series.limits import Limits

_START = re.compile(r"\s*(?:\{\s*[\"}]|\[\s*(?:[{\[\]\"]|[-+.\deE]+\s*[,\]]|$))")
_LISTS = ("values", "weights")
_SPOOLED_RUN = 8192
_FOR_JSON_TOO = ("name", "label", "encoding", "as_flags")


def is_json(source: Source, options: TableOptions) -> bool:
    codec, mark = detect(source.start, None)
    start = source.start[mark:].decode(codec or "utf-8", "replace")
    if not _START.match(start) and not (start.lstrip().startswith("{") and not options.column):
        return False
    for field in dataclasses.fields(options):
        if field.name not in _FOR_JSON_TOO and getattr(options, field.name) != field.default:
            raise InvalidParameter(f"{options.spell(field.name)}: applies to tables, but this is JSON")
    return True


class JsonReader:
    """Checks each sample as the server will. --name and --label fill in what a sample leaves out."""

    def __init__(self, source: Source, options: TableOptions, limits: Limits, most_bytes: int) -> None:
        codec = options.encoding and codec_named(options.encoding, options.spell("encoding"))
        self._stream = JsonStream(source, codec)
        self._name, self._labels = options.name, options.labels()
        self._limits, self._most_bytes = limits, most_bytes
        self._keys: KeyCache = {}
        self._number = 0

    def __iter__(self) -> Iterator[Piece]:
        stream = self._stream
        while start := stream.peek():
            if start != "[":
                yield from self._sample()
                continue
            stream.take("[")
            if stream.peek() in ("-", *"0123456789"):
                yield from self._bare_numbers()
            else:
                for _ in stream.items("]"):
                    yield from self._sample()

    def _bare_numbers(self) -> Iterator[Piece]:
        if not self._name:
            raise InvalidParameter("--name: is required for an array of numbers, as in --name latency")
        self._number += 1
        done = 0
        for values in self._stream.numbers():
            yield from self._pieces({"values": values}, done)
            done += len(values)

    def _sample(self) -> Iterator[Piece]:
        self._number += 1
        if self._stream.peek() != "{":
            self._stream.take("{")
        try:
            sample = self._stream.value()
        except TooLong:
            yield from self._long_sample()
        else:
            yield from self._pieces(sample, None)

    def _long_sample(self) -> Iterator[Piece]:
        """Its lists wait in temporary files, as the name may come after them."""
        stream = self._stream
        fields: dict[str, Any] = {}
        spools: dict[str, IO[bytes]] = {}
        with contextlib.ExitStack() as stack:
            stream.take("{")
            for _ in stream.items("}"):
                if stream.peek() != '"' or len(fields) > 100:
                    raise stream.error("expected a field of a sample, such as name or values")
                field = stream.value()
                if field in fields or field in spools:
                    raise stream.error(f"{shown(field)} is given twice in one object")
                stream.take(":")
                if field not in _LISTS or stream.peek() != "[":
                    fields[field] = stream.value()
                    continue
                stream.take("[")
                try:
                    spools[field] = stack.enter_context(tempfile.TemporaryFile())
                    for numbers in stream.numbers():
                        spools[field].write(array("d", numbers))
                    spools[field].flush()
                except OSError as error:
                    raise InvalidInput(f"no room for a temporary file: {error.strerror}") from None
            lengths = {spool.tell() // 8 for spool in spools.values()}
            if len(lengths) > 1:
                raise InvalidInput(f"sample {self._number}: weights: expected one for each of the values")
            for spool in spools.values():
                spool.seek(0)
            for done in range(0, max({1, *lengths}), _SPOOLED_RUN):
                lists = {
                    name: array("d", file.read(8 * _SPOOLED_RUN)).tolist() for name, file in spools.items()
                }
                yield from self._pieces(fields | lists, done)

    def _pieces(self, sample: dict[str, Any], done: int | None) -> Iterator[Piece]:
        """`done` is how many of its values came before, if this is part of a sample."""
        batch = Batch(self._limits, time.time())
        try:
            body = msgspec.json.encode(self._completed(sample)) + b"\n"
            decode_json(body, batch, self._keys)
        except (UnicodeError, RecursionError):
            raise InvalidInput(f"sample {self._number}: holds text that isn't valid Unicode") from None
        except OgiveError as error:
            error.message = f"sample {self._number}: {error.message}"
            raise
        if len(body) > self._most_bytes and batch.accepted > 1:
            half = batch.accepted // 2
            for offset, part in ((0, slice(half)), (half, slice(half, None))):
                lists = {field: sample[field][part] for field in _LISTS if sample.get(field)}
                yield from self._pieces(sample | lists, (done or 0) + offset)
        elif batch.accepted:
            within = "" if done is None else f"value {done + batch.accepted} of "
            yield Piece(body, batch.accepted, f"{within}sample {self._number}")

    def _completed(self, sample: dict[str, Any]) -> dict[str, Any]:
        if self._name and sample.setdefault("name", self._name) != self._name:
            raise InvalidInput(f"has the name {shown(sample['name'])}, but --name is {shown(self._name)}")
        labels = sample.get("labels") or {}
        if self._labels and isinstance(labels, dict):
            for label, value in self._labels.items():
                if labels.get(label, value) != value:
                    raise InvalidInput(f"has {shown(labels[label])} for label {shown(label)}, unlike --label")
            sample["labels"] = labels | self._labels
        return sample
