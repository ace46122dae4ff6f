"""Cox's proportional hazards model with delayed entry and weights.

scikit-survival's takes neither. Each iteration here costs one pass over the rows.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import xlogy

from .._utils.linalg import divide_or_zero, sum_by
from .._utils.typing import Floats, Positions
from .newton import Evaluation
from .relative_risks import MAX_LOG_RISK, RelativeRisks
from .risk_sets import RiskSets

_MAX_MOVE = 1.0  # in whitened units; a longer Newton step can overshoot
_MIN_SURVIVING_SHARE = 1e-20

Derivatives = Callable[[Floats], tuple[Floats, Floats]]


def maximise(
    derivatives: Derivatives, size: int, max_iter: int, tolerance: float = 1e-9
) -> tuple[Floats, int, bool]:
    """Run Newton's method, given a gradient and an information matrix at any coefficients.

    Returns the coefficients that were last tried, the number tried, and whether they converged.
    """
    coef = np.zeros(size)
    for n_iter in range(1, max_iter + 1):
        gradient, information = derivatives(coef)
        update = np.linalg.lstsq(information, gradient, rcond=1e-10)[0] if size else gradient
        move = float(np.linalg.norm(update))
        if move < tolerance or n_iter == max_iter:
            break
        coef = coef + update * min(1.0, _MAX_MOVE / move)
    return coef, n_iter, move < tolerance


def efron_terms(counts: Positions) -> tuple[Positions, Floats]:
    """List each marked row's step, and the share of those tied with it that it still faces."""
    step = np.repeat(np.arange(len(counts)), counts)
    return step, (np.cumsum(counts)[step] - np.arange(len(step))) / counts[step]


def hazard_jumps(surviving: Floats, marked: Floats, marked_weight: Floats) -> Floats:
    """Return the baseline's jumps, from sums of weight times relative risk.

    This is Kalbfleisch and Prentice's jump. It is exact without ties, and without covariates.
    """
    share = np.maximum(divide_or_zero(surviving, surviving + marked), _MIN_SURVIVING_SHARE)
    return -np.log(share) * divide_or_zero(marked_weight, marked)


