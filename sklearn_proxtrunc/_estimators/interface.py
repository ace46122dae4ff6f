"""All that the folders above this one may know of an estimator.

`fit_and_judge` fits one and returns a `JudgedFit`, which estimates and reports concerns. To refit
under other weights, call ``judged.fit.problem.solve(weights)``, which returns a `Fit`.
"""

from sklearn.utils.validation import check_is_fitted

from .._fits.base import CoefficientPath, Fit, Problem
from .._fits.sample import Sample
from .._input.cohort import Cohort
from .._input.table import Table
from .base import BaseBridgeEstimator, BaseSurvivalEstimator
from .judged_fit import JudgedFit, furthest_first
from .product_limit import PLEstimator

__all__ = [
    "BaseBridgeEstimator",
    "BaseSurvivalEstimator",
    "CoefficientPath",
    "Fit",
    "JudgedFit",
    "PLEstimator",
    "Problem",
    "Sample",
    "fit_and_judge",
    "furthest_first",
    "judged_fit_of",
]


def fit_and_judge(estimator: BaseSurvivalEstimator, table: Table, cohort: Cohort) -> JudgedFit:
    """Fit an estimator's method to validated rows, without warning or changing the estimator."""
    judged, _ = JudgedFit.solve(estimator._pose(table, cohort), table)
    return judged


def judged_fit_of(estimator: BaseSurvivalEstimator) -> JudgedFit:
    """Return what a fitted estimator knows."""
    check_is_fitted(estimator)
    return estimator._judged
