"""The random-weighting bootstrap."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from numpy.typing import ArrayLike

from .._estimands.estimands import Estimand
from .._estimands.question import Question
from .._estimators.interface import Analysis, analyse, furthest_first
from .._input.cohort import Cohort, read_cohort
from .._input.columns import read_table
from .._utils.concerns import attribute, warn
from .._utils.parallel import RandomState, to_seed
from .estimates import Estimates
from .resampling import RandomWeights, run_replicates
from .results import BootstrapResult, ComparisonResult
from .unwrap import check_estimator_type, different_rows_concerns, unwrap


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
    series, weights = _run(
        {None: estimator}, X, y, estimand, n_replicates, sample_weight, n_jobs, random_state
    )
    return BootstrapResult(series, weights)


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
    warn(different_rows_concerns(estimators))
    series, weights = _run(
        estimators, X, y, estimand, n_replicates, sample_weight, n_jobs, random_state
    )
    return ComparisonResult(series, weights)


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
) -> dict[Any, tuple[str, Analysis]]:
    """Fit copies of the final estimators without warning. A lone one has the name None."""
    fitted = {}
    for name, estimator in estimators.items():
        with _naming(name):
            check_estimator_type(estimator)
            final, columns = unwrap(estimator, X, y, sample_weight)
            label = type(final).__name__.removesuffix("Estimator") if name is None else str(name)
            fitted[name] = label, analyse(final, read_table(columns, cohort), cohort)
    return fitted


def bootstrap_fitted(fitted, cohort, question, n_replicates, n_jobs, random_state):
    """Bootstrap fitted estimators, returning all concerns instead of raising them."""
    estimates = []
    for name, (_, analysis) in fitted.items():
        with _naming(name):
            estimates.append(analysis.estimate(question))
    weights = RandomWeights(cohort, to_seed(random_state))
    problems = [analysis.fit.problem for _, analysis in fitted.values()]
    draws = run_replicates(
        problems, question.evaluate, len(question.points), weights, n_replicates, n_jobs
    )

    series, raised = {}, {}
    for (name, (label, analysis)), values, drawn in zip(
        fitted.items(), estimates, draws, strict=True
    ):
        by_point = analysis.concerns_by_point(question, values)
        with _naming(name):
            raised[name] = (
                analysis.fit_concerns
                + furthest_first(by_point, question.horizons(values))
                + drawn.concerns()
            )
        by_point = [analysis.fit_concerns + own for own in by_point]
        origin = analysis.fit.sample.origin
        series[name] = Estimates(
            {"estimator": label},
            question,
            values,
            drawn,
            by_point,
            origin,
            analysis.fit.sample.truncated,
        )
    return (
        series,
        weights,
        [
            *cohort.concerns,
            *(
                raised[None]
                if None in raised
                else attribute({str(k): v for k, v in raised.items()})
            ),
        ],
    )


def _run(estimators, X, y, estimand, n_replicates, sample_weight, n_jobs, random_state):
    question = Question(estimand)
    cohort = read_cohort(y, sample_weight)
    fitted = fit_all(estimators, X, y, sample_weight, cohort)
    series, weights, concerns = bootstrap_fitted(
        fitted, cohort, question, n_replicates, n_jobs, random_state
    )
    warn(concerns)
    return series, weights
