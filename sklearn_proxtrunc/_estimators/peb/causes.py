"""Sharing the drops of PEB's curve among competing causes.

Giving each drop to the cause of the event that made it takes a bridge for every event. For a
user's learner that is what is done. The shipped learners instead cut the curve into a few cells.
A cell's drop is first shared as Aalen-Johansen would share it. That would keep the bias of the
risk sets, so each cause then gets the excess, over what product-limit gives it, of the drop that
the bridge finds with that cause acting alone. docs/methods.md has this as equation (9).
"""

import weakref

import numpy as np

from ..._survival.risk_sets import event_risk_sets
from ..._utils.linalg import divide_or_zero
from ..._utils.typing import Floats, Positions
from .solver import CoxEventSolver, SweptEventSolver
from .totals import EventTotals

_MAX_CELLS = 32


class CauseShares:
    """The cells that lead up to some cuts, and each cause's part in them.

    Arrays are indexed by cause, then cell, then lane. In the notation of equation (9), `start`
    and `end` are S at a cell's ends, `shares` is a, `escape` is e, `spared` is V, `excess` is
    x, and `rest` is the part of the drop that is shared out by a.
    """

    def __init__(self, fit: EventTotals, cuts: Positions) -> None:
        # The fit keeps this object, so a plain reference back would keep replicates in memory.
        self.fit: EventTotals = weakref.proxy(fit)
        self.cuts = cuts
        sample = fit.sample
        risk_sets = sample.risk_sets
        codes = sample.causes.codes[sample.kept]
        self.members = [codes == code for code in range(len(sample.causes.labels))]
        self.own_risk_sets = [event_risk_sets(sample.cohort, rows) for rows in self.members]
        self._cut_into_cells()

        # Aalen-Johansen gives the first sharing of each cell's drop.
        first, last = self.cells.T
        curves = [
            risk_sets.incidence(fit.weights, fit.product_limit, rows) for rows in self.members
        ]
        incidence = np.array([curve.levels for curve in curves])
        gains = incidence[:, last] - incidence[:, first]
        self.gain = gains.sum(axis=0)
        self.shares = divide_or_zero(gains, self.gain)

        # The bridge then corrects it, wherever several causes have events in one cell.
        self.start = fit.ratios(fit.times_of(first))
        self.end = fit.ratios(fit.times_of(last))
        self.escape = np.ones_like(gains)
        self.spared = np.broadcast_to(self.start, gains.shape).copy()
        for cause in np.flatnonzero(self.contested.any(axis=1)).tolist():
            self._isolate(cause)
        self.excess = self.start * self.escape - self.spared
        self.rest = self.start - self.end - self.excess.sum(axis=0)

    def _cut_into_cells(self) -> None:
        """Choose the cells, say which cuts each leads to, and find where causes compete."""
        fit = self.fit
        risk_sets = fit.sample.risk_sets
        n_steps = len(risk_sets.times)
        counts = np.array(
            [np.bincount(risk_sets.leave[rows], minlength=n_steps) for rows in self.members]
        )
        modelled = isinstance(fit.solver, SweptEventSolver | CoxEventSolver)
        knots = fit.knots(_MAX_CELLS) if modelled else _changes_of_cause(counts)
        knots = knots[knots <= self.cuts.max()]

        # Each cut is reached by the whole cells before it, and by one part of a cell.
        whole_cells = np.column_stack([knots[:-1], knots[1:]])
        knot_before = knots[np.searchsorted(knots, self.cuts, "right") - 1]
        parts = np.column_stack([knot_before, self.cuts])
        self.cells = np.vstack([whole_cells, parts])
        self.leads_to = np.vstack([knots[1:, None] <= self.cuts, np.eye(len(self.cuts))])

        # Only a cell with several causes has anything to share.
        so_far = np.hstack([np.zeros((len(counts), 1)), counts.cumsum(axis=1)])
        present = so_far[:, self.cells[:, 1]] > so_far[:, self.cells[:, 0]]
        self.contested = present & (present.sum(axis=0) > 1) & modelled

    def own_levels(self, cause: int) -> Positions:
        """Find each cell's ends on the product-limit curve of one cause alone."""
        ends = self.fit.times_of(self.cells)
        return np.searchsorted(self.own_risk_sets[cause].times, ends, "right")

    def batches(self, cause: int) -> list[Positions]:
        """Group a cause's contested cells for solving."""
        cells = np.flatnonzero(self.contested[cause])
        size = self.fit.horizons_at_once
        return [cells[i : i + size] for i in range(0, len(cells), size)]

    def _isolate(self, cause: int) -> None:
        """Find the chance of getting through each cell with one cause acting alone."""
        fit = self.fit
        solver = fit.solver
        cells = self.contested[cause]
        assert isinstance(solver, SweptEventSolver | CoxEventSolver)
        levels = self.own_risk_sets[cause].curve(fit.weights).levels
        first, last = self.own_levels(cause)[cells].T
        self.escape[cause, cells] = divide_or_zero(levels[last], levels[first])
        for batch in self.batches(cause):
            counted = self.members[cause]
            values = solver.sparing(
                fit.weights, self.cells[batch], counted, fit.problem.factor, fit.learner_fits
            )
            totals = (values * fit.entry_weights).sum(axis=0)
            self.spared[cause, batch] = totals.reshape(len(batch), -1) / fit.population_size

    def incidences(self) -> Floats:
        """Return every cause's incidence at each cut, up to a factor that they share."""
        by_cell = self.shares * self.rest + self.excess
        raw = np.einsum("ckl,kp->cpl", by_cell, self.leads_to)
        plain = np.einsum("ckl,kp->cpl", self.shares * self.gain, self.leads_to)
        # Noise can take an incidence below 0. If it takes them all, Aalen-Johansen's decide.
        return np.where((raw > 0).any(axis=0), np.maximum(raw, 0.0), plain)


def _changes_of_cause(counts: Positions) -> Positions:
    """Find the cuts between which all events have one cause, or happen at one time."""
    sole = np.where((counts > 0).sum(axis=0) == 1, counts.argmax(axis=0), -1)
    changes = (sole[1:] != sole[:-1]) | (sole[1:] < 0)
    return np.unique([0, *(np.flatnonzero(changes) + 1), len(sole)])
