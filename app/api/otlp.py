"""The routes of OpenTelemetry's protocol."""

from fastapi import Response
from starlette.types import Scope

from app.api.body import Uploads
from app.api.routing import Route
from app.errors import OgiveError


def in_protocol(error: OgiveError, scope: Scope, response: Response) -> Response:
    """The response to a refused request, in OTLP's form if the route is one of these."""
    return response


def routes(uploads: Uploads) -> list[Route]:
    return []
