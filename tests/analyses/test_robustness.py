"""The variants, their envelope and the verdict."""

import functools
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_proxtrunc as pt
from sklearn_proxtrunc._estimators.base import fitted_of
from sklearn_proxtrunc._estimators.entry_adjusted import adjust_for_entry
from sklearn_proxtrunc._estimators.entry_variants import SplitEntryCoxProblem, with_entry_model
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import (
    AT_ONE,
    assert_close,
    categories,
    ignore_diagnostics,
    legend,
    linked_to_one_cause,
    make_estimator,
    needs_real_cohorts,
    nhanes,
    outcome,
    random_weights,
    recorded,
)

pytestmark = pytest.mark.filterwarnings("error::sklearn_proxtrunc.AssumptionWarning")
VARIANTS = [
    "fitted",
    "deeper",
    "entry_adjusted",
    "entry_cox",
    "product_limit",
    "envelope",
]
LIMITS = ["ci_lower", "ci_upper"]
ESTIMANDS = [
    pt.SurvivalProbability([0.5, 1]),
    pt.RestrictedMean(1.5),
    pt.Expectation(lambda t: np.minimum(t, 1.5) ** 2, 1.5),
    pt.CumulativeIncidence([0.5, 1], 1),
]


@functools.cache
def judged(scenario, name="PEB", n_samples=20_000, additive=False):
    cohort = make_cohort(n_samples, scenario=scenario, random_state=0)
    estimator = make_estimator(name, bridge=pt.BridgeProcessRegressor() if additive else None)
    return pt.robustness(estimator, cohort.X, cohort.y, AT_ONE), cohort.truth(AT_ONE)


def by_variant(result):
    return result.summary().set_index("variant")


def text(result):
    return " ".join(repr(result).split())


@pytest.mark.parametrize("name", ["PQB", "PEB"])
@pytest.mark.parametrize(
    ("scenario", "mended_by"),
    [
        ("two_factors", "entry_adjusted"),
        ("drifting_proxy", "entry_adjusted"),
        ("nonlinear", "flexible"),
    ],
)
def test_a_broken_fit_is_contradicted_and_the_envelope_still_covers(name, scenario, mended_by):
    result, truth = judged(scenario, name, additive=mended_by == "flexible")
    errors = (by_variant(result)["estimate"] - truth).abs()
    lower, upper = result.envelope()
    assert result.verdict == "contradicted"
    assert lower < truth < upper
    assert errors[mended_by] < errors["fitted"]


@pytest.mark.parametrize("name", ["PQB", "PEB"])
def test_the_default_bridge_is_supported_where_the_additive_one_has_the_wrong_form(name):
    result, truth = judged("nonlinear", name)
    lower, upper = result.envelope()
    assert result.verdict == "supported"
    assert lower < truth < upper


def test_a_sound_fit_is_supported_and_leaves_product_limit_out_of_the_envelope():
    result, _ = judged("paper")
    table = by_variant(result)
    assert result.verdict == "supported"
    assert table.index.tolist() == VARIANTS
    assert_close(result.envelope(), [table["ci_lower"][:4].min(), table["ci_upper"][:4].max()], 0)
    assert result.envelope()[1] < table.loc["product_limit", "ci_upper"]
    assert f"was {table.loc['fitted', 'estimate']:.3f} at time 1" in text(result)


def test_a_check_that_passes_by_losing_its_power_is_inconclusive():
    result, _ = judged("paper", n_samples=2000)
    assert result.verdict == "inconclusive"
    assert "do not clearly shrink" in text(result)
    assert result.envelope()[1] >= by_variant(result).loc["product_limit", "ci_upper"]


def test_thin_data_are_inconclusive_and_warn(cohort):
    X = cohort.X.assign(w2=np.random.default_rng(0).normal(size=len(cohort.y)))
    with recorded() as caught:
        result = pt.robustness(make_estimator("PEB"), X, cohort.y, AT_ONE)
    assert pt.WeakProxyWarning in categories(caught)
    assert result.verdict == "inconclusive"


@ignore_diagnostics
@pytest.mark.parametrize("name", ["PQB", "IPQW", "PEB"])
def test_the_other_variants_are_what_bootstrap_gives(name, cohort):
    rows = np.arange(len(cohort.y))
    design = {
        "sample_weight": random_weights(len(rows)),
        "clusters": rows // 5,
        "strata": rows // 200,
    }
    settings = {"start_time": 0.2, "entry_lag": 0.05}
    additive = make_estimator(name, bridge=pt.BridgeProcessRegressor(), **settings)
    pipeline = make_pipeline(StandardScaler(), additive)
    pipeline.set_output(transform="pandas")
    table = by_variant(pt.robustness(pipeline, cohort.X, cohort.y, AT_ONE, **design))
    estimators = {
        "fitted": additive,
        "flexible": make_estimator(name, **settings),
        "entry_cox": make_estimator("EntryCox", **settings),
        "product_limit": pt.PLEstimator(**settings),
    }
    with recorded():
        expected = pt.compare(estimators, cohort.X, cohort.y, AT_ONE, refit=False, **design)
    for variant in estimators:
        assert_close(table.loc[variant, LIMITS].astype(float), expected[variant].conf_int(), 1e-6)


