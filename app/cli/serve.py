"""`ogive serve`."""

from typing import Any

import typer

from app.cli.setting_flags import with_settings
from app.settings import Settings, load_settings


@with_settings(Settings.model_fields)
def serve(**settings: Any) -> None:
    """Run the service. With no settings it keeps its data in an embedded store.

    Every flag is also an environment variable: --data-dir is OGIVE_DATA_DIR.
    """
    loaded = load_settings(**settings)
    # Imported late, so that --help and a bad setting don't wait for the web framework.
    from app.server import supervisor

    if not supervisor.serve(loaded):
        raise typer.Exit(1)
