"""Studies of several estimands, of other people's estimators, and on several processes."""

import functools
import os
import pickle
import threading

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import AT_ONE, ROLES, KaplanMeier, assert_close, make_estimator, untimed

PEB = make_estimator("PEB", ROLES | {"covariates": ["x", "z"]})
ESTIMANDS = {
    "S": pt.SurvivalProbability([0.5, 1]),
    "HR": pt.HazardRatio(["x", "z"], horizon=2),
    "gap": pt.Difference(AT_ONE, by="x", groups=(1, 0)),
}
SMALL = {"scenarios": "exposure", "sample_sizes": 600, "n_runs": 4}


def study_of(estimand, **options):
    estimators = {"PEB": PEB, "PL": pt.PLEstimator()}
    return pt.run_study(estimators, estimand, **SMALL | {"refit": False} | options)


@pytest.fixture(scope="module")
def study():
    return study_of(ESTIMANDS, sample_sizes=[600, 900])


@pytest.mark.parametrize(
    "options", [{}, {"n_replicates": 0}, {"refit": True, "n_replicates": 4}], ids=str
)
def test_each_estimand_has_the_runs_that_it_has_alone(options):
    together = untimed(study_of(ESTIMANDS, n_runs=2, **options))
    for name, estimand in ESTIMANDS.items():
        alone = untimed(study_of(estimand, n_runs=2, **options))
        own = together[together["estimand"] == name].reset_index(drop=True)
        pd.testing.assert_frame_equal(own[alone.columns], alone, atol=1e-10, check_dtype=False)


def test_a_hazard_ratio_is_measured_on_the_log_scale():
    seen = []

    def scenario(n_samples, random_state):
        seen.append(make_cohort(n_samples, scenario="exposure", random_state=random_state))
        return seen[-1]

    runs = study_of(pt.HazardRatio(["x", "z"]), scenarios={"own": scenario}, n_runs=1).runs
    (cohort,) = seen
    cox = pt.PopulationCoxRegressor(PEB).fit(cohort.X, cohort.y)
    of_peb = runs[runs["estimator"] == "PEB"]
    assert of_peb["term"].tolist() == ["x", "z"]
    assert_close(of_peb[["estimate", "std_error"]], cox.summary()[["coef", "std_error"]], 1e-9)
    assert_close(of_peb["ci_lower"], np.log(cox.summary()["ci_lower"]), 1e-9)
    assert_close(of_peb["truth"], cohort.true_log_hazard_ratios(["x", "z"], cox.horizon_), 1e-9)


def test_estimands_share_a_fit_and_a_failure_touches_only_its_own():
    class Counted(KaplanMeier):
        n_fits = 0

        def fit(self, X, y):
            Counted.n_fits += 1
            return super().fit(X, y)

    estimands = {"S": AT_ONE, "mean": pt.RestrictedMean(2)}
    pt.run_study({"KM": Counted()}, estimands, n_replicates=3, **SMALL)
    assert Counted.n_fits == 4 * (1 + 3)

    estimators = {"KM": KaplanMeier(), "PL": pt.PLEstimator()}
    with pytest.warns(UserWarning, match="KM failed in 4 runs.*needs its own method"):
        table = pt.run_study(estimators, ESTIMANDS, n_replicates=3, **SMALL).summary()
    assert table.groupby(["estimator", "estimand"])["n_failed"].max().to_dict() == {
        (name, key): 4 * (name == "KM" and key == "HR") for name in estimators for key in ESTIMANDS
    }
    theirs, ours = (
        rows["bias"] for _, rows in table.query("estimand != 'HR'").groupby("estimator")
    )
    assert_close(theirs, ours, 1e-10)


def test_the_ratio_to_a_baseline_and_its_paired_error():
    study = study_of(AT_ONE, n_runs=60, n_replicates=0, sample_sizes=300)
    table = study.summary(baseline="PL").set_index("estimator")
    assert_close(table["rmse_ratio"], table["rmse"] / table["rmse"]["PL"], 1e-12)
    assert table["rmse_ratio_mcse"]["PL"] == 0

    errors = study.runs.assign(error=study.runs["estimate"] - study.runs["truth"])
    squares = errors.pivot(index="run", columns="estimator", values="error").to_numpy() ** 2
    resampled = squares[np.random.default_rng(0).integers(60, size=(4000, 60))].mean(axis=1)
    by_bootstrap = np.sqrt(resampled[:, 0] / resampled[:, 1]).std()
    assert table["rmse_ratio_mcse"]["PEB"] == pytest.approx(by_bootstrap, rel=0.1)
    with pytest.raises(KeyError, match="No estimator is named 'KM'"):
        study.summary(baseline="KM")


