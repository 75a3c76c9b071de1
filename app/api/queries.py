"""The routes that answer with statistics."""

import heapq
import math
from collections.abc import AsyncIterator, Callable
from typing import Any, TypeAlias

import msgspec
import numpy as np
from fastapi import Request, Response

from app.api import schemas
from app.api.params import MATCH, QUANTILES, RANGE, SELECTION, Params, fraction, number, parameter
from app.api.responses import json_response, plain
from app.api.routing import Route
from app.errors import InvalidParameter, OgiveError, shown
from app.pacing import Pacer
from app.query import histogram
from app.query.engine import Answer
from app.series.times import format_time
from app.service import Service
from tdigest import TDigest, formats

Result: TypeAlias = dict[str, Any]
_TIES = ("right", "mid")
_MOST_BINS = 1000
_NUMBERS_PER_RESULT = 10
# A histogram holds every result's digest until the shared edges are known.
_HISTOGRAM_RESULT_SIZE = 5


async def quantile(service: Service, params: Params, request: Request) -> Response:
    """Quantiles of the matching series, merged.

    Each estimates the smallest value whose cumulative weight reaches `q` of the total.
    """
    quantiles, cdf_of = params.quantiles(), _cdf_statistic(params)
    points, sort = np.array(list(quantiles.values())), params.text("sort")
    if sort is not None and sort not in quantiles:
        raise InvalidParameter(f"sort: expected one of the `q` values, as typed, got {shown(sort)}")
    limit = params.integer("limit", 1, 10**9)
    if "step" in params.given and (sort or limit):
        raise InvalidParameter("`sort` and `limit` rank groups, and can't be used with `step`")

    def statistic(digest: TDigest, result: Result) -> None:
        result["quantiles"] = dict(zip(quantiles, digest.quantile(points).tolist(), strict=True))
        if cdf_of:
            cdf_of(digest, result)

    size = len(quantiles) + len(params.items("x"))
    with service.query_budget.ticket(request.is_disconnected) as ticket:
        answer = await service.engine.query(params.query(), ticket, math.ceil(size / _NUMBERS_PER_RESULT))
        if not (sort or limit):
            return _respond(answer, await _encoded(_results(answer), statistic))
        results = []
        async for digest, result in _results(answer):
            statistic(digest, result)
            results.append(result)
    ranked = (
        heapq.nlargest(limit or len(results), results, lambda r: r["quantiles"][sort]) if sort else results
    )
    return _respond(answer, ranked[:limit], total=len(results))


async def cdf(service: Service, params: Params, request: Request) -> Response:
    """The share of the weight at or under each `x`."""
    if not (statistic := _cdf_statistic(params)):
        raise InvalidParameter("x: is required; give a threshold, such as x=250")
    return await _run(
        service, params, request, statistic, math.ceil(len(params.items("x")) / _NUMBERS_PER_RESULT)
    )


def _cdf_statistic(params: Params) -> Callable[[TDigest, Result], None] | None:
    thresholds = params.numbers("x")
    points = np.array(list(thresholds.values()))
    ties = params.choice("ties", _TIES)

    def statistic(digest: TDigest, result: Result) -> None:
        result["cdf"] = dict(zip(thresholds, digest.cdf(points, ties=ties).tolist(), strict=True))

    return statistic if thresholds else None


async def trimmed_mean(service: Service, params: Params, request: Request) -> Response:
    """The mean of the samples between two quantiles."""
    low, high = params.parsed("low", fraction), params.parsed("high", fraction)
    first, last = 0.05 if low is None else low, 0.95 if high is None else high
    _check_order(first, last)
    return await _run(
        service, params, request, lambda d, r: r.update(trimmed_mean=d.trimmed_mean(first, last))
    )


