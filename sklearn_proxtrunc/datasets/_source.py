"""True values that are those of a whole cohort with no delayed entry."""

from typing import Any

import numpy as np

from .._engine.fitting import LabelledFit, fit_everyone
from .._engine.request import Request
from .._estimands.column_estimands import AnyEstimand, HazardRatio
from .._estimators.product_limit import PLEstimator
from .._input.terms import Terms
from .._population.cox_model import CoxModel, read_model
from .._population.cox_statistic import CoxStatistic
from .._targets.posing import pose_targets, read_estimand
from .._utils.typing import Array, Floats


def usual_model(X: Any, y: Array, estimand: HazardRatio) -> tuple[LabelledFit, CoxModel]:
    """Read the usual Cox model for a cohort."""
    request = Request(X, y)
    labelled = fit_everyone(request, PLEstimator())
    return labelled, read_model(request, labelled, estimand)


def whole_cohort_values(X: Any, y: Array, estimand: AnyEstimand) -> Floats:
    """Estimate by Kaplan-Meier, which is product-limit when all enter together."""
    request = Request(X, y)
    read_estimand(request, estimand)
    (target,) = pose_targets(request, PLEstimator(), estimand)
    return target.values(request)


def whole_cohort_coefficients(X: Any, y: Array, estimand: HazardRatio, terms: Terms) -> Floats:
    """Fit the usual Cox model, with the knots and levels of some `terms`."""
    labelled, model = usual_model(X, y, estimand)
    assert labelled.table is not None
    rows = labelled.sample.cohort.rows
    values = terms.expand(terms.coding.apply(labelled.table, rows), rows)
    return np.asarray(CoxStatistic(labelled, model._replace(terms=terms, values=values)).values())
