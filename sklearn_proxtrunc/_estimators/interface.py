"""All that the folders above this one may know of an estimator.

`fit_and_judge` fits one and returns a `JudgedFit`, which estimates and reports concerns. To refit
under other weights, call ``judged.problem.solve(weights)``, which returns a `Fit`.
"""

from typing import Any

from sklearn.utils.validation import check_is_fitted

from .._fits.base import Fit, Problem
from .._fits.coefficient_path import CoefficientPath, coefficient_path_of
from .._fits.outside import CONTRACT as OUTSIDE_CONTRACT
from .._fits.outside import OutsideFit
from .._fits.population import Population, population_of
from .._fits.sample import Sample
from .._input.cohort import Cohort
from .._input.table import Table
from .base import BaseSurvivalEstimator
from .event_bridge import PEBEstimator
from .influence import curve_tail_concerns, differentiate, influence_concerns
from .judged_fit import JudgedFit, furthest_first
from .outside import is_outside, overridden_methods, pose_outside, start_and_lag
from .product_limit import PLEstimator
from .variants import (
    as_deeper,
    as_default_event_bridge,
    as_flexible,
    as_product_limit,
    entry_adjusted,
    given_covariates,
    reweighted,
    with_covariates,
    with_factor,
)
from .weighting import PQBEstimator

__all__ = [
    "OUTSIDE_CONTRACT",
    "BaseSurvivalEstimator",
    "CoefficientPath",
    "Fit",
    "JudgedFit",
    "OutsideFit",
    "PEBEstimator",
    "PLEstimator",
    "PQBEstimator",
    "Population",
    "Problem",
    "Sample",
    "as_deeper",
    "as_default_event_bridge",
    "as_flexible",
    "as_product_limit",
    "coefficient_path_of",
    "curve_tail_concerns",
    "differentiate",
    "entry_adjusted",
    "fit_and_judge",
    "furthest_first",
    "given_covariates",
    "influence_concerns",
    "is_outside",
    "judged_fit_of",
    "overridden_methods",
    "population_of",
    "problem_class_of",
    "reweighted",
    "start_and_lag",
    "with_covariates",
    "with_factor",
]


def fit_and_judge(
    estimator: Any, table: Table, cohort: Cohort, start_time: float | None = None
) -> JudgedFit:
    """Fit an estimator's method to validated rows, without warning.

    A `start_time` takes the place of the estimator's own, so the estimator must be a copy.
    """
    if start_time is not None and isinstance(estimator, BaseSurvivalEstimator):
        estimator.start_time = start_time
    if is_outside(estimator):
        problem: Problem = pose_outside(estimator, table, cohort, start_time)
    else:
        problem = estimator._pose(table, cohort)
    judged, _ = JudgedFit.solve(problem, table)
    return judged


def judged_fit_of(estimator: BaseSurvivalEstimator) -> JudgedFit:
    """Return what a fitted estimator knows."""
    check_is_fitted(estimator)
    return estimator._judged


def problem_class_of(estimator: BaseSurvivalEstimator) -> type[Problem]:
    """Return the class that declares what an estimator can do, without fitting it."""
    return estimator._problem_class
