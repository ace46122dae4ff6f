"""Sums over risk sets that stay exact when relative risks differ by many orders of magnitude.

A risk set's total is a running sum, to which rows are added and from which they are removed. Taking
out a row with a huge risk leaves its round-off behind, which can outweigh everyone else. So rows
are summed in bands of like risk, and a band counts for nothing while none of its rows is at risk.
"""

import numpy as np

from .._utils.typing import Floats, Positions
from .risk_sets import RiskSets

MAX_LOG_RISK = 300.0  # beyond this, the product of two risks overflows
_BAND_WIDTH = 15.0  # in log risk; within a band, round-off costs at most 7 of the 16 digits


class RelativeRisks:
    """The rows' weights times their relative risks, on some risk sets."""

    def __init__(self, risk_sets: RiskSets, weight: Floats, log_risk: Floats) -> None:
        self.log_risk = log_risk.clip(-MAX_LOG_RISK, MAX_LOG_RISK)
        self.values = weight * np.exp(self.log_risk)
        self._risk_sets = risk_sets
        self._bands: list[tuple[Positions, RiskSets]] = []
        if np.ptp(self.log_risk) > _BAND_WIDTH:
            band = (self.log_risk - self.log_risk.min()) // _BAND_WIDTH
            for value in np.unique(band):
                rows = np.flatnonzero(band == value)
                self._bands.append((rows, risk_sets.take(rows)))

    def tally(self, terms: Floats) -> tuple[Floats, Floats]:
        """Sum multiples of the risks over those who survive each step, and those marked at it."""
        if not self._bands:
            return self._risk_sets.tally(terms)
        survivors, marked = np.zeros((2, len(self._risk_sets.times), terms.shape[1]))
        for rows, risk_sets in self._bands:
            own_survivors, own_marked = risk_sets.tally(terms[rows])
            survivors += own_survivors
            marked += own_marked
        return survivors, marked

    def sum_while_at_risk(self, survived: Floats, at_exit: Floats) -> Floats:
        """Sum, for each row, some rates over the steps at which it is at risk."""
        if not self._bands:
            return self._risk_sets.sum_while_at_risk(survived, at_exit)
        totals = np.empty((len(self.values), survived.shape[1]))
        for rows, risk_sets in self._bands:
            # Rates are tiny while a huge risk is present, and would be lost beside the others.
            present = risk_sets.n_survivors[:, None] > 0
            totals[rows] = risk_sets.sum_while_at_risk(survived * present, at_exit)
        return totals
