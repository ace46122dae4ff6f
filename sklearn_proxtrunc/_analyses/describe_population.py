"""A paper's Table 1: who was seen, and whom they stand for."""

from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from .._estimators.unwrap import require_ours
from .._imputation.imputations import count_imputed
from .._inference.analysis import pool_tables
from .._inference.fitting import fit_each
from .._inference.limits import check_level
from .._inference.request import Request, read_request
from .._input.roles import Role
from .._utils.parallel import RandomState
from .._utils.warn import warns_once
from .baseline_table import GroupTable, describe_groups, tabulate


@warns_once
def describe_population(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    columns: Role = None,
    by: Any = None,
    level: float = 0.95,
    n_replicates: int = 200,
    refit: bool | None = None,
    sample_weight: ArrayLike | None = None,
    clusters: Any = None,
    strata: Any = None,
    n_jobs: int | None = None,
    random_state: RandomState = None,
) -> pd.DataFrame:
    """Make a baseline table: the sample, beside the population before truncation thinned it.

    PEB can describe its covariates and truncation proxies, PQB its covariates and event proxies,
    and IPQW its covariates. PL takes any column, and gives the sample's own means. This analysis is
    the package's extension, not the paper's.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        As for :func:`bootstrap`. A column that keeps its name through a pipeline is shown in the
        units that it has in `X`, unless it has missing values there.
    X : frame, Imputations or array-like of shape (n_samples, n_features)
        The columns.
    y : structured array or frame
        The outcome; see :func:`make_outcome`.
    columns : str, list or callable, default=None
        The columns to describe. None is all that the estimator can. Any other column, or one with
        missing values, shows the sample's figures and leaves the population's empty.
    by : str, list of str or array-like of shape (n_samples,), default=None
        Groups, as for :func:`compare_groups`. Each is fitted and described alone.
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
        others, in each ``group``.

        - ``sample`` and ``sd`` are the mean or share among those analysed, and its SD, under the
          sampling weights. ``n`` counts those with a value, or with that level, and ``n_missing``
          those with none, among ``n_subjects``. ``n_ones`` counts the ones in a column of 0 and 1.
        - ``population`` and ``population_sd`` are the same among all who were event-free at the
          start, with the mean's ``std_error``, ``ci_lower``, ``ci_upper`` and ``warning``. If those
          come from refits, ``n_refits`` counts them.
        - With two groups, ``std_difference`` and ``population_std_difference`` are the first
          group's mean less the second's, over the root of their mean variance.

    See Also
    --------
    format_table : The same table as a journal prints it.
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
    require_ours(estimator, "describe_population")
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
        shows_replicates=False,
    )
    imputed = {} if request.imputations is None else count_imputed(request.imputations)

    def analyse(table: Request) -> dict[str | None, GroupTable]:
        fits = fit_each(table, estimator)
        return describe_groups(table, fits, columns, table.named_columns(by), imputed)

    return tabulate(pool_tables(request, analyse), level)
