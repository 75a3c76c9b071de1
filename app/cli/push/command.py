"""The flags of `ogive push`, and the order of its work."""

import signal
import sys
from typing import Annotated, Any

import typer

from app.cli.client import DEFAULT_URL, CaFile, Client, Token, Url, duration, typed
from app.cli.exits import Exit, Failure
from app.cli.output import counted, printable, say
from app.cli.push.inputs import Inputs
from app.cli.push.progress import progress
from app.cli.push.source import STDIN, size_of
from app.cli.push.upload import Upload
from app.formats.table.options import HELP, MOST, REPEATABLE, TableOptions


def _table(name: str, metavar: str, panel: str = "What to take") -> Any:
    bounds: dict[str, Any] = {"min": 0, "max": MOST[name]} if name in MOST else {}
    return typer.Option(metavar=metavar, help=HELP[name], rich_help_panel=panel, show_default=False, **bounds)


def _reading(name: str, metavar: str) -> Any:
    return _table(name, metavar, "How to read it")


def _sending(help: str, *flags: str, **options: Any) -> Any:
    return typer.Option(*flags, help=help, rich_help_panel="How to send it", **options)


def push(
    context: typer.Context,
    files: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="FILE", help="Tables, plain numbers, JSON or NDJSON, gzipped or not. Default: stdin."
        ),
    ] = None,
    name: Annotated[str | None, _table("name", "NAME")] = None,
    column: Annotated[str | None, _table("column", "COLUMN")] = None,
    time_column: Annotated[str | None, _table("time_column", "COLUMN")] = None,
    weight_column: Annotated[str | None, _table("weight_column", "COLUMN")] = None,
    label_column: Annotated[list[str] | None, _table("label_column", "COLUMN")] = None,
    label: Annotated[list[str] | None, _table("label", "KEY=VALUE")] = None,
    name_column: Annotated[str | None, _table("name_column", "COLUMN")] = None,
    where: Annotated[list[str] | None, _table("where", "COLUMN=VALUE")] = None,
    header: Annotated[str | None, _reading("header", "yes|no")] = None,
    skip_rows: Annotated[int, _reading("skip_rows", "N")] = 0,
    skip_footer: Annotated[int | None, _reading("skip_footer", "N")] = None,
    delimiter: Annotated[str | None, _reading("delimiter", "NAME")] = None,
    decimal: Annotated[str | None, _reading("decimal", "MARK")] = None,
    date_order: Annotated[str | None, _reading("date_order", "ORDER")] = None,
    timezone: Annotated[str | None, _reading("timezone", "ZONE")] = None,
    encoding: Annotated[str | None, _reading("encoding", "NAME")] = None,
    dry_run: Annotated[bool, _sending("Read and check the input, but send nothing.", "--dry-run")] = False,
    resume: Annotated[str | None, _sending("Go on from where a push stopped.", metavar="TOKEN")] = None,
    key: Annotated[
        str | None, _sending("Name this push, so that running it again counts nothing twice.", metavar="TEXT")
    ] = None,
    retry_for: Annotated[str, _sending("How long to keep trying a batch.", metavar="DURATION")] = "30s",
    batch_bytes: Annotated[int, _sending("Size of one request.", metavar="N", min=256, max=1 << 26)] = 1
    << 20,
    url: Url = DEFAULT_URL,
    token: Token = None,
    ca_file: CaFile = None,
) -> None:
    """Send the numbers in files, or in standard input, to a server.

    For example: ogive push results.csv --name latency --column elapsed --label-column route

    JMeter and k6 results need no column flags. A file is checked whole before any of it is sent.
    """
    paths = files or [STDIN]
    typing = STDIN in paths and (sys.stdin is None or sys.stdin.isatty())
    if typing and (not files or sys.stdin is None):
        raise Failure(
            Exit.USAGE, "name a file or pipe numbers in, as in: seq 100 | ogive push --name latency"
        )
    inputs = Inputs(paths, _table_options(context.params), batch_bytes)
    upload = Upload(key and typed(key), resume)
    patience = duration("--retry-for", retry_for)
    client = Client(url, token, ca_file, "write")
    context.call_on_close(client.close)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        sizes = list(map(size_of, paths))
        total = None if None in sizes else sum(filter(None, sizes))
        if dry_run or total is not None:
            with progress("Checking", total, wanted=not typing) as bar:
                values = sum(batch.values for batch in inputs.batches(bar.advance))
        if not dry_run:
            with progress("Sending", total, wanted=not typing) as bar:
                upload.send(inputs.batches(bar.advance), client, patience, bar.show)
    except Failure as failure:
        failure.advice += upload.account()
        raise
    except KeyboardInterrupt:
        raise Failure(Exit.INTERRUPTED, "interrupted", *upload.account()) from None

    for note in inputs.notes:
        say(note)
    summary = (
        f"Would store {counted(values, 'value')}" if dry_run else f"Stored {counted(upload.values, 'value')}"
    )
    summary += f" in {typed(name)}" if name else ""
    summary += f" ({upload.already_stored:,} of them by an earlier run)" if upload.already_stored else ""
    summary += f"; skipped {counted(inputs.skipped, 'empty cell')}" if inputs.skipped else ""
    print(printable(summary + "."))
    if upload.all_time_only:
        print(f"Older than the server's tiers, and so in all-time queries only: {upload.all_time_only:,}.")


def _table_options(flags: dict[str, Any]) -> TableOptions:
    given: dict[str, Any] = {}
    for name in HELP:
        if name in REPEATABLE:
            given[name] = tuple(map(typed, flags[name] or ()))
        else:
            given[name] = typed(flags[name]) if isinstance(flags[name], str) else flags[name]
    return TableOptions(**given, as_flags=True)
