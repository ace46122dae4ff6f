"""The cohort's hazard in cells of time, and what follows from each person's multiples of it.

docs/methods.md has the method, under "Risk models". An array of `risks` is indexed by cause, row
and cell, and the cause that was asked for comes first.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from .._core.sample import Sample
from .._data.outcome import round_off
from .._survival.cap import WeightCap
from .._survival.cox import MAX_LOG_RISK, efron_terms
from .._utils.linalg import divide_or_zero
from .._utils.typing import Flags, Floats, Positions
from .life_table import cell_edges

_MAX_LOG_FACTOR = 15.0
_MAX_ROUNDS = 100
_MANY_EVENTS = 20


class Exposure(NamedTuple):
    """One entry for each row and each cell in which it is at risk."""

    rows: Positions
    cells: Positions
    weight: Floats
    observed: Flags
    expected: Floats  # the events, by the cohort's hazard
    n_cells: int

    def take(self, kept: Flags) -> "Exposure":
        """Keep some of the entries."""
        rows, cells, weight, observed, expected, n_cells = self
        return Exposure(
            rows[kept], cells[kept], weight[kept], observed[kept], expected[kept], n_cells
        )

    def of_cause(self, has_cause: Flags, shares: Floats) -> "Exposure":
        """Count one cause's events, which make up some `shares` of the cells' hazards."""
        observed = self.observed & has_cause[self.rows]
        own = self._replace(observed=observed, expected=self.expected * shares[self.cells])
        return own.take(own.expected > 0)

    def totals(self, risks: Floats, codes: Positions, size: int) -> tuple[Floats, Floats]:
        """Sum the events that were seen, and those that some risks predict, for each code."""
        seen = np.bincount(codes, self.weight * self.observed, size)
        predicted = np.bincount(codes, self.weight * self.expected * risks, size)
        return seen.astype(np.float64), predicted.astype(np.float64)


class CohortHazard(NamedTuple):
    """The cohort's own Nelson-Aalen hazard, cut into cells.

    Tied events are taken to come one after another, as in Efron's method. Otherwise a coarse clock,
    such as whole years, would put survival too high.
    """

    times: Floats  # of the events up to the horizon
    levels: Floats  # the cumulative hazard before the first of those, and after each
    unlived: Floats  # the part of each jump that someone with the event there misses, on average
    edges: Floats  # the origin, and the end of each cell
    cuts: Positions  # the number of the times up to each edge

    @classmethod
    def of(
        cls, sample: Sample, horizon: float, n_cells: int, causes: Sequence[Flags]
    ) -> "CohortHazard":
        """Cut the events of each of some `causes` into cells that hold about equally many."""
        risk_sets = sample.risk_sets
        cohort = sample.cohort
        first, *others = (cohort.time[has_cause] for has_cause in causes)
        ends = cell_edges(first, sample.origin, horizon, n_cells)
        for times in others:
            if (times <= horizon).any():
                ends = np.union1d(ends, cell_edges(times, sample.origin, horizon, n_cells))
        if others:
            bounds = _bounds_of(
                [first, *others], cohort.time[cohort.event & (cohort.time <= horizon)]
            )
            ends = np.union1d(ends, bounds[bounds > sample.origin])
        cuts = np.append(0, risk_sets.times.searchsorted(ends + cohort.tolerance, "right"))
        survivors, events = (one[:, 0] for one in risk_sets.tally(cohort.weight[:, None]))
        counts = risk_sets.n_marked[: cuts[-1]]
        step, still_at_risk = efron_terms(counts)
        jumps = events[step] / counts[step] / (survivors[step] + still_at_risk * events[step])
        levels = np.append(0.0, np.cumsum(np.bincount(step, jumps)))
        unlived = np.bincount(step, jumps * (1 - still_at_risk)).astype(np.float64)
        edges = np.append(sample.origin, ends)
        return cls(risk_sets.times[: cuts[-1]], levels, unlived, edges, cuts)

    @property
    def by_cell(self) -> Floats:
        """The hazard that passes in each cell."""
        return np.diff(self.levels[self.cuts])

    def shares(self, sample: Sample, causes: Sequence[Flags]) -> Floats:
        """Find each cause's share of each cell's hazard."""
        weights = sample.cohort.weight[:, None] * np.column_stack(causes)
        events = sample.risk_sets.tally(weights)[1][: self.cuts[-1]]
        jumps = np.diff(self.levels)[:, None] * events / events.sum(axis=1, keepdims=True)
        by_cell = np.add.reduceat(jumps, self.cuts[:-1]).T
        return by_cell / by_cell.sum(axis=0)

    def exposure(self, sample: Sample) -> Exposure:
        """List who is at risk in each cell, and how much of the hazard passes meanwhile."""
        risk_sets = sample.risk_sets
        first = np.maximum(risk_sets.enter[:, None], self.cuts[:-1])
        exit_cuts = risk_sets.leave + risk_sets.marked
        last = np.minimum(exit_cuts[:, None], self.cuts[1:])
        rows, cells = np.nonzero(first < last)
        expected = self.levels[last[rows, cells]] - self.levels[first[rows, cells]]
        observed = risk_sets.marked[rows] & (exit_cuts[rows] == last[rows, cells])
        expected[observed] -= self.unlived[risk_sets.leave[rows[observed]]]
        weight = sample.cohort.weight[rows]
        return Exposure(rows, cells, weight, observed, expected, len(self.cuts) - 1)

    def _cuts_at(self, times: Floats) -> Positions:
        return self.times.searchsorted(times + round_off(self.edges), "right")

    def until(self, times: Floats) -> Floats:
        """Return what has passed of each cell's hazard by some times, with a row for each cell."""
        first = self.cuts[:-1, None]
        return (
            self.levels[self._cuts_at(times).clip(first, self.cuts[1:, None])] - self.levels[first]
        )

    def between(self, risks: Floats, starts: Floats, ends: Floats) -> tuple[Floats, Floats]:
        """Return the rows' hazards from their starts to their ends, and the cause's incidence.

        Within a cell the causes' hazards keep one ratio, so the incidence has a closed form.
        """
        first = self.levels[self._cuts_at(starts)]
        last = self.levels[self._cuts_at(ends)]
        bounds = self.levels[self.cuts]
        total = risks.sum(axis=0)
        own_share = risks[0] / total
        hazard, incidence = np.zeros((2, len(total), ends.shape[1]))
        for cell in range(total.shape[1]):
            low, high = bounds[cell : cell + 2]
            passed = total[:, [cell]] * (last.clip(low, high) - first.clip(low, high))
            incidence -= np.exp(-hazard) * np.expm1(-passed) * own_share[:, [cell]]
            hazard += passed
        return hazard, incidence

    def population(self, risks: Floats, sample: Sample) -> tuple[Floats, Floats]:
        """Return the rows' shares of the population, and each cause's incidence at the cells' ends.

        Entry is taken to be independent of the event, given the `risks`.
        """
        start = np.full((1, 1), -np.inf)
        before_entry, _ = self.between(risks, start, sample.cohort.entry[:, None])
        sizes = np.exp(before_entry.clip(max=MAX_LOG_RISK))
        cap = WeightCap(sizes / sample.entrant_sizes[:, None], np.ones(sizes.shape, dtype=bool))
        shares = sample.cohort.weight * (sizes * cap.scale)[:, 0]
        shares /= shares.sum()
        each_first = (np.roll(risks, -cause, axis=0) for cause in range(len(risks)))
        by_row = (self.between(own, start, self.edges[None, 1:])[1] for own in each_first)
        return shares, np.array([shares @ incidences for incidences in by_row])


