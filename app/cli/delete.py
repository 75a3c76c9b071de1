"""`ogive delete`."""

import sys
from typing import Annotated

import typer

from app.cli.client import DEFAULT_URL, CaFile, Client, Token, Unreachable, Url, typed
from app.cli.exits import Exit, Failure
from app.cli.output import say
from app.cli.series import as_selector

_SHOWN = 20


def delete(
    context: typer.Context,
    selectors: Annotated[
        list[str], typer.Argument(metavar="SELECTOR", help="""Such as 'latency{host="a"}'.""")
    ],
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Don't ask.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show what matches.")] = False,
    url: Url = DEFAULT_URL,
    token: Token = None,
    ca_file: CaFile = None,
) -> None:
    """Delete series with all their history. It shows what matches, and asks first."""
    client = Client(url, token, ca_file, "admin")
    context.call_on_close(client.close)
    match = {"match": list(map(typed, selectors))}
    # This also finds out, before anyone is asked, whether the token may delete.
    matched = client.delete("/v1/series", match | {"dry_run": "true"}, "matched")["matched"]
    if not matched:
        say("No series match.")
        return
    listed = client.get("/v1/series", match | {"limit": _SHOWN}, "series")["series"]
    for entry in listed:
        print(as_selector(entry))
    sys.stdout.flush()
    if matched > len(listed):
        say(f"... and {matched - len(listed):,} more.")
    if dry_run:
        say(f"Would delete {matched:,} series.")
        return
    if not yes:
        _confirm(f"Delete {matched:,} series and all history? This can't be undone. [y/N] ")
    try:
        deleted = client.delete("/v1/series", match, "deleted")["deleted"]
    except Unreachable as error:
        if error.sent:
            error.advice.append("Some of the series may be gone. Run the same command again to finish.")
        raise
    say(f"Deleted {deleted:,} series.")


def _confirm(question: str) -> None:
    print(question, end="", file=sys.stderr, flush=True)
    answer = sys.stdin.buffer.readline() if sys.stdin else b""
    if not (answer and sys.stdin.isatty()):  # no terminal has echoed a line end
        say("")
    if not answer:
        raise Failure(Exit.USAGE, "nothing was deleted: no answer came; pass --yes to delete without asking")
    if answer.strip().lower() not in (b"y", b"yes"):
        raise Failure(Exit.FAILED, "nothing was deleted")
