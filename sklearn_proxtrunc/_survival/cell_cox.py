"""Cox's equation on a life table, whose rows may hold negative amounts."""

import numpy as np

from .._utils.linalg import divide_or_zero
from .._utils.typing import Floats, Positions
from .cox import MAX_LOG_RISK, Evaluation


class CellEquation:
    """Cox's estimating equation for a few cells of time, and columns of about unit spread.

    It is equation (17) of docs/methods.md. `at_risk` and `events` have one column for each cell,
    and a cell counts by its `cell_weights`. The methods are those of `PartialLikelihood`, with
    cells for steps.
    """

    def __init__(
        self, columns: Floats, at_risk: Floats, events: Floats, cell_weights: Floats
    ) -> None:
        self.columns = columns
        self._at_risk = at_risk
        self._events = events
        self._cell_weights = cell_weights
        self.events_by_step = cell_weights * events.sum(axis=0)
        self._observed = (events @ cell_weights) @ columns

    def _risk(self, coef: Floats) -> Floats:
        relative = np.exp((self.columns @ coef).clip(-MAX_LOG_RISK, MAX_LOG_RISK))
        return relative[:, None] * self._at_risk

    def _fitted(self, coef: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each cell's total risk, the rows' shares of it, and the means under those."""
        risk = self._risk(coef)
        totals = risk.sum(axis=0)
        shares = divide_or_zero(risk, totals)
        return totals, shares, shares.T @ self.columns

    def evaluate(self, coef: Floats) -> Evaluation:
        """Return the function whose gradient the equation is, with that and minus its slope."""
        totals, shares, means = self._fitted(coef)
        objective = -np.inf  # where negative rows outweigh a cell's others
        if (totals > 0).all():
            objective = float(self._observed @ coef - self.events_by_step @ np.log(totals))
        return Evaluation(
            objective,
            gradient=self._observed - self.events_by_step @ means,
            information=self._information(shares, means, self.events_by_step),
        )

    def information(self, coef: Floats, emphasis: Floats) -> Floats:
        """Return minus the slope, with each cell's part multiplied by its `emphasis`."""
        _, shares, means = self._fitted(coef)
        return self._information(shares, means, self.events_by_step * emphasis)

    def _information(self, shares: Floats, means: Floats, counts: Floats) -> Floats:
        return (self.columns.T * (shares @ counts)) @ self.columns - (means.T * counts) @ means

    def scores(self, coef: Floats, emphasis: Floats | None = None) -> Floats:
        """Return each row's share of the equation; `emphasis` multiplies each cell's part."""
        _, shares, means = self._fitted(coef)
        residuals = (self._events - shares * self._events.sum(axis=0)) * self._cell_weights
        if emphasis is not None:
            residuals *= emphasis
        return residuals.sum(axis=1, keepdims=True) * self.columns - residuals @ means

    def is_defined_at(self, coef: Floats) -> bool:
        """Say whether the risks can be computed, and negative rows outweigh no cell's others."""
        in_range = np.abs(self.columns @ coef).max() < MAX_LOG_RISK
        return bool(in_range and (self._risk(coef).sum(axis=0) > 0).all())

    def hazard_by_step(self, coef: Floats) -> Floats:
        """Return each cell's events over its risk: about its hazard where the columns are 0."""
        return divide_or_zero(self._events.sum(axis=0), self._risk(coef).sum(axis=0))


class StratifiedCellEquation:
    """The sum of the strata's own equations, whose steps are each stratum's cells in turn.

    `cell_weights` has a row for each stratum. A cell with no weight is no step.
    """

    def __init__(
        self,
        columns: Floats,
        at_risk: Floats,
        events: Floats,
        cell_weights: Floats,
        strata: Positions,
    ) -> None:
        self.columns = columns
        self.step_strata, self.step_cells = np.nonzero(cell_weights)
        self._parts = []
        for stratum in np.unique(self.step_strata):
            rows = np.flatnonzero(strata == stratum)
            steps = self.step_strata == stratum
            cells = self.step_cells[steps]
            own = np.ix_(rows, cells)
            equation = CellEquation(
                columns[rows], at_risk[own], events[own], cell_weights[stratum, cells]
            )
            self._parts.append((equation, rows, steps))
        self.events_by_step = np.concatenate([part.events_by_step for part, _, _ in self._parts])

    def evaluate(self, coef: Floats) -> Evaluation:
        """Add up the strata's objectives, gradients and slopes."""
        objective, gradient, information = zip(
            *(part.evaluate(coef) for part, _, _ in self._parts), strict=True
        )
        return Evaluation(sum(objective), np.sum(gradient, axis=0), np.sum(information, axis=0))

    def information(self, coef: Floats, emphasis: Floats) -> Floats:
        """Return minus the slope, with each step's part multiplied by its `emphasis`."""
        parts = [part.information(coef, emphasis[steps]) for part, _, steps in self._parts]
        return np.sum(parts, axis=0)

    def scores(self, coef: Floats, emphasis: Floats | None = None) -> Floats:
        """Return each row's share of the equation; `emphasis` multiplies each step's part."""
        scores = np.zeros_like(self.columns)
        for part, rows, steps in self._parts:
            scores[rows] = part.scores(coef, None if emphasis is None else emphasis[steps])
        return scores

    def is_defined_at(self, coef: Floats) -> bool:
        """Say whether every stratum's equation is defined."""
        return all(part.is_defined_at(coef) for part, _, _ in self._parts)

    def hazard_by_step(self, coef: Floats) -> Floats:
        """Return each step's events over its risk."""
        return np.concatenate([part.hazard_by_step(coef) for part, _, _ in self._parts])
