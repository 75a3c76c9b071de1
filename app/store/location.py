"""Which store the settings mean."""

import contextlib
from collections.abc import Iterator

from app.errors import StartupError
from app.settings import Settings
from app.store.address import Address, parse_address
from app.store.embedded import DirectoryInUse, EmbeddedStore, socket_in


def external_address(settings: Settings) -> Address | None:
    """None for the embedded store."""
    if settings.redis_url is None:
        return None
    password = settings.redis_password.get_secret_value() if settings.redis_password else None
    return parse_address(settings.redis_url.get_secret_value(), password)


@contextlib.contextmanager
def visit(settings: Settings, *, create: bool) -> Iterator[Address]:
    """The store, for a command other than `serve`. It shares the embedded store of a running server."""
    if external := external_address(settings):
        yield external
        return
    if not create and socket_in(settings.store_dir) is None:
        raise StartupError(f"{settings.store_dir} holds no Ogive data; give --data-dir or --redis-url")
    with contextlib.ExitStack() as stack:
        try:
            path: str | None = stack.enter_context(
                EmbeddedStore(settings.store_dir, settings.max_store_bytes)
            ).socket
        except DirectoryInUse:
            path = socket_in(settings.store_dir)
        if path is None:
            raise StartupError(f"a server is just starting on {settings.store_dir}; try again")
        yield Address("server", socket=path, data_dir=settings.store_dir)
