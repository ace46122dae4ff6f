"""The Brier score, the AUC and the calibration of predictions, in the population."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from sklearn.base import clone
from sklearn.dummy import DummyRegressor
from sklearn.metrics import brier_score_loss, roc_auc_score
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import brier_score, cumulative_dynamic_auc
from sksurv.util import Surv

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import (
    OwnAdditiveBridge,
    assert_close,
    exposed,
    ignore_diagnostics,
    make_estimator,
    outcome,
    random_weights,
    recorded,
)

pytestmark = [pytest.mark.usefixtures("unchecked")]
PL = pt.PLEstimator()
PEB = make_estimator("PEB", bridge=pt.SieveBridgeRegressor(max_steps=64))


def predicted(X, time=1):
    return np.exp(-time * (0.8 + 0.5 * X["z"])).to_numpy()


def by_metric(result, column="estimate"):
    return result.summary().set_index("metric")[column]


@ignore_diagnostics
@pytest.mark.parametrize("name", ["PL", "PEB", "PQB"])
def test_with_everything_seen_the_scores_are_scikit_learns(name, cohort):
    y = outcome(0, cohort.y["time"], np.ones(800))
    weight = random_weights(800)
    survival = predicted(cohort.X).round(2)
    survived = y["time"] > 1
    found = by_metric(
        pt.score_predictions(
            make_estimator(name), cohort.X, y, survival, times=1, sample_weight=weight
        )
    )
    brier = brier_score_loss(survived, survival, sample_weight=weight)
    share = np.average(survived, weights=weight)
    expected = [
        brier,
        1 - brier / (share * (1 - share)),
        roc_auc_score(survived, survival, sample_weight=weight),
        share - np.average(survival, weights=weight),
    ]
    assert_close(found, expected, 1e-12)


def test_with_censoring_they_are_within_noise_of_scikit_survivals_also_if_entry_is_ignored(cohort):
    theirs = Surv.from_arrays(cohort.y["event"], cohort.y["time"])
    survival = predicted(cohort.X)
    brier = brier_score(theirs, theirs, survival, 1)[1][0]
    auc = cumulative_dynamic_auc(theirs, theirs, -survival, 1)[0][0]
    from_origin = outcome(0, cohort.y["time"], cohort.y["event"])
    for estimator, y in ((PL, from_origin), (pt.KMEstimator(), cohort.y)):
        result = pt.score_predictions(estimator, None, y, survival, times=1)
        # Filling in and weighting are two estimators, which differ only in the censored rows.
        gaps = by_metric(result)[["brier", "auc"]] - [brier, auc]
        assert (gaps.abs() < by_metric(result, "std_error")[gaps.index] / 4).all()


@ignore_diagnostics
@pytest.mark.parametrize("cause", [None, 1])
@pytest.mark.parametrize("name", ["PL", "PEB", "PQB"])
def test_the_influence_is_the_numerical_derivative(name, cause):
    cohort = make_cohort(400, scenario="competing_risks", random_state=0)
    settings = {"bridge": pt.BridgeProcessRegressor(), "censoring": pt.CensoringWeighter()}
    estimator = PL if name == "PL" else make_estimator(name, cap_weights=False, **settings)
    given = predicted(cohort.X) if cause is None else 0.5 - predicted(cohort.X) / 2
    direction = np.random.default_rng(0).normal(size=400)

    def series(step):
        options = {"times": 1, "cause": cause, "sample_weight": np.exp(step * direction)}
        return pt.score_predictions(estimator, cohort.X, cohort.y, given, **options)._first

    plain = series(0)
    slopes = (series(1e-5).values - series(-1e-5).values) / 2e-5
    expected = direction[plain.weights.rows] @ plain.uncertainty.influence
    # The four metrics, and then four groups' observed shares. A bridge's ridge is held fixed.
    assert_close(expected[:8], slopes[:8], 1e-7 if name == "PL" else 2e-3)
    assert np.abs(slopes[:8]).max() > 0.02


@pytest.mark.parametrize("name", ["PEB", "PQB"])
def test_the_correction_finds_the_scores_of_everyone_where_the_usual_ones_do_not(name):
    cohort = exposed(15_000, 0)
    everyone = cohort.everyone
    train = exposed(2000, 1)
    model = pt.PopulationCoxRegressor(predictors=["z", "x"]).fit(train.X, train.y)
    survival = model.predict_survival_function(everyone[list(cohort.X)], True, times=1)[:, 0]
    survived = everyone["time"] > 1
    truth = [
        brier_score_loss(survived, survival),
        roc_auc_score(survived, survival),
        np.mean(survived - survival),
    ]
    corrected, usual = (
        pt.score_predictions(estimator, cohort.X, cohort.y, model, times=1)
        for estimator in (
            make_estimator(
                name, {"truncation_proxies": "w1", "event_proxies": "w2", "covariates": ["x", "z"]}
            ),
            PL,
        )
    )
    metrics = ["brier", "auc", "observed_less_predicted"]
    assert (
        abs(by_metric(corrected)[metrics] - truth) < 3 * by_metric(corrected, "std_error")[metrics]
    ).all()
    assert by_metric(usual)[metrics[2]] - truth[2] > 0.04


def test_pl_allows_for_entry_that_depends_on_the_predictions():
    rng = np.random.default_rng(0)
    rate = np.exp(rng.normal(-0.3, 0.6, 20_000))
    time = rng.exponential(1 / rate)
    entry = (rng.uniform(-0.5, 1, len(rate)) * rate.clip(max=1.5)).clip(0)
    seen = entry < time
    y = outcome(entry[seen], time[seen], np.ones(seen.sum()))
    found = pt.score_predictions(PL, None, y, np.exp(-rate[seen]), times=1)
    assert_close(by_metric(found)["observed_less_predicted"], 0, 0.015)
    assert_close(by_metric(found)["auc"], roc_auc_score(time > 1, -rate), 0.015)
    groups = found.plot().table
    assert len(groups) == 10
    assert (
        abs(groups["observed"] - groups["predicted"]) < groups["ci_upper"] - groups["ci_lower"]
    ).all()


@ignore_diagnostics
@pytest.mark.parametrize("estimator", [PL, PEB], ids=["PL", "PEB"])
def test_one_fit_and_refits_agree_under_a_design_and_a_difference_is_paired(estimator):
    cohort = make_cohort(6000, random_state=0)
    rows = np.arange(6000)
    design = {"sample_weight": random_weights(6000), "clusters": rows // 3, "strata": rows // 300}
    models = {"a": predicted(cohort.X), "b": predicted(cohort.X, 0.9)}
    one_fit, refits = (
        pt.score_predictions(
            estimator,
            cohort.X,
            cohort.y,
            models,
            times=1,
            refit=refit,
            n_replicates=100,
            random_state=0,
            **design,
        )
        for refit in (False, True)
    )
    # A hundred replicates give a standard error to about 7%.
    assert_close(one_fit.summary()["std_error"] / refits.summary()["std_error"], 1, 0.25)
    gap = one_fit.difference("a", "b").summary()
    first, second = np.split(one_fit.summary()["estimate"].to_numpy(), 2)
    assert_close(gap["estimate"], first - second, 1e-12)
    assert gap["std_error"][3] < one_fit.summary()["std_error"][3] / 5
    assert set(gap["model"]) == {"a - b"}


@ignore_diagnostics
def test_one_prediction_for_all_has_the_standard_error_of_survival_itself(cohort):
    design = {"sample_weight": random_weights(800), "clusters": np.arange(800) // 3}
    scores = pt.score_predictions(PEB, cohort.X, cohort.y, np.full(800, 0.3), times=1, **design)
    curve = pt.bootstrap(PEB, cohort.X, cohort.y, pt.SurvivalProbability(1), refit=False, **design)
    errors = by_metric(scores, "std_error")
    assert_close(errors["observed_less_predicted"], curve.std_error, 1e-10)
    assert_close(errors["brier"], (0.7**2 - 0.3**2) * curve.std_error, 1e-10)


@ignore_diagnostics
def test_a_learner_with_no_influence_is_refitted(cohort):
    peb = make_estimator("PEB", bridge=OwnAdditiveBridge(max_steps=16))
    result = pt.score_predictions(
        peb, cohort.X, cohort.y, predicted(cohort.X), times=1, n_replicates=4
    )
    assert "4 replicates, each refitted" in repr(result)
    assert (result.summary()["std_error"] > 0).all()


@ignore_diagnostics
def test_models_are_read_through_pipelines_and_conditioned_on_the_start(cohort):
    X = cohort.X
    theirs = make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis())
    theirs.fit(X[["z"]], Surv.from_arrays(cohort.y["event"], cohort.y["time"]))
    ours = GridSearchCV(pt.PopulationCoxRegressor(predictors="z"), {}, cv=2).fit(X, cohort.y)
    at = np.array([0.3, 1, 2])
    arrays = [
        np.array([curve(at) for curve in theirs.predict_survival_function(X[["z"]])]),
        ours.best_estimator_.predict_survival_function(X, True, times=at),
    ]
    peb = make_estimator("PEB", start_time=0.3, bridge=pt.SieveBridgeRegressor(max_steps=32))
    for model, curves in zip((theirs, ours), arrays, strict=True):
        both = {"model": model, "array": curves[:, 1:] / curves[:, :1]}
        result = pt.score_predictions(peb, X, cohort.y, both, times=at[1:])
        assert_close(result.difference("model", "array").summary()["estimate"], 0, 1e-9)


@ignore_diagnostics
def test_imputations_are_pooled_and_the_result_prints_draws_and_is_stored(cohort):
    gappy = cohort.X.assign(z=cohort.X["z"].mask(np.arange(800) % 5 == 0))
    filled = pt.impute(gappy, cohort.y, n_imputations=2, random_state=0)
    models = {
        "Cox": pt.PopulationCoxRegressor(predictors="z").fit(cohort.X, cohort.y),
        "Same": np.full((800, 2), 0.4),
    }
    pooled, *alone = (
        pt.score_predictions(PEB, X, cohort.y, models, times=[1, 2]) for X in (filled, *filled)
    )
    table = pooled.summary()
    assert list(table) == [
        "model",
        "time",
        "metric",
        "estimate",
        "std_error",
        "ci_lower",
        "ci_upper",
    ]
    assert_close(
        table["estimate"], np.mean([one.summary()["estimate"] for one in alone], axis=0), 1e-12
    )
    assert_close(table.query("model == 'Same' and metric == 'auc'")["estimate"], 0.5, 1e-12)

    data = pickle.dumps(pooled)
    assert b"sklearn_proxtrunc._" not in data
    assert repr(pickle.loads(data)) == repr(pooled)
    assert list(pt.format_table(pooled))[:3] == ["Model", "Time", "Brier score (95% CI)"]
    display = pooled.plot()
    assert len(display.axes_) == 2
    assert (display.table["model"] == "Same").sum() == 2
    assert pooled.difference("Cox", "Same").summary()["std_error"].min() > 0


def test_the_estimators_warnings_reach_the_scores_and_the_scorer(cohort):
    X = cohort.X.assign(w2=np.random.default_rng(0).normal(size=800))
    with recorded():
        result = pt.score_predictions(PEB, X, cohort.y, predicted(X), times=1)
    assert "WeakProxyWarning" in repr(result)
    assert "†" in pt.format_table(result)["AUC (95% CI)"][0]
    with recorded() as caught:
        pt.make_risk_scorer(PEB, times=1)(pt.PLEstimator().fit(None, cohort.y), X, cohort.y)
    assert pt.WeakProxyWarning in [warning.category for warning in caught]


@ignore_diagnostics
@pytest.mark.parametrize(
    ("metric", "sign"), [("brier", -1), ("auc", 1), ("observed_less_predicted", -1)]
)
def test_the_scorer_averages_over_the_times_and_higher_is_better(metric, sign, cohort):
    model = pt.PopulationCoxRegressor(predictors="z").fit(cohort.X, cohort.y)
    scorer = pickle.loads(pickle.dumps(pt.make_risk_scorer(PEB, times=[0.5, 1], metric=metric)))
    result = pt.score_predictions(PEB, cohort.X, cohort.y, model, times=[0.5, 1])
    assert_close(
        scorer(model, cohort.X, cohort.y), sign * by_metric(result)[metric].abs().mean(), 1e-12
    )


@ignore_diagnostics
def test_a_search_passes_the_weights_to_the_scorer(cohort):
    weight = random_weights(800)
    scorer = pt.make_risk_scorer(PL, times=1)
    model = pt.PopulationCoxRegressor(predictors="z")
    train, test = next(KFold(2).split(weight))
    model.fit(cohort.X.iloc[train], cohort.y[train], weight[train])
    expected = scorer(model, cohort.X.iloc[test], cohort.y[test], weight[test])
    search = GridSearchCV(model, {}, cv=2, scoring=scorer).fit(
        cohort.X, cohort.y, sample_weight=weight
    )
    assert_close(search.cv_results_["split0_test_score"], expected, 1e-12)
    with sklearn.config_context(enable_metadata_routing=True):
        model.set_fit_request(sample_weight=True)
        found = cross_validate(
            model, cohort.X, cohort.y, cv=2, scoring=scorer, params={"sample_weight": weight}
        )
    assert_close(found["test_score"][0], expected, 1e-12)


@pytest.mark.parametrize(
    ("predictions", "times", "message"),
    [
        (np.full(799, 0.5), 1, "a row for each of the 800 rows"),
        (np.full(800, 0.5), [1, 2], "a column for each of the 2 `times`"),
        (np.full(800, 50), 1, "outside 0 to 1, in 800 rows"),
        (np.full(800, np.nan), 1, "is missing"),
        (np.full(800, 0.5), 99, "past follow-up"),
        (np.tile([0.3, 0.6], (800, 1)), [1, 2], "Most `predictions` rise with time"),
        (pd.DataFrame({2: [0.3] * 800, 1: 0.6}), [1, 2], "are the times 2, 1, but `times` is"),
        (np.full(800, 0.5), 0.201, "has only 0 cases before it"),
        (np.full(800, 0.5), 0.1, "not after the start, which is 0.2"),
        (np.full((800, 2), 0.5), [1, 1], "a time twice"),
        ({}, 1, "empty dict"),
        ("cox", 1, "must be survival probabilities"),
        (StandardScaler(), 1, "has no `predict_survival_function`"),
        (pt.PopulationHazardRegressor(), 1, "not fitted"),
    ],
)
def test_bad_input_is_refused_with_its_cause(predictions, times, message, cohort):
    peb = make_estimator("PEB", start_time=0.2, bridge=pt.SieveBridgeRegressor(max_steps=16))
    with pytest.raises((TypeError, ValueError), match=message):
        pt.score_predictions(peb, cohort.X, cohort.y, predictions, times=times)


@pytest.mark.parametrize("cause", [None, "own"])
def test_risks_and_survival_are_not_mistaken_for_each_other_at_one_time(cause):
    rng = np.random.default_rng(0)
    rate = 0.15 * np.exp(rng.normal(0, 0.7, 1000))
    time = rng.exponential(1 / rate)
    y = pt.make_outcome(entry=0, time=time, event=time > 0, cause=np.full(1000, "own"))
    right = np.exp(-rate) if cause is None else -np.expm1(-rate)
    brier = brier_score_loss(time > 1, np.exp(-rate))
    for wrong in (1 - right, np.full(1000, 1 - right.mean())):
        with pytest.raises(ValueError, match="look like survival" if cause else "look like risks"):
            pt.score_predictions(PL, None, y, wrong, times=1, cause=cause)
    with pytest.raises(ValueError, match=f"would be {brier:.2f} if"):
        pt.score_predictions(PL, None, y, 1 - right, times=1, cause=cause)

    # A model may rank people wrongly, or miss their level, and still be scored.
    backwards = np.sort(right)[(-right).argsort().argsort()]
    for poor in (backwards, 0.8 + right / 5 if cause else right / 5):
        found = pt.score_predictions(PL, None, y, poor, times=1, cause=cause).summary()
        assert_close(found["estimate"][0], brier_score_loss((time > 1) ^ bool(cause), poor), 1e-12)


@ignore_diagnostics
def test_a_model_that_reads_a_proxy_or_one_cause_is_refused():
    cohort = make_cohort(500, scenario="competing_risks", random_state=0)
    X, y = cohort.X, cohort.y
    theirs = CoxPHSurvivalAnalysis().fit(X[["w1", "z"]], Surv.from_arrays(y["event"], y["time"]))
    for model, message in [
        (theirs, "predicts from 'w1', which is one of the estimator's proxies"),
        (pt.PopulationCoxRegressor(predictors=["z", "w2"]).fit(X, y), "predicts from 'w2'"),
        (pt.PopulationCoxRegressor(predictors="z", cause=1).fit(X, y), "one cause's hazard"),
    ]:
        with pytest.raises(ValueError, match=message):
            pt.score_predictions(PEB, X, y, model, times=1)


def test_a_series_of_predictions_in_another_order_is_refused_until_aligned(cohort):
    shuffled = pd.Series(predicted(cohort.X)).sample(frac=1, random_state=0)
    with pytest.raises(ValueError, match=r"different orders.*predictions\.loc\[X\.index\]"):
        pt.score_predictions(pt.KMEstimator(), cohort.X, cohort.y, shuffled, times=1)
    aligned, plain = (
        pt.score_predictions(pt.KMEstimator(), cohort.X, cohort.y, given, times=1)
        for given in (shuffled.loc[cohort.X.index], predicted(cohort.X))
    )
    assert_close(by_metric(aligned), by_metric(plain), 0)


def plain_cohort(n, slope=1, last_entry=0, seed=0, censoring=None):
    """Return x, the true survival to time 1, and an outcome; the hazard is 0.5 exp(slope x)."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=4 * n)
    rate = 0.5 * np.exp(slope * x)
    time = rng.exponential(1 / rate)
    entry = rng.uniform(0, last_entry, len(x))
    lost = entry + rng.exponential(2 if censoring is None else 1 / censoring(x), len(x))
    seen = np.flatnonzero(entry < time)[:n]
    y = outcome(entry[seen], np.minimum(time, lost)[seen], (time < lost)[seen])
    return pd.DataFrame({"x": x[seen]}), np.exp(-rate[seen]), y


