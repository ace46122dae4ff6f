"""A subclass of a shipped learner is its parent, until it fits or predicts in its own way."""

import pickle

import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import sklearn_proxtrunc as pt

from ..helpers import AT_ONE, ROLES, assert_close, ignore_diagnostics, make_estimator

pytestmark = ignore_diagnostics


class Additive(pt.BridgeProcessRegressor):
    pass


class Sieve(pt.SieveBridgeRegressor):
    pass


class Learned(pt.LearnedBridgeRegressor):
    pass


class Cox(pt.CoxBridgeRegressor):
    pass


SETTINGS = {Additive: {}, Sieve: {}, Learned: {"regressor": LinearRegression(), "cv": 2}, Cox: {}}


@pytest.mark.parametrize("name", ["PEB", "PQB"])
@pytest.mark.parametrize("kind", SETTINGS)
def test_one_that_changes_nothing_gives_its_parents_results(kind, name, cohort):
    roles = {"covariates": ["z", "w1"]} if kind is Cox else ROLES
    own, parents = (
        make_estimator(name, roles, bridge=one(**SETTINGS[kind], max_steps=16))
        for one in (kind, kind.__base__)
    )
    results = [
        pt.robustness(one, cohort.X, cohort.y, AT_ONE, n_replicates=4, random_state=0)
        for one in (own, parents)
    ]
    pd.testing.assert_frame_equal(*(result.summary() for result in results), check_exact=True)
    assert repr(results[0]) == repr(results[1])
    stored = pickle.loads(pickle.dumps(own.fit(cohort.X, cohort.y)))
    assert_close(stored.estimate(AT_ONE), results[1].summary()["estimate"][0], 1e-12)


def test_its_own_predictions_are_used(cohort):
    class Flat(pt.SieveBridgeRegressor):
        def predict(self, X, times):
            return super().predict(X, times) ** 0

    flat = make_estimator("PQB", bridge=Flat(max_steps=16), cap_weights=False)
    usual = pt.PQBEstimator(covariates=[]).fit(cohort.X, cohort.y).estimate(AT_ONE)
    assert flat.fit(cohort.X, cohort.y).estimate(AT_ONE) > usual + 0.1


class Refitted(pt.SieveBridgeRegressor):
    def predict(self, X, times):
        return super().predict(X, times)


def test_one_that_was_stored_without_a_ceiling_is_refitted_without_one(monkeypatch):
    cohort = pt.datasets.make_cohort(400, proxy_noise=1, random_state=0)
    peb = make_estimator("PEB", bridge=Refitted(), censoring=pt.CensoringWeighter())
    with monkeypatch.context() as patch:
        patch.setattr("sklearn_proxtrunc._bridges.sieve.limit_penalty", lambda most, *_: most)
        stored = pickle.loads(pickle.dumps(peb.fit(cohort.X, cohort.y).__getstate__()))
        expected = peb.estimate(AT_ONE)
    stored["sklearn_proxtrunc_format"] = 5
    stored["state"] |= {"shrinkage": 4, "max_steps": "auto"}
    stored["state"]["_fitted"]["fit"]["solves_sparingly"] = True
    opened = pt.PEBEstimator.__new__(pt.PEBEstimator)
    opened.__setstate__(stored)
    assert_close(opened.estimate(AT_ONE), expected, 1e-12)
    assert abs(peb.fit(cohort.X, cohort.y).estimate(AT_ONE) - expected) > 0.005
