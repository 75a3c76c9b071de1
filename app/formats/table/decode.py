"""A table or a log in a request body."""

import io

from app.errors import LimitExceeded
from app.formats.batch import Batch, Row
from app.formats.stream import Source
from app.formats.table.options import TableOptions
from app.formats.table.reader import TableReader
from app.formats.table.sources.detect import open_table

# Labels from the query and the header are copied into every series' key, so a small body could ask for
# any amount of memory. Keys may be this many times the body, and this much in any case.
_KEY_GROWTH = 8
_KEY_ALLOWANCE = 16 << 20
# Packed histograms may unpack to a bucket for each byte of the body, and to this many in any case.
_ROW_ALLOWANCE = 1 << 20


def decode_table(body: bytes, options: TableOptions, batch: Batch) -> None:
    """Fill the batch, or raise an OgiveError and leave it as it was."""
    reader = TableReader(
        open_table(Source(io.BytesIO(body)), options, batch.limits), batch, lambda: batch.now
    )
    room = _KEY_ALLOWANCE + _KEY_GROWTH * len(body)
    keys: dict[bytes, bytes] = {}
    rows: list[Row] = []
    accepted = 0
    for block in filter(None, reader):
        room -= sum(len(key) for key in block.keys if key not in keys)
        if room < 0 or reader.tally.taken > _ROW_ALLOWANCE + len(body):
            what = "with their labels, the table's series" if room < 0 else "unpacked, the histograms"
            message = f"{what} are far larger than the body; send fewer at a time"
            raise LimitExceeded("max_body_bytes", message, status=413)
        block.keys[:] = [keys.setdefault(key, key) for key in block.keys]
        # The reader has made the batch's checks already.
        rows.extend(block.groups())
        accepted += block.count
    batch.rows += rows
    batch.accepted += accepted
    batch.skipped += reader.tally.skipped
    batch.notes += reader.notes()
