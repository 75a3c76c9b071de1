"""`ogive backup` and `ogive restore`. They talk to the store itself, whether or not a server is running."""

import asyncio
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from app.cli.setting_flags import with_settings
from app.errors import OgiveError, StartupError
from app.settings import Settings, load_settings
from app.telemetry import Telemetry

if TYPE_CHECKING:
    from app.history.opening import Opened

_STORE_SETTINGS = (
    "data_dir",
    "redis_url",
    "redis_password_file",
    "redis_timeout",
    "key_prefix",
    "history_url",
)
_Result = TypeVar("_Result")


@with_settings(_STORE_SETTINGS)
def backup(file: Annotated[Path, typer.Argument(help="The file to write.")], **settings: Any) -> None:
    """Write everything in a store to one file."""
    from app.history.backup import back_up

    try:
        count = _on_store(
            settings,
            lambda opened, chosen: back_up(opened, file, chosen.compression, time.time()),
            create=False,
        )
    except OSError as error:
        raise StartupError(f"can't write {file}: {error.strerror}") from None
    typer.echo(f"Backed up {count} series to {file}")


@with_settings((*_STORE_SETTINGS, "shards", "max_store_bytes"))
def restore(
    file: Annotated[Path, typer.Argument(help="A file from `ogive backup`.")],
    replace: Annotated[
        bool, typer.Option("--replace", help="Overwrite series that the store has too.")
    ] = False,
    **settings: Any,
) -> None:
    """Add the series of a backup to a store. Running it twice counts nothing twice."""
    from app.history import restore as restoring
    from app.history.compactor import Compactor

    def work(opened: "Opened", chosen: Settings) -> Awaitable[Counter[str]]:
        compactor = Compactor(opened, chosen, Telemetry(), time.time)
        return restoring.restore(opened, compactor, file, time.time(), replace=replace)

    restoring.verify(file)
    outcomes = _on_store(settings, work, create=True)
    behind = outcomes.pop("behind", 0)
    skipped = outcomes.pop("skipped", 0) + behind
    detail = ", ".join(f"{count} {outcome}" for outcome, count in sorted(outcomes.items()))
    typer.echo(f"Restored {outcomes.total()} series" + (f" ({detail})" if detail else ""))
    if skipped:
        typer.echo(
            f"Left {skipped} series as they are: the store has them already (--replace overwrites them)"
        )
    if behind:
        typer.echo(f"Warning: for {behind} of them, the backup has more samples than the store", err=True)


def _on_store(
    given: dict[str, Any], work: Callable[["Opened", Settings], Awaitable[_Result]], *, create: bool
) -> _Result:
    from app.history.opening import open_store
    from app.store.address import Address
    from app.store.location import visit

    # Copying data must not change the tiers, whatever the environment says.
    settings = load_settings(**given).model_copy(update={"tiers": None})
    if given["data_dir"] and not given["redis_url"]:
        settings.redis_url = None

    async def run(address: Address) -> _Result:
        opened = await open_store(address, settings, Telemetry(), time.time, read_only=not create)
        try:
            return await work(opened, settings)
        except OgiveError as error:
            raise StartupError(f"{error.message}; it is safe to run this again") from None
        finally:
            await opened.close()

    with visit(settings, create=create) as address:
        return asyncio.run(run(address))
