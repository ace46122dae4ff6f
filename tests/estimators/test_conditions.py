"""Ordinary inputs and conditions that would give a wrong or misleading answer if nothing spoke."""

import io
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.utils.fixes import parse_version
from sksurv import ensemble
from sksurv.datasets import load_whas500

import sklearn_proxtrunc as pt
from sklearn_proxtrunc._bridges import sweeper
from sklearn_proxtrunc.datasets import SCENARIOS, make_cohort

from ..helpers import (
    AT_ONE,
    ESTIMATORS,
    REAL_COHORTS,
    ROLES,
    assert_close,
    assert_survival_curve,
    ignore_diagnostics,
    make_estimator,
    needs_real_cohorts,
    outcome,
    recorded,
    split_rows,
)

with_columns = pytest.mark.parametrize("name", ESTIMATORS[:3])
ADDITIVE = pt.BridgeProcessRegressor()
MARGINAL = pt.CensoringWeighter()
FORTY = outcome(0, np.arange(1, 41), np.arange(1, 41) <= 27)


def messages(caught):
    return "\n".join(str(warning.message) for warning in caught)


def input_warnings(X, y):
    with recorded() as caught:
        pt.PEBEstimator(covariates=list(X), bridge=pt.SieveBridgeRegressor(max_steps=2)).fit(X, y)
    return messages(
        w for w in caught if w.category is UserWarning and "Dropped" not in str(w.message)
    )


