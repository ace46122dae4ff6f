"""True values that are those of a whole cohort with no delayed entry."""

from typing import Any

from .._data.terms import Terms
from .._estimators.fitted import NamedFit
from .._estimators.product_limit import PLEstimator
from .._inference.analysis import AnyEstimand, pose_targets, read_estimand
from .._inference.fitting import fit_each, fit_everyone
from .._inference.request import read_request
from .._regression.hazard_ratio import HazardRatio, read_model
from .._regression.model import CoxModel
from .._regression.statistic import cox_statistic
from .._utils.concerns import gathering
from .._utils.typing import Array, Floats


def usual_model(X: Any, y: Array, estimand: HazardRatio) -> tuple[NamedFit, CoxModel]:
    """Read the usual Cox model for a cohort."""
    request = read_request(X, y)
    fitted = fit_everyone(request, PLEstimator())
    return fitted, read_model(request, fitted, estimand)


def whole_cohort_values(X: Any, y: Array, estimand: AnyEstimand) -> Floats:
    """Estimate by Kaplan-Meier, which is product-limit when all enter together."""
    request = read_estimand(read_request(X, y), estimand)
    # The truth is whatever the cohort shows, so there is nothing to warn of.
    with gathering():
        (target,) = pose_targets(request, fit_each(request, PLEstimator()), estimand)
        return target.point_estimates(request)


def whole_cohort_coefficients(X: Any, y: Array, estimand: HazardRatio, terms: Terms) -> Floats:
    """Fit the usual Cox model, with the knots and levels of some `terms`."""
    fitted, model = usual_model(X, y, estimand)
    assert fitted.table is not None
    rows = fitted.sample.cohort.rows
    values = terms.expand(terms.coding.apply(fitted.table, rows), rows)
    return cox_statistic(fitted, model._replace(terms=terms, values=values)).values()
