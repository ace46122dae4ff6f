"""Formulas, stratified models, and the tests and contrasts that go with them."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

import sklearn_proxtrunc as pt
from sklearn_proxtrunc._bridges.basis import DefaultBasis
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import (
    ROLES,
    assert_close,
    expected_model,
    exposed,
    followed,
    ignore_diagnostics,
    make_estimator,
    needs_real_cohorts,
    outcome,
    random_weights,
    recorded,
)

Cox = pt.PopulationCoxRegressor
SPLINE = "cr(z, df=3, constraints='center')"


@pytest.fixture(scope="module")
def data():
    cohort = make_cohort(3000, scenario="exposure", random_state=0)
    X = cohort.X.assign(site=np.array(["north", "south", "west"])[np.arange(3000) % 3])
    return X.assign(code=np.arange(3000) // 3 % 4), cohort.y


@needs_real_cohorts
@pytest.mark.parametrize("name", ["oldmort", "mgus2"])
def test_coefficients_errors_and_joint_tests_are_rs(name):
    expected = expected_model(f"{name}_cox")
    df = followed(name)
    df = df.dropna(subset=["hgb", "creat"]) if name == "mgus2" else df
    cox = Cox(formula=expected["formula"], stratify=expected["stratify"]).fit(df, df)
    table = cox.summary()
    assert table["term"].str.replace("=", "").tolist() == expected["terms"]
    assert_close(table["coef"], expected["coef"], 1e-6)
    assert_close(table["std_error"], expected["robust_std_error"], 1e-6)
    tests = cox.test_terms().set_index("term")[["statistic", "df"]]
    pd.testing.assert_frame_equal(
        tests,
        pd.DataFrame(expected["wald"]).T,
        check_dtype=False,
        check_names=False,
        atol=1e-6,
        rtol=0,
    )


@needs_real_cohorts
@pytest.mark.parametrize("key", ["oldmort_logrank", "nhanes_2011_2014_trend", "abortion_logrank"])
def test_the_log_rank_tests_are_rs(key):
    expected = expected_model(key)
    df = followed(key.rpartition("_")[0]).dropna(subset=expected["by"])
    options = {name: expected.get(name) for name in ("by", "stratify", "cause")}
    test = pt.logrank_test(pt.PLEstimator(), df, df, trend="scores" in expected, **options)
    assert_close(test.statistic, expected["statistic"], 1e-6)
    assert test.df == expected["df"]


def test_terms_have_names_that_a_reader_understands(data):
    formula = (
        f"C(site, contr.treatment('west')) * x + C(code) + {SPLINE} + I(w1**2) + np.exp(`w 2`)"
    )
    cox = Cox(formula=formula).fit(data[0].rename(columns={"w2": "w 2"}), data[1])
    table = cox.summary()
    assert table["term"].tolist() == [
        *["site=north", "site=south", "x", "code=1", "code=2", "code=3"],
        *["spline(z)[1]", "spline(z)[2]", "spline(z)[3]", "w1 ** 2", "exp(w 2)"],
        *["site=north:x", "site=south:x"],
    ]
    assert table["reference"].tolist() == ["west", "west", "", "0", "0", "0", *[""] * 7]
    assert cox.test_terms()["df"].tolist() == [2, 1, 3, 3, 1, 1, 2]
    by_term = cox.test_proportional(by_term=True).set_index("term")
    assert by_term["pvalue"]["spline(z)"] == cox.test_proportional("z").pvalue


@ignore_diagnostics
@pytest.mark.parametrize("name", ["PL", "PEB", "PQB"])
def test_a_formula_is_its_columns_made_by_hand_and_they_join_the_bridge(name, data):
    X, y = data
    design = {"sample_weight": random_weights(3000), "clusters": np.arange(3000) // 10}
    by_formula = Cox(make_estimator(name), formula="x * z", horizon=2).fit(X, y, **design)
    roles = ROLES | {"covariates": ["z", "x", "xz"]}
    by_hand = Cox(make_estimator(name, roles), predictors=["x", "z", "xz"], horizon=2)
    by_hand.fit(X.assign(xz=X["x"] * X["z"]), y, **design)
    assert_close(by_formula.coef_, by_hand.coef_, 1e-8)
    assert_close(by_formula.covariance_, by_hand.covariance_, 1e-8)


@ignore_diagnostics
def test_a_tipping_point_keeps_its_formula_and_strata(data):
    ratio = pt.HazardRatio(formula="I(2 * x)", stratify="site", horizon=2)
    peb = make_estimator("PEB", bridge=pt.SieveBridgeRegressor(max_steps=30))
    result = pt.sensitivity(peb, *data, ratio, factors=[0.95])
    assert_close(result.tipping_point(result.summary()["estimate"][0]), 0.95, 1e-5)


@ignore_diagnostics
def test_a_tipping_point_is_found_just_short_of_a_factor_at_which_the_model_fails(data):
    ratio = pt.HazardRatio(formula="log(z + 1)", stratify="x", horizon=2, life_table="influence")
    peb = make_estimator("PEB", bridge=pt.BridgeProcessRegressor(max_steps=30), cap_weights=False)
    with pytest.raises(ValueError, match="(?s)did not converge.*the factor 1.5. Try one nearer"):
        pt.sensitivity(peb, *data, ratio, factors=[1.5])
    result = pt.sensitivity(peb, *data, ratio, factors=[1.27])
    assert_close(result.tipping_point(result.summary()["estimate"][0]), 1.27, 1e-5)


def test_a_stored_model_holds_no_formulaic_object_and_predicts_one_row_with_its_knots(data):
    X, y = data
    cox = Cox(formula=f"{SPLINE} + C(code) + poly(w1, 2) + site", stratify="x").fit(X, y)
    stored = pickle.dumps(cox)
    assert b"formulaic" not in stored
    assert b"sklearn_proxtrunc._" not in stored
    restored = pickle.loads(stored)
    assert_close(restored.predict(pl.from_pandas(X[7:8])), cox.predict(X)[7], 1e-12)
    for change in ({"code": 9}, {"site": "east"}, {"x": 2}, {"z": np.nan}):
        with pytest.raises(ValueError, match="never saw|beside the levels|missing"):
            restored.predict_survival_function(X[:1].assign(**change))


@pytest.mark.parametrize("formula", ["center(z)", "scale(z)", "I(z - 0.6)", "z.clip(0, 9)"])
def test_a_shifted_or_scaled_column_gives_new_people_the_same_ratios(formula, data):
    people = pd.DataFrame({"z": [1.0, 2.0]})
    plain, shifted = (
        Cox(formula=one).fit(*data).hazard_ratio(people, {"z": 0.5}) for one in ("z", formula)
    )
    assert_close(shifted, plain, 1e-8)


def test_a_spline_that_holds_a_constant_is_the_same_model_as_one_that_does_not(data):
    free, centred = (
        Cox(formula=formula).fit(*data)
        for formula in ("cr(z, df=4)", "cr(z, knots=[0.5], constraints='center')")
    )
    assert len(free.coef_) == 3
    same_knots = Cox(formula="cr(z, knots=[0.5])").fit(*data)
    assert_close(
        same_knots.plot_effect("z").table["hazard_ratio"],
        centred.plot_effect("z").table["hazard_ratio"],
        1e-7,
    )


def test_one_person_against_another_is_a_coefficient_of_the_recoded_model(data):
    X, y = data
    cox = Cox(formula="x * z + site").fit(X, y)
    people = pd.DataFrame({"x": [1, 0], "z": 1.5, "site": "west"}, index=["a", "b"])
    ratios = cox.hazard_ratio(people, {"x": 0, "z": 1.5, "site": "west"})
    recoded = Cox(formula="x * I(z - 1.5) + site").fit(X, y).summary()
    assert_close(ratios.loc["a"], recoded[list(ratios)].iloc[0], 1e-8)
    assert_close(ratios.loc["b"], 1, 0)

    display = cox.plot_effect("z", reference={"z": 1, "x": 1})
    slope = cox.coef_[1] + cox.coef_[-1]
    assert_close(np.log(display.table["hazard_ratio"]), slope * (display.table["value"] - 1), 1e-9)
    assert display.ax_.get_title().startswith("Against z = 1 and x = 1;")
    with pytest.raises(ValueError, match="holds categories"):
        cox.plot_effect("site")
    with pytest.raises(ValueError, match="must be one row"):
        cox.hazard_ratio(people, people)


@ignore_diagnostics
def test_strata_are_cohorts_whose_clocks_never_meet(data):
    X, y = data
    weight = random_weights(3000)
    cox = Cox(predictors=["z", "w1"], stratify=["site", "x"]).fit(X, y, weight)
    stratum = X.groupby(["site", "x"]).ngroup().to_numpy()
    apart = outcome(y["entry"] + 16 * stratum, y["time"] + 16 * stratum, y["event"])
    plain = Cox(predictors=["z", "w1"]).fit(X, apart, weight)
    assert_close(cox.coef_, plain.coef_, 1e-8)
    assert_close(cox.covariance_, plain.covariance_, 1e-8)
    assert_close(cox.score(X, y), plain.score(X, apart), 1e-12)

    hazards = cox.predict_cumulative_hazard_function(X[:6], True, times=[1, 2])
    for row in range(6):
        ends = 16 * stratum[row] + np.array([0, 1, 2])
        (on_own_clock,) = plain.predict_cumulative_hazard_function(
            X[row : row + 1], True, times=ends
        )
        assert_close(hazards[row], on_own_clock[1:] - on_own_clock[0], 1e-7)
        assert_close(cox.predict_survival_function(X[:6])[row](2), np.exp(-hazards[row, 1]), 1e-12)
    with pytest.raises(ValueError, match="another stratum"):
        cox.hazard_ratio(X[:6], X[:1])


def two_sites(n_samples, seed):
    """The second site's clock runs three times as fast, and x, which has no effect, is commoner."""
    cohort = make_cohort(n_samples, random_state=seed)
    rng = np.random.default_rng([seed, 1])
    site = rng.integers(2, size=n_samples)
    y = outcome(
        cohort.y["entry"] / (1 + 2 * site), cohort.y["time"] / (1 + 2 * site), cohort.y["event"]
    )
    return cohort.X.assign(site=site, x=rng.random(n_samples) < 0.2 + 0.6 * site), y