def _bounds_of(causes: Sequence[Floats], events: Floats) -> Floats:
    """Find where a cause's events begin or end, if many other events come before or after.

    The causes keep one ratio within a cell, so a cell must not reach across such a time.
    """
    bounds = []
    for times in filter(len, causes):
        before = events[events < times.min()]
        if len(before) >= _MANY_EVENTS and len(before) < len(events):
            bounds.append(before.max())
        if np.count_nonzero(events > times.max()) >= _MANY_EVENTS:
            bounds.append(times.max())
    return np.array(bounds)


def correction_factors(hazards: Floats, shares: Floats, incidences: Floats) -> Floats:
    """Scale each cause's hazards, cell by cell, until the rows' mean meets its `incidences`."""
    factors = np.empty(incidences.shape)
    surviving = shares
    so_far = np.zeros(len(incidences))
    for cell, wanted in enumerate(incidences.T):
        own = hazards[:, :, cell]
        factors[:, cell] = _cell_factors(own, surviving, wanted - so_far)
        scaled = factors[:, [cell]] * own
        so_far += _events(scaled, surviving)
        surviving = surviving * np.exp(-scaled.sum(axis=0))
    return factors


def _events(hazards: Floats, surviving: Floats) -> Floats:
    total = hazards.sum(axis=0)
    return hazards @ (surviving * divide_or_zero(-np.expm1(-total), total))


def _cell_factors(hazards: Floats, surviving: Floats, wanted: Floats) -> Floats:
    """Match all the events together, and then the causes' shares of them, until both hold."""
    factors = np.ones(len(hazards))
    # Noise can make an estimated incidence fall, and a cause may have no event in the cell.
    shares = wanted.clip(0) * hazards.any(axis=1)
    for _ in range(_MAX_ROUNDS):
        factors *= _find_factor(factors @ hazards, surviving, surviving.sum() - wanted.sum())
        events = _events(factors[:, None] * hazards, surviving)
        if not shares.any() or np.allclose(
            events / events.sum(), shares / shares.sum(), 1e-9, 1e-9
        ):
            break
        moves = divide_or_zero(shares / shares.sum(), events / events.sum())
        factors = (factors * moves).clip(np.exp(-2 * _MAX_LOG_FACTOR))
    return factors


def _find_factor(hazard: Floats, surviving: Floats, wanted: float) -> float:
    def excess(log_factor: float) -> float:
        return float(surviving @ np.exp(-np.exp(log_factor) * hazard)) - wanted

    # Noise can make an estimate rise, and a curve can reach 0. No factor gives either.
    if excess(-_MAX_LOG_FACTOR) <= 0:
        return float(np.exp(-_MAX_LOG_FACTOR))
    if excess(_MAX_LOG_FACTOR) >= 0:
        return float(np.exp(_MAX_LOG_FACTOR))
    return float(np.exp(brentq(excess, -_MAX_LOG_FACTOR, _MAX_LOG_FACTOR)))
