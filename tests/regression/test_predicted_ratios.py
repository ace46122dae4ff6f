"""Cells that do not shrink a hazard ratio, and intervals from one fit for a predicted table."""

import numpy as np
import pandas as pd
import pytest

import sklearn_proxtrunc as pt
from sklearn_proxtrunc._inference.analysis import pose_targets
from sklearn_proxtrunc._inference.fitting import fit_each
from sklearn_proxtrunc._inference.request import read_request
from sklearn_proxtrunc._survival.cell_cox import CellEquation, Fates
from sklearn_proxtrunc._survival.cox import find_root
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import (
    ROLES,
    assert_close,
    ignore_diagnostics,
    make_estimator,
    needs_real_cohorts,
    outcome,
    random_weights,
    read_real,
    with_large_ratio,
)

pytestmark = [ignore_diagnostics, pytest.mark.usefixtures("unchecked")]
Cox = pt.PopulationCoxRegressor
WITH_X = ROLES | {"covariates": ["x", "z"]}
PREDICTED = {"horizon": 1.5, "life_table": "predictions"}
routes = pytest.mark.parametrize("route", ["influence", "predictions"])


@pytest.mark.parametrize("competing", [0, 0.05])
def test_an_exact_table_gives_the_true_ratio_and_baseline_in_long_cells(competing):
    columns = np.array([[-1.0], [0.0], [1.0]])
    hazard = 0.5 * np.exp(1.5 * columns)
    surviving = 1000 * np.exp(-(hazard + competing) * np.arange(4))
    leaving = -np.diff(surviving)
    events = leaving * hazard / (hazard + competing)
    fates = Fates(surviving[:, 1:], events, leaving - events)
    equation = CellEquation(columns, fates, np.ones((1, 3)), None)
    coef = find_root(equation.evaluate, columns, 100).coef
    # With competing events it is exact only to the first order in their hazard.
    tolerance = 1e-3 if competing else 1e-7
    assert_close(coef, 1.5, tolerance)
    assert_close(equation.hazard_by_step(coef), 0.5, tolerance)


@routes
@pytest.mark.parametrize("kind", ["plain", "strata", "cause"])
def test_with_nothing_to_correct_a_large_ratio_is_the_usual_models(kind, route):
    X, y, model = with_large_ratio(6000, 10, 0.05, kind, 0)
    peb = pt.PEBEstimator(covariates="x", bridge=pt.SieveBridgeRegressor())
    corrected = Cox(peb, **model, life_table=route).fit(X, y)
    usual = Cox(**model).fit(X, y)
    # The midpoints of the cells took off 0.12, and the gap's own SD is about 0.02.
    assert_close(corrected.coef_, usual.coef_, 0.06)
    curves = [one.predict_survival_function(X[:40], True, times=1) for one in (corrected, usual)]
    assert_close(*curves, 0.02)


@routes
@needs_real_cohorts
def test_causes_that_come_at_different_times_do_not_shrink_a_ratio(route):
    df = read_real("abortion").assign(entry=0)
    model = {"predictors": "group", "cause": "live_birth"}
    corrected = Cox(pt.PEBEstimator(covariates="group"), **model, life_table=route).fit(df, df)
    assert_close(corrected.coef_, Cox(**model).fit(df, df).coef_, 0.05)


def test_a_last_cell_that_nobody_outlives_takes_its_hazard_from_the_events():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.integers(2, size=1000)})
    y = outcome(0, rng.exponential(2.0 ** -X["x"]), np.ones(1000))
    corrected = Cox(pt.PEBEstimator(covariates="x"), horizon=y["time"].max()).fit(X, y)
    late = np.quantile(y["time"], [0.9, 0.95, 0.99])
    curves = [
        one.predict_survival_function(X[:5], True, times=late)
        for one in (corrected, Cox().fit(X, y))
    ]
    assert_close(*curves, 0.01)


