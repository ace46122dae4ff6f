"""The log-rank test, for the sample or for the population."""

from collections.abc import Hashable
from typing import Any

from numpy.typing import ArrayLike

from .._inference.analysis import pool_tables
from .._inference.request import read_request
from .._input.roles import Role
from .._utils.parallel import RandomState
from .._utils.wald import WaldResult
from .._utils.warn import warns_once
from .logrank import LogRankOptions, run_logrank


@warns_once
def logrank_test(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    by: Any,
    stratify: Role = None,
    cause: Hashable = None,
    trend: bool = False,
    n_replicates: int = 200,
    refit: bool | None = None,
    sample_weight: ArrayLike | None = None,
    clusters: Any = None,
    strata: Any = None,
    n_jobs: int | None = None,
    random_state: RandomState = None,
) -> WaldResult:
    """Test that some groups have the same hazard.

    With PL it is the classical test with delayed entry, or under weights or clusters its robust
    form. With a bridge, each group is fitted alone, and their populations' hazards are compared
    for as long as all are well supported. That is this package's extension, not the paper's.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        As for :func:`compare_groups`.
    X : frame, Imputations or array-like of shape (n_samples, n_features)
        The columns, or None if the estimator uses none.
    y : structured array or frame
        The outcome; see :func:`make_outcome`.
    by : str, list of str or array-like of shape (n_samples,)
        The groups, as for :func:`compare_groups`.
    stratify : str or list of str, default=None
        Columns within whose levels the groups are compared, as with R's ``strata()``. With a
        bridge, each group is fitted alone in each level.
    cause : str or number, default=None
        Compare the hazards of this cause, among competing ones. None is that of any event.
    trend : bool, default=False
        Whether to test, on one degree of freedom, for a hazard that rises or falls across the
        groups. Their scores are their labels if those are numbers, and otherwise their order,
        which a categorical column sets.
    n_replicates : int, default=200
        The number of replicates, if there are refits.
    refit : bool, default=None
        As for :func:`bootstrap`. None uses one fit where it can, and the result names refits.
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
    WaldResult
        ``statistic``, ``df`` and ``pvalue``. It prints as a sentence.

    See Also
    --------
    plot_survival : With ``logrank=True``, it shows the p-value beside the curves.
    PopulationCoxRegressor : The size of the difference, as a hazard ratio.

    Examples
    --------
    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(3000, scenario="exposure", random_state=0)
    >>> peb = pt.PEBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z")
    >>> test = pt.logrank_test(peb, cohort.X, cohort.y, by="x")
    >>> test.df, test.pvalue < 0.05
    (1, True)
    """
    if by is None:
        raise ValueError("`by` must be a column's name, or one label for each row; got None.")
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
    options = LogRankOptions(stratify, cause, bool(trend))
    return pool_tables(request, lambda table: run_logrank(table, estimator, options)).test()