@ignore_diagnostics
@pytest.mark.parametrize("name", ["PL", "PEB"])
def test_stratifying_removes_the_confounding_that_the_surveys_strata_do_not(name):
    X, y = two_sites(8000, 0)
    estimator = make_estimator(name)
    crude = Cox(estimator, formula="x + z", horizon=0.8)
    with pytest.raises(ValueError, match="`stratify`"):
        crude.fit(X, y, strata="site")
    with pytest.warns(UserWarning, match="`stratify`"):
        crude.fit(X, y, np.ones(len(y)), strata="site")
    assert crude.coef_[0] > 0.4
    cox = Cox(estimator, formula="x + z", stratify="site", horizon=0.8).fit(X, y)
    assert abs(cox.coef_[0]) < 3 * cox.summary()["std_error"][0] < 0.4
    assert pt.logrank_test(estimator, X, y, by="x").pvalue < 1e-6
    assert pt.logrank_test(estimator, X, y, by="x", stratify="site").pvalue > 0.01


@ignore_diagnostics
def test_each_stratum_gets_the_populations_own_curve():
    cohort = exposed(20_000, 0)
    everyone = outcome(0, cohort.everyone["time"], np.ones(80_000))
    people = cohort.X[:2].assign(x=[0.0, 1.0], z=0.6)

    def survival(estimator, X, y):
        cox = Cox(estimator, formula="z", stratify="x", horizon=2).fit(X, y)
        return cox.predict_survival_function(people, True, times=[1])

    truth = survival(None, cohort.everyone[list(cohort.X)], everyone)
    assert_close(survival(make_estimator("PEB"), cohort.X, cohort.y), truth, 0.025)
    assert (survival(None, cohort.X, cohort.y) > truth + 0.025).all()


