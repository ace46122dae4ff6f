import pickle

import numpy as np
import pytest
from sksurv.nonparametric import kaplan_meier_estimator

import sklearn_proxtrunc as pt
from sklearn_proxtrunc._inference.limits import bounded_log_log_limits, wald_limits

from ..helpers import (
    assert_close,
)


@pytest.fixture(scope="module")
def curve(cohort):
    at = pt.SurvivalProbability(np.linspace(0, 3, 16))
    return pt.bootstrap(pt.PLEstimator(), None, cohort.y, at, n_replicates=2000, random_state=0)


def test_weights_are_standard_exponential(curve):
    weights = np.array([curve.replicate_weights(i) for i in range(60)])
    assert_close([weights.mean(), weights.std(), np.mean(weights > 1)], [1, 1, np.exp(-1)], 0.03)
    assert np.abs(np.corrcoef(weights) - np.eye(60)).max() < 0.2


def test_log_log_intervals_agree_with_greenwood(cohort, curve):
    y = cohort.y
    times, _, limits = kaplan_meier_estimator(
        y["event"], y["time"], y["entry"], conf_type="log-log"
    )
    expected = limits.T[np.searchsorted(times, curve.summary()["time"][1:], "right") - 1]
    assert_close(curve.conf_int(method="log-log")[1:], expected, 0.004)
    assert curve.conf_int(method="log-log")[0].tolist() == [1, 1]


def test_wald_and_percentile_intervals(curve):
    assert_close(curve.std_error, curve.replicates.std(axis=0, ddof=1), 1e-15)
    assert_close(
        curve.conf_int(0.9)[:, 1], curve.estimate + 1.6448536269514722 * curve.std_error, 1e-12
    )
    assert_close(
        curve.conf_int(0.9, "percentile").T, np.percentile(curve.replicates, [5, 95], axis=0), 1e-12
    )


@pytest.mark.parametrize("method", ["wald", "percentile", "log-log"])
def test_simultaneous_bands_hold_whole_curves(curve, method):
    def held(limits):
        return (
            ((limits[:, 0] <= curve.replicates) & (curve.replicates <= limits[:, 1]))
            .all(axis=1)
            .mean()
        )

    assert held(curve.conf_int(method=method)) < 0.8
    assert_close(held(curve.conf_int(method=method, simultaneous=True)), 0.95, 0.015)


def test_shapes_summary_and_printing(cohort):
    result = pt.bootstrap(
        pt.PLEstimator(start_time=0.5), None, cohort.y, pt.RestrictedMean(2), n_replicates=20
    )
    assert type(result.estimate) is type(result.std_error) is float
    assert (result.replicates.shape, result.conf_int().shape) == ((20,), (2,))
    row = result.summary().iloc[0]
    assert [row["horizon"], row["conditional_on"], row["ci_upper"]] == [
        2,
        0.5,
        result.conf_int()[1],
    ]
    for text in (repr(result), result._repr_html_(), repr(pickle.loads(pickle.dumps(result)))):
        assert "Restricted mean, conditional on being event-free until 0.5" in text
    with pytest.raises(ValueError, match="for survival probabilities only"):
        result.conf_int(method="log-log")
    with pytest.raises(ValueError, match="`level` must be"):
        result.conf_int(95)


def test_a_log_log_limit_does_not_shoot_off_beside_a_noisy_estimate_near_one():
    estimates, errors = np.array([0.995, 0.8]), np.array([0.02, 0.02])
    plain = wald_limits(estimates, 1.96 * errors, log_log=True)
    bounded = bounded_log_log_limits(estimates, errors, 1.96)
    assert plain[0, 0] < 0.01
    assert 0.9 < bounded[0, 0] <= 0.995 - 1.96 * 0.02
    assert_close(bounded[1], plain[1], 0)
