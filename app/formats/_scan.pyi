from collections.abc import Callable
from typing import Any

from app.formats.batch import Row

def scan(
    body: bytes,
    keys: dict[Any, bytes],
    key_of: Callable[[bytes, bytes], bytes],
    time_of: Callable[[bytes], float],
) -> tuple[list[Row], int] | None: ...
