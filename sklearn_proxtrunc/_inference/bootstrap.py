"""The random-weighting bootstrap."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from numpy.typing import ArrayLike

from .._cohort import Cohort, read_cohort
from .._estimands import Estimand, check_estimand
from .._estimators.base import BaseSurvivalEstimator
from .._exceptions import Concern, warn
from .._parallel import RandomState, to_seed
from .replicates import RandomWeights, run_replicates
from .results import BootstrapResult, ComparisonResult, Outcome
from .unwrap import check_estimator_type, unwrap


def bootstrap(
    estimator: Any,
    X: Any,
    y: Any,
    estimand: Estimand,
    *,
    n_replicates: int = 200,
    sample_weight: ArrayLike | None = None,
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
    estimand : SurvivalProbability, RestrictedMean, Quantile or Expectation
        What to estimate.
    n_replicates : int, default=200
        The number of replicates.
    sample_weight : array-like of shape (n_samples,), default=None
        Sampling weights.
    n_jobs : int, default=None
        The number of joblib workers, threads by default; -1 uses all cores. The result
        does not depend on it.
    random_state : int, RandomState or Generator, default=None
        The source of the random weights.

    Returns
    -------
    BootstrapResult
        The estimate, its standard error and its replicates.

    Examples
    --------
    >>> from sklearn_proxtrunc import PLEstimator, SurvivalProbability, bootstrap
    >>> from sklearn_proxtrunc.datasets import make_cohort
    >>> y = make_cohort(1000, random_state=0).y
    >>> result = bootstrap(PLEstimator(), None, y, SurvivalProbability(1), random_state=0)
    >>> round(result.std_error, 2)
    0.02
    """
    (outcome,) = _run(
        {None: estimator}, X, y, estimand, n_replicates, sample_weight, n_jobs, random_state
    )
    return BootstrapResult(outcome)


def compare(
    estimators: Mapping[str, Any],
    X: Any,
    y: Any,
    estimand: Estimand,
    *,
    n_replicates: int = 200,
    sample_weight: ArrayLike | None = None,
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
    estimand : SurvivalProbability, RestrictedMean, Quantile or Expectation
        What to estimate.
    n_replicates : int, default=200
        The number of replicates.
    sample_weight : array-like of shape (n_samples,), default=None
        Sampling weights.
    n_jobs : int, default=None
        The number of joblib workers. The result does not depend on it.
    random_state : int, RandomState or Generator, default=None
        The source of the random weights.

    Returns
    -------
    ComparisonResult
        The results by name, with a table, a figure and differences.

    Examples
    --------
    >>> from sklearn_proxtrunc import KMEstimator, PLEstimator, RestrictedMean, compare
    >>> from sklearn_proxtrunc.datasets import make_cohort
    >>> y = make_cohort(1000, random_state=0).y
    >>> result = compare({"KM": KMEstimator(), "PL": PLEstimator()}, None, y, RestrictedMean(2))
    >>> bool(result.difference("KM", "PL").conf_int()[0] > 0)
    True
    """
    check_named(estimators)
    outcomes = _run(estimators, X, y, estimand, n_replicates, sample_weight, n_jobs, random_state)
    return ComparisonResult(dict(zip(estimators, outcomes, strict=True)))


def check_named(estimators: Any) -> None:
    """Require a dictionary of estimators."""
    if not isinstance(estimators, Mapping) or not estimators:
        raise TypeError(
            "`estimators` must be a dict of at least one name and estimator, such as "
            f"{{'PL': PLEstimator()}}; got {estimators!r}."
        )
    for estimator in estimators.values():
        check_estimator_type(estimator)


@contextmanager
def _naming(name: str | None) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if name is not None:
            error.add_note(f"This came from the estimator named {name!r}.")
        raise


def fit_all(
    estimators: Mapping[Any, Any], X: Any, y: Any, sample_weight: ArrayLike | None, cohort: Cohort
) -> dict[str | None, BaseSurvivalEstimator]:
    """Fit copies of the final estimators without warning. A lone one has the name None."""
    fitted = {}
    for name, estimator in estimators.items():
        with _naming(name):
            check_estimator_type(estimator)
            fitted[name], columns = unwrap(estimator, X, y, sample_weight)
            fitted[name]._fit(columns, cohort)
    return fitted


def bootstrap_fitted(
    fitted: Mapping[str | None, BaseSurvivalEstimator],
    cohort: Cohort,
    estimand: Estimand,
    n_replicates: int,
    n_jobs: int | None,
    random_state: RandomState,
) -> tuple[list[Outcome], list[Concern]]:
    """Bootstrap fitted estimators, returning all concerns instead of raising them."""
    estimates = []
    for name, final in fitted.items():
        with _naming(name):
            estimates.append(final._estimate(estimand))
    weights = RandomWeights(cohort, to_seed(random_state))
    problems, n_points = [final._problem for final in fitted.values()], len(estimand._points)
    draws = run_replicates(problems, estimand._evaluate, n_points, weights, n_replicates, n_jobs)

    outcomes, concerns = [], list(cohort.concerns)
    for (name, final), values, drawn in zip(fitted.items(), estimates, draws, strict=True):
        by_point = final._concerns_by_point(estimand, values)
        with _naming(name):
            own = final._concerns + final._furthest_concerns(estimand, values) + drawn.concerns()
        prefix = "" if name is None else f"{name}: "
        concerns += [Concern(category, prefix + message) for category, message in own]
        label = type(final).__name__.removesuffix("Estimator") if name is None else str(name)
        origin = final._problem.sample.origin
        outcomes.append(Outcome(label, estimand, values, drawn, by_point, origin, weights))
    return outcomes, concerns


def _run(
    estimators: Mapping[Any, Any],
    X: Any,
    y: Any,
    estimand: Estimand,
    n_replicates: int,
    sample_weight: ArrayLike | None,
    n_jobs: int | None,
    random_state: RandomState,
) -> list[Outcome]:
    check_estimand(estimand)
    cohort = read_cohort(y, sample_weight)
    fitted = fit_all(estimators, X, y, sample_weight, cohort)
    outcomes, concerns = bootstrap_fitted(
        fitted, cohort, estimand, n_replicates, n_jobs, random_state
    )
    warn(concerns)
    return outcomes
