"""Whether an interval from the influence can be trusted."""

import numpy as np

from .._core.estimands import Estimand, question_of
from .._core.fit import Fit
from .._utils.concerns import Cause, Concern, PositivityWarning
from .._utils.typing import Floats

# The influence is a straight-line guess at what reweighting does. If by that guess one subject
# moves a bridge's estimate by this much of the estimand's range, the line is no longer a guide.
_MAX_MOVE = 0.1
# The same goes for a standard error this large, whose interval spans half of that range.
_MAX_STD_ERROR = 0.125
# Nor is it a guide where one of these troubles leaves a few subjects in charge.
_THIN = {Cause.EARLY_RISK_SETS, Cause.LATE_ENTRANTS, Cause.ONE_SUBJECT}
_ADVICE = (
    "the standard error from one fit is not reliable. Use refit=True, which fits the estimator "
    "anew in each replicate."
)


def thin_data_concerns(fit: Fit, known: list[Concern]) -> list[Concern]:
    """Object to any use of the influence if the fit's `known` concerns show thin data."""
    if not _is_nonlinear(fit) or not any(concern.cause in _THIN for concern in known):
        return []
    message = f"With so much resting on so few subjects, {_ADVICE}"
    return [Concern(PositivityWarning, message, "influence")]


def _is_nonlinear(fit: Fit) -> bool:
    """Say whether the fit has a bridge with slopes, without which it is product-limit."""
    return fit.problem.sweep is not None and fit.problem.sweep.columns.n_regressors > 0


def linearity_concerns(
    fit: Fit, known: list[Concern], estimand: Estimand, influence: Floats
) -> list[list[Concern]]:
    """Object, for each point, if a linear approximation is poor; `known` is the fit's concerns."""
    question = question_of(estimand)
    thin = thin_data_concerns(fit, known)
    concerns = [list(thin) for _ in question.points]
    if thin or not _is_nonlinear(fit):
        return concerns
    moves = np.maximum(influence.max(axis=0), -influence.min(axis=0))
    times = fit.sample.risk_sets.times
    for j, average in enumerate(fit.averages(estimand)):
        span = 1.0
        if not question.is_probability:
            span = np.ptp(np.append(average.func(times[times <= average.horizon]), average.beyond))
        if moves[j] > _MAX_MOVE * span + 1e-12:
            row = fit.sample.enrolled.rows[np.abs(influence[:, j]).argmax()]
            message = (
                f"{question.locate(j)}, one subject (row {row}) has so "
                f"much influence, as happens in tiny risk sets, that {_ADVICE}"
            )
        elif np.linalg.norm(influence[:, j]) > _MAX_STD_ERROR * span + 1e-12:
            message = f"{question.locate(j)}, the estimate is so uncertain that {_ADVICE}"
        else:
            continue
        concerns[j].append(Concern(PositivityWarning, message, "influence"))
    return concerns