async def get_histogram(service: Service, params: Params, request: Request) -> Response:
    """Counts in bins.

    All results share their edges, so with `step` the answer is a heatmap.
    """
    bins, log = (
        params.integer("bins", 1, _MOST_BINS) or 40,
        params.choice("scale", ("linear", "log")) == "log",
    )
    low, high = params.parsed("low", number), params.parsed("high", number)
    if low is not None and high is not None:
        _check_order(low, high)
    size = max(_HISTOGRAM_RESULT_SIZE, 2 * bins // _NUMBERS_PER_RESULT)
    with service.query_budget.ticket(request.is_disconnected) as ticket:
        answer = await service.engine.query(params.query(), ticket, size)
        held, least, most, positive = [], math.inf, -math.inf, math.inf
        async for digest, result in _results(answer):
            least, most = min(least, digest.min), max(most, digest.max)
            positive = min(positive, histogram.least_positive(digest))
            held.append((digest.to_bytes(), result))
        if not held:
            return _respond(answer, [])
        first = low if low is not None else min(least, math.inf if high is None else high)
        last = high if high is not None else max(most, first)
        edges = histogram.edges_between(first, last, bins, log=log, least_positive=positive)
        shared = msgspec.Raw(msgspec.json.encode(edges.tolist()))

        def statistic(digest: TDigest, result: Result) -> None:
            below, *counts, above = map(plain, histogram.counts_in(digest, edges).tolist())
            result.update(edges=shared, counts=counts, below=below, above=above)

        return _respond(answer, await _encoded(_revived(held), statistic))


async def get_digest(service: Service, params: Params, request: Request) -> Response:
    """The one digest of all matching series.

    With no match it is empty. The header `Ogive-Partial` stands in for `partial`.
    """
    form, compression = params.choice("format", formats.NAMES), params.integer("compression", 10, 10_000)
    merged = TDigest(service.store.folder.wide_compression)
    with service.query_budget.ticket(request.is_disconnected) as ticket:
        answer = await service.engine.query(params.query(), ticket)
        async for digest, _ in _results(answer):
            merged = digest
    try:
        body = formats.dumps(TDigest.merge_all([merged], compression) if compression else merged, form)
    except ValueError as error:
        message = f"format: this digest can't be written as {form}: {error}"
        raise OgiveError(message, code="format_unsuitable", status=422) from None
    headers = {"Ogive-Partial": str(answer.partial).lower(), "X-Content-Type-Options": "nosniff"}
    if answer.plan.start is not None and answer.plan.end is not None:
        headers |= {"Ogive-From": format_time(answer.plan.start), "Ogive-To": format_time(answer.plan.end)}
        headers["Ogive-Range-Widened"] = str(answer.plan.range_widened).lower()
    return Response(body, headers=headers, media_type=formats.media_type(form))


def _check_order(low: float, high: float) -> None:
    if low >= high:
        raise InvalidParameter(f"low: must be less than `high`, got {low:g} and {high:g}")


async def _run(
    service: Service,
    params: Params,
    request: Request,
    statistic: Callable[[TDigest, Result], None],
    size: int = 1,
) -> Response:
    with service.query_budget.ticket(request.is_disconnected) as ticket:
        answer = await service.engine.query(params.query(), ticket, size)
        return _respond(answer, await _encoded(_results(answer), statistic))


async def _results(answer: Answer) -> AsyncIterator[tuple[TDigest, Result]]:
    """Each digest with the fields that every kind of result has."""
    stepped, pacer = answer.plan.step is not None, Pacer()
    async for group in answer.groups:
        for step, digest in group.digests.items():
            result: Result = {
                "labels": group.labels,
                "series": group.series[step],
                "count": plain(digest.count),
                "sum": digest.sum,
                "mean": digest.mean,
                "min": digest.min,
                "max": digest.max,
            }
            if stepped:
                result["time"] = format_time(step)
            yield digest, result
            if pacer.due():
                await pacer.pause()


async def _revived(held: list[tuple[bytes, Result]]) -> AsyncIterator[tuple[TDigest, Result]]:
    pacer = Pacer()
    for blob, result in held:
        yield TDigest.from_bytes(blob), dict(result)
        if pacer.due():
            await pacer.pause()


async def _encoded(
    results: AsyncIterator[tuple[TDigest, Result]], statistic: Callable[[TDigest, Result], None]
) -> list[msgspec.Raw]:
    """Encoding as they come keeps a long answer small, and its last step short."""
    encoded = []
    async for digest, result in results:
        statistic(digest, result)
        encoded.append(msgspec.Raw(msgspec.json.encode(result)))
    return encoded


def _respond(answer: Answer, results: list[msgspec.Raw] | list[Result], **extra: int) -> Response:
    plan = answer.plan
    content: dict[str, Any] = {
        "from": None if plan.start is None else format_time(plan.start),
        "to": None if plan.end is None else format_time(plan.end),
    }
    if plan.start is not None:
        content["range_widened"] = plan.range_widened
    if plan.step is not None:
        content |= {"step": plan.step, "step_widened": plan.step_widened}
    content["partial"] = answer.partial
    if warnings := answer.warnings:
        content["warnings"] = warnings
    return json_response(content | extra | {"results": results})


def routes() -> list[Route]:
    share: dict[str, Any] = {"type": "number", "minimum": 0, "maximum": 1}
    ties = parameter("ties", "`mid` counts half of the weight at `x`.", enum=list(_TIES))
    ranking = [
        parameter("x", "Thresholds: adds `cdf` to each result.", repeat=True, type="number"),
        ties,
        parameter("sort", "One of the `q` values: groups with the highest such quantile come first."),
        parameter("limit", "Return only this many groups.", type="integer", minimum=1),
    ]
    thresholds = [parameter("x", "Thresholds.", 250, repeat=True, required=True, type="number"), ties]
    trimming = [
        parameter("low", "The quantile to start from.", default=0.05, **share),
        parameter("high", "The quantile to stop at.", default=0.95, **share),
    ]
    binning = [
        parameter("bins", "How many bins.", type="integer", minimum=1, maximum=_MOST_BINS, default=40),
        parameter("scale", "How the edges are spaced.", enum=["linear", "log"], default="linear"),
        parameter("low", "The first edge; default: the least value.", type="number"),
        parameter("high", "The last edge; default: the greatest value.", type="number"),
    ]
    export = [
        parameter("format", "The format of the answer.", enum=list(formats.NAMES), default="native"),
        parameter(
            "compression", "Merge down to this compression.", type="integer", minimum=10, maximum=10_000
        ),
    ]
    digests: dict[str, Any] = {
        formats.media_type(name).partition(";")[0]: {"schema": {}} for name in formats.NAMES
    }
    return [
        Route(
            "GET",
            "/v1/quantile",
            quantile,
            "Query",
            [*SELECTION, QUANTILES, *ranking],
            schemas.QuantileAnswer,
        ),
        Route("GET", "/v1/cdf", cdf, "Query", [*SELECTION, *thresholds], schemas.CdfAnswer),
        Route(
            "GET",
            "/v1/trimmed-mean",
            trimmed_mean,
            "Query",
            [*SELECTION, *trimming],
            schemas.TrimmedMeanAnswer,
        ),
        Route(
            "GET", "/v1/histogram", get_histogram, "Query", [*SELECTION, *binning], schemas.HistogramAnswer
        ),
        Route("GET", "/v1/digest", get_digest, "Query", [MATCH, *RANGE, *export], digests),
    ]
