"""Sharing the drops of PEB's curve among competing causes.

Giving each drop to the cause of the event that made it takes a bridge for every event. For a
user's learner that is what is done. The shipped learners instead cut the curve into a few cells.
A cell's drop is first shared as Aalen-Johansen would share it. That would keep the bias of the
risk sets, so each cause then gets the excess, over what product-limit gives it, of the drop that
the bridge finds with that cause acting alone. docs/methods.md has this as equation (9).
"""

import weakref
from typing import TYPE_CHECKING

import numpy as np

from .._bridges.event_solver import CoxEventSolver, SweptEventSolver
from .._estimands.risk_sets import event_risk_sets
from .._utils.typing import Floats, Positions

if TYPE_CHECKING:
    from .event_bridge import EventBridgeFit

_MAX_CELLS = 32


class CauseShares:
    """The cells that lead up to some cuts, and each cause's part in them.

    Arrays are indexed by cause, then cell, then lane. In the notation of equation (9), `start`
    and `end` are S at a cell's ends, `shares` is a, `escape` is e, `spared` is V, `excess` is
    x, and `rest` is the part of the drop that is shared out by a.
    """

    def __init__(self, fit: "EventBridgeFit", cuts: Positions) -> None:
        # The fit keeps this object, so a plain reference back would keep replicates in memory.
        self.fit, self.cuts = weakref.proxy(fit), cuts
        sample, solver = fit.sample, fit.problem.solver
        risk_sets, codes = sample.risk_sets, sample.causes.codes[sample.kept]
        self.members = [codes == code for code in range(len(sample.causes.labels))]
        counts = np.array(
            [np.bincount(risk_sets.leave[m], minlength=len(risk_sets.times)) for m in self.members]
        )
        self.modelled = isinstance(solver, SweptEventSolver | CoxEventSolver)
        knots = fit.knots(_MAX_CELLS) if self.modelled else _changes_of_cause(counts)
        knots = knots[knots <= cuts.max()]
        # Each cut is reached by the whole cells before it, and by one part of a cell.
        parts = np.column_stack([knots[np.searchsorted(knots, cuts, "right") - 1], cuts])
        self.cells = np.vstack([np.column_stack([knots[:-1], knots[1:]]), parts])
        self.leads_to = np.vstack([knots[1:, None] <= cuts, np.eye(len(cuts))])
        so_far = np.hstack([np.zeros((len(counts), 1)), counts.cumsum(axis=1)])
        present = np.diff(so_far[:, self.cells])[..., 0] > 0
        # Only a cell with several causes has anything to share.
        self.contested = present & (present.sum(axis=0) > 1) & self.modelled

        first, last = self.cells.T
        incidence = np.array(
            [risk_sets.incidence(fit.weights, fit.product_limit, m).levels for m in self.members]
        )
        gains = incidence[:, last] - incidence[:, first]
        self.gain = gains.sum(axis=0)
        self.shares = np.divide(gains, self.gain, np.zeros_like(gains), where=self.gain > 0)
        self.start, self.end = (fit.ratios(fit.times_of(ends)) for ends in (first, last))
        self.own_risk_sets = [event_risk_sets(sample.cohort, m) for m in self.members]
        self.escape = np.ones_like(gains)
        self.spared = np.broadcast_to(self.start, gains.shape).copy()
        for cause in np.flatnonzero(self.contested.any(axis=1)).tolist():
            self._isolate(cause)
        self.excess = self.start * self.escape - self.spared
        self.rest = self.start - self.end - self.excess.sum(axis=0)

    def own_levels(self, cause: int) -> Positions:
        """Find each cell's ends on the product-limit curve of one cause alone."""
        return np.searchsorted(
            self.own_risk_sets[cause].times, self.fit.times_of(self.cells), "right"
        )

    def batches(self, cause: int) -> list[Positions]:
        """Group a cause's contested cells for solving."""
        cells, fit = np.flatnonzero(self.contested[cause]), self.fit
        size = fit.sample.batch_size if fit.weights.shape[1] == 1 else 1
        return [cells[i : i + size] for i in range(0, len(cells), size)]

    def _isolate(self, cause: int) -> None:
        """Find the chance of getting through each cell with one cause acting alone."""
        fit, solver, cells = self.fit, self.fit.problem.solver, self.contested[cause]
        assert isinstance(solver, SweptEventSolver | CoxEventSolver)
        before, after = (
            self.own_risk_sets[cause].curve(fit.weights).levels[self.own_levels(cause)[cells].T]
        )
        self.escape[cause, cells] = np.divide(after, before, np.zeros_like(after), where=before > 0)
        for batch in self.batches(cause):
            values = solver.sparing(
                fit.weights, self.cells[batch], self.members[cause], fit.problem.factor, fit.base
            )
            totals = (values * fit.entry_weights).sum(axis=0)
            self.spared[cause, batch] = totals.reshape(len(batch), -1) / fit.population

    def incidences(self) -> Floats:
        """Return every cause's incidence at each cut, up to a factor that they share."""
        raw, plain = (
            np.einsum("ckl,kp->cpl", self.shares * drop + excess, self.leads_to)
            for drop, excess in [(self.rest, self.excess), (self.gain, 0.0)]
        )
        # Noise can take an incidence below 0. If it takes them all, Aalen-Johansen's decide.
        return np.where((raw > 0).any(axis=0), np.maximum(raw, 0.0), plain)


def _changes_of_cause(counts: Positions) -> Positions:
    """Find the cuts between which all events have one cause, or happen at one time."""
    sole = np.where((counts > 0).sum(axis=0) == 1, counts.argmax(axis=0), -1)
    changes = (sole[1:] != sole[:-1]) | (sole[1:] < 0)
    return np.unique([0, *(np.flatnonzero(changes) + 1), len(sole)])