def test_without_columns_the_adjustment_is_the_slope_of_mackenzies_estimator():
    cohort = make_cohort(1500, random_state=0)
    entry, time, event = (cohort.y[field] for field in ("entry", "time", "event"))
    q = (entry - entry.mean()) / entry.std()
    times = np.sort(time[event])
    at_risk = (entry < times[:, None]) & (times[:, None] <= time)

    def log_log(beta):
        risk = np.exp(beta * q)
        hazard = np.append(0, np.cumsum(1 / (at_risk @ risk)))
        weight = np.exp(risk * hazard[np.searchsorted(times, entry)])
        survival = np.average(np.exp(-risk * hazard[np.searchsorted(times, 1)]), weights=weight)
        return np.log(-np.log(survival))

    slope = (log_log(1e-4) - log_log(-1e-4)) / 2e-4
    link = np.log(
        pt.check_assumptions(pt.PLEstimator(), None, cohort.y).summary()["hazard_ratio"][0]
    )
    result = pt.robustness(pt.PLEstimator(), None, cohort.y, AT_ONE)
    fitted, adjusted = np.log(-np.log(by_variant(result)["estimate"][["fitted", "entry_adjusted"]]))
    assert adjusted - fitted == pytest.approx(slope * link, rel=0.02)
    assert "flexible" not in by_variant(result).index


@pytest.mark.parametrize("name", ["PQB", "PEB"])
@pytest.mark.parametrize("estimand", ESTIMANDS, ids=lambda estimand: type(estimand).__name__)
def test_the_entry_adjusted_influence_is_the_derivative_of_its_refits(name, estimand):
    cohort = make_cohort(600, scenario="competing_risks", random_state=0)
    # The influence holds Fuller's mixture fixed, so it is exact only without one.
    estimator = make_estimator(name, bridge=pt.BridgeProcessRegressor(shrinkage=0))
    with recorded():
        fit = fitted_of(estimator.fit(cohort.X, cohort.y)).fit
    adjusted = adjust_for_entry(fit, fit.checks(None).link)
    directions = np.random.default_rng(0).normal(size=(600, 4))
    weights = np.exp(1e-5 * np.hstack([directions, -directions]))
    up, down = np.hsplit(adjusted.problem.solve(weights).estimate(estimand), 2)
    slopes = adjusted.differentiate(estimand)[0].T @ directions
    assert np.linalg.norm(slopes - (up - down) / 2e-5) < 1e-3 * np.linalg.norm(slopes)


def test_the_entry_adjusted_median_is_where_the_adjusted_curve_passes_one_half():
    cohort = make_cohort(3000, scenario="two_factors", random_state=0)
    estimator = make_estimator("PQB")
    table = by_variant(pt.robustness(estimator, cohort.X, cohort.y, pt.Quantile(0.5)))
    median, lower, upper = table.loc["entry_adjusted", ["estimate", *LIMITS]]
    at_median = pt.robustness(estimator, cohort.X, cohort.y, pt.SurvivalProbability(median))
    assert_close(by_variant(at_median).loc["entry_adjusted", "estimate"], 0.5, 0.005)
    assert lower < median < upper


def test_a_bridge_with_no_influence_is_refitted(cohort):
    cox = pt.PEBEstimator(covariates="z", bridge=pt.CoxBridgeRegressor())
    result = pt.robustness(cox, cohort.X, cohort.y, AT_ONE, n_replicates=8, random_state=0)
    assert "8 replicates, each refitted" in text(result)
    table = by_variant(result)
    variants = {"fitted": cox, "product_limit": pt.PLEstimator()}
    expected = pt.compare(variants, cohort.X, cohort.y, AT_ONE, n_replicates=8, random_state=0)
    for variant in variants:
        assert_close(table.loc[variant, LIMITS].astype(float), expected[variant].conf_int(), 1e-10)


