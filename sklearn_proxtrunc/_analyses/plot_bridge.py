"""A bridge's coefficients over time, and its weights."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._bridges.sweeper import CoefficientPath
from .._core.abilities import Bridged, require
from .._core.fit import Fit
from .._core.sample import Sample
from .._displays.bridge import BridgeDisplay, WeightsDisplay
from .._displays.canvas import require_matplotlib
from .._estimators.base import BaseSurvivalEstimator, fitted_of
from .._estimators.unwrap import fitted_final, require_ours
from .._inference.analysis import pool_tables
from .._inference.estimation import spread_of
from .._inference.fitting import fit_everyone
from .._inference.limits import check_level, critical_value, wald_limits
from .._inference.request import Request, read_request
from .._inference.resampling import Replication
from .._inference.uncertainty import describe_imputations
from .._utils.concerns import warns_once
from .._utils.parallel import RandomState
from .._utils.rounding import to_midpoints
from .._utils.rubin import Variances
from .._utils.typing import Floats, Positions

_N_TIMES = 60
_N_STRIPS = 25


@warns_once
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
    means a higher hazard. The intercept is the mean of the log bridge. A sieve can bend, so its
    slopes are those of the straight lines that fit it best.

    Parameters
    ----------
    estimator : PQBEstimator, IPQWEstimator or PEBEstimator
        With a log-linear or sieve bridge, alone or in a pipeline or search.
    X : frame, Imputations or array-like of shape (n_samples, n_features)
        The columns.
    y : structured array or frame
        The outcome; see :func:`make_outcome`.
    level : float, default=0.95
        The confidence level.
    n_replicates : int, default=200
        The number of bootstrap replicates.
    refit : bool, default=None
        As for :func:`bootstrap`. None uses one fit where it can, and the title names refits.
    sample_weight : str or array-like of shape (n_samples,), default=None
        Sampling weights, or the name of their column in `X`.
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
    {'intercept': 1.4, 'w1': -1.9, 'z': 1.1}
    >>> display.figure_.savefig("bridge.png")
    """
    require_matplotlib()
    check_level(level)
    require_ours(estimator, "plot_bridge")
    request = read_request(
        X,
        y,
        sample_weight,
        clusters,
        strata,
        n_replicates=n_replicates,
        refit=refit,
        n_jobs=n_jobs,
        random_state=random_state,
    )
    path, times, values, variances, df, source = pool_tables(
        request, functools.partial(_trace, estimator)
    )
    margin = critical_value(level, variances.df(df)) * np.sqrt(variances.total)
    lower, upper = wald_limits(values, margin, log_log=False).T

    names = _term_names(path)
    table = pd.DataFrame(
        {
            "term": np.tile(names, len(times)),
            "time": times.repeat(len(names)),
            "estimate": values,
            "ci_lower": lower,
            "ci_upper": upper,
        }
    )
    by_term = np.lexsort([table["time"], np.arange(len(table)) % len(names)])
    display = BridgeDisplay(
        table=table.iloc[by_term].reset_index(drop=True),
        right_continuous=path.right_continuous,
        title=f"{100 * level:g}% confidence intervals{source}",
    )
    return display.plot(ax)


class _Trace(NamedTuple):
    """The coefficients at the times that are shown."""

    path: CoefficientPath
    times: Floats
    values: Floats
    variances: Variances
    df: float
    source: str

    @staticmethod
    def pool(by_table: Sequence["_Trace"]) -> "_Trace":
        """Apply Rubin's rules to each coefficient."""
        if len({len(one.values) for one in by_table}) > 1:
            raise ValueError(
                "The imputations' bridges have different columns. Draw one of them alone."
            )
        values = np.array([one.values for one in by_table])
        within = np.array([one.variances.within for one in by_table])
        return by_table[0]._replace(
            values=values.mean(axis=0),
            variances=Variances.of(values, within),
            source=by_table[0].source + describe_imputations(len(by_table)),
        )


def _trace(estimator: Any, request: Request) -> _Trace:
    fitted = fit_everyone(request, estimator)
    path = require(fitted.fit, Bridged).coefficient_path()
    if path is None or not len(path.times):
        raise ValueError(
            "There is no B(t) to draw. It needs a BridgeProcessRegressor, SieveBridgeRegressor or "
            "LearnedBridgeRegressor as `bridge`, and at least one step: an entry after the first "
            "exit, or for PEB an event."
        )
    times, shown = _choose_times(path, fitted.sample)
    values = path.values(shown)[:, 0]
    replication = Replication.of(
        fitted, functools.partial(_coefficients, shown), len(values), takes_batches=True
    )
    std_error, df, source = spread_of(request, fitted, replication, path.influences(shown))
    variances = Variances.of(values[None], std_error[None] ** 2)
    return _Trace(path, times, values, variances, df, source)


def _choose_times(path: CoefficientPath, sample: Sample) -> tuple[Floats, Positions]:
    """Round some of the times at which the bridge steps, and find the step that holds at each."""
    chosen = np.linspace(0, len(path.times) - 1, _N_TIMES).round().astype(np.intp)
    direction = 1 if path.right_continuous else -1
    times = np.array([sample.rounded(time, direction) for time in path.times[chosen]])
    steps = path.times.searchsorted(times)
    if path.right_continuous:
        steps = path.times.searchsorted(times, "right") - 1
    _, distinct = np.unique(steps, return_index=True)
    order = path.in_order_solved(distinct)
    return times[order], steps[order]


def _coefficients(shown: Positions, fit: Fit) -> Floats:
    path = require(fit, Bridged).coefficient_path()
    assert path is not None
    return path.values(shown)


def _term_names(path: CoefficientPath) -> list[str]:
    slopes = list(path.slope_names)
    if "intercept" in slopes:
        return ["(intercept)", *slopes]
    return ["intercept", *slopes]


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
    final = fitted_final(estimator)
    if not isinstance(final, BaseSurvivalEstimator):
        require_ours(final, "plot_weights")
    fit = fitted_of(final).fit
    support = require(fit, Bridged).support()
    weights = pd.DataFrame(support.weights).query("weight > 0")
    # Each dot is a person, so it shows only roughly when they entered or left.
    when = weights.columns[0]
    weights[when] = to_midpoints(weights[when].to_numpy(), _N_STRIPS)
    display = WeightsDisplay(
        weights=weights.sort_values([when, "weight"], ignore_index=True),
        coverage=pd.DataFrame(support.by_horizon),
        last_entry=fit.sample.rounded(fit.sample.last_entry),
        min_coverage=support.warning_level,
    )
    return display.plot(ax)
