"""A paper's Table 1: who was seen, and whom they stand for."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._engine.estimation import estimate_each
from .._engine.fitting import fit_everyone
from .._engine.limits import check_level
from .._engine.request import Request
from .._input.coding import indicators
from .._input.roles import Role
from .._population.columns import read_columns, refuse_naive
from .._population.means import Means
from .._utils.parallel import RandomState
from .._utils.warn import warns_once


@warns_once
def describe_population(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    columns: Role = None,
    level: float = 0.95,
    n_replicates: int = 200,
    refit: bool | None = None,
    sample_weight: ArrayLike | None = None,
    clusters: Any = None,
    strata: Any = None,
    n_jobs: int | None = None,
    random_state: RandomState = None,
) -> pd.DataFrame:
    """Estimate the columns' means in the population, before truncation thinned it.

    PEB can describe its covariates and truncation proxies, PQB its covariates and event proxies,
    and IPQW its covariates. PL takes any column, and gives the sample's own means. This analysis is
    the package's extension, not the paper's.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        As for :func:`bootstrap`. A column that keeps its name through a pipeline is shown in the
        units that it has in `X`, unless it has missing values there.
    X : frame or array-like of shape (n_samples, n_features)
        The columns.
    y : structured array or frame
        The outcome; see :func:`make_outcome`.
    columns : str, list or callable, default=None
        The columns to describe. None is all that the estimator can.
    level : float, default=0.95
        The confidence level.
    n_replicates : int, default=200
        The number of replicates, if there are refits.
    refit : bool, default=None
        As for :func:`bootstrap`. None uses one fit where it can, and the table counts any refits.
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
    DataFrame
        One row for each numeric ``column``, whose ``level`` is empty, and for each level of the
        others. ``sample`` is the mean or share among those analysed, under the sampling weights.
        ``population`` is that among all who were event-free at the start, with its ``std_error``,
        ``ci_lower`` and ``ci_upper``. If those come from refits, ``n_refits`` counts them.

    See Also
    --------
    PopulationCoxRegressor : Hazard ratios in the same population.

    Examples
    --------
    In this simulated population the true means are 0.62 and 1.03.

    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(20_000, random_state=0)
    >>> peb = pt.PEBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z")
    >>> table = pt.describe_population(peb, cohort.X, cohort.y)
    >>> table[["column", "sample", "population"]].round(2)
      column  sample  population
    0      z    0.56        0.62
    1     w1    1.15        1.03
    """
    check_level(level)
    request = Request(
        X,
        y,
        sample_weight,
        clusters,
        strata,
        n_replicates=n_replicates,
        refit=refit,
        n_jobs=n_jobs,
        random_state=random_state,
        shows_replicates=False,
    )
    labelled = fit_everyone(request, estimator)
    refuse_naive(labelled, "describing the population")
    cohort = labelled.sample.cohort
    coded = read_columns(request, labelled, "columns", columns, cohort.rows, covariates_only=False)
    terms = list(indicators(coded))
    if not terms:
        raise ValueError("There is no column to describe. Give the estimator some `covariates`.")
    request.concerns += coded.concerns
    statistic = Means(labelled, terms)
    (means,) = estimate_each(request, [statistic])

    limits = means.limits(level, "wald", simultaneous=False)
    is_share = np.isin(statistic.columns, [0, 1]).all(axis=0)
    limits[is_share] = limits[is_share].clip(0, 1)
    table = pd.DataFrame(
        {
            "column": [term.column for term in terms],
            "level": [term.level or "" for term in terms],
            "sample": np.average(statistic.columns, axis=0, weights=cohort.weight),
            "population": means.values,
            "std_error": means.std_error,
            "ci_lower": limits[:, 0],
            "ci_upper": limits[:, 1],
        }
    )
    if means.n_refits:
        table["n_refits"] = means.n_refits
    return table