def test_thin_data_bring_product_limit_into_the_envelope():
    # Follow-up is too short for weighting, and nothing else is amiss.
    brief = make_cohort(3000, scenario="short_follow_up", random_state=0)
    with pytest.raises(ValueError, match="too short.*Use PEBEstimator"):
        pt.robustness(make_estimator("PQB"), brief.X, brief.y, AT_ONE)
    pqb = make_estimator("PQB", censoring=pt.CensoringWeighter())
    with pytest.warns(pt.PositivityWarning, match="too short"):
        result = pt.robustness(pqb, brief.X, brief.y, AT_ONE)
    assert "product-limit's interval, as the correction rests on too few subjects" in text(result)
    table = by_variant(result)
    assert table.loc["envelope", "ci_upper"] == table.loc["product_limit", "ci_upper"]


@ignore_diagnostics
def test_a_variant_that_does_not_apply_is_left_out(cohort):
    sieve = make_estimator("PEB", bridge=pt.SieveBridgeRegressor())
    together = outcome(0, cohort.y["time"], cohort.y["event"])
    result = pt.robustness(sieve, cohort.X, together, AT_ONE)
    kept = ["fitted", "deeper", "entry_cox", "product_limit", "envelope"]
    assert by_variant(result).index.tolist() == kept
    with pytest.raises(TypeError, match="ignore delayed entry"):
        pt.robustness(pt.KMEstimator(), None, cohort.y, AT_ONE)


@ignore_diagnostics
def test_it_draws_a_forest_or_curves_and_can_be_stored(cohort):
    result, _ = judged("paper")
    labels = [label.get_text() for label in result.plot().ax_.get_yticklabels()]
    assert labels == [
        "Fitted",
        "More curved",
        "Entry-adjusted",
        "Entry model",
        "Product-limit",
        "Envelope",
    ]

    at = pt.SurvivalProbability(np.linspace(0, 2, 12))
    additive = make_estimator("PQB", bridge=pt.BridgeProcessRegressor())
    curves = pt.robustness(additive, cohort.X, cohort.y, at)
    display = curves.plot()
    assert legend(display.ax_)[:2] == ["Fitted, with the envelope", "Flexible"]
    assert_close(display.table[LIMITS][:12], curves.envelope(), 0)
    assert (np.diff(curves.envelope(0.5))[1:] < np.diff(curves.envelope())[1:]).all()

    stored = pickle.loads(pickle.dumps(curves))
    pd.testing.assert_frame_equal(stored.summary(), curves.summary())
    assert repr(stored) == repr(curves)


def test_a_forests_legend_covers_no_interval():
    table = pd.DataFrame({"label": ["row"] * 12, "estimate": 1, "ci_lower": 0, "ci_upper": 2})
    display = pt.ForestDisplay(table=table.assign(warning="PositivityWarning")).plot()
    display.figure_.draw_without_rendering()
    box = display.ax_.get_legend().get_window_extent()
    heights = display.ax_.transData.transform([(1, row) for row in range(12)])[:, 1]
    assert box.y1 < heights.min()


