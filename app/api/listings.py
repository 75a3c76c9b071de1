"""The routes that list series, label names and label values, a page at a time."""

import base64
import bisect
from typing import Any

from fastapi import Request, Response

from app.api import schemas
from app.api.params import OPTIONAL_MATCH, Params, parameter
from app.api.responses import json_response
from app.api.routing import Route
from app.errors import shown
from app.series.identity import NAME, from_sortable, labels_of
from app.service import Service

_DEFAULT_LIMIT = 1000
_LARGEST_LIMIT = 10_000


async def list_series(service: Service, params: Params, request: Request) -> Response:
    """The series that exist, idle ones too."""
    after, limit = params.parsed("after", _decode_cursor), _limit(params)
    keys, partial = await service.engine.series(params.selectors(required=False))
    start = 0 if after is None else bisect.bisect_right(keys, after)
    page = keys[start : start + limit]
    series = [
        {"name": labels.pop(NAME), "labels": labels} for labels in map(labels_of, map(from_sortable, page))
    ]
    cursor = base64.urlsafe_b64encode(page[-1]).decode().rstrip("=") if start + limit < len(keys) else None
    return json_response({"series": series, "total": len(keys), "next": cursor, "partial": partial})


async def list_labels(service: Service, params: Params, request: Request) -> Response:
    """The label names in use, `__name__` among them."""
    return await _list_texts(service, params, None, "labels")


async def list_label_values(service: Service, params: Params, request: Request) -> Response:
    """The values of one label; those of `__name__` are the metric names."""
    return await _list_texts(service, params, request.path_params["name"], "values")


async def _list_texts(service: Service, params: Params, label: str | None, field: str) -> Response:
    after, limit, wanted = params.text("after"), _limit(params), (params.text("contains") or "").casefold()
    texts, partial = await service.engine.labels(label, params.selectors(required=False))
    if wanted:
        texts = [text for text in texts if wanted in text.casefold()]
    start = 0 if after is None else bisect.bisect_right(texts, after)
    page = texts[start : start + limit]
    cursor = page[-1] if start + limit < len(texts) else None
    return json_response({field: page, "total": len(texts), "next": cursor, "partial": partial})


def _limit(params: Params) -> int:
    return params.integer("limit", 1, _LARGEST_LIMIT) or _DEFAULT_LIMIT


def _decode_cursor(text: str) -> bytes:
    try:
        return base64.b64decode(text + "=" * (-len(text) % 4), b"-_", validate=True)
    except ValueError:
        raise ValueError(f"expected the `next` of the page before, got {shown(text)}") from None


def routes() -> list[Route]:
    paging = [
        OPTIONAL_MATCH,
        parameter(
            "limit",
            "Items on a page.",
            type="integer",
            minimum=1,
            maximum=_LARGEST_LIMIT,
            default=_DEFAULT_LIMIT,
        ),
        parameter("after", "The `next` of the page before."),
    ]
    texts = [*paging, parameter("contains", "Only items that hold this text, in any case.")]
    name: dict[str, Any] = parameter("name", "A label name.", "route", required=True) | {"in": "path"}
    return [
        Route("GET", "/v1/series", list_series, "List", paging, schemas.SeriesPage),
        Route("GET", "/v1/labels", list_labels, "List", texts, schemas.LabelsPage),
        # Label names may hold slashes.
        Route(
            "GET",
            "/v1/labels/{name:path}/values",
            list_label_values,
            "List",
            [name, *texts],
            schemas.ValuesPage,
        ),
    ]
