"""Telling our own estimators from those that can only be called."""

from typing import Any

from .._fits.outside import OutsideProblem
from .._fits.sample import Sample
from .._input.cohort import Cohort
from .._input.table import Table
from .base import BaseSurvivalEstimator


def overridden_methods(estimator: BaseSurvivalEstimator) -> list[str]:
    """List the methods that a subclass has replaced, and that the analyses would not call."""
    return [
        name
        for name in ("fit", "estimate")
        if getattr(type(estimator), name) is not getattr(BaseSurvivalEstimator, name)
    ]


def is_outside(estimator: Any) -> bool:
    """Say whether an estimator must be used through its own `fit` and its own answers."""
    return not isinstance(estimator, BaseSurvivalEstimator) or bool(overridden_methods(estimator))


def start_and_lag(estimator: Any) -> tuple[float | None, float]:
    """Return the `start_time` and `entry_lag` that an estimator applies by itself."""
    if isinstance(estimator, BaseSurvivalEstimator):
        return estimator.start_time, estimator.entry_lag
    return None, 0.0


def pose_outside(
    estimator: Any, table: Table, cohort: Cohort, start_time: float | None
) -> OutsideProblem:
    """Pose an outside estimator's problem; `start_time` is one that groups must share."""
    own_start, lag = start_and_lag(estimator)
    sample = Sample(cohort, own_start if start_time is None else start_time, lag)
    is_subclass = isinstance(estimator, BaseSurvivalEstimator)
    answers_ratios = not is_subclass or "estimate" in overridden_methods(estimator)
    return OutsideProblem(
        estimator, sample, table, conditions_itself=is_subclass, answers_ratios=answers_ratios
    )
