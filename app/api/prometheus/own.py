"""The service's own metrics."""

import contextlib
import os
import time
from collections import Counter
from pathlib import Path

from app.api.prometheus.exposition import escape, family
from app.service import Service

_Samples = list[tuple[str, float]]


def render_own(service: Service, form: str) -> str:
    counts = service.telemetry
    # Present from the start, so that an alert on their increase sees the first one.
    refused = Counter(dict.fromkeys((("write", code) for code in _WRITE_REFUSALS), 0))
    refused.update(counts.refused)
    errors = {"write": 0, "read": 0, "meta_read": 0, "swap": 0} | counts.store_errors
    metrics: list[tuple[str, str, str, float | _Samples]] = [
        ("ogive_samples_accepted", "counter", "Values accepted.", counts.samples_accepted),
        (
            "ogive_requests_refused",
            "counter",
            "Requests refused, by error code.",
            [
                (f'route="{route}",reason="{reason}"', count)
                for (route, reason), count in sorted(refused.items())
            ],
        ),
        (
            "ogive_statsd_lines_dropped",
            "counter",
            "StatsD lines not taken.",
            _by("reason", counts.statsd_dropped),
        ),
        ("ogive_active_series", "gauge", "Series in this process's memory.", len(service.head.series)),
        (
            "ogive_head_bytes",
            "gauge",
            "Memory of the samples that wait for the store.",
            service.head.bytes,
        ),
        ("ogive_snapshots", "counter", "Complete snapshots.", counts.snapshots),
        (
            "ogive_last_snapshot_timestamp_seconds",
            "gauge",
            "The store has every sample that was accepted before this time.",
            counts.last_snapshot,
        ),
        (
            "ogive_durable_commits",
            "counter",
            "Writes to the store for durable requests.",
            counts.durable_commits,
        ),
        ("ogive_parts_folded", "counter", "Parts that this process compacted.", counts.parts_folded),
        ("ogive_store_up", "gauge", "Whether the store answered the last poll.", int(counts.store_up)),
        ("ogive_store_errors", "counter", "Failed round trips to the store.", _by("operation", errors)),
        ("ogive_damaged_values", "counter", "Times a damaged stored value was met.", counts.damaged_values),
        ("ogive_heavy_queries", "gauge", "Heavy queries under way.", service.query_budget.heavy),
        ("process_cpu_seconds", "counter", "CPU time of this process.", time.process_time()),
    ]
    for (name, description), counter in sorted(counts.counters.items()):
        labelled = [
            (",".join(f'{k}="{escape(v)}"' for k, v in pairs), float(n)) for pairs, n in counter.items()
        ]
        metrics.append((name, "counter", description, labelled))
    with contextlib.suppress(OSError):  # only Linux has it
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        metrics.append(
            ("process_resident_memory_bytes", "gauge", "Resident memory.", pages * os.sysconf("SC_PAGESIZE"))
        )
    # Workers share a port, so a scrape reaches any one of them; the label keeps their counters apart.
    worker = "" if service.worker is None else f'worker="{service.worker}"'
    text = []
    for name, kind, description, value in metrics:
        samples = value if isinstance(value, list) else [("", value)]
        labelled = [(",".join(filter(None, (labels, worker))), number) for labels, number in samples]
        text.append(family(name, kind, description, labelled, form))
    return "".join(text)


_WRITE_REFUSALS = (
    "invalid_input",
    "max_head_bytes",
    "max_series",
    "max_series_per_name",
    "store_unavailable",
)


def _by(label: str, counts: dict[str, int]) -> _Samples:
    return [(f'{label}="{escape(name)}"', count) for name, count in sorted(counts.items())]
