"""The log-rank test, and standardised curves."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import make_pipeline
from sksurv.compare import compare_survival

import sklearn_proxtrunc as pt

from ..helpers import (
    AT_ONE,
    assert_close,
    expected_from_r,
    exposed,
    ignore_diagnostics,
    make_estimator,
    messages,
    needs_real_cohorts,
    outcome,
    random_weights,
    read_real,
    recorded,
    standardised_difference,
)

PL = pt.PLEstimator()
proximal = pytest.mark.parametrize("name", ["PQB", "PEB"])


class TestLogRank:
    @needs_real_cohorts
    @pytest.mark.parametrize("name", ["mgus2", "oldmort"])
    def test_with_delayed_entry_it_is_rs(self, name):
        expected = expected_from_r(f"{name}_logrank")
        df = read_real(name).query("time > entry")
        test = pt.logrank_test(PL, df, df, by=expected["by"])
        assert_close(test[:2], [expected["statistic"], expected["df"]], 1e-8)

    def test_without_delayed_entry_it_is_scikit_survivals(self, tied):
        y = outcome(0, tied.y["time"], tied.y["event"])
        by = np.digitize(tied.X["z"], [0.4, 0.5])
        test = pt.logrank_test(PL, None, y, by=by)
        assert_close(
            [test.statistic, test.pvalue], compare_survival(y[["event", "time"]], by), 1e-9
        )

    def test_the_robust_form_is_near_the_classical_one_and_counts_a_cluster_once(self, cohort):
        by = np.digitize(cohort.X["z"], [0.4, 0.8])
        twice = np.tile(np.arange(800), 2)
        classical = pt.logrank_test(PL, None, cohort.y, by=by)
        robust = pt.logrank_test(PL, None, cohort.y[twice], by=by[twice], clusters=twice)
        assert robust.statistic == pytest.approx(classical.statistic, rel=0.2)

    @proximal
    def test_a_bridge_sees_through_a_difference_that_entry_made_and_finds_a_real_one(self, name):
        none, real = (exposed(10_000, 0, effect=effect) for effect in (0, 0.3))
        assert pt.logrank_test(PL, none.X, none.y, by="x").pvalue < 1e-6
        assert pt.logrank_test(make_estimator(name), none.X, none.y, by="x").pvalue > 0.01
        assert pt.logrank_test(make_estimator(name), real.X, real.y, by="x").pvalue < 1e-6

    @ignore_diagnostics
    @pytest.mark.parametrize(
        "estimator", [PL, pt.PEBEstimator(covariates=[]), pt.IPQWEstimator(covariates=[])]
    )
    def test_a_group_with_no_events_gets_about_the_classical_answer(self, estimator):
        time = np.append(np.arange(1, 101), np.full(6, 60))
        y = outcome(0, time, (np.arange(106) % 3 == 2) & (np.arange(106) < 100))
        by = np.arange(106) >= 100
        weight = 1 + 1e-9 * np.arange(106)
        with pytest.warns(UserWarning, match="fewer than 5 events would be expected in 'True'"):
            test = pt.logrank_test(estimator, None, y, by=by, sample_weight=weight)
        with recorded():
            classical = pt.logrank_test(PL, None, y, by=by)
        # A variance from the influence alone would give 5e-6.
        assert 0.5 < test.pvalue / classical.pvalue < 2

    @ignore_diagnostics
    def test_a_group_counts_by_its_weights_in_the_whole_cohort(self):
        # The groups' hazards differ only early, and the heavy group is soon censored. So how much
        # the later times count depends on the groups' weights.
        rng = np.random.default_rng(0)
        light = np.arange(2000) % 2 == 1
        hazard = rng.exponential(size=2000)
        time = np.where(light, np.maximum(hazard / 2, hazard - 0.2), hazard)
        lost = np.where(light, 1.0, np.minimum(rng.exponential(0.8, 2000), 1.0))
        y = outcome(0, np.minimum(time, lost), time < lost)
        weight = np.where(light, 0.02, 1)
        peb = pt.PEBEstimator(covariates=[])
        test = pt.logrank_test(peb, None, y, by=light, sample_weight=weight)

        # This is equation (18) of the methods page. With no columns, PEB is Kaplan-Meier.
        octiles = np.quantile(y["time"][y["event"]], np.arange(1, 8) / 8, method="lower")
        edges = np.r_[0, octiles, 1]
        at_risk = []
        hazards = []
        variances = []
        for rows in (light, ~light):
            fit = pt.PLEstimator().fit(None, y[rows])
            at = pt.SurvivalProbability(edges)
            survival = fit.estimate(at)
            followed = np.minimum(y["time"][rows, None], edges)
            at_risk.append(np.diff(weight[rows] @ followed) / np.diff(edges))
            hazards.append(-2 * np.diff(survival) / (survival[1:] + survival[:-1]))
            variances.append(np.square(np.diff(fit.influence(at) / survival)).sum(axis=0))
        emphasis = at_risk[0] * at_risk[1] / sum(at_risk)
        excess = emphasis @ (hazards[0] - hazards[1])
        # The variance by hand leaves out two small terms: the cells' curvature, and lacking events.
        assert test.statistic == pytest.approx(excess**2 / (emphasis**2 @ sum(variances)), rel=0.05)

    @ignore_diagnostics
    def test_a_group_in_one_cluster_has_no_p_value(self, cohort):
        by = np.arange(800) < 200
        clusters = np.where(by, -1, np.arange(800) // 10)
        for estimator in (PL, make_estimator("PEB")):
            with pytest.warns(UserWarning, match="Group 'True': All its subjects are in one"):
                test = pt.logrank_test(estimator, cohort.X, cohort.y, by=by, clusters=clusters)
            assert np.isnan(test.pvalue)

    def test_a_mistyped_label_draws_two_warnings(self):
        by = np.array(["contrl", *["control", "treated"] * 50][:100])
        y = outcome(0, np.arange(1, 101), np.ones(100))
        with pytest.warns(UserWarning, match="stray spelling of 'control'") as caught:
            pt.logrank_test(PL, None, y, by=by)
        assert "would be expected in 'contrl' (as few as 0.01)" in str(caught[0].message)

    def test_too_few_replicates_for_its_groups_draw_a_warning(self, cohort):
        by = np.arange(800) % 4
        with pytest.warns(UserWarning, match="only 20 replicates.*30 or more"):
            pt.logrank_test(PL, None, cohort.y, by=by, refit=True, n_replicates=20)

    @ignore_diagnostics
    def test_the_order_of_the_groups_does_not_matter(self, cohort):
        by = np.digitize(cohort.X["z"], [0.4, 0.8])
        first, second = (
            pt.logrank_test(make_estimator("PEB"), cohort.X, cohort.y, by=labels)
            for labels in (by, -by)
        )
        assert_close(first, second, 1e-9)

    @pytest.mark.parametrize("name", ["PL", "PEB"])
    def test_a_cohort_with_no_events_is_refused(self, name, cohort):
        y = outcome(cohort.y["entry"], cohort.y["time"], np.zeros(800))
        with pytest.raises(ValueError, match="Nobody has the event|no event between"):
            pt.logrank_test(make_estimator(name), cohort.X, y, by=np.arange(800) % 2)

    def test_groups_that_are_never_at_risk_together_are_refused(self):
        y = outcome(np.repeat([0, 20], 10), np.r_[1:11, 21:31], np.ones(20))
        with pytest.raises(ValueError, match="do not overlap"):
            pt.logrank_test(PL, None, y, by=np.repeat(["a", "b"], 10))

    @pytest.mark.parametrize("name", ["PL", "PEB"])
    def test_the_figure_shows_its_p_value(self, name):
        cohort = exposed(2000, 0, effect=0.15)
        data = make_estimator(name), cohort.X, cohort.y
        display = pt.plot_survival(*data, by="x", times=[0.5, 1], logrank=True)
        expected = f"Log-rank p = {pt.logrank_test(*data, by='x').pvalue:.2g}"
        assert expected in [text.get_text() for text in display.ax_.texts]
        with pytest.raises(ValueError, match="needs `by`"):
            pt.plot_survival(*data, logrank=True)


class TestStandardising:
    @proximal
    @ignore_diagnostics
    @pytest.mark.parametrize("target", [None, 1])
    def test_it_removes_the_confounding_that_the_crude_contrast_has(self, name, target):
        cohort = exposed(40_000, 0, confounded=True)
        people = cohort.everyone if target is None else cohort.everyone.query("x == 1")
        data = make_estimator(name), cohort.X, cohort.y, AT_ONE
        crude = pt.compare_groups(*data, by="x")
        groups = pt.compare_groups(*data, by="x", adjust="z", target=target)
        truth = standardised_difference(people)
        difference = groups.difference(1, 0)
        assert truth - crude.difference(1, 0).estimate > 0.03
        assert abs(difference.estimate - truth) < 3 * difference.std_error
        assert abs(difference.estimate - truth) < abs(crude.difference(1, 0).estimate - truth)

        balance = groups.balance()
        assert_close(balance["target"], people["z"].mean(), 0.06)  # three SDs in the exposed
        assert_close(balance["after"], balance["target"], 0.1 * np.ptp(balance["before"]))
        assert np.ptp(balance["before"]) > 0.25
        if target is not None:
            assert_close(groups[1].conf_int(), crude[1].conf_int(), 1e-12)

    @ignore_diagnostics
    def test_the_target_counts_each_group_by_its_size_before_truncation(self):
        rng = np.random.default_rng(0)
        late = np.arange(12_000) % 2 == 1
        z = rng.random(12_000) + 0.15 * late
        time = rng.exponential(size=12_000)
        entry = np.maximum(rng.uniform(-0.5, 2, 12_000), 0) * late
        seen = entry < time
        X = pd.DataFrame({"z": z, "late": late})[seen]
        y = outcome(entry[seen], time[seen], seen[seen])
        peb = pt.PEBEstimator(covariates="z", bridge=pt.SieveBridgeRegressor(max_steps=32))
        target = pt.compare_groups(peb, X, y, AT_ONE, by="late", adjust="z").balance()["target"]
        assert z.mean() - X["z"].mean() > 0.017
        assert_close(target, z.mean(), 0.009)

    def test_with_product_limit_it_is_a_plain_tilt_and_has_that_tilts_derivative(self):
        cohort = exposed(400, 0, confounded=True)
        z, own = cohort.X["z"].to_numpy(), cohort.X["x"].to_numpy() == 1

        def by_hand(weight):
            centred = z[own] - np.average(z, weights=weight)
            tilt = brentq(
                lambda g: (weight[own] * centred) @ np.exp(g * centred), -9, 9, xtol=1e-14
            )
            tilted = weight[own] * np.exp(tilt * centred)
            return pt.PLEstimator().fit(None, cohort.y[own], tilted).estimate(AT_ONE)

        weight = random_weights(400)
        groups = pt.compare_groups(
            PL, cohort.X, cohort.y, AT_ONE, by="x", adjust=["z"], sample_weight=weight
        )
        estimate = by_hand(weight)
        slopes = [(by_hand(weight * (1 + 1e-6 * row)) - estimate) / 1e-6 for row in np.eye(400)]
        assert_close(groups[1].estimate, estimate, 1e-8)
        assert_close(groups[1].std_error, np.linalg.norm(slopes), 1e-6)

    @ignore_diagnostics
    def test_results_and_figures_say_so_and_are_stored(self):
        cohort = exposed(2000, 0, confounded=True)
        X = cohort.X.assign(band=np.where(cohort.X["z"] > 0.6, "high", "low"))
        groups = pt.compare_groups(PL, X, cohort.y, AT_ONE, by="x", adjust="band")
        display = pt.plot_survival(PL, X, cohort.y, times=[1], by="x", adjust="band")
        assert_close(display.table["estimate"], groups.summary()["estimate"], 1e-12)
        for text in (repr(groups), repr(groups.difference(1, 0)), display.ax_.get_title()):
            assert "standardised for band to the whole population" in text
        assert "band=high" in repr(groups)
        pd.testing.assert_frame_equal(
            pickle.loads(pickle.dumps(groups)).balance(), groups.balance()
        )

    @ignore_diagnostics
    @pytest.mark.filterwarnings("error::sklearn_proxtrunc.AssumptionWarning")
    def test_a_balance_that_is_left_is_reported_and_the_sieve_mends_it(self):
        rng = np.random.default_rng(0)
        z = rng.normal(size=40_000).clip(-2, 2)
        x = rng.random(len(z)) < 1 / (1 + np.exp(-z))
        time = rng.exponential(np.exp(-0.7 * z))
        entry = np.maximum(rng.uniform(-0.1, 1.5, len(z)), 0)
        seen = entry < time
        data = pd.DataFrame({"z": z, "x": x})[seen], outcome(entry[seen], time[seen], seen[seen])
        gap = pt.Difference(AT_ONE, by="x", groups=(True, False), adjust="z")
        peb = pt.PEBEstimator(covariates="z", bridge=pt.BridgeProcessRegressor())
        with pytest.warns(pt.AssumptionWarning, match="mean of 'z' is still.*Report `balance"):
            before = pt.bootstrap(peb, *data, gap, refit=False)
        with recorded() as caught:
            after = pt.bootstrap(
                peb.set_params(bridge=pt.SieveBridgeRegressor()), *data, gap, refit=False
            )
        assert "is still" not in messages(caught)
        assert abs(after.estimate) < 3 * after.std_error
        assert before.estimate > 2 * before.std_error

    @ignore_diagnostics
    def test_columns_are_followed_through_a_pipeline_by_name_only(self, cohort):
        X = cohort.X.assign(arm=np.arange(800) % 2)
        reorder = ColumnTransformer(
            [("moved", "passthrough", ["z", "w2", "w1"])], verbose_feature_names_out=False
        )
        peb = pt.PEBEstimator(truncation_proxies=[2], event_proxies=[1], covariates=[0])
        pipeline = make_pipeline(reorder, peb)
        for column in ("w1", "z"):
            with pytest.raises(ValueError, match="set_output"):
                pt.compare_groups(pipeline, X, cohort.y, AT_ONE, by="arm", adjust=column)
        pipeline.set_output(transform="pandas")
        with pytest.raises(ValueError, match="'w1', which is among the `truncation_proxies`"):
            pt.compare_groups(pipeline, X, cohort.y, AT_ONE, by="arm", adjust="w1")
        piped, plain = (
            pt.compare_groups(estimator, X, cohort.y, AT_ONE, by="arm", adjust="z").summary()
            for estimator in (pipeline, make_estimator("PEB"))
        )
        pd.testing.assert_frame_equal(piped, plain)

    @ignore_diagnostics
    def test_faults_name_their_cause(self):
        cohort = exposed(1000, 0)
        rare = np.where((cohort.X["x"] == 1) & (cohort.X["z"] > 1.2), "rare", "common")
        X = cohort.X.assign(shifted=cohort.X["z"] + 1.5 * cohort.X["x"], kind=rare)
        cox = pt.PEBEstimator(covariates="z", bridge=pt.CoxBridgeRegressor())
        for estimator, options, message in [
            (PL, {"adjust": "shifted"}, "does not overlap.*'shifted'"),
            (PL, {"adjust": "kind"}, "'0.0' does not overlap.*'kind="),
            (PL, {"adjust": "x"}, "does not overlap.*'x'"),
            (make_estimator("PEB"), {"adjust": "w1"}, "'w1'.*only `covariates`"),
            (cox, {"adjust": "z", "refit": False}, "takes each row's influence"),
            (PL, {"target": 1}, "needs `adjust`"),
        ]:
            with pytest.raises(ValueError, match=message):
                pt.compare_groups(estimator, X, cohort.y, AT_ONE, by="x", **options)
