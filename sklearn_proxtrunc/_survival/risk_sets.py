"""Risk sets with delayed entry, with the product-limit curve and the residuals on them."""

import copy

import numpy as np

from .._data.cohort import Cohort
from .._kernels.counting import sum_over_spells, tally_risk_sets
from .._utils.linalg import divide_or_zero
from .._utils.typing import Flags, Floats, Positions
from .curves import Curve, spread_knots


class RiskSets:
    """Who is at risk at each marked exit, from which any weights give a curve in O(n).

    `entry` and `time` are ranks on the `clock`, and row ``i`` is at risk over
    ``(entry[i], time[i]]``. With `unmarked_first`, an unmarked exit comes before a
    marked one at the same time.

    Step ``k`` is at ``times[k]``. Row ``i`` survives the steps from ``self.enter[i]`` to before
    ``self.leave[i]``, and if it is marked, it exits at step ``self.leave[i]``.
    """

    def __init__(
        self,
        clock: Floats,
        entry: Positions | None,
        time: Positions,
        marked: Flags,
        tolerance: float,
        *,
        unmarked_first: bool = False,
    ) -> None:
        self.marked = marked
        self.tolerance = tolerance
        counts = np.bincount(time[marked], minlength=len(clock))
        steps = counts.nonzero()[0]
        self.times = clock[steps]
        self.n_marked = counts[steps]
        # This counts the steps up to each time on the clock. A row does not survive the step at
        # which it is marked, nor one that it leaves just ahead of.
        passed = np.minimum(counts, 1).cumsum()
        misses_last_step = counts[time] > 0 if unmarked_first else marked
        self.leave = passed[time] - misses_last_step
        self.enter = np.zeros(len(time), dtype=np.intp) if entry is None else passed[entry]
        self._count()

    def _count(self) -> None:
        size = len(self.times) + 1
        flow = np.bincount(self.enter, minlength=size) - np.bincount(self.leave, minlength=size)
        self.n_survivors = np.cumsum(flow)[:-1]
        self.n_at_risk = self.n_survivors + self.n_marked

    def take(self, rows: Positions) -> "RiskSets":
        """Keep some of the rows, and all of the steps."""
        part = copy.copy(self)
        part.marked = self.marked[rows]
        part.enter = self.enter[rows]
        part.leave = self.leave[rows]
        part.n_marked = np.bincount(part.leave[part.marked], minlength=len(self.times))
        part._count()
        return part

    def until(self, times: Floats) -> "RiskSets":
        """Follow each row only until a time of its own, and keep all of the steps."""
        last = np.searchsorted(self.times, times + self.tolerance, side="right")
        part = copy.copy(self)
        part.marked = self.marked & (self.leave < last)
        part.leave = np.minimum(self.leave, last)
        part.n_marked = np.bincount(part.leave[part.marked], minlength=len(self.times))
        part._count()
        return part

    def tally(self, weights: Floats, factors: Floats | None = None) -> tuple[Floats, Floats]:
        """Sum each column of `weights` over those who survive each step, and those marked at it.

        Any `factors` multiply the rows first.
        """
        factors = np.empty(0) if factors is None else factors
        tallies = np.zeros((2, len(self.times) + 1, weights.shape[1]))
        tally_risk_sets(self.enter, self.leave, self.marked, weights, factors, *tallies)
        survivors = tallies[0, 1:]
        # Round-off must not leave a trace of weight in a risk set that is empty.
        survivors[self.n_survivors == 0] = 0.0
        return survivors, tallies[1, :-1]

    def curve(self, weights: Floats) -> Curve:
        """Estimate the product-limit curve for each column of `weights`."""
        survivors, deaths = self.tally(weights)
        np.maximum(survivors, 0.0, out=survivors)
        levels = np.ones((len(self.times) + 1, weights.shape[1]))
        # A step at which only rows without weight exit leaves the curve as it is.
        np.divide(survivors, survivors + deaths, out=levels[1:], where=deaths != 0)
        np.cumprod(levels, axis=0, out=levels)
        return Curve(self.times, levels, self.tolerance)

    def sum_while_at_risk(self, survived: Floats, at_exit: Floats) -> Floats:
        """Sum, for each row, the values of the steps that it survives, and of its marked exit."""
        so_far = np.zeros((len(survived) + 1, survived.shape[1]))
        totals = np.empty((len(self.leave), survived.shape[1]))
        sum_over_spells(self.enter, self.leave, self.marked, survived, at_exit, so_far, totals)
        return totals

    def incidence(self, weights: Floats, curve: Curve, counted: Flags) -> Curve:
        """Sum the drops of the `curve` that the `counted` rows make, as Aalen-Johansen does."""
        survivors, deaths = self.tally(weights)
        _, counted_deaths = self.tally(weights * counted[:, None])
        drops = curve.levels[:-1] * divide_or_zero(counted_deaths, survivors + deaths)
        levels = np.vstack([np.zeros((1, weights.shape[1])), drops.cumsum(axis=0)])
        return Curve(self.times, levels, self.tolerance)

    def log_survival_influence(self, weight: Floats, wanted: Floats) -> Floats:
        """Carry derivatives in -log S, at each level of the curve, to the rows' log weights."""
        survivors, deaths = self.tally(weight[:, None])
        # A step's hazard is part of every later level, so it collects all their derivatives.
        later = np.cumsum(wanted[:0:-1], axis=0)[::-1]
        at_exit = later / (survivors + deaths)
        survived = -divide_or_zero(at_exit * deaths, survivors)
        return weight[:, None] * self.sum_while_at_risk(survived, at_exit * (survivors > 0))

    def average_influence(self, weight: Floats, values: Floats, beyond: Floats) -> Floats:
        """Differentiate product-limit averages in the rows' log weights.

        Each column of `values` gives what the marked rows' exits are worth, and `beyond`
        what the mass left at the end is worth.
        """
        scale, expected = self._expected_values(weight, values, beyond)
        # A row counts by how much better it did at each step than was expected before it.
        influence = self.sum_while_at_risk(
            scale * np.diff(expected, axis=0), -scale * expected[:-1]
        )
        influence[self.marked] += scale[self.leave[self.marked]] * values[self.marked]
        return weight[:, None] * influence

    def _expected_values(
        self, weight: Floats, values: Floats, beyond: Floats
    ) -> tuple[Floats, Floats]:
        """Return the mass of a unit of weight at each step, and what its survivors can expect."""
        at_risk = np.add(*self.tally(weight[:, None]))
        levels = self.curve(weight[:, None]).levels
        gains = levels[:-1] * self.tally(weight[:, None] * values)[1] / at_risk
        ahead = np.cumsum(np.vstack([gains, levels[-1] * beyond])[::-1], axis=0)[::-1]
        return levels[:-1] / at_risk, divide_or_zero(ahead, levels)

    def thin(self, levels: Positions, count: int) -> Positions:
        """Keep the first of some positions on the curve, and at most `count` more.

        The choice ignores the weights, so that every replicate makes the same one.
        """
        unweighted = self.curve(np.ones((len(self.leave), 1))).levels[levels, 0]
        return levels[spread_knots(-np.diff(unweighted), count)]


