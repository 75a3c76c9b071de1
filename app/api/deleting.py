"""The route that deletes series."""

from fastapi import Request, Response

from app.api import schemas
from app.api.params import MATCH, Params
from app.api.responses import json_response
from app.api.routing import Route
from app.service import Service


async def delete_series(service: Service, params: Params, request: Request) -> Response:
    """Remove series with their history.

    It takes effect on every replica. Samples sent after the answer start the series anew.
    """
    return json_response({"deleted": await service.deletions.delete(params.selectors(required=True))})


def routes() -> list[Route]:
    return [Route("DELETE", "/v1/series", delete_series, "Write", [MATCH], schemas.Deleted)]
