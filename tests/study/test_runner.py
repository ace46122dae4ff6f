import dataclasses

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from joblib import parallel_config
from sklearn.model_selection import GridSearchCV

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import AT_ONE, TIMES, Fragile, TrueBridge, assert_close, make_estimator, untimed

GRID = {
    "scenarios": ["paper", "entry_grid"],
    "sample_sizes": [200, 300],
    "n_runs": 3,
    "n_replicates": 10,
}


def run(**options):
    estimators = {name: make_estimator(name) for name in ("PQB", "PEB", "PL")}
    return pt.run_study(estimators, TIMES, **GRID | options)


@pytest.fixture(scope="module")
def serial():
    return run()


def test_two_workers_give_the_same_numbers(serial):
    assert len(serial.runs) == 2 * 2 * 3 * 3 * 3
    pd.testing.assert_frame_equal(untimed(run(n_jobs=2)), untimed(serial), check_exact=True)


def test_a_dask_cluster_gives_the_same_numbers(serial, cohort):
    def replicates():
        pqb = make_estimator("PQB")
        return pt.bootstrap(
            pqb, cohort.X, cohort.y, AT_ONE, n_replicates=100, random_state=0
        ).replicates

    def n_tasks(client):
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    expected, loopback = replicates(), {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **loopback) as cluster,
        Client(cluster) as client,
        parallel_config(backend="dask"),
    ):
        np.testing.assert_array_equal(replicates(), expected)
        after_bootstrap = n_tasks(client)
        pd.testing.assert_frame_equal(untimed(run()), untimed(serial), check_exact=True)
        assert 0 < after_bootstrap < n_tasks(client)


def test_estimators_share_cohorts_and_cells_stand_alone(serial):
    twins = pt.run_study(
        {"a": pt.PLEstimator(), "PL": pt.PLEstimator()}, TIMES, **GRID | {"sample_sizes": 300}
    )
    columns = ["estimate", "std_error"]
    expected = serial.runs.query("estimator == 'PL' and n_samples == 300")[columns]
    for _, runs in twins.runs.groupby("estimator"):
        assert_close(runs[columns], expected, 0)
    assert not expected["estimate"].duplicated().any()


def test_summary_matches_its_definitions():
    study = pt.run_study(
        {"PL": pt.PLEstimator()}, AT_ONE, sample_sizes=200, n_runs=100, n_replicates=16, level=0.8
    )
    runs, row = study.runs, study.summary().iloc[0]
    error = runs["estimate"].to_numpy() - 0.46321368
    covered = np.mean(abs(error) <= 1.2815516 * runs["std_error"])
    expected = {
        "bias": error.mean(),
        "bias_mcse": error.std(ddof=1) / 10,
        "sd": error.std(ddof=1),
        "rmse": np.sqrt(np.mean(error**2)),
        "rmse_mcse": np.std(error**2, ddof=1) / 20 / np.sqrt(np.mean(error**2)),
        "mean_std_error": runs["std_error"].mean(),
        "coverage": covered,
        "coverage_mcse": np.sqrt(covered * (1 - covered) / 99),
    }
    assert_close(row[list(expected)].astype(float), list(expected.values()), 1e-7)
    assert_close(row["sd_mcse"] / (row["sd"] / np.sqrt(200)), 1, 0.35)  # the normal theory's value
    assert "100 simulated cohorts" in repr(study)


def with_latent(n_samples, random_state):
    if n_samples == 50:
        raise MemoryError("no room")
    cohort = make_cohort(n_samples, random_state=random_state)
    return dataclasses.replace(cohort, X=cohort.X.assign(u=cohort.latent))


def test_failed_cells_are_reported_and_the_rest_goes_on():
    estimators = {
        "oracle": pt.IPQWEstimator(covariates=["z", "u"], bridge=TrueBridge()),
        "PL": pt.PLEstimator(),
    }
    options = {"sample_sizes": [50, 200], "n_runs": 2, "n_replicates": 0}
    with pytest.warns(
        UserWarning, match="oracle failed in 2 runs of paper at n = 200.*'u'"
    ) as caught:
        study = pt.run_study(
            estimators, AT_ONE, scenarios={"paper": "paper", "seen": with_latent}, **options
        )
    table = study.summary()
    assert len(caught) == 1
    assert table["n_failed"].tolist() == [2, 0, 2, 0, 2, 2, 0, 0]
    assert table["bias"].isna().tolist() == (table["n_failed"] > 0).tolist()
    assert "MemoryError: no room" in repr(study)


def test_failed_replicates_are_reported():
    estimators = {"fragile": make_estimator("PQB", bridge=Fragile(1))}
    with pytest.warns(UserWarning, match="2 rows of `runs` lost replicates"):
        study = pt.run_study(estimators, AT_ONE, sample_sizes=200, n_runs=2, n_replicates=30)
    assert study.runs["n_failed_replicates"].between(1, 28).all()


def test_a_start_that_the_truth_does_not_share_is_counted_as_a_warning():
    estimators = {start: pt.PLEstimator(start_time=start) for start in (0.001, 0.5)}
    study = pt.run_study(estimators, AT_ONE, n_runs=2, n_replicates=0)
    assert study.summary()["n_warned"].tolist() == [0, 2]


def test_warnings_are_recorded_and_searches_run_on_each_cohort():
    pqb = make_estimator("PQB", censoring=pt.CensoringWeighter())
    estimators = {"search": GridSearchCV(pqb, {"ipcw": ["time-varying"]}, cv=2), "PQB": pqb}
    options = {"scenarios": "short_follow_up", "sample_sizes": 400, "n_runs": 2, "n_replicates": 0}
    table = pt.run_study(estimators, AT_ONE, **options).summary()
    assert table["n_warned"].tolist() == [2, 2]
    assert table["bias"][0] == table["bias"][1]


@pytest.mark.parametrize(
    "options", [{"scenarios": "papr"}, {"sample_sizes": [0.5]}, {"n_replicates": 1}, {"level": 95}]
)
def test_bad_settings_fail_at_once(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}` must be"):
        run(**options)
