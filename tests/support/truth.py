"""Expected answers, from sorted data."""

import numpy as np


def quantile(values, q):
    return float(np.quantile(values, q, method="inverted_cdf"))


def rank_error(ordered, q, estimate):
    """How far q lies from the ranks that the estimate has among the sorted values."""
    low, high = (np.searchsorted(ordered, estimate, side) / len(ordered) for side in ("left", "right"))
    return max(low - q, q - high, 0.0)
