"""Columns and rows that are sound, and that could be misread or wrongly objected to."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import sklearn_proxtrunc as pt
from sklearn_proxtrunc._regression.baseline import Baseline
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import (
    AT_ONE,
    ROLES,
    assert_close,
    ignore_diagnostics,
    make_estimator,
    messages,
    outcome,
    random_weights,
    recorded,
    split_rows,
    with_gaps,
)

Cox = pt.PopulationCoxRegressor
PL = pt.PLEstimator()
ROWS = np.arange(800)


def test_a_column_that_is_constant_in_each_arm_has_an_sd_of_0_and_no_difference(cohort):
    X = pd.DataFrame({"arm": ROWS % 2, "dose": 10.1 + 20 * (ROWS % 2), "same": 0.3})
    table = pt.describe_population(PL, X, cohort.y, by="arm", sample_weight=random_weights(800))
    assert (table[["sd", "population_sd"]] == 0).all(axis=None)
    differences = table.groupby("column")[["std_difference", "population_std_difference"]].first()
    assert differences.loc["dose"].isna().all()
    assert (differences.loc["same"] == 0).all()
    assert max(map(len, pt.format_table(table).to_numpy().ravel())) < 20


@pytest.mark.parametrize(
    "labels",
    [
        pd.Timestamp("2020-01-01") + pd.to_timedelta(ROWS % 3, "D"),
        np.array([10**17 + int(row % 3) for row in ROWS], dtype=object),
    ],
    ids=["dates", "long identifiers"],
)
def test_stratify_reads_labels_as_by_does(labels, cohort):
    tables = [cohort.X.assign(site=site) for site in (labels, ROWS % 3)]
    curves = [
        Cox(predictors="z", stratify="site").fit(X, cohort.y).predict_survival_function(X[:3], True)
        for X in tables
    ]
    assert_close(*curves, 1e-12)


def test_split_rows_are_sound_in_the_usual_cox_model_with_people_as_clusters(cohort):
    X, y = split_rows(cohort, [0.5, 1])
    whole = Cox(predictors="z").fit(cohort.X, cohort.y)
    split = Cox(predictors="z").fit(X, y, clusters=X.index)
    assert_close(split.covariance_, whole.covariance_, 1e-10)


def test_split_rows_draw_a_warning_unless_the_clusters_name_the_people(cohort):
    X, y = split_rows(cohort, [0.5, 1])
    for analyse in (
        lambda: Cox(predictors="z").fit(X, y),
        lambda: Cox(predictors="z").fit(X, y, clusters=np.arange(len(X)) // 7),
    ):
        with recorded() as caught:
            analyse()
        assert "follow-up seems split" in messages(caught)


@pytest.mark.parametrize("is_same_person", [True, False])
def test_rows_that_are_split_at_each_persons_own_time_are_known_by_their_columns(
    is_same_person, cohort
):
    whole = pd.DataFrame(cohort.y)
    middle = (whole["entry"] + whole["time"]) / 2
    y = pd.concat([whole.assign(time=middle, event=False), whole.assign(entry=middle)])
    X = pd.concat([cohort.X, cohort.X if is_same_person else cohort.X + 0.001])
    with recorded() as caught:
        Cox(predictors="z").fit(X, y)
    assert ("follow-up seems split" in messages(caught)) == is_same_person


def test_a_bridge_refuses_split_rows_with_people_as_clusters(cohort):
    X, y = split_rows(cohort, [0.5, 1])
    with recorded(), pytest.raises(ValueError, match="follow-up is split.*Merge each person's"):
        Cox(make_estimator("PEB")).fit(X, y, clusters=X.index)


@ignore_diagnostics
def test_a_row_that_stands_for_much_of_the_target_is_capped_or_named_as_the_cause_of_no_overlap():
    cohort = make_cohort(3000, scenario="exposure", random_state=104)
    X = cohort.X.assign(toss=np.random.default_rng(104).integers(2, size=3000))
    peb = make_estimator("PEB", ROLES | {"covariates": ["x", "z"]})
    gap = pt.Difference(AT_ONE, by="toss", groups=(1, 0), adjust="z")
    lower, upper = pt.bootstrap(peb, X, cohort.y, gap, refit=False).conf_int()
    assert lower < 0 < upper
    peb.set_params(cap_weights=False)
    with pytest.raises(ValueError, match=r"makes 1 row \(position 1489\) stand for"):
        pt.bootstrap(peb, X, cohort.y, gap, refit=False)
    others = np.arange(3000) != 1489
    lower, upper = pt.bootstrap(peb, X[others], cohort.y[others], gap, refit=False).conf_int()
    assert lower < 0 < upper


def test_sound_cohorts_with_heavy_truncation_seldom_draw_the_warning_about_late_entry():
    peb = make_estimator("PEB", ROLES | {"covariates": ["x", "z"]})
    with recorded() as caught:
        for seed in range(40):
            cohort = make_cohort(5000, scenario="exposure", random_state=seed)
            peb.fit(cohort.X, cohort.y)
    assert messages(caught).count("survive to the last entry") <= 2


@ignore_diagnostics
def test_the_weights_can_be_named_wherever_a_table_is_given(cohort):
    X = cohort.X.assign(weight=random_weights(800))
    peb = make_estimator("PEB")
    gappy = with_gaps(cohort, ["z"]).assign(weight=X["weight"])
    for use in (
        lambda w: pt.bootstrap(peb, X, cohort.y, AT_ONE, sample_weight=w, refit=False).std_error,
        lambda w: peb.fit(X, cohort.y, w).score(X, cohort.y, w),
        lambda w: Cox(predictors="z").fit(X, cohort.y, w).score(X, cohort.y, w),
        lambda w: pt.impute(gappy, cohort.y, sample_weight=w, random_state=0)[0]["z"],
    ):
        assert_close(use("weight"), use(X["weight"].to_numpy()), 0)
    assert "weight" not in Cox().fit(X, cohort.y, "weight").summary()["term"].tolist()


def test_a_comparison_equals_itself(cohort):
    result = pt.compare({"PL": PL}, None, cohort.y, AT_ONE, refit=False)
    assert result == result
    assert result in {result}


def test_the_curves_of_many_matched_sets_tabulate_no_baseline_until_they_are_read(monkeypatch):
    cohort = make_cohort(8000, random_state=0)
    X = cohort.X.assign(matched=np.arange(8000) // 4)
    with recorded():
        # Each set must be followed from the start until the time that is asked about.
        y = outcome(
            0, np.where(X.index % 4, cohort.y["time"], 99), cohort.y["event"] & (X.index % 4 > 0)
        )
        cox = Cox(predictors="z", stratify="matched").fit(X, y)
        calls = []
        tabulate = Baseline.cumulative
        monkeypatch.setattr(
            Baseline, "cumulative", lambda *given: calls.append(1) or tabulate(*given)
        )
        curves = cox.predict_survival_function(X)
        assert not calls
        expected = cox.predict_survival_function(X[:40], True, times=[1.5])[:, 0]
    assert_close([curve(1.5) for curve in curves[:40]], expected, 1e-12)


def test_polars_widest_integers_are_numbers(cohort):
    X = pl.DataFrame({"count": pl.Series(ROWS % 9, dtype=pl.Int128)})
    expected = Cox().fit(X.cast(pl.Float64), cohort.y).coef_
    assert_close(Cox().fit(X, cohort.y).coef_, expected, 0)
