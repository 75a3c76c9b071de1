"""The caps on active series, and which label is to blame when one is reached."""

import itertools
from collections import Counter
from collections.abc import Collection, Iterable

from app.errors import LimitExceeded, shown
from app.series.identity import NAME, labels_of, name_of
from app.settings import Settings

# Enough recent series to see which label varies, and few enough to keep a refusal quick.
_SAMPLE = 100


class TooManySeries(LimitExceeded):
    def __init__(self, setting: str, message: str, keys: Collection[bytes]) -> None:
        super().__init__(setting, message, status=422)
        self.keys = keys


class Cardinality:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._total = 0
        self._by_name: dict[bytes, dict[bytes, None]] = {}  # keys, oldest first
        self._largest = b""

    def add(self, key: bytes) -> None:
        name = name_of(key)
        keys = self._by_name.setdefault(name, {})
        keys[key] = None
        self._total += 1
        if len(keys) > len(self._by_name.get(self._largest, ())):
            self._largest = name

    def remove(self, key: bytes) -> None:
        name = name_of(key)
        del self._by_name[name][key]
        self._total -= 1
        if not self._by_name[name]:
            del self._by_name[name]

    def check(self, new: Collection[bytes]) -> None:
        """Raises TooManySeries if these series don't all fit."""
        counts = {
            name: count + len(self._by_name.get(name, ()))
            for name, count in Counter(map(name_of, new)).items()
        }
        name = max(counts, key=counts.__getitem__)
        if counts[name] > (limit := self._settings.max_series_per_name):
            message = f"{shown(name)} would have more than {limit} series; {self._culprit(name, new)}"
            raise TooManySeries("max_series_per_name", message, new)
        if self._total + len(new) > (limit := self._settings.max_series):
            if (most := len(self._by_name.get(self._largest, ()))) > counts[name]:
                name = self._largest
            most = max(most, counts.get(name, 0))
            blame = f"{shown(name)} has the most, {most}, and {self._culprit(name, new)}"
            if most < len(
                self._by_name.keys() | counts.keys() if len(self._by_name) < _SAMPLE else self._by_name
            ):
                blame = f"label {NAME!r} has the most values: the metric names keep changing"
            raise TooManySeries("max_series", f"there would be more than {limit} series; {blame}", new)

    def _culprit(self, name: bytes, new: Iterable[bytes]) -> str:
        sample = [
            *itertools.islice((key for key in new if name_of(key) == name), _SAMPLE),
            *itertools.islice(reversed(self._by_name.get(name, {})), _SAMPLE),
        ]
        pairs = {pair for key in sample for pair in labels_of(key).items() if pair[0] != NAME}
        if not pairs:
            return "it has no labels"
        label, values = Counter(label for label, _ in pairs).most_common(1)[0]
        return f"label {shown(label)} has the most values: {values} in the latest {len(sample)} series"