class PartialLikelihood:
    """The partial likelihood of the marked exits, for columns of about unit spread."""

    def __init__(
        self, risk_sets: RiskSets, columns: Floats, weight: Floats, *, efron: bool = True
    ) -> None:
        self.risk_sets = risk_sets
        self.columns = columns
        self.weight = weight
        self._latest: tuple[bytes, tuple[RelativeRisks, Floats, Floats]] | None = None
        marked = risk_sets.marked
        counts = risk_sets.n_marked
        self._observed = (weight * marked) @ columns
        totals = np.bincount(risk_sets.leave[marked], weight[marked], len(counts))
        self._totals = totals.astype(np.float64)
        # Breslow's method has one term for each step. Efron's has one for each tied exit, with
        # the step's mean weight, and a share of the tied rows still in its risk set.
        self._step = np.arange(len(counts))
        self._faced = np.ones(len(counts))
        self._shares = self._totals
        if efron and counts.max(initial=0) > 1:
            self._step, self._faced = efron_terms(counts)
            self._shares = (self._totals / counts)[self._step]

    def _risk(self, coef: Floats) -> RelativeRisks:
        return RelativeRisks(self.risk_sets, self.weight, self.columns @ coef)

    def _at(self, coef: Floats) -> tuple[RelativeRisks, Floats, Floats]:
        """Return the risks and `_means`. The scores usually follow a fit, at its coefficients."""
        latest = self._latest
        if latest is None or latest[0] != coef.tobytes():
            risk = self._risk(coef)
            latest = self._latest = coef.tobytes(), (risk, *self._means(risk))
        return latest[1]

    def _means(self, risk: RelativeRisks) -> tuple[Floats, Floats]:
        """Return the risk set's mean columns at each marked exit, and the hazard that it adds."""
        terms = np.empty((len(self.weight), 1 + self.columns.shape[1]))
        terms[:, 0] = risk.values
        terms[:, 1:] = risk.values[:, None] * self.columns
        surviving, marked = risk.tally(terms)
        if len(self._step) == len(surviving):  # no term shares its step
            sums = surviving + marked
        else:
            sums = surviving[self._step] + self._faced[:, None] * marked[self._step]
        return divide_or_zero(sums[:, 1:], sums[:, :1]), divide_or_zero(self._shares, sums[:, 0])

    def _information(
        self, risk: RelativeRisks, means: Floats, rate: Floats, shares: Floats
    ) -> Floats:
        expected = risk.values * self._sum_while_at_risk(risk, rate[:, None])[:, 0]
        return (self.columns.T * expected) @ self.columns - (means.T * shares) @ means

    def _sum_while_at_risk(self, risk: RelativeRisks, by_term: Floats) -> Floats:
        """Sum, for each row, the values of the terms in whose risk sets it is."""
        n_steps = len(self._totals)
        if len(by_term) == n_steps:  # no term shares its step
            return risk.sum_while_at_risk(by_term, by_term)
        survived = sum_by(by_term, self._step, n_steps)
        at_exit = sum_by(by_term * self._faced[:, None], self._step, n_steps)
        return risk.sum_while_at_risk(survived, at_exit)

    def evaluate(self, coef: Floats) -> Evaluation:
        """Return the log likelihood, up to a constant, with its gradient and the information."""
        risk, means, rate = self._at(coef)
        of_events = (self.weight * self.risk_sets.marked) @ risk.log_risk
        return Evaluation(
            objective=float(of_events + xlogy(self._shares, rate).sum()),
            gradient=self._observed - self._shares @ means,
            information=self._information(risk, means, rate, self._shares),
        )

    def derivatives(self, coef: Floats) -> tuple[Floats, Floats]:
        """Return the gradient and the information."""
        risk, means, rate = self._at(coef)
        gradient = self._observed - self._shares @ means
        return gradient, self._information(risk, means, rate, self._shares)

    def information(self, coef: Floats, emphasis: Floats) -> Floats:
        """Return the information, with each step's part multiplied by its `emphasis`."""
        risk, means, rate = self._at(coef)
        by_term = emphasis[self._step]
        return self._information(risk, means, rate * by_term, self._shares * by_term)

    @property
    def events_by_step(self) -> Floats:
        """The weight of each step's events."""
        return self._totals

    def is_defined_at(self, coef: Floats) -> bool:
        """Say whether all the relative risks are within the range that can be computed."""
        return bool(np.abs(self.columns @ coef).max() < MAX_LOG_RISK)

    def hazard_by_step(self, coef: Floats) -> Floats:
        """Return each step's hazard where the columns are 0, as R's `survfit` has it."""
        _, _, rate = self._at(coef)
        return np.bincount(self._step, rate, len(self._totals)).astype(float)

    def maximise(
        self, penalty: Floats | float = 0.0, max_iter: int = 50, tolerance: float = 1e-9
    ) -> tuple[Floats, int, bool]:
        """Fit the coefficients under a ridge `penalty`, which is a number or a matrix."""
        size = self.columns.shape[1]
        ridge = np.dot(penalty, np.eye(size))

        def penalised(coef: Floats) -> tuple[Floats, Floats]:
            gradient, information = self.derivatives(coef)
            return gradient - ridge @ coef, information + ridge

        return maximise(penalised, size, max_iter, tolerance)

    def baseline(self, coef: Floats) -> Floats:
        """Return the cumulative hazard where the columns are 0, from 0 and after each step."""
        risk = self._risk(coef)
        surviving, marked = risk.tally(risk.values[:, None])
        return np.append(0.0, hazard_jumps(surviving[:, 0], marked[:, 0], self._totals).cumsum())

    def scores(self, coef: Floats, emphasis: Floats | None = None) -> Floats:
        """Return each row's share of the gradient; `emphasis` multiplies each step's part."""
        risk, means, rate = self._at(coef)
        risk_sets = self.risk_sets
        if emphasis is not None:
            rate = rate * emphasis[self._step]
        exposure = self._sum_while_at_risk(risk, np.column_stack([rate, rate[:, None] * means]))
        exposure *= risk.values[:, None]
        scores = exposure[:, 1:] - exposure[:, :1] * self.columns

        # Tied rows are each set against the mean of their step's terms.
        if len(means) > len(self._totals):
            means = sum_by(means, self._step) / risk_sets.n_marked[:, None]
        rows = np.flatnonzero(risk_sets.marked)
        steps = risk_sets.leave[rows]
        weight = self.weight[rows] if emphasis is None else self.weight[rows] * emphasis[steps]
        scores[rows] += weight[:, None] * (self.columns.take(rows, 0) - means.take(steps, 0))
        return scores
