"""Known traffic with an incident. It has few distinct values, so every percentile of it is exact."""

import time
from datetime import UTC, datetime

import numpy as np

MINUTES = 30
SLOW_FROM = 12
SILENT = (5, 6)


class Shop:
    """Two periods of 30 minutes. In the second, two minutes are silent, and then host c goes slow."""

    metric = "dashboard.shop_ms"

    def __init__(self, server):
        self.url = server.url
        self.start = int(time.time() // 60 - MINUTES - 5) * 60
        self.rows = [
            (minute, {"route": route, "host": host}, np.tile(np.arange(1, 51), 2) * cost * slowness)
            for minute in range(-MINUTES, MINUTES)
            if minute not in SILENT
            for route, cost in (("/cart", 1), ("/pay", 2))
            for host, slowness in (("a", 1), ("b", 1), ("c", 10 if minute >= SLOW_FROM else 1))
        ]
        body = [
            {"name": self.metric, "labels": labels, "values": values.tolist(), "timestamp": self.time(minute)}
            for minute, labels, values in self.rows
        ]
        server.http.post("/v1/samples", json=body).raise_for_status()

    def time(self, minute):
        return self.start + 60 * minute

    def rfc3339(self, minute):
        return datetime.fromtimestamp(self.time(minute), UTC).strftime("%Y-%m-%dT%H:%M:%SZ")

    def clock(self, minute):
        return self.rfc3339(minute)[11:16]

    def open(self, view, **params):
        second_period = {"metric": self.metric, "from": self.time(0), "to": self.time(MINUTES)}
        return view.open(self.url, **second_period | params)

    def values(self, minutes=range(MINUTES), **wanted):
        chosen = [
            v for minute, labels, v in self.rows if minute in minutes and wanted.items() <= labels.items()
        ]
        return np.concatenate(chosen)

    def percentile(self, p, **selection):
        return int(np.quantile(self.values(**selection), p / 100, method="inverted_cdf"))

    def share(self, threshold, **selection):
        return f"{np.mean(self.values(**selection) <= threshold):.2%}".replace("100.00", "100")
