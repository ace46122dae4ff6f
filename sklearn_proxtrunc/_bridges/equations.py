"""The two bridge equations, laid out for the compiled sweep.

Each class holds all that does not depend on the weights, so that replicates share it.
"""

from typing import NamedTuple

import numpy as np

from .._data.cohort import Cohort
from .._kernels.arrays import Steps
from .._kernels.step import StepRule
from .._survival.follow_up import FollowUp
from .._utils.typing import Floats, Positions
from .columns import LOG_LIMIT, SweepColumns
from .steps import VAST_COHORT, EventSchedule, MaxSteps, entry_steps, step_limit
from .sweeper import Sweeper

_PUBLISHED_LOG_LIMIT = float(np.log(1e7))  # the authors' program clips b at 1e-7 and 1e7
# Rows that a grid marks together are not really tied. Matching a handful of them exactly only
# adds noise, so there Newton's method waits for this many.
_MIN_TIED_ON_GRID = 40
# Newton's method leaves an error of about its last update's square, so one round often meets this.
ROUGH_TOLERANCE = 3e-3


class SweepPlan(NamedTuple):
    """What a learner asks of a sweep."""

    regressors: Floats
    instruments: Floats
    rule: StepRule
    max_steps: MaxSteps
    expanded: bool = False  # whether the columns are a sieve's features
    # The checks have their own coarse grid, on which even a few marked rows are solved exactly.
    for_checks: bool = False

    def limit(self, n_rows: int) -> int:
        """Resolve `max_steps`."""
        return step_limit(self.max_steps, n_rows, has_columns=self.regressors.shape[1] > 0)

    def rule_for(self, on_grid: bool) -> StepRule:
        """Return the rule for steps that do, or do not, merge distinct times."""
        if self.for_checks or not on_grid:
            return self.rule
        rule = self.rule._replace(min_tied=_MIN_TIED_ON_GRID)
        if len(self.regressors) > VAST_COHORT:
            return rule._replace(min_share=0.0, tolerance=ROUGH_TOLERANCE)
        return rule

    def take(self, rows: Positions) -> "SweepPlan":
        """Keep some of the rows."""
        if len(rows) == len(self.regressors):
            return self
        return self._replace(regressors=self.regressors[rows], instruments=self.instruments[rows])

    def swapped(self) -> "SweepPlan":
        """Let the regressors and the instruments change places."""
        return self._replace(regressors=self.instruments, instruments=self.regressors)


class TruncationSweep:
    """The truncation bridge b, which is solved backwards through the entry times."""

    def __init__(
        self, cohort: Cohort, plan: SweepPlan, columns: SweepColumns | None = None
    ) -> None:
        self.plan = plan
        self.tolerance = cohort.tolerance
        limit = plan.limit(len(cohort))
        published = plan.rule.published
        self.log_limit = _PUBLISHED_LOG_LIMIT if published else LOG_LIMIT
        self.columns = columns or SweepColumns(
            plan.regressors, plan.instruments, whiten=not published
        )
        self.steps = entry_steps(cohort, len(cohort) if published else limit)
        entries = cohort.entry[self.steps.marked]
        bounds = self.steps.bounds
        self.on_grid = bool((entries[bounds[:-1]] < entries[bounds[1:] - 1]).any())
        self.rule = plan.rule_for(self.on_grid)

    def solve(self, weights: Floats, follow_up: FollowUp, factor: float = 1.0) -> Sweeper:
        """Sweep back from the last entry, for each column of `weights`."""
        anchors = np.full(weights.shape[1], len(self.steps.times))
        follow_up = follow_up.coarsen() if self.on_grid else follow_up
        sweeper = Sweeper(self.columns, self.steps, weights, follow_up, anchors)
        sweeper.backward(self.rule._replace(factor=factor))
        return sweeper


class EventSweep:
    """The event bridge k, which is solved outwards from its horizon through the event times."""

    def __init__(
        self,
        cohort: Cohort,
        plan: SweepPlan,
        cuts: Positions | None = None,
        columns: SweepColumns | None = None,
    ) -> None:
        if plan.rule.published:
            raise ValueError(
                "method='published' is the paper's recursion for the truncation bridge, and has "
                "no counterpart for the event bridge. Use method='stable', the default."
            )
        self.plan = plan
        self.tolerance = cohort.tolerance
        self.log_limit = LOG_LIMIT
        self.columns = columns or SweepColumns(plan.regressors, plan.instruments, whiten=True)
        self.schedule = EventSchedule(
            cohort, plan.limit(len(cohort)), cuts, for_checks=plan.for_checks
        )
        self.rule = plan.rule_for(len(self.schedule.cuts) <= len(self.schedule.event_times))
        self.uncensored = FollowUp(cohort.entry, cohort.tolerance)

    def solve(
        self,
        steps: Steps,
        weights: Floats,
        anchors: Positions,
        end: int,
        factor: float = 1.0,
        start: Floats | None = None,
    ) -> Sweeper:
        """Solve k from each anchor back to the start, and forward to the position `end`.

        `start` gives B at the anchors, if it is not 0.
        """
        sweeper = Sweeper(self.columns, steps, weights, self.uncensored, anchors)
        if start is not None:
            sweeper.start_from(start)
        sweeper.backward(self.rule._replace(growing=False))
        sweeper.forward(self.rule._replace(factor=factor), end)
        return sweeper

    def solve_whole(self, weights: Floats, horizon: float = 0.0) -> Sweeper:
        """Solve k for one horizon through all the events, for each column of `weights`."""
        steps, anchor = self.schedule.anchor(self.schedule.cuts_at(np.array([horizon])))
        return self.solve(steps, weights, anchor.repeat(weights.shape[1]), len(steps.times))

    def solve_cell(self, steps: Steps, weights: Floats, first: int, last: int) -> Sweeper:
        """Solve k backwards between two positions only, from 1 at the `last`."""
        sweeper = Sweeper(
            self.columns, steps, weights, self.uncensored, np.full(weights.shape[1], last)
        )
        sweeper.backward(self.rule._replace(growing=False), first)
        return sweeper
