from app.columns.arrays import Binary
from app.promql.arrays import Floats, Indexes

# Union n has the members from bounds[n] up to bounds[n + 1]. Each is a place in `stored`, and a positive
# scale for that digest's weights.

def digest_ranks(stored: Binary, points: Floats) -> Floats:
    """For each digest and point, the weight at or below the point."""

def union_ranks(stored: Binary, bounds: Indexes, places: Indexes, scales: Floats, points: Floats) -> Floats:
    """The same for each union, which has a row of points of its own."""

def union_quantiles(
    stored: Binary, bounds: Indexes, places: Indexes, scales: Floats, shares: Floats
) -> Floats:
    """For each union, the smallest value whose rank reaches its share of the total."""