def test_censoring_may_follow_the_risk_with_no_delayed_entry():
    _, survival, y = plain_cohort(20_000, censoring=lambda x: 0.7 * np.exp(1.2 * x))
    found = by_metric(pt.score_predictions(PL, None, y, survival, times=1))
    assert_close(found[["brier", "auc"]], [0.180, 0.797], 0.007)


@ignore_diagnostics
def test_those_whose_risk_is_too_high_to_enter_late_still_count():
    cohorts = (plain_cohort(2000, slope=2, last_entry=1, seed=seed) for seed in range(40))
    results = [pt.score_predictions(PL, None, y, given, times=1) for _, given, y in cohorts]
    aucs = np.array([by_metric(result)["auc"] for result in results])
    errors = [by_metric(result, "std_error")["auc"] for result in results]
    # The cap alone gives 0.897. One cohort's SD is 0.017.
    assert_close(aucs.mean(), 0.9125, 0.008)
    assert 0.7 < np.mean(errors) / aucs.std() < 1.3


@ignore_diagnostics
def test_a_first_entrant_who_dies_at_once_moves_the_start_only_by_a_moment():
    _, survival, y = plain_cohort(600, last_entry=1)
    y["entry"] += 0.002 - y["entry"][1:].min()
    y["time"] += 0.002
    y[0] = outcome([0], [0.001], [True])[0]
    result = pt.score_predictions(PL, None, y, survival, times=1)
    without = pt.score_predictions(PL, None, y[1:], survival[1:], times=1)
    assert_close(by_metric(result), by_metric(without), 1e-9)
    y["entry"][1:] += 0.1
    y["time"][1:] += 0.1
    with pytest.raises(ValueError, match="Nobody is left at risk"):
        pt.score_predictions(PL, None, y, survival, times=1)


