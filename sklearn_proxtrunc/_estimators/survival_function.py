"""An estimator's curve, as a function that users call."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sksurv.functions import StepFunction

from .._core.estimands import SurvivalProbability, question_of
from .._data.outcome import round_off
from .._diagnostics.advice import earlier_horizon
from .._diagnostics.positivity import rising_until
from .._storage.stored import Stored
from .._survival.curves import Curve
from .._utils.concerns import Concern, PositivityWarning, warn
from .._utils.typing import Floats, State
from .fitted import NamedFit, furthest_first

# A learner that is fitted for each horizon solves up to this many times directly.
_FEW_TIMES = 16


class SurvivalFunction(Stored, StepFunction):
    """A step function that warns, as `estimate` does, past the horizon the data support."""

    # Once it is stored it has no fit, and these say how far it may be read.
    _cutoff: tuple[Any, ...] | None
    _supported_horizon: float

    def __init__(self, fitted: NamedFit) -> None:
        fit = fitted.fit
        self._fitted: NamedFit | None = fitted
        is_costly = fit.problem.fits_each_horizon
        steps = _as_steps(fit.product_limit if is_costly else fit.whole_curve(), fit.last_time)
        warn(fit.assumption_concerns())
        super().__init__(*steps, domain=(0, np.inf if fit.complete else None))
        if is_costly:
            del self.y  # only the steps' times are product-limit's

    @cached_property
    def y(self) -> Floats:
        """The curve's levels, which take a user's own learner many fits."""
        assert self._fitted is not None
        fit = self._fitted.fit
        return _as_steps(fit.whole_curve(), fit.last_time)[1]

    def __call__(self, x: ArrayLike) -> Any:
        """Evaluate the curve at one time or several."""
        times = np.asarray(x, dtype=np.float64)
        fitted = self._fitted
        if fitted is not None and fitted.problem.fits_each_horizon and times.size <= _FEW_TIMES:
            estimand = SurvivalProbability(times.ravel())
            values = fitted.estimate(estimand)
            warn(
                furthest_first(
                    fitted.concerns_by_point(question_of(estimand), values), times.ravel()
                )
            )
            return values[0] if times.size == 1 else values.reshape(times.shape)
        concerns = self._judge(times.max())
        # The times move by round-off only, so that 0.3 finds a step at 0.1 + 0.2.
        values = super().__call__(np.minimum(times + round_off(self.x), self.x[-1]))
        warn(concerns)
        return values

    def __repr__(self) -> str:
        if "y" in vars(self):
            return super().__repr__()
        return f"StepFunction(from 0 to {self.x[-1]:g}, solved when it is read)"

    def _judge(self, horizon: float) -> list[Concern]:
        """Refuse a time that the data do not show, and object to one that they hardly do."""
        if self._fitted is None:
            return self._judge_as_stored(horizon)
        fit = self._fitted.fit
        fit.check_horizon(horizon)
        self._fitted.require_linked(horizon)
        rising = rising_until(fit, fit.pointwise_curve(), np.array([horizon]))[0]
        return fit.concerns_at(horizon) + rising

    def _judge_as_stored(self, horizon: float) -> list[Concern]:
        tolerance = round_off(self.x)
        if horizon > self.domain[1] + tolerance:
            raise ValueError(
                f"Time {horizon:.15g} is past the last follow-up. The last time that can be asked "
                f"for is {self.domain[1]:.15g}."
            )
        if self._cutoff is not None and horizon >= self._cutoff[0] - tolerance:
            raise ValueError(self._cutoff[1])
        if min(horizon, self.x[-1]) <= self._supported_horizon + tolerance:
            return []
        message = (
            f"The data behind this curve hardly support it at time {horizon:g}. Ask for "
            f"{earlier_horizon(self._supported_horizon)}."
        )
        return [Concern(PositivityWarning, message, "unsupported time")]

    def _pack(self) -> State:
        if self._fitted is None:
            return super()._pack()
        cutoff = self._fitted.cutoff
        fit = self._fitted.fit
        return super()._pack() | {
            "y": self.y,
            "_fitted": None,
            "_cutoff": None if cutoff is None else tuple(cutoff),
            "_supported_horizon": fit.sample.rounded(fit.supported_horizon(), direction=1),
        }

    def _unpack(self, state: State) -> None:
        super()._unpack(state)
        if state["_fitted"] is not None:  # files up to format 5 hold the fit
            self._fitted = NamedFit.unpack(state["_fitted"])


def _as_steps(curve: Curve, last_time: float) -> tuple[Floats, Floats]:
    """Extend a curve's steps to time 0 and to the end of follow-up."""
    times = np.append(0.0, curve.times)
    levels = curve.levels[:, 0].copy()
    if times[-1] < last_time:
        return np.append(times, last_time), np.append(levels, levels[-1])
    return times, levels
