import dataclasses
import math

import numpy as np
import pytest

import sklearn_proxtrunc as pt

from ..helpers import assert_close, outcome


@pytest.fixture(scope="module")
def fit():
    return pt.PLEstimator().fit(None, outcome([0, 0, 1, 1], [2, 3, 4, 5], [1, 1, 1, 0]))


@pytest.mark.parametrize("kind", [pt.SurvivalProbability, pt.RestrictedMean, pt.Quantile])
def test_scalars_give_floats_and_sequences_arrays(fit, kind):
    assert type(fit.estimate(kind(np.float32(0.5)))) is float
    assert fit.estimate(kind([0.5])).shape == (1,)
    assert_close(fit.estimate(kind([0.7, 0.2])), [fit.estimate(kind(x)) for x in (0.7, 0.2)], 0)


def test_estimands_are_frozen_values():
    at = pt.SurvivalProbability(np.array([1, 2]))
    assert {at} == {pt.SurvivalProbability([1.0, 2.0])}
    with pytest.raises(dataclasses.FrozenInstanceError):
        at.times = 3


def test_expectation_takes_scalar_functions_and_finds_a_constant_tail(fit):
    expected = (math.log(2) + math.log(3) + math.log(4) + math.log(4.5)) / 4
    assert_close(fit.estimate(pt.Expectation(lambda t: math.log(min(t, 4.5)))), expected, 1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pt.SurvivalProbability([]), "empty"),
        (lambda: pt.SurvivalProbability([1, np.nan]), "missing"),
        (lambda: pt.RestrictedMean(-1), "negative"),
        (lambda: pt.Quantile(50), "the median is 0.5"),
        (lambda: pt.Expectation(3), "must be a function"),
        (lambda: pt.Expectation(np.sqrt, horizon=3), "not constant past horizon=3"),
        (lambda: pt.Expectation(np.sqrt), "has not reached 0"),
        (lambda: pt.Expectation(lambda t: t * np.nan, 3), "finite number"),
        (lambda: 80, "must be SurvivalProbability"),
    ],
)
def test_errors(fit, make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit.estimate(make())
