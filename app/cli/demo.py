"""`ogive demo`."""

import contextlib
import math
import secrets
import time
from typing import Annotated

import typer

from app.cli.client import DEFAULT_URL, CaFile, Client, Refused, Token, Url, duration
from app.cli.demo_traffic import LATENCY, METRICS, SLOW_HOST, Traffic
from app.cli.exits import Exit, Failure
from app.cli.output import counted, say
from app.series.times import format_duration, parse_time

_LONGEST_HISTORY = 7 * 86400
# History is sent no finer than the default tiers keep it: (age up to, step), in seconds.
_STEPS = ((20 * 60, 10), (4 * 3600, 60), (math.inf, 1800))
_BATCH_BYTES = 1 << 20
_PATIENCE = 30
# With no history to be slow in, the slow host starts well and turns while you watch.
_SLOW_WHILE_LIVE = 30


def demo(
    context: typer.Context,
    history: Annotated[
        str, typer.Option(metavar="DURATION", help="How much past traffic to send first; 0 for none.")
    ] = "3h",
    live: Annotated[
        str | None,
        typer.Option(
            "--duration",
            metavar="DURATION",
            help="How long to go on live; 0 for not at all. Default: until Ctrl-C.",
        ),
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, metavar="N", help="Seed of the random numbers.")] = None,
    url: Url = DEFAULT_URL,
    token: Token = None,
    ca_file: CaFile = None,
) -> None:
    """Feed a running server with synthetic traffic, in metrics named demo.*.

    It is that of a small shop with five routes on four hosts, one of which goes slow.
    """
    past = duration("--history", history)
    if past > _LONGEST_HISTORY:
        raise Failure(Exit.USAGE, f"--history: at most {format_duration(_LONGEST_HISTORY)}")
    seconds = math.inf if live is None else duration("--duration", live)
    client = Client(url, token, ca_file, "write")
    context.call_on_close(client.close)
    now = int(time.time())
    traffic = Traffic(now - past / 4 if past else now + _SLOW_WHILE_LIVE, seed)
    sent = 0

    def send(body: bytes) -> None:
        nonlocal sent
        if body:
            sent += client.write(body, f"demo-{secrets.token_hex(12)}", _PATIENCE, lambda _: None)["accepted"]

    with contextlib.suppress(KeyboardInterrupt):
        start = max(now - int(past), _end_of_earlier_run(client, past))
        body = b""
        if start < now:
            say("Sending history...")
        while start < now:
            step = next(step for age, step in _STEPS if now - start <= age)
            end = min(start - start % step + step, now)
            body += traffic.samples(start, end)
            if len(body) > _BATCH_BYTES or end == now:
                send(body)
                body = b""
            start = end
        print(f"Synthetic traffic in {' and '.join(METRICS)}; host {SLOW_HOST} goes slow.")
        print(f"  Dashboard: {client.url}/")
        elsewhere = "" if client.url == DEFAULT_URL else f" --url {client.url}"
        print(f"  Or try:    ogive query {LATENCY} --by host --window 15m{elsewhere}", flush=True)
        if seconds:
            say("Sending live traffic; Ctrl-C stops it.")
        deadline = time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > 0:
            time.sleep(min(1, left))
            # After a suspend, don't make up for the time away.
            end = int(time.time())
            send(traffic.samples(max(now, end - 60), end))
            now = max(now, end)
    print(f"Sent {counted(sent, 'synthetic value')}.")


def _end_of_earlier_run(client: Client, past: float) -> int:
    """So that a second run fills the gap, and doesn't double the history."""
    if not past:
        return 0
    try:
        params = {"match": LATENCY, "window": f"{math.ceil(past)}s", "step": "1m", "q": 0.5}
        answer = client.get("/v1/quantile", params, "results")
    except Refused:  # a write token can't read
        return 0
    ends = [parse_time(result["time"]) + answer["step"] for result in answer["results"] if result["count"]]
    return int(max(ends, default=0))
