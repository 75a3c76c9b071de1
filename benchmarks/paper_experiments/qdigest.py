"""A Q-digest (Shrivastava, Buragohain, Agrawal and Suri, 2004) over 32-bit integers."""

import numpy as np

BITS = 32
NODE_BYTES = 12  # a node's number in 8 bytes and its count in 4


class QDigest:
    """Built from all the values at once, in one pass from the leaves to the root."""

    def __init__(self, integers, k):
        limit = len(integers) // k
        prefixes, counts = np.unique(integers, return_counts=True)
        kept = []
        for level in range(BITS + 1):
            _, first, family = np.unique(prefixes >> 1, return_index=True, return_inverse=True)
            totals = np.bincount(family, counts)
            # Two siblings move into their parent while together they stay within the limit.
            rises = (totals <= limit) & (level < BITS)
            stays = ~rises[family]
            kept.append([prefixes[stays] << level, (prefixes[stays] + 1) << level, counts[stays]])
            prefixes, counts = (prefixes[first] >> 1)[rises], totals[rises]
        starts, ends, counts = np.concatenate(kept, axis=1)
        order = np.lexsort((ends - starts, ends))  # children before their parents
        self.starts, self.ends, self.counts = starts[order], ends[order], counts[order]

    @property
    def nbytes(self):
        return NODE_BYTES * len(self.counts)

    def quantile(self, qs):
        """As published: the upper end of the node at which the running count reaches q."""
        running = np.cumsum(self.counts)
        return self.ends[np.searchsorted(running, np.asarray(qs) * running[-1])] - 1

    def interpolated_quantile(self, qs):
        """With each node's count spread evenly over its range."""
        edges = np.unique([self.starts, self.ends])
        below = np.clip((edges[:, None] - self.starts) / (self.ends - self.starts), 0, 1) @ self.counts
        return np.interp(np.asarray(qs) * below[-1], below, edges)
