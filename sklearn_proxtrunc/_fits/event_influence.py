"""The influence of PEB's estimates, which are all made of totals of the bridge at entry."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._bridges.backward import BackwardPass
from .._bridges.event_solver import SweptEventSolver
from .._estimands.solution import Average
from .._utils.linalg import sum_by
from .._utils.typing import Flags, Floats, Positions
from .event_causes import CauseShares

if TYPE_CHECKING:
    from .event_bridge import EventBridgeFit


class EventInfluence:
    """Adds up the derivatives of several estimates in the sample's log weights."""

    def __init__(self, fit: "EventBridgeFit", n_estimates: int) -> None:
        assert isinstance(fit.problem.solver, SweptEventSolver)
        self._fit, self._solver, self._weight = fit, fit.problem.solver, fit.weights[:, 0]
        self._through_bridge = np.zeros((len(self._weight), n_estimates))
        # The rows' own terms are kept apart, as they also carry the censoring weights at entry.
        self._own_terms = None if fit.censoring is None else np.zeros_like(self._through_bridge)
        # These are the sums of the ratios added so far, which all have one denominator.
        self._totals = np.zeros(n_estimates)

    def _add_totals(
        self, cuts: Positions, coef: Floats, start: Floats | None = None
    ) -> tuple[BackwardPass, Positions]:
        """Add multiples of the bridge's totals for some cuts, in units of the population."""
        fit = self._fit
        sweeper, positions = fit.sweep_from(cuts, start)
        terms = sweeper.values(positions)
        terms *= fit.entry_weights
        # These sweeps are the estimates' own, unless a second horizon splits a cell of the grid.
        off_grid = ~np.isin(cuts, self._solver.schedule.cuts)
        if start is None and off_grid.sum() <= 1:
            own = off_grid if off_grid.any() else slice(None)
            fit.record(fit.times_of(cuts[own]), terms[:, own])
        backward, ratios = BackwardPass(sweeper, len(cuts)), terms.sum(axis=0) / fit.population
        backward.add_terms(positions, terms)
        if self._own_terms is not None:
            self._own_terms += terms @ coef / fit.population
        del terms
        self._through_bridge += backward.run() @ (coef / fit.population)
        self._totals += ratios @ coef
        return backward, sweeper.anchors

    def add_ratios(self, cuts: Positions, coef: Floats) -> None:
        """Add multiples of the ratios at some cuts; `coef` has one column for each estimate."""
        cuts, inverse = np.unique(cuts, return_inverse=True)
        coef, size = sum_by(coef, inverse), self._fit.sample.batch_size
        used = np.flatnonzero((cuts > 0) & coef.any(axis=1))
        for first in range(0, len(used), size):
            self._add_totals(cuts[used[first : first + size]], coef[used[first : first + size]])

    def add_averages(self, averages: Sequence[Average]) -> None:
        """Add averages over the curve, which is solved at knots and filled in between them."""
        fit, risk_sets = self._fit, self._fit.sample.risk_sets
        guide, all_knots = fit.product_limit.levels[:, 0], fit.knots()
        on_ratios, pieces = np.zeros((len(guide), len(averages))), []
        for j, average in enumerate(averages):
            size = int(fit.product_limit.count_steps(average.horizon))
            # Summing by parts gives the weight that the average puts on each level of the curve.
            on_levels = np.diff(np.append(average.func(risk_sets.times[:size]), average.beyond))
            if not on_levels[:-1].any():
                on_ratios[size, j] = on_levels[-1:].sum()
                continue
            knots = np.append(all_knots[all_knots < size], size)
            piece = np.searchsorted(knots, np.arange(1, size + 1))
            high, low = knots[piece - 1], knots[piece]
            span = guide[high] - guide[low]
            per_span = np.divide(1.0, span, np.zeros_like(span), where=span > 0)
            left = (guide[1 : size + 1] - guide[low]) * per_span
            on_ratios[:, j] = np.bincount(high, on_levels * left, len(guide)) + np.bincount(
                low, on_levels * (1 - left), len(guide)
            )
            pieces.append((j, on_levels * per_span, left, high, low))
        # Where product-limit has reached 0, the estimate is 0 whatever the weights.
        cuts = np.flatnonzero(on_ratios.any(axis=1) & (guide > 0))
        if len(cuts):
            self.add_ratios(cuts, on_ratios[cuts])
        for j, scaled, left, high, low in pieces:
            ends, inverse = np.unique(np.append(high, low), return_inverse=True)
            upper, lower = np.split(fit.survival(fit.times_of(ends))[inverse, 0], 2)
            slope = scaled * (upper - lower)
            on_guide = np.zeros(len(guide))
            on_guide[1 : len(slope) + 1] = slope
            on_guide -= np.bincount(high, slope * left, len(guide)) + np.bincount(
                low, slope * (1 - left), len(guide)
            )
            self._through_bridge[:, j] -= risk_sets.log_survival_influence(
                self._weight, (on_guide * guide)[:, None]
            )[:, 0]

    def add_incidences(self, parts: CauseShares, cause: int) -> None:
        """Add one cause's incidence at each of the cuts of `parts`, by equation (9)."""
        risk_sets, leads_to = self._fit.sample.risk_sets, parts.leads_to
        share, escape, start = parts.shares[cause, :, 0], parts.escape[..., 0], parts.start[:, 0]
        # What each cause's excess is worth to this cause.
        worth = (np.arange(len(escape)) == cause)[:, None] - share
        on_start = share + (worth * escape * parts.contested).sum(axis=0)
        coef = np.vstack([on_start[:, None] * leads_to, -share[:, None] * leads_to])
        self.add_ratios(parts.cells.T.ravel(), coef)

        # The Aalen-Johansen shares move as an average that is 0 within each cell does.
        rest, gain = parts.rest[:, 0], parts.gain[:, 0]
        scale = np.divide(rest, gain, np.zeros_like(rest), where=gain > 0)
        values, steps = np.zeros_like(self._through_bridge), risk_sets.leave
        for cell in np.flatnonzero(parts.contested.any(axis=0)):
            rows = np.flatnonzero(
                risk_sets.marked & (steps >= parts.cells[cell, 0]) & (steps < parts.cells[cell, 1])
            )
            values[rows] += np.outer(
                scale[cell] * (parts.members[cause][rows] - share[cell]), leads_to[cell]
            )
        self._through_bridge += risk_sets.average_influence(
            self._weight, values, np.zeros(values.shape[1])
        )

        for other in np.flatnonzero(parts.contested.any(axis=1)).tolist():
            coef = (worth[other] * parts.contested[other])[:, None] * leads_to
            own, (first, last) = parts.own_risk_sets[other], parts.own_levels(other).T
            on_hazard, size = coef * (start * escape[other])[:, None], len(own.times) + 1
            wanted = sum_by(on_hazard, first, size) - sum_by(on_hazard, last, size)
            self._through_bridge += own.log_survival_influence(self._weight, wanted)
            for batch in parts.batches(other):
                self._add_spared(parts.cells[batch], parts.members[other], -coef[batch])

    def _add_spared(self, cells: Positions, counted: Flags, coef: Floats) -> None:
        """Add multiples of totals that start from a cell's own sweep, and go back through that."""
        sweeps = self._solver.cell_sweeps(self._fit.weights, cells, counted)
        start = np.hstack([sweeper.at(first) for sweeper, first in sweeps])
        outer, anchors = self._add_totals(cells[:, 0], coef, start)
        for lane, (sweeper, first) in enumerate(sweeps):
            inner = BackwardPass(sweeper, 1)
            inner.path[first, :, 0] = outer.path[anchors[lane], :, lane]
            self._through_bridge += inner.run() * (coef[lane] / self._fit.population)

    def finish(self) -> Floats:
        """Allow for the ratios' denominator, and return the enrolled rows' influence."""
        fit = self._fit
        self._add_totals(np.zeros(1, np.intp), -self._totals[None, :])
        influence = fit.for_enrolled(self._through_bridge)
        if (
            self._own_terms is not None
            and fit.censoring is not None
            and fit.problem.censoring is not None
        ):
            curves = fit.censoring.curves
            positions = curves.positions(fit.sample.kept, fit.sample.cohort.entry)
            wanted = sum_by(self._own_terms, positions, len(curves.hazard))
            influence += fit.problem.censoring.influence(fit.sample.enrolled.weight, curves, wanted)
        return influence
