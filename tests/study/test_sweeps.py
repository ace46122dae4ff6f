"""Sweeps, stated truths and narrowed figures."""

import dataclasses
import functools
import itertools
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import SimulatedCohort, make_cohort

from ..helpers import AT_ONE, assert_close, legend, make_estimator

QUICK = {"n_runs": 3, "sample_sizes": 300, "refit": False}
PL = {"PL": pt.PLEstimator()}
RATIOS = pt.HazardRatio(["x", "z"], horizon=2)


@pytest.fixture(scope="module")
def swept():
    return pt.run_study(
        {name: make_estimator(name) for name in ("PL", "PEB", "EntryCox")},
        {"S": AT_ONE, "mean": pt.RestrictedMean(1)},
        scenarios=["paper", "fading"],
        sweep={"proxy_noise": np.array([1, 0.25]), "dependence": [0, 1]},
        **QUICK,
    )


def test_a_sweep_is_its_scenarios_with_each_value(swept):
    simulate = functools.partial(make_cohort, scenario="fading", proxy_noise=0.25, dependence=0)
    alone = pt.run_study({"PEB": make_estimator("PEB")}, AT_ONE, scenarios={"": simulate}, **QUICK)
    cell = "scenario == 'fading' and proxy_noise == 0.25 and dependence == 0"
    runs = swept.runs.query(f"{cell} and estimator == 'PEB' and estimand == 'S'")
    assert_close(runs["estimate"], alone.runs["estimate"], 1e-12)
    summary = pickle.loads(pickle.dumps(swept)).summary(baseline="PL")
    assert list(summary)[:4] == ["scenario", "proxy_noise", "dependence", "n_samples"]
    assert len(summary) == 2 * 4 * 3 * 2
    assert (summary.query("estimator == 'PL'")["rmse_ratio"] == 1).all()
    assert list(pt.format_table(swept))[1:3] == ["proxy_noise", "dependence"]
    assert "horizon 1" in repr(swept)


def test_a_cached_sweep_can_grow(tmp_path):
    run = functools.partial(pt.run_study, {"PEB": make_estimator("PEB")}, AT_ONE, **QUICK)
    first = run(sweep={"proxy_noise": [1]}, cache=tmp_path).runs
    grown = run(sweep={"proxy_noise": [0.5, 1]}, cache=tmp_path).runs
    assert grown["seconds"].tolist()[3:] == first["seconds"].tolist()
    assert_close(grown["estimate"], run(sweep={"proxy_noise": [0.5, 1]}).runs["estimate"], 1e-12)


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ({"noise": [1]}, "'paper' cannot be swept.*'noise'"),
        ({"n_samples": [10]}, "belong in `sample_sizes`"),
        ({"proxy_noise": 1}, "needs a list"),
        ({"proxy_noise": []}, "needs a list"),
        ([0.5, 1], "must be a dict"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_run(sweep, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pt.run_study(PL, AT_ONE, sweep=sweep)


def any_keyword(size, random_state, **_):
    return make_cohort(size, random_state=random_state)


def test_no_column_of_any_table_can_be_swept():
    peb = make_estimator("PEB").set_params(covariates=["x", "z"])
    search = GridSearchCV(peb, {"bridge__max_steps": [20]}, cv=2)
    estimands = {"S": AT_ONE, "mean": pt.RestrictedMean(1), "q": pt.Quantile(0.5), "HR": RATIOS}
    study = pt.run_study(PL | {"search": search}, estimands, scenarios="exposure", **QUICK)
    tables = [study.runs, study.summary(baseline="PL", seconds=True), study.choices()]
    columns = {column for table in [*tables, pt.format_table(study)] for column in table}
    for name in columns | {"baseline_error", "group", "own_mcse", "size"}:
        with pytest.raises(ValueError, match=f"cannot vary '{re.escape(name)}'"):
            pt.run_study(PL, AT_ONE, scenarios={"": any_keyword}, sweep={name: [1]}, **QUICK)


@pytest.mark.parametrize("name", ["factor", "reference", "variant", "place"])
def test_a_keyword_that_only_other_tables_use_is_one_column(name):
    study = pt.run_study(PL, AT_ONE, scenarios={"": any_keyword}, sweep={name: [1, 2]}, **QUICK)
    assert list(pt.format_table(study))[:4] == ["Scenario", name, "Sample size", "Estimator"]
    assert legend(study.plot().ax_[2]) == ["PL"]


@pytest.mark.parametrize(
    "options",
    [
        {"estimators": {1: pt.PLEstimator(), "1": pt.KMEstimator()}},
        {"estimand": {1: AT_ONE, "1": pt.RestrictedMean(1)}},
        {"scenarios": {1: "paper", "1": "fading"}},
        {"sweep": {"dependence": [1, "1"]}},
    ],
)
def test_names_that_print_alike_are_refused(options):
    with pytest.raises(ValueError, match="both 1 and '1'"):
        pt.run_study(**{"estimators": PL, "estimand": AT_ONE} | options | QUICK)


CURVE = pt.SurvivalProbability(np.linspace(0.1, 2, 300))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"n_runs": 10_000, "sweep": {"proxy_noise": range(100), "dependence": range(100)}},
            "10,000 runs times 10,000 settings of the sweep has 100,000,000 rows",
        ),
        ({"sweep": dict.fromkeys("abcd", range(1000))}, "1,000,000,000,000 settings"),
        ({"n_runs": 10**30}, "limit is 2,000,000"),
        (
            {"n_runs": 10**5, "sample_sizes": range(100, 110), "scenarios": ["paper", "fading"]}
            | {"estimators": PL | {"KM": pt.KMEstimator()}},
            "2 scenarios times 10 sizes times 2 estimators",
        ),
        ({"n_runs": 10_000, "estimand": CURVE}, "300 points"),
        ({"n_replicates": 10**6, "estimand": {"a": CURVE, "b": CURVE}}, "replicates at 600 points"),
    ],
)
def test_the_limits_are_on_products(options, message):
    with pytest.raises(ValueError, match=message):
        pt.run_study(**{"estimators": PL, "estimand": AT_ONE} | options)


