"""Finding our estimator inside pipelines and searches."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import clone
from sklearn.model_selection import PredefinedSplit
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import TargetEncoder
from sklearn.utils.metadata_routing import get_routing_for_object

from .._estimators.interface import BaseSurvivalEstimator, judged_fit_of
from .._utils.concerns import Concern
from .._utils.typing import Array, Positions

_TARGET_ENCODER = (
    "TargetEncoder cannot read a survival outcome. Give the estimator the categories as they are, "
    "or merge rare ones with OneHotEncoder(min_frequency=...)."
)


def _is_search(estimator: Any) -> bool:
    return all(hasattr(estimator, name) for name in ("estimator", "refit", "cv"))


def check_estimator_type(estimator: Any) -> BaseSurvivalEstimator:
    """Require one of our estimators, or pipelines and searches around one, and return it."""
    if isinstance(estimator, Pipeline):
        return check_estimator_type(estimator.steps[-1][1])
    if _is_search(estimator):
        return check_estimator_type(estimator.estimator)
    if not isinstance(estimator, BaseSurvivalEstimator):
        raise TypeError(
            "Expected an instance of one of this package's estimators, such as PLEstimator(), a "
            f"Pipeline that ends in one, or a search over one; got {estimator!r}."
        )
    return estimator


def unwrap(
    estimator: Any, X: Any, y: Array, sample_weight: ArrayLike | None, rows: Positions | None = None
) -> tuple[BaseSurvivalEstimator, Any]:
    """Return an unfitted copy of the final estimator, and the columns that reach it.

    Copies of the transformers are fitted here, once. A fitted search gives its choice,
    and one that is not yet fitted is run first. If the data are a group's, `rows` finds them in
    the user's.
    """
    if isinstance(estimator, Pipeline):
        if len(estimator) > 1:
            head = clone(estimator[:-1])
            options = _weights_for(head, "fit_transform", sample_weight)
            try:
                X = head.fit_transform(X, y, **options)
            except Exception as error:
                if any(isinstance(part, TargetEncoder) for part in head.get_params().values()):
                    error.add_note(_TARGET_ENCODER)
                raise
        return unwrap(estimator.steps[-1][1], X, y, sample_weight, rows)
    if _is_search(estimator):
        if not hasattr(estimator, "cv_results_"):
            options = _weights_for(estimator, "fit", sample_weight)
            estimator = clone(estimator)
            if rows is not None:
                estimator.set_params(cv=_folds_within(estimator.cv, rows))
            estimator.fit(X, y, **options)
        if not hasattr(estimator, "best_params_"):
            raise ValueError(
                "The search chose no candidate. Set its `refit` to one of its scorers."
            )
        chosen = clone(estimator.estimator).set_params(**clone(estimator.best_params_, safe=False))
        return unwrap(chosen, X, y, sample_weight, rows)
    return clone(estimator), X


def _folds_within(cv: Any, rows: Positions) -> Any:
    """Cut down folds that list the user's rows, so that they list a group's own."""
    if isinstance(cv, PredefinedSplit):
        cv = list(cv.split())
    if hasattr(cv, "split") or not np.iterable(cv):
        return cv
    folds = []
    for fold in cv:
        parts = [np.asarray(part) for part in fold]
        train, test = (part[rows] if part.dtype == bool else np.isin(rows, part) for part in parts)
        if not (train.any() and test.any()):
            raise ValueError(
                "One of the folds in the search's `cv` leaves this group no rows to fit or to "
                "test. Use a splitter such as KFold, or fit the search to everyone first."
            )
        folds.append((np.flatnonzero(train), np.flatnonzero(test)))
    return folds


def _weights_for(consumer: Any, method: str, sample_weight: ArrayLike | None) -> dict[str, Any]:
    """Pass the weights on only where metadata routing asks for them."""
    if sample_weight is None or not get_config()["enable_metadata_routing"]:
        return {}
    wanted = get_routing_for_object(consumer).consumes(method, ["sample_weight"])
    return dict.fromkeys(wanted, sample_weight)


def fitted_final(estimator: Any) -> Any:
    """Return the last step of a fitted pipeline, or the choice of a fitted search."""
    while isinstance(estimator, Pipeline) or hasattr(estimator, "best_estimator_"):
        estimator = estimator[-1] if isinstance(estimator, Pipeline) else estimator.best_estimator_
    return estimator


def different_rows_concerns(estimators: Mapping[Any, Any]) -> list[Concern]:
    """Object if estimators come fitted to different rows, as one fit for each group would."""
    finals = {name: fitted_final(estimator) for name, estimator in estimators.items()}
    cohorts = {
        name: judged_fit_of(final).sample.enrolled
        for name, final in finals.items()
        if hasattr(final, "diagnostics_")
    }
    for (first, a), (second, b) in pairwise(cohorts.items()):
        if not (np.array_equal(a.entry, b.entry) and np.array_equal(a.time, b.time)):
            message = (
                f"{first!r} and {second!r} were fitted to different rows, but those fits are not "
                "used: each estimator is refitted to all the rows given here. To compare groups "
                "of people, use compare_groups(estimator, X, y, estimand, by=...)."
            )
            return [Concern(UserWarning, message)]
    return []
