"""The `ogive` command."""

import importlib
import sys

import typer

from app.errors import StartupError

_COMMANDS = {"serve": "serve", "backup": "backup", "restore": "backup"}


def main() -> None:
    cli = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
    cli.callback()(lambda: None)
    for name, module in _COMMANDS.items():
        if name in sys.argv[1:2]:
            cli.command(name)(getattr(importlib.import_module(f"app.cli.{module}"), name))
    try:
        cli(prog_name="ogive")
    except StartupError as error:
        sys.exit(f"ogive: {error}")