@ignore_diagnostics
def test_a_cox_model_of_the_covariates_has_steady_scores_under_a_bridge():
    peb = make_estimator("PEB").set_params(covariates=["x", "z"])
    train = make_cohort(2000, scenario="exposure", random_state=99)
    model = pt.PopulationCoxRegressor(predictors=["x", "z"]).fit(train.X, train.y)
    scorer = pt.make_risk_scorer(peb, times=1, metric="auc")
    tests = (make_cohort(1000, scenario="exposure", random_state=seed) for seed in range(15))
    aucs = np.array([scorer(model, test.X, test.y) for test in tests])
    assert_close(aucs, 0.61, 0.15)
    assert_close(aucs.mean(), 0.61, 0.03)


@ignore_diagnostics
@pytest.mark.filterwarnings("ignore:Dropped")
def test_on_the_age_scale_pl_stays_in_range_and_a_bridge_is_sent_to_entry():
    X, y = pt.datasets.load_flchain()
    X = X[["sex", "kappa", "lambda"]]
    is_test = np.arange(len(y)) % 5 < 2
    model = pt.PopulationCoxRegressor().fit(X[~is_test], y[~is_test])
    found = by_metric(pt.score_predictions(PL, X[is_test], y[is_test], model, times=80))
    assert 0.6 < found["auc"] < 0.85
    assert 0.15 < found["brier"] < 0.25
    with pytest.raises(ValueError, match="from_entry=True"):
        pt.score_predictions(pt.PEBEstimator(covariates=list(X)), X, y, model, times=80)


