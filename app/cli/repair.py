"""`ogive repair`."""

from typing import Any

import typer

from app.cli.setting_flags import with_settings
from app.settings import load_settings


@with_settings(["data_dir"])
def repair(**settings: Any) -> None:
    """Cut a damaged embedded store back to its last sound write, and keep a copy of it as it was."""
    from app.store.embedded import EmbeddedStore

    done = EmbeddedStore(load_settings(**settings).store_dir).repair()
    typer.echo(f"Repaired: {done}" if done else "Nothing to repair: the store opens")
