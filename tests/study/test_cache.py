import functools
import json
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from joblib import parallel_config
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_proxtrunc as pt
from sklearn_proxtrunc._study.analysis import Analysis
from sklearn_proxtrunc._study.cache import RunCache
from sklearn_proxtrunc._study.fingerprint import fingerprint
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import AT_ONE, ROOT, MarginalBridge, TrueBridge, make_estimator, untimed
from ..storage.write_fixture import stored_study


@pytest.fixture
def computed(monkeypatch):
    """The estimators that the runner does not find in the cache, cohort by cohort."""
    names, run = [], Analysis.run

    def noting_name(analysis, estimator, truths):
        names.append("PQB" if isinstance(estimator, pt.PQBEstimator) else "other")
        return run(analysis, estimator, truths)

    monkeypatch.setattr(Analysis, "run", noting_name)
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
from sklearn_proxtrunc._study.plan import Plan
from tests.study.test_cache import study
run = Plan.run
Plan.run = lambda plan, task: os._exit(9) if task.run == 3 else run(plan, task)
study(sys.argv[1])
"""


def test_a_killed_study_resumes_where_it_stopped(tmp_path, computed):
    assert subprocess.run([sys.executable, "-c", KILLED, tmp_path], cwd=ROOT).returncode == 9
    resumed = study(tmp_path)
    # The first run of a learner of one's own is always computed, to see whether it has changed.
    assert computed == ["other"] + ["PQB", "other"] * 2
    pd.testing.assert_frame_equal(untimed(resumed), untimed(study(None)), check_exact=True)


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_ctrl_c_keeps_the_runs_that_have_finished(tmp_path, monkeypatch, computed, backend):
    options = {"estimators": {"PQB": make_estimator("PQB")}}
    put, stored = RunCache.put, []

    def interrupted_after_two(cache, runs):
        put(cache, runs)
        stored.extend(runs)
        if runs and len(stored) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(RunCache, "put", interrupted_after_two)
    with parallel_config(backend=backend), pytest.raises(KeyboardInterrupt):
        study(tmp_path, n_jobs=2, **options)
    computed.clear()
    study(tmp_path, **options)
    assert computed == ["PQB"] * 3


@pytest.mark.parametrize(
    "change",
    [
        {"estimand": pt.RestrictedMean(1)},
        {"estimand": pt.SurvivalProbability(1.5)},
        {"scenarios": {"entry_grid": functools.partial(make_cohort, scenario="nonlinear")}},
        {"sample_sizes": 201},
        {"refit": True},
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
    pd.testing.assert_frame_equal(untimed(second), untimed(study(None, n_runs=1, **change)))
    assert second.runs["ci_lower"][0] != first.runs["ci_lower"][0]


def test_an_enlarged_study_computes_only_what_is_new(tmp_path, computed):
    study(tmp_path, n_runs=1)
    computed.clear()
    study(tmp_path, n_runs=2, estimators={"renamed": make_estimator("PQB"), "PL": pt.PLEstimator()})
    assert computed == ["other", "PQB", "other"]


def test_a_resumed_sweep_reads_each_stored_run_once(tmp_path, monkeypatch):
    options = {"estimators": {"PL": pt.PLEstimator()}, "sweep": {"dependence": [0, 0.5, 1]}}
    study(tmp_path, n_runs=2, **options)
    read = []
    starting_with = RunCache.starting_with

    def noting_keys(cache, prefix):
        found = starting_with(cache, prefix)
        read.extend(found)
        return found

    monkeypatch.setattr(RunCache, "starting_with", noting_keys)
    study(tmp_path, n_runs=2, **options)
    assert len(read) == 6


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


def restore(folder, name):
    with closing(sqlite3.connect(folder / "runs.sqlite")) as database:
        database.executescript((ROOT / "tests" / "storage" / "files" / name).read_text())


def stored_rows(folder):
    with closing(sqlite3.connect(folder / "runs.sqlite")) as database:
        return set(database.execute("SELECT * FROM runs"))


@pytest.fixture(scope="module")
def fresh(tmp_path_factory):
    """Today's runs of the stored study, and the cache that holds them."""
    folder = tmp_path_factory.mktemp("fresh")
    with pytest.warns(UserWarning, match="Follow-up is too short"):
        return stored_study(folder), folder


