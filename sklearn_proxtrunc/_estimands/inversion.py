"""A quantile's uncertainty, read off the survival curve's (Woodruff's method)."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._models.curves import Curve
from .._utils.typing import Floats

_Z = float(ndtri(0.975))


class Inversion(NamedTuple):
    """A survival curve, some quantiles' probabilities, and the curve's standard error at each."""

    times: Floats
    levels: Floats
    q: Floats
    errors: Floats

    def limits(self, critical: float) -> Floats:
        """Find where the curve passes each quantile's level, moved by so many standard errors."""
        curve = Curve(self.times, self.levels[:, None], 0.0)
        moved = self.q[:, None] + np.outer(self.errors, [-critical, critical])
        return np.array([[curve.quantile(q)[0] for q in pair] for pair in moved])

    def slopes(self) -> Floats:
        """Return the time that each quantile gains for a unit of survival; NaN if not reached."""
        estimate = self.limits(0.0)[:, 0]
        (lower, upper) = self.limits(_Z).T
        with np.errstate(invalid="ignore", divide="ignore"):
            # If the curve ends before the upper limit, the lower limit alone gives the scale.
            half = np.where(np.isfinite(upper), (upper - lower) / 2, estimate - lower)
            slopes = np.where(self.errors > 0, half / (_Z * self.errors), 0.0)
        return np.where(np.isfinite(estimate), slopes, np.nan)
