"""The assumption checks, the advice that they give, and censoring on the origin's clock."""

import functools
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis

import sklearn_proxtrunc as pt
from sklearn_proxtrunc._estimators import checked_fit
from sklearn_proxtrunc.datasets import make_cohort

from .. import oracle
from ..helpers import (
    AT_ONE,
    ROLES,
    TIMES,
    ProductLimitRatio,
    assert_close,
    categories,
    make_estimator,
    messages,
    outcome,
    random_weights,
    recorded,
)

pytestmark = pytest.mark.filterwarnings("error::sklearn_proxtrunc.AssumptionWarning")
proximal = pytest.mark.parametrize("name", ["PQB", "PEB"])
ENTRY, ORIGIN = pt.CensoringWeighter(), pt.CensoringWeighter(clock="origin")
LINEAR, SIEVE = pt.BridgeProcessRegressor(max_steps=200), pt.SieveBridgeRegressor(max_steps=200)


@functools.cache
def large(scenario):
    return make_cohort(40_000, scenario=scenario, random_state=0)


def checks(estimator, cohort, **options):
    return (
        pt.check_assumptions(estimator, cohort.X, cohort.y, **options).summary().set_index("check")
    )


def bias(estimator, cohort):
    return estimator.fit(cohort.X, cohort.y).estimate(AT_ONE) - cohort.truth(AT_ONE)


@proximal
@pytest.mark.parametrize(
    ("scenario", "direction"),
    [("two_factors", "lower"), ("entry_affects_event", "lower"), ("drifting_proxy", "raise")],
)
def test_leftover_entry_effects_warn_and_give_the_direction_of_the_bias(name, scenario, direction):
    with pytest.warns(pt.AssumptionWarning, match=f"enter later.*would {direction} survival"):
        error = bias(make_estimator(name, bridge=LINEAR), large(scenario))
    assert error * (1 if direction == "lower" else -1) > 0.03


@proximal
@pytest.mark.parametrize("scenario", ["proportional_hazards", "nonlinear"])
def test_a_wrong_form_names_the_sieve_which_mends_it(name, scenario):
    with pytest.warns(pt.AssumptionWarning, match="wrong form.*SieveBridgeRegressor"):
        before = bias(make_estimator(name, bridge=LINEAR), large(scenario))
    assert abs(bias(make_estimator(name, bridge=SIEVE), large(scenario))) < 0.7 * before


def test_a_misfit_that_barely_moves_survival_is_not_flagged():
    rng = np.random.default_rng(0)
    z = rng.uniform(-1, 1, 30_000)
    # The hazard is curved in z, but entry has nothing to do with z, so no bridge is needed.
    entry, time = rng.uniform(0, 0.5, len(z)), rng.exponential(1 / (0.5 + 0.5 * z**2))
    seen = entry < time
    y = outcome(entry[seen], time[seen], seen[seen])
    additive = pt.PEBEstimator(covariates=[0], bridge=pt.BridgeProcessRegressor())
    table = pt.check_assumptions(additive, z[seen, None], y).summary()
    form = table.set_index("check").loc["form"]
    assert form["pvalue"] < 1e-6
    assert form["verdict"] == "passed"
    assert "matters little" in form["finding"]


def test_each_check_prints_its_interval_and_a_powerless_pass_is_inconclusive():
    cohort = make_cohort(2000, random_state=0)
    table = checks(make_estimator("PEB"), cohort)
    assert table["verdict"].tolist() == ["inconclusive", "passed", "passed", "passed"]
    assert not table["flagged"].any()
    for row in table.itertuples():
        assert f"{row.ci_lower:.2f} to {row.ci_upper:.2f}" in row.finding
    assert "do not clearly shrink it from 1.12" in table.loc["entry", "finding"]


@pytest.mark.parametrize(
    ("name", "scenario", "verdict"),
    [
        ("PQB", "closing_date", "flagged"),
        ("PQB", "censoring_before_entry", "flagged"),
        # PEB takes the user's word that nobody is lost before entry, which no data can refute.
        ("PEB", "censoring_before_entry", "inconclusive"),
    ],
)
@pytest.mark.filterwarnings("ignore::sklearn_proxtrunc.PositivityWarning")
def test_the_censoring_check_names_the_clock_that_mends_it(name, scenario, verdict):
    estimator = make_estimator(name, bridge=LINEAR, censoring=ENTRY)
    found = checks(estimator, large(scenario)).loc["censoring"]
    assert found["verdict"] == verdict
    assert "would lower" in found["finding"] + found["advice"]
    assert "clock='origin'" in found["advice"]
    with recorded() as caught:
        before = bias(estimator, large(scenario))
    assert (found["advice"] in messages(caught)) == (verdict == "flagged")
    after = bias(make_estimator(name, bridge=LINEAR, censoring=ORIGIN), large(scenario))
    assert before - after > 0.008
    assert abs(after) < 0.016  # three SDs


