"""What `sensitivity` returns."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._displays.sensitivity import SensitivityDisplay
from .._engine.contrasts import contrast
from .._engine.estimates import Estimates
from .._engine.limits import check_level
from .._engine.request import Request
from .._engine.resampling import RandomWeights
from .._input.labels import find_label
from .._targets.target import Target
from .._targets.tipping import MAX_FACTOR, estimate_at, limit_at, tipping_points
from .._utils.concerns import Concern
from .._utils.typing import State
from .._utils.validation import check_number, check_option
from .._utils.warn import warn, warns_once
from .base import Result

_LIMITS = ("lower", "upper")


class SensitivityResult(Result):
    """Estimates at each sensitivity factor; :func:`sensitivity` makes it."""

    def __init__(
        self,
        series: Mapping[Any, Estimates],
        weights: RandomWeights,
        targets: Mapping[Any, list[Target]],
    ) -> None:
        super().__init__(series, weights)
        # The fits to each table are kept, so that a tipping point can be found at any factor.
        self._targets = dict(targets)

    def tipping_point(self, value: float, *, limit: str | None = None, level: float = 0.95) -> Any:
        """Find the factor at which the estimate, or a confidence limit, equals a value.

        The estimator is fitted anew until it is found, so it need not lie among `factors`.
        If there are several, it is the one nearest to 1.

        Parameters
        ----------
        value : float
            The value, such as 0 for a difference, or 1 for a hazard ratio.
        limit : {"lower", "upper"}, default=None
            The Wald limit to follow, in place of the estimate. For a difference, the limit
            nearer to 0 gives the factor at which it stops being significant.
        level : float, default=0.95
            That limit's confidence level.

        Returns
        -------
        float, ndarray or dict
            The factor, shaped as an estimate; with `by`, one for each group. It is NaN,
            with a warning, if no factor between 0 and 10 gives the value.
        """
        question = self._first.question
        value = check_number("value", value, -np.inf)
        if limit is not None:
            check_option("limit", limit, _LIMITS)
        check_level(level)
        uncertainty = self._first.uncertainty
        n_replicates = uncertainty.n_replicates // uncertainty.n_imputations
        request = Request.from_result(self._weights, n_replicates, self.refit)
        found = {}
        for key, targets in self._targets.items():
            if limit is None:
                measure = functools.partial(estimate_at, targets, request)
            else:
                measure = functools.partial(limit_at, targets, request, level, _LIMITS.index(limit))
            found[key] = tipping_points(measure, value)
        what = "an estimate" if limit is None else "a limit"
        if any(np.isnan(factors).any() for factors in found.values()):
            message = (
                f"No factor between 0 and {MAX_FACTOR:g} brings {what} to {value:g}, so "
                "its tipping point is NaN."
            )
            warn([Concern(UserWarning, message)])
        shaped = {key: question.shaped(factors) for key, factors in found.items()}
        return shaped.get(None, shaped)

    @warns_once
    def difference(self, first: Any, second: Any, *, vary: str = "both") -> "SensitivityResult":
        """Subtract one group from another, at each factor.

        Parameters
        ----------
        first, second : str or label
            The groups' names, or their labels.
        vary : {"both", "first", "second"}, default="both"
            Which groups get the factor; the other keeps a factor of 1. Varying one group
            alone is the sterner test, as a shared factor largely cancels.

        Returns
        -------
        SensitivityResult
            Its ``tipping_point(0)`` is the factor that would erase the difference.
        """
        check_option("vary", vary, ["both", "first", "second"])
        if None in self._targets:
            raise ValueError("A difference needs groups. Pass `by` to `sensitivity`.")
        first = find_label(first, self._targets, "group")
        second = find_label(second, self._targets, "group")
        factors = [factor for group, factor in self._series if group == first]
        if vary != "both" and 1 not in factors:
            raise ValueError(f"vary={vary!r} keeps one group at a factor of 1. Add 1 to `factors`.")
        vary_first = vary != "second"
        vary_second = vary != "first"
        series = {}
        for factor in factors:
            minuend = self._series[first, factor if vary_first else 1]
            subtrahend = self._series[second, factor if vary_second else 1]
            gap = contrast(minuend, subtrahend, (first, second), "difference")
            series[None, factor] = replace(gap, labels=gap.labels | {"factor": factor})
        targets = []
        for own, other in zip(self._targets[first], self._targets[second], strict=True):
            first_part = own.parts[0]._replace(varied=vary_first)
            targets.append(Target((first_part, other.parts[0]._replace(varied=vary_second))))
        return SensitivityResult(series, self._weights, {None: targets})

    def plot(
        self, ax: Any = None, *, level: float = 0.95, method: str = "wald"
    ) -> SensitivityDisplay:
        """Draw the estimates against the factor.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw; None makes a new figure.
        level : float, default=0.95
            The confidence level.
        method : {"wald", "percentile", "log-log"}, default="wald"
            The kind of interval.

        Returns
        -------
        SensitivityDisplay
            With the figure as ``figure_`` and the axes as ``ax_``.
        """
        table = self.summary(level, method)
        title = self._title(level)
        return SensitivityDisplay(table=table, label=self._label(), title=title).plot(ax)

    def _report(self) -> tuple[str, pd.DataFrame, list[str]]:
        heading, table, notes = super()._report()
        any_part = next(iter(self._targets.values()))[0].parts[0]
        meaning = any_part.labelled.problem.factor_meaning
        note = f"A factor g means that those {meaning}. The estimate itself assumes g = 1."
        return heading, table, [*notes, note]

    def _pack(self) -> State:
        targets = {key: list(map(Target.pack, own)) for key, own in self._targets.items()}
        return super()._pack() | {"_targets": targets}

    def _unpack(self, state: State) -> None:
        super()._unpack(state)
        self._targets = {
            key: list(map(Target.unpack, own)) for key, own in state["_targets"].items()
        }
