"""Intervals from one fit, and clustered and stratified designs."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
from sklearn.base import clone
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.tree import SurvivalTree

import sklearn_proxtrunc as pt
from sklearn_proxtrunc._estimators.peb.fit import EventBridgeFit
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import (
    AT_ONE,
    ESTIMATORS,
    REAL_COHORTS,
    ROLES,
    TIMES,
    MarginalBridge,
    assert_close,
    ignore_diagnostics,
    ignore_tied_entries,
    make_estimator,
    needs_real_cohorts,
    outcome,
    random_weights,
    read_real,
)

PUBLISHED = pt.BridgeProcessRegressor(method="published")
ADDITIVE = pt.BridgeProcessRegressor()
UNPENALISED = pt.SieveBridgeRegressor(shrinkage=0, alpha=0)
BRIDGED = ["PQB", "IPQW", "PEB"]
COHORT = make_cohort(1000, scenario="competing_risks", random_state=0)
TIED = make_cohort(1000, scenario="competing_risks", random_state=0)
TIED.y["entry"], TIED.y["time"] = np.floor(TIED.y["entry"] * 4) / 4, np.ceil(TIED.y["time"] * 8) / 8
BOTH_BRIDGES = [
    {"bridge": pt.SieveBridgeRegressor(), "cap_weights": False},
    {"bridge": pt.BridgeProcessRegressor(max_steps=40)},
    {"start_time": 0.4},
    {"censoring": pt.CensoringWeighter(clock="origin")},
    {"event_proxies": ["w2", "z"], "covariates": []},
]
OF_WEIGHTING = [
    {"ipcw": "case", "start_time": 0.4},
    {"censoring": pt.CensoringWeighter(horizon=np.inf)},
    {"censoring": pt.CensoringWeighter(min_probability=0.5)},
    {"censoring": pt.CensoringWeighter(model=CoxPHSurvivalAnalysis(), covariates="z")},
]
SETTINGS = [
    *(
        make_estimator(name, bridge=ADDITIVE).set_params(**options)
        for name in ("PQB", "PEB")
        for options in BOTH_BRIDGES
    ),
    *(make_estimator("PQB", bridge=ADDITIVE, **options) for options in OF_WEIGHTING),
    make_estimator("PQB", bridge=PUBLISHED),
    pt.PQBEstimator(truncation_proxies="w1", event_proxies=["w2", "z"], bridge=PUBLISHED),
    pt.PQBEstimator(truncation_proxies=["w1", "z"], event_proxies="w2", bridge=PUBLISHED),
]
ESTIMANDS = [
    TIMES,
    pt.RestrictedMean([1, 2.2]),
    pt.Expectation(lambda t: np.minimum(t, 2) ** 2, 2),
    pt.CumulativeIncidence([1, 2.2], cause=1),
]


def relative_error(estimator, cohort, estimand):
    """Compare the influence with central differences along random directions."""
    n = len(cohort.y)
    fit = estimator.fit(cohort.X, cohort.y, random_weights(n))
    problem, directions = fit._fitted.fit.problem, np.random.default_rng(1).normal(size=(n, 16))
    enrolled = problem.sample.enrolled

    def estimates(step):
        weights = enrolled.weight[:, None] * np.exp(step * directions[enrolled.rows])
        batches = [weights] if problem.batched else np.hsplit(weights, 16)
        return np.hstack([problem.solve(batch).estimate(estimand) for batch in batches])

    up, down = estimates(1e-5), estimates(-1e-5)
    numerical = (up - down) / 2e-5
    linear = fit.influence(estimand).reshape(n, -1).T @ directions
    return (np.linalg.norm(linear - numerical, axis=1) / np.linalg.norm(numerical, axis=1)).max()


@ignore_diagnostics
@pytest.mark.parametrize("cohort", [COHORT, TIED], ids=["untied", "tied"])
@pytest.mark.parametrize("estimand", ESTIMANDS, ids=lambda estimand: type(estimand).__name__)
@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_influence_is_the_derivative_for_every_estimand(name, estimand, cohort):
    estimator = make_estimator(name, **{"bridge": ADDITIVE} if name in BRIDGED else {})
    # With proxies, the small change in Fuller's constant with the weights is left out.
    assert relative_error(estimator, cohort, estimand) < (0.02 if name in ("PQB", "PEB") else 1e-5)


@ignore_diagnostics
@pytest.mark.parametrize("cohort", [COHORT, TIED], ids=["untied", "tied"])
@pytest.mark.parametrize("estimand", ESTIMANDS, ids=lambda estimand: type(estimand).__name__)
@pytest.mark.parametrize("name", BRIDGED)
def test_the_influence_is_the_derivative_for_a_sieve_with_no_penalty(name, estimand, cohort):
    estimator = make_estimator(name, {"covariates": ["z"]}, bridge=UNPENALISED)
    assert relative_error(estimator, cohort, estimand) < 1e-5


@ignore_diagnostics
@ignore_tied_entries
@pytest.mark.parametrize("cohort", [COHORT, TIED], ids=["untied", "tied"])
@pytest.mark.parametrize("estimator", SETTINGS)
def test_the_influence_is_the_derivative_for_every_setting(estimator, cohort):
    assert relative_error(clone(estimator), cohort, pt.SurvivalProbability([1, 2.25])) < 0.05


@pytest.mark.parametrize("name", ["PQB", "PEB"])
def test_the_influence_on_the_large_cohort_grid_and_at_many_points(name):
    at = pt.SurvivalProbability(np.linspace(0.3, 2.2, 9))
    estimator = make_estimator(name, bridge=pt.BridgeProcessRegressor(max_steps=100))
    assert relative_error(estimator, make_cohort(12_000, random_state=0), at) < 0.05


@pytest.mark.parametrize("cohort", [COHORT, TIED], ids=["untied", "tied"])
@pytest.mark.parametrize("name", ["PQB", "PEB"])
def test_one_point_has_the_same_influence_alone_as_among_others(name, cohort):
    fit = make_estimator(name).fit(cohort.X, cohort.y)
    assert_close(fit.influence(AT_ONE), fit.influence(TIMES)[:, 1], 1e-12)


def test_the_influence_is_in_the_users_order_through_the_public_interface(estimator, cohort):
    if "bridge" in estimator.get_params():
        estimator.set_params(bridge=ADDITIVE)  # the influence holds the sieve's ridge fixed
    weight = random_weights(len(cohort.y)) * (np.arange(len(cohort.y)) > 0)
    influence = estimator.fit(cohort.X, cohort.y, weight).influence(AT_ONE)
    row = np.abs(influence).argmax()
    assert (influence.shape, influence[0]) == ((len(weight),), 0)
    before, weight[row] = estimator.estimate(AT_ONE), weight[row] * np.exp(1e-5)
    np.testing.assert_allclose(
        estimator.fit(cohort.X, cohort.y, weight).estimate(AT_ONE) - before,
        1e-5 * influence[row],
        rtol=0.03,
    )


def test_one_fit_gives_the_influences_error_and_linear_replicates(estimator, cohort):
    first, second = (
        pt.bootstrap(estimator, cohort.X, cohort.y, TIMES, refit=False, random_state=seed)
        for seed in (0, 1)
    )
    influence = estimator.fit(cohort.X, cohort.y).influence(TIMES)
    assert_close(first.estimate, estimator.estimate(TIMES), 1e-12)
    assert_close(
        [first.std_error, second.std_error], [np.linalg.norm(influence, axis=0)] * 2, 1e-12
    )
    assert_close(
        first.replicates[7], first.estimate + (first.replicate_weights(7) - 1) @ influence, 1e-12
    )
    assert (first.refit, "from one fit" in repr(first)) == (False, True)


def test_bands_and_differences_agree_with_the_refits(cohort):
    estimators = {name: make_estimator(name) for name in ("PQB", "PL")}
    estimators["free"] = make_estimator(
        "PQB", bridge=pt.BridgeProcessRegressor(), cap_weights=False
    )
    at = pt.SurvivalProbability(np.linspace(0.3, 2, 12))
    one, many = (
        pt.compare(
            estimators, cohort.X, cohort.y, at, refit=refit, n_replicates=1000, random_state=0
        )
        for refit in (False, True)
    )
    assert_close(
        one["PL"].conf_int(simultaneous=True), many["PL"].conf_int(simultaneous=True), 0.005
    )
    free, capped = (
        one.difference(name, "PL").std_error / many.difference(name, "PL").std_error
        for name in ("free", "PQB")
    )
    assert_close(free, 1, 0.15)
    # A row just under the cap meets it in many refits, which one fit cannot see, so that is wider.
    assert (capped > 0.85).all()


def test_a_quantiles_interval_inverts_the_curves():
    y = outcome(0, np.arange(1, 41), np.arange(1, 41) <= 27)
    median = pt.bootstrap(pt.PLEstimator(), None, y, pt.Quantile(0.5), refit=False)
    # Survival falls by 1/40 at each time, and its standard error at the median is 0.079.
    assert median.conf_int().tolist() == [14, 27]
    assert_close(
        np.linalg.norm(pt.PLEstimator().fit(None, y).influence(pt.Quantile(0.5))),
        median.std_error,
        1e-12,
    )
    with pytest.warns(UserWarning, match="never reaches the quantile"):
        late = pt.bootstrap(pt.PLEstimator(), None, y, pt.Quantile(0.75), refit=False)
    assert (late.std_error, late.conf_int().tolist()) == (np.inf, [25, np.inf])


@pytest.mark.parametrize("name", ["PQB", "PEB"])
def test_a_quantiles_error_agrees_with_the_refits(name, cohort):
    one, many = (
        pt.bootstrap(
            make_estimator(name), cohort.X, cohort.y, pt.Quantile(0.5), refit=refit, random_state=0
        )
        for refit in (False, True)
    )
    assert_close(one.std_error / many.std_error, 1, 0.3)


@pytest.mark.parametrize(
    "options",
    [
        {"bridge": MarginalBridge()},
        {"bridge": pt.CoxBridgeRegressor()},
        {"censoring": pt.CensoringWeighter(model=SurvivalTree(max_depth=1), covariates="z")},
    ],
)
@ignore_diagnostics
def test_where_there_is_no_influence_it_says_so_and_figures_fall_back(options, tied):
    estimator = make_estimator("IPQW", **options).fit(tied.X, tied.y)
    for call in (
        lambda: estimator.influence(AT_ONE),
        lambda: pt.bootstrap(estimator, tied.X, tied.y, AT_ONE, refit=False),
    ):
        with pytest.raises(ValueError, match="not available with.*refit=True"):
            call()
    titles = [
        pt.plot_survival(one, tied.X, tied.y, n_replicates=2).title
        for one in (estimator, pt.PLEstimator())
    ]
    plt.close("all")
    assert "2 replicates, each refitted" in titles[0]
    assert titles[1].endswith("95% confidence intervals")


@pytest.mark.parametrize("name", ["PQB", "PEB"])
@pytest.mark.parametrize(
    ("bridge", "roles"),
    [(ADDITIVE, ROLES), (UNPENALISED, {"covariates": ["z", "w2"]})],
    ids=["additive", "sieve"],
)
def test_the_bridges_band_from_one_fit_is_that_of_numerical_derivatives(bridge, roles, name, tied):
    X, y = tied.X[:600], tied.y[:600]
    estimator = make_estimator(name, roles, bridge=bridge)
    table = pt.plot_bridge(estimator, X, y).table.sort_values("time", kind="stable")
    plt.close("all")
    fit = estimator.fit(X, y)._fitted.fit
    shown = np.arange(len(fit.coefficient_path().times))
    moved = fit.problem.solve(np.exp(1e-6 * np.eye(600))).coefficient_path().values(shown)
    errors = np.linalg.norm(moved - table[["estimate"]].to_numpy(), axis=1) / 1e-6
    assert_close((table["ci_upper"] - table["estimate"]) / (1.96 * errors), 1, 0.05)


@pytest.mark.parametrize("refit", [False, True])
def test_a_tiny_risk_set_is_warned_of_with_or_without_refits(refit, cohort):
    y = outcome(cohort.y["entry"] + 1, cohort.y["time"] + 1, cohort.y["event"])
    y[:3], at = outcome(0, [0.5, 2, 2], [1, 0, 1]), pt.SurvivalProbability(1.1)
    with pytest.warns(pt.PositivityWarning, match="only 3 at risk.*start_time=1 "):
        pt.bootstrap(pt.PEBEstimator(covariates="z"), cohort.X, y, at, refit=refit)


def test_a_very_wide_interval_from_one_fit_agrees_with_the_refits():
    y, X = outcome(0, np.arange(1, 13), np.ones(12)), (np.arange(12) % 2)[:, None]
    peb, at = pt.PEBEstimator(covariates=[0]), pt.SurvivalProbability(6)
    one, many = (
        pt.bootstrap(peb, X, y, at, refit=refit, random_state=0) for refit in (False, True)
    )
    assert_close(one.std_error / many.std_error, 1, 0.15)
    assert one.summary()["warning"].tolist() == many.summary()["warning"].tolist() == [""]


def test_studies_take_intervals_from_one_fit():
    one, many = (
        pt.run_study({"PL": pt.PLEstimator()}, AT_ONE, n_runs=4, refit=refit).runs
        for refit in (False, True)
    )
    assert_close(one["std_error"] / many["std_error"], 1, 0.2)
    assert not np.isin(one["std_error"], many["std_error"]).any()


class TestDesigns:
    @needs_real_cohorts
    def test_product_limit_matches_survfit_and_survey(self):
        expected = json.loads((REAL_COHORTS / "expected_designs.json").read_text())[
            "nhanes_2003_2006"
        ]
        df = read_real("nhanes_2003_2006").query("entry < time")
        at = pt.SurvivalProbability(expected["times"])
        designs = {
            "std_error": {},
            "std_error_clusters": {"clusters": df["stratum"] * 10 + df["psu"]},
            "std_error_clusters_strata": {"clusters": "psu", "strata": "stratum"},
        }
        for key, design in designs.items():
            result = pt.bootstrap(
                pt.PLEstimator(), df, df, at, refit=False, sample_weight=df["wt"], **design
            )
            assert_close(
                [result.estimate, result.std_error], [expected["estimate"], expected[key]], 1e-8
            )

    @pytest.mark.parametrize("refit", [False, True])
    def test_rows_present_twice_count_once_as_clusters(self, estimator, refit, cohort):
        if "cap_weights" in estimator.get_params():
            estimator.set_params(cap_weights=False)  # the cap rises with the number of rows
        if "bridge" in estimator.get_params():
            estimator.set_params(bridge=ADDITIVE)  # and the sieve's ridge fades with it
        twice, options = np.tile(np.arange(len(cohort.y)), 2), {"refit": refit, "random_state": 0}
        single = pt.bootstrap(estimator, cohort.X, cohort.y, AT_ONE, **options)
        doubled = pt.bootstrap(
            estimator, cohort.X.iloc[twice], cohort.y[twice], AT_ONE, clusters=twice, **options
        )
        assert_close(doubled.std_error / single.std_error, 1, 0.05)
        assert_close(*doubled.replicate_weights(5).reshape(2, -1), 0)

    def test_strata_follow_the_textbook_formula(self, cohort):
        stratum, psu = np.arange(800) % 10, np.arange(800) // 10 % 3
        fit = make_estimator("PEB", ROLES).fit(cohort.X, cohort.y)
        totals = np.bincount(3 * stratum + psu, fit.influence(AT_ONE)).reshape(10, 3)
        result = pt.bootstrap(
            fit,
            cohort.X.assign(psu=psu),
            cohort.y,
            AT_ONE,
            refit=False,
            clusters="psu",
            strata=stratum.astype(str),
        )
        assert_close(result.std_error, np.sqrt(3 * totals.var(axis=1, ddof=1).sum()), 1e-12)
        assert "30 clusters in 10 strata" in repr(result)

    @pytest.mark.parametrize(
        ("design", "message"),
        [
            (
                {"clusters": [None] + ["a", "b"] * 399 + ["a"]},
                r"`clusters` is missing in 1 row \(position 0",
            ),
            (
                {"strata": np.where(np.arange(800) == 3, np.nan, 1)},
                r"`strata` is missing.*position 3",
            ),
            ({"clusters": np.zeros(800)}, "all rows in one cluster"),
            ({"clusters": "psu"}, "'psu', which X does not have"),
            ({"clusters": [1, 2]}, "`clusters` has 2 rows but y has 800"),
        ],
    )
    def test_errors(self, design, message, cohort):
        with pytest.raises(ValueError, match=message):
            pt.bootstrap(pt.PLEstimator(), cohort.X, cohort.y, AT_ONE, **{"refit": False} | design)

    def test_very_few_clusters_warn_and_can_be_a_covariate_instead(self, cohort):
        X = cohort.X.assign(site=list("abcd") * 200)
        with pytest.warns(UserWarning, match="only 4 clusters.*make them a covariate"):
            pt.bootstrap(make_estimator("PEB"), X, cohort.y, AT_ONE, refit=False, clusters="site")
        pt.bootstrap(
            make_estimator("PEB", ROLES | {"covariates": ["z", "site"]}),
            X,
            cohort.y,
            AT_ONE,
            refit=False,
        )


def test_horizons_between_the_same_two_events_share_their_sweeps(tied, monkeypatch):
    fit = make_estimator("PEB").fit(tied.X, tied.y)
    at_events = fit.influence(pt.SurvivalProbability([0.5, 0.625]))
    asked = []
    differentiate = EventBridgeFit.influence
    monkeypatch.setattr(
        EventBridgeFit,
        "influence",
        lambda own, averages: asked.extend(averages) or differentiate(own, averages),
    )
    times = np.tile([0.7, 0.55], 100) + np.linspace(0, 0.01, 200)
    assert_close(
        fit.influence(pt.SurvivalProbability(times)), np.tile(at_events[:, ::-1], 100), 1e-12
    )
    assert len(asked) == 2