def test_a_search_records_its_choice_and_every_run_its_time(tmp_path):
    search = GridSearchCV(make_estimator("PEB"), {"bridge__max_steps": [20]}, cv=2)
    estimators = {"search": search, "PL": pt.PLEstimator()}
    run = functools.partial(pt.run_study, estimators, n_replicates=0, cache=tmp_path, **SMALL)
    study = run(AT_ONE)
    assert study.runs["chosen"].tolist() == ["bridge__max_steps=20"] * 4 + [""] * 4
    assert study.choices().iloc[0].tolist() == [
        "exposure",
        600,
        "search",
        "bridge__max_steps=20",
        1,
    ]
    assert study.runs["seconds"].gt(0).all()
    # A cached run keeps its time, which shows that it was not computed again for the new estimand.
    more = run({"S": AT_ONE, "mean": pt.RestrictedMean(1)}).runs
    assert more.query("estimand == 'S'")["seconds"].tolist() == study.runs["seconds"].tolist()


@pytest.mark.parametrize(
    ("against", "n_panels", "label"),
    [
        (None, 9, "Bias"),
        ("n_samples", 15, "Sample size"),
        ("seconds", 5, "Seconds for each run"),
        ("time", 12, "Time"),
    ],
)
def test_figures(study, against, n_panels, label):
    display = pickle.loads(pickle.dumps(study)).plot(against=against)
    assert len(display.ax_) == n_panels
    assert display.ax_[0].get_xlabel() == label
    assert "HR is the log hazard ratio" in repr(study)


@pytest.mark.parametrize(
    ("estimand", "message"),
    [({}, "at least one"), (pt.HazardRatio(), "no one true value"), ({"a": 1}, "must be Surv")],
)
def test_bad_estimands_are_refused_at_once(estimand, message):
    with pytest.raises((TypeError, ValueError), match=message):
        study_of(estimand)


class Located(KaplanMeier):
    """Leaves a file for each process that fits it."""

    def __init__(self, folder=None, held=None):
        self.folder = folder
        self.held = held

    def fit(self, X, y):
        (self.folder / str(os.getpid())).touch()
        return super().fit(X, y)


def test_a_study_runs_on_processes(tmp_path):
    pt.run_study({"KM": Located(tmp_path)}, AT_ONE, n_replicates=0, n_jobs=2, **SMALL)
    processes = {int(file.name) for file in tmp_path.iterdir()}
    assert processes
    assert os.getpid() not in processes


def test_what_cannot_be_pickled_runs_on_the_threading_backend(tmp_path):
    lock = threading.Lock()
    estimator = Located(tmp_path, lambda: lock)
    run = functools.partial(pt.run_study, {"KM": estimator}, AT_ONE, n_replicates=0, **SMALL)
    with pytest.raises(pickle.PicklingError):
        run(n_jobs=2)
    with joblib.parallel_config(backend="threading"):
        parallel = run(n_jobs=2)
    pd.testing.assert_frame_equal(untimed(parallel), untimed(run()), check_exact=True)


def test_estimators_of_one_cohort_share_a_check_only_if_their_roles_agree():
    right = {"truncation_proxies": "w2", "event_proxies": "w1", "covariates": "z"}
    estimators = {
        "wrong PEB": make_estimator("PEB", bridge=pt.SieveBridgeRegressor(max_steps=32)),
        "wrong PQB": make_estimator("PQB"),
        "right PQB": make_estimator("PQB", right),
    }
    options = {
        "scenarios": "drifting_proxy",
        "sample_sizes": 20_000,
        "n_runs": 1,
        "n_replicates": 0,
    }
    runs = pt.run_study(estimators, AT_ONE, **options).runs
    assert runs["warning"].tolist() == ["AssumptionWarning", "AssumptionWarning", ""]
