"""Sums over risk sets, when relative risks differ by many orders of magnitude."""

import numpy as np

from sklearn_proxtrunc._data.cohort import read_cohort
from sklearn_proxtrunc._survival.cox import RelativeRisks
from sklearn_proxtrunc._survival.risk_sets import event_risk_sets

from ..helpers import outcome


def test_a_huge_risk_leaves_no_round_off_before_it_enters_or_after_it_has_gone():
    entry = np.array([0, 0, 0, 0, 0, 2.5])
    time = np.array([1.0, 2, 3, 5, 6, 4])
    log_risk = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 60])
    cohort = read_cohort(outcome(entry, time, np.ones(6)), None)
    risks = RelativeRisks(event_risk_sets(cohort), cohort.weight, log_risk[cohort.rows])
    survivors, _ = risks.tally(np.ones((len(risks.values), 1)))
    expected = [np.exp(log_risk[(entry < step) & (step < time)]).sum() for step in range(1, 7)]
    np.testing.assert_allclose(survivors[:, 0], expected, rtol=1e-12)
