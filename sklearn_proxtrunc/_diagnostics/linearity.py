"""Whether an interval from the influence can be trusted."""

import numpy as np

from .._estimands.question import Question
from .._fits.base import Fit
from .._utils.concerns import Concern, PositivityWarning
from .._utils.typing import Floats

# The influence is a straight-line guess at what reweighting does. If by that guess one subject
# moves a bridge's estimate by this much of the estimand's range, the line is no longer a guide.
_MAX_MOVE = 0.1


def linearity_concerns(fit: Fit, question: Question, influence: Floats) -> list[list[Concern]]:
    """Object, for each point, if one subject's influence is too large for a linear approximation."""
    if fit.problem.sweep is None or not fit.problem.sweep.columns.n_regressors:
        return [[] for _ in question.points]
    moves = np.maximum(influence.max(axis=0), -influence.min(axis=0))
    times = fit.sample.risk_sets.times
    concerns = []
    for j, average in enumerate(question.averages(fit)):
        span = (
            1.0
            if question.is_probability
            else np.ptp(np.append(average.func(times[times <= average.horizon]), average.beyond))
        )
        if moves[j] <= _MAX_MOVE * span + 1e-12:
            concerns.append([])
            continue
        row = fit.sample.enrolled.rows[np.abs(influence[:, j]).argmax()]
        message = (
            f"At {question.column} {question.points[j]:g}, one subject (row {row}) has so much influence, "
            "as happens in tiny risk sets, that the standard error from one fit is not reliable. "
            "Use refit=True, which fits the estimator anew in each replicate."
        )
        concerns.append([Concern(PositivityWarning, message, "influence")])
    return concerns
