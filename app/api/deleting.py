"""The route that deletes series."""

from fastapi import Request, Response

from app.api import schemas
from app.api.params import MATCH, Params, parameter
from app.api.responses import json_response
from app.api.routing import Route
from app.errors import Unavailable
from app.service import Service


async def delete_series(service: Service, params: Params, request: Request) -> Response:
    """Remove series with their history.

    It takes effect on every replica. Samples sent after the answer start the series anew.
    If it fails midway, send it again. `deleted` leaves out series that only another replica's memory held.
    A missing label counts as empty, so a mistyped `{hots!="a"}` matches every series: use `dry_run` first.
    """
    selectors = params.selectors(required=True)
    if not params.flag("dry_run"):
        return json_response({"deleted": await service.delete(selectors)})
    matched, partial = await service.engine.count(selectors)
    # Too low a number would make a deletion look safer than it is.
    if partial:
        raise Unavailable("part of the store can't be read, so the matching series can't be counted")
    return json_response({"deleted": 0, "matched": matched})


def routes() -> list[Route]:
    dry_run = parameter("dry_run", "Delete nothing, and count the series that match.", type="boolean")
    return [Route("DELETE", "/v1/series", delete_series, "Write", [MATCH, dry_run], schemas.Deleted)]
