"""One estimator in several groups."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from .._engine.estimates import Estimates
from .._engine.fitting import fit_each
from .._engine.pooling import for_each_table, pool_each
from .._engine.request import Request
from .._estimands.column_estimands import HazardRatio
from .._estimands.estimands import Estimand
from .._input.roles import Role
from .._population.standardise import read_standard, standardise_groups
from .._results.comparison import ComparisonResult
from .._targets.posing import read_estimand, targets_of
from .._targets.target import estimate_targets
from .._utils.parallel import RandomState
from .._utils.typing import State
from .._utils.warn import warns_once


@warns_once
def compare_groups(
    estimator: Any,
    X: Any,
    y: Any,
    estimand: Estimand | HazardRatio,
    *,
    by: Any,
    adjust: Role = None,
    target: Any = None,
    n_replicates: int = 200,
    refit: bool | None = None,
    sample_weight: ArrayLike | None = None,
    clusters: Any = None,
    strata: Any = None,
    n_jobs: int | None = None,
    random_state: RandomState = None,
) -> ComparisonResult:
    """Estimate a quantity in each group, so that the groups can be contrasted.

    Each group is fitted alone, and all are conditional on the same time: the latest of
    their first entries, or the estimator's `start_time` if that is later. A contrast
    describes the groups. With `adjust`, it describes them as if they agreed on the means of some
    columns. It is the effect of a treatment only if that removes all confounding.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        As for :func:`bootstrap`. A pipeline's transformers are fitted to each group, and
        so is a search, unless it has been fitted already.
    X : frame, Imputations or array-like of shape (n_samples, n_features)
        The columns, or None if the estimator uses none.
    y : structured array or frame
        The outcome; see :func:`make_outcome`.
    estimand : estimand
        What to estimate in each group. A :class:`HazardRatio` makes a subgroup analysis.
    by : str, list of str or array-like of shape (n_samples,)
        The groups' labels, or the name of a column of `X`, which may also have a role. Several
        names give a group for each combination.
    adjust : str or list of str, default=None
        Columns to standardise for. With a bridge, they must be among the estimator's
        `covariates`. The result's ``balance()`` shows their means before and after. Refits
        standardise each replicate anew.
    target : str or label, default=None
        The group to standardise to. None is the whole population.
    n_replicates : int, default=200
        The number of replicates.
    refit : bool, default=None
        As for :func:`bootstrap`. None uses one fit where it can, and the result says which.
    sample_weight : array-like of shape (n_samples,), default=None
        Sampling weights.
    clusters, strata : str or array-like of shape (n_samples,), default=None
        As for :func:`bootstrap`. A cluster may span several groups.
    n_jobs : int, default=None
        The number of joblib workers. The result does not depend on it.
    random_state : int, RandomState or Generator, default=None
        The source of the random weights.

    Returns
    -------
    ComparisonResult
        The results by each label's text, in the categories' order or else sorted. The label
        itself also finds a group.

    See Also
    --------
    logrank_test : One test of the groups' whole curves.
    plot_survival : With `by`, it draws the groups' curves.
    sensitivity : With `by`, it shows what would erase a difference.

    Examples
    --------
    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_ageing_cohort(4000, random_state=0)
    >>> habits = ["education", "heavy_drinker_exam1", "heavy_drinker_exam3", "smoker"]
    >>> roles = {"truncation_proxies": "grip", "event_proxies": habits}
    >>> pqb, at = pt.PQBEstimator(**roles), pt.SurvivalProbability(85)
    >>> by = cohort.X["apoe"].map({0: "other", 1: "carrier"})
    >>> groups = pt.compare_groups(pqb, cohort.X, cohort.y, at, by=by)
    >>> groups.summary()[["group", "estimate", "std_error"]].round(2)
         group  estimate  std_error
    0  carrier      0.31       0.03
    1    other      0.38       0.01
    >>> groups.ratio("carrier", "other").conf_int().round(2)
    array([0.67, 0.96])
    """
    if by is None:
        raise ValueError("`by` must be a column's name, or one label for each row; got None.")
    request = Request(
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

    def analyse(request: Request) -> tuple[list[Estimates], list[State] | None]:
        read_estimand(request, estimand)
        fits = fit_each(request, estimator)
        standard = read_standard(request, fits, adjust, target)
        fits, balance = standardise_groups(request, fits, standard)
        return estimate_targets(request, targets_of(request, fits, estimand)), balance

    series, balances = zip(*for_each_table(request, analyse), strict=True)
    by_group = {one.labels["group"]: one for one in pool_each(series)}
    return ComparisonResult(by_group, request.random_weights, _mean_balance(balances))


def _mean_balance(by_table: Sequence[list[State] | None]) -> list[State] | None:
    if by_table[0] is None:
        return None
    rows = pd.DataFrame([row for balance in by_table for row in balance or []])
    means = rows.groupby(["group", "term"], sort=False).mean().reset_index()
    return [{str(name): value for name, value in row.items()} for row in means.to_dict("records")]
