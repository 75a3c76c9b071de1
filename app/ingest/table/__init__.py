"""Tables and plain numbers as people save them: one streaming reader for the API and `ogive push`.

Bytes become lines (text), the table is found among them (layout, columns), and its rows (rows, grid) are
read in blocks (reader, numbers, dates).
"""

from app.ingest.table.decode import decode_table
from app.ingest.table.options import TableOptions
from app.ingest.table.reader import TableReader

__all__ = ["TableOptions", "TableReader", "decode_table"]
