"""Tables, logs and records as people have them: one streaming reader for the API and `ogive push`.

Each kind of file becomes rows of text cells (sources). The options or a preset say which column holds what
(columns, presets), and the rows are then read in blocks (reader, values, dates).
"""

from app.formats.table.decode import decode_table
from app.formats.table.options import TableOptions
from app.formats.table.reader import TableReader

__all__ = ["TableOptions", "TableReader", "decode_table"]
