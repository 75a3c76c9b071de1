"""t-digests: small, mergeable summaries that answer quantile and CDF queries."""

from tdigest._reference import ClusteringDigest, NewerFormatError, TDigest

__all__ = ["ClusteringDigest", "NewerFormatError", "TDigest"]
