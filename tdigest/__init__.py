"""t-digests: small, mergeable summaries that answer quantile and CDF queries.

>>> digest = TDigest()
>>> digest.update([12.5, 40, 7.1])
>>> digest.quantile(0.5)
12.5
"""

from tdigest._digest import (
    MAX_COMPRESSION,
    MIN_COMPRESSION,
    SCALES,
    ClusteringDigest,
    NewerFormatError,
    TDigest,
)

# isort: split
from tdigest import formats  # last, because it imports the names above

__all__ = [
    "MAX_COMPRESSION",
    "MIN_COMPRESSION",
    "SCALES",
    "ClusteringDigest",
    "NewerFormatError",
    "TDigest",
    "formats",
]
