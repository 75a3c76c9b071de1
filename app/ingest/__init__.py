"""Decoders that turn input into a validated batch, and the head that holds it."""
