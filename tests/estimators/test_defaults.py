"""The plain call: its cap, its ceiling, its choice of censoring, and what it refuses."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sksurv.linear_model import CoxPHSurvivalAnalysis

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import (
    AT_ONE,
    ROLES,
    TIMES,
    assert_close,
    followed,
    ignore_diagnostics,
    make_estimator,
    needs_real_cohorts,
    nhanes,
    outcome,
    random_weights,
    split_rows,
)

pytestmark = ignore_diagnostics

BRIDGED = ["PEB", "PQB", "IPQW"]
PUBLISHED = pt.BridgeProcessRegressor(method="published")
UNPENALISED = pt.BridgeProcessRegressor(shrinkage=0)


def assert_is_the_derivative(estimator, X, y, tolerance=1e-6):
    weight = random_weights(len(y))
    direction = np.random.default_rng(1).normal(size=len(y))
    up, down = (
        clone(estimator).fit(X, y, weight * np.exp(step * direction)).estimate(TIMES)
        for step in (1e-6, -1e-6)
    )
    linear = direction @ estimator.fit(X, y, weight).influence(TIMES)
    assert_close(linear, (up - down) / 2e-6, tolerance)


@pytest.mark.parametrize("name", BRIDGED)
def test_the_default_bridge_is_the_sieve(name, cohort):
    fit = make_estimator(name).fit(cohort.X, cohort.y)
    explicit = make_estimator(name, bridge=pt.SieveBridgeRegressor()).fit(cohort.X, cohort.y)
    assert type(fit.bridge_) is pt.SieveBridgeRegressor
    assert_close(fit.estimate(TIMES), explicit.estimate(TIMES), 0)


def test_the_sieve_drops_its_splines_where_they_would_pass_the_limit():
    rng = np.random.default_rng(0)
    y = outcome(0, rng.exponential(size=400), np.ones(400))
    X = rng.normal(size=(400, 86))
    for n_columns, n_features in (85, 3 * 85 + 1), (86, 86 + 1):
        sieve = pt.SieveBridgeRegressor(max_steps=2).fit(X[:, :n_columns], y, horizon=0)
        assert sieve.coef_.shape[1] == n_features


def with_an_outlier(name):
    """Make one row extreme: the last to enter, or for weighting an early event."""
    cohort = make_cohort(600, random_state=0)
    y = cohort.y
    row = y["entry"].argmax()
    if name != "PEB":
        row = np.flatnonzero(y["event"] & (y["time"] > 0.1) & (y["time"] < 0.2))[0]
    X = cohort.X.copy()
    X.loc[row, "z"] = 8.5
    return X, y, row


class TestCap:
    def test_it_holds_each_row_to_a_multiple_of_what_product_limit_gives_it(self):
        X, y, row = with_an_outlier("PEB")
        usual = pt.PEBEstimator(covariates=[]).fit(X, y).weights_
        additive = make_estimator("PEB", bridge=pt.BridgeProcessRegressor())
        free = clone(additive).set_params(cap_weights=False).fit(X, y).weights_ / usual
        expected = usual * np.minimum(free, np.median(free) * np.sqrt(len(y)) / 2)
        assert free[row] > 2 * expected[row] / usual[row]
        assert_close(additive.fit(X, y).weights_, expected / expected.sum(), 1e-10)
        assert additive.diagnostics_.n_capped == np.count_nonzero(expected < usual * free)

    @pytest.mark.parametrize("name", ["PEB", "PQB"])
    def test_one_extreme_row_no_longer_decides_the_estimate(self, name):
        X, y, _ = with_an_outlier(name)
        estimator = make_estimator(name, bridge=pt.BridgeProcessRegressor())
        clean = clone(estimator).fit(make_cohort(600, random_state=0).X, y).estimate(AT_ONE)
        free = clone(estimator).set_params(cap_weights=False).fit(X, y).estimate(AT_ONE)
        assert abs(estimator.fit(X, y).estimate(AT_ONE) - clean) < abs(free - clean) / 2

    @pytest.mark.parametrize(
        ("name", "options"),
        [
            ("PEB", {}),
            ("PEB", {"censoring": pt.CensoringWeighter(clock="origin")}),
            ("PQB", {}),
            ("PQB", {"ipcw": "case"}),
        ],
    )
    def test_the_influence_goes_through_it(self, name, options):
        X, y, _ = with_an_outlier(name)
        estimator = make_estimator(name, {"covariates": ["z", "w2"]}, bridge=UNPENALISED, **options)
        assert_is_the_derivative(estimator, X, y)
        assert estimator.diagnostics_.n_capped > 0

    @pytest.mark.parametrize("name", ["PEB", "PQB"])
    def test_a_replicate_and_a_stored_fit_have_it_too(self, name):
        X, y, _ = with_an_outlier(name)
        estimator = make_estimator(name, bridge=pt.BridgeProcessRegressor())
        result = pt.bootstrap(estimator, X, y, AT_ONE, n_replicates=3, random_state=0)
        fit = estimator.fit(X, y, result.replicate_weights(2))
        assert fit.diagnostics_.n_capped > 0
        assert_close(pickle.loads(pickle.dumps(fit)).estimate(AT_ONE), result.replicates[2], 1e-6)

    def test_the_published_method_has_none(self):
        X, y, _ = with_an_outlier("PQB")
        capped, free = (
            make_estimator("PQB", bridge=PUBLISHED, cap_weights=flag).fit(X, y)
            for flag in (True, False)
        )
        assert_close(capped.weights_, free.weights_, 0)
        assert capped.diagnostics_.n_capped is None

    @pytest.mark.parametrize("name", BRIDGED)
    def test_it_must_be_true_or_false(self, name, cohort):
        with pytest.raises(TypeError, match="`cap_weights` must be True or False"):
            make_estimator(name, cap_weights="no").fit(cohort.X, cohort.y)


@pytest.mark.parametrize("name", ["PEB", "PQB"])
class TestCeiling:
    def fit(self, name, noise, **settings):
        cohort = make_cohort(2000, proxy_noise=noise, random_state=0)
        bridge = pt.SieveBridgeRegressor(**settings)
        return make_estimator(name, bridge=bridge).fit(cohort.X, cohort.y)

    def test_good_proxies_keep_their_settings(self, name):
        bridge = self.fit(name, 0.25).bridge_
        assert (bridge.shrinkage_, bridge.alpha_) == (4, 5)

    def test_the_ridge_is_cut_first_until_a_tenth_is_kept(self, name):
        fit = self.fit(name, 0.25, alpha=500)
        assert fit.diagnostics_.bias_kept == pytest.approx(0.1)
        assert fit.bridge_.shrinkage_ == 4
        assert fit.bridge_.alpha == 500
        used = self.fit(name, 0.25, alpha=fit.bridge_.alpha_)
        assert_close(fit.estimate(TIMES), used.estimate(TIMES), 1e-9)

    def test_weak_proxies_take_it_down_to_one_and_no_further(self, name):
        bridge = self.fit(name, 1.5).bridge_
        assert (bridge.shrinkage_, bridge.alpha_) == (1, 0)

    def test_the_papers_model_keeps_its_default_but_no_more(self, name):
        cohort = make_cohort(1000, proxy_noise=1, random_state=0)
        for shrinkage in (4, 400):
            estimator = make_estimator(name, bridge=pt.BridgeProcessRegressor(shrinkage=shrinkage))
            assert estimator.fit(cohort.X, cohort.y).bridge_.shrinkage_ == 4

    def test_many_covariates_keep_some_of_it(self, name):
        cohort = make_cohort(600, proxy_noise=1.5, random_state=0)
        more = pd.DataFrame(np.random.default_rng(0).random((600, 5)) < 0.5).add_prefix("b")
        estimator = make_estimator(name, ROLES | {"covariates": ["z", *more]})
        assert estimator.fit(cohort.X.join(more), cohort.y).bridge_.shrinkage_ == 3

    def test_a_ridge_cannot_undo_the_covariates_either(self, name):
        cohort = make_cohort(5000, random_state=0)
        X = cohort.X.assign(u=cohort.latent)
        bridge = pt.SieveBridgeRegressor(alpha=1e6)
        fit = make_estimator(name, {"covariates": ["z", "u"]}, bridge=bridge).fit(X, cohort.y)
        assert_close(fit.estimate(AT_ONE), cohort.truth(AT_ONE), 0.025)


def chosen(fit):
    weighter = fit.censoring_
    return None if weighter is None else (weighter.clock, weighter.covariates)


@pytest.mark.usefixtures("unchecked")
class TestCensoring:
    @pytest.mark.parametrize(
        ("scenario", "by_pqb", "by_peb"),
        [
            ("paper", ("entry", None), None),
            ("closing_date", ("origin", None), ("origin", None)),
            ("censoring_before_entry", ("origin", None), ("origin", None)),
            ("censoring_by_z", ("entry", ["w1", "w2", "z"]), None),
        ],
    )
    def test_the_chosen_model_removes_the_bias(self, scenario, by_pqb, by_peb):
        cohort = make_cohort(30_000, scenario=scenario, random_state=0)
        for name, expected in {"PQB": by_pqb, "PEB": by_peb}.items():
            fit = make_estimator(name).fit(cohort.X, cohort.y)
            assert chosen(fit) == expected
            assert_close(fit.estimate(AT_ONE), cohort.truth(AT_ONE), 0.02)

    @pytest.mark.parametrize("name", ["PEB", "PQB"])
    def test_loss_that_starts_at_entry_but_follows_age_is_left_to_the_user(self, name):
        cohort = make_cohort(20_000, random_state=0)
        entry = cohort.y["entry"]
        lost = np.sqrt(entry**2 + np.random.default_rng(0).exponential(1 / 0.6, 20_000))
        y = outcome(entry, np.minimum(cohort.event_time, lost), cohort.event_time <= lost)
        with pytest.warns(pt.AssumptionWarning, match="lost before they could enter"):
            result = pt.robustness(make_estimator(name), cohort.X, y, AT_ONE)
        assert "whether censoring can prevent entry" in " ".join(repr(result).split())
        advised = make_estimator("PEB", censoring=pt.CensoringWeighter()).fit(cohort.X, y)
        assert_close(advised.estimate(AT_ONE), cohort.truth(AT_ONE), 0.02)

    def test_it_is_named_and_can_be_passed_back(self):
        cohort = make_cohort(1000, scenario="censoring_by_z", random_state=0)
        fit = make_estimator("PQB").fit(cohort.X, cohort.y)
        again = make_estimator("PQB", censoring=fit.censoring_).fit(cohort.X, cohort.y)
        assert_close(again.estimate(TIMES), fit.estimate(TIMES), 0)
        printed = " ".join(repr(pt.compare({"Mine": fit}, cohort.X, cohort.y, AT_ONE)).split())
        assert "from one fit's influence" in printed
        assert "for Mine come from a Cox model of the time from entry to censoring" in printed

    def test_nothing_is_chosen_for_the_published_method_or_against_the_user(self):
        cohort = make_cohort(1000, scenario="censoring_before_entry", random_state=0)
        given = {"censoring": pt.CensoringWeighter()}
        for name, options, expected in [
            ("PQB", {"bridge": PUBLISHED}, ("entry", None)),
            ("PQB", given, ("entry", None)),
            ("PEB", given, None),
        ]:
            assert chosen(make_estimator(name, **options).fit(cohort.X, cohort.y)) == expected

    def test_imputations_share_the_first_tables_choice(self):
        cohort = make_cohort(1000, scenario="censoring_by_z", random_state=0)
        first = cohort.X.assign(id=np.arange(1000))
        rng = np.random.default_rng(0)
        noise = first.assign(**{name: rng.normal(size=1000) for name in cohort.X})
        estimator = make_estimator("PQB")
        assert chosen(clone(estimator).fit(noise, cohort.y)) == ("entry", None)
        weighter = clone(estimator).fit(cohort.X, cohort.y).censoring_
        tables = [first, noise]
        by_table = [
            clone(estimator).set_params(censoring=weighter).fit(X, cohort.y).estimate(AT_ONE)
            for X in tables
        ]
        with pytest.warns(UserWarning, match="missing in 100%"):
            imputations = pt.Imputations(tables)
        pooled = pt.bootstrap(estimator, imputations, cohort.y, AT_ONE, refit=False)
        assert_close(pooled.estimate, np.mean(by_table), 1e-12)

    def test_rows_before_the_start_may_lack_their_columns(self):
        cohort = make_cohort(1000, random_state=0)
        X = cohort.X.mask(pd.Series(cohort.y["time"] < 0.3), axis=0)
        gappy, whole = (
            make_estimator("PQB", start_time=0.3).fit(one, cohort.y) for one in (X, cohort.X)
        )
        assert_close(gappy.estimate(TIMES), whole.estimate(TIMES), 1e-12)

    def test_a_category_that_is_never_censored_is_modelled(self):
        cohort = make_cohort(20_000, random_state=0)
        rng = np.random.default_rng(0)
        site = rng.random(20_000) < 0.5
        y = cohort.y.copy()
        time = y["entry"] + rng.exponential(1 / (0.25 + 0.3 * cohort.X["z"] + 0.6 * cohort.latent))
        lost = np.where(site, np.inf, y["entry"] + rng.exponential(2, 20_000))
        y["time"], y["event"] = np.minimum(time, lost), time < lost
        estimator = make_estimator("PQB", ROLES | {"covariates": ["z", "site"]})
        fit = estimator.fit(cohort.X.assign(site=site), y)
        assert "site" in fit.censoring_.covariates
        assert_close(fit.estimate(AT_ONE), cohort.truth(AT_ONE), 0.025)

    @pytest.mark.parametrize(
        ("name", "clock", "options", "tolerance"),
        [
            ("PQB", "entry", {}, 1e-6),
            ("PQB", "entry", {"ipcw": "case", "start_time": 0.2}, 1e-6),
            # On this clock the baseline's derivative is right to the first order in its jumps.
            ("PQB", "origin", {}, 1e-3),
            ("PEB", "origin", {"start_time": 0.2}, 1e-3),
        ],
    )
    def test_the_influence_goes_through_a_cox_model(self, name, clock, options, tolerance):
        cohort = make_cohort(500, scenario="censoring_by_z", random_state=0)
        cox = pt.CensoringWeighter(model=CoxPHSurvivalAnalysis(), covariates="z", clock=clock)
        roles = {"covariates": ["z", "w2"]}
        estimator = make_estimator(name, roles, bridge=UNPENALISED, censoring=cox, **options)
        assert_is_the_derivative(estimator, cohort.X, cohort.y, tolerance)


def test_a_changing_hazard_ratio_is_the_populations_whoever_is_seen():
    rng = np.random.default_rng(0)
    x = rng.random(60_000) < 0.5
    hazard = rng.exponential(size=60_000)
    # The ratio is 4 until time 0.5, when few have entered, and 1 from then on.
    time = np.where(x, np.where(hazard < 1, hazard / 2, 2 * hazard - 1.5), 2 * hazard)
    entry = np.where(rng.random(60_000) < 0.1, 0, rng.uniform(0.5, 1, 60_000))
    X = pd.DataFrame({"x": 1.0 * x})
    cox = pt.PopulationCoxRegressor(horizon=2)
    truth = clone(cox).fit(X, outcome(0, time, np.ones(60_000))).coef_
    seen = entry < time
    data = X[seen], outcome(entry[seen], time[seen], np.ones(seen.sum()))
    assert clone(cox).fit(*data).coef_ < truth - 0.3
    for route in (None, "influence"):
        cox.set_params(estimator=pt.PEBEstimator(covariates="x"), life_table=route)
        assert_close(cox.fit(*data).coef_, truth, 0.07)
        assert cox.life_table_ == (route or "predictions")


class TestRefusals:
    @pytest.mark.parametrize("name", ["PQB", "IPQW"])
    def test_short_follow_up_unless_the_user_has_chosen(self, name):
        cohort = make_cohort(1000, scenario="short_follow_up", random_state=0)
        with pytest.raises(ValueError, match="too short for weighting.*Use PEBEstimator"):
            make_estimator(name).fit(cohort.X, cohort.y)
        for options in {"censoring": pt.CensoringWeighter()}, {"bridge": PUBLISHED}:
            with pytest.warns(pt.PositivityWarning, match="too short for weighting"):
                make_estimator(name, **options).fit(cohort.X, cohort.y)

    @needs_real_cohorts
    def test_times_past_the_gap_among_channings_men(self):
        men = followed("channing_male")
        at = pt.SurvivalProbability(960)
        fit = pt.PLEstimator().fit(None, men)
        assert fit.estimate(pt.SurvivalProbability(778)) == 0.5
        for ask in (
            lambda: fit.estimate(at),
            lambda: fit.estimate(pt.Quantile(0.9)),
            lambda: fit.survival_function_(960),
            lambda: pickle.loads(pickle.dumps(fit)).estimate(at),
            lambda: pt.bootstrap(fit, None, men, pt.RestrictedMean(960)),
        ):
            with pytest.raises(ValueError, match="at risk at time 781.*start_time=782"):
                ask()
        assert pt.PLEstimator(start_time=700).fit(None, men).estimate(at) == 0
        assert round(pt.PLEstimator(start_time=816).fit(None, men).estimate(at), 2) == 0.64

    @needs_real_cohorts
    def test_a_bridge_cannot_borrow_channings_women_to_cross_the_mens_gap(self):
        df = followed("channing")
        peb = pt.PEBEstimator(covariates="sex")
        for analyse in pt.describe_population, lambda *data: pt.bootstrap(*data, pt.HazardRatio()):
            with pytest.raises(ValueError, match="Nobody with 'sex' = .* 781.*start_time=782"):
                analyse(peb, df, df)
        cox = pt.PopulationCoxRegressor(peb.set_params(start_time=782)).fit(df, df)
        usual = pt.PopulationCoxRegressor(predictors="sex").fit(df, df)
        assert abs(cox.coef_ - usual.coef_) < 2 * np.sqrt(cox.covariance_[0])

    @needs_real_cohorts
    @pytest.mark.parametrize("start", [None, 42])
    def test_a_bridge_that_runs_away_in_mgus2(self, start):
        df = followed("mgus2").dropna(subset=["hgb", "creat"])
        peb = pt.PEBEstimator(
            truncation_proxies="creat", event_proxies="hgb", covariates="sex", start_time=start
        )
        at = pt.SurvivalProbability(80)
        with pytest.raises(ValueError, match="has run away.*Set start_time=") as refusal:
            pt.bootstrap(peb, df, df, at)
        later = float(re.search(r"start_time=(\d+)", str(refusal.value))[1])
        usual = pt.PLEstimator(start_time=later).fit(df, df).estimate(at)
        assert usual / 5 < peb.set_params(start_time=later).fit(df, df).estimate(at) < usual

    def test_a_gap_stops_every_analysis_that_would_cross_it_and_no_other(self, cohort):
        y = cohort.y.copy()
        y["entry"] += 1
        y["time"] += 1
        y["entry"][:2], y["time"][:2], y["event"][:2] = 0, [0.4, 0.5], True
        X = cohort.X.assign(arm=np.arange(len(y)) // 2 % 2)
        X.loc[1, "arm"] = 1
        peb = make_estimator("PEB")
        at = pt.SurvivalProbability(2)
        for analyse in (
            lambda: pt.compare_groups(pt.PLEstimator(), X, y, at, by="arm"),
            lambda: pt.describe_population(peb, X, y),
            lambda: pt.PopulationCoxRegressor(peb, horizon=2).fit(X, y),
            lambda: pt.robustness(peb, X, y, at),
            lambda: pt.bootstrap(make_estimator("EntryCox"), X, y, at),
        ):
            with pytest.raises(ValueError, match="Nobody is left at risk.*start_time=1 "):
                analyse()
        assert pt.PopulationCoxRegressor(predictors="z").fit(X, y).coef_ > 0
        assert pt.KMEstimator().fit(None, y).estimate(at) > 0.5

    @pytest.mark.parametrize("name", ["PEB", "IPQW", "EntryCox"])
    def test_split_rows_that_the_clusters_show_to_be_people(self, name, cohort):
        X, y = split_rows(cohort, [0.7, 1.4])
        people = X.index.to_numpy()
        estimator = make_estimator(name)
        if name == "IPQW":
            estimator.set_params(censoring=pt.CensoringWeighter())
        with pytest.raises(ValueError, match="split over several rows.*Merge each person's"):
            pt.bootstrap(estimator, X, y, AT_ONE, clusters=people)
        split = pt.bootstrap(pt.PLEstimator(), X, y, AT_ONE, clusters=people, refit=False)
        whole = pt.bootstrap(pt.PLEstimator(), None, cohort.y, AT_ONE, refit=False)
        assert_close([split.estimate, split.std_error], [whole.estimate, whole.std_error], 1e-12)


@needs_real_cohorts
def test_a_correction_that_the_data_do_not_favour_is_not_supported():
    df = nhanes()
    habits = ["SmokeCigs", "DrinkStatus"]
    df = df.dropna(subset=["MobilityProblem", *habits])
    peb = pt.PEBEstimator(
        truncation_proxies="MobilityProblem", event_proxies=habits, covariates="Gender"
    )
    result = pt.robustness(peb, df, df, pt.SurvivalProbability(90), sample_weight="wt")
    assert result.verdict == "inconclusive"
    assert "the data do not favour this correction over none" in " ".join(repr(result).split())


def test_a_curve_is_predicted_at_given_times(estimator, cohort):
    fit = estimator.fit(cohort.X, cohort.y)
    expected = fit.survival_function_([1.5, 0.5])
    array = fit.predict_survival_function(cohort.X[:3], return_array=True, times=[1.5, 0.5])
    assert_close(array, np.tile(expected, (3, 1)), 0)
    functions = fit.predict_survival_function(cohort.X[:3], times=[1.5, 0.5])
    assert_close(functions[2]([1.5, 0.5]), expected, 0)