def event_risk_sets(cohort: Cohort, marked: Flags | None = None) -> RiskSets:
    """Return a cohort's risk sets for its events, or for those of them that are `marked`."""
    marked = cohort.event if marked is None else marked
    return RiskSets(cohort.clock, cohort.entry_rank, cohort.time_rank, marked, cohort.tolerance)


def stratified_risk_sets(
    cohort: Cohort, marked: Flags, strata: Positions, *, truncated: bool = True
) -> RiskSets:
    """Lay the strata's clocks end to end, so that no risk set holds rows of two.

    The steps then run through the first stratum's times, and start again with the next one's.
    """
    # Each stratum's clock has one more place at its start, for entry that is ignored.
    clock = np.append(0.0, cohort.clock)
    entry = cohort.entry_rank + 1 if truncated else np.zeros_like(cohort.entry_rank)
    places = np.append(entry, cohort.time_rank + 1) + np.tile(strata, 2) * len(clock)
    used, ranks = np.unique(places, return_inverse=True)
    entry, time = np.split(ranks, 2)
    return RiskSets(clock[used % len(clock)], entry, time, marked, cohort.tolerance)


def event_residuals(cohort: Cohort) -> Floats:
    """Return each row's event, less the Nelson-Aalen hazard over its own follow-up."""
    return _martingale_residuals(event_risk_sets(cohort), cohort.weight)


def entry_residuals(cohort: Cohort) -> Floats:
    """Do the same for entry, on reversed time. A positive value means a late entry.

    Going back from their exit, people are at risk of entering until their own entry. The first
    entry time is where the clock stops, so entering then is like being censored.
    """
    last = len(cohort.clock) - 1
    entered_late = cohort.entry_rank > cohort.entry_rank[0]
    reversed_sets = RiskSets(
        -cohort.clock[::-1],
        entry=last - cohort.time_rank,
        time=last - cohort.entry_rank,
        marked=entered_late,
        tolerance=cohort.tolerance,
    )
    return _martingale_residuals(reversed_sets, cohort.weight)


def _martingale_residuals(risk_sets: RiskSets, weight: Floats) -> Floats:
    survivors, marked = risk_sets.tally(weight[:, None])
    hazard = divide_or_zero(marked, survivors + marked)
    return risk_sets.marked - risk_sets.sum_while_at_risk(hazard, hazard)[:, 0]
