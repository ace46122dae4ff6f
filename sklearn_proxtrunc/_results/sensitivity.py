"""What `sensitivity` returns."""

import textwrap
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._displays.sensitivity import SensitivityDisplay
from .._engine.estimates import Estimates
from .._engine.resampling import RandomWeights
from .._engine.tipping import MAX_FACTOR, Term, tipping_points
from .._estimators.interface import JudgedFit
from .._utils.concerns import Concern, warn
from .._utils.typing import State
from .._utils.validation import check_number, check_option, suggest
from .base import Result


class SensitivityResult(Result):
    """Estimates at each sensitivity factor; :func:`sensitivity` makes it."""

    def __init__(
        self,
        series: Mapping[Any, Estimates],
        weights: RandomWeights,
        terms: Mapping[Any, list[Term]],
    ) -> None:
        super().__init__(series, weights)
        # The fits are kept, so that a tipping point can be found at any factor.
        self._terms = dict(terms)

    def tipping_point(self, value: float) -> Any:
        """Find the factor at which the estimate equals a value.

        The estimator is fitted anew until it is found, so it need not lie among `factors`.
        If there are several, it is the one nearest to 1.

        Parameters
        ----------
        value : float
            The value, such as 0 for a :meth:`difference`.

        Returns
        -------
        float, ndarray or dict
            The factor, shaped as an estimate; with `by`, one for each group. It is NaN,
            with a warning, if no factor between 0 and 10 gives the value.
        """
        question = self._first.question
        target = check_number("value", value, -np.inf)
        found = {key: tipping_points(terms, question, target) for key, terms in self._terms.items()}
        if any(np.isnan(factors).any() for factors in found.values()):
            message = (
                f"No factor between 0 and {MAX_FACTOR:g} brings an estimate to {target:g}, so "
                "its tipping point is NaN."
            )
            warn([Concern(UserWarning, message)])
        shaped = {key: question.shaped(factors) for key, factors in found.items()}
        return shaped.get(None, shaped)

    def difference(self, first: str, second: str, *, vary: str = "both") -> "SensitivityResult":
        """Subtract one group from another, at each factor.

        Parameters
        ----------
        first, second : str
            The groups' names.
        vary : {"both", "first", "second"}, default="both"
            Which groups get the factor; the other keeps a factor of 1. Varying one group
            alone is the sterner test, as a shared factor largely cancels.

        Returns
        -------
        SensitivityResult
            Its ``tipping_point(0)`` is the factor that would erase the difference.
        """
        check_option("vary", vary, ["both", "first", "second"])
        if None in self._terms:
            raise ValueError("A difference needs groups. Pass `by` to `sensitivity`.")
        for name in (first, second):
            if name not in self._terms:
                raise KeyError(f"No group is named {name!r}.{suggest(str(name), self._terms)}")
        factors = [factor for group, factor in self._series if group == first]
        if vary != "both" and 1 not in factors:
            raise ValueError(f"vary={vary!r} keeps one group at a factor of 1. Add 1 to `factors`.")
        vary_first = vary != "second"
        vary_second = vary != "first"
        series = {}
        for factor in factors:
            minuend = self._series[first, factor if vary_first else 1]
            subtrahend = self._series[second, factor if vary_second else 1]
            gap = minuend.against(subtrahend, (first, second), "difference")
            series[None, factor] = replace(gap, labels=gap.labels | {"factor": factor})
        terms = [
            Term(1.0, self._terms[first][0].judged, vary_first),
            Term(-1.0, self._terms[second][0].judged, vary_second),
        ]
        return SensitivityResult(series, self._weights, {None: terms})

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
        heading, table, _ = super()._report()
        any_term = next(iter(self._terms.values()))[0]
        meaning = any_term.judged.fit.factor_meaning
        note = f"A factor g means that those {meaning}. The estimate itself assumes g = 1."
        return heading, table, [textwrap.fill(note, 88)]

    def _pack(self) -> State:
        terms = {
            key: [(term.sign, term.judged.pack(), term.varied) for term in own]
            for key, own in self._terms.items()
        }
        return super()._pack() | {"_terms": terms}

    def _unpack(self, state: State) -> None:
        super()._unpack(state)
        self._terms = {
            key: [Term(sign, JudgedFit.unpack(judged), varied) for sign, judged, varied in own]
            for key, own in state["_terms"].items()
        }
