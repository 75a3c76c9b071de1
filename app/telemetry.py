"""The service's own counters, which /metrics shows."""

import logging
import time
from collections import Counter
from dataclasses import dataclass, field

log = logging.getLogger("ogive")

_REPEAT_AFTER = 30.0


@dataclass(slots=True)
class Telemetry:
    samples_accepted: int = 0
    snapshots: int = 0
    last_snapshot: float = 0.0
    durable_commits: int = 0
    parts_folded: int = 0
    damaged_values: int = 0
    history_errors: int = 0
    store_up: bool = True
    store_memory: tuple[int, int] | None = None  # bytes used, and their limit or 0
    refused: Counter[tuple[str, str]] = field(default_factory=Counter)  # by route and reason
    store_errors: Counter[str] = field(default_factory=Counter)  # by operation
    statsd_dropped: Counter[str] = field(default_factory=Counter)  # by reason
    # Counters beyond the fields above: by name and description, then by their labels.
    counters: dict[tuple[str, str], Counter[tuple[tuple[str, str], ...]]] = field(default_factory=dict)
    _logged: dict[str, float] = field(default_factory=dict)

    def count(self, name: str, description: str, amount: int = 1, /, **labels: str) -> None:
        """Add to the counter `<name>_total`. The caller keeps the labels' values few."""
        self.counters.setdefault((name, description), Counter())[tuple(labels.items())] += amount

    def store_error(self, operation: str, reason: str) -> None:
        self.store_errors[operation] += 1
        self.warn(operation, f"the store failed at {operation}: {reason}")

    def history_error(self, reason: str) -> None:
        self.history_errors += 1
        self.warn("history", f"the history failed: {reason}")

    def damage(self, what: str) -> None:
        self.damaged_values += 1
        self.warn("damage", f"a damaged stored value was left in place: {what}")

    def statsd_drop(self, reason: str, lines: int) -> None:
        self.statsd_dropped[reason] += lines

    def may_warn(self, topic: str) -> bool:
        """Whether `warn` would log now, for a caller whose message is costly to make."""
        return time.monotonic() >= self._logged.get(topic, 0)

    def warn(self, topic: str, message: str) -> None:
        # An outage fails every attempt; the counters have them all, and the log needs few.
        if self.may_warn(topic):
            self._logged[topic] = time.monotonic() + _REPEAT_AFTER
            log.warning("%s", message)
