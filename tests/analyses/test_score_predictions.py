"""The Brier score, the AUC and the calibration of predictions, in the population."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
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


def test_with_censoring_they_are_scikit_survivals_and_so_they_are_if_entry_is_ignored(cohort):
    theirs = Surv.from_arrays(cohort.y["event"], cohort.y["time"])
    survival = predicted(cohort.X)
    brier = brier_score(theirs, theirs, survival, 1)[1][0]
    auc = cumulative_dynamic_auc(theirs, theirs, -survival, 1)[0][0]
    from_origin = outcome(0, cohort.y["time"], cohort.y["event"])
    for estimator, y in ((PL, from_origin), (pt.KMEstimator(), cohort.y)):
        found = by_metric(pt.score_predictions(estimator, None, y, survival, times=1))
        assert_close(found[["brier", "auc"]], [brier, auc], 1e-10)


def test_with_censoring_weights_the_standard_errors_are_those_of_numerical_derivatives():
    cohort = make_cohort(60, random_state=0)
    y = outcome(0, cohort.y["time"], cohort.y["event"])

    def scores(weight):
        return pt.score_predictions(
            PL, None, y, predicted(cohort.X), times=1.5, sample_weight=weight
        )

    plain = scores(None)
    slopes = [
        (by_metric(scores(np.exp(1e-6 * row))) - by_metric(plain)) / 1e-6 for row in np.eye(60)
    ]
    assert_close(by_metric(plain, "std_error"), np.linalg.norm(slopes, axis=0), 1e-5)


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
def test_one_fit_and_refits_agree_under_a_design_and_a_difference_is_paired():
    # With proxies, or in a smaller cohort, a few wild replicates widen the refits' intervals.
    cohort = make_cohort(6000, random_state=0)
    rows = np.arange(6000)
    design = {"sample_weight": random_weights(6000), "clusters": rows // 3, "strata": rows // 300}
    models = {"a": predicted(cohort.X), "b": predicted(cohort.X, 0.9)}
    peb = pt.PEBEstimator(covariates="z", bridge=pt.BridgeProcessRegressor(max_steps=32))
    one_fit, refits = (
        pt.score_predictions(
            peb,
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
