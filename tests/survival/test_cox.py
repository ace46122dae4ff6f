import numpy as np
import pytest

from sklearn_proxtrunc._data.cohort import read_cohort
from sklearn_proxtrunc._survival.cox import PartialLikelihood
from sklearn_proxtrunc._survival.risk_sets import event_risk_sets

from ..helpers import assert_close, random_weights


def log_likelihood(cohort, columns, coef, efron):
    """The partial likelihood with delayed entry, one event time after another."""
    total = 0.0
    risk = cohort.weight * np.exp(columns @ coef)
    for time in np.unique(cohort.time[cohort.event]):
        at_risk = (cohort.entry < time) & (time <= cohort.time)
        dying = cohort.event & (cohort.time == time)
        gone = np.arange(dying.sum()) / dying.sum() * efron
        total += cohort.weight[dying] @ columns[dying] @ coef
        total -= (
            cohort.weight[dying].mean()
            * np.log(risk[at_risk].sum() - gone * risk[dying].sum()).sum()
        )
    return total


@pytest.mark.parametrize("efron", [True, False])
def test_the_gradient_is_that_of_the_likelihood(tied, efron):
    cohort = read_cohort(tied.y, random_weights(len(tied.y)))
    columns, coef = tied.X.to_numpy()[cohort.rows], np.array([0.2, -0.3, 0.5])
    likelihood = PartialLikelihood(event_risk_sets(cohort), columns, cohort.weight, efron=efron)
    above, below = (
        np.array([log_likelihood(cohort, columns, coef + step, efron) for step in size * np.eye(3)])
        for size in (1e-5, -1e-5)
    )
    assert_close(likelihood.derivatives(coef)[0], (above - below) / 2e-5, 1e-5)
