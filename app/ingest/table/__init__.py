"""Tables and plain numbers as people save them: one streaming reader for the API and `ogive push`."""

from app.errors import InvalidInput
from app.ingest.batch import Batch
from app.ingest.table.options import TableOptions
from app.series.identity import series_key

__all__ = ["TableOptions", "decode_table"]


def decode_table(body: bytes, options: TableOptions, batch: Batch) -> None:
    try:
        values = [float(word) for word in body.split()]
    except ValueError:
        raise InvalidInput("expected one number a line") from None
    batch.add(series_key(options.name or "", options.labels(), batch.limits), values)
