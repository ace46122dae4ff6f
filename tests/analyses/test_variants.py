"""The envelope of hazard ratios and differences, the deeper bend, and a noisy correction."""

import pickle

import numpy as np
import pytest
from sklearn.preprocessing import FunctionTransformer

import sklearn_proxtrunc as pt
from sklearn_proxtrunc._analyses.robustness_result import _entry_model_disagrees
from sklearn_proxtrunc._inference.analysis import pose_targets
from sklearn_proxtrunc._inference.fitting import fit_each
from sklearn_proxtrunc._inference.noise import _curve_inflation
from sklearn_proxtrunc._inference.request import read_request
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import (
    AT_ONE,
    ROLES,
    assert_close,
    exposed,
    ignore_diagnostics,
    make_estimator,
    messages,
    needs_real_cohorts,
    nhanes,
    recorded,
)

WITH_X = ROLES | {"covariates": ["x", "z"]}
RATIO = pt.HazardRatio(["x", "z"], horizon=2)
GAP = pt.Difference(AT_ONE, by="x", groups=(1, 0))


@pytest.fixture(scope="module")
def sound():
    return make_cohort(4000, scenario="exposure", random_state=1)


def estimates(result, column="estimate"):
    table = result.summary()
    return {name: rows[column].to_numpy() for name, rows in table.groupby("variant", sort=False)}


@ignore_diagnostics
@pytest.mark.parametrize(
    "estimand", [RATIO, GAP, pt.Difference(AT_ONE, by="x", groups=(1, 0), adjust="z")], ids=str
)
def test_the_variants_are_the_estimators_that_they_name(estimand, sound):
    peb = make_estimator("PEB", WITH_X, bridge=pt.BridgeProcessRegressor())
    result = pickle.loads(pickle.dumps(pt.robustness(peb, sound.X, sound.y, estimand)))
    named = {
        "fitted": peb,
        "flexible": make_estimator("PEB", WITH_X),
        "product_limit": pt.PLEstimator(),
    }
    for name, alone in pt.compare(named, sound.X, sound.y, estimand, refit=False).items():
        assert_close(estimates(result)[name], alone.estimate, 1e-9)
        assert_close(estimates(result, "ci_lower")[name], alone.conf_int().T[0], 1e-9)
    lower, upper = result.envelope().T
    assert (lower < sound.truth(estimand)).all()
    assert (sound.truth(estimand) < upper).all()
    assert "report the envelope" in " ".join(repr(result).lower().split())
    assert ("entry_cox" in estimates(result)) == (estimand is GAP)
    assert result.plot().ax_.get_xscale() == ("log" if estimand is RATIO else "linear")


@ignore_diagnostics
def test_a_difference_takes_each_groups_own_variants(sound):
    peb = make_estimator("PEB")
    gap = estimates(pt.robustness(peb, sound.X, sound.y, GAP))
    first, second = (
        estimates(pt.robustness(peb, sound.X[rows], sound.y[rows], AT_ONE))
        for rows in (sound.X["x"] == 1, sound.X["x"] == 0)
    )
    for name in ("deeper", "entry_adjusted", "entry_cox"):
        assert_close(gap[name], first[name] - second[name], 1e-9)


@pytest.mark.parametrize("name", ["PEB", "PL"])
def test_allowing_for_entry_removes_the_bias_of_a_missed_factor(name):
    cohort = exposed(40_000, 0, second_factor=True)
    whole = pt.make_outcome(entry=0, time=cohort.everyone["time"], event=np.ones(160_000))
    truth = np.log(
        pt.bootstrap(pt.PLEstimator(), cohort.everyone, whole, RATIO, refit=False).estimate[0]
    )
    estimator = make_estimator(name, WITH_X)
    if name == "PEB":
        estimator.set_params(bridge=pt.BridgeProcessRegressor(max_steps=64))
    result = pt.robustness(estimator, cohort.X, cohort.y, RATIO)
    found = {variant: np.log(values[0]) - truth for variant, values in estimates(result).items()}
    assert result.envelope()[0, 0] < np.exp(truth) < result.envelope()[0, 1]
    assert found["fitted"] < -0.08
    assert abs(found["entry_adjusted"]) < 0.05


