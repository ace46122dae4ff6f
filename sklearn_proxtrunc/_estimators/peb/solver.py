"""Solving the event bridge for an estimator, with any learner."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from ..._bridges.columns import LOG_LIMIT
from ..._bridges.contract import LearnerCall, predict_by_contract
from ..._bridges.cox import CoxBridgeRegressor, hazard_between
from ..._bridges.dispatch import adopt, behaves_as, plan_sweep
from ..._bridges.equations import EventSweep
from ..._bridges.steps import EventSchedule
from ..._bridges.sweeper import Sweeper
from ..._core.sample import Sample
from ..._data.cohort import Cohort
from ..._data.columns import RoleColumns
from ..._kernels.arrays import Steps
from ..._kernels.lanes import WIDTH
from ..._utils.typing import Array, Flags, Floats, Positions

_MAX_KEPT_PREDICTIONS = 20_000_000  # they take 160 MB


class LearnerFits:
    """What a learner has found under one weight vector, so that no horizon is fitted twice."""

    def __init__(self, base: Any) -> None:
        self.base = base  # the learner as fitted for horizon 0
        self.at_entry: dict[float, Floats] = {}  # its predictions for each horizon


class EventSolver(ABC):
    """Finds the event bridge at each row's entry, for any horizons."""

    schedule: EventSchedule
    sweep: EventSweep | None = None
    fits_each_horizon = False
    start = 0.0  # the horizon that a learner is given in place of 0

    def __init__(self, learner: Any, cohort: Cohort, columns: RoleColumns) -> None:
        self.learner = learner
        self.cohort = cohort
        self.columns = columns

    def canonical(self, horizons: Floats) -> Floats:
        """Replace each horizon by the earliest that has the same bridge."""
        return np.append(0.0, self.schedule.event_times)[self.schedule.cuts_at(horizons)]

    def batches(self, horizons: Floats, size: int) -> list[Floats]:
        """Group the horizons that can be solved together, at most `size` at a time."""
        return list(horizons[:, None])

    @abstractmethod
    def fit_learner(self, weights: Floats) -> Any:
        """Return the learner as fitted with ``horizon=0``, for one weight vector."""


def batches_of(horizons: Array, size: int) -> list[Array]:
    """Cut some horizons into the batches that share a sweep.

    A sweep for one horizon fills its lanes with subjects, and one for several leaves the spare
    lanes idle. So a few horizons are quicker one at a time.
    """
    if len(horizons) <= WIDTH // 2:
        size = 1
    return [horizons[first : first + size] for first in range(0, len(horizons), size)]


class SweptEventSolver(EventSolver):
    """Solves many horizons, or many weight vectors, in one compiled sweep."""

    sweep: EventSweep

    def __init__(
        self, learner: Any, cohort: Cohort, columns: RoleColumns, sweep: EventSweep
    ) -> None:
        super().__init__(learner, cohort, columns)
        self.sweep = sweep
        self.schedule = sweep.schedule

    def batches(self, horizons: Floats, size: int) -> list[Floats]:
        """Group the horizons; one inside a cell of the grid needs steps of its own."""
        on_grid = np.isin(self.schedule.cuts_at(horizons), self.schedule.cuts)
        return batches_of(horizons[on_grid], size) + list(horizons[~on_grid, None])

    def entry_positions(self, steps: Steps) -> Positions:
        """Count the steps up to each row's entry."""
        return np.searchsorted(steps.times, self.cohort.entry, "right")

    def solve(
        self, weights: Floats, cuts: Positions, factor: float, start: Floats | None = None
    ) -> tuple[Sweeper, Positions]:
        """Return the sweep from each cut, and the position at which each row enters."""
        steps, anchors = self.schedule.anchor(cuts)
        positions = self.entry_positions(steps)
        anchors = np.repeat(anchors, weights.shape[1])
        return self.sweep.solve(steps, weights, anchors, positions[-1], factor, start), positions

    def cell_sweeps(
        self, weights: Floats, cells: Positions, counted: Flags
    ) -> list[tuple[Sweeper, int]]:
        """Solve for the `counted` events alone in each cell, which is a pair of cuts.

        Returns each cell's sweep, with the position at which the cell begins.
        """
        on_grid = self.schedule.only(self.schedule.steps, counted)
        found = []
        for cell in cells:
            steps, (first, last) = self.schedule.anchor(cell)
            if steps is self.schedule.steps:
                own = on_grid
            else:
                own = self.schedule.only(steps, counted)
            found.append((self.sweep.solve_cell(own, weights, first, last), first))
        return found

    def sparing(
        self, weights: Floats, cells: Positions, counted: Flags, factor: float, fits: Any
    ) -> Floats:
        """Return the bridge at entry for reaching each cell and escaping its `counted` events."""
        sweeps = self.cell_sweeps(weights, cells, counted)
        start = np.hstack([sweeper.at(first) for sweeper, first in sweeps])
        sweeper, positions = self.solve(weights, cells[:, 0], factor, start)
        return sweeper.values(positions)

    def fit_learner(self, weights: Floats) -> Any:
        """Sweep through all the events, and let a copy of the learner hold the result."""
        sweeper = self.sweep.solve_whole(weights)
        return adopt(self.learner, self.sweep, sweeper, self.columns.event_side.shape[1])


