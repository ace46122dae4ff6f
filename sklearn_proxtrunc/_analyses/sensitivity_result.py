"""What `sensitivity` returns, and the search for the factor at which an estimate takes a value."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline
from scipy.optimize import brentq

from .._data.labels import find_label
from .._displays.comparison import SensitivityDisplay
from .._inference.analysis import estimate_targets, pool
from .._inference.contrasts import contrast
from .._inference.difference import GroupDifference
from .._inference.estimates import Estimates
from .._inference.limits import check_level
from .._inference.request import Request
from .._inference.statistic import Statistic, Target
from .._utils.concerns import Concern, gathering, warn, warns_once
from .._utils.progress import progress
from .._utils.typing import Floats, State
from .._utils.validation import check_number, check_option
from .results import Result

_LIMITS = ("lower", "upper")
# Beyond this factor a bridge's weights overflow their limits, and the estimate turns back. A
# tipping point is sought between 0 and it, stepping outwards from 1.
MAX_FACTOR = 10.0
_SEARCH_STEPS = np.geomspace(1, MAX_FACTOR, 11)
_HALVINGS = 5


class SensitivityResult(Result):
    """Estimates at each sensitivity factor; :func:`sensitivity` makes it."""

    def __init__(
        self,
        series: Mapping[Any, Estimates],
        targets: Mapping[Any, list[Target]],
        factor_meaning: str,
        request: Request | None,
    ) -> None:
        super().__init__(series)
        self._targets = dict(targets)  # for each group, one for each table, if the fits are kept
        self._factor_meaning = factor_meaning
        self._request = request  # None once it has been stored, which drops the fits

    def tipping_point(self, value: float, *, limit: str | None = None, level: float = 0.95) -> Any:
        """Find the factor at which the estimate, or a confidence limit, equals a value.

        The estimator is fitted anew until it is found, so it need not lie among `factors`.
        If there are several, it is the one nearest to 1. A result that has been pickled holds no
        fits, so it interpolates between its `factors`, and warns of any point beyond them.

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
        request = self._request
        measure: Callable[[float], Floats]
        found = {}
        for key, targets in self._targets.items():
            if request is None:
                measure = self._interpolated(key, limit, level)
            elif limit is None:
                measure = functools.partial(_estimate_at, targets, request)
            else:
                measure = functools.partial(
                    _limit_at, targets, request, level, _LIMITS.index(limit)
                )
            found[key] = tipping_points(measure, value)
        what = "an estimate" if limit is None else "a limit"
        if any(np.isnan(factors).any() for factors in found.values()):
            message = (
                f"No factor between 0 and {MAX_FACTOR:g} brings {what} to {value:g}, so "
                "its tipping point is NaN."
            )
            warn([Concern(UserWarning, message, "no tipping point")])
        if request is None:
            warn(self._extrapolation_concerns(np.concatenate(list(found.values()))))
        shaped = {key: question.shaped(factors) for key, factors in found.items()}
        return shaped.get(None, shaped)

    def _interpolated(self, key: Any, limit: str | None, level: float) -> Callable[[float], Floats]:
        """Join a group's estimates, or limits, at the factors by a curve that goes on straight."""
        by_factor = {}
        for (group, factor), series in self._series.items():
            if group == key and limit is None:
                by_factor[factor] = series.values
            elif group == key:
                by_factor[factor] = series.limits(level, "wald", False)[:, _LIMITS.index(limit)]
        factors = sorted(by_factor)
        if len(factors) < 2:
            raise ValueError(
                "This result was stored without its fits, and has only one factor. Run "
                "`sensitivity` again to find a tipping point."
            )
        values = [by_factor[factor] for factor in factors]
        curve = make_interp_spline(factors, values, k=min(len(factors) - 1, 3), check_finite=False)
        slope = curve.derivative()

        def measure(factor: float) -> Floats:
            nearest = np.clip(factor, factors[0], factors[-1])
            return curve(nearest) + (factor - nearest) * slope(nearest)

        return measure

    def _extrapolation_concerns(self, found: Floats) -> list[Concern]:
        factors = [factor for _, factor in self._series]
        if not ((found < min(factors) - 1e-6) | (found > max(factors) + 1e-6)).any():
            return []
        message = (
            f"A stored result knows only its own factors, from {min(factors):g} to "
            f"{max(factors):g}, so a tipping point beyond them is rough. Run `sensitivity` again "
            "to find it exactly."
        )
        return [Concern(UserWarning, message, "extrapolated tipping point")]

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
        targets: list[Target] = []
        for own, other in zip(self._targets[first], self._targets[second], strict=True):
            assert isinstance(own, Statistic)
            assert isinstance(other, Statistic)
            targets.append(GroupDifference(own, other, varied=(vary_first, vary_second)))
        return SensitivityResult(series, {None: targets}, self._factor_meaning, self._request)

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
        return SensitivityDisplay(
            table=table, label=self._label(), title=title, legend_title=self._first.grouped_by
        ).plot(ax)

    def _report(self) -> tuple[str, pd.DataFrame, list[str]]:
        heading, table, notes = super()._report()
        meaning = self._factor_meaning
        note = f"A factor g means that those {meaning}. The estimate itself assumes g = 1."
        return heading, table, [*notes, note]

    def _pack(self) -> State:
        return super()._pack() | {"_targets": {key: [] for key in self._targets}, "_request": None}


