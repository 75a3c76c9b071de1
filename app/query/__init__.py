"""The one read path: selection, digests, merge, statistics."""
