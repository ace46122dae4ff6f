"""Many people's curves under proportional hazards, which hold one baseline between them."""

import functools
from typing import Any

import numpy as np
from sksurv.functions import StepFunction

from .._utils.typing import Array, Floats

_MAX_HELD_VALUES = 10_000_000  # up to this many in all, each curve holds its own


def proportional_curves(times: Floats, baseline: Floats, risks: Floats) -> Array:
    """Return each person's survival function, given the baseline's cumulative hazard."""
    curves = np.empty(len(risks), dtype=object)
    for place, risk in enumerate(risks.tolist()):
        if len(risks) * len(times) > _MAX_HELD_VALUES:
            curves[place] = _SharedCurve(times, baseline, risk)
        else:
            curves[place] = StepFunction(times, np.exp(-risk * baseline), domain=(None, None))
    return curves


class _SharedCurve(StepFunction):
    """A step function that works out its values from a shared baseline when they are read."""

    # The parent's constructor would check and keep a copy of every value for every person.
    def __init__(self, times: Floats, baseline: Floats, relative_risk: float) -> None:
        self.x = times
        self.a = 1.0
        self.b = 0.0
        self._domain = (float(times[0]), float(times[-1]))
        self._baseline = baseline
        self._relative_risk = relative_risk

    @property
    def y(self) -> Floats:
        """The survival probabilities at `x`."""
        return np.exp(-self._relative_risk * self._baseline)

    def __reduce__(self) -> tuple[Any, ...]:
        # It is stored as the plain function that it stands for, so files name no private class.
        return functools.partial(StepFunction, domain=self.domain), (self.x, self.y)
