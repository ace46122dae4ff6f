from threading import Lock

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import (
    AT_ONE,
    TIMES,
    MarginalBridge,
    TrueBridge,
    assert_close,
    ignore_diagnostics,
    make_estimator,
    outcome,
    random_weights,
)


def test_ten_line_learner_reproduces_the_oracle_estimator(cohort):
    X, time = cohort.X.assign(u=cohort.latent), cohort.event_time
    y = outcome(cohort.y["entry"], time, np.ones(len(time)))
    chance = np.exp(-(0.1 + 0.25 * X["z"] + X["u"]) * np.clip(2 - time, 0, None))
    fit = pt.IPQWEstimator(covariates=["z", "u"], bridge=TrueBridge()).fit(X, y)
    assert_close(fit.estimate(AT_ONE), np.average(time > 1, weights=1 / chance), 1e-12)


def test_pure_python_learner_works_everywhere(tied):
    mine, ours = pt.IPQWEstimator(bridge=MarginalBridge()), pt.IPQWEstimator(covariates=[])
    result = pt.compare(
        {"mine": mine, "ours": ours}, tied.X, tied.y, TIMES, n_replicates=10, n_jobs=2
    )
    assert_close(result["mine"].replicates, result["ours"].replicates, 1e-10)
    search = GridSearchCV(mine, {"bridge__power": [0, 1, 3]}, cv=3).fit(tied.X, tied.y)
    assert search.best_params_ == {"bridge__power": 1}


def test_learner_sees_proxies_then_covariates_in_the_users_row_order(cohort):
    class Spy(TrueBridge):
        def fit(self, X, y, *, instruments, censoring, sample_weight=None):
            self.seen_ = X, instruments, y["time"], censoring(y["time"]), sample_weight
            return self

    weight = random_weights(len(cohort.y))
    fit = make_estimator("PQB", bridge=Spy()).fit(cohort.X.iloc[:, ::-1], cohort.y, weight)
    followed = fit.censoring_.follow_up(cohort.y)(cohort.y["time"])
    expected = (
        cohort.X[["w1", "z"]],
        cohort.X[["w2", "z"]],
        cohort.y["time"],
        followed,
        weight / weight.mean(),
    )
    for seen, wanted in zip(fit.bridge_.seen_, expected, strict=True):
        assert_close(seen, wanted, 1e-12)


