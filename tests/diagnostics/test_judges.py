import numpy as np
import pytest

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import (
    AT_ONE,
    ESTIMATORS,
    FLCHAIN_ROLES,
    assert_close,
    categories,
    flchain,
    make_estimator,
    outcome,
    recorded,
)

AT_80 = pt.SurvivalProbability(80)
MARGINAL = pt.CensoringWeighter()
PAPERS = {"bridge": pt.BridgeProcessRegressor(), "cap_weights": False, "censoring": MARGINAL}


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("PL", {}, 0.703),
        ("PQB", {"bridge": pt.BridgeProcessRegressor(method="published")}, 0.713),
        ("PQB", PAPERS, 0.703),
        ("IPQW", PAPERS, 0.694),
        ("PEB", PAPERS, 0.693),
    ],
)
def test_flchain_in_their_seventies_raises_nothing(name, options, expected):
    fit = make_estimator(name, FLCHAIN_ROLES, **options).fit(*flchain(70, 79))
    assert_close(fit.estimate(AT_80), expected, 0.0005)


@pytest.mark.parametrize("name", ["PQB", "IPQW", "PEB"])
def test_flchain_in_their_seventies_gives_a_plausible_default_or_a_warning(name):
    with recorded() as caught:
        estimate = make_estimator(name, FLCHAIN_ROLES).fit(*flchain(70, 79)).estimate(AT_80)
    # The paper's bridges and product-limit lie within 0.02 of 0.7, which is one standard error.
    assert caught or abs(estimate - 0.7) < 0.06


def test_flchain_from_50_to_80_needs_the_event_bridge():
    X, y = flchain(50, 80)
    with pytest.raises(ValueError, match="too short.*PEBEstimator"):
        make_estimator("PQB", FLCHAIN_ROLES).fit(X, y)
    assert_close(make_estimator("PEB", FLCHAIN_ROLES).fit(X, y).estimate(AT_80), 0.61, 0.005)


def test_event_bridge_warns_of_very_late_entry():
    with pytest.warns(pt.PositivityWarning, match="survive to the last entry.*who enter before"):
        make_estimator("PEB", FLCHAIN_ROLES).fit(*flchain(50, 101))


def test_event_bridge_warns_where_one_subject_decides_a_late_horizon():
    fit = make_estimator("PEB", FLCHAIN_ROLES).fit(*flchain(50, 90))
    with pytest.warns(pt.PositivityWarning, match="One subject .* supplies.*earlier horizon"):
        fit.estimate(pt.SurvivalProbability(97))
    assert 85 < fit.supported_horizon_ < 97


def test_late_horizon_warns_from_estimate_and_from_the_curve(cohort):
    fit = make_estimator("PQB").fit(cohort.X, cohort.y)
    fit.estimate(pt.SurvivalProbability(fit.supported_horizon_))
    late = fit.supported_horizon_ + np.array([0.3, 0.4])
    for call in (fit.survival_function_, lambda times: fit.estimate(pt.SurvivalProbability(times))):
        with pytest.warns(pt.PositivityWarning, match="earlier horizon") as caught:
            call(late)
        assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("name", ["PQB", "IPQW"])
def test_short_follow_up_with_given_weights_warns_once_for_each_call(name):
    cohort = make_cohort(1000, scenario="short_follow_up", random_state=0)
    with recorded() as caught:
        fit = make_estimator(name, censoring=MARGINAL).fit(cohort.X, cohort.y)
        pt.bootstrap(fit, cohort.X, cohort.y, AT_ONE, n_replicates=40, n_jobs=2)
    assert categories(caught) == [pt.PositivityWarning] * 2
    assert_close(fit.diagnostics_.follow_up_coverage, np.mean(cohort.y["entry"] > 1.5), 0.01)


def test_censoring_that_depends_on_entry_is_caught_by_the_gap():
    cohort = make_cohort(4000, random_state=0)
    entry, time = cohort.y["entry"], cohort.event_time
    end = np.where(entry < 1, entry + np.random.default_rng(0).exponential(0.5, len(time)), np.inf)
    y = outcome(entry, np.minimum(time, end), time <= end)
    with pytest.warns(pt.PositivityWarning, match="weighting and product-limit differ"):
        make_estimator("PQB", censoring=MARGINAL).fit(cohort.X, y)


@pytest.mark.parametrize("name", ESTIMATORS[:4])
def test_thin_early_risk_set_suggests_a_start_time_that_works(name, cohort):
    y = outcome(cohort.y["entry"] + 1, cohort.y["time"] + 1, cohort.y["event"])
    y[:3] = outcome(0, [0.5, 2, 2], [1, 0, 1])
    with pytest.warns(pt.PositivityWarning, match="only 3 at risk.*start_time=1 "):
        make_estimator(name).fit(cohort.X, y)
    make_estimator(name, start_time=1).fit(cohort.X, y)


def test_an_outlier_with_no_cap_is_named(cohort):
    X, row = cohort.X.copy(), np.where(cohort.y["event"], cohort.y["time"], np.inf).argmin()
    X.loc[row, "z"] = 15
    with pytest.warns(
        pt.PositivityWarning, match=rf"One subject \(row {row}\).*extreme in that row"
    ):
        make_estimator("IPQW", **PAPERS).fit(X, cohort.y)


@pytest.mark.parametrize("name", ["PQB", "PEB"])
def test_noise_as_a_proxy_is_weak(name, cohort):
    X = cohort.X.assign(w2=np.random.default_rng(0).normal(size=len(cohort.y)))
    with recorded() as caught:
        make_estimator(name).fit(X, cohort.y)
    assert categories(caught).count(pt.WeakProxyWarning) == 1
    with pytest.warns(pt.WeakProxyWarning, match="barely related.*keeps about 100%"):
        make_estimator(name, {"event_proxies": ["w2"]}).fit(cohort.X, cohort.y)


def test_figures_match_their_definitions(cohort):
    fit, X, y = make_estimator("PQB").fit(cohort.X, cohort.y), cohort.X, cohort.y
    short, long = (
        np.linalg.lstsq(X[columns].assign(one=1), X["w1"])[1][0] for columns in (["z"], ["z", "w2"])
    )
    found = fit.diagnostics_
    assert_close(found.proxy_strength, (short - long) / (long / (len(y) - 3)), 1e-8)
    assert_close(found.effective_sample_size, 1 / (fit.weights_**2).sum(), 1e-8)
    assert_close(found.max_weight_share, fit.weights_.max(), 1e-12)
    early = y["time"][y["event"] & (y["time"] <= y["entry"].max())]
    assert found.min_risk_set == min(((y["entry"] < t) & (t <= y["time"])).sum() for t in early)
    assert (found.floored_share, found.follow_up_coverage) == (0, 1)
    assert found.n_gone_in_lag is None
    of_others = {"event_score_r2", "entry_score_r2", "n_capped", "entry_overlap"}
    shown = set(found) - {"n_gone_in_lag", *of_others}
    assert all(name in repr(found) and name in found._repr_html_() for name in shown)
