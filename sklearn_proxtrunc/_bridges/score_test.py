"""Score tests of whether a column explains what a solved bridge leaves over.

docs/methods.md has the statistic, under "The assumption checks".
"""

from typing import NamedTuple

import numpy as np

from .._kernels.lanes import WIDTH, aligned_zeros
from .._kernels.residuals import Spells, StepLanes, add_scores, tally_steps
from .._kernels.step import RANK_TOLERANCE, StepRule
from .._survival.follow_up import FollowUp
from .._survival.risk_sets import RiskSets
from .._utils.linalg import sum_by
from .._utils.typing import Flags, Floats, Positions
from .columns import SweepColumns
from .equations import EventSweep, TruncationSweep
from .sweeper import Sweeper

_MIN_ROWS_PER_REGRESSOR = 5


class RowScores(NamedTuple):
    """Each row's score for each test column, and the columns' information matrix."""

    by_row: Floats
    information: Floats

    def select(self, columns: slice) -> "RowScores":
        """Keep some of the test columns."""
        return RowScores(self.by_row[:, columns], self.information[columns, columns])

    def given(self, column: int, other: int) -> "RowScores":
        """Return the scores of one column, as they would be if another had been fitted too."""
        contrast = np.zeros(len(self.information))
        contrast[column] = 1.0
        if self.information[other, other] > 0:
            contrast[other] = -self.information[column, other] / self.information[other, other]
        information = contrast @ self.information[:, [column]]
        return RowScores(self.by_row @ contrast[:, None], information[:, None])


def event_scores(
    sweep: EventSweep,
    sweeper: Sweeper,
    risk_sets: RiskSets,
    tests: Floats,
    early_until: Floats | None = None,
) -> RowScores:
    """Score some columns against the event bridge for horizon 0, which `sweeper` has solved.

    Each row of `early_until` adds a test column, which is 1 until that time for each subject. The
    times must rise from one row to the next.
    """
    cuts = sweep.schedule.cuts

    # Within a step, time is measured by the cohort's cumulative hazard. Rounding entries and exits
    # to whole steps would not do: the errors depend on entry, which is what is being tested.
    hazard = np.append(0.0, np.cumsum(risk_sets.n_marked / risk_sets.n_at_risk))
    place = np.interp(hazard, hazard[cuts], np.arange(len(cuts)))
    leaves = place[risk_sets.leave]
    spells = Spells(
        table=_table(sweeper, tests),
        weight=sweeper.weights[:, 0],
        first=place[risk_sets.enter],
        last=np.where(risk_sets.marked, np.floor(leaves) + 1, leaves),
        marked=risk_sets.marked,
        times=sweeper.steps.times,
    )
    path = sweeper.path[:, :, 0, 0]
    if early_until is None:
        return _scores(sweeper, sweep.rule, spells, path)

    n_early_steps = np.searchsorted(risk_sets.times, early_until, "right")
    goes_on = risk_sets.leave + risk_sets.marked > n_early_steps
    pieces, owners = _split(spells, place[n_early_steps], goes_on)
    scores = _scores(sweeper, sweep.rule, pieces, path)
    by_row = sum_by(scores.by_row, owners)
    return RowScores(by_row, scores.information)


def _split(spells: Spells, cuts: Floats, goes_on: Flags) -> tuple[Spells, Positions]:
    """Cut each row's spell wherever it `goes_on` past one of its `cuts`; also say whose each is."""
    n_cuts, n_rows = cuts.shape
    everyone = np.ones(n_rows, dtype=bool)
    reached = np.vstack([everyone, goes_on])
    piece, owners = reached.nonzero()
    is_last = ~np.vstack([goes_on, ~everyone])[reached]

    pieces = Spells(
        table=np.hstack([spells.table.take(owners, axis=0), piece[:, None] <= np.arange(n_cuts)]),
        weight=spells.weight[owners],
        first=np.vstack([spells.first, cuts])[reached],
        last=np.vstack([np.minimum(cuts, spells.last), spells.last])[reached],
        marked=spells.marked[owners] & is_last,
        times=spells.times,
    )
    return pieces, owners


def truncation_scores(
    sweep: TruncationSweep, weights: Floats, follow_up: FollowUp, tests: Floats
) -> RowScores:
    """Score some columns against the truncation bridge, whose steps run backwards in time."""
    sweeper = sweep.solve(weights, follow_up)
    steps = sweep.steps
    n_steps = len(steps.times)
    marked = np.zeros(len(tests), bool)
    own_step = np.zeros(len(tests))
    marked[steps.marked] = True
    own_step[steps.marked] = np.repeat(np.arange(n_steps), np.diff(steps.bounds))
    # On reversed time, a row joins the risk sets at its exit and is marked at its entry.
    spells = Spells(
        table=_table(sweeper, tests),
        weight=weights[:, 0],
        first=n_steps - np.maximum(steps.leave, own_step + marked),
        last=n_steps - own_step,
        marked=marked,
        times=steps.times[::-1],
    )
    return _scores(sweeper, sweep.rule, spells, sweeper.path[::-1, :, 0, 0])


