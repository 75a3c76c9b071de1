"""The processes of `ogive serve`."""