@ignore_diagnostics
@pytest.mark.parametrize("name", ["PL", "PEB"])
@pytest.mark.parametrize("options", [{"stratify": "site"}, {"cause": 2}, {"trend": True}], ids=str)
def test_each_log_rank_test_by_refits_agrees_with_one_fit(name, options):
    cohort = make_cohort(3000, scenario="competing_risks", random_state=0)
    X = cohort.X.assign(band=np.digitize(cohort.X["z"], [0.4, 0.8]), site=np.arange(3000) % 2)
    coarse = {"bridge": pt.SieveBridgeRegressor(max_steps=32)} if name == "PEB" else {}
    data = make_estimator(name, **coarse), X, cohort.y
    one_fit = pt.logrank_test(*data, by="band", **options)
    refits = pt.logrank_test(*data, by="band", refit=True, random_state=0, **options)
    assert one_fit.df == (1 if "trend" in options else 2)
    assert refits.statistic == pytest.approx(one_fit.statistic, rel=0.35)


def test_a_trend_scores_numbers_by_their_values_and_categories_by_their_order(data):
    X, y = data
    band = np.digitize(X["z"], [0.4, 0.8])

    def statistic(by):
        return pt.logrank_test(pt.PLEstimator(), X, y, by=by, trend=True).statistic

    words = ["low", "middle", "high"]
    assert statistic(pd.Categorical.from_codes(band, words)) == pytest.approx(statistic(10 * band))
    assert statistic(band**4) != pytest.approx(statistic(band), rel=0.01)
    in_order = pd.Categorical.from_codes(band, ["mild", "moderate", "severe"], ordered=True)
    assert statistic(in_order) == pytest.approx(statistic(band))
    assert statistic(pl.Series(in_order.tolist(), dtype=pl.Enum(in_order.categories))) > 0

    ranges = np.array(["<5", "5-10", "10-20"])[band]
    with_infinity = np.array(["1", "2", "inf"])[band]
    for only_sorted in ranges, pd.Categorical(ranges), with_infinity, ["site", "x"]:
        with pytest.warns(UserWarning, match="may not be their natural order"):
            statistic(only_sorted)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "x +"}, "cannot be read"),
        ({"formula": "y ~ x"}, "only the right-hand side"),
        ({"formula": "x - 1"}, "removes the intercept"),
        ({"formula": "z + z^2"}, r"write I\(x\*\*2\)"),
        ({"formula": "x + cr(sit, df=3)"}, "'sit', which is not a column.*'site'"),
        ({"formula": "x + strata(site)"}, "`stratify`"),
        ({"formula": "spline(z)"}, "spline\\(\\), which is not known"),
        ({"formula": "log(z)"}, "'log\\(z\\)' is NaN or infinite"),
        ({"formula": "log(site)"}, "cannot be evaluated"),
        ({"formula": "x + I(z - z.mean())"}, r"'z - z.mean\(\)' depends on the other rows"),
        ({"formula": "I(z / max(z))"}, "depends on the other rows"),
        ({"formula": "site * C(z > np.median(z))"}, "depends on the other rows"),
        ({"formula": "np.minimum(z, np.quantile(z, 0.99))"}, "depends on the other rows"),
        ({"formula": "z.rank()"}, "depends on the other rows"),
        ({"formula": "1"}, "no predictor"),
        ({"formula": "x", "predictors": "x"}, "not both"),
        ({"formula": ["x"]}, "must be text"),
        ({"formula": "z + site", "stratify": "site"}, "'site=south' is constant within each level"),
        ({"formula": "x", "stratify": "x"}, "'x' is constant within each level"),
        ({"formula": "x", "stratify": "z"}, "looks continuous"),
        ({"formula": "x", "stratify": "centre"}, "centre"),
        (
            {"formula": "x * w1", "estimator": make_estimator("PEB")},
            "among the `truncation_proxies`",
        ),
        (
            {
                "stratify": "code",
                "estimator": make_estimator("PEB", ROLES | {"event_proxies": "code"}),
            },
            "event_proxies",
        ),
    ],
)
def test_a_wrong_model_is_refused_with_its_cause(options, message, data):
    with pytest.raises((TypeError, ValueError), match=message), recorded():
        Cox(**options).fit(*data)