@ignore_diagnostics
@pytest.mark.filterwarnings("ignore:Dropped")
def test_on_the_age_scale_a_model_of_age_at_entry_is_sent_to_entry():
    X, y = pt.datasets.load_flchain()
    model = pt.PopulationCoxRegressor(predictors=["age", "kappa"]).fit(X[::2], y[::2])
    with pytest.raises(ValueError, match="follow the time of entry.*from_entry=True"):
        pt.score_predictions(PL, X[1::2], y[1::2], model, times=80)
    scores = pt.score_predictions(PL, X[1::2], y[1::2], model, times=5, from_entry=True)
    assert 0.75 < by_metric(scores)["auc"] < 0.9


@ignore_diagnostics
def test_a_few_who_enter_outside_a_models_reach_get_the_nearest_entry_that_it_covers():
    X, _, y = plain_cohort(1000, last_entry=1)
    first, last = np.quantile(y["entry"], [0.005, 0.995])
    model = pt.PopulationCoxRegressor(pt.PEBEstimator(covariates="x", start_time=first))
    model.set_params(horizon=last + 1).fit(X, y)
    nearest = y["entry"].clip(first, last)
    array = model.predict_survival_function(X, True, times=1, conditional_after=nearest)
    both = {"model": model, "array": array}
    result = pt.score_predictions(PL, X, y, both, times=1, from_entry=True)
    assert_close(result.difference("model", "array").summary()["estimate"], 0, 1e-9)
    with pytest.raises(ValueError, match="is past that in"):
        pt.score_predictions(PL, X, y, model, times=1.1, from_entry=True)


