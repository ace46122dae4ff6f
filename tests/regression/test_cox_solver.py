"""Cox's model on awkward columns: far from 0, skewed, decisive, or in few clusters."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.special import softmax
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectFromModel

import sklearn_proxtrunc as pt
from sklearn_proxtrunc._survival.cell_cox import CellEquation, Fates
from sklearn_proxtrunc._survival.cox import find_root
from sklearn_proxtrunc._utils.linalg import whiten
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import (
    ROLES,
    assert_close,
    followed,
    ignore_diagnostics,
    legend,
    make_estimator,
    needs_real_cohorts,
    nhanes,
    outcome,
    recorded,
)

Cox = pt.PopulationCoxRegressor
PAPER = make_cohort(2000, random_state=0)
EXPOSURE = make_cohort(3000, scenario="exposure", random_state=0)
with_and_without_bridge = pytest.mark.parametrize("name", ["PL", "PEB"])


def model(name, predictors):
    return Cox(make_estimator(name, ROLES | {"covariates": predictors}), predictors=predictors)


@with_and_without_bridge
def test_the_fit_does_not_depend_on_the_columns_origins_or_scales(name):
    offset = np.arange(3000) % 5
    tables = []
    tests = []
    for year in (offset - 2.0, 2015.0 + offset):
        X = EXPOSURE.X.assign(year=year, square=year**2)
        cox = model(name, ["x", "year", "square"]).fit(X, EXPOSURE.y)
        tables.append(cox.summary().loc[[0, 2], ["coef", "std_error"]])
        tests.append(cox.test_proportional())
    assert_close(*tables, 1e-7)
    assert_close(*tests, 1e-5)
    if name == "PL":
        assert_close(tables[0]["coef"][0], 0.180, 5e-4)  # as R's coxph has it


def test_a_copy_in_other_units_is_still_collinear():
    X = EXPOSURE.X.assign(far=1e9 + EXPOSURE.X["z"], single=EXPOSURE.X["z"].astype("float32"))
    for copy in ("far", "single"):
        with pytest.raises(ValueError, match=f"'{copy}' is collinear with 'z',"):
            Cox(predictors=["x", "z", copy]).fit(X, EXPOSURE.y)


def skewed(log_sd, effect, n_samples):
    """Simulate a lognormal predictor. The largest values bring the event on almost at once."""
    rng = np.random.default_rng(0)
    values = rng.lognormal(0, log_sd, n_samples)
    # Only the order of the events matters to the usual model, so time can run on the log scale.
    log_time = np.log(rng.exponential(size=n_samples)) - effect * values
    return values, log_time


@pytest.mark.parametrize("late_entry", [False, True])
@pytest.mark.parametrize(("log_sd", "effect"), [(1.5, 0.5), (2.0, 0.3)])
def test_a_skewed_predictor_raises_no_alarm_and_is_solved_exactly(log_sd, effect, late_entry):
    values, log_time = skewed(log_sd, effect, 600)
    time = log_time - log_time.min() + 1
    # Someone with a huge risk may enter after others have left, and leave before them.
    entry = np.maximum(time - 3, 0) * (np.arange(600) % 2) if late_entry else np.zeros(600)
    at_risk = (entry < time[:, None]) & (time[:, None] <= time)

    def score(coef):
        shares = softmax(np.where(at_risk, coef * values, -np.inf), axis=1)
        return np.sum(values - shares @ values)

    cox = Cox().fit(values[:, None], outcome(entry, time, time > 0))
    assert cox.coef_[0] * values.max() > 40
    assert_close(cox.coef_, brentq(score, 0, 2, xtol=1e-14), 1e-8)
    assert 0 < cox.summary()["std_error"][0] < effect / 10


@ignore_diagnostics
@with_and_without_bridge
def test_a_runaway_is_marked_and_has_no_interval_but_leaves_the_other_terms(name):
    y = EXPOSURE.y
    X = EXPOSURE.X.assign(early=y["time"] < np.median(y["time"]))
    with pytest.warns(ConvergenceWarning, match="'early' runs away"):
        cox = model(name, ["z", "early"]).fit(X, y)
    table = pickle.loads(pickle.dumps(cox)).summary()
    assert table["warning"].str.contains("ConvergenceWarning").tolist() == [False, True]
    assert table[["std_error", "ci_lower", "ci_upper", "pvalue"]].isna().sum(axis=1).tolist() == [
        0,
        4,
    ]
    assert np.isnan(cox.test_proportional("early").pvalue)

    ax = cox.plot().ax_
    assert legend(ax) == ["with a warning"]
    assert ax.get_xlim()[1] < 100
    if name == "PL":
        # In the limit, the two halves are strata.
        late = ~X["early"].to_numpy()
        entry = np.maximum(y["entry"], late * np.median(y["time"]))
        stacked = outcome(entry, y["time"], y["event"])
        assert_close(cox.coef_[0], Cox(predictors="z").fit(X, stacked).coef_, 1e-6)


@ignore_diagnostics
@with_and_without_bridge
class TestLevelsInFewClusters:
    clusters = np.arange(2000) % 40

    def fit(self, name, site):
        X = PAPER.X.assign(site=site)
        return model(name, ["z", "site"]).fit(X, PAPER.y, clusters=self.clusters).summary()

    @pytest.mark.parametrize("kind", ["indicator", "complement", "dose", "reference"])
    def test_one_cluster_gives_no_standard_error(self, name, kind):
        inside = self.clusters == 7
        site = {
            "indicator": inside,
            "complement": ~inside,
            "dose": inside * (1 + np.arange(2000) % 3),
            "reference": np.where(inside, "a", np.where(self.clusters % 2, "b", "c")),
        }[kind]
        with pytest.warns(UserWarning, match="The level 'site.*in one cluster"):
            table = self.fit(name, site)
        assert np.isfinite(table["std_error"][0])
        assert table[["std_error", "pvalue"]][1:].isna().all(axis=None)

    def test_a_few_draw_a_warning(self, name):
        with pytest.warns(UserWarning, match="The level 'site=1': It is in only 4 clusters"):
            table = self.fit(name, self.clusters < 4)
        assert table["warning"].str.contains("UserWarning").tolist() == [False, True]
        assert np.isfinite(table["std_error"]).all()


def test_strata_that_seem_meant_as_baselines_are_refused_with_advice_that_works():
    rng = np.random.default_rng(0)
    site = np.arange(4000) % 2
    X = pd.DataFrame({"site": site, "x": rng.random(4000) < 0.2 + 0.6 * site})
    y = outcome(0, rng.exponential(np.where(site, 1 / 4.5, 1)), np.ones(4000))
    for analyse in (
        lambda **survey: Cox(predictors="x").fit(X, y, strata="site", **survey),
        lambda **survey: pt.logrank_test(pt.PLEstimator(), X, y, by="x", strata="site", **survey),
    ):
        with pytest.raises(ValueError, match="`stratify`.*also pass its `sample_weight`"):
            analyse()
        with pytest.warns(UserWarning, match="changes only the standard errors.*`stratify`"):
            analyse(sample_weight=1 + site)
    assert_close(Cox(predictors="x", stratify="site").fit(X, y).coef_[0], 0, 0.12)


def test_a_selector_that_reads_the_importances_keeps_the_right_column():
    X = PAPER.X[["z"]].assign(noise=np.random.default_rng(0).normal(size=2000))
    cox = Cox(predictors=["noise", "z"])
    advised = SelectFromModel(cox, importance_getter="feature_importances_")
    for selector in (advised, SelectFromModel(Cox())):
        assert selector.fit(X, PAPER.y).get_feature_names_out().tolist() == ["z"]


def test_a_category_is_found_by_its_number():
    X = pd.DataFrame({"grade": pd.Categorical(np.arange(2000) % 3 + 1)})
    cox = Cox().fit(X, PAPER.y)
    for given in ([2, 1], [2.0, 1.0], pd.Categorical([2.0, 1.0])):
        assert_close(cox.predict(pd.DataFrame({"grade": given})), [cox.coef_[0], 0], 0)
    with pytest.raises(ValueError, match="never saw: 4"):
        cox.predict(pd.DataFrame({"grade": [4]}))


def test_too_many_columns_are_refused_with_no_word_of_a_bridge():
    with pytest.raises(ValueError, match="^The Cox model would have 300 terms"):
        Cox().fit(np.random.default_rng(0).normal(size=(2000, 300)), PAPER.y)


class TestCurvesForManyPeople:
    cox = Cox(predictors="z").fit(PAPER.X, PAPER.y)
    few = cox.predict_survival_function(PAPER.X[:3])

    def test_times_pick_columns(self):
        times = [1.5, 0.0, 0.7]
        array = self.cox.predict_survival_function(PAPER.X[:3], return_array=True, times=times)
        assert_close(array, [curve(times) for curve in self.few], 0)
        assert_close(
            self.cox.predict_survival_function(PAPER.X[:1], times=times)[0](times), array[0], 0
        )
        with pytest.raises(ValueError, match="as far as the hazard was modelled"):
            self.cox.predict_survival_function(PAPER.X[:1], times=[99])

    def test_functions_share_one_baseline_and_are_stored_as_plain_ones(self):
        curves = self.cox.predict_survival_function(pd.concat([PAPER.X] * 5))
        assert "y" not in vars(curves[2])
        assert_close(curves[2]([0.5, 2]), self.few[2]([0.5, 2]), 0)
        assert pickle.loads(pickle.dumps(curves[2])) == self.few[2]

    def test_an_array_that_would_not_fit_is_refused(self):
        many = PAPER.X.iloc[np.zeros(400_000, dtype=int)]
        with pytest.raises(ValueError, match="GB. Pass fewer `times`"):
            self.cox.predict_survival_function(many, return_array=True)
        with pytest.raises(ValueError, match="GB. Every row has the same curve"):
            pt.PLEstimator().fit(None, PAPER.y).predict_survival_function(many, return_array=True)


@pytest.mark.parametrize("seed", range(5))
def test_a_level_with_negative_events_runs_away_even_where_no_curvature_is_left(seed):
    rng = np.random.default_rng(seed)
    level = np.arange(600) % 3
    values = np.column_stack([level == 1, level == 2, rng.normal(size=600)])
    columns, _, loadings = whiten(values.astype(float))
    events = rng.random((600, 4)) * np.where(level == 0, -0.01, 0.1)[:, None]
    equation = CellEquation(columns, Fates(np.ones((600, 4)), events, None), np.ones((1, 4)), None)
    search = find_root(equation.evaluate, columns, max_iter=100)
    assert search.outcome != "root"
    if search.outcome == "runaway":
        pace = np.abs(loadings @ search.last_step)
        assert_close(pace / pace.max(), [1, 1, 0], 1e-3)


@needs_real_cohorts
@ignore_diagnostics
def test_a_reference_level_that_the_life_table_cannot_support_is_named():
    df = nhanes().dropna(subset=["BMI", "SmokeCigs"])
    roles = {
        "truncation_proxies": "MobilityProblem",
        "event_proxies": ["SmokeCigs", "CHF"],
        "covariates": ["Gender", "Diabetes", "BMI"],
    }
    peb = make_estimator("PEB", roles, bridge=pt.BridgeProcessRegressor(), cap_weights=False)
    cox = pt.PopulationCoxRegressor(peb, formula="Diabetes + Gender", life_table="influence")
    said = "Use PEBEstimator with `life_table` unset.*look at the reference, 'Borderline'"
    with pytest.raises(ValueError, match=said), recorded():
        cox.fit(df, df, sample_weight=df["wt"])
    with recorded():
        cox.set_params(life_table=None).fit(df, df, sample_weight=df["wt"])
    assert np.isfinite(cox.summary()["ci_upper"]).all()


@needs_real_cohorts
@pytest.mark.filterwarnings("ignore::sklearn_proxtrunc.WeakProxyWarning")
def test_a_model_that_fails_on_an_unsteady_bridge_says_how_to_steady_that():
    df = followed("mgus2").dropna()
    roles = {"truncation_proxies": "hgb", "event_proxies": "creat", "covariates": "sex"}
    with pytest.raises(ValueError, match="has run away"), recorded():
        pt.PopulationCoxRegressor(make_estimator("PEB", roles, start_time=60)).fit(df, df)

    uncapped = make_estimator("PEB", roles, cap_weights=False, start_time=60)
    cox = pt.PopulationCoxRegressor(uncapped, life_table="influence")
    with pytest.raises(ValueError, match="bridge itself is unsteady.*Transform any column"):
        cox.fit(df, df)
    ranked = df[df["entry"] < 82].assign(creat=lambda rows: rows["creat"].rank())
    with recorded():
        assert 1 < cox.fit(ranked, ranked).summary()["hazard_ratio"][0] < 2
