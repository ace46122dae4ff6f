import matplotlib.pyplot as plt
import numpy as np
import pytest

import sklearn_proxtrunc as pt

from ..helpers import (
    AT_ONE,
    ESTIMATORS,
    TIMES,
    MarginalBridge,
    ProductLimitRatio,
    assert_close,
    ignore_diagnostics,
    make_estimator,
    with_factor,
)

pytestmark = ignore_diagnostics
adjusting = pytest.mark.parametrize("name", ESTIMATORS[:4])


def estimates(estimator, cohort, factors, estimand=AT_ONE, **options):
    return pt.sensitivity(
        estimator, cohort.X, cohort.y, estimand, factors=factors, **options
    ).summary()


@adjusting
def test_a_factor_of_one_is_the_plain_estimate_and_the_curve_passes_through_it(name, cohort):
    table = estimates(make_estimator(name), cohort, [0.8, 1 - 1e-9, 1, 1.25])
    plain = pt.bootstrap(make_estimator(name), cohort.X, cohort.y, AT_ONE, refit=False).summary()
    assert set(table) == {*plain, "factor"}
    assert_close(
        table.loc[1:2, ["estimate", "std_error"]],
        [plain.loc[0, ["estimate", "std_error"]].astype(float)] * 2,
        1e-8,
    )
    assert table["estimate"].is_monotonic_decreasing


@pytest.mark.parametrize("name", ["PQB", "IPQW"])
def test_a_factor_of_zero_is_the_cohort_as_observed(name, cohort):
    y = pt.make_outcome(
        entry=cohort.y["entry"], time=cohort.event_time, event=np.ones(len(cohort.y))
    )
    result = pt.sensitivity(make_estimator(name), cohort.X, y, AT_ONE, factors=0).summary()
    share = np.mean(cohort.event_time > 1)
    assert_close(
        result.loc[0, ["estimate", "std_error"]].astype(float),
        [share, np.sqrt(share * (1 - share) / len(y))],
        1e-12,
    )


def test_product_limit_matches_its_closed_form(cohort):
    entry, curve = cohort.y["entry"], pt.PLEstimator().fit(None, cohort.y).survival_function_
    ratio = curve(1) / curve(entry)
    expected = np.where(entry > 1, ratio**0.7, ratio).sum() / (curve(entry) ** -0.7).sum()
    assert_close(estimates(pt.PLEstimator(), cohort, [0.7])["estimate"], expected, 1e-10)


@pytest.mark.parametrize(
    ("kind", "learner"),
    [
        (pt.IPQWEstimator, MarginalBridge()),
        (pt.PEBEstimator, ProductLimitRatio()),
        (pt.PEBEstimator, pt.CoxBridgeRegressor()),
    ],
)
def test_other_learners_are_raised_to_the_power_and_are_refitted(kind, learner, tied):
    options = {"factors": [0.7, 1.4], "n_replicates": 3, "random_state": 0}
    own = pt.sensitivity(kind(covariates=[], bridge=learner), None, tied.y, TIMES, **options)
    swept = pt.sensitivity(kind(covariates=[]), None, tied.y, TIMES, refit=True, **options)
    assert own.refit
    assert_close(*(result.summary()[["estimate", "std_error"]] for result in (own, swept)), 1e-9)


@pytest.mark.parametrize("factor", [0.6, 1.5])
@pytest.mark.parametrize(("name", "side"), [("PQB", "entry"), ("PEB", "event")])
def test_the_true_factor_removes_the_bias(name, side, factor):
    cohort, truth = with_factor(side, factor, 40_000, random_state=0)
    estimator = make_estimator(name, bridge=pt.BridgeProcessRegressor(max_steps=200))
    plain, right = estimates(estimator, cohort, [1, factor])["estimate"] - truth
    assert abs(right) < 0.025 < 0.08 < abs(plain)


@adjusting
def test_the_influence_at_another_factor_gives_the_refits_standard_error(name, cohort):
    one, many = (
        estimates(
            make_estimator(name), cohort, [0.6], refit=refit, n_replicates=400, random_state=0
        )
        for refit in (False, True)
    )
    assert_close(one["std_error"] / many["std_error"], 1, 0.12)


@adjusting
def test_the_tipping_point_gives_the_value_even_outside_the_factors(name, cohort):
    result = pt.sensitivity(make_estimator(name), cohort.X, cohort.y, AT_ONE)
    factor = result.tipping_point(0.65)
    assert factor < 0.8
    assert_close(estimates(make_estimator(name), cohort, [factor])["estimate"], 0.65, 1e-6)
    with pytest.warns(UserWarning, match="No factor between 0 and 10"):
        assert np.isnan(result.tipping_point(0.99))


@pytest.mark.parametrize("vary", ["first", "second"])
def test_the_factor_that_erases_a_difference(vary, cohort):
    by = np.where(cohort.X["z"] > 0.6, "high", "low")
    result = pt.sensitivity(pt.PLEstimator(), None, cohort.y, AT_ONE, by=by)
    assert list(result.tipping_point(0.5)) == ["high", "low"]
    factor = result.difference("high", "low", vary=vary).tipping_point(0)
    table = estimates(pt.PLEstimator(), cohort, [1, factor], by=by).set_index(["group", "factor"])[
        "estimate"
    ]
    moved, fixed = ("high", "low") if vary == "first" else ("low", "high")
    assert_close(table[moved, factor], table[fixed, 1], 1e-6)


def test_printing_and_drawing(cohort):
    result = pt.sensitivity(
        make_estimator("PEB"), cohort.X, cohort.y, pt.SurvivalProbability([0.5, 1])
    )
    assert "not yet entered have g times the hazard" in repr(result)
    ax = result.plot().ax_
    plt.close("all")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        "PEB, time 0.5",
        "PEB, time 1",
    ]
    assert_close(ax.lines[1].get_ydata(), result.summary().query("time == 0.5")["estimate"], 0)


def test_errors(cohort):
    for name, options, message in [
        ("KM", {}, "ignore delayed entry"),
        ("Naive", {}, "ignore delayed entry"),
        ("PL", {"factors": [-1]}, "`factors` is negative"),
        ("PL", {"factors": []}, "`factors` is empty"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            pt.sensitivity(make_estimator(name), None, cohort.y, AT_ONE, **options)