def test_a_stratum_with_no_events_and_a_spline_with_few_are_named(data):
    X, y = data
    idle = X.assign(site=np.where(~y["event"] & (X["code"] == 0), "quiet", X["site"]))
    with pytest.warns(UserWarning, match="no event in the strata 'site=quiet'"):
        Cox(formula="x", stratify="site").fit(idle, y)
    with pytest.warns(UserWarning, match="no event in the strata 'site=quiet'"):
        pt.logrank_test(pt.PLEstimator(), idle, y, by="x", stratify="site")
    with pytest.warns(pt.PositivityWarning, match=r"'spline\(z\)' has 3 coefficients and only"):
        Cox(formula=SPLINE).fit(X[:35], y[:35])


@ignore_diagnostics
def test_the_sieve_does_not_put_splines_on_the_pieces_of_a_spline(data, monkeypatch):
    splined = []
    learn = DefaultBasis.learn

    def noting(risk_sets, columns, positions, deeper):
        basis = learn(risk_sets, columns, positions, deeper)
        splined.append((columns.shape[1], list(basis.knots)))
        return basis

    monkeypatch.setattr(DefaultBasis, "learn", noting)
    sieve = make_estimator("PEB", bridge=pt.SieveBridgeRegressor(max_steps=32))
    Cox(sieve, formula=f"{SPLINE} + I(z**3)", horizon=1).fit(*data)
    # The columns are a proxy, z, the two pieces that z does not span, and the cube.
    assert splined[-1] == (5, [1, 4])


@ignore_diagnostics
def test_a_stratum_that_is_heavily_truncated_counts_as_it_does_in_the_population():
    """X doubles the hazard in one stratum only, whose people enter later than the other's."""
    rng = np.random.default_rng(0)
    x, late = rng.integers(2, size=(2, 60_000))
    time = rng.exponential(1 / (1 + x * late))
    entry = late * (rng.random(60_000) < 0.7) * rng.uniform(0, 2, 60_000)
    X = pd.DataFrame({"x": x, "late": late})
    model = {"formula": "x", "stratify": "late", "horizon": 1}
    truth = Cox(**model).fit(X, outcome(0, time, np.ones(60_000))).coef_

    seen = entry < time
    y = outcome(entry[seen], time[seen], np.ones(seen.sum()))
    peb = pt.PEBEstimator(
        covariates=["x", "late", "both"], bridge=pt.SieveBridgeRegressor(max_steps=64)
    )
    X = X.assign(both=x * late)[seen]
    assert_close(Cox(peb, **model).fit(X, y).coef_, truth, 0.04)
    assert Cox(**model).fit(X, y).coef_ < truth - 0.08