class ContractEventSolver(EventSolver):
    """Fits a copy of a user's learner for each horizon."""

    fits_each_horizon = True

    def __init__(self, learner: Any, sample: Sample, columns: RoleColumns) -> None:
        cohort = sample.cohort
        super().__init__(learner, cohort, columns)
        self.schedule = EventSchedule(cohort, len(cohort))
        # A learner may carry its hazard back through times that nobody was followed in. So horizon
        # 0 stands for the moment before the origin, at which events are still to come.
        self.start = max(sample.origin - 2 * cohort.tolerance, 0.0)

    def canonical(self, horizons: Floats) -> Floats:
        """Keep the horizons after the start, as a user's bridge may change between the events."""
        return np.where(horizons > self.start, horizons, 0.0)

    def fit_learner(self, weights: Floats, horizon: float = 0.0) -> Any:
        """Fit a copy through the contract."""
        sides = self.columns.event_side, self.columns.truncation_side
        call = LearnerCall.of(self.cohort, *sides, weights[:, 0], horizon=horizon or self.start)
        return call.fit(self.learner)

    def at_entry(self, weights: Floats, horizon: float, factor: float, fits: LearnerFits) -> Floats:
        """Return the bridge at each entry, as one column."""
        entry = self.cohort.entry
        values = fits.at_entry.get(horizon)
        if values is None:
            learner = self.fit_learner(weights, horizon) if horizon else fits.base
            values = predict_by_contract(
                learner, self.cohort, self.columns.event_side, entry, may_vanish=horizon > 0
            )
            if len(fits.at_entry) * len(values) < _MAX_KEPT_PREDICTIONS:
                fits.at_entry[horizon] = values
        return np.where(entry > (horizon or self.start), values**factor, values)[:, None]


class CoxEventSolver(ContractEventSolver):
    """Fits one Cox model, from which every horizon's bridge follows."""

    fits_each_horizon = False

    def at_entry(self, weights: Floats, horizon: float, factor: float, fits: LearnerFits) -> Floats:
        """Divide the survival to one horizon by the survival to entry."""
        X = self.columns.event_side
        entry = self.cohort.entry
        hazard = hazard_between(fits.base, X, horizon, entry)
        hazard = np.where(hazard > 0, factor * hazard, hazard)
        return np.exp(hazard.clip(-LOG_LIMIT, LOG_LIMIT))[:, None]

    def sparing(
        self, weights: Floats, cells: Positions, counted: Flags, factor: float, fits: Any
    ) -> Floats:
        """Do as the swept solver does, with a Cox model of the `counted` events alone."""
        X = self.columns.event_side
        times = np.append(0.0, self.schedule.event_times)[cells]
        alone = replace(self.cohort, event=counted)
        own = LearnerCall.of(alone, X, X, weights[:, 0], horizon=0.0).fit(self.learner)
        values = np.empty((len(X), len(cells)))
        for j, (first, last) in enumerate(times):
            hazard = hazard_between(own, X, first, last)
            values[:, j] = self.at_entry(weights, first, factor, fits)[:, 0] * np.exp(-hazard)
        return values


def event_solver(
    learner: Any, sample: Sample, columns: RoleColumns, cuts: Positions | None = None
) -> EventSolver:
    """Choose the solver for a learner. Given the `cuts` of a stored fit, keep its basis."""
    cohort = sample.cohort
    restored = cuts is not None
    sides = columns.event_side, columns.truncation_side
    plan = plan_sweep(learner, cohort, *sides, restored, columns.curves, columns.event_side_names)
    if plan is not None:
        return SweptEventSolver(learner, cohort, columns, EventSweep(cohort, plan, cuts))
    return unswept_solver(learner, sample, columns)


def unswept_solver(learner: Any, sample: Sample, columns: RoleColumns) -> EventSolver:
    """Choose the solver for a learner that is called through its contract."""
    if behaves_as(learner, CoxBridgeRegressor):
        return CoxEventSolver(learner, sample, columns)
    return ContractEventSolver(learner, sample, columns)
