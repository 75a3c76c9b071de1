"""`ogive push`: files become pieces of NDJSON (source, tables, json_files), sent as batches (upload)."""

from app.cli.push.command import push

__all__ = ["push"]