EARLIER = ["cache_format_1.sql", "0.2.0-cache.sql", "0.2.0-6209f34-cache.sql"]
EARLIER += [
    "0.3.0-cache.sql",
    "0.3.0-fb279d1-cache.sql",
    "0.4.0-cache.sql",
    "0.4.0-d19380a-cache.sql",
    "0.5.0-cache.sql",
    "0.5.0-24b040c-cache.sql",
]


@pytest.mark.parametrize("name", EARLIER)
def test_a_cache_of_an_earlier_release_keeps_its_rows_and_gives_todays_numbers(
    tmp_path, name, fresh
):
    restore(tmp_path, name)
    before = stored_rows(tmp_path)
    resumed = untimed(stored_study(tmp_path, scenarios=["paper"]))
    expected = untimed(fresh[0]).query("scenario == 'paper'")
    pd.testing.assert_frame_equal(resumed, expected)
    assert before < stored_rows(tmp_path)


def cached_runs(folder):
    # Another processor may simulate cohorts that differ in the last digit, and so in their digest.
    rows = [
        {"key": key.rpartition("/")[0]} | json.loads(text)[0] for key, text in stored_rows(folder)
    ]
    return pd.DataFrame(rows)


def test_this_revisions_cache_has_todays_keys_and_numbers(tmp_path, fresh):
    """If a number rightly moves, raise RESULTS_REVISION and store a new cache."""
    restore(tmp_path, "0.6.0-cache.sql")
    old, new = (
        cached_runs(folder)
        .drop(columns="seconds")
        .sort_values(["key", "estimate", "truth"], ignore_index=True)
        for folder in (tmp_path, fresh[1])
    )
    pd.testing.assert_frame_equal(new, old, atol=1e-7)


@pytest.fixture(scope="module")
def as_before(tmp_path_factory):
    """The same study under the settings that the changelog gives for the old numbers."""
    old = {
        "bridge": pt.BridgeProcessRegressor(),
        "cap_weights": False,
        "censoring": pt.CensoringWeighter(),
    }
    runs = stored_study(tmp_path_factory.mktemp("as_before"), **old).runs
    return runs.query("estimator != 'sieve'")  # no setting lifts its ceiling


@pytest.mark.parametrize("name", ["0.3.0-fb279d1", "0.4.0-d19380a", "0.5.0-24b040c"])
def test_the_old_settings_give_the_estimates_that_earlier_releases_cached(
    name, tmp_path, as_before
):
    restore(tmp_path, f"{name}-cache.sql")
    columns = ["truth", "estimate", "std_error"]
    gaps = as_before[columns].to_numpy()[:, None] - cached_runs(tmp_path)[columns].to_numpy()
    assert np.abs(gaps).max(axis=2).min(axis=1).max() < 1e-7


SCRIPT = """
import functools, sys, numba, numpy as np, scipy.stats, dataclasses
import sklearn_proxtrunc as pt, pkg.helper
from scipy.stats import norm
from sklearn.base import BaseEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

@numba.njit
def same(x):
    return x

def inside():
    from pkg.helper import shift
    return shift()

@functools.wraps(np.mean)
def wrapped():
    return pkg.helper.shift()

def scenario(get):
    def simulate(n, random_state):
        cohort = pt.datasets.make_cohort(n, random_state=random_state)
        z = cohort.X["z"] ** (get() + same(norm.cdf(0)))
        return dataclasses.replace(cohort, X=cohort.X.assign(z=z))
    return simulate

class Mine(BaseEstimator):
    def fit(self, X, y, *, instruments, censoring, sample_weight=None):
        return self
    def predict(self, X, times):
        return np.exp(inside() * same(norm.cdf(0)) * np.maximum(2 - times, 0) * X[:, 0])

class Announced(FunctionTransformer):
    def fit(self, X, y=None):
        print("fit")
        return super().fit(X)

ways = {"inside": inside, "dotted": lambda: pkg.helper.shift(), "wrapped": wrapped}
scenarios = {name: scenario(get) for name, get in ways.items()} | {"paper": "paper"}
estimators = {"mine": make_pipeline(Announced(), pt.IPQWEstimator(covariates="z", bridge=Mine()))}
options = {"sample_sizes": 100, "n_runs": 3, "n_replicates": 0, "cache": "cache"}
study = pt.run_study(estimators, pt.SurvivalProbability(1), scenarios=scenarios, **options)
print(*study.runs["estimate"])
"""


