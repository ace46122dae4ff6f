import numpy as np
import pytest
from sksurv.nonparametric import kaplan_meier_estimator

import sklearn_proxtrunc as pt

from ..helpers import TIMES, assert_close, random_weights


def test_matches_scikit_survival(cohort):
    y = cohort.y
    for estimator, entry in [(pt.PLEstimator(), y["entry"]), (pt.KMEstimator(), None)]:
        times, expected = kaplan_meier_estimator(y["event"], y["time"], entry)
        assert_close(estimator.fit(None, y).survival_function_(times), expected, 1e-12)


@pytest.mark.parametrize("kind", [pt.PLEstimator, pt.KMEstimator, pt.NaiveEstimator])
def test_whole_weights_are_repeats(kind, tied):
    counts = np.random.default_rng(0).integers(0, 4, len(tied.y))
    repeated = kind().fit(None, np.repeat(tied.y, counts))
    assert_close(kind().fit(None, tied.y, counts).estimate(TIMES), repeated.estimate(TIMES), 1e-12)


def test_naive_averages_the_exit_times(cohort):
    weight = random_weights(len(cohort.y))
    fit = pt.NaiveEstimator().fit(None, cohort.y, weight)
    expected = np.average(np.log(cohort.y["time"]), weights=weight)
    assert_close(fit.estimate(pt.Expectation(np.log)), expected, 1e-12)


def test_start_time_keeps_the_events_at_that_time(tied):
    whole = pt.PLEstimator().fit(None, tied.y).estimate(pt.SurvivalProbability([0.49, 0.5, 1]))
    late = pt.PLEstimator(start_time=0.5).fit(None, tied.y)
    assert_close(late.estimate(pt.SurvivalProbability([0.49, 0.5, 1])), whole / whole[0], 1e-12)
    assert late.diagnostics_.conditional_on == 0.5
