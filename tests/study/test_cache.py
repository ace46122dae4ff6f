import functools
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_proxtrunc as pt
from sklearn_proxtrunc._study import runner
from sklearn_proxtrunc._study.fingerprint import fingerprint
from sklearn_proxtrunc.datasets import SCENARIOS, make_cohort

from ..helpers import AT_ONE, ESTIMATORS, ROOT, MarginalBridge, TrueBridge, make_estimator


@pytest.fixture
def computed(monkeypatch):
    """The estimators that the runner does not find in the cache, cohort by cohort."""
    names, run = [], runner._Plan.run
    monkeypatch.setattr(
        runner._Plan, "run", lambda plan, task: names.extend(task.names) or run(plan, task)
    )
    return names


def study(cache, **options):
    estimators = {"PQB": make_estimator("PQB"), "mine": pt.IPQWEstimator(bridge=MarginalBridge())}
    settings = {
        "estimand": AT_ONE,
        "scenarios": "entry_grid",
        "sample_sizes": 200,
        "n_runs": 5,
        "n_replicates": 4,
    }
    return pt.run_study(**{"estimators": estimators, "cache": cache} | settings | options)


KILLED = """
import os, sys
from sklearn_proxtrunc._study import runner
from tests.study.test_cache import study
run = runner._Plan.run
runner._Plan.run = lambda plan, task: os._exit(9) if task.run == 3 else run(plan, task)
study(sys.argv[1])
"""


def test_a_killed_study_resumes_where_it_stopped(tmp_path, computed):
    assert subprocess.run([sys.executable, "-c", KILLED, tmp_path], cwd=ROOT).returncode == 9
    resumed = study(tmp_path)
    assert computed == ["PQB", "mine"] * 2
    pd.testing.assert_frame_equal(resumed.runs, study(None).runs, check_exact=True)


@pytest.mark.parametrize(
    "change",
    [
        {"estimand": pt.RestrictedMean(1)},
        {"estimand": pt.SurvivalProbability(1.5)},
        {"scenarios": {"entry_grid": functools.partial(make_cohort, scenario="short_follow_up")}},
        {"sample_sizes": 201},
        {"n_replicates": 5},
        {"level": 0.9},
        {"random_state": 1},
        {
            "estimators": {
                "PQB": make_estimator("PQB", bridge=pt.BridgeProcessRegressor(shrinkage=1))
            }
        },
    ],
)
def test_other_settings_are_never_reused(tmp_path, change):
    first, second = study(tmp_path, n_runs=1), study(tmp_path, n_runs=1, **change)
    pd.testing.assert_frame_equal(second.runs, study(None, n_runs=1, **change).runs)
    assert second.runs["ci_lower"][0] != first.runs["ci_lower"][0]


def test_an_enlarged_study_computes_only_what_is_new(tmp_path, computed):
    study(tmp_path, n_runs=1)
    computed.clear()
    study(tmp_path, n_runs=2, estimators={"renamed": make_estimator("PQB"), "PL": pt.PLEstimator()})
    assert computed == ["PL", "renamed", "PL"]


def define(source):
    namespace = {"__name__": "__main__", "np": np, "TrueBridge": TrueBridge}
    exec(source, namespace)
    return fingerprint(namespace["value"])


@pytest.mark.parametrize(
    "source",
    [
        "value = lambda t: t > {}",
        "value = (lambda x: lambda t: t > x)({})",
        "limit = np.full(2000, 1.0); limit[1000] = {}\nvalue = lambda t: [t > limit for _ in t]",
        "def inner(t, k={}): return inner(t) * k\ndef value(t): return inner(t)",
        "class Mine(TrueBridge):\n    def f(self): return super().f() + {}\nvalue = Mine()",
        "class Mine(TrueBridge):\n    rate = {}\nvalue = [Mine()]",
        "value = np.random.RandomState({})",
    ],
)
def test_fingerprint_follows_the_users_code(source):
    assert define(source.format(1)) == define(source.format(1)) != define(source.format(2))


def test_fingerprint_ignores_fits_but_not_output_settings(cohort):
    pipeline = make_pipeline(StandardScaler(), pt.PLEstimator())
    before = fingerprint(pipeline)
    assert fingerprint(pipeline.fit(cohort.X, cohort.y)) == before
    assert fingerprint(pipeline.set_output(transform="pandas")) != before


def stored_study(cache):
    estimators = {name: make_estimator(name) for name in ESTIMATORS} | {
        "sieve": make_estimator("PQB", bridge=pt.SieveBridgeRegressor()),
        "cox": make_estimator("IPQW", bridge=pt.CoxBridgeRegressor()),
    }
    options = {"sample_sizes": 300, "n_runs": 1, "n_replicates": 3}
    return pt.run_study(estimators, AT_ONE, scenarios=SCENARIOS, cache=cache, **options)


def test_a_stored_cache_opens_whole_and_is_still_right(tmp_path, computed):
    """If only the numbers differ, and rightly, raise RESULTS_REVISION and store a new dump."""
    with closing(sqlite3.connect(tmp_path / "runs.sqlite")) as database:
        database.executescript((ROOT / "tests" / "stored" / "cache_format_1.sql").read_text())
    stored = stored_study(tmp_path)
    assert not computed
    pd.testing.assert_frame_equal(stored.runs, stored_study(None).runs, rtol=0, atol=1e-7)


def test_a_cache_that_cannot_be_read_is_left_alone(tmp_path):
    with closing(sqlite3.connect(tmp_path / "runs.sqlite")) as database:
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(ValueError, match="later version"):
        study(tmp_path)
    (tmp_path / "runs.sqlite").write_text("not a database, but long enough to have a header")
    with pytest.raises(ValueError, match="another `cache` folder"):
        study(tmp_path)