def test_the_entry_model_is_refused_in_terms_of_scores(cohort):
    with pytest.raises(TypeError, match="cannot score predictions"):
        pt.score_predictions(
            pt.EntryCoxEstimator(), cohort.X, cohort.y, predicted(cohort.X), times=1
        )


def test_one_survivor_is_refused():
    _, survival, y = plain_cohort(600)
    with pytest.raises(ValueError, match="has only 1 survivor|past follow-up"):
        pt.score_predictions(PL, None, y, survival, times=np.sort(y["time"])[-2:].mean())


def test_a_small_group_of_like_predictions_has_its_own_point_and_round_off_is_forgiven():
    y = outcome(0, np.where(np.arange(1000) % 4, 2, 0.5), np.ones(1000))
    given = np.where(np.arange(1000) < 80, 0.2, 0.79)
    table = pt.score_predictions(PL, None, y, given, times=1).plot().table
    assert_close(table[["predicted", "observed"]], [[0.2, 0.75], [0.79, 0.75]], 1e-12)

    given = np.where((y["time"] > 1) ^ (np.arange(1000) == 0), 1 + 7e-16, 0.5)
    table = pt.score_predictions(PL, None, y, given, times=1).plot().table
    assert table["predicted"].max() == pytest.approx(1)
    assert table["ci_upper"].max() == 1


