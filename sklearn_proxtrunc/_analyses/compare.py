"""Several estimators under the same random weights."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from .._engine.estimates import Estimates
from .._engine.fitting import check_named
from .._engine.pooling import estimate_pooled
from .._engine.request import Request
from .._engine.unwrap import different_rows_concerns
from .._estimands.column_estimands import AnyEstimand
from .._results.comparison import ComparisonResult
from .._targets.posing import pose_targets, read_estimand
from .._targets.target import estimate_targets
from .._utils.parallel import RandomState
from .._utils.warn import warn, warns_once


@warns_once
def compare(
    estimators: Mapping[str, Any],
    X: Any,
    y: Any,
    estimand: AnyEstimand,
    *,
    n_replicates: int = 200,
    refit: bool = True,
    sample_weight: ArrayLike | None = None,
    clusters: Any = None,
    strata: Any = None,
    n_jobs: int | None = None,
    random_state: RandomState = None,
) -> ComparisonResult:
    """Bootstrap several estimators with the same weights, so that they can be subtracted.

    Parameters
    ----------
    estimators : dict
        Estimators, pipelines or searches by name, as for :func:`bootstrap`.
    X : frame, Imputations or array-like of shape (n_samples, n_features)
        The columns, or None if no estimator uses any.
    y : structured array or frame
        The outcome; see :func:`make_outcome`.
    estimand : estimand
        What to estimate, such as :class:`SurvivalProbability`, :class:`HazardRatio` or
        :class:`Difference`.
    n_replicates : int, default=200
        The number of replicates.
    refit : bool, default=True
        True fits the estimator anew in each replicate. False takes the standard error
        from each row's influence on one fit, which is far faster and has no Monte Carlo
        noise, but is not available with a censoring model, a Cox bridge or your own learner.
    sample_weight : array-like of shape (n_samples,), default=None
        Sampling weights.
    clusters : str or array-like of shape (n_samples,), default=None
        Labels, or the name of a column of `X`, for rows that were sampled together, such
        as families, centres or a survey's primary sampling units.
    strata : str or array-like of shape (n_samples,), default=None
        The strata within which clusters were sampled; cluster labels need be unique only
        within a stratum. To analyse a subpopulation, keep every row and give the rest weight 0.
    n_jobs : int, default=None
        The number of joblib workers. The result does not depend on it.
    random_state : int, RandomState or Generator, default=None
        The source of the random weights.

    Returns
    -------
    ComparisonResult
        The results by name, with a table, a figure and differences.

    See Also
    --------
    bootstrap : One estimator.
    compare_groups : Groups of people, rather than estimators.

    Examples
    --------
    The proxies take this much off product-limit's estimate.

    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(5000, random_state=0)
    >>> pqb = pt.PQBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z")
    >>> estimators, at = {"PQB": pqb, "PL": pt.PLEstimator()}, pt.SurvivalProbability(1)
    >>> result = pt.compare(estimators, cohort.X, cohort.y, at, refit=False)
    >>> result.difference("PQB", "PL").conf_int().round(2)
    array([-0.11, -0.06])
    """
    check_named(estimators)
    warn(different_rows_concerns(estimators))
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
    )

    def analyse(request: Request) -> list[Estimates]:
        read_estimand(request, estimand)
        targets = []
        for name, estimator in estimators.items():
            targets += pose_targets(request, estimator, estimand, name)
        return estimate_targets(request, targets)

    series = estimate_pooled(request, analyse)
    return ComparisonResult(dict(zip(estimators, series, strict=True)), request.random_weights)
