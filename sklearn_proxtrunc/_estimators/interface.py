"""All that the folders above this one may know of an estimator.

`fit_and_judge` fits one and returns a `JudgedFit`, which estimates and reports concerns. To refit
under other weights, call ``judged.problem.solve(weights)``, which returns a `Fit`.
"""

from sklearn.utils.validation import check_is_fitted

from .._fits.base import Fit, Problem
from .._fits.coefficient_path import CoefficientPath, coefficient_path_of
from .._fits.population import Population, population_of
from .._fits.sample import Sample
from .._input.cohort import Cohort
from .._input.table import Table
from .base import BaseSurvivalEstimator
from .event_bridge import PEBEstimator
from .influence import curve_tail_concerns, differentiate, influence_concerns
from .judged_fit import JudgedFit, furthest_first
from .product_limit import PLEstimator
from .variants import (
    as_default_event_bridge,
    as_product_limit,
    entry_adjusted,
    fit_variant,
    reweighted,
    with_factor,
)
from .weighting import PQBEstimator

__all__ = [
    "BaseSurvivalEstimator",
    "CoefficientPath",
    "Fit",
    "JudgedFit",
    "PEBEstimator",
    "PLEstimator",
    "PQBEstimator",
    "Population",
    "Problem",
    "Sample",
    "as_default_event_bridge",
    "as_product_limit",
    "coefficient_path_of",
    "curve_tail_concerns",
    "differentiate",
    "entry_adjusted",
    "fit_and_judge",
    "fit_variant",
    "furthest_first",
    "influence_concerns",
    "judged_fit_of",
    "population_of",
    "problem_class_of",
    "reweighted",
    "with_factor",
]


def fit_and_judge(estimator: BaseSurvivalEstimator, table: Table, cohort: Cohort) -> JudgedFit:
    """Fit an estimator's method to validated rows, without warning or changing the estimator."""
    judged, _ = JudgedFit.solve(estimator._pose(table, cohort), table)
    return judged


def judged_fit_of(estimator: BaseSurvivalEstimator) -> JudgedFit:
    """Return what a fitted estimator knows."""
    check_is_fitted(estimator)
    return estimator._judged


def problem_class_of(estimator: BaseSurvivalEstimator) -> type[Problem]:
    """Return the class that declares what an estimator can do, without fitting it."""
    return estimator._problem_class