class LikeLifelines:
    """It sorts its curves by stratum, and by default gives them only at whole times."""

    def predict_survival_function(self, X, times=None):
        times = np.arange(1, 30) if times is None else times
        rates = 0.5 * np.exp(X["x"].sort_values())
        return pd.DataFrame(np.exp(-np.outer(times, rates)), times, rates.index)


@pytest.mark.parametrize("from_entry", [False, True])
def test_another_librarys_frame_is_asked_for_the_times_and_matched_by_label(from_entry):
    X, survival, y = plain_cohort(700, last_entry=0.5)
    y["entry"][:100] = 0
    both = {"model": LikeLifelines(), "array": survival**1.9}
    result = pt.score_predictions(
        PL, X.set_axis([7] * 700), y, both, times=1.9, from_entry=from_entry
    )
    assert_close(result.difference("model", "array").summary()["estimate"], 0, 1e-9)
    from_polars = pt.score_predictions(
        PL, pl.DataFrame({"x": X["x"].to_numpy()}), y, both, times=1.9, from_entry=from_entry
    )
    pd.testing.assert_frame_equal(from_polars.summary(), result.summary())


@ignore_diagnostics
@pytest.mark.parametrize("kind", ["pandas", "polars", "array"])
def test_a_proxy_cannot_hide_inside_a_pipeline_of_arrays(kind, cohort):
    X = cohort.X[["w1", "w2", "z"]]
    peb = PEB
    if kind == "polars":
        X = pl.DataFrame(X.to_dict("list"))
    if kind == "array":
        X = X.to_numpy()
        peb = clone(PEB).set_params(truncation_proxies=0, event_proxies=1, covariates=2)
    hiding, honest = (
        make_pipeline(StandardScaler(), pt.PopulationCoxRegressor(predictors=columns)).fit(
            X, cohort.y
        )
        for columns in ([1, 2], [2])
    )
    assert by_metric(pt.score_predictions(peb, X, cohort.y, honest, times=1))["auc"] > 0.5
    with pytest.raises(ValueError, match="predicts from '(w2|x1)'"):
        pt.score_predictions(peb, X, cohort.y, hiding, times=1)


