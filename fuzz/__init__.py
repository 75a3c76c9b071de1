"""Seeded fuzzing of the digest decoders and the kernel. `python -m fuzz` runs it under sanitizers."""
