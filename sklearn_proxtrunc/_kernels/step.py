"""One step of a bridge: from a risk set's moments to the increment of B(t).

Numbers in brackets are those of the equations in docs/methods.md. The stable step works
with moments about the risk set's mean, which separates the slopes from the intercept.
"""

import math
from typing import NamedTuple

from .arrays import Censoring, Floats, Scratch, Subjects
from .compiler import inlined, pasted
from .lanes import Lanes, fill, get, put, total, where
from .linalg import eliminate, pseudo_solve
from .moments import sum_moments

PUBLISHED_CUTOFF = 1e-3

# The stable step sees whitened columns, so these constants have no units.
RANK_TOLERANCE = 1e-7  # a ridge that leaves directions without spread unchanged
MAX_SLOPE = 2.0  # the largest SD, across the cohort, of one step's change in log b
_MIN_UNMARKED_SHARE = 1e-20  # keeps the step finite when everyone at risk is marked
_NEWTON_MAX_ITERATIONS = 12


class StepRule(NamedTuple):
    """Which equation a sweep solves."""

    shrinkage: float
    penalty: float = 0.0
    published: bool = False
    # Growing steps raise the weights of the unmarked until they stand for the whole risk set.
    # Otherwise everyone's weight is lowered until the whole risk set stands for the unmarked.
    growing: bool = True
    factor: float = 1.0  # multiplies each increment, in a sensitivity analysis
    # Newton's method is tried where at least this many rows, and this share of the risk set, are
    # marked together. The share is just under 1%, so that 1 in 100 qualifies despite round-off.
    min_tied: int = 5
    min_share: float = 0.01 - 1e-12
    tolerance: float = 1e-7  # it stops after an update this small


@pasted
def published_step(subjects: Subjects, scratch: Scratch) -> None:
    """Take the paper's step (2): a pseudo-inverse on the raw columns."""
    n_rows = 1 + subjects.n_columns - subjects.n_proxies
    n_columns = 1 + subjects.n_regressors
    for a in range(n_rows):
        source = a + subjects.n_proxies if a else 0
        for b in range(n_columns):
            moment = get(scratch.unmarked, (source, b)) + get(scratch.marked, (source, b))
            put(scratch.system, (a, b), moment)
        put(scratch.system, (a, n_columns), get(scratch.marked, (source, 0)))
    pseudo_solve(scratch.system, n_rows, n_columns, PUBLISHED_CUTOFF, scratch.increment)


@inlined
def _centre(moments: Floats, n_columns: int, scratch: Scratch) -> None:
    """Turn raw moments into the scratch mean and covariance."""
    inverse = 1.0 / get(moments, (0, 0))
    for a in range(n_columns):
        mean = get(moments, (0, a + 1)) * inverse
        put(scratch.mean, (a,), mean)
        for b in range(a + 1):
            value = get(moments, (a + 1, b + 1)) * inverse - mean * get(scratch.mean, (b,))
            put(scratch.covariance, (a, b), value)
            put(scratch.covariance, (b, a), value)


@pasted
def _fit_first_stage(subjects: Subjects, ridge: Lanes, scratch: Scratch) -> None:
    """Regress the proxies among the regressors on the instruments, which gives A-hat in (3)."""
    skip = subjects.n_proxies
    size = subjects.n_columns - skip
    for a in range(size):
        for b in range(size):
            put(scratch.first_stage, (a, b), get(scratch.covariance, (skip + a, skip + b)))
        put(scratch.first_stage, (a, a), get(scratch.first_stage, (a, a)) + ridge)
        for b in range(skip):
            put(scratch.first_stage, (a, size + b), get(scratch.covariance, (skip + a, b)))
    eliminate(scratch.first_stage, size, size + skip)


@inlined
def _solve_slopes(subjects: Subjects, fuller: Lanes, penalty: Lanes, scratch: Scratch) -> None:
    """Solve the linear system (4) for a change in the slopes.

    The caller puts the difference in means, which is the right-hand side, in the column
    after the scratch covariance. The solution is left in column `n_regressors` of the
    scratch system.
    """
    skip = subjects.n_proxies
    size = subjects.n_regressors
    n_columns = subjects.n_columns
    n_instruments = n_columns - skip
    for a in range(size):
        for b in range(size + 1):
            column = b if b < size else n_columns
            value = get(scratch.covariance, (a, column))
            if a < skip:  # a covariate is its own instrument
                fitted = fill(0.0)
                for c in range(n_instruments):
                    loading = get(scratch.first_stage, (c, n_instruments + a))
                    fitted += loading * get(scratch.covariance, (skip + c, column))
                # This is Fuller's instrument (3), a mix of the proxy and its fitted value.
                value = fuller * value + (1.0 - fuller) * fitted
            if b == a:
                value += RANK_TOLERANCE + penalty
            elif b == size:
                value -= penalty * (get(scratch.trial, (a,)) - get(scratch.slopes, (a,)))
            put(scratch.system, (a, b), value)
    eliminate(scratch.system, size, size + 1)


