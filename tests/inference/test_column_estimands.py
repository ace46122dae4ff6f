"""`HazardRatio` and `Difference`, in the analyses that take them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_proxtrunc as pt

from ..helpers import (
    AT_ONE,
    ROLES,
    Fragile,
    assert_close,
    exposed,
    ignore_diagnostics,
    legend,
    make_estimator,
    random_weights,
)

pytestmark = ignore_diagnostics

COHORT = exposed(1500, 0)
X = COHORT.X.assign(
    band=pd.cut(COHORT.X["z"], [-1, 0.4, 0.8, 9], labels=["low", "medium", "high"]),
    site=np.array(["a", "b", "c"])[np.arange(1500) % 3],
)
Y = COHORT.y
PL = pt.PLEstimator()
PEB = make_estimator(
    "PEB", ROLES | {"covariates": ["x", "band"]}, bridge=pt.SieveBridgeRegressor(max_steps=24)
)
RATIO = pt.HazardRatio(["x", "band"], horizon=2)
DESIGN = {"sample_weight": random_weights(1500), "clusters": np.arange(1500) // 30}
LIMITS = ["ci_lower", "ci_upper"]


class TestHazardRatio:
    @pytest.mark.parametrize("design", [{}, DESIGN])
    @pytest.mark.parametrize("refit", [False, True])
    def test_it_is_the_regressors_table(self, design, refit):
        options = {"refit": refit, "n_replicates": 8, "random_state": 0}
        result = pt.compare({"PL": PL, "PEB": PEB}, X, Y, RATIO, **options, **design)
        for name, estimator in {"PL": PL, "PEB": PEB}.items():
            cox = pt.PopulationCoxRegressor(
                estimator, predictors=["x", "band"], horizon=2, **options
            )
            expected = cox.fit(X, Y, **design).summary()
            table = result[name].summary()
            assert table[["term", "reference"]].equals(expected[["term", "reference"]])
            assert_close(table[["estimate", *LIMITS]], expected[["hazard_ratio", *LIMITS]], 1e-8)

    def test_it_prints_draws_and_is_stored(self):
        result = pt.compare({"Usual": PL, "Corrected": PEB}, X, Y, RATIO, refit=False)
        assert repr(result).startswith("Hazard ratio, conditional")
        assert "on the log scale" in repr(result)
        display = result.plot()
        assert display.ax_.get_xscale() == "log"
        assert display.table["label"][1:3].tolist() == ["Corrected", "Usual"]
        headings = display.ax_.get_yticklabels(minor=True)
        assert [text.get_text() for text in headings[:2]] == ["x", "band=medium (against low)"]
        assert [text.get_position()[1] for text in headings[:2]] == [0, 3]
        assert display.ax_.get_yticks()[:4].tolist() == [1, 2, 4, 5]
        data = pickle.dumps(result)
        assert b"sklearn_proxtrunc._" not in data
        pd.testing.assert_frame_equal(pickle.loads(data).summary(), result.summary())

    def test_estimators_are_divided_and_tested_on_the_log_scale(self):
        result = pt.compare(
            {"PL": PL, "PEB": PEB},
            X,
            Y,
            pt.HazardRatio("x", horizon=2),
            refit=True,
            n_replicates=20,
        )
        logs = np.log(result["PEB"].replicates / result["PL"].replicates)
        gap = np.log(result["PEB"].estimate / result["PL"].estimate)
        spread = logs.std(ddof=1)
        limits = gap + 1.959964 * spread * np.array([-1, 1])
        assert_close(np.log(result.ratio("PEB", "PL").conf_int()[0]), limits, 1e-6)
        assert_close(result.test_equal().statistic, (gap / spread) ** 2, 1e-9)

    def test_different_models_are_not_contrasted(self):
        named = {"PL": PL, "PEB": PEB}
        with pytest.raises(ValueError, match="different models"):
            pt.compare(named, X, Y, pt.HazardRatio(horizon=2), refit=False).ratio("PEB", "PL")

    def test_estimators_share_the_earliest_of_their_own_horizons(self):
        named = {"PL": PL, "PEB": PEB}
        ratio = pt.HazardRatio("x")
        own = [
            pt.bootstrap(estimator, X, Y, ratio, refit=False).summary()["horizon"][0]
            for estimator in named.values()
        ]
        assert own[0] != own[1]
        result = pt.compare(named, X, Y, ratio)
        assert result.summary()["horizon"].tolist() == [min(own)] * 2
        expected = pt.compare(named, X, Y, pt.HazardRatio("x", horizon=min(own)))
        assert_close(*(one.ratio("PEB", "PL").conf_int() for one in (result, expected)), 1e-12)
        assert_close(result.test_equal().statistic, expected.test_equal().statistic, 1e-12)

    def test_groups_share_a_horizon_and_get_their_own_models(self):
        groups = pt.compare_groups(PEB, X, Y, pt.HazardRatio("x"), by="site")
        (horizon,) = groups.summary()["horizon"].unique()
        rows = (X["site"] == "b").to_numpy()
        alone = pt.PopulationCoxRegressor(PEB, predictors="x", horizon=horizon).fit(
            X[rows], Y[rows]
        )
        assert_close(groups["b"].conf_int(), alone.summary()[LIMITS], 1e-8)

    def test_groups_with_different_reference_levels_are_not_contrasted(self):
        lacking = np.where(X["site"] == "a", "low", "medium")
        rows = (X["band"] != lacking).to_numpy()
        groups = pt.compare_groups(PL, X[rows], Y[rows], pt.HazardRatio("band"), by="site")
        assert set(groups.summary()["term"]) == {"band=high"}
        with pytest.raises(ValueError, match="different models"):
            groups.ratio("a", "b")

    def test_through_a_pipeline_it_keeps_the_users_units(self):
        numbers = COHORT.X
        peb = make_estimator("PEB", bridge=pt.SieveBridgeRegressor(max_steps=24))
        pipeline = make_pipeline(StandardScaler(), peb).set_output(transform="pandas")
        result = pt.compare(
            {"piped": pipeline, "plain": peb}, numbers, Y, pt.HazardRatio(), refit=False
        )
        assert_close(result["piped"].conf_int(), result["plain"].conf_int(), 1e-6)

    def test_a_surveys_replicate_of_the_usual_model_is_a_plain_fit_despite_ties(self, tied):
        design = {"clusters": np.arange(1500) // 10, "strata": np.arange(1500) // 100}
        result = pt.bootstrap(PL, tied.X, tied.y, pt.HazardRatio(), n_replicates=4, **design)
        cox = pt.PopulationCoxRegressor().fit(tied.X, tied.y, result.replicate_weights(2))
        assert_close(np.log(result.replicates[2]), cox.coef_, 1e-8)

    def test_a_ratio_that_overflows_names_its_column(self):
        with pytest.raises(ValueError, match="one unit of 'z' is too far from 1"):
            pt.bootstrap(PL, X.assign(z=X["z"] / 1e4), Y, pt.HazardRatio("z"), refit=False)

    def test_sensitivity_varies_it_and_finds_its_tipping_point(self):
        ratio = pt.HazardRatio("x", horizon=2)
        result = pt.sensitivity(PEB, X, Y, ratio, factors=[0, 1, 1.3])
        table = result.summary().set_index("factor")
        plain = pt.bootstrap(PEB, X, Y, ratio, refit=False)
        assert_close(table.loc[1, LIMITS].astype(float), plain.conf_int()[0], 1e-10)
        # With no hazard before entry, those who enter late look safe, and most of them have x = 1.
        assert table["estimate"][0] < 1 < table["estimate"][1]
        stored = pickle.loads(pickle.dumps(result))
        assert_close(stored.tipping_point(table["estimate"][1.3]), 1.3, 1e-5)
        no_longer_significant = result.tipping_point(1, limit="lower")
        there = pt.sensitivity(PEB, X, Y, ratio, factors=no_longer_significant).summary()
        assert_close(there["ci_lower"], 1, 1e-5)
        assert legend(result.plot().ax_)[0] == "PEB, x"

    @ignore_diagnostics
    def test_a_difference_between_groups_has_its_tipping_point_whatever_its_sign(self):
        ratio = pt.HazardRatio("x", horizon=1.5)
        result = pt.sensitivity(PEB, X, Y, ratio, by=np.arange(len(Y)) % 2, factors=[0.9])
        for pair in (0, 1), (1, 0):
            gap = result.difference(*pair)
            assert_close(gap.tipping_point(gap.summary()["estimate"][0]), 0.9, 1e-5)

    def test_sensitivity_of_the_usual_model_names_an_estimator_that_works(self):
        with pytest.raises(TypeError, match=r"PEBEstimator\(covariates=\['x', 'z'\]\)"):
            pt.sensitivity(PL, X, Y, pt.HazardRatio(["x", "z"], horizon=2))
        advised = pt.PEBEstimator(covariates=["x", "z"])
        # The two are different estimators, and chance alone parts them by 0.04 at 1,500 rows.
        large = exposed(15_000, 0)
        result = pt.sensitivity(advised, large.X, large.y, pt.HazardRatio(horizon=2), factors=[1])
        usual = pt.PopulationCoxRegressor(predictors=["x", "z"], horizon=2).fit(large.X, large.y)
        assert_close(np.log(result.summary()["estimate"]), usual.coef_, 0.05)


class TestDifference:
    @pytest.mark.parametrize("refit", [False, True])
    @pytest.mark.parametrize("standard", [{}, {"adjust": "x"}, {"adjust": "x", "target": "b"}])
    @pytest.mark.parametrize("estimand", [pt.SurvivalProbability([0.5, 1]), pt.Quantile(0.4)])
    def test_it_is_the_contrast_of_compare_groups(self, estimand, standard, refit):
        options = {"refit": refit, "n_replicates": 4, "random_state": 0, **DESIGN}
        gap = pt.Difference(estimand, by="site", groups=["c", "a"], **standard)
        result = pt.bootstrap(PEB, X, Y, gap, **options)
        groups = pt.compare_groups(PEB, X, Y, estimand, by="site", **standard, **options)
        pd.testing.assert_frame_equal(result.summary(), groups.difference("c", "a").summary())
        assert np.shape(result.estimate) == np.shape(groups["a"].estimate)

    @pytest.mark.parametrize("estimator", [PL, PEB])
    def test_each_replicate_is_standardised_anew(self, estimator):
        gap = pt.Difference(AT_ONE, by="site", groups=("a", "b"), adjust=["x", "band"])
        result = pt.bootstrap(estimator, X, Y, gap, n_replicates=4, random_state=0)
        weight = result.replicate_weights(3)
        plain = pt.bootstrap(estimator, X, Y, gap, refit=False, sample_weight=weight)
        assert_close(result.replicates[3], plain.estimate, 1e-8)

    def test_a_replicate_that_cannot_be_standardised_is_counted(self):
        estimator = pt.IPQWEstimator(covariates=["z", "x"], bridge=Fragile(limit=2.5))
        gap = pt.Difference(AT_ONE, by="site", groups=("a", "b"), adjust="z")
        with pytest.warns(UserWarning, match="of 16 bootstrap replicates failed.*too heavy"):
            result = pt.bootstrap(estimator, X, Y, gap, n_replicates=16, random_state=0)
        assert 0 < result.n_failed == np.isnan(result.replicates).sum()

    def test_estimators_are_compared_on_it(self):
        gap = pt.Difference(AT_ONE, by=X["x"].astype(int), groups=(1, 0))
        result = pt.compare({"PL": PL, "PEB": PEB}, X, Y, gap, n_replicates=8, random_state=0)
        between = result.difference("PEB", "PL")
        assert between.summary().loc[0, ["estimator", "group"]].tolist() == ["PEB - PL", "1 - 0"]
        assert_close(between.replicates, result["PEB"].replicates - result["PL"].replicates, 1e-12)
        assert "the estimators agree" in repr(result.test_equal())
        assert legend(result.plot().ax_)[:2] == ["PL, 1 - 0", "PEB, 1 - 0"]

    def test_sensitivity_gives_both_groups_the_factor(self):
        gap = pt.Difference(AT_ONE, by="x", groups=(1, 0))
        result = pt.sensitivity(PEB, X, Y, gap, factors=[0.5, 1])
        expected = pt.sensitivity(PEB, X, Y, AT_ONE, by="x", factors=[0.5, 1]).difference(1, 0)
        pd.testing.assert_frame_equal(result.summary(), expected.summary())
        assert_close(result.tipping_point(0), expected.tipping_point(0), 1e-9)

    @pytest.mark.parametrize("estimator", [PL, PEB])
    def test_a_standardised_one_moves_smoothly_from_the_plain_estimate(self, estimator):
        gap = pt.Difference(AT_ONE, by="x", groups=(1, 0), adjust="band")
        result = pt.sensitivity(estimator, X, Y, gap, factors=[0.7, 1, 1 + 1e-7])
        estimates = result.summary()["estimate"]
        plain = pt.bootstrap(estimator, X, Y, gap, refit=False)
        assert_close(estimates[1:], plain.estimate, 1e-6)
        assert_close(pickle.loads(pickle.dumps(result)).tipping_point(estimates[0]), 0.7, 1e-5)


GAP = pt.Difference(AT_ONE, by="site", groups=("a", "b"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pt.PLEstimator().fit(None, Y).estimate(RATIO), "HazardRatio reads.*bootstrap"),
        (lambda: pt.PLEstimator().fit(None, Y).estimate(GAP), "Difference reads.*bootstrap"),
        (lambda: pt.PLEstimator(estimand=RATIO).fit(None, Y), "HazardRatio reads.*bootstrap"),
        (lambda: pt.HazardRatio(horizon=-1), "`horizon` must be at least 0"),
        (lambda: pt.HazardRatio(cause=[1, 2]), "`cause` must be one"),
        (lambda: pt.Difference(RATIO, by="x", groups=(0, 1)), "pass the HazardRatio to compare_g"),
        (lambda: pt.Difference(AT_ONE, by=None, groups=(0, 1)), "`by` must be"),
        (lambda: pt.Difference(AT_ONE, by="x", groups="ab"), "pair of labels"),
        (lambda: pt.Difference(AT_ONE, by="x", groups={0, 1}), "pair of labels"),
        (lambda: pt.Difference(AT_ONE, by="x", groups=(0, 1, 2)), "pair of labels"),
        (lambda: pt.Difference(AT_ONE, by="x", groups=(0, 1), target=1), "needs `adjust`"),
        (lambda: pt.bootstrap(PL, X, Y, pt.Difference(AT_ONE, by="x", groups=(1, 1.0))), "twice"),
        (lambda: pt.bootstrap(PL, X, Y, pt.Difference(AT_ONE, by="x", groups=(1, 2))), "No group"),
        (lambda: pt.compare_groups(PL, X, Y, GAP, by="x"), "names its own groups"),
        (lambda: pt.bootstrap(pt.NaiveEstimator(), X, Y, RATIO), "ignores censoring"),
        (lambda: pt.bootstrap(PL, X, Y, RATIO, refit=False).conf_int(method="log-log"), "Log-log"),
    ],
)
def test_faults_name_their_cause(call, message):
    with pytest.raises((TypeError, ValueError, KeyError), match=message):
        call()
