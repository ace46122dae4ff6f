"""The bend: one column that lets a log-linear bridge follow proportional hazards.

Under proportional hazards, log k and log b grow faster than linearly along the risk score x. The
column sqrt(1 + x^2) curves near the middle and is straight in the tails, where a quadratic or an
exponential would let a few subjects take over.
"""

import numpy as np

from .._models.cox import PartialLikelihood
from .._models.risk_sets import RiskSets
from .._utils.linalg import whiten
from .._utils.typing import Floats

_RIDGE = 1.0  # about one event's worth; it keeps the score finite where a category has no events
_LAST_STEP = 1e-4  # the error that a step of Newton's method leaves is about its square


def risk_direction(risk_sets: RiskSets, columns: Floats, *, roughly: bool = False) -> Floats:
    """Fit a Cox model for the event, and return its coefficients scaled to a score of SD 1.

    The fit is unweighted. The bend is then the same under any weights, so a replicate of the
    bootstrap equals a plain fit with that replicate's weights. `roughly` takes only one Newton
    step, since any direction near the best one makes a good test column.
    """
    scores, _, loadings = whiten(columns)
    likelihood = PartialLikelihood(risk_sets, scores, np.ones(len(scores)), efron=False)
    coef = np.zeros(scores.shape[1])
    if not roughly:
        coef, _, _ = likelihood.maximise(_RIDGE, tolerance=_LAST_STEP)
    # The search stops before its last step. Taking that step here spares a pass over the rows.
    gradient, information = likelihood.derivatives(coef)
    ridge = _RIDGE * np.eye(len(coef))
    coef = coef + np.linalg.solve(information + ridge, gradient - _RIDGE * coef)
    return loadings @ coef / (np.linalg.norm(coef) or 1.0)


def deeper_bend(scores: Floats) -> Floats:
    """Bend further out, among those at high risk. That has less bias and more noise."""
    return np.hypot(1.5, scores - 1.2)


def bend(scores: Floats) -> Floats:
    """Bend columns that have mean 0 and SD 1."""
    return np.sqrt(1 + scores * scores)