def test_a_figure_has_the_sweep_on_its_axis_and_can_be_narrowed(swept):
    chosen = {"estimators": ["PEB", "PL"], "estimands": "S", "scenarios": ["fading"]}
    display = swept.plot(against="proxy_noise", metrics=["bias"], **chosen)
    assert legend(display.ax_[0]) == ["PEB", "PL"]
    titles = [panel.get_title("left") for panel in display.ax_]
    assert titles == [f"fading, dependence = {value}, S, n = 300, time 1" for value in (0, 1)]
    line = display.ax_[1].containers[0][0]
    expected = display.table.query("estimator == 'PEB' and dependence == 1")[::-1]
    assert_close(line.get_xydata(), expected[["proxy_noise", "bias"]], 1e-12)
    assert len(swept.plot(**chosen).ax_[0].get_yticklabels()) == 4
    with pytest.raises(KeyError, match="No estimator is named 'PQB'"):
        swept.plot(estimators="PQB")


@pytest.mark.parametrize("against", [None, "n_samples"])
def test_equal_estimators_and_close_sizes_do_not_overprint(against):
    same = {f"PL {copy}": pt.PLEstimator() for copy in range(6)}
    study = pt.run_study(same, AT_ONE, sample_sizes=[100, 105, 110, 1000], n_runs=2, refit=False)
    display = study.plot(against=against)
    display.figure_.draw_without_rendering()
    panel = display.ax_[0]
    lines = [container[0] for container in panel.containers]
    places = [line.get_transform().transform(line.get_xydata())[0] for line in lines]
    assert np.linalg.norm(np.diff(places, axis=0), axis=1).min() > 5
    for labels in (panel.get_xticklabels(), panel.get_yticklabels()):
        boxes = [label.get_window_extent() for label in labels]
        assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def stating(truths, kind=SimulatedCohort):
    def simulate(n_samples, random_state):
        cohort = make_cohort(n_samples, scenario="exposure", random_state=random_state)
        return kind(cohort.X, cohort.y, truths=truths)

    return {"mine": simulate}


def stated(estimand):
    return pd.Series({"z": 3.0, "x": 2.0}) if isinstance(estimand, pt.HazardRatio) else 0.25


class OwnTruth(SimulatedCohort):
    def truth(self, estimand, *, where=None):
        return stated(estimand)


@pytest.mark.parametrize("scenarios", [stating(stated), stating(None, OwnTruth)])
def test_stated_truths_serve_every_estimand(scenarios):
    estimands = {"S": AT_ONE, "gap": pt.Difference(AT_ONE, by="x", groups=(1, 0)), "HR": RATIOS}
    estimators = {"PL": pt.PLEstimator(start_time=0.1)}
    summary = pt.run_study(estimators, estimands, scenarios=scenarios, **QUICK).summary()
    assert_close(summary["truth"], [0.25, 0.25, np.log(2), np.log(3)], 1e-12)


def test_a_subclasss_truth_can_build_on_the_true_log_ratios():
    class Squared(SimulatedCohort):
        def truth(self, estimand, *, where=None):
            return np.exp(2 * self.true_log_hazard_ratios(["x", "z"], 2))

    runs = pt.run_study(PL, RATIOS, scenarios=stating(stated, Squared), **QUICK).summary()
    assert_close(runs["truth"], np.log([4, 9]), 1e-12)


def test_what_is_not_stated_is_computed():
    cohort = make_cohort(100, scenario="exposure", random_state=0)
    partly = dataclasses.replace(cohort, truths={AT_ONE: 0.25}.get)
    assert partly.truth(AT_ONE) == 0.25
    assert partly.truth(pt.Quantile(0.5)) == cohort.truth(pt.Quantile(0.5))
    assert partly.truth(AT_ONE, where={"x": 1}) == cohort.truth(AT_ONE, where={"x": 1})


@pytest.mark.parametrize(
    ("answer", "estimand", "message"),
    [
        (0.5, pt.SurvivalProbability([1, 2]), "must be 2 numbers"),
        (None, AT_ONE, "is not known"),
        ([-0.2, 0.4], RATIOS, "not their logarithms"),
        (pd.Series({"x": 1, "y": 2}), RATIOS, "are labelled"),
    ],
)
def test_a_bad_truth_is_refused(answer, estimand, message):
    with pytest.raises(ValueError, match=message):
        stating(lambda _: answer)["mine"](100, 0).truth(estimand)
