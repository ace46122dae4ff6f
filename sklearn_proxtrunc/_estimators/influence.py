"""Each row's influence on a fit's estimates, and the doubts about an interval made from it."""

import operator

import numpy as np

from .._diagnostics.linearity import linearity_concerns
from .._diagnostics.tails import tail_concerns
from .._estimands.inversion import Inversion
from .._estimands.question import CurveQuestion
from .._fits.base import Fit
from .._utils.concerns import Concern
from .._utils.typing import Floats
from .._utils.validation import MAX_CELLS
from .judged_fit import JudgedFit


def why_no_influence(fit: Fit, n_points: int) -> str | None:
    """Say what stands in the way of the influence on so many estimates, if anything does."""
    if reason := fit.problem.why_no_influence():
        return reason
    n_cells = len(fit.sample.enrolled) * n_points
    if n_cells > MAX_CELLS:
        return f"{n_cells:,} rows times points, as the limit is {MAX_CELLS:,}"
    return None


def differentiate(fit: Fit, question: CurveQuestion) -> tuple[Floats, Inversion | None]:
    """Differentiate each estimate in the enrolled rows' log weights.

    For quantiles, it is survival at each quantile that is differentiated. The second result
    then turns that into the quantiles' influence, given its standard errors.
    """
    if reason := why_no_influence(fit, len(question.points)):
        raise ValueError(
            f"The influence is not available with {reason}. For an interval, use "
            "bootstrap(..., refit=True), which fits the estimator anew in each replicate."
        )
    averages = question.averages(fit)
    size = fit.sample.batch_size
    influence = np.empty((len(fit.sample.enrolled), len(averages)))
    for first in range(0, len(averages), size):
        influence[:, first : first + size] = fit.influence(averages[first : first + size])
    if not question.is_quantile:
        return influence, None
    errors = np.linalg.norm(influence, axis=0)
    # The curve is read at each quantile, and at the ends of its 95% interval.
    wanted = question.points + np.outer([0, -1.96, 1.96], errors)
    (curve,) = fit.curves_near(wanted.ravel())
    return influence, Inversion(curve.times, curve.levels[:, 0], question.points, errors)


def influence_concerns(
    judged: JudgedFit, question: CurveQuestion, influence: Floats
) -> list[list[Concern]]:
    """Return, for each point, any doubt that its influence makes a good interval."""
    tails = curve_tail_concerns(judged.fit, question, influence)
    linearity = linearity_concerns(judged.fit, judged.fit_concerns, question, influence)
    return list(map(operator.add, tails, linearity))


def curve_tail_concerns(
    fit: Fit, question: CurveQuestion, influence: Floats
) -> list[list[Concern]]:
    """Object, for each point, if a few rows hold most of the variance."""
    horizons = np.array([average.horizon for average in question.averages(fit)])
    return tail_concerns(fit, question, horizons, influence)
