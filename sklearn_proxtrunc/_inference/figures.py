"""Figures straight from estimators."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from .._diagnostics.weighting import MIN_COVERAGE
from .._diagnostics.weights import MAX_WEIGHT_SHARE
from .._displays.bridge import BridgeDisplay
from .._displays.canvas import require_matplotlib
from .._displays.survival import SurvivalDisplay
from .._displays.weights import WeightsDisplay
from .._estimands.estimands import CumulativeIncidence, SurvivalProbability
from .._estimands.question import Question
from .._estimators.interface import Analysis, EventBridgeFit, WeightingFit, analysis_of
from .._input.labels import read_groups
from .._utils.concerns import warn
from .._utils.parallel import RandomState, to_seed
from .._utils.typing import Floats, Positions
from .base import PlottedResult
from .engine import Method, infer, shared_concerns
from .intervals import check_level, wald_limits
from .members import Member, check_named, fit_groups, fit_one, read_data
from .resampling import RandomWeights, run_replicates
from .uncertainty import Refits, describe_source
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
    by: Any = None,
    cause: Any = None,
    level: float = 0.95,
    simultaneous: bool = False,
    n_replicates: int = 200,
    refit: bool | None = None,
    sample_weight: ArrayLike | None = None,
    clusters: Any = None,
    strata: Any = None,
    n_jobs: int | None = None,
    random_state: RandomState = None,
    ax: Any = None,
) -> SurvivalDisplay:
    """Draw survival curves with log-log bands and the numbers at risk.

    If noise makes the estimates rise, the nearest curve that never does is drawn.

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
    by : str or array-like of shape (n_samples,), default=None
        Groups, as for :func:`compare_groups`; each gets a curve and a row of numbers at risk.
    cause : str or number, default=None
        Draw this cause's cumulative incidence in place of survival.
    level : float, default=0.95
        The confidence level.
    simultaneous : bool, default=False
        Whether each band holds for the whole curve at once.
    n_replicates : int, default=200
        The number of bootstrap replicates.
    refit : bool, default=None
        As for :func:`bootstrap`. None uses one fit where it can, and the title says which.
    sample_weight : array-like of shape (n_samples,), default=None
        Sampling weights. The numbers at risk are not weighted.
    clusters, strata : str or array-like of shape (n_samples,), default=None
        As for :func:`bootstrap`.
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

    See Also
    --------
    compare : The same numbers as a result.
    compare_groups : Contrasts between the groups.

    Examples
    --------
    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(1000, random_state=0)
    >>> peb = pt.PEBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z")
    >>> display = pt.plot_survival(peb, cohort.X, cohort.y, times=[0.5, 1, 1.5])
    >>> display.table[["time", "estimate", "ci_lower", "ci_upper"]].round(2)
       time  estimate  ci_lower  ci_upper
    0   0.5      0.67      0.61      0.73
    1   1.0      0.48      0.42      0.54
    2   1.5      0.34      0.30      0.39
    >>> display.figure_.savefig("survival.png")
    """
    require_matplotlib()
    check_level(level)
    named = estimators if isinstance(estimators, Mapping) else {None: estimators}
    check_named(named)
    warn(different_rows_concerns(named))
    data = read_data(X, y, sample_weight, clusters, strata)
    method = Method(n_replicates, refit, n_jobs, random_state)
    method.check(_N_CURVE_TIMES if times is None else np.size(times), data)
    if by is None:
        members = [fit_one(estimator, data, name) for name, estimator in named.items()]
    else:
        groups = read_groups(by, X, data.cohort)
        members = [
            m
            for name, estimator in named.items()
            for m in fit_groups(estimator, data, groups, name)
        ]
    points = _curve_times(members) if times is None else np.ravel(times)
    estimand = SurvivalProbability(points) if cause is None else CumulativeIncidence(points, cause)
    series, weights, concerns = infer(members, data, Question(estimand), method)
    warn(concerns)
    result = PlottedResult(dict(enumerate(series)), weights)
    display = result.plot(ax, kind="curve", level=level, simultaneous=simultaneous)
    assert isinstance(display, SurvivalDisplay)
    return display


def _curve_times(members: list[Member]) -> Floats:
    """Run from the earliest origin for as long as every group still has some subjects."""
    samples = [member.analysis.fit.sample for member in members]
    exits = [np.sort(sample.cohort.time) for sample in samples]
    end = min(times[-_MIN_AT_RISK if len(times) > 5 * _MIN_AT_RISK else -1] for times in exits)
    origin = min(sample.origin for sample in samples)
    events = np.unique(np.concatenate([s.cohort.time[s.cohort.event] for s in samples]))
    if np.count_nonzero(events <= end) <= _N_CURVE_TIMES:
        return np.unique([origin, *events[events <= end], end])
    return np.linspace(origin, end, _N_CURVE_TIMES)


def plot_bridge(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    level: float = 0.95,
    n_replicates: int = 200,
    refit: bool | None = None,
    sample_weight: ArrayLike | None = None,
    clusters: Any = None,
    strata: Any = None,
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
    refit : bool, default=None
        As for :func:`bootstrap`. None uses one fit where it can, and the title says which.
    sample_weight : array-like of shape (n_samples,), default=None
        Sampling weights.
    clusters, strata : str or array-like of shape (n_samples,), default=None
        As for :func:`bootstrap`.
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

    See Also
    --------
    plot_weights : The weights that the bridge gives.

    Examples
    --------
    A low `w1` means frailty, so those with a low value and an early event get more weight.

    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(2000, random_state=0)
    >>> pqb = pt.PQBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z")
    >>> display = pt.plot_bridge(pqb, cohort.X, cohort.y)
    >>> display.table.groupby("term")["estimate"].first().round(1).to_dict()
    {'intercept': 1.4, 'w1': -2.2, 'z': 1.2}
    >>> display.figure_.savefig("bridge.png")
    """
    require_matplotlib()
    check_level(level)
    data = read_data(X, y, sample_weight, clusters, strata)
    method = Method(n_replicates, refit, n_jobs, random_state)
    method.check(_N_BRIDGE_TIMES, data)
    member = fit_one(estimator, data)
    fit = _bridge_fit(member.analysis)
    path = fit.coefficient_path()
    if path is None or not len(path.times):
        raise ValueError(
            "There is no B(t) to draw. It needs a BridgeProcessRegressor or SieveBridgeRegressor "
            "as `bridge`, and at least one step: an entry after the first exit, or for PEB an "
            "event."
        )
    terms = list(fit.regressor_names)
    if hasattr(fit.problem.solver.learner, "basis_"):
        terms = [f"basis feature {i}" for i in range(len(path.terms) - 1)]
    shown = np.unique(np.linspace(0, len(path.times) - 1, _N_BRIDGE_TIMES).round().astype(np.intp))
    values, concerns = path.values(shown)[:, 0], data.concerns + shared_concerns(member, data)
    if method.refits([member], 1, data):
        weights = RandomWeights(data.cohort, to_seed(random_state), data.design)
        statistic = functools.partial(_coefficients, shown)
        (draws,) = run_replicates(
            [(fit.problem, None)], statistic, len(values), weights, n_replicates, n_jobs
        )
        refits = Refits(*draws)
        concerns += refits.concerns()
        errors, source = refits.std_error, describe_source(refits, data.design)
    else:
        parts = np.array_split(shown, -(-len(shown) // fit.sample.batch_size))
        influences = (
            fit.coefficient_influence(path, part, t)
            for t in range(len(path.terms))
            for part in parts
        )
        errors = np.concatenate(
            [np.linalg.norm(data.design.deviations(one), axis=0) for one in influences]
        )
        source = describe_source(None, data.design)
    warn(concerns)
    lower, upper = wald_limits(values, ndtri(0.5 + level / 2) * errors, log_log=False).T
    names = ["(intercept)" if "intercept" in terms else "intercept", *terms]
    index = pd.MultiIndex.from_product([names, path.times[shown]], names=["term", "time"])
    table = pd.DataFrame({"estimate": values, "ci_lower": lower, "ci_upper": upper}, index)
    title = f"{100 * level:g}% pointwise intervals {source}"
    right_continuous = isinstance(fit, EventBridgeFit)
    return BridgeDisplay(
        table=table.reset_index(), right_continuous=right_continuous, title=title
    ).plot(ax)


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

    See Also
    --------
    plot_bridge : The coefficients behind the weights.

    Examples
    --------
    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(1000, random_state=0)
    >>> pqb = pt.PQBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z")
    >>> display = pt.plot_weights(pqb.fit(cohort.X, cohort.y))

    Follow-up covers everyone up to this horizon:

    >>> round(float(display.coverage.query("coverage == 1")["horizon"].max()), 1)
    3.8
    >>> display.figure_.savefig("weights.png")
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