def _table(sweeper: Sweeper, tests: Floats) -> Floats:
    columns = sweeper.columns
    return np.hstack([np.ones((len(tests), 1)), columns.values[:, : columns.n_columns], tests])


def _steps_in_lanes(values: Floats) -> Floats:
    """Move the first axis, which is the steps', into groups of lanes at the end."""
    lanes = aligned_zeros(*values.shape[1:], -(-len(values) // WIDTH), WIDTH)
    _by_step(lanes, len(values))[:] = values
    return lanes


def _by_step(lanes: Floats, n_steps: int) -> Floats:
    """View lanes with the steps along the first axis."""
    flat = lanes.reshape(*lanes.shape[:-2], lanes.shape[-2] * WIDTH)
    return flat.transpose(-1, *range(flat.ndim - 1))[:n_steps]


def _scores(sweeper: Sweeper, rule: StepRule, spells: Spells, path: Floats) -> RowScores:
    spells = Spells._make(map(np.ascontiguousarray, spells))
    columns = sweeper.columns
    n_steps = len(spells.times)
    width = spells.table.shape[1]
    n_tests = width - 1 - columns.n_columns
    n_groups = -(-n_steps // WIDTH)
    number = np.arange(n_groups * WIDTH, dtype=np.float64).reshape(n_groups, WIDTH)
    before = _steps_in_lanes(path[:-1])
    change = _steps_in_lanes(path[1:] - path[:-1])
    steps = StepLanes(number, before, change, np.zeros((1, WIDTH)))
    tallies = aligned_zeros(width, width, n_groups, WIDTH), aligned_zeros(4, n_groups, WIDTH)
    tally_steps(spells, sweeper.censoring, steps, *tallies)
    moments, totals = (_by_step(tally, n_steps) for tally in tallies)

    sizes, sampled, square, marked = totals.T
    # A step with few rows for each column fits them all, and has nothing left over to test.
    used = (sizes >= _MIN_ROWS_PER_REGRESSOR * (1 + columns.n_regressors)) & (moments[:, 0, 0] > 0)
    mass = moments[used, 0, 0]
    lower = moments[used]
    second = (lower + lower.swapaxes(1, 2) * (1 - np.eye(width))) / mass[:, None, None]
    mean = second[:, 0, 1:]
    covariance = second[:, 1:, 1:] - mean[:, :, None] * mean[:, None, :]
    left_over = _left_over(covariance, columns, rule, square[used] / mass**2)

    # The residuals are scaled so that c has the same total as the sampling weights. Steps whose
    # c are uneven then count for less, by the square of Kish's efficiency. Otherwise a few rows
    # in the last risk sets decide the statistic, and it raises several times too many alarms.
    efficiency = mass**2 / (square[used] * sampled[used])
    scale = sampled[used] / mass * efficiency**2
    forms = np.zeros((n_steps, n_tests, width))
    forms[used] = np.dstack([-left_over @ mean[:, :, None], left_over]) * scale[:, None, None]
    scores = np.zeros((len(spells.table), n_tests))
    add_scores(spells, sweeper.censoring, steps, _steps_in_lanes(forms), scores)
    spread = left_over @ covariance[:, :, -n_tests:]
    return RowScores(scores, np.einsum("k,kst->st", scale * marked[used], spread))


def _left_over(
    covariance: Floats, columns: SweepColumns, rule: StepRule, inverse_size: Floats
) -> Floats:
    """Remove from each test column what each step has fitted; return loadings on all columns."""
    skip = columns.n_proxies
    size = columns.n_regressors
    end = columns.n_columns
    n_steps, width = covariance.shape[:2]
    ridge = (RANK_TOLERANCE + rule.penalty * inverse_size)[:, None, None]
    # These rows are the step's instruments F, as in equation (3).
    instruments = np.tile(np.eye(size, width), (n_steps, 1, 1))
    if skip:
        fuller = np.minimum(rule.shrinkage * inverse_size, 1.0)[:, None, None]
        gram = covariance[:, skip:end, skip:end] + ridge * np.eye(end - skip)
        first_stage = np.linalg.solve(gram, covariance[:, skip:end, :skip])
        instruments[:, :skip] *= fuller
        instruments[:, :skip, skip:end] = (1 - fuller) * first_stage.swapaxes(1, 2)
    system = covariance[:, :size] @ instruments.swapaxes(1, 2) + ridge * np.eye(size)
    fitted = np.linalg.solve(system, covariance[:, :size, end:]).swapaxes(1, 2) @ instruments
    return np.eye(width)[end:] - fitted
