"""A few rows that hold most of the variance, and horizons that rest on one subject."""

import re

import numpy as np
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import QuantileTransformer

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import load_flchain, make_cohort

from ..helpers import AT_ONE, assert_close, ignore_diagnostics, make_estimator, messages, recorded


def on_normal_scores(estimator):
    scores = QuantileTransformer(output_distribution="normal", random_state=0)
    return make_pipeline(scores, estimator).set_output(transform="pandas")


@pytest.mark.parametrize("refit", [False, True])
def test_a_skewed_column_is_named_and_its_normal_scores_steady_the_estimate(refit):
    X, y = load_flchain(min_age=70, max_age=79)
    kept = X["creatinine"].notna() & (y["time"] > y["entry"])
    X, y = X.loc[kept, ["creatinine", "kappa", "lambda"]], y[kept]
    roles = {"truncation_proxies": "creatinine", "event_proxies": ["kappa", "lambda"]}
    peb = pt.PEBEstimator(**roles, bridge=pt.BridgeProcessRegressor(), cap_weights=False)
    options = {"refit": refit, "n_replicates": 40, "random_state": 0}
    at = pt.SurvivalProbability(85)
    with recorded() as caught:
        raw = pt.bootstrap(peb, X, y, at, **options)
    assert re.search("of the variance.*is extreme there.*QuantileTransformer", messages(caught))
    assert pt.bootstrap(on_normal_scores(peb), X, y, at, **options).std_error < raw.std_error / 2


@pytest.mark.parametrize("name", ["PQB", "PEB"])
def test_normal_scores_recover_the_truth_behind_skewed_proxies(name):
    cohort = make_cohort(20_000, random_state=0)
    X = cohort.X.assign(w1=np.exp(-4 * cohort.X["w1"]), w2=np.exp(4 * cohort.X["w2"]))
    mended = pt.bootstrap(on_normal_scores(make_estimator(name)), X, cohort.y, AT_ONE, refit=False)
    assert_close(mended.estimate, cohort.truth(AT_ONE), 0.02)  # three SDs


@ignore_diagnostics
def test_a_horizon_that_rests_on_one_subject_is_given_one_that_does_not():
    cohort = make_cohort(3000, scenario="proportional_hazards", random_state=0)
    late = np.sort(cohort.y["time"])[-3]
    at = pt.SurvivalProbability(late)
    by_default = make_estimator("PEB").fit(cohort.X, cohort.y).estimate(at)
    assert_close(by_default, cohort.truth(at), 0.06)  # two SDs

    fit = make_estimator("PEB", bridge=pt.BridgeProcessRegressor()).fit(cohort.X, cohort.y)
    with recorded() as caught:
        fit.estimate(at)
    advised = float(re.search(r"One subject.*up to ([\d.]+)\)", messages(caught))[1])
    with recorded() as caught:
        fit.estimate(pt.SurvivalProbability([advised, fit.supported_horizon_]))
    assert "One subject" not in messages(caught)
    assert 3 < advised < late
