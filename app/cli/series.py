"""`ogive series`."""

import json
import re
import sys
from typing import Annotated, Any

import typer

from app.cli.client import DEFAULT_URL, CaFile, Client, Token, Url, typed
from app.cli.exits import Exit, Failure
from app.cli.output import print_csv, print_json, printable, say

_PAGE = 10_000
_BARE = re.compile(r"[A-Za-z_][\w.]*", re.ASCII)


def series(
    context: typer.Context,
    selectors: Annotated[
        list[str] | None,
        typer.Argument(metavar="SELECTOR", help="Only series that match. Default: all."),
    ] = None,
    limit: Annotated[int | None, typer.Option(min=1, metavar="N", help="List at most this many.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV, with a column for each label.")] = False,
    url: Url = DEFAULT_URL,
    token: Token = None,
    ca_file: CaFile = None,
) -> None:
    """List series, each as a selector that `ogive query` takes."""
    if as_json and as_csv:
        raise Failure(Exit.USAGE, "give --json or --csv, not both")
    client = Client(url, token, ca_file, "read")
    context.call_on_close(client.close)
    found: list[dict[str, Any]] = []
    params: dict[str, Any] = {"match": list(map(typed, selectors or ()))}
    left, partial = limit or sys.maxsize, False
    while left:
        page = client.get("/v1/series", params | {"limit": min(left, _PAGE)}, "series")
        left -= len(page["series"])
        partial = partial or page["partial"]
        if as_json or as_csv:
            found += page["series"]
        else:
            for entry in page["series"]:
                print(as_selector(entry))
        if not page["next"]:
            break
        params["after"] = page["next"]

    if as_json:
        print_json({"series": found, "total": page["total"], "partial": partial})
    elif as_csv:
        labels = sorted({label for entry in found for label in entry["labels"]})
        print_csv(
            ["__name__", *labels], ([entry["name"], *map(entry["labels"].get, labels)] for entry in found)
        )
    sys.stdout.flush()
    if partial:
        say("Warning: the list is partial; some data could not be read.")
    if page["next"]:
        say(f"These are {limit:,} of {page['total']:,} series.")
    elif not page["total"]:
        say("No series match." if selectors else "There are no series yet; try `ogive demo` or `ogive push`.")


def as_selector(entry: dict[str, Any]) -> str:
    terms = [f"{_word(label)}={_quoted(value)}" for label, value in entry["labels"].items()]
    name = entry["name"]
    if not _BARE.fullmatch(name):
        name, terms = "", [_quoted(name), *terms]
    return str(name + ("{" + ",".join(terms) + "}" if terms else ""))


def _word(text: str) -> str:
    return text if _BARE.fullmatch(text) else _quoted(text)


def _quoted(text: str) -> str:
    quoted = json.dumps(text, ensure_ascii=False)
    return quoted if printable(quoted) == quoted else json.dumps(text)
