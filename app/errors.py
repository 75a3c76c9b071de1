"""Errors with a stable code. The API turns each into the one error envelope."""


class OgiveError(Exception):
    """A refusal whose message is fit to show to the user."""

    status = 400
    code = "bad_request"

    def __init__(self, message: str, *, code: str | None = None, status: int | None = None) -> None:
        super().__init__(message)
        self.message = message
        self.code = code or self.code
        self.status = status or self.status


class InvalidInput(OgiveError):
    """Samples that can't be read, or that break a rule."""

    code = "invalid_input"


class InvalidParameter(OgiveError):
    code = "invalid_parameter"


class LimitExceeded(OgiveError):
    """A configured limit was passed. The code is the name of its setting."""

    def __init__(self, setting: str, message: str, *, status: int = 400) -> None:
        flag = "--" + setting.replace("_", "-")
        super().__init__(f"{message} (limit: {flag})", code=setting, status=status)


class Unavailable(OgiveError):
    """The same request may work later."""

    status = 503
    code = "store_unavailable"


class StartupError(Exception):
    """Why a command can't run, in one line."""


def shown(value: object, limit: int = 80) -> str:
    """Quote a user's value for a message: short, on one line, with no control characters."""
    if isinstance(value, bytes):
        value = value[: limit * 4].decode(errors="replace")
    text = repr(value[: limit + 1] if isinstance(value, str) else value)
    return text if len(text) <= limit else text[:limit] + "..."
