"""A limit on the number of people that one subject may stand for."""

from typing import Any

import numpy as np

from .._utils.typing import Flags, Floats


def cap_multiple(n_rows: Any) -> Any:
    """Say how many times the median size a row's may be."""
    return np.maximum(np.sqrt(n_rows) / 2, 1.0)


class WeightCap:
    """Caps some sizes at their median times sqrt(n) / 2, in each lane.

    Only the `counted` rows, which are those with a weight, set the median and n.
    """

    def __init__(self, sizes: Floats, counted: Flags) -> None:
        self._sizes = sizes
        self._counted = counted
        multiple = cap_multiple(counted.sum(axis=0))
        self.limit = np.full(sizes.shape[1], np.inf)
        # Most lanes are cleared by a count, which saves finding their medians.
        largest = sizes.max(axis=0)
        n_small = (counted & (sizes < largest / multiple)).sum(axis=0)
        for lane in np.flatnonzero(2 * n_small >= counted.sum(axis=0)):
            self.limit[lane] = multiple[lane] * np.median(sizes[counted[:, lane], lane])
        self.capped = sizes > self.limit
        self.n_capped = int(np.count_nonzero(self.capped))

    @property
    def scale(self) -> Floats:
        """What multiplies each size."""
        return np.divide(self.limit, self._sizes, out=np.ones_like(self._sizes), where=self.capped)

    def carry_back(self, on_log_scale: Floats) -> Floats:
        """Turn some derivatives in the log `scale` into those in the log sizes, for one lane."""
        sizes = self._sizes[:, 0]
        capped = self.capped[:, 0]
        on_log_sizes = -on_log_scale * capped[:, None]
        # A capped row moves with the median, which is the mean of two rows, or of one row twice.
        rows = np.flatnonzero(self._counted[:, 0])
        places = [(len(rows) - 1) // 2, len(rows) // 2]
        middle = rows[np.argpartition(sizes[rows], places)[places]]
        parts = sizes[middle] / sizes[middle].sum()
        np.add.at(on_log_sizes, middle, np.outer(parts, on_log_scale[capped].sum(axis=0)))
        return on_log_sizes
