import numpy as np

from sklearn_proxtrunc._data.cohort import read_cohort
from sklearn_proxtrunc._survival.risk_sets import entry_residuals, event_residuals

from ..helpers import assert_close, random_weights


def test_residuals_are_those_of_a_plain_loop_under_ties_and_weights(tied):
    cohort = read_cohort(tied.y, random_weights(len(tied.y)))
    entry, time, event, weight = cohort.entry, cohort.time, cohort.event, cohort.weight

    of_event = event.astype(float)
    for t in np.unique(time[event]):
        at_risk = (entry < t) & (t <= time)
        of_event -= at_risk * weight[event & (time == t)].sum() / weight[at_risk].sum()
    assert_close(event_residuals(cohort), of_event, 1e-10)

    of_entry = (entry > entry.min()).astype(float)
    for t in np.unique(entry)[1:]:
        at_risk = (entry <= t) & (t < time)
        of_entry -= at_risk * weight[entry == t].sum() / weight[at_risk].sum()
    assert_close(entry_residuals(cohort), of_entry, 1e-10)
