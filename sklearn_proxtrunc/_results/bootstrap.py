"""What `bootstrap` returns."""

from typing import Any

import numpy as np

from .._utils.typing import Floats
from .base import PlottedResult


class BootstrapResult(PlottedResult):
    """An estimate with its bootstrap replicates; :func:`bootstrap` makes it."""

    @property
    def estimate(self) -> Any:
        """The estimate on the original weights: a float, or an array for several points."""
        return self._first.question.shaped(self._first.values.copy())

    @property
    def std_error(self) -> Any:
        """The standard error, shaped as `estimate`. It is NaN where the data can show none."""
        return self._first.question.shaped(self._first.std_error)

    @property
    def replicates(self) -> Floats:
        """An array of shape (n_replicates,) or (n_replicates, n_points); NaN marks a failure."""
        replicates = self._first.uncertainty.replicates(self._first.values)
        return self._first.question.shaped(replicates.copy())

    @property
    def n_failed(self) -> int:
        """The number of replicates that failed."""
        return self._first.uncertainty.n_failed

    def conf_int(
        self, level: float = 0.95, method: str = "wald", *, simultaneous: bool = False
    ) -> Floats:
        """Compute confidence intervals.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level.
        method : {"wald", "percentile", "log-log"}, default="wald"
            The kind of interval. Log-log is for probabilities, and does better near 0
            and 1, where Wald limits are simply cut off.
        simultaneous : bool, default=False
            Whether the intervals form a band that holds for all points at once.

        Returns
        -------
        ndarray of shape (2,) or (n_points, 2)
            The lower and upper limits.
        """
        limits = self._first.limits(level, method, simultaneous)
        return limits if np.ndim(self.estimate) else limits[0]
