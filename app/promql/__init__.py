"""PromQL: from an expression to reads of the query engine, and from their digests to its answer."""
