"""Finding our estimator inside pipelines and searches."""

from typing import Any

from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object

from .._estimators.interface import BaseSurvivalEstimator
from .._input.outcome import read_outcome


def _is_search(estimator: Any) -> bool:
    return all(hasattr(estimator, name) for name in ("estimator", "refit", "cv"))


def check_estimator_type(estimator: Any) -> None:
    """Require one of our estimators, or pipelines and searches around one."""
    if isinstance(estimator, Pipeline):
        check_estimator_type(estimator.steps[-1][1])
    elif _is_search(estimator):
        check_estimator_type(estimator.estimator)
    elif not isinstance(estimator, BaseSurvivalEstimator):
        raise TypeError(
            "Expected an instance of one of this package's estimators, such as PLEstimator(), a "
            f"Pipeline that ends in one, or a search over one; got {estimator!r}."
        )


def unwrap(
    estimator: Any, X: Any, y: Any, sample_weight: ArrayLike | None
) -> tuple[BaseSurvivalEstimator, Any]:
    """Return an unfitted copy of the final estimator, and the columns that reach it.

    Copies of the transformers are fitted here, once. A fitted search gives its choice,
    and one that is not yet fitted is run first.
    """
    if isinstance(estimator, Pipeline):
        if len(estimator) > 1:
            head = clone(estimator[:-1])
            options = _weights_for(head, "fit_transform", sample_weight)
            X = head.fit_transform(X, read_outcome(y), **options)
        return unwrap(estimator.steps[-1][1], X, y, sample_weight)
    if _is_search(estimator):
        if not hasattr(estimator, "cv_results_"):
            options = _weights_for(estimator, "fit", sample_weight)
            estimator = clone(estimator).fit(X, read_outcome(y), **options)
        if not hasattr(estimator, "best_params_"):
            raise ValueError(
                "The search chose no candidate. Set its `refit` to one of its scorers."
            )
        chosen = clone(estimator.estimator).set_params(**clone(estimator.best_params_, safe=False))
        return unwrap(chosen, X, y, sample_weight)
    return clone(estimator), X


def _weights_for(consumer: Any, method: str, sample_weight: ArrayLike | None) -> dict[str, Any]:
    """Pass the weights on only where metadata routing asks for them."""
    if sample_weight is None or not get_config()["enable_metadata_routing"]:
        return {}
    wanted = get_routing_for_object(consumer).consumes(method, ["sample_weight"])
    return dict.fromkeys(wanted, sample_weight)
