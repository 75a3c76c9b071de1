"""Series identity, selectors, time and tiers. Nothing here does I/O."""
