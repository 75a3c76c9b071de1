"""Store format 1, which kept a hash for each series: reading it, and moving it into segments."""
