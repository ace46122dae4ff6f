"""The influence of PEB's estimates, which are all made of totals of the bridge at entry."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._bridges.sweeper import BackwardPass
from ..._core.estimands import Average
from ..._utils.linalg import divide_or_zero, sum_by
from ..._utils.typing import Flags, Floats, Positions
from .causes import CauseShares
from .solver import SweptEventSolver, batches_of
from .totals import EventTotals


class _Filling(NamedTuple):
    """Where each level of a curve, from the second on, lies between two knots."""

    high: Positions  # the knot before it
    low: Positions  # the knot at or after it
    per_span: Floats  # one over product-limit's drop between the two
    left: Floats  # the share of that drop that is still to come

    @classmethod
    def between(cls, knots: Positions, guide: Floats) -> "_Filling":
        """Place the levels of product-limit, which is the `guide`, up to the last knot."""
        levels = np.arange(1, knots[-1] + 1)
        piece = np.searchsorted(knots, levels)
        high = knots[piece - 1]
        low = knots[piece]
        per_span = divide_or_zero(1.0, guide[high] - guide[low])
        return cls(high, low, per_span, (guide[levels] - guide[low]) * per_span)

    def onto_knots(self, on_levels: Floats, size: int) -> Floats:
        """Share each level's weight between its two knots."""
        onto_high = np.bincount(self.high, on_levels * self.left, size)
        onto_low = np.bincount(self.low, on_levels * (1 - self.left), size)
        return (onto_high + onto_low).astype(np.float64)