def test_a_new_process_resumes_until_a_hidden_helper_is_edited(tmp_path):
    def run(shift):
        (tmp_path / "pkg" / "helper.py").write_text(f"def shift():\n    return {shift}\n")
        command = [sys.executable, "-B", "-c", SCRIPT]
        words = subprocess.check_output(command, cwd=tmp_path, text=True).split()
        return words.count("fit"), words[-12:]

    (tmp_path / "pkg").mkdir()
    (n_first, first), (n_resumed, resumed), (n_edited, edited) = run(1), run(1), run(2)
    assert (n_first, n_resumed, n_edited) == (12, 4, 12)
    assert first == resumed
    assert not set(first) & set(edited)


def test_a_read_only_cache_is_read_and_a_full_disk_is_explained(tmp_path, monkeypatch):
    expected, connect = untimed(study(tmp_path, n_runs=2)), sqlite3.connect

    # File permissions do not stop root, so SQLite itself is told to refuse.
    def restricted(pragma):
        def open_database(*arguments, **options):
            database = connect(*arguments, **options)
            database.execute(pragma)
            return database

        monkeypatch.setattr(sqlite3, "connect", open_database)

    restricted("PRAGMA query_only = 1")
    pd.testing.assert_frame_equal(untimed(study(tmp_path, n_runs=2)), expected)
    restricted("PRAGMA max_page_count = 1")
    with pytest.raises(OSError, match=r"runs\.sqlite.*full.*already stored there are safe"):
        study(tmp_path, n_runs=30)


def test_a_cache_that_cannot_be_read_is_left_alone(tmp_path):
    with closing(sqlite3.connect(tmp_path / "runs.sqlite")) as database:
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(ValueError, match="later version"):
        study(tmp_path)
    (tmp_path / "runs.sqlite").write_text("not a database, but long enough to have a header")
    with pytest.raises(ValueError, match="another `cache` folder"):
        study(tmp_path)


DISTRIBUTIONS = {
    "rv_discrete": lambda top: scipy.stats.rv_discrete(values=([0, top], [0.5, 0.5])),
    "frozen": lambda top: scipy.stats.rv_discrete(values=([0, top], [0.5, 0.5]))(),
    "rv_histogram": lambda top: scipy.stats.rv_histogram(([1, 2], [0, 1, top]), density=False),
    "multivariate": lambda top: scipy.stats.multivariate_normal([0, top]),
}


@pytest.mark.parametrize("make", DISTRIBUTIONS.values(), ids=DISTRIBUTIONS)
def test_a_distribution_is_known_by_its_values(make):
    used = make(2)
    used.rvs(size=3, random_state=0)
    assert fingerprint(used) == fingerprint(make(2)) != fingerprint(make(3))


@pytest.mark.parametrize("kind", ["rv_discrete", "rv_histogram"])
def test_a_scenario_whose_distribution_changes_gives_fresh_results(kind, tmp_path):
    def runs(top, cache):
        delay = DISTRIBUTIONS[kind](top)

        def scenario(n_samples, random_state):
            cohort = pt.datasets.make_cohort(n_samples, random_state=random_state)
            cohort.y["time"] += delay.rvs(size=n_samples, random_state=random_state) / 10
            return cohort

        options = {"scenarios": {"delayed": scenario}, "n_runs": 3, "n_replicates": 0}
        estimators = {"PL": pt.PLEstimator()}
        return untimed(pt.run_study(estimators, pt.SurvivalProbability(1), cache=cache, **options))

    assert not runs(2, tmp_path).equals(runs(3, tmp_path))
    pd.testing.assert_frame_equal(runs(3, tmp_path), runs(3, None))


def test_annotations_held_as_a_function_do_not_change_a_class():
    """Python 3.14 holds them so, with a closure that differs in every process."""

    def make():
        namespace = np.random.default_rng().random()
        return type("Own", (pt.PLEstimator,), {"__annotate_func__": lambda format: namespace})

    assert fingerprint(make()()) == fingerprint(make()())


@pytest.mark.parametrize("damage", ["pages", "text"])
def test_a_damaged_cache_is_named(tmp_path, damage):
    study(tmp_path)
    path = tmp_path / "runs.sqlite"
    if damage == "pages":
        path.write_bytes(path.read_bytes()[:4096].ljust(path.stat().st_size, b"\xff"))
    else:
        with closing(sqlite3.connect(path)) as database, database:
            database.execute("UPDATE runs SET records = '[{'")
    with pytest.raises(ValueError, match=r"runs\.sqlite is damaged.*another `cache` folder"):
        study(tmp_path)