def _estimate_at(targets: Sequence[Target], request: Request, factor: float) -> Floats:
    """Return the estimates under a factor, given a target for each table."""
    values = [target.with_factor(factor).point_estimates(request) for target in targets]
    return targets[0].as_reported(np.mean(values, axis=0))


def _limit_at(
    targets: Sequence[Target], request: Request, level: float, side: int, factor: float
) -> Floats:
    """Return the lower or upper Wald limits under a factor."""
    series = estimate_targets(request, [target.with_factor(factor) for target in targets])
    return pool(series).limits(level, "wald", simultaneous=False)[:, side]


def tipping_points(measure: Callable[[float], Floats], value: float) -> Floats:
    """Find, for each point, the factor nearest to 1 at which some measure equals `value`."""
    with gathering():
        at_one = measure(1.0) - value

    @functools.cache
    def gaps(factor: float) -> Floats:
        if factor == 1:
            return at_one
        try:
            with gathering():
                return measure(factor) - value
        except ValueError:
            # Far from 1, a Cox model may not converge, or groups may no longer overlap.
            return np.full(len(at_one), np.nan)

    found = np.empty(len(at_one))
    with progress(len(found), "Tipping points") as advance:
        for point in range(len(found)):
            found[point] = _nearest_root(gaps, point)
            advance(1)
    return found


def _nearest_root(gaps: Callable[[float], Floats], point: int) -> float:
    """Search outwards from 1, in both directions at once; return NaN if there is no root."""

    def gap(factor: float) -> float:
        # An unreached quantile is infinite, which the root finder cannot work with.
        return float(np.nan_to_num(gaps(factor)[point], nan=np.nan))

    rings = [[(1 / near, 1 / far), (near, far)] for near, far in pairwise(_SEARCH_STEPS)]
    rings.append([(1 / MAX_FACTOR, 0.0)])
    for brackets in rings:
        roots = []
        for near, far in brackets:
            end = _last_that_works(gap, near, far)
            if np.sign(gap(near)) * np.sign(gap(end)) <= 0:
                roots.append(brentq(gap, near, end, xtol=1e-7))
        if roots:
            # Halving is as far from 1 as doubling is.
            return min(roots, key=lambda factor: abs(math.log(max(factor, 1e-300))))
    return np.nan


def _last_that_works(gap: Callable[[float], float], near: float, far: float) -> float:
    """Draw back from a factor at which the fit fails, as a root may lie before it."""
    if np.isnan(gap(near)) or not np.isnan(gap(far)):
        return far
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        if np.isnan(gap(middle)):
            far = middle
        elif np.sign(gap(middle)) != np.sign(gap(near)):
            return middle
        else:
            near = middle
    return near