@pytest.mark.parametrize(
    ("name", "advice"), [("PQB", "clock='entry'"), ("PEB", "censoring=CensoringWeighter()")]
)
def test_the_origins_clock_is_objected_to_where_it_does_not_fit(name, advice):
    found = checks(make_estimator(name, bridge=LINEAR, censoring=ORIGIN), large("paper")).loc[
        "censoring"
    ]
    assert found["flagged"]
    assert advice in found["advice"]


def test_the_entry_model_mends_what_the_entry_check_finds_in_ipqw():
    with pytest.warns(pt.AssumptionWarning, match="enter later.*Use EntryCoxEstimator"):
        assert bias(pt.IPQWEstimator(covariates="z", bridge=LINEAR), large("paper")) > 0.04
    # The hazards add up here, so the ratio of entry drifts a little.
    with pytest.warns(pt.AssumptionWarning, match="ratio of entry falls over time"):
        assert abs(bias(pt.EntryCoxEstimator(covariates="z"), large("paper"))) < 0.016


@pytest.mark.parametrize(
    ("name", "scenario"),
    [(name, s) for name in ("PQB", "PEB") for s in ("paper", "weak_proxies", "entry_grid")]
    + [("PEB", s) for s in ("short_follow_up", "censoring_by_z", "closing_date")],
)
def test_sound_cohorts_are_not_flagged(name, scenario):
    table = checks(make_estimator(name, bridge=LINEAR), large(scenario))
    assert table.index.tolist() == ["entry", "form", "censoring", "onset"]
    assert not table["flagged"].any()


@proximal
def test_a_censoring_finding_survives_a_cohort_with_no_events(name, cohort):
    y = outcome(cohort.y["entry"], np.random.default_rng(0).uniform(2, 3, 800), np.zeros(800))
    with recorded():
        table = checks(make_estimator(name, censoring=ENTRY), replace(cohort, y=y))
    assert table.loc["censoring", "pvalue"] < 0.01


def test_p_values_are_uniform_where_the_assumptions_hold():
    cohorts = (make_cohort(600, random_state=seed) for seed in range(120))
    with recorded():
        pvalues = pd.DataFrame(
            [checks(make_estimator("PEB"), cohort)["pvalue"] for cohort in cohorts]
        )
    assert_close(pvalues.mean(), 0.5, 0.08)  # three SDs


def test_without_columns_the_entry_check_is_coxs_score_test(cohort):
    y, weight = cohort.y, random_weights(len(cohort.y))
    found = checks(pt.PLEstimator(), cohort, sample_weight=weight)
    ratio, pvalue = oracle.score_test(y["entry"], y["time"], y["event"], y["entry"], weight)
    assert found.index.tolist() == ["entry", "onset"]
    assert_close(found.loc["entry", "hazard_ratio"], ratio, 0.01)
    assert_close(np.log10(found.loc["entry", "pvalue"]), np.log10(pvalue), 0.1)


@pytest.mark.parametrize("clock", ["entry", "origin"])
def test_the_censoring_check_is_coxs_score_test(clock, cohort):
    y, weight = cohort.y, random_weights(len(cohort.y))
    start = y["entry"] * (clock == "entry")
    expected = oracle.score_test(
        y["entry"] - start, y["time"] - start, ~y["event"], y["entry"], weight
    )
    with recorded():
        found = checks(
            make_estimator("PQB", censoring=pt.CensoringWeighter(clock=clock)),
            cohort,
            sample_weight=weight,
        )
    np.testing.assert_allclose(
        found.loc["censoring", ["hazard_ratio", "pvalue"]].astype(float), expected, rtol=1e-6
    )