def test_the_usual_model_is_not_blamed_for_a_link_that_its_predictors_explain():
    cohort = make_cohort(5000, scenario="proportional_hazards", random_state=0)
    X = cohort.X.assign(u=cohort.latent)
    assert pt.robustness(pt.PLEstimator(), X, cohort.y, AT_ONE).verdict == "contradicted"
    assert (
        pt.robustness(pt.PLEstimator(), X, cohort.y, pt.HazardRatio(["u", "z"])).verdict
        == "supported"
    )


@ignore_diagnostics
def test_refits_agree_with_one_fit_and_give_the_same_verdict(sound):
    X, y = sound.X[:2000], sound.y[:2000]
    peb = make_estimator("PEB", WITH_X, bridge=pt.SieveBridgeRegressor(max_steps=30))
    one_fit = pt.robustness(pt.PLEstimator(), X, y, RATIO)
    refits = pt.robustness(pt.PLEstimator(), X, y, RATIO, refit=True, random_state=0)
    widths = [
        np.log(estimates(one, "ci_upper")["entry_adjusted"] / estimates(one)["entry_adjusted"])
        for one in (one_fit, refits)
    ]
    np.testing.assert_allclose(*widths, rtol=0.15)
    for seed in range(6):
        tiny = make_cohort(100, scenario="exposure", random_state=seed)
        with recorded():
            first, second = (
                pt.robustness(peb, tiny.X, tiny.y, AT_ONE, refit=refit, n_replicates=8)
                for refit in (False, True)
            )
        assert first._verdict == second._verdict


def test_the_deeper_variant_is_the_sieve_with_the_other_bend(cohort):
    X = cohort.X.assign(z=cohort.X["z"] > 0.6)
    deeper = estimates(pt.robustness(make_estimator("PEB"), X, cohort.y, AT_ONE))["deeper"]
    directions = {}
    for proxy in ("w1", "w2"):
        fitted = pt.SieveBridgeRegressor().fit(X[[proxy, "z"]], cohort.y)
        directions[round(X[proxy].mean(), 9)] = fitted.basis_.direction

    def features(columns):
        score = columns @ directions[round(columns[:, 0].mean(), 9)]
        return np.column_stack([columns, np.sqrt(1.5**2 + (score - score.mean() - 1.2) ** 2)])

    by_hand = make_estimator(
        "PEB", bridge=pt.SieveBridgeRegressor(basis=FunctionTransformer(features))
    )
    assert_close(deeper, by_hand.fit(X, cohort.y).estimate(AT_ONE), 1e-8)


@pytest.mark.parametrize(
    "analysis", [pt.robustness, pt.sensitivity, pt.bootstrap, pt.check_assumptions]
)
def test_a_user_who_passes_the_regressor_is_told_what_to_pass(analysis, cohort):
    cox = pt.PopulationCoxRegressor(make_estimator("PEB"), formula="z", horizon=2)
    estimand = [] if analysis is pt.check_assumptions else [AT_ONE]
    with pytest.raises(
        TypeError, match=r"regressor's `estimator`.*HazardRatio\(formula='z', horizon=2.0\)"
    ):
        analysis(cox, cohort.X, cohort.y, *estimand)


NOISY = "times as large as with no correction"