def test_a_model_that_starts_later_than_the_scores_is_refused_and_the_advice_works(cohort):
    model = pt.PopulationCoxRegressor(pt.PLEstimator(start_time=0.5), predictors="z")
    model.fit(cohort.X, cohort.y)
    with pytest.raises(ValueError, match="starts at time 0.5 .* start_time=0.5"):
        pt.score_predictions(PL, cohort.X, cohort.y, model, times=1)
    both = {"model": model, "array": model.predict_survival_function(cohort.X, True, times=1)}
    result = pt.score_predictions(model.estimator, cohort.X, cohort.y, both, times=1)
    assert_close(result.difference("model", "array").summary()["estimate"], 0, 1e-12)


@ignore_diagnostics
def test_a_dict_of_scorers_takes_weights_without_routing(cohort):
    weight = random_weights(800)
    scorers = {
        metric: pt.make_risk_scorer(PL, times=1, metric=metric) for metric in ("auc", "brier")
    }
    model = pt.PopulationCoxRegressor(predictors="z")
    several, one = (
        GridSearchCV(model, {}, cv=2, scoring=scoring, refit=False).fit(
            cohort.X, cohort.y, sample_weight=weight
        )
        for scoring in (scorers, scorers["auc"])
    )
    assert several.cv_results_["mean_test_auc"] == one.cv_results_["mean_test_score"]


