"""All that inference and studies may know of an estimator.

`analyse` fits one and returns its `Analysis`, which estimates and reports concerns. To refit
under other weights, call ``analysis.fit.problem.solve(weights)``, which returns a `Fit`.
"""

from sklearn.utils.validation import check_is_fitted

from .._fits.base import Fit, Problem
from .._fits.event_bridge import EventBridgeFit
from .._fits.weighting import WeightingFit
from .._input.cohort import Cohort
from .._input.table import Table
from .analysis import Analysis, furthest_first
from .base import BaseSurvivalEstimator

__all__ = [
    "Analysis",
    "BaseSurvivalEstimator",
    "EventBridgeFit",
    "Fit",
    "Problem",
    "WeightingFit",
    "analyse",
    "analysis_of",
    "furthest_first",
]


def analyse(estimator: BaseSurvivalEstimator, table: Table, cohort: Cohort) -> Analysis:
    """Fit an estimator's method to validated rows, without warning or changing the estimator."""
    return Analysis.solve(estimator._pose(table, cohort), table)[0]


def analysis_of(estimator: BaseSurvivalEstimator) -> Analysis:
    """Return what a fitted estimator knows."""
    check_is_fitted(estimator)
    return estimator._analysis
