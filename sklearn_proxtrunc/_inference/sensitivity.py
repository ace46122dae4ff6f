"""How an estimate moves if people fare differently before they enter."""

import functools
import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from .._displays.sensitivity import SensitivityDisplay
from .._estimands.estimands import Estimand
from .._estimands.question import Question
from .._estimators.interface import Analysis, WeightingFit
from .._input.labels import read_groups
from .._input.outcome import read_numbers
from .._utils.concerns import Concern, held_back, warn
from .._utils.parallel import RandomState
from .._utils.typing import Floats, State
from .._utils.validation import check_number, check_option, suggest
from .base import Result
from .engine import Method, infer
from .estimates import Estimates
from .members import fit_groups, fit_one, read_data
from .resampling import RandomWeights

# A tipping point is sought between 0 and this factor, stepping outwards from 1.
_MAX_FACTOR = 10.0
_SEARCH_STEPS = np.geomspace(1, _MAX_FACTOR, 11)[1:]


class _Term(NamedTuple):
    """One fit in a sum of fits, such as the difference between two groups."""

    sign: float
    analysis: Analysis
    varied: bool  # whether the factor applies to it


class SensitivityResult(Result):
    """Estimates at each sensitivity factor; :func:`sensitivity` makes it."""

    def __init__(
        self,
        series: Mapping[Any, Estimates],
        weights: RandomWeights,
        terms: Mapping[Any, list[_Term]],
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
        question, target = self._first.question, check_number("value", value, -np.inf)
        found = {key: _solve(terms, question, target) for key, terms in self._terms.items()}
        if any(np.isnan(factors).any() for factors in found.values()):
            message = (
                f"No factor between 0 and {_MAX_FACTOR:g} brings an estimate to {target:g}, so "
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
        varied, series = (vary != "second", vary != "first"), {}
        for factor in factors:
            a, b = (
                self._series[name, factor if on else 1]
                for name, on in zip((first, second), varied, strict=True)
            )
            gap = a.against(b, (first, second), "difference")
            series[None, factor] = replace(gap, labels=gap.labels | {"factor": factor})
        terms = [
            _Term(sign, self._terms[name][0].analysis, on)
            for sign, name, on in zip((1.0, -1.0), (first, second), varied, strict=True)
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
        table, title = self.summary(level, method), self._title(level)
        return SensitivityDisplay(table=table, label=self._label(), title=title).plot(ax)

    def _report(self) -> tuple[str, pd.DataFrame, list[str]]:
        heading, table, _ = super()._report()
        weighting = isinstance(next(iter(self._terms.values()))[0].analysis.fit, WeightingFit)
        meaning = (
            "who have had the event have g times the reverse-time entry hazard of like survivors"
            if weighting
            else "who have not yet entered have g times the hazard of like people in the study"
        )
        note = f"A factor g means that those {meaning}. The estimate itself assumes g = 1."
        return heading, table, [textwrap.fill(note, 88)]

    def _pack(self) -> State:
        terms = {
            key: [(sign, a.pack(), on) for sign, a, on in own] for key, own in self._terms.items()
        }
        return super()._pack() | {"_terms": terms}

    def _unpack(self, state: State) -> None:
        super()._unpack(state)
        self._terms = {
            key: [_Term(sign, Analysis.unpack(a), on) for sign, a, on in own]
            for key, own in state["_terms"].items()
        }


def _solve(terms: list[_Term], question: Question, target: float) -> Floats:
    """Find, for each point, the factor nearest to 1 at which a sum of estimates is `target`."""

    @functools.cache
    def gaps(factor: float) -> Floats:
        with held_back():
            values = [
                sign * a.with_factor(factor if on else 1).estimate(question)
                for sign, a, on in terms
            ]
        return np.sum(values, axis=0) - target

    def root(point: int) -> float:
        for upward in pairwise([1.0, *_SEARCH_STEPS, np.inf]):
            brackets = [(1 / upward[1], 1 / upward[0])] + [upward] * bool(np.isfinite(upward[1]))
            crossed = [
                b for b in brackets if np.sign(gaps(b[0])[point]) * np.sign(gaps(b[1])[point]) <= 0
            ]
            # An unreached quantile is infinite, which the root finder cannot work with.
            roots = [
                brentq(lambda g: np.nan_to_num(gaps(g)[point]), *b, xtol=1e-7) for b in crossed
            ]
            if roots:
                return min(roots, key=lambda factor: abs(math.log(max(factor, 1e-300))))
        return np.nan

    return np.array([root(point) for point in range(len(question.points))])


def sensitivity(
    estimator: Any,
    X: Any,
    y: Any,
    estimand: Estimand,
    *,
    factors: Sequence[float] = (0.8, 0.9, 1, 1.1, 1.25),
    by: Any = None,
    n_replicates: int = 200,
    refit: bool | None = None,
    sample_weight: ArrayLike | None = None,
    clusters: Any = None,
    strata: Any = None,
    n_jobs: int | None = None,
    random_state: RandomState = None,
) -> SensitivityResult:
    """Show how an estimate depends on what no data can show: how people fare before entry.

    One factor g expresses it. At g = 1 the result is the plain estimate, and at g = 0 it
    describes the cohort as observed, with no correction for truncation.

    - For PEB and PL, those who have not yet entered have g times the hazard of like people
      in the study.
    - For PQB and IPQW, those who have already had the event have g times the reverse-time
      entry hazard of like survivors; that is, with g above 1 they would have entered later.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        PQB, PEB, IPQW or PL, as for :func:`bootstrap`.
    X : frame or array-like of shape (n_samples, n_features)
        The columns, or None if the estimator uses none.
    y : structured array or frame
        The outcome; see :func:`make_outcome`.
    estimand : estimand
        What to estimate.
    factors : sequence of float, default=(0.8, 0.9, 1, 1.1, 1.25)
        The values of g, each at least 0.
    by : str or array-like of shape (n_samples,), default=None
        Groups, as for :func:`compare_groups`.
    n_replicates : int, default=200
        The number of replicates.
    refit : bool, default=None
        As for :func:`bootstrap`. None uses one fit where it can, and the result says which.
    sample_weight : array-like of shape (n_samples,), default=None
        Sampling weights.
    clusters, strata : str or array-like of shape (n_samples,), default=None
        As for :func:`bootstrap`.
    n_jobs : int, default=None
        The number of joblib workers. The result does not depend on it.
    random_state : int, RandomState or Generator, default=None
        The source of the random weights.

    Returns
    -------
    SensitivityResult
        With a table, a figure and the tipping point.

    See Also
    --------
    check_assumptions : For what the data can show.

    Examples
    --------
    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(2000, random_state=0)
    >>> peb = pt.PEBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z")
    >>> result = pt.sensitivity(peb, cohort.X, cohort.y, pt.SurvivalProbability(1))
    >>> result.summary()[["factor", "estimate"]].round(2)
       factor  estimate
    0    0.80      0.50
    1    0.90      0.47
    2    1.00      0.44
    3    1.10      0.40
    4    1.25      0.35

    The median would be 1 at this factor:

    >>> round(result.tipping_point(0.5), 2)
    0.81
    """
    values = list(
        dict.fromkeys(read_numbers("factors", np.atleast_1d(factors)).astype(float).tolist())
    )
    if not values:
        raise ValueError("`factors` is empty. Give at least one, such as (0.8, 1, 1.25).")
    data = read_data(X, y, sample_weight, clusters, strata)
    method = Method(n_replicates, refit, n_jobs, random_state)
    question = Question(estimand)
    method.check(len(question.points), data)
    plain = (
        [fit_one(estimator, data)]
        if by is None
        else fit_groups(estimator, data, read_groups(by, X, data.cohort))
    )
    if not plain[0].analysis.fit.sample.truncated:
        raise TypeError(
            "KMEstimator and NaiveEstimator ignore delayed entry, so they make no correction for "
            "truncation that a factor could vary. Use PLEstimator, or an estimator with a bridge."
        )
    members = {
        (one.labels.get("group"), factor): one._replace(
            labels=one.labels | {"factor": factor},
            analysis=one.analysis.with_factor(factor),
            checked=one.analysis,
        )
        for one in plain
        for factor in values
    }
    series, weights, concerns = infer(list(members.values()), data, question, method)
    warn(concerns)
    terms = {one.labels.get("group"): [_Term(1.0, one.analysis, True)] for one in plain}
    return SensitivityResult(dict(zip(members, series, strict=True)), weights, terms)