class TestWrongInSilence:
    @pytest.mark.parametrize(
        ("event", "listed"),
        [
            (["Event", "No event", "Event"], "'Event' (2), 'No event' (1)"),
            ([0, 1, 9], "0 (1), 1 (1), 9 (1)"),
        ],
    )
    def test_the_event_is_never_guessed(self, event, listed):
        with pytest.raises(ValueError, match=re.escape(listed)) as caught:
            outcome(0, [1, 2, 3], event)
        assert "==" not in str(caught.value)
        assert ("competing events" in str(caught.value)) == (len(set(event)) > 2)

    @with_columns
    @pytest.mark.parametrize(("column", "code"), [("z", 999), ("w1", -9), ("w2", 123.0)])
    def test_codes_for_missing_answers(self, name, column, code, cohort):
        X = cohort.X.copy()
        X.loc[::50, column] = code
        with recorded() as caught:
            make_estimator(name).fit(X, cohort.y)
        assert f"{column!r} has the value {code:g} in 16 rows" in messages(caught)

    def test_codes_on_short_scales_in_pairs_and_among_wide_values(self, cohort):
        rng, n = np.random.default_rng(0), len(cohort.y)
        X = pd.DataFrame(
            {
                "yes": rng.integers(0, 2, n),
                "two": cohort.X["z"],
                "income": rng.integers(0, 10**5, n),
            }
        )
        X.loc[:9], X.loc[10:14, "two"] = [9, 999, -9], 998
        found = input_warnings(X, cohort.y)
        assert all(text in found for text in ("9 in 10 rows", "998 in 5 rows", "-9 in 10 rows"))

    @pytest.mark.parametrize("seed", range(10))
    def test_honest_tails_and_zeros_are_no_codes(self, seed, cohort):
        rng, n = np.random.default_rng(seed), len(cohort.y)
        columns = {
            "long tail": rng.lognormal(0, 2, n),
            "rounded": rng.pareto(1.5, n).round(),
            "zeros": (rng.random(n) < 0.1) * rng.normal(100, 5, n),
            "few zeros": (rng.random(n) < 0.9) * rng.normal(100, 5, n),
            "top-coded": rng.normal(80, 8, n).round().clip(None, 99),
            "dose": rng.choice([0, 1, 10, 100], n),
            "signs": rng.choice([-1, 0, 1], n),
            "counts": rng.poisson(2.5, n),
        }
        assert not input_warnings(pd.DataFrame(columns), cohort.y)

    @with_columns
    @pytest.mark.parametrize("dtype", [object, str, "category"])
    @pytest.mark.parametrize("n_values", [2, 12])
    def test_numbers_with_a_stray_word(self, name, dtype, n_values, cohort):
        z = pd.Series(np.arange(len(cohort.y)) % n_values, dtype=object)
        z[3], z[4] = "Refused", "Don't know" if n_values == 2 and dtype is str else 0
        with pytest.raises(ValueError, match="'z' holds numbers as text, such as 'Refused'"):
            make_estimator(name).fit(cohort.X.assign(z=z.astype(dtype)), cohort.y)

    def test_a_labelled_number_from_stata(self, cohort):
        file, X = io.BytesIO(), cohort.X.assign(z=np.arange(len(cohort.y), dtype=np.int32) % 20)
        X.to_stata(file, value_labels={"z": {19: "Refused"}}, write_index=False)
        with pytest.raises(ValueError, match="numbers as text"):
            make_estimator("PQB").fit(pd.read_stata(io.BytesIO(file.getvalue())), cohort.y)

    def test_an_open_ended_category_is_no_stray_word(self, cohort):
        assert not input_warnings(
            pd.DataFrame({"kids": pd.Categorical(["0", "1", "2", "3+"] * 200)}), cohort.y
        )

    def test_a_stray_spelling(self, cohort):
        X = pd.DataFrame({"sex": ["femael"] + ["male", "female"] * 399 + ["male"]})
        assert re.search("'femael' has one member.*of 'female'", input_warnings(X, cohort.y))

    @pytest.mark.parametrize("name", ESTIMATORS)
    @pytest.mark.parametrize("common", [True, False])
    def test_one_person_on_several_rows(self, name, common, cohort):
        cuts = [0.5, 1, 1.5] if common else [cohort.y["entry"] + 0.3]
        X, y = split_rows(cohort, cuts)
        with recorded() as caught:
            try:
                make_estimator(name).fit(X, y)
            except ValueError as refusal:
                said = str(refusal)
            else:
                said = ""
        assert "Merge each person's rows" in said + messages(caught)

    def test_whole_years_are_no_split_rows(self):
        cohort = make_cohort(5000, random_state=0)
        y = outcome(
            np.floor(cohort.y["entry"] * 4), np.ceil(cohort.y["time"] * 4), cohort.y["event"]
        )
        for decimals in (0, 1, 2, 8):
            assert not input_warnings(cohort.X.round(decimals), y)

    @pytest.mark.parametrize(
        "frame",
        [
            lambda t: t,
            lambda t: t.to_pandas(types_mapper=pd.ArrowDtype),
            lambda t: t.to_pandas(),
            pl.from_arrow,
        ],
    )
    @pytest.mark.parametrize("values", [["a", None, "b", "a"], [1, None, 0, 1]])
    def test_nulls_in_a_dictionary_column(self, frame, values):
        table = frame(pa.table({"z": pa.array(values).dictionary_encode()}))
        with pytest.raises(ValueError, match=r"'z' is missing.*position 1"):
            pt.IPQWEstimator().fit(table, FORTY[:4])
        for event in (table["z"], pa.array(values).dictionary_encode()):
            with pytest.raises(ValueError, match=r"`event` is missing.*position 1"):
                outcome(0, [1, 2, 3, 4], event)

    @pytest.mark.parametrize("dtype", [object, "S4"])
    def test_empty_bytes_are_missing(self, dtype):
        with pytest.raises(ValueError, match=r"is missing.*position 1"):
            pt.IPQWEstimator().fit(np.array([[b"a"], [b""], [b"b"], [b"a"]], dtype), FORTY[:4])

    @pytest.mark.parametrize(
        "frame", [lambda t: t, lambda t: t.to_pandas(types_mapper=pd.ArrowDtype)]
    )
    def test_integer_codes_in_a_dictionary_are_categories(self, frame, cohort):
        table = frame(pa.table({"site": pa.array([1, 2, 7, 1] * 200).dictionary_encode()}))
        assert len(pt.IPQWEstimator().fit(table, cohort.y).bridge_columns_) == 2

    @ignore_diagnostics
    @pytest.mark.parametrize(
        "model",
        [
            ensemble.GradientBoostingSurvivalAnalysis(n_estimators=3),
            ensemble.ComponentwiseGradientBoostingSurvivalAnalysis(n_estimators=3),
            ensemble.RandomSurvivalForest(n_estimators=30, min_samples_leaf=100, random_state=0),
        ],
    )
    def test_censoring_models_follow_their_weights(self, model, cohort):
        df = pd.DataFrame(cohort.y).assign(z=cohort.X["z"])
        weight, weighter = np.where(df["event"], 1, 5), pt.CensoringWeighter(model=model)
        weighted = weighter.fit(df, sample_weight=weight).follow_up(df)(df["entry"] + 1)
        repeated = weighter.fit(df.loc[df.index.repeat(weight)]).follow_up(df)(df["entry"] + 1)
        assert_close(weighted.mean(), repeated.mean(), 0.02)

    def test_estimators_fitted_to_different_rows(self, cohort):
        halves = {
            "a": pt.PLEstimator().fit(None, cohort.y[:400]),
            "b": pt.PLEstimator().fit(None, cohort.y[400:]),
        }
        with pytest.warns(
            UserWarning, match="'a' and 'b' were fitted to different rows.*compare_groups"
        ):
            pt.compare(halves, None, cohort.y, AT_ONE, n_replicates=2)

    def test_curves_never_rise_and_say_when_the_estimates_do(self):
        X, survival = load_whas500()
        y = outcome(X["age"], X["age"] + survival["lenfol"] / 365.25, survival["fstat"])
        roles = dict(zip(ROLES, ["diasbp", "sysbp", "gender"], strict=True))
        peb = pt.PEBEstimator(**roles, bridge=ADDITIVE, cap_weights=False, start_time=60)
        ages = np.linspace(60, 90, 61)
        with recorded() as caught:
            pointwise = peb.fit(X, y).estimate(pt.SurvivalProbability(ages))
            drawn = pt.plot_survival(peb, X, y, n_replicates=8).table["estimate"]
            curve = peb.survival_function_(ages)
        plt.close("all")
        assert np.diff(pointwise).max() > 0.3
        assert np.diff(drawn).max() <= 1e-12
        assert_survival_curve(peb.survival_function_)
        assert (curve - np.minimum.accumulate(pointwise)).max() > 0.3
        assert messages(caught).count("The estimates rise with time") == 3
        with pytest.warns(pt.PositivityWarning, match="rise with time.*0.46 at time 62"):
            peb.estimate(pt.SurvivalProbability(62))


