"""Cox's equation on a life table, whose rows may hold negative amounts."""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from .._utils.linalg import divide_or_zero
from .._utils.typing import Floats, Positions
from .cells import EventFactors, competing_slope, event_factors, log_chance
from .cox import MAX_LOG_RISK, Evaluation

_MAX_ITERATIONS = 40
# The score and the objective are both flat in the baseline, so their error is the square of this.
_TOLERANCE = 1e-7
_NO_HAZARD = 1e-14
_NOBODY = 1e-9  # of those who began a cell


class Fates(NamedTuple):
    """How each row's share leaves each cell of time."""

    survivors: Floats
    events: Floats
    competing: Floats | None  # the events of other causes, if one cause is modelled

    def times(self, factors: Floats | float) -> "Fates":
        """Multiply each row's fates in each cell by a number."""
        competing = None if self.competing is None else self.competing * factors
        return Fates(self.survivors * factors, self.events * factors, competing)

    def take(self, rows: Positions | slice, cells: Positions) -> "Fates":
        """Keep some of the rows and cells."""
        competing = None if self.competing is None else self.competing[rows][:, cells]
        return Fates(self.survivors[rows][:, cells], self.events[rows][:, cells], competing)


class _CellRisks(NamedTuple):
    """One stratum at some coefficients, with the baseline that is best for them."""

    baseline: Floats  # each cell's cumulative hazard where the columns are 0
    hazard: Floats  # each row's in each cell
    factors: EventFactors
    residuals: Floats
    exposure: Floats  # minus their derivative in the baseline, which is about the risk at risk
    means: Floats  # of the columns, under each cell's exposure
    is_defined: bool


class _Stratum:
    """Some rows that share a baseline, in the cells that can inform their model."""

    def __init__(
        self, columns: Floats, fates: Fates, weights: Floats, rows: Positions | slice
    ) -> None:
        survivors, events, competing = (0.0 if one is None else one[rows].sum(0) for one in fates)
        began = survivors + events + competing
        # If nobody outlives a cell, it cannot show who left it sooner.
        self.steps = np.flatnonzero((weights > 0) & (began > 0) & (survivors > _NOBODY * began))
        self.rows = rows
        self.columns = columns[rows]
        self.fates = fates.take(rows, self.steps)
        self.weights = weights[self.steps]
        self.n_events = self.fates.events.sum(axis=0)
        self._at_midpoint = self.fates.survivors + self.fates.events / 2
        if self.fates.competing is not None:
            self._at_midpoint += self.fates.competing / 2
        self._excess = np.ones(len(self.steps))  # of the last baseline over the midpoints' one
        self._latest: tuple[bytes, _CellRisks] | None = None

    def at(self, coef: Floats) -> _CellRisks:
        """Find the baseline by Newton's method; the last result serves again."""
        if self._latest is not None and self._latest[0] == coef.tobytes():
            return self._latest[1]
        self._latest = None  # its arrays are large
        risk = np.exp((self.columns @ coef).clip(-MAX_LOG_RISK, MAX_LOG_RISK))[:, None]
        rough = divide_or_zero(self.n_events, risk[:, 0] @ self._at_midpoint)
        baseline = rough * self._excess
        is_defined = False
        for _ in range(_MAX_ITERATIONS):
            hazard = risk * baseline
            factors = event_factors(hazard)
            residuals, exposure = self._residuals(hazard, factors)
            exposure *= risk
            totals = exposure.sum(axis=0)
            if not (totals > 0).all():  # negative rows outweigh a cell's others
                break
            step = residuals.sum(axis=0) / totals
            is_defined = bool((np.abs(step) <= _TOLERANCE * np.abs(baseline) + _NO_HAZARD).all())
            if is_defined:
                self._excess = divide_or_zero(np.abs(baseline), np.abs(rough))
                break
            baseline = baseline + step
        means = divide_or_zero(exposure.T @ self.columns, totals[:, None])
        fitted = _CellRisks(baseline, hazard, factors, residuals, exposure, means, is_defined)
        self._latest = coef.tobytes(), fitted
        return fitted

    def _residuals(self, hazard: Floats, factors: EventFactors) -> tuple[Floats, Floats]:
        """Return each row's score for its log hazard, and minus that's derivative in the hazard."""
        survivors, events, competing = self.fates
        residuals = events * factors.value - survivors * hazard
        slopes = survivors - events * factors.slope
        if competing is not None:
            residuals += competing * hazard * factors.slope
            slopes -= competing * competing_slope(hazard, factors)
        return residuals, slopes

    def objective(self, coef: Floats) -> float:
        """Return the log likelihood, or minus infinity where it is not defined."""
        fitted = self.at(coef)
        if not fitted.is_defined:
            return -np.inf
        survivors, events, competing = self.fates
        by_row = events * log_chance(fitted.hazard) - survivors * fitted.hazard
        if competing is not None:
            by_row += competing * fitted.factors.value
        by_cell = by_row.sum(axis=0) + (self.columns @ coef) @ events
        total = float(self.weights @ (by_cell + xlogy(self.n_events, np.abs(fitted.baseline))))
        return total if np.isfinite(total) else -np.inf

    def information(self, coef: Floats, emphasis: Floats) -> Floats:
        """Return minus the equation's slope."""
        fitted = self.at(coef)
        by_cell = self.weights * emphasis[self.steps] * fitted.baseline
        between = (fitted.means.T * (by_cell * fitted.exposure.sum(axis=0))) @ fitted.means
        return (self.columns.T * (fitted.exposure @ by_cell)) @ self.columns - between

    def scores(self, coef: Floats, emphasis: Floats) -> Floats:
        """Return each row's share of the equation."""
        fitted = self.at(coef)
        residuals = fitted.residuals * (self.weights * emphasis[self.steps])
        return residuals.sum(axis=1, keepdims=True) * self.columns - residuals @ fitted.means