def test_refits_within_strata_move_the_link_as_far_as_one_fit_says():
    cohort = make_cohort(2000, random_state=0)
    design = {"clusters": np.arange(2000) // 10, "strata": np.arange(2000) // 20}
    widths = []
    for refit in (False, True):
        result = pt.robustness(
            pt.PLEstimator(),
            None,
            cohort.y,
            AT_ONE,
            refit=refit,
            n_replicates=1000,
            random_state=0,
            **design,
        )
        widths.append(np.diff(by_variant(result).loc["entry_adjusted", LIMITS].astype(float)))
    assert widths[1] == pytest.approx(widths[0], rel=0.08)


def test_a_median_that_is_never_reached_is_inconclusive_in_plain_words(cohort):
    y = cohort.y.copy()
    y["event"] &= np.arange(800) % 8 == 0
    with recorded() as caught:
        result = pt.robustness(pt.PLEstimator(), None, y, pt.Quantile(0.9))
        said = text(result)
    assert result.verdict == "inconclusive"
    assert "was not reached at q 0.9" in said
    assert "never reaches the quantile" in said
    assert not re.search(r"\binf(inity)?\b", said)
    assert RuntimeWarning not in categories(caught)


def test_the_sentences_give_every_point_or_a_range_and_every_reason():
    cohort = make_cohort(4000, scenario="entry_affects_event", random_state=0)
    X = cohort.X.assign(w2=np.random.default_rng(0).normal(size=4000))
    # With a useless proxy, only the additive bridge leaves a check the power to fail.
    additive = make_estimator("PEB", bridge=pt.BridgeProcessRegressor(max_steps=32))
    with recorded():
        few, many = (
            pt.robustness(additive, X, cohort.y, pt.SurvivalProbability(times))
            for times in ([0.5, 1, 1.5, 2], np.linspace(0.5, 2, 7))
        )
    said = text(few).partition("Estimates are")[0]
    assert re.findall(r"at time (\d(?:\.5)?) \(95%", said) == ["0.5", "1", "1.5", "2"]
    assert "the proxies are too weak" in said.lower()
    assert "failed the" in said
    assert re.search("went from .* at time 0.5 .* to .* at time 2 ", text(many))
    assert legend(few.plot().ax_) == ["with a warning"]


def test_a_curve_at_very_many_times_is_refused_at_once_with_the_way_out():
    cohort = make_cohort(5000, scenario="exposure", random_state=0)
    at = pt.SurvivalProbability(np.linspace(0, 2, 200_000))
    with pytest.raises(ValueError, match="limit is.*np.linspace"):
        pt.robustness(make_estimator("PEB"), cohort.X, cohort.y, at)


def test_an_event_proxy_that_has_lost_its_link_to_entry_contradicts_the_fit(cohort):
    X = cohort.X.assign(entry=cohort.y["entry"])
    X = pt.Residualizer(columns="w2", on="entry").fit_transform(X)
    with recorded():
        result = pt.robustness(make_estimator("PEB"), X, cohort.y, AT_ONE)
    assert result.verdict == "contradicted"
    assert "an event proxy has lost its link to entry" in " ".join(repr(result).split())


@ignore_diagnostics
def test_the_usual_interval_is_in_the_envelope_where_there_was_no_link_to_shrink():
    X, y = linked_to_one_cause(3000, 0)
    result = pt.robustness(pt.PEBEstimator(covariates="z"), X, y, AT_ONE)
    assert result.verdict == "supported"
    assert "takes in product-limit's interval" in text(result)


@needs_real_cohorts
def test_the_envelope_of_diabetes_in_nhanes_holds_the_usual_interval():
    roles = {
        "truncation_proxies": ["MobilityProblem"],
        "event_proxies": ["EducationAdult", "DrinkStatus", "SmokeCigs"],
        "covariates": ["Gender", "diabetes"],
    }
    df = nhanes().dropna(subset="Diabetes")
    df = df.assign(diabetes=df["Diabetes"] == "Yes")
    df = df.dropna(subset=[name for role in roles.values() for name in role])
    peb = make_estimator("PEB", roles, bridge=pt.SieveBridgeRegressor())
    design = {"sample_weight": "wt", "clusters": "psu", "strata": "stratum"}
    with recorded():
        result = pt.robustness(peb, df, df, pt.HazardRatio(horizon=90), **design)
    table = result.summary().groupby("variant").last()
    assert table.loc["envelope", "ci_lower"] <= table.loc["product_limit", "ci_lower"] < 1.93


@ignore_diagnostics
def test_a_fit_that_passes_its_checks_is_not_supported_if_the_entry_model_disagrees():
    cohort = make_cohort(10_000, scenario="fading", random_state=0)
    sieve = make_estimator("PEB", bridge=pt.SieveBridgeRegressor())
    result = pt.robustness(sieve, cohort.X, cohort.y, AT_ONE)
    truth = cohort.truth(AT_ONE)
    assert result.verdict == "inconclusive"
    assert "the entry model gives another answer" in text(result)
    assert result.envelope()[1] >= by_variant(result).loc["entry_cox", "ci_upper"] > truth + 0.05


@ignore_diagnostics
def test_where_the_link_fades_the_entry_model_is_also_fitted_in_two_periods():
    cohort = make_cohort(40_000, scenario="fading", random_state=0)
    result = pt.robustness(make_estimator("EntryCox"), cohort.X, cohort.y, AT_ONE)
    errors = by_variant(result)["estimate"] - cohort.truth(AT_ONE)
    assert 0 < errors["entry_cox_split"] < errors["fitted"] - 0.01


@pytest.mark.parametrize("estimand", ESTIMANDS, ids=lambda estimand: type(estimand).__name__)
def test_the_influence_of_the_two_periods_is_the_derivative_of_their_refits(estimand):
    cohort = make_cohort(400, scenario="competing_risks", random_state=0)
    with recorded():
        plain = fitted_of(make_estimator("PEB").fit(cohort.X, cohort.y)).problem
    problem = with_entry_model(plain, SplitEntryCoxProblem)
    direction = np.random.default_rng(0).normal(size=(400, 1))
    up, down = (problem.solve(np.exp(h * direction)).estimate(estimand) for h in (1e-5, -1e-5))
    influence, _ = problem.solve_as_sampled().differentiate(estimand)
    assert_close(influence.T @ direction, (up - down) / 2e-5, 1e-6)


@ignore_diagnostics
def test_the_entry_model_is_left_out_past_the_last_follow_up(cohort):
    y = outcome(cohort.y["entry"], cohort.y["time"], np.ones(800))
    result = pt.robustness(pt.PLEstimator(), None, y, pt.RestrictedMean(1000))
    assert "entry_cox" not in by_variant(result).index
    assert "could not be fitted" not in text(result)
