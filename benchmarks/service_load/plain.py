"""The service that one would write in an afternoon: FastAPI, pydantic and a prometheus_client histogram."""

from fastapi import FastAPI, Request, Response
from prometheus_client import Histogram, generate_latest
from pydantic import BaseModel

app = FastAPI()
latency = Histogram("latency", "Latency.", ["host", "route"], buckets=[2**n for n in range(14)])


class Sample(BaseModel):
    name: str
    labels: dict[str, str]
    value: float | None = None
    values: list[float] = []


@app.post("/read-body")
async def read_body(request: Request) -> Response:
    await request.body()
    return Response(b'{"accepted":1}', media_type="application/json")


@app.post("/v1/samples")
async def samples(body: list[Sample]) -> dict[str, int]:
    accepted = 0
    for sample in body:
        series = latency.labels(**sample.labels)
        for value in sample.values if sample.value is None else [sample.value]:
            series.observe(value)
            accepted += 1
    return {"accepted": accepted}


@app.get("/metrics")
async def metrics() -> Response:
    return Response(generate_latest())


@app.get("/health")
async def health() -> None:
    pass
