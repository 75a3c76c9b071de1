"""Digests, keys and totals as whole columns, with no Python object for each row. Nothing here does I/O."""
