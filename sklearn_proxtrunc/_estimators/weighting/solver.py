"""Solving the truncation bridge for an estimator, with any learner."""

from typing import Any, NamedTuple

import numpy as np

from ..._bridges.contract import LearnerCall, predict_by_contract
from ..._bridges.dispatch import adopt, is_published, plan_sweep
from ..._bridges.equations import TruncationSweep
from ..._bridges.sweeper import Sweeper
from ..._data.cohort import Cohort
from ..._data.columns import RoleColumns
from ..._survival.follow_up import FollowUp
from ..._utils.typing import Floats


class TruncationBridge(NamedTuple):
    """A solved bridge, and the fit behind it."""

    at_exit: Floats  # each row's b at its exit, with one column for each lane
    learner: Any = None  # if it was fitted through its contract
    sweeper: Sweeper | None = None  # if it was swept


class TruncationSolver:
    """Sweeps a batch of weights for the log-linear learners, and calls any other one at a time.

    With `restored`, the learner was fitted to these rows before, and keeps its basis.
    """

    def __init__(
        self, learner: Any, cohort: Cohort, columns: RoleColumns, *, restored: bool = False
    ) -> None:
        self.learner = learner
        self._cohort = cohort
        self._columns = columns
        sides = columns.truncation_side, columns.event_side
        names = columns.truncation_side_names
        plan = plan_sweep(learner, cohort, *sides, restored, columns.curves, names)
        self.sweep = None if plan is None else TruncationSweep(cohort, plan)
        self.is_published = is_published(learner)
        # b is left-continuous, and someone censored at t has the event after t.
        self._exits = cohort.time + ~cohort.event * 2 * cohort.tolerance
        if self.sweep is not None:
            # The only rows that read b past the step at their exit are those censored at it.
            leave = self.sweep.steps.leave
            times = np.append(self.sweep.steps.times, np.inf)
            self.positions = leave.astype(np.intp) + (times[leave] < self._exits)

    def solve(self, weights: Floats, follow_up: FollowUp, factor: float = 1.0) -> TruncationBridge:
        """Fit the bridge for each column of `weights`."""
        if self.sweep is not None:
            sweeper = self.sweep.solve(weights, follow_up, factor)
            at_exit = sweeper.values(self.positions, self.sweep.log_limit)
            return TruncationBridge(at_exit, sweeper=sweeper)
        regressors = self._columns.truncation_side
        instruments = self._columns.event_side
        censoring = follow_up.take(np.argsort(self._cohort.rows))
        call = LearnerCall.of(
            self._cohort, regressors, instruments, weights[:, 0], censoring=censoring
        )
        learner = call.fit(self.learner)
        values = predict_by_contract(learner, self._cohort, regressors, self._exits)
        return TruncationBridge(values[:, None] ** factor, learner)

    def fitted_learner(self, bridge: TruncationBridge) -> Any:
        """Return the learner as if its own `fit` had found this bridge."""
        if bridge.learner is not None or self.sweep is None or bridge.sweeper is None:
            return bridge.learner
        return adopt(
            self.learner, self.sweep, bridge.sweeper, self._columns.truncation_side.shape[1]
        )
