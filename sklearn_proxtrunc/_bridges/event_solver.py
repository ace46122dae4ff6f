"""Solving the event bridge for an estimator, with any learner."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .._input.cohort import Cohort
from .._input.columns import RoleColumns
from .._kernels.arrays import Steps
from .._utils.typing import Floats, Positions
from .dispatch import plan_sweep
from .equations import EventSweep
from .steps import EventSchedule


class EventSolver(ABC):
    """Finds k at each row's entry, for any horizons."""

    schedule: EventSchedule
    sweep: EventSweep | None = None

    def __init__(self, learner: Any, cohort: Cohort, columns: RoleColumns) -> None:
        self.learner, self.cohort, self.columns = learner, cohort, columns

    @property
    def n_regressors(self) -> int:
        """The number of columns on which the bridge depends."""
        return (
            self.columns.event_side.shape[1]
            if self.sweep is None
            else self.sweep.columns.n_regressors
        )

    def canonical(self, horizons: Floats) -> Floats:
        """Replace each horizon by the earliest that has the same bridge."""
        return np.append(0.0, self.schedule.event_times)[self.schedule.cuts_at(horizons)]

    def batches(self, horizons: Floats, size: int) -> list[Floats]:
        """Group the horizons that `at_entry` can take together, at most `size` at a time."""
        return list(horizons[:, None])

    @abstractmethod
    def at_entry(self, weights: Floats, horizons: Floats, factor: float) -> Floats:
        """Return k at each row's entry, with one column for each horizon or weight vector."""

    @abstractmethod
    def fitted_learner(self, weights: Floats) -> Any:
        """Return the learner as fitted with ``horizon=0``."""


class SweptEventSolver(EventSolver):
    """Solves many horizons, or many weight vectors, in one compiled sweep."""

    sweep: EventSweep

    def __init__(
        self, learner: Any, cohort: Cohort, columns: RoleColumns, sweep: EventSweep
    ) -> None:
        super().__init__(learner, cohort, columns)
        self.sweep, self.schedule = sweep, sweep.schedule

    def batches(self, horizons: Floats, size: int) -> list[Floats]:
        """Group the horizons; one inside a cell of the grid needs steps of its own."""
        on_grid = np.isin(self.schedule.cuts_at(horizons), self.schedule.cuts)
        shared = [horizons[on_grid][i : i + size] for i in range(0, on_grid.sum(), size)]
        return shared + list(horizons[~on_grid, None])

    def entry_positions(self, steps: Steps) -> Positions:
        """Count the steps up to each row's entry."""
        return np.searchsorted(steps.times, self.cohort.entry, "right")

    def at_entry(self, weights: Floats, horizons: Floats, factor: float) -> Floats:
        """Sweep from each horizon as far as anyone enters."""
        steps, anchors = self.schedule.anchor(self.schedule.cuts_at(horizons))
        positions, anchors = self.entry_positions(steps), np.repeat(anchors, weights.shape[1])
        return self.sweep.solve(steps, weights, anchors, positions[-1], factor).values(positions)

    def fitted_learner(self, weights: Floats) -> Any:
        """Sweep through all the events, and let a copy of the learner hold the result."""
        steps = self.schedule.steps
        sweeper = self.sweep.solve(steps, weights, np.zeros(1, np.intp), len(steps.times))
        return self.sweep.columns.process(sweeper.path)


def event_solver(
    learner: Any, cohort: Cohort, columns: RoleColumns, cuts: Positions | None = None
) -> EventSolver:
    """Choose the solver for a learner. Given the `cuts` of a stored fit, keep its basis."""
    plan = plan_sweep(
        learner, cohort, columns.event_side, columns.truncation_side, cuts is not None
    )
    assert plan is not None
    return SweptEventSolver(learner, cohort, columns, EventSweep(cohort, plan, cuts))
