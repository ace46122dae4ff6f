"""Estimates with intervals: for one estimator, for several, and for groups."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from .._estimands.estimands import Estimand
from .._estimands.question import Question
from .._input.labels import read_groups
from .._utils.concerns import warn
from .._utils.parallel import RandomState
from .engine import Method, infer
from .members import check_named, fit_groups, fit_one, read_data
from .results import BootstrapResult, ComparisonResult
from .unwrap import different_rows_concerns


def bootstrap(
    estimator: Any,
    X: Any,
    y: Any,
    estimand: Estimand,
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
        either. A copy is fitted to `X` and `y`; the original is left as it is.
    X : frame or array-like of shape (n_samples, n_features)
        The columns, or None if the estimator uses none.
    y : structured array or frame
        The outcome; see :func:`make_outcome`.
    estimand : estimand
        What to estimate, such as :class:`SurvivalProbability` or :class:`RestrictedMean`.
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
        within a stratum. It needs intervals from one fit.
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
    data = read_data(X, y, sample_weight, clusters, strata)
    method = Method(n_replicates, refit, n_jobs, random_state)
    question = Question(estimand)
    method.check(len(question.points), data)
    (series,), weights, concerns = infer([fit_one(estimator, data)], data, question, method)
    warn(concerns)
    return BootstrapResult({None: series}, weights)


def compare(
    estimators: Mapping[str, Any],
    X: Any,
    y: Any,
    estimand: Estimand,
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
    X : frame or array-like of shape (n_samples, n_features)
        The columns, or None if no estimator uses any.
    y : structured array or frame
        The outcome; see :func:`make_outcome`.
    estimand : estimand
        What to estimate, such as :class:`SurvivalProbability` or :class:`RestrictedMean`.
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
        within a stratum. It needs intervals from one fit.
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
    data = read_data(X, y, sample_weight, clusters, strata)
    method = Method(n_replicates, refit, n_jobs, random_state)
    question = Question(estimand)
    method.check(len(question.points), data)
    members = [fit_one(estimator, data, name) for name, estimator in estimators.items()]
    series, weights, concerns = infer(members, data, question, method)
    warn(concerns)
    return ComparisonResult(dict(zip(estimators, series, strict=True)), weights)


def compare_groups(
    estimator: Any,
    X: Any,
    y: Any,
    estimand: Estimand,
    *,
    by: Any,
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
    describes the groups. It is not the effect of a treatment.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        As for :func:`bootstrap`. A pipeline's transformers are fitted to each group, and
        so is a search, unless it has been fitted already.
    X : frame or array-like of shape (n_samples, n_features)
        The columns, or None if the estimator uses none.
    y : structured array or frame
        The outcome; see :func:`make_outcome`.
    estimand : estimand
        What to estimate.
    by : str or array-like of shape (n_samples,)
        The groups' labels, or the name of a column of `X`, which may also have a role.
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
        The results by ``str(label)``, in the categories' order or else sorted.

    See Also
    --------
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
    data = read_data(X, y, sample_weight, clusters, strata)
    method = Method(n_replicates, refit, n_jobs, random_state)
    question, groups = Question(estimand), read_groups(by, X, data.cohort)
    method.check(len(question.points), data)
    series, weights, concerns = infer(fit_groups(estimator, data, groups), data, question, method)
    warn(concerns)
    return ComparisonResult(dict(zip(groups, series, strict=True)), weights)
