"""Cox's proportional hazards model with delayed entry and weights.

scikit-survival's takes neither. Each iteration here costs one pass over the rows.
"""

from collections.abc import Callable

import numpy as np

from .._utils.linalg import divide_or_zero
from .._utils.typing import Floats, Positions
from .risk_sets import RiskSets

_MAX_MOVE = 1.0  # in whitened units; a longer Newton step can overshoot
_MIN_SURVIVING_SHARE = 1e-20
_MAX_LOG_RISK = 20.0  # beyond this, adding and removing rows from a running sum loses the others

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

    def _risk(self, coef: Floats) -> Floats:
        return self.weight * np.exp((self.columns @ coef).clip(-_MAX_LOG_RISK, _MAX_LOG_RISK))

    def _means(self, risk: Floats) -> tuple[Floats, Floats]:
        """Return the risk set's mean columns at each marked exit, and the hazard that it adds."""
        terms = np.empty((len(risk), 1 + self.columns.shape[1]))
        terms[:, 0] = risk
        terms[:, 1:] = risk[:, None] * self.columns
        surviving, marked = self.risk_sets.tally(terms)
        sums = surviving[self._step] + self._faced[:, None] * marked[self._step]
        return divide_or_zero(sums[:, 1:], sums[:, :1]), divide_or_zero(self._shares, sums[:, 0])

    def derivatives(self, coef: Floats) -> tuple[Floats, Floats]:
        """Return the gradient and the information."""
        risk = self._risk(coef)
        n_steps = len(self._totals)
        means, rate = self._means(risk)
        survived = np.bincount(self._step, rate, n_steps).astype(float)
        at_exit = np.bincount(self._step, rate * self._faced, n_steps).astype(float)
        expected = risk * self.risk_sets.sum_while_at_risk(survived, at_exit)
        information = (self.columns.T * expected) @ self.columns - (means.T * self._shares) @ means
        return self._observed - self._shares @ means, information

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
        surviving, marked = self.risk_sets.tally(self._risk(coef)[:, None])
        return np.append(0.0, hazard_jumps(surviving[:, 0], marked[:, 0], self._totals).cumsum())

    def scores(self, coef: Floats) -> Floats:
        """Return each row's share of the gradient; for Breslow's handling of ties only."""
        risk = self._risk(coef)
        risk_sets = self.risk_sets
        means, rate = self._means(risk)
        rates = np.column_stack([rate, rate[:, None] * means])
        exposure = risk[:, None] * risk_sets.sum_while_at_risk(rates, rates)
        scores = exposure[:, 1:] - exposure[:, :1] * self.columns
        rows = np.flatnonzero(risk_sets.marked)
        scores[rows] += self.weight[rows, None] * (
            self.columns[rows] - means[risk_sets.leave[rows]]
        )
        return scores
