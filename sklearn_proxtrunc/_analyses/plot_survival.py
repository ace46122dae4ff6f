"""Survival curves straight from estimators."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.estimands import CumulativeIncidence, SurvivalProbability
from .._data.roles import Role
from .._displays.canvas import require_matplotlib
from .._displays.survival import SurvivalDisplay
from .._estimators.fitted import NamedFit
from .._estimators.unwrap import different_rows_concerns
from .._inference.analysis import pool_tables
from .._inference.estimates import Estimates
from .._inference.estimation import estimate_each
from .._inference.fitting import check_named, fit_each
from .._inference.limits import check_level
from .._inference.request import Request, read_request
from .._inference.standardise import read_standard, standardise_groups
from .._inference.statistic import CurveStatistic
from .._utils.concerns import warn, warns_once
from .._utils.parallel import RandomState
from .._utils.typing import Floats
from .._utils.validation import describe_pvalue
from .logrank_test import LogRank, LogRankOptions, run_logrank
from .results import Curves

_MAX_EVENT_TIMES = 50
_N_GRID_TIMES = 33  # the origin, which costs nothing, and four groups of lanes
_N_COSTLY_TIMES = 9  # where a learner is fitted anew for each time, in each replicate
_MIN_AT_RISK = 10
_MAX_STEPS = 1000  # of a product-limit curve; no figure can show more
_MAX_INFLUENCE_CELLS = 10_000_000


@warns_once
def plot_survival(
    estimators: Any,
    X: Any,
    y: Any,
    *,
    times: ArrayLike | None = None,
    by: Any = None,
    adjust: Role = None,
    target: Any = None,
    logrank: bool = False,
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
    X : frame, Imputations or array-like of shape (n_samples, n_features)
        The columns, or None if no estimator uses any.
    y : structured array or frame
        The outcome; see :func:`make_outcome`.
    times : array-like, default=None
        Where to estimate. None runs from the first entry, or `start_time`, until ten of each
        group are left. Product-limit gets a step at every event, up to 1,000. A bridge is solved at
        every event if there are at most 50, and otherwise on a grid. PEB fits your own bridge
        learner anew for each time, so that gets only nine.
    by : str or array-like of shape (n_samples,), default=None
        Groups, as for :func:`compare_groups`; each gets a curve and a row of numbers at risk.
    adjust : str or list of str, default=None
        Columns to standardise the groups for, as in :func:`compare_groups`, which also shows
        their balance. The numbers at risk stay as they were observed.
    target : str or label, default=None
        The group to standardise to. None is the whole population.
    logrank : bool, default=False
        Whether to show the p-value of :func:`logrank_test` between the groups.
    cause : str or number, default=None
        Draw this cause's cumulative incidence in place of survival.
    level : float, default=0.95
        The confidence level.
    simultaneous : bool, default=False
        Whether each band holds for the whole curve at once.
    n_replicates : int, default=200
        The number of bootstrap replicates.
    refit : bool, default=None
        As for :func:`bootstrap`. None uses one fit where it can, and the title names refits.
    sample_weight : str or array-like of shape (n_samples,), default=None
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
    0   0.5      0.68      0.61      0.74
    1   1.0      0.49      0.44      0.55
    2   1.5      0.35      0.30      0.40
    >>> display.figure_.savefig("survival.png")
    """
    require_matplotlib()
    check_level(level)
    if logrank and (by is None or adjust is not None or cause is not None):
        raise ValueError(
            "logrank=True compares the groups' crude survival, so it needs `by`, and neither "
            "`adjust` nor `cause`. For those, use compare_groups, or logrank_test with `cause`."
        )
    named = estimators if isinstance(estimators, Mapping) else {None: estimators}
    check_named(named)
    warn(different_rows_concerns(named))
    request = read_request(
        X,
        y,
        sample_weight,
        clusters,
        strata,
        by=by,
        n_replicates=n_replicates,
        refit=refit,
        n_jobs=n_jobs,
        random_state=random_state,
    )
    curves, tests = estimate_curves(request, named, times, cause, adjust, target, logrank=logrank)
    display = curves.display(level, simultaneous)
    notes = []
    for name, test in tests.items():
        prefix = "Log-rank" if name is None else f"{name}: log-rank"
        notes.append(f"{prefix} {describe_pvalue(test.test().pvalue)}")
    display.note = "\n".join(notes)
    return display.plot(ax)


