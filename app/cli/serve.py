"""`ogive serve`."""

import os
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
    # Arrow's own allocator hands memory back at once and takes it again in huge pages. Clearing those took a
    # quarter of a chart's time. Arrow reads this when it is loaded.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    # Imported late, so that --help and a bad setting don't wait for the web framework.
    from app.server import supervisor

    if not supervisor.serve(loaded):
        raise typer.Exit(1)