def test_rows_present_twice_count_once_as_clusters(cohort):
    twice = np.tile(np.arange(len(cohort.y)), 2)
    # The sieve's ridge is counted in rows, so twice the rows would be another bridge.
    estimator = make_estimator("PEB", bridge=pt.BridgeProcessRegressor())
    once = checks(estimator, cohort)
    doubled = pt.check_assumptions(
        estimator, cohort.X.iloc[twice], cohort.y[twice], clusters=twice
    ).summary()
    widths = [np.log(table["ci_upper"] / table["ci_lower"]).to_numpy() for table in (doubled, once)]
    assert_close(widths[0] / widths[1], 1, 0.1)  # without the clusters it is 0.71


def test_strata_tell_apart_clusters_with_the_same_label(cohort):
    rows, estimator = np.arange(len(cohort.y)), make_estimator("PEB")
    nested = checks(estimator, cohort, clusters=rows % 2, strata=rows // 20)
    pd.testing.assert_frame_equal(
        nested, checks(estimator, cohort, clusters=rows // 20 * 2 + rows % 2)
    )


def test_pipelines_give_the_same_checks_and_a_users_learner_gets_them_all(cohort):
    pipeline = make_pipeline(StandardScaler(), make_estimator("PQB")).set_output(transform="pandas")
    assert_close(
        checks(pipeline, cohort)["pvalue"], checks(make_estimator("PQB"), cohort)["pvalue"], 1e-8
    )
    assert checks(make_estimator("PEB", bridge=ProductLimitRatio()), cohort).index.tolist() == [
        "entry",
        "form",
        "censoring",
        "onset",
    ]


@pytest.mark.parametrize("name", ["PL", "KM", "Naive"])
def test_baselines_are_checked_but_never_warn(name):
    assert checks(make_estimator(name), large("paper")).loc["entry", "flagged"]
    assert bias(make_estimator(name), large("paper")) > 0.05


def test_checks_run_once_for_a_fit_and_mark_the_rows(monkeypatch):
    cohort = make_cohort(3000, scenario="nonlinear", random_state=0)
    runs = []
    run = checked_fit.run_checks
    monkeypatch.setattr(checked_fit, "run_checks", lambda *given: runs.append(1) or run(*given))
    estimators = {"PEB": make_estimator("PEB", bridge=LINEAR), "PL": pt.PLEstimator()}
    with recorded() as caught:
        result = pt.compare(estimators, cohort.X, cohort.y, AT_ONE, n_replicates=16)
        fit = estimators["PEB"].fit(cohort.X, cohort.y)
        fit.estimate(AT_ONE), fit.survival_function_(1)
    assert (len(runs), categories(caught)) == (2, [pt.AssumptionWarning] * 3)
    assert result.summary()["warning"].tolist() == ["AssumptionWarning", ""]


def test_the_result_prints_and_draws_the_leftover_effect():
    cohort = large("paper")
    result = pt.check_assumptions(make_estimator("PEB", bridge=LINEAR), cohort.X, cohort.y)
    assert all("Passing proves nothing" in text for text in (repr(result), result._repr_html_()))
    display = result.plot()
    plt.close("all")
    assert display.table["stage"].tolist() == ["Unadjusted", "Covariates only", "With the proxies"]
    assert (display.table["ci_lower"] > 1).tolist() == [True, True, False]


@proximal
def test_an_event_proxy_residualised_on_entry_warns(name):
    cohort = large("paper")
    X, y = cohort.X.assign(age=cohort.y["entry"]), cohort.y.copy()
    y["time"][:3] = y["entry"][:3]  # dropped rows must not hide it
    with recorded() as caught:
        estimates = [
            make_estimator(name, bridge=LINEAR)
            .fit(pt.Residualizer(columns=column, on="age").fit_transform(X), y)
            .estimate(AT_ONE)
            for column in ("w1", "w2")
        ]
    assert [str(w.message)[:20] for w in caught if "residual" in str(w.message)] == [
        "The event proxy 'w2'"
    ]
    assert abs(estimates[1] - cohort.truth(AT_ONE)) > 0.02


@proximal
def test_a_drifting_proxy_is_mended_by_outside_norms_or_by_the_other_role(name):
    cohort = large("drifting_proxy")
    normed = replace(cohort, X=cohort.X.assign(w2=cohort.X["w2"] - 0.15 * cohort.y["entry"]))
    swapped = ROLES | {"truncation_proxies": ["w2"], "event_proxies": ["w1"]}
    assert abs(bias(make_estimator(name, bridge=LINEAR), normed)) < 0.016
    assert abs(bias(make_estimator(name, swapped, bridge=LINEAR), cohort)) < 0.016


class TestOriginsClock:
    cohort = make_cohort(1500, scenario="censoring_before_entry", random_state=0)

    def test_the_curve_is_product_limit_of_censoring_with_delayed_entry(self):
        y, weight = self.cohort.y, random_weights(1500)
        reverse = pt.PLEstimator().fit(None, outcome(y["entry"], y["time"], ~y["event"]), weight)
        followed = pt.CensoringWeighter(clock="origin").fit(y, sample_weight=weight).follow_up(y)
        assert_close(followed(1.5), reverse.estimate(pt.SurvivalProbability(1.5)), 1e-12)

    @pytest.mark.filterwarnings("ignore::sklearn_proxtrunc.AssumptionWarning")
    @pytest.mark.parametrize("name", ["IPQW", "PEB"])
    def test_without_columns_both_bridges_are_product_limit(self, name):
        fit = getattr(pt, f"{name}Estimator")(covariates=[], censoring=ORIGIN).fit(
            None, self.cohort.y
        )
        assert_close(
            fit.estimate(TIMES), pt.PLEstimator().fit(None, self.cohort.y).estimate(TIMES), 1e-9
        )

    @proximal
    @pytest.mark.parametrize(
        "wrap", [lambda cox: cox, lambda cox: make_pipeline(StandardScaler(), cox)]
    )
    @pytest.mark.filterwarnings("ignore::sklearn_proxtrunc.PositivityWarning")
    def test_a_cox_model_allows_for_censoring_before_entry_that_depends_on_z(self, name, wrap):
        cohort = make_cohort(60_000, random_state=0)
        lost = np.random.default_rng(1).exponential(1 / (0.1 * np.exp(1.5 * cohort.X["z"])))
        seen, time = cohort.y["entry"] < lost, cohort.event_time
        y = outcome(cohort.y["entry"][seen], np.minimum(time, lost)[seen], (time <= lost)[seen])
        censoring = pt.CensoringWeighter(
            model=wrap(CoxPHSurvivalAnalysis()), covariates="z", clock="origin"
        )
        fit = make_estimator(name, bridge=LINEAR, censoring=censoring).fit(cohort.X[seen], y)
        assert_close(np.diff(fit.censoring_.model_.predict(np.array([[0.0], [1.0]]))), 1.5, 0.06)
        assert_close(fit.estimate(AT_ONE), cohort.truth(AT_ONE), 0.016)

    @proximal
    def test_replicates_are_plain_fits(self, name):
        X = self.cohort.X
        y = self.cohort.y
        estimator = make_estimator(name, censoring=ORIGIN, start_time=0.3)
        with recorded():
            result = pt.bootstrap(estimator, X, y, TIMES, n_replicates=3)
            assert_close(
                estimator.fit(X, y, result.replicate_weights(2)).estimate(TIMES),
                result.replicates[2],
                1e-10,
            )

    def test_errors_name_their_cause(self, cohort):
        y = outcome(cohort.y["entry"], np.minimum(cohort.event_time, 2.5), cohort.event_time <= 2.5)
        for name, options, message in [
            (
                "PQB",
                {"model": CoxPHSurvivalAnalysis(), "clock": "origin"},
                "one fixed time, 2.5.*model=None",
            ),
            (
                "PQB",
                {"model": RandomSurvivalForest(), "clock": "origin"},
                "delayed entry.*only for CoxPH",
            ),
            ("PQB", {"clock": "calendar"}, "`clock` must be one of"),
            ("PEB", {"model": CoxPHSurvivalAnalysis()}, "must have clock='origin'"),
        ]:
            with pytest.raises((TypeError, ValueError), match=message):
                make_estimator(name, ROLES, censoring=pt.CensoringWeighter(**options)).fit(
                    cohort.X, y
                )


def test_each_checks_interval_leaves_out_one_just_when_its_p_value_is_below_five_percent():
    tables = []
    for seed in range(40):
        cohort = make_cohort(500, scenario="proportional_hazards", random_state=seed)
        with recorded():
            tables.append(pt.check_assumptions(make_estimator("PEB"), cohort.X, cohort.y).summary())
    table = pd.concat(tables)
    assert table.query("check == 'form'")["pvalue"].between(0.05, 0.12).any()
    leaves_out_one = (table["ci_lower"] > 1) | (table["ci_upper"] < 1)
    assert (leaves_out_one == (table["pvalue"] < 0.05)).all()