def with_causes(n, last_entry, censored=True):
    """Return x, the true incidence of "own" by time 1, and an outcome with a rival cause."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    rate = 0.3 * np.exp(0.7 * x)
    time = rng.exponential(1 / (rate + 0.4))
    cause = np.where(rng.random(n) < rate / (rate + 0.4), "own", "rival")
    incidence = rate / (rate + 0.4) * -np.expm1(-rate - 0.4)
    entry = rng.uniform(-last_entry / 4, last_entry, n).clip(0)
    lost = entry + rng.exponential(np.exp(-0.5 * x)) + (0 if censored else np.inf)
    y = pt.make_outcome(
        entry=entry, time=np.minimum(time, lost).clip(entry + 1e-6), event=time < lost, cause=cause
    )
    is_case = (time <= 1) & (cause == "own")
    truth = [
        brier_score_loss(is_case, incidence),
        roc_auc_score(is_case, incidence),
        np.mean(is_case - incidence),
    ]
    seen = entry < time
    return pd.DataFrame({"x": x[seen]}), incidence[seen], y[seen], truth


METRICS = ["brier", "auc", "observed_less_predicted"]


def test_with_everything_seen_one_causes_scores_are_scikit_learns():
    _, incidence, y, truth = with_causes(500, 0, censored=False)
    found = by_metric(pt.score_predictions(PL, None, y, incidence, times=1, cause="own"))
    assert_close(found[METRICS], truth, 1e-12)


@ignore_diagnostics
@pytest.mark.parametrize("estimator", [PL, pt.PEBEstimator(covariates="x")], ids=["PL", "PEB"])
def test_one_causes_scores_are_those_of_the_population(estimator):
    X, incidence, y, truth = with_causes(20_000, 0.8)
    result = pt.score_predictions(estimator, X, y, incidence, times=1, cause="own")
    assert (
        abs(by_metric(result)[METRICS] - truth) < 3 * by_metric(result, "std_error")[METRICS]
    ).all()
    display = result.plot()
    assert display.ax_.get_xlabel() == "Predicted incidence of the cause own"
    assert_close(display.table["observed"], display.table["predicted"], 0.05)


@pytest.mark.parametrize("cause", [None, "own"])
@pytest.mark.parametrize("settings", [{}, {"start_time": 0.3, "entry_lag": 0.1}])
def test_from_entry_the_scores_are_those_on_the_clock_of_follow_up(cause, settings):
    X, _, y, _ = with_causes(1500, 0.8)
    weight = random_weights(len(y))
    model = pt.PopulationHazardRegressor(cause=cause, n_cells=3).fit(X, y)
    estimator = pt.PLEstimator(**settings)
    options = {"times": [0.5, 1], "cause": cause}
    found = pt.score_predictions(
        estimator, X, y, model, from_entry=True, sample_weight=weight, **options
    )

    own = (y["entry"] + estimator.entry_lag).clip(estimator.start_time or 0)
    kept = y["time"] > own
    risks = model.predict_cumulative_incidence(X, times=[0.5, 1], conditional_after=own)[kept]
    by_hand = y[kept]
    by_hand["time"] -= own[kept]
    by_hand["entry"] = 0
    expected = pt.score_predictions(
        PL, None, by_hand, risks if cause else 1 - risks, sample_weight=weight[kept], **options
    )
    pd.testing.assert_frame_equal(found.summary(), expected.summary())
    assert "from each person's own entry" in repr(pickle.loads(pickle.dumps(found)))
    scorer = pt.make_risk_scorer(estimator, metric="auc", from_entry=True, **options)
    assert_close(scorer(model, X, y, weight), by_metric(found)["auc"].mean(), 1e-12)


@pytest.mark.parametrize(
    ("estimator", "own_cause", "options", "message"),
    [
        (PL, "own", {"cause": "other"}, "No event has the cause 'other'"),
        (PL, "own", {"cause": "rival"}, "model is of the cause 'own', and the scores are of the"),
        (PL, "own", {}, "and the scores are of any cause"),
        (PL, None, {"cause": "own"}, "predicts any event"),
        (PL, None, {"from_entry": True}, "modelled up to time 1.5, and 1 after the person's own"),
        (pt.PEBEstimator(covariates="x"), None, {"from_entry": True}, "Pass PLEstimator"),
    ],
)
def test_a_model_must_predict_what_is_scored(estimator, own_cause, options, message):
    X, _, y, _ = with_causes(500, 0.8)
    model = pt.PopulationHazardRegressor(cause=own_cause, n_cells=2, horizon=1.5)
    model.set_params(regressor=DummyRegressor()).fit(X, y)
    with pytest.raises(ValueError, match=message):
        pt.score_predictions(estimator, X, y, model, times=1, **options)
