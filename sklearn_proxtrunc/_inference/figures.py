"""Figures straight from estimators."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._diagnostics.weighting import MIN_COVERAGE
from .._diagnostics.weights import MAX_WEIGHT_SHARE
from .._displays.bridge import BridgeDisplay
from .._displays.canvas import require_matplotlib
from .._displays.survival import SurvivalDisplay
from .._displays.weights import WeightsDisplay
from .._estimands.estimands import SurvivalProbability
from .._estimands.question import Question
from .._estimators.interface import Analysis, EventBridgeFit, WeightingFit, analysis_of
from .._input.cohort import read_cohort
from .._utils.concerns import warn
from .._utils.parallel import RandomState, to_seed
from .._utils.typing import Floats, Positions
from .bootstrap import bootstrap_fitted, check_named, fit_all
from .intervals import check_level, confidence_limits
from .resampling import RandomWeights, run_replicates
from .results import ComparisonResult
from .unwrap import different_rows_concerns, fitted_final

_N_CURVE_TIMES = 50
_N_BRIDGE_TIMES = 200
_MIN_AT_RISK = 10


def plot_survival(
    estimators: Any,
    X: Any,
    y: Any,
    *,
    times: ArrayLike | None = None,
    level: float = 0.95,
    simultaneous: bool = False,
    n_replicates: int = 200,
    sample_weight: ArrayLike | None = None,
    n_jobs: int | None = None,
    random_state: RandomState = None,
    ax: Any = None,
) -> SurvivalDisplay:
    """Draw survival curves with log-log bootstrap bands and the numbers at risk.

    Parameters
    ----------
    estimators : estimator or dict
        What :func:`bootstrap` or :func:`compare` takes.
    X : frame or array-like of shape (n_samples, n_features)
        The columns, or None if no estimator uses any.
    y : structured array or frame
        The outcome; see :func:`make_outcome`.
    times : array-like, default=None
        Where to estimate. None runs from the first entry, or `start_time`, until ten
        subjects are left: at every event if there are at most 50, or else on a grid.
    level : float, default=0.95
        The confidence level.
    simultaneous : bool, default=False
        Whether each band holds for the whole curve at once.
    n_replicates : int, default=200
        The number of bootstrap replicates.
    sample_weight : array-like of shape (n_samples,), default=None
        Sampling weights. The numbers at risk are not weighted.
    n_jobs : int, default=None
        The number of joblib workers.
    random_state : int, RandomState or Generator, default=None
        The source of the bootstrap weights.
    ax : matplotlib Axes, default=None
        Where to draw; None makes a new figure.

    Returns
    -------
    SurvivalDisplay
        With the numbers as ``table`` and the figure as ``figure_``.
    """
    require_matplotlib()
    check_level(level)
    named = estimators if isinstance(estimators, Mapping) else {None: estimators}
    check_named(named)
    warn(different_rows_concerns(named))
    cohort = read_cohort(y, sample_weight)
    fitted = fit_all(named, X, y, sample_weight, cohort)
    estimand = SurvivalProbability(
        _curve_times([a for _, a in fitted.values()]) if times is None else np.ravel(times)
    )
    series, weights, concerns = bootstrap_fitted(
        fitted, cohort, Question(estimand), n_replicates, n_jobs, random_state
    )
    warn(concerns)
    result = ComparisonResult(series, weights)
    display = result.plot(ax, kind="curve", level=level, simultaneous=simultaneous)
    assert isinstance(display, SurvivalDisplay)
    return display


def _curve_times(fitted: list[Analysis]) -> Floats:
    sample = min((final.fit.sample for final in fitted), key=lambda sample: sample.origin)
    exits = np.sort(sample.cohort.time)
    end = exits[-_MIN_AT_RISK if len(exits) > 5 * _MIN_AT_RISK else -1]
    events = sample.risk_sets.times[sample.risk_sets.times <= end]
    if len(events) <= _N_CURVE_TIMES:
        return np.unique([sample.origin, *events, end])
    return np.linspace(sample.origin, end, _N_CURVE_TIMES)


def plot_bridge(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    level: float = 0.95,
    n_replicates: int = 200,
    sample_weight: ArrayLike | None = None,
    n_jobs: int | None = None,
    random_state: RandomState = None,
    ax: Any = None,
) -> BridgeDisplay:
    """Draw the bridge's coefficients B(t) with pointwise Wald intervals.

    A positive coefficient means that subjects with larger values, and an event at t,
    get more weight. For PEB it is the bridge with ``horizon=0``, and a positive slope
    means a higher hazard. The intercept is the log bridge at the columns' means.

    Parameters
    ----------
    estimator : PQBEstimator, IPQWEstimator or PEBEstimator
        With a log-linear or sieve bridge, alone or in a pipeline or search.
    X : frame or array-like of shape (n_samples, n_features)
        The columns.
    y : structured array or frame
        The outcome; see :func:`make_outcome`.
    level : float, default=0.95
        The confidence level.
    n_replicates : int, default=200
        The number of bootstrap replicates.
    sample_weight : array-like of shape (n_samples,), default=None
        Sampling weights.
    n_jobs : int, default=None
        The number of joblib workers.
    random_state : int, RandomState or Generator, default=None
        The source of the bootstrap weights.
    ax : sequence of matplotlib Axes, default=None
        One for the intercept and one for each column; None makes a new figure.

    Returns
    -------
    BridgeDisplay
        With the numbers as ``table`` and the figure as ``figure_``.
    """
    require_matplotlib()
    check_level(level)
    cohort = read_cohort(y, sample_weight)
    analysis = fit_all({None: estimator}, X, y, sample_weight, cohort)[None][1]
    fit = _bridge_fit(analysis)
    path = fit.coefficient_path()
    if path is None or not len(path.times):
        raise ValueError(
            "There is no B(t) to draw. It needs a BridgeProcessRegressor or SieveBridgeRegressor "
            "as `bridge`, and at least one step: an entry after the first exit, or for PEB an event."
        )
    terms = list(fit.regressor_names)
    if hasattr(fit.problem.solver.learner, "basis_"):
        terms = [f"basis feature {i}" for i in range(len(path.terms) - 1)]
    shown = np.unique(np.linspace(0, len(path.times) - 1, _N_BRIDGE_TIMES).round().astype(np.intp))
    statistic = functools.partial(_coefficients, shown)
    values, weights = path.values(shown)[:, 0], RandomWeights(cohort, to_seed(random_state))
    (draws,) = run_replicates([fit.problem], statistic, len(values), weights, n_replicates, n_jobs)
    warn([*cohort.concerns, *analysis.fit_concerns, *draws.concerns()])
    lower, upper = confidence_limits(values, draws.successes, level, "wald", simultaneous=False).T
    names = ["(intercept)" if "intercept" in terms else "intercept", *terms]
    index = pd.MultiIndex.from_product([names, path.times[shown]], names=["term", "time"])
    table = pd.DataFrame({"estimate": values, "ci_lower": lower, "ci_upper": upper}, index)
    right_continuous = isinstance(fit, EventBridgeFit)
    return BridgeDisplay(table=table.reset_index(), right_continuous=right_continuous).plot(ax)


def _coefficients(shown: Positions, fit: Any) -> Floats:
    return fit.coefficient_path().values(shown)


def plot_weights(estimator: Any, *, ax: Any = None) -> WeightsDisplay:
    """Draw a fitted estimator's weights, and how well each horizon is supported.

    For PQB and IPQW the second panel is the share of subjects that follow-up covers. For
    PEB it is the share of the estimate that the heaviest subject supplies.

    Parameters
    ----------
    estimator : PQBEstimator, IPQWEstimator or PEBEstimator
        Fitted, alone or in a fitted pipeline or search.
    ax : pair of matplotlib Axes, default=None
        Where to draw; None makes a new figure.

    Returns
    -------
    WeightsDisplay
        With the figure as ``figure_``.
    """
    fit = _bridge_fit(analysis_of(fitted_final(estimator)))
    cohort, last_entry = fit.sample.cohort, fit.sample.last_entry
    if isinstance(fit, EventBridgeFit):
        weights = {"entry": cohort.entry, "event": cohort.event, "weight": fit.final[:, 0]}
        horizons = fit.times_of(fit.knots()[1:])
        horizons = horizons[fit.product_limit.at(horizons)[:, 0] > 0]
        support = {"heaviest_share": [solved.heaviest_share for solved in fit.solve_at(horizons)]}
        limit = MAX_WEIGHT_SHARE
    else:
        weights = {"time": cohort.time, "event": cohort.event, "weight": fit.final_weights()}
        horizons = np.linspace(fit.sample.origin, fit.last_time, 2 * _N_CURVE_TIMES)
        support, limit = {"coverage": list(map(fit.coverage, horizons))}, MIN_COVERAGE
    return WeightsDisplay(
        weights=pd.DataFrame(weights).query("weight > 0"),
        coverage=pd.DataFrame({"horizon": horizons} | support),
        last_entry=last_entry,
        min_coverage=limit,
    ).plot(ax)


def _bridge_fit(analysis: Analysis) -> WeightingFit | EventBridgeFit:
    if not isinstance(analysis.fit, WeightingFit | EventBridgeFit):
        raise TypeError(
            "This figure is for PQBEstimator and IPQWEstimator, and for PEBEstimator: the other "
            "estimators have no bridge."
        )
    return analysis.fit