EXACT = pt.BridgeProcessRegressor(shrinkage=0)  # the influence holds Fuller's mixture fixed
BEFORE_ENTRY = pt.CensoringWeighter(clock="origin")
CASES = {
    "plain": (make_estimator("PEB", WITH_X, bridge=EXACT), {}),
    "strata": (make_estimator("PEB", WITH_X, bridge=EXACT), {"stratify": "site"}),
    "cause": (make_estimator("PEB", WITH_X, bridge=EXACT), {"cause": 1}),
    "cause, no proxies": (pt.PEBEstimator(covariates=["x", "z"], bridge=EXACT), {"cause": 1}),
    "start and censoring": (
        make_estimator("PEB", WITH_X, bridge=EXACT, start_time=0.1, censoring=BEFORE_ENTRY),
        {},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_influence_of_a_predicted_table_is_the_derivative_of_its_refits(case):
    estimator, options = CASES[case]
    cohort = make_cohort(500, scenario="exposure", random_state=0)
    rng = np.random.default_rng(0)
    X = cohort.X.assign(site=np.arange(500) % 2)
    y = pd.DataFrame(cohort.y).assign(cause=np.where(rng.random(500) < 0.4 + 0.3 * X["x"], 1, 2))
    request = read_request(X, y, random_weights(500))
    ratio = pt.HazardRatio(["x", "z"], **PREDICTED, **options)
    (statistic,) = pose_targets(request, fit_each(request, estimator), ratio)

    direction = rng.normal(size=(500, 1))
    up, down = (
        statistic.recipe()(statistic.fitted.problem.solve(request.cohort.weight[:, None] * change))
        for change in (np.exp(1e-5 * direction), np.exp(-1e-5 * direction))
    )
    assert_close(statistic.derivative().influence.T @ direction, (up - down) / 2e-5, 1e-5)

    fit = statistic.fitted.fit
    ends = statistic.solver.ends
    assert_close(
        fit.survival_influence(ends),
        fit.influence(fit.averages(pt.SurvivalProbability(ends))),
        1e-10,
    )


def test_one_fit_and_refits_agree_under_a_design_and_in_the_test_of_proportionality():
    cohort = make_cohort(1500, scenario="exposure", random_state=0)
    rows = np.arange(1500)
    design = {"sample_weight": random_weights(1500), "clusters": rows // 3, "strata": rows // 300}
    peb = make_estimator("PEB", WITH_X, bridge=pt.SieveBridgeRegressor(max_steps=32))
    one_fit, refits = (
        Cox(peb, **PREDICTED, refit=refit, random_state=0).fit(cohort.X, cohort.y, **design)
        for refit in (None, True)
    )
    assert (one_fit.n_refits_, refits.n_refits_) == (0, 200)
    # Two hundred replicates give a standard error to about 5%.
    assert_close(one_fit.summary()["std_error"] / refits.summary()["std_error"], 1, 0.2)
    drifts = [np.sqrt(model._drift.covariance.diagonal()) for model in (one_fit, refits)]
    assert_close(np.divide(*drifts), 1, 0.2)


def test_its_envelope_takes_no_refits_even_with_imputations_and_a_learned_bridge():
    cohort = make_cohort(1200, scenario="exposure", random_state=0)
    gappy = cohort.X.assign(z=cohort.X["z"].mask(np.arange(1200) % 10 == 0))
    filled = pt.impute(gappy, cohort.y, n_imputations=2, random_state=0)
    peb = make_estimator("PEB", WITH_X, bridge=pt.LearnedBridgeRegressor(max_steps=64))
    result = pt.robustness(peb, filled, cohort.y, pt.HazardRatio(**PREDICTED), refit=False)
    assert np.isfinite(result.envelope()).all()


@pytest.mark.parametrize("name", ["PQB", "IPQW"])
def test_weightings_predictions_are_refused_and_its_influence_serves(name):
    cohort = make_cohort(1000, random_state=0)
    data = make_estimator(name), cohort.X, cohort.y
    with pytest.raises(ValueError, match="With PQB or IPQW.*Leave `life_table` unset"):
        pt.robustness(*data, pt.HazardRatio("z", **PREDICTED))
    assert np.isfinite(pt.robustness(*data, pt.HazardRatio("z", horizon=1.5)).envelope()).all()
