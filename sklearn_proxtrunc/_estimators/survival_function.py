"""The curve that a fitted estimator hands out."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sksurv.functions import StepFunction

from .._diagnostics.rising import rising_until
from .._storage.stored import Stored
from .._utils.typing import State
from .._utils.warn import warn
from .judged_fit import JudgedFit


class SurvivalFunction(Stored, StepFunction):
    """A step function that warns, as `estimate` does, past the horizon the data support."""

    def __init__(self, judged: JudgedFit) -> None:
        fit = judged.fit
        self._judged = judged
        curve = fit.whole_curve()
        times = np.append(0.0, curve.times)
        levels = curve.levels[:, 0].copy()
        if times[-1] < fit.last_time:
            times = np.append(times, fit.last_time)
            levels = np.append(levels, levels[-1])
        warn(judged.assumption_concerns())
        super().__init__(times, levels, domain=(0, np.inf if fit.complete else None))

    def __call__(self, x: ArrayLike) -> Any:
        """Evaluate the curve at one time or several."""
        times = np.asarray(x, dtype=np.float64)
        fit = self._judged.fit
        fit.check_horizon(times.max())
        # The times move by round-off only, so that 0.3 finds a step at 0.1 + 0.2.
        values = super().__call__(np.minimum(times + fit.sample.cohort.tolerance, self.x[-1]))
        rising = rising_until(fit, fit.pointwise_curve(), times.max(keepdims=True).ravel())[0]
        warn(self._judged.judge.concerns_at(times.max()) + rising)
        return values

    def _pack(self) -> State:
        return super()._pack() | {"_judged": self._judged.pack()}

    def _unpack(self, state: State) -> None:
        super()._unpack(state | {"_judged": JudgedFit.unpack(state["_judged"])})
