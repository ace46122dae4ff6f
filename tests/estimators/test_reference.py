"""The authors' results, and R's on real cohorts."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import sklearn_proxtrunc as pt

from ..helpers import (
    ESTIMATORS,
    REAL_COHORTS,
    ROOT,
    assert_close,
    assert_survival_curve,
    ignore_diagnostics,
    make_estimator,
    needs_real_cohorts,
    outcome,
    read_real,
    recorded,
)

REFERENCE = ROOT / "tests" / "reference"
ROWS = [
    pytest.param(name, row, id=f"{name}-{row.Index}")
    for name in ("simulated_500", "unstable_400")
    for row in pd.read_csv(REFERENCE / f"{name}_expected.csv").fillna("").itertuples()
]
# Truncation proxies, event proxies and covariates; the splits are only exercises.
REAL_ROLES = {
    "channing": ([], [], ["sex"]),
    "channing_male": ([], [], ["sex"]),
    "mgus2": (["dxyr"], ["hgb", "creat"], ["sex"]),
    "myeloma": ([], [], ["year"]),
    "nickel": (["dob"], ["exposure"], []),
    "paq1000": ([], [], ["certif", "gender"]),
    "oldmort": (["birthdate"], ["imr_birth", "ses_50"], ["sex", "civ", "region"]),
    "nhanes_2011_2014": (["grip"], ["education", "ever_smoked", "alcohol"], ["male", "sbp"]),
}
SHORT_FOLLOW_UP = set(REAL_ROLES) - {"nickel"}
RUNAWAYS = {("mgus2", "PEB")}


@ignore_diagnostics
@pytest.mark.parametrize(("name", "row"), ROWS)
def test_published_method_matches_the_authors_program(name, row):
    df = pd.read_csv(REFERENCE / f"{name}.csv")
    y = (
        outcome(df["entry"], df["uncensored_time"], np.ones(len(df)))
        if row.ipcw == "uncensored"
        else df
    )
    roles = {
        role: getattr(row, role).split()
        for role in ("truncation_proxies", "event_proxies", "covariates")
    }
    estimator = make_estimator(
        row.estimator,
        roles,
        bridge=pt.BridgeProcessRegressor(method="published"),
        ipcw="case" if row.ipcw == "case" else "time-varying",
    ).fit(df, y, df["weight"] if row.weighted else None)
    estimand = pt.SurvivalProbability if row.estimand == "survival" else pt.RestrictedMean
    assert_close(estimator.estimate(estimand(row.horizon)), row.value, 1e-8)


@needs_real_cohorts
@ignore_diagnostics
@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("name", ["flchain", *REAL_ROLES])
def test_product_limit_family_and_kendall_match_r(name):
    expected = json.loads((REAL_COHORTS / "expected.json").read_text())[name]
    if name == "flchain":
        y = pt.datasets.load_flchain()[1]
        y["time"] = y["time"].round(8)
    else:
        y = read_real(name).query("entry <= time")
    # R carries on across the men's empty risk set, as we do only from a given start.
    start_time = 0 if name == "channing_male" else None
    for key, estimator in {
        "product_limit": pt.PLEstimator(start_time=start_time),
        "product_limit_start_time": pt.PLEstimator(start_time=expected["start_time"]),
        "km_ignoring_entry": pt.KMEstimator(),
    }.items():
        fit, r = estimator.fit(None, y), expected[key]
        assert (fit.diagnostics_.n_subjects, fit.diagnostics_.n_events) == (r["n"], r["events"])
        assert_close(fit.estimate(pt.SurvivalProbability(expected["times"])), r["surv"], 1e-9)
        assert_close(fit.estimate(pt.RestrictedMean(expected["rmst_horizon"])), r["rmst"], 1e-9)
        # R takes the middle of a plateau at one half; we take its start.
        median = 777 if (name, key) == ("channing_male", "product_limit") else r["median"]
        assert_close(fit.estimate(pt.Quantile(0.5)), median, 1e-9)
    r = expected["kendall"]
    assert_close(pt.conditional_kendall_tau(y), [r["tau"], r["se"], r["p"]], 1e-9)


@needs_real_cohorts
@pytest.mark.parametrize("kind", ESTIMATORS[:4])
@pytest.mark.parametrize("name", REAL_ROLES)
def test_real_cohorts_give_a_plausible_curve_a_warning_or_a_refusal(name, kind):
    roles = dict(
        zip(["truncation_proxies", "event_proxies", "covariates"], REAL_ROLES[name], strict=True)
    )
    df = read_real(name).query("entry < time").dropna(subset=np.concatenate(REAL_ROLES[name]))
    at = pt.SurvivalProbability(df["time"].quantile([0.25, 0.5, 0.75]))
    estimator = make_estimator(kind, roles)
    start_time = None
    if kind in ("PQB", "IPQW") and name in SHORT_FOLLOW_UP:
        with pytest.raises(ValueError, match="too short.*Use PEBEstimator"):
            estimator.fit(df, df)
        estimator.set_params(censoring=pt.CensoringWeighter())
    # The men's risk set empties, which matters wherever they are alone or sex is a covariate.
    has_gap = name == "channing_male" or (name == "channing" and kind != "PL")
    if has_gap or (name, kind) in RUNAWAYS:
        with pytest.raises(ValueError, match=r"left at risk|has run away") as refusal, recorded():
            estimator.fit(df, df).estimate(at)
        if advised := re.search(r"start_time=(\S+)", str(refusal.value)):
            start_time = float(advised[1])
        else:
            assert "Give fewer columns a role" in str(refusal.value)
            estimator.set_params(covariates=roles["covariates"])
    with recorded():
        reference = pt.PLEstimator(start_time=start_time).fit(None, df).estimate(at)
    with recorded() as caught:
        fit = estimator.set_params(start_time=start_time).fit(df, df)
        values = fit.estimate(at)
    assert_survival_curve(fit.survival_function_)
    assert {w.category for w in caught} <= {
        pt.AssumptionWarning,
        pt.PositivityWarning,
        pt.WeakProxyWarning,
    }
    caught = [w for w in caught if w.category is not pt.AssumptionWarning]
    assert caught or np.abs(values - reference).max() < 0.1
