"""One estimator's estimates, with their intervals."""

from typing import Any

from numpy.typing import ArrayLike

from .._engine.estimates import Estimates
from .._engine.pooling import estimate_pooled
from .._engine.request import Request
from .._estimands.column_estimands import AnyEstimand
from .._results.bootstrap import BootstrapResult
from .._targets.posing import pose_targets, read_estimand
from .._targets.target import estimate_targets
from .._utils.parallel import RandomState
from .._utils.warn import warns_once


@warns_once
def bootstrap(
    estimator: Any,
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
) -> BootstrapResult:
    """Estimate a quantity, with its uncertainty from the random-weighting bootstrap.

    Each replicate multiplies the weights by Exp(1) draws and refits the censoring
    distribution, the bridge and the estimate. A pipeline's transformers are fitted
    once, and a search's choice is kept, so their uncertainty is not included.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        One of this package's estimators, a pipeline that ends in one, or a search over
        either. A copy is fitted to `X` and `y`; the original is left as it is. An *outside
        estimator* will do too: any object that scikit-learn can clone, with ``fit(X, y)`` and
        either ``estimate(estimand)`` or ``survival_function_``. If its ``fit`` takes no
        ``sample_weight``, it gets resampled rows.
    X : frame, Imputations or array-like of shape (n_samples, n_features)
        The columns, or None if the estimator uses none.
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
        The number of joblib workers, threads by default; -1 uses all cores. The result
        does not depend on it.
    random_state : int, RandomState or Generator, default=None
        The source of the random weights.

    Returns
    -------
    BootstrapResult
        The estimate, its standard error and its replicates.

    See Also
    --------
    compare : Several estimators at once.
    compare_groups : One estimator in several groups.

    References
    ----------
    :ref:`Wang, Ying and Xu <wang>` use this bootstrap. Intervals from one fit are our
    extension.

    Examples
    --------
    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(1000, random_state=0)
    >>> pqb = pt.PQBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z")
    >>> at = pt.SurvivalProbability(1)
    >>> pt.bootstrap(pqb, cohort.X, cohort.y, at, random_state=0).conf_int().round(2)
    array([0.42, 0.54])
    >>> pt.bootstrap(pqb, cohort.X, cohort.y, at, refit=False).conf_int().round(2)
    array([0.42, 0.54])
    """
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
        return estimate_targets(request, pose_targets(request, estimator, estimand))

    (series,) = estimate_pooled(request, analyse)
    return BootstrapResult({None: series}, request.random_weights)