def estimate_curves(
    request: Request,
    named: Mapping[Any, Any],
    times: ArrayLike | None,
    cause: Any,
    adjust: Role = None,
    target: Any = None,
    *,
    logrank: bool = False,
) -> tuple[Curves, dict[Any, LogRank]]:
    """Estimate each estimator's curves, and test their groups if that is asked for."""

    def analyse(table: Request) -> tuple[dict[Any, dict[Any, Estimates]], dict[Any, LogRank]]:
        fits = {}
        tests = {}
        for name, estimator in named.items():
            own = fit_each(table, estimator, name)
            own, _ = standardise_groups(table, own, read_standard(table, own, adjust, target))
            fits[name] = own
            if logrank:
                # The test is that of `logrank_test` by default, whatever the bands take.
                tests[name] = run_logrank(table.with_refit(None), estimator, LogRankOptions(), own)
        drawn = [fitted for own in fits.values() for fitted in own]
        statistics = [_curve(table, fitted, drawn, times, cause) for fitted in drawn]
        series = iter(estimate_each(table, statistics))
        curves = {
            name: {fitted.labels.get("group"): next(series) for fitted in own}
            for name, own in fits.items()
        }
        return curves, tests

    curves, tests = pool_tables(request, analyse)
    series = [one for by_group in curves.values() for one in by_group.values()]
    return Curves(dict(enumerate(series))), tests


def _curve(
    request: Request, drawn: NamedFit, fits: list[NamedFit], times: Any, cause: Any
) -> CurveStatistic:
    def default_times() -> Floats:
        of_same_rows = [other for other in fits if other.rows is drawn.rows]
        return drawn.fit.cheap_times(_curve_times(drawn, of_same_rows))

    points = (
        request.choose("times", drawn.name, default_times) if times is None else np.ravel(times)
    )
    estimand = SurvivalProbability(points) if cause is None else CumulativeIncidence(points, cause)
    request.check_size(estimand)
    return CurveStatistic(drawn, estimand)


def _curve_times(drawn: NamedFit, fits: list[NamedFit]) -> Floats:
    """Run from the earliest origin for as long as one group's fits all have some subjects left."""
    samples = [fitted.sample for fitted in fits]
    exits = [np.sort(sample.cohort.time) for sample in samples]
    end = min(times[-_MIN_AT_RISK if len(times) > 5 * _MIN_AT_RISK else -1] for times in exits)
    origin = min(sample.origin for sample in samples)
    events = np.unique(np.concatenate([s.cohort.time[s.cohort.event] for s in samples]))
    events = events[events <= end]
    end = max(drawn.sample.rounded(end, direction=-1), events.max(initial=origin))
    if drawn.problem.is_product_limit:
        # Each point takes a column of the influence, so a huge cohort shows only some of its steps.
        n_rows = max(len(sample.enrolled) for sample in samples)
        n_shown = np.clip(_MAX_INFLUENCE_CELLS // n_rows, _N_GRID_TIMES, _MAX_STEPS)
        if len(events) > n_shown:
            events = np.quantile(events, np.linspace(0, 1, n_shown), method="lower")
        return np.unique([origin, *events, end])
    if drawn.problem.fits_each_horizon and len(events) >= _N_COSTLY_TIMES:
        return np.linspace(origin, end, _N_COSTLY_TIMES)
    if len(events) <= _MAX_EVENT_TIMES:
        return np.unique([origin, *events, end])
    return np.linspace(origin, end, _N_GRID_TIMES)