class TestSilentOnSoundData:
    @pytest.mark.parametrize("scenario", SCENARIOS)
    def test_simulated(self, scenario):
        cohort = make_cohort(2000, scenario=scenario, random_state=0)
        assert not input_warnings(cohort.X, cohort.y)

    def test_flchain(self):
        X, y = pt.datasets.load_flchain()
        complete = X.notna().all(axis=1).to_numpy()
        assert not input_warnings(X[complete].drop(columns="age"), y[complete])

    @needs_real_cohorts
    @pytest.mark.parametrize("name", sorted(path.name for path in REAL_COHORTS.glob("*.csv")))
    def test_real(self, name):
        df = pd.read_csv(REAL_COHORTS / name).query("time > entry")
        for column in df.columns[3:]:
            rows = df.dropna(subset=column)
            assert not input_warnings(rows[[column]], rows)
        with recorded() as caught:
            pt.KMEstimator().fit(df, df)
        assert not caught


class TestMisleading:
    @pytest.mark.parametrize("name", ESTIMATORS)
    def test_a_start_time_that_leaves_two(self, name):
        with pytest.warns(pt.PositivityWarning, match="leaves only 2 of 40 subjects"):
            make_estimator(name, {"covariates": []}, start_time=39).fit(None, FORTY)

    def test_short_follow_up_and_one_heavy_subject_are_both_told(self):
        cohort = make_cohort(1000, scenario="short_follow_up", random_state=0)
        X = cohort.X.copy()
        X.loc[np.where(cohort.y["event"], cohort.y["time"], np.inf).argmin(), "z"] = 15
        uncapped = make_estimator("IPQW", bridge=ADDITIVE, censoring=MARGINAL, cap_weights=False)
        with pytest.warns(
            pt.PositivityWarning, match=r"(?s)too short.*One subject.*of the weight\.$"
        ):
            uncapped.fit(X, cohort.y)

    def test_each_cause_is_told_once(self):
        cohort = make_cohort(1000, scenario="short_follow_up", random_state=0)
        estimators = {name: make_estimator(name, censoring=MARGINAL) for name in ("PQB", "IPQW")}
        estimators["PL"] = pt.PLEstimator()
        with pytest.warns(pt.PositivityWarning) as caught:
            pt.compare(
                estimators,
                cohort.X,
                cohort.y,
                pt.SurvivalProbability([1, 2.2, 2.4]),
                n_replicates=2,
            )
        assert messages(caught).count("too short") == 1
        assert re.search("PQB: Follow-up.* It also arose for IPQW", messages(caught))

    def test_limits_of_probabilities_stay_in_range(self):
        y, at = outcome(0, np.arange(1, 21), np.ones(20)), pt.SurvivalProbability([1, 19])
        limits = pt.bootstrap(pt.PLEstimator(), None, y, at, random_state=0).conf_int()
        assert (limits[0, 1], limits[1, 0]) == (1, 0)

    def test_a_median_that_some_replicates_never_reach(self):
        with pytest.warns(UserWarning, match="never reaches the quantile"):
            result = pt.bootstrap(
                pt.PLEstimator(), None, FORTY, pt.Quantile(0.5), n_replicates=2000, random_state=0
            )
        assert_close(result.conf_int(), [14, 26], 1)

    def test_numbers_at_risk_at_the_origin(self):
        assert pt.numbers_at_risk(FORTY, [0, 5]).tolist() == [40, 36]

    def test_epoch_microseconds(self, estimator, cohort):
        expected = estimator.fit(cohort.X, cohort.y).estimate(AT_ONE)
        entry, time = (1.7e15 + 3e13 * cohort.y[field] for field in ("entry", "time"))
        fit = estimator.fit(cohort.X, outcome(entry, time, cohort.y["event"]))
        assert_close(fit.estimate(pt.SurvivalProbability(1.7e15 + 3e13)), expected, 1e-9)

    def test_negative_times(self):
        with pytest.raises(ValueError, match="shift the clock.*would bias the curve"):
            outcome([-1, 0], [2, 3], [1, 1])