@pasted
def _refine(
    subjects: Subjects,
    censoring: Censoring,
    group: int,
    n_moving: int,
    target_mass: Lanes,
    fuller: Lanes,
    penalty: Lanes,
    pending: Lanes,
    tolerance: float,
    scratch: Scratch,
) -> None:
    """Solve the exact equation (6) by Newton's method; lanes where it fails keep step (5)."""
    size = subjects.n_regressors
    trial = scratch.trial
    slopes = scratch.slopes
    for a in range(size):
        put(trial, (a,), get(slopes, (a,)) + get(scratch.increment, (a + 1,)))
    for _ in range(_NEWTON_MAX_ITERATIONS):
        sum_moments(
            subjects, censoring, group, 0, n_moving, fill(0.0), trial,
            scratch, scratch.block.tilt, scratch.moving,
        )  # fmt: skip
        _centre(scratch.moving, subjects.n_columns, scratch)
        for a in range(subjects.n_columns):
            gap = get(scratch.target, (a,)) - get(scratch.mean, (a,))
            put(scratch.covariance, (a, subjects.n_columns), gap)
        _solve_slopes(subjects, fuller, penalty, scratch)

        intercept = math.log(target_mass / get(scratch.moving, (0, 0)))
        change = length = fill(0.0)
        for a in range(size):
            update = get(scratch.system, (a, size))
            put(trial, (a,), get(trial, (a,)) + update)
            slope = get(trial, (a,)) - get(slopes, (a,))
            intercept -= update * get(scratch.mean, (a,))
            change = change + update * update
            length = length + slope * slope
        pending = pending * (length <= MAX_SLOPE**2)  # a NaN fails this test too
        solved = pending * (change <= tolerance * tolerance)
        for a in range(size + 1):
            exact = get(trial, (a - 1,)) - get(slopes, (a - 1,)) if a else intercept
            put(scratch.increment, (a,), where(solved, exact, get(scratch.increment, (a,))))
        pending -= solved
        if total(pending) == 0:
            break


@inlined
def linear_step(
    subjects: Subjects, rule: StepRule, square: Lanes, scratch: Scratch
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Take step (5), given the moments of the marked and the unmarked.

    Returns p, Fuller's lambda, the ridge, and the multiple of the direction s that was taken.
    """
    size = subjects.n_regressors
    n_columns = subjects.n_columns
    everyone = scratch.moving
    marked = scratch.marked
    unmarked = scratch.unmarked
    for a in range(n_columns + 1):
        for b in range(n_columns + 1):
            put(everyone, (a, b), get(unmarked, (a, b)) + get(marked, (a, b)))
    mass = get(everyone, (0, 0))
    share = get(marked, (0, 0)) / mass
    # This is 1 / m in (3), one over the risk set's effective size.
    inverse_size = square / (mass * mass)
    fuller = min(rule.shrinkage * inverse_size, 1.0)
    penalty = rule.penalty * inverse_size

    # Equation (4) gives the direction in which the marked rows differ from the risk set.
    _centre(everyone, n_columns, scratch)
    if subjects.n_proxies:
        _fit_first_stage(subjects, RANK_TOLERANCE + penalty, scratch)
    per_marked = 1.0 / get(marked, (0, 0))
    for a in range(n_columns):
        gap = get(marked, (0, a + 1)) * per_marked - get(scratch.mean, (a,))
        put(scratch.covariance, (a, n_columns), gap)
        put(scratch.trial, (a,), get(scratch.slopes, (a,)))
    _solve_slopes(subjects, fuller, penalty, scratch)

    # Equation (5) scales that direction by -log(1 - p), and caps the slopes' length.
    jump = math.log(max(get(unmarked, (0, 0)) / mass, _MIN_UNMARKED_SHARE))
    jump *= -1.0 if rule.growing else 1.0
    length = fill(0.0)
    for a in range(size):
        length += get(scratch.system, (a, size)) * get(scratch.system, (a, size))
    excess = abs(jump) * math.sqrt(length) / MAX_SLOPE
    damped = jump / max(excess, 1.0)
    for a in range(size):
        slope = where(share > 0.0, damped * get(scratch.system, (a, size)), 0.0)
        put(scratch.increment, (a + 1,), slope)
        jump -= slope * get(scratch.mean, (a,))
    put(scratch.increment, (0,), where(share > 0.0, jump, 0.0))
    return share, fuller, penalty, damped


@pasted
def many_are_marked(rule: StepRule, n_unmarked: int, n_at_risk: int) -> bool:
    """Say whether enough rows are marked together for Newton's method to be tried."""
    return n_unmarked > 0 and n_at_risk - n_unmarked >= rule.min_tied


@pasted
def stable_step(
    subjects: Subjects,
    censoring: Censoring,
    rule: StepRule,
    group: int,
    n_unmarked: int,
    n_at_risk: int,
    square: Lanes,
    active: Lanes,
    scratch: Scratch,
) -> None:
    """Take the regularised step, which is exact when many are marked together."""
    share, fuller, penalty, _ = linear_step(subjects, rule, square, scratch)

    # Where many are marked together, the linear step is only a start for equation (6).
    tied = active * (share >= rule.min_share)
    if subjects.n_regressors and many_are_marked(rule, n_unmarked, n_at_risk) and total(tied):
        target = scratch.moving if rule.growing else scratch.unmarked
        target_mass = get(target, (0, 0))
        for a in range(subjects.n_columns):
            put(scratch.target, (a,), get(target, (0, a + 1)) / target_mass)
        n_moving = n_unmarked if rule.growing else n_at_risk
        _refine(
            subjects,
            censoring,
            group,
            n_moving,
            target_mass,
            fuller,
            penalty,
            tied,
            rule.tolerance,
            scratch,
        )