class CellSlopes(NamedTuple):
    """A row's score in one cell is `centred` times the sum of its fates, each times its factor."""

    centred: Floats
    factors: Floats  # with one row for each of the `Fates`


class CellEquation:
    """Cox's estimating equation for a few cells of time, and columns of about unit spread.

    It is equation (17) of docs/methods.md. `weights` says what each cell counts for, with one row
    for each stratum. The methods are those of `PartialLikelihood`, with cells for steps.
    """

    def __init__(
        self, columns: Floats, fates: Fates, weights: Floats, strata: Positions | None
    ) -> None:
        self.columns = columns
        self._strata = []
        self.events_by_step = np.zeros(weights.shape[1])
        for place, own_weights in enumerate(weights):
            rows = slice(None) if strata is None else np.flatnonzero(strata == place)
            stratum = _Stratum(columns, fates, own_weights, rows)
            self._strata.append(stratum)
            self.events_by_step[stratum.steps] += stratum.weights * stratum.n_events
        self._no_emphasis = np.ones(weights.shape[1])

    def evaluate(self, coef: Floats) -> Evaluation:
        """Return the function whose gradient the equation is, with that and minus its slope."""
        return Evaluation(
            objective=sum(stratum.objective(coef) for stratum in self._strata),
            gradient=self.total_score(coef, self._no_emphasis),
            information=self.information(coef, self._no_emphasis),
        )

    def information(self, coef: Floats, emphasis: Floats) -> Floats:
        """Return minus the slope, with each cell's part multiplied by its `emphasis`."""
        return np.sum([stratum.information(coef, emphasis) for stratum in self._strata], axis=0)

    def total_score(self, coef: Floats, emphasis: Floats) -> Floats:
        """Add up the `scores`."""
        return self.scores(coef, emphasis).sum(axis=0)

    def scores(self, coef: Floats, emphasis: Floats | None = None) -> Floats:
        """Return each row's share of the equation; `emphasis` multiplies each cell's part."""
        emphasis = self._no_emphasis if emphasis is None else emphasis
        scores = np.empty_like(self.columns)
        for stratum in self._strata:
            scores[stratum.rows] = stratum.scores(coef, emphasis)
        return scores

    def slopes(self, coef: Floats, cell: int) -> CellSlopes:
        """Differentiate the equation in the rows' fates in one cell."""
        centred = np.zeros_like(self.columns)
        factors = np.zeros((len(Fates._fields), len(centred)))
        for stratum in self._strata:
            if cell not in stratum.steps:
                continue
            step = stratum.steps.searchsorted(cell)
            fitted = stratum.at(coef)
            hazard = fitted.hazard[:, step]
            value, slope = (factor[:, step] for factor in fitted.factors)
            centred[stratum.rows] = stratum.weights[step] * (stratum.columns - fitted.means[step])
            factors[:, stratum.rows] = -hazard, value, hazard * slope
        return CellSlopes(centred, factors)

    def is_defined_at(self, coef: Floats) -> bool:
        """Say whether the risks can be computed, and negative rows outweigh no cell's others."""
        in_range = np.abs(self.columns @ coef).max() < MAX_LOG_RISK
        return bool(in_range and all(stratum.at(coef).is_defined for stratum in self._strata))

    def hazard_by_step(self, coef: Floats) -> Floats:
        """Return each stratum's hazard over each cell where the columns are 0, or else NaN."""
        hazards = np.full((len(self._strata), len(self.events_by_step)), np.nan)
        for own, stratum in zip(hazards, self._strata, strict=True):
            own[stratum.steps] = stratum.at(coef).baseline
        return hazards