def variant(**methods):
    return type("Variant", (MarginalBridge,), methods)()


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        (TrueBridge, r"Pass an instance: TrueBridge\(\)"),
        ("sieve", "no `fit` method"),
        (variant(fit=lambda self, X, y: self), "unexpected keyword argument 'instruments'"),
        (LinearRegression(), r"Wrap it: bridge=LearnedBridgeRegressor\(LinearRegression"),
        (make_pipeline(SplineTransformer(), LinearRegression()), "Wrap it"),
        (GridSearchCV(LinearRegression(), {}), "Wrap it"),
        (RandomSurvivalForest(), "cannot see the entry times"),
        (make_pipeline(SplineTransformer(), CoxPHSurvivalAnalysis()), "cannot see the entry times"),
        (SplineTransformer(), r"SieveBridgeRegressor\(basis=SplineTransformer"),
        (variant(predict=lambda self, X: X), "predict.*does not fit"),
        (variant(predict=lambda self, X, times: X), r"returned shape \(1500, 2\)"),
        (variant(predict=lambda self, X, times: times * np.nan), "1500 NaN, infinite or negative"),
        (variant(predict=lambda self, X, times: times * 0), "nothing but zeros"),
        (
            type("Bare", (), {"fit": TrueBridge.fit, "predict": TrueBridge.predict})(),
            "BaseEstimator",
        ),
    ],
)
def test_broken_learners_are_refused(tied, learner, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make_estimator("PQB", bridge=learner).fit(tied.X, tied.y)


@pytest.mark.parametrize(
    "learner",
    [
        pt.BridgeProcessRegressor(),
        pt.BridgeProcessRegressor(method="published"),
        pt.SieveBridgeRegressor(),
        pt.SieveBridgeRegressor(basis=SplineTransformer(n_knots=2)),
        pt.CoxBridgeRegressor(),
        TrueBridge(),
        MarginalBridge(),
    ],
    ids=repr,
)
def test_check_passes_good_learners(learner):
    assert pt.check_bridge_learner(learner) is None


def fit_with(change):
    def fit(self, X, y, *, instruments, censoring, sample_weight=None):
        MarginalBridge.fit(
            self, X, y, instruments=X, censoring=censoring, sample_weight=sample_weight
        )
        return change(self, X, y, censoring, sample_weight)

    return variant(fit=fit)


@pytest.mark.parametrize(
    ("learner", "rule"),
    [
        (fit_with(lambda self, *_: None), "return self"),
        (fit_with(lambda self, X, *_: X.fill(0) or self), "not change its inputs"),
        (fit_with(lambda self, *_: self.set_params(power=2.0)), "not change the parameters"),
        (variant(predict=lambda self, X, times: times / times.mean()), "own row"),
        (variant(predict=lambda self, X, times: times), "1 after the last entry"),
        (
            fit_with(
                lambda self, X, y, c, w: MarginalBridge.fit(
                    self, X, y, instruments=X, censoring=c, sample_weight=1
                )
            ),
            "zero `sample_weight`",
        ),
        (fit_with(lambda self, *_: setattr(self, "lock_", Lock()) or self), "must pickle"),
    ],
)
def test_check_names_the_broken_rule(learner, rule):
    with pytest.raises(AssertionError, match=rule):
        pt.check_bridge_learner(learner)


@ignore_diagnostics
@pytest.mark.parametrize("seed", range(3))
def test_search_prefers_the_sieve_where_the_bridge_is_nonlinear(seed):
    cohort = make_cohort(3000, scenario="nonlinear", random_state=seed)
    grid = {"bridge": [pt.BridgeProcessRegressor(), pt.SieveBridgeRegressor()]}
    search = GridSearchCV(make_estimator("PQB"), grid).fit(cohort.X, cohort.y)
    assert isinstance(search.best_params_["bridge"], pt.SieveBridgeRegressor)


def test_event_score_prefers_the_right_model():
    cohort = make_cohort(3000, scenario="nonlinear", random_state=0)
    additive = make_estimator("PEB", bridge=pt.BridgeProcessRegressor())
    linear, squared = (
        cross_validate(additive, X, cohort.y, cv=3)["test_score"].mean()
        for X in (cohort.X, cohort.X.assign(z=cohort.X["z"] ** 2))
    )
    assert linear < 2 * squared < 0


def test_score_of_the_true_bridge_vanishes_as_cohorts_grow():
    scores = []
    for n in (1000, 100_000):
        cohort = make_cohort(n, random_state=0)
        X = cohort.X.assign(u=cohort.latent)
        true = pt.IPQWEstimator(covariates=["z", "u"], bridge=TrueBridge())
        scores.append(true.fit(X, cohort.y).score(X, cohort.y))
    assert scores[0] < 10 * scores[1] < 0


@pytest.mark.parametrize("name", ["PQB", "IPQW", "PEB"])
def test_score_takes_weights_and_ignores_units(name, cohort, tied):
    fit, weight = make_estimator(name).fit(cohort.X, cohort.y), random_weights(len(tied.y))
    weight[::4] = 0
    kept, score = weight > 0, fit.score(tied.X, tied.y, weight)
    assert score != fit.score(tied.X, tied.y)
    rescaled = make_estimator(name).fit(cohort.X * 9 + 2, cohort.y)
    assert_close(rescaled.score(tied.X[kept] * 9 + 2, tied.y[kept], 3 * weight[kept]), score, 1e-10)


def test_a_learner_alone_scores_as_its_estimator_does(cohort):
    fit = make_estimator("PQB").fit(cohort.X, cohort.y)
    X, instruments = cohort.X[["w1", "z"]].to_numpy(), cohort.X[["w2", "z"]]
    assert_close(
        fit.bridge_.score(X, cohort.y, instruments=instruments),
        fit.score(cohort.X, cohort.y),
        1e-12,
    )
