"""Tables and plain numbers as people save them: one streaming reader for the API and `ogive push`.

Bytes become lines (text), the table is found among them (layout, columns), and its rows (rows, grid) are
read in blocks (reader, numbers, dates).
"""

from app.formats.table.decode import decode_table
from app.formats.table.options import TableOptions
from app.formats.table.reader import TableReader

__all__ = ["TableOptions", "TableReader", "decode_table"]
