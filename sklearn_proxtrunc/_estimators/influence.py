"""Each row's influence on a fit's estimates, and the doubts about an interval made from it."""

import operator

import numpy as np
import pandas as pd

from .._diagnostics.linearity import linearity_concerns
from .._diagnostics.tails import tail_concerns
from .._estimands.distribution import Average
from .._estimands.inversion import Inversion
from .._estimands.question import CurveQuestion
from .._fits.base import Fit
from .._utils.concerns import Concern
from .._utils.progress import progress
from .._utils.typing import Floats
from .._utils.validation import MAX_CELLS
from .judged_fit import JudgedFit


def check_influence_size(fit: Fit, n_points: int) -> None:
    """Refuse an influence that would not fit in memory."""
    n_rows = len(fit.sample.enrolled)
    if n_rows * n_points > MAX_CELLS:
        raise ValueError(
            f"{n_rows:,} rows at {n_points:,} points make {n_rows * n_points:,} numbers, and the "
            f"limit is {MAX_CELLS:,}. A curve needs only a few dozen times, as in "
            "SurvivalProbability(np.linspace(start, end, 50)), and `plot_survival` chooses them "
            "for you. A fitted estimator's `survival_function_` takes any number of times."
        )


def differentiate(fit: Fit, question: CurveQuestion) -> tuple[Floats, Inversion | None]:
    """Differentiate each estimate in the enrolled rows' log weights.

    For quantiles, it is survival at each quantile that is differentiated. The second result
    then turns that into the quantiles' influence, given its standard errors.
    """
    if reason := fit.problem.why_no_influence():
        raise ValueError(
            f"The influence is not available with {reason}. For an interval, use "
            "bootstrap(..., refit=True), which fits the estimator anew in each replicate."
        )
    check_influence_size(fit, len(question.points))
    averages = question.averages(fit)
    places = np.arange(len(averages))
    if question.is_probability:
        places, _ = pd.factorize(fit.equivalent_times(question.points))
        averages = [averages[first] for first in np.unique(places, return_index=True)[1]]
    influence = _in_batches(fit, averages)
    if len(averages) < len(places):
        influence = influence[:, places]
    if not question.is_quantile:
        return influence, None
    errors = np.linalg.norm(influence, axis=0)
    # The curve is read at each quantile, and at the ends of its 95% interval.
    wanted = question.points + np.outer([0, -1.96, 1.96], errors)
    (curve,) = fit.curves_near(wanted.ravel())
    return influence, Inversion(curve.times, curve.levels[:, 0], question.points, errors)


def _in_batches(fit: Fit, averages: list[Average]) -> Floats:
    size = fit.sample.batch_size
    influence = np.empty((len(fit.sample.enrolled), len(averages)))
    with progress(len(averages), "Influence") as advance:
        for first in range(0, len(averages), size):
            batch = averages[first : first + size]
            influence[:, first : first + size] = fit.influence(batch)
            advance(len(batch))
    return influence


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
