"""Immutable blocks in a folder, an object store or Redis: writing, reading, merging and expiring them."""