class EventInfluence:
    """Adds up the derivatives of several estimates in the sample's log weights."""

    def __init__(self, fit: EventTotals, n_estimates: int) -> None:
        assert isinstance(fit.solver, SweptEventSolver)
        self._fit = fit
        self._solver = fit.solver
        self._weight = fit.weights[:, 0]
        self._through_bridge = np.zeros((len(self._weight), n_estimates))
        # The rows' own terms are kept apart, as they also carry the cap and any censoring weights.
        self._own_terms = None
        if fit.censoring is not None or fit.cap is not None:
            self._own_terms = np.zeros_like(self._through_bridge)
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
        backward = BackwardPass(sweeper, len(cuts))
        ratios = terms.sum(axis=0) / fit.population_size
        backward.add_terms(positions, terms)
        if self._own_terms is not None:
            self._own_terms += terms @ coef / fit.population_size
        del terms
        self._through_bridge += backward.run() @ (coef / fit.population_size)
        self._totals += ratios @ coef
        return backward, sweeper.anchors

    def add_population(self) -> None:
        """Add the logarithm of the ratios' denominator, which `finish` differentiates."""
        self._totals -= 1.0

    def add_shares(self, time: float, on_log_shares: Floats, estimates: Positions) -> None:
        """Add some estimates' derivatives in the log of each row's share that outlives a time."""
        cuts = self._solver.schedule.cuts_at(np.array([time]))
        sweeper, positions = self._fit.sweep_from(cuts)
        backward = BackwardPass(sweeper, len(estimates))
        backward.add_terms(positions, on_log_shares)
        if self._own_terms is not None:
            self._own_terms[:, estimates] += on_log_shares
        self._through_bridge[:, estimates] += backward.run()
        self._totals[estimates] += on_log_shares.sum(axis=0)

    def add_ratios(self, cuts: Positions, coef: Floats) -> None:
        """Add multiples of the ratios at some cuts; `coef` has one column for each estimate."""
        cuts, inverse = np.unique(cuts, return_inverse=True)
        coef = sum_by(coef, inverse)
        used = np.flatnonzero((cuts > 0) & coef.any(axis=1))
        for batch in batches_of(used, self._fit.sample.batch_size):
            self._add_totals(cuts[batch], coef[batch])

    def add_averages(self, averages: Sequence[Average]) -> None:
        """Add averages over the curve, which is solved at knots and filled in between them."""
        fit = self._fit
        guide = fit.product_limit.levels[:, 0]
        on_ratios = np.zeros((len(guide), len(averages)))
        filled_in = []
        for j, average in enumerate(averages):
            size = int(fit.product_limit.count_steps(average.horizon))
            # Summing by parts gives the weight that the average puts on each level of the curve.
            values = average.func(fit.sample.risk_sets.times[:size])
            on_levels = np.diff(np.append(values, average.beyond))
            if not on_levels[:-1].any():  # it is survival at one time, so no knots are needed
                on_ratios[size, j] = on_levels[-1:].sum()
                continue
            filling = _Filling.between(fit.knots_until(average.horizon, average.outlined), guide)
            on_ratios[:, j] = filling.onto_knots(on_levels, len(guide))
            filled_in.append((j, on_levels, filling))

        # Where product-limit has reached 0, the estimate is 0 whatever the weights.
        cuts = np.flatnonzero(on_ratios.any(axis=1) & (guide > 0))
        if len(cuts):
            self.add_ratios(cuts, on_ratios[cuts])
        for j, on_levels, filling in filled_in:
            self._through_bridge[:, j] += self._through_guide(on_levels, filling)

    def _through_guide(self, on_levels: Floats, filling: "_Filling") -> Floats:
        """Differentiate an average through the shape that product-limit gives it between knots."""
        fit = self._fit
        guide = fit.product_limit.levels[:, 0]
        ends, inverse = np.unique(np.append(filling.high, filling.low), return_inverse=True)
        upper, lower = np.split(fit.survival(fit.times_of(ends))[inverse, 0], 2)
        slope = on_levels * filling.per_span * (upper - lower)
        # Raising the guide at a level raises the curve there. Raising it at a knot lowers it.
        on_guide = np.zeros(len(guide))
        on_guide[1 : len(slope) + 1] = slope
        on_guide -= filling.onto_knots(slope, len(guide))
        on_hazard = -(on_guide * guide)[:, None]
        return fit.sample.risk_sets.log_survival_influence(self._weight, on_hazard)[:, 0]

    def add_incidences(self, parts: CauseShares, cause: int) -> None:
        """Add one cause's incidence at each cut, as `parts` shares out the curve's drops."""
        risk_sets = self._fit.sample.risk_sets
        leads_to = parts.leads_to
        share = parts.shares[cause, :, 0]
        escape = parts.escape[..., 0]
        start = parts.start[:, 0]
        # This is how much of each cause's excess goes to the cause that was asked for.
        passed_on = (np.arange(len(escape)) == cause)[:, None] - share
        on_start = share + (passed_on * escape * parts.contested).sum(axis=0)
        coef = np.vstack([on_start[:, None] * leads_to, -share[:, None] * leads_to])
        self.add_ratios(parts.cells.T.ravel(), coef)

        # The Aalen-Johansen shares move as an average that is 0 within each cell does.
        scale = divide_or_zero(parts.rest[:, 0], parts.gain[:, 0])
        values = np.zeros_like(self._through_bridge)
        for cell in np.flatnonzero(parts.contested.any(axis=0)):
            first, last = parts.cells[cell]
            in_cell = (risk_sets.leave >= first) & (risk_sets.leave < last)
            rows = np.flatnonzero(risk_sets.marked & in_cell)
            surprise = parts.members[cause][rows] - share[cell]
            values[rows] += np.outer(scale[cell] * surprise, leads_to[cell])
        beyond = np.zeros(values.shape[1])
        self._through_bridge += risk_sets.average_influence(self._weight, values, beyond)

        # Each cause's excess moves with its own product-limit curve, and with its own bridge.
        for other in np.flatnonzero(parts.contested.any(axis=1)).tolist():
            coef = (passed_on[other] * parts.contested[other])[:, None] * leads_to
            own = parts.own_risk_sets[other]
            (first, last) = parts.own_levels(other).T
            on_hazard = coef * (start * escape[other])[:, None]
            size = len(own.times) + 1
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
            self._through_bridge += inner.run() * (coef[lane] / self._fit.population_size)

    def finish(self) -> Floats:
        """Allow for the ratios' denominator, and return the enrolled rows' influence."""
        fit = self._fit
        self._add_totals(np.zeros(1, np.intp), -self._totals[None, :])
        own_terms = self._own_terms
        if own_terms is not None and fit.cap is not None:
            self._add_cap(fit.cap.carry_back(own_terms))
        influence = fit.sample.for_enrolled(self._through_bridge)
        setup = fit.problem.censoring
        if setup is None or fit.censoring is None or own_terms is None:
            return influence

        # Each entrant's term is divided by the chance of being uncensored at entry, and every
        # row has a part in estimating that chance.
        curves = fit.censoring.curves.take(fit.sample.kept)
        positions = curves.positions(np.arange(len(own_terms)), fit.sample.cohort.entry)
        slopes = curves.slopes(positions, own_terms)
        return influence + setup.influence(fit.sample.enrolled.weight, slopes, fit.sample.kept)

    def _add_cap(self, on_log_bridge: Floats) -> None:
        """Add derivatives in the bridge for horizon 0, by which the cap is set."""
        sweeper, positions = self._fit.sweep_from(np.zeros(1, np.intp))
        backward = BackwardPass(sweeper, on_log_bridge.shape[1])
        backward.add_terms(positions, on_log_bridge)
        # The pass takes its terms to follow the rows' own weights too, which these do not.
        self._through_bridge += backward.run() - on_log_bridge
