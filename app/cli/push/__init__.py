"""`ogive push`: files become pieces of NDJSON (reading), sent as batches (upload, follow)."""

from app.cli.push.command import push

__all__ = ["push"]
