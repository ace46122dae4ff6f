"""The form check: whether the bridge leaves a curved effect that matters to the estimate."""

import math

import numpy as np

from .._bridges.dispatch import holds_default_sieve
from .._bridges.process import BridgeProcessRegressor
from .._bridges.sieve import SieveBridgeRegressor
from .._bridges.steps import MaxSteps
from .._core.estimands import Average
from .._core.fit import Fit, Problem
from .check import Check, Finding
from .moves import move_between
from .statistics import DEFAULT_BRIDGE, DEFAULT_SIEVE, MAX_SIEVE_COLUMNS

MIN_MOVE = 0.01
_SIEVE_STEPS = 256  # enough to measure a move, at a part of a full fit's cost


def check_form(
    fit: Fit, finding: Finding, name: str, miscensored: bool, beats_sieve: bool
) -> Check:
    """Judge a misfit in the effect of `name` by how far the sieve would move survival."""
    if not finding.material:
        found = f"The bridge shows no clear, sizeable misfit ({finding.describe()})."
        return Check("form", finding, found)

    found = f"The effect of {name} is more curved than the bridge allows ({finding.describe()})."
    sieved = None if beats_sieve else with_sieve(fit.problem, _SIEVE_STEPS)
    if sieved is None:
        advice = (
            "No more flexible bridge is at hand to show whether that matters. Transform skewed "
            "columns, or give the sieve a richer `basis`, and see whether the estimate moves."
        )
        return Check("form", finding, found, "inconclusive", advice)

    flexible = sieved.solve_as_sampled()
    move = move_between(fit, flexible)
    if move.size <= MIN_MOVE:
        found += f" It matters little: a bridge that can bend would {move.describe()}."
        return Check("form", finding, found)

    found = f"The bridge has the wrong form. {found} One that can bend would {move.describe()}."
    noise = _added_noise(fit, flexible, move.time)
    if noise < move.size:
        advice = "Use bridge=SieveBridgeRegressor()."
    else:
        advice = (
            f"The sieve would add more noise than that (an SD of {noise:.3f}), so keep this bridge "
            "and report the envelope that `robustness` gives."
        )
    return Check("form", finding, found, "flagged", fit.form_advice(advice, miscensored))


def with_sieve(problem: Problem, max_steps: MaxSteps = "auto") -> Problem | None:
    """Pose a problem for the default sieve, unless that would have too many columns."""
    if holds_default_sieve(problem.learner):
        return None
    try:
        return problem.with_learner(SieveBridgeRegressor(max_steps=max_steps))
    except ValueError:
        return None


def pose_reference(problem: Problem) -> tuple[str, Problem]:
    """Pose a problem for the bridge that others are compared with, and name that bridge."""
    if problem.columns.width <= MAX_SIEVE_COLUMNS:
        return DEFAULT_SIEVE, problem.with_learner(SieveBridgeRegressor())
    return DEFAULT_BRIDGE, problem.with_learner(BridgeProcessRegressor())


def _added_noise(fit: Fit, flexible: Fit, time: float) -> float:
    """Measure the SD that the sieve adds to survival at a time, or return 0 if that is unknown."""
    if fit.problem.why_no_influence():
        return 0.0
    survival = [Average(time, np.zeros_like, 1.0)]
    own, sieve = (np.square(one.influence(survival)).sum() for one in (fit, flexible))
    return math.sqrt(max(sieve - own, 0.0))