class TestToolsAndLimits:
    def test_showing_an_estimator_solves_nothing(self, estimator, cohort, monkeypatch):
        estimator.fit(cohort.X, cohort.y)
        monkeypatch.setattr(sweeper, "sweep", lambda *_: pytest.fail("a sweep was run"))
        shown = estimator._repr_html_()
        assert type(estimator).__name__ in shown
        assert "diagnostics_" in dir(estimator)
        # Only from this version does scikit-learn show the fitted attributes.
        if parse_version(sklearn.__version__) >= parse_version("1.9"):
            assert "diagnostics_" in shown

    def test_a_censoring_model_predicts_in_chunks(self, cohort):
        sizes = []

        class Forest(ensemble.RandomSurvivalForest):
            def predict(self, X):
                sizes.append(len(X))
                return super().predict(X)

        df = pd.DataFrame(cohort.y).assign(z=cohort.X["z"])
        pt.CensoringWeighter(model=Forest(n_estimators=2, min_samples_leaf=100)).fit(df)
        assert 0 < max(sizes) <= 256

    def test_limits_are_refused_at_once(self):
        pl_only = {"PL": pt.PLEstimator()}
        many = pt.SurvivalProbability(np.linspace(0, 1, 1000))
        for call in (
            lambda: pt.bootstrap(pt.PLEstimator(), None, FORTY, AT_ONE, n_replicates=10**9),
            lambda: pt.bootstrap(pt.PLEstimator(), None, FORTY, many, n_replicates=10**6),
            lambda: pt.run_study(pl_only, AT_ONE, n_replicates=10**9),
            lambda: pt.run_study(pl_only, AT_ONE, n_runs=10**9),
            lambda: pt.SurvivalProbability(np.zeros(2 * 10**6)),
        ):
            with pytest.raises(ValueError, match="the limit is"):
                call()

    def test_stratified_folds(self, cohort):
        folds = StratifiedKFold(3).split(cohort.X, cohort.y["event"])
        assert (cross_val_score(make_estimator("PQB"), cohort.X, cohort.y, cv=folds) < 0).all()

    @ignore_diagnostics
    def test_survival_functions_as_an_array(self, estimator, cohort):
        array = estimator.fit(cohort.X, cohort.y).predict_survival_function(
            cohort.X[:3], return_array=True
        )
        assert_close(estimator.unique_times_, np.unique(cohort.y["time"]), 0)
        assert_close(array, [estimator.survival_function_(estimator.unique_times_)] * 3, 0)

    @with_columns
    def test_a_category_only_in_the_test_fold_is_scored(self, name, cohort):
        X = cohort.X.assign(z=["rare"] * 6 + ["a", "b"] * 397)
        assert make_estimator(name).fit(X[100:], cohort.y[100:]).score(X[:100], cohort.y[:100]) < 0
