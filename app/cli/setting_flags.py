"""Command-line flags made from the settings, so that each setting is declared once."""

import inspect
from collections.abc import Callable, Iterable
from typing import Annotated, Any, TypeVar

import typer

from app.settings import Settings, flag

_Command = TypeVar("_Command", bound=Callable[..., None])
_PLACEHOLDERS = (
    (("_file", "file"), "FILE"),
    (("_dir",), "DIR"),
    (("_socket",), "PATH"),
    (("_url",), "URL"),
    (("drop_labels", "span_labels", "resource_labels"), "NAMES"),
    (("_interval", "_timeout", "_ttl", "_window", "_future"), "DURATION"),
    (("body_bytes", "upload_bytes", "head_bytes", "store_bytes", "history_bytes", "cache_bytes"), "SIZE"),
    (("host", "hosts", "token", "password", "prefix", "tiers", "level"), "TEXT"),
)


def with_settings(names: Iterable[str]) -> Callable[[_Command], _Command]:
    """Give a command these settings as flags. They reach its `**settings` as text, or None if not given."""

    def decorate(command: _Command) -> _Command:
        signature = inspect.signature(command)
        parameters = [p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
        parameters += map(_parameter, names)
        command.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return command

    return decorate


def _parameter(name: str) -> inspect.Parameter:
    field = Settings.model_fields[name]
    is_switch = field.annotation is bool
    description = str(field.description)
    if field.default not in (None, False, ""):
        description += (
            f" Default: {field.default:g}."
            if isinstance(field.default, float)
            else f" Default: {field.default}."
        )
    extra: Any = field.json_schema_extra
    option = typer.Option(
        flag(name),
        help=description,
        show_default=False,
        rich_help_panel=extra["section"],
        metavar=None
        if is_switch
        else next((text for ends, text in _PLACEHOLDERS if name.endswith(ends)), "N"),
    )
    annotation = Annotated[bool | None, option] if is_switch else Annotated[str | None, option]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