@pytest.mark.parametrize(
    ("analysis", "instead"),
    [
        (lambda *data: pt.bootstrap(*data, AT_ONE, refit=False), "product-limit's estimate"),
        (lambda *data: pt.bootstrap(*data, AT_ONE, n_replicates=4), "product-limit's estimate"),
        (lambda *data: pt.sensitivity(*data, AT_ONE), "product-limit's estimate"),
        (lambda peb, X, y: pt.PopulationCoxRegressor(peb, horizon=1).fit(X, y), "usual Cox model"),
        (pt.describe_population, "the sample's own figures"),
    ],
)
def test_every_analysis_warns_when_the_correction_is_mostly_noise(analysis, instead):
    peb = make_estimator("PEB", bridge=pt.SieveBridgeRegressor(shrinkage=0.5, alpha=0))
    for noise, warns in ((2.0, True), (0.25, False)):
        cohort = make_cohort(6000, proxy_noise=noise, random_state=1)
        with recorded() as caught:
            analysis(peb, cohort.X, cohort.y)
        assert (NOISY in messages(caught)) == warns
        assert (instead in messages(caught)) == warns


@needs_real_cohorts
@pytest.mark.parametrize("refit", [False, True])
def test_the_survey_whose_correction_is_noise_is_not_supported(refit):
    df = nhanes()
    roles = {
        "truncation_proxies": ["MobilityProblem"],
        "event_proxies": ["SmokeCigs", "DrinkStatus", "CHF"],
        "covariates": ["Gender", "Diabetes", "BMI"],
    }
    df = df.dropna(subset=[name for role in roles.values() for name in role])
    design = {"sample_weight": df["wt"], "clusters": "psu", "strata": "stratum"}
    peb = make_estimator("PEB", roles)
    for age in (70, 80):
        with recorded():
            at = pt.SurvivalProbability(age)
            result = pt.robustness(peb, df, df, at, refit=refit, n_replicates=8, **design)
        assert result.verdict != "supported"
        assert "Report product-limit as the main result" in " ".join(repr(result).split())
    with recorded() as caught:
        pt.PopulationCoxRegressor(peb).fit(df, df, **design)
    assert NOISY in messages(caught)


def test_the_start_of_a_curve_is_judged_for_noise_only_if_nothing_later_is(monkeypatch, sound):
    monkeypatch.setattr("sklearn_proxtrunc._inference.noise.MAX_INFLATION", 1.0)

    def marked(times):
        with recorded():
            at = pt.SurvivalProbability(times)
            result = pt.bootstrap(make_estimator("PEB"), sound.X, sound.y, at, refit=False)
        return (result.summary()["warning"] != "").tolist()

    assert marked([0.3, 1]) == [False, True]
    assert marked([0.3]) == [True]


def test_the_verdict_is_one_fits_even_where_the_refits_intervals_would_give_another():
    n_differing = 0
    for seed in range(20):
        cohort = make_cohort(150, random_state=seed)
        data = make_estimator("PEB"), cohort.X, cohort.y, AT_ONE
        with recorded():
            one_fit = pt.robustness(*data, refit=False)
            refits = pt.robustness(*data, refit=True, n_replicates=4, random_state=0)
        assert refits._verdict == one_fit._verdict
        first, second = (_entry_model_disagrees(one._series) for one in (one_fit, refits))
        n_differing += first != second
    assert n_differing


@pytest.mark.parametrize(("horizon", "is_a_cells_end"), [(2, True), (0.3, False)])
def test_a_hazard_ratios_curve_is_judged_by_its_own_standard_errors(horizon, is_a_cells_end, sound):
    estimators = {"ours": make_estimator("PEB"), "usual": pt.PLEstimator()}
    request = read_request(sound.X, sound.y)
    ratio = pt.HazardRatio("z", horizon=horizon)
    (target,) = pose_targets(request, fit_each(request, estimators["ours"]), ratio)
    (statistic,) = target.solve(request)
    time, inflation = _curve_inflation(request, statistic)
    assert (time in statistic.solver.ends) == is_a_cells_end
    assert 0.25 < np.mean(sound.y["time"][sound.y["event"]] < time) < 0.75
    # Times that are solved together share the grid's steps, so the same ones are asked for.
    times = list(statistic.solver.ends) if is_a_cells_end else [time]
    curves = pt.compare(estimators, sound.X, sound.y, pt.SurvivalProbability(times), refit=False)
    ratios = curves["ours"].std_error / curves["usual"].std_error
    assert_close(inflation, ratios[times.index(time)], 1e-8)
