"""Imputations as X, against Rubin's rules by hand and against R."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sklearn_proxtrunc as pt
from sklearn_proxtrunc._utils.rubin import JointEstimates
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import (
    AT_ONE,
    ROLES,
    TIMES,
    assert_close,
    expected_model,
    followed,
    ignore_diagnostics,
    make_estimator,
    messages,
    needs_real_cohorts,
    recorded,
    with_gaps,
)

pytestmark = ignore_diagnostics
PEB = make_estimator(
    "PEB", ROLES | {"covariates": ["x", "z"]}, bridge=pt.SieveBridgeRegressor(max_steps=40)
)
RATIO = pt.HazardRatio(["x", "z"], horizon=2)
GAP = pt.Difference(AT_ONE, by="x", groups=(1, 0), adjust="z")


@pytest.fixture(scope="module")
def data():
    cohort = make_cohort(2000, scenario="exposure", random_state=0)
    X = with_gaps(cohort, ["w2", "z", "x"])
    return pt.impute(X, cohort.y, n_imputations=3, random_state=0), cohort.y


def rubin(values, errors):
    count = len(values)
    within, between = np.mean(np.square(errors), axis=0), np.var(values, axis=0, ddof=1)
    increase = (1 + 1 / count) * between / within
    df = (count - 1) * (1 + 1 / increase) ** 2
    information = (increase + 2 / (df + 3)) / (increase + 1)
    return np.mean(values, axis=0), np.sqrt(within * (1 + increase)), df, information


def test_joint_tests_and_degrees_of_freedom_are_those_of_mice():
    """The figures are from mice 3.19: the function behind `D1`, and `pool.scalar`."""
    values = [
        [0.5, 0.62, 0.41, 0.55, 0.47],
        [-0.2, -0.11, -0.31, -0.18, -0.26],
        [0.05, 0.12, -0.02, 0.09, 0.01],
    ]
    base = np.array([[0.04, 0.01, 0], [0.01, 0.02, 0.004], [0, 0.004, 0.01]])
    parts = [
        JointEstimates.of(own, (1.05 + 0.05 * i) * base)
        for i, own in enumerate(np.transpose(values))
    ]
    joint = JointEstimates.pool(parts)
    for estimates, f_ratio, df, denominator_df in [
        (joint, 3.608973126989, 3, 226.193408120836),
        (JointEstimates.pool(parts[:3]).take([0, 1]), 4.31000424809, 2, 43.03798261414),
    ]:
        expected = [f_ratio * df, df, stats.f.sf(f_ratio, df, denominator_df)]
        assert_close(estimates.test(), expected, 1e-9)
    # Under a design, mice gives the complete data 30 * 31 / 33 degrees of freedom where it is told
    # of 30. Ours have that many in a design with two more, and the F ratio has Hotelling's factor.
    complete = 30 * 31 / 33
    f_ratio = 3.608973126989 * complete / (complete + 2)
    under_design = joint._replace(design_df=complete + 2).test()
    assert_close(under_design.pvalue, stats.f.sf(f_ratio, 3, 23.439838705678), 1e-9)
    assert f"F = {f_ratio:.2f} on 3 and 23 degrees" in repr(under_design)
    variances = joint.variances()
    found = [variances.total[0], variances.df(30)[0], variances.missing_information(30)[0]]
    assert_close(found, [0.05362, 21.546733908541, 0.212009563532], 1e-9)


@needs_real_cohorts
def test_the_pooled_cox_model_is_rs():
    expected = expected_model("nhanes_2011_2014_pooled")
    df = followed("nhanes_2011_2014")
    gaps = df["grip"].isna()
    frames = []
    for values in df["grip"].dropna().to_numpy()[: 5 * gaps.sum()].reshape(5, -1):
        frames.append(df.copy())
        frames[-1].loc[gaps, "grip"] = values
    table = (
        pt.PopulationCoxRegressor(formula="male + grip").fit(pt.Imputations(frames), df).summary()
    )
    for column in ("coef", "std_error", "df"):
        assert_close(table[column], expected[column], 1e-6)


ANALYSES = {
    "curve": lambda X, y: pt.bootstrap(PEB, X, y, TIMES, refit=False),
    "by refits": lambda X, y: pt.bootstrap(PEB, X, y, TIMES, n_replicates=8, random_state=0),
    "quantile": lambda X, y: pt.bootstrap(PEB, X, y, pt.Quantile(0.4), refit=False),
    "hazard ratios": lambda X, y: pt.compare(
        {"PEB": PEB, "PL": pt.PLEstimator()}, X, y, RATIO, refit=False
    ),
    "difference": lambda X, y: pt.bootstrap(PEB, X, y, GAP, refit=False),
    "groups": lambda X, y: pt.compare_groups(PEB, X, y, AT_ONE, by="x", adjust="z"),
    "ratio of groups": lambda X, y: pt.compare_groups(PEB, X, y, AT_ONE, by="x").ratio(1, 0),
    "sensitivity": lambda X, y: pt.sensitivity(
        PEB, X, y, AT_ONE, by="x", factors=[1, 1.2]
    ).difference(1, 0),
}


@pytest.mark.parametrize("name", ANALYSES)
def test_each_result_is_rubins_rules_on_the_tables_own_results(name, data):
    filled, y = data
    pooled = pickle.loads(pickle.dumps(ANALYSES[name](filled, y)))
    tables = [ANALYSES[name](frame, y).summary() for frame in filled]
    values, errors = (
        np.array([table[column] for table in tables]) for column in ("estimate", "std_error")
    )
    is_ratio = "ratio" in name
    if is_ratio:
        values, errors = np.log(values), errors / values
    mean, error, df, information = rubin(values, errors)
    expected = np.column_stack([mean, mean + stats.t.ppf(0.975, df) * error])
    table = pooled.summary()
    assert_close(table[["estimate", "ci_upper"]], np.exp(expected) if is_ratio else expected, 1e-9)
    assert_close(table["missing_information"], information, 1e-9)
    assert "pooled over 3 imputations" in repr(pooled)
    pooled.plot()


def test_copies_of_one_table_give_that_tables_results(data):
    X, y = data[0][0], data[1]
    copies = pt.Imputations([X, X])
    design = {"clusters": np.arange(2000) // 4}
    for analysis in [
        lambda X: pt.bootstrap(PEB, X, y, TIMES, refit=False).conf_int(simultaneous=True),
        lambda X: pt.compare_groups(PEB, X, y, TIMES, by="x", **design).test_equal(),
        lambda X: pt.logrank_test(PEB, X, y, by="x"),
        lambda X: pt.robustness(PEB, X, y, RATIO).envelope(),
        lambda X: pt.check_assumptions(PEB, X, y).summary()[["hazard_ratio", "ci_upper"]],
        lambda X: pt.plot_survival(PEB, X, y, by="x", logrank=True).table[["time", "ci_lower"]],
        lambda X: pt.plot_bridge(PEB, X, y).table[["estimate", "ci_lower"]],
        lambda X: pt.describe_population(PEB, X, y, by="x")[["n", "sd", "population", "ci_lower"]],
        lambda X: pt.sensitivity(PEB, X, y, AT_ONE, factors=[1]).tipping_point(0.4, limit="upper"),
        lambda X: (
            pt.PopulationCoxRegressor(PEB).fit(X, y).predict_survival_function(X, True, times=[1])
        ),
    ]:
        assert_close(analysis(copies), analysis(X), 1e-6)


def test_the_regressor_pools_its_coefficients_tests_and_curves_with_one_set_of_knots(data):
    filled, y = data
    cox = pt.PopulationCoxRegressor(PEB, formula="x + center(z)").fit(filled, y)
    cox = pickle.loads(pickle.dumps(cox))
    alone = [pt.PopulationCoxRegressor(PEB, horizon=cox.horizon_).fit(frame, y) for frame in filled]
    mean, error, df, _ = rubin(
        [one.coef_ for one in alone], [one.summary()["std_error"] for one in alone]
    )
    assert_close(
        cox.summary()[["coef", "std_error", "df"]], np.column_stack([mean, error, df]), 1e-6
    )
    person = filled[0][:1]
    hazards = [
        one.predict_cumulative_hazard_function(person, True, times=[1]) for one in (cox, *alone)
    ]
    assert hazards[0] == pytest.approx(np.mean(hazards[1:]), rel=0.01)
    ratio = cox.hazard_ratio(person.assign(x=1), person.assign(x=0))
    assert_close(ratio.iloc[0], cox.summary()[list(ratio)].iloc[0], 1e-9)
    assert "pooled over 3 imputations" in repr(cox.test_proportional())
    assert cox.test_terms()["statistic"][0] == pytest.approx((mean[0] / error[0]) ** 2)
    assert_close(
        cox.predict(filled), np.mean([cox.predict(frame) for frame in filled], axis=0), 1e-12
    )


def test_the_envelope_pools_each_variant_and_the_table_counts_what_was_missing(data):
    filled, y = data
    pooled = pt.robustness(PEB, filled, y, GAP).summary().set_index("variant")
    alone = [pt.robustness(PEB, frame, y, GAP).summary()["estimate"] for frame in filled]
    assert_close(pooled["estimate"], np.mean(alone, axis=0), 1e-9)
    assert pooled["missing_information"].gt(0).all()

    table = pt.describe_population(PEB, filled, y).set_index("column")
    missing = filled.summary().set_index("column")["n_missing"]
    assert table.loc["z", ["n", "n_missing"]].tolist() == [2000 - missing["z"], missing["z"]]
    assert_close(table.loc["z", "sample"], np.mean([frame["z"].mean() for frame in filled]), 1e-12)
    assert table.loc["z", "missing_information"] > 0


def test_imputed_labels_give_each_table_its_own_groups_and_all_the_latest_start(cohort):
    y = cohort.y.copy()
    y["entry"] = np.minimum(y["entry"] + np.linspace(0, 0.02, 800), (y["entry"] + y["time"]) / 2)
    order = np.argsort(np.argsort(y["entry"]))
    frames = [pd.DataFrame({"g": (order % 2 == 0) | (order < n_first)}) for n_first in (0, 4, 10)]
    result = pt.compare_groups(
        pt.PLEstimator(), pt.Imputations(frames), y, AT_ONE, by="g"
    ).summary()
    start = np.sort(y["entry"])[11]
    tables = [
        pt.compare_groups(pt.PLEstimator(start_time=start), frame, y, AT_ONE, by="g").summary()
        for frame in frames
    ]
    assert (result["conditional_on"] == start).all()
    assert_close(
        result["estimate"], np.mean([table["estimate"] for table in tables], axis=0), 1e-12
    )
    assert_close(
        result["n_subjects"], np.mean([table["n_subjects"] for table in tables], axis=0), 0.5
    )
    with pytest.raises(ValueError, match="part of the sampling design"):
        pt.bootstrap(pt.PLEstimator(), pt.Imputations(frames), y, AT_ONE, strata="g")


def test_a_warning_is_raised_once_and_counts_its_imputations(cohort):
    noise = np.random.default_rng(0).normal(size=(2, 800))
    frames = [cohort.X, *(cohort.X.assign(w2=column) for column in noise)]
    with recorded() as caught:
        result = pt.bootstrap(
            make_estimator("PEB"), pt.Imputations(frames), cohort.y, AT_ONE, refit=False
        )
    (weak,) = [warning for warning in caught if warning.category is pt.WeakProxyWarning]
    assert messages([weak]).count("This arose in 2 of the 3 imputations.") == 1
    assert "WeakProxyWarning" in result.summary()["warning"][0]


def test_pooled_checks_flag_what_the_tables_show_together():
    cohort = make_cohort(20_000, scenario="entry_affects_event", random_state=0)
    filled = pt.impute(with_gaps(cohort, ["z"]), cohort.y, n_imputations=3, random_state=0)
    results = [pt.check_assumptions(make_estimator("PEB"), X, cohort.y) for X in (filled, *filled)]
    printed = " ".join(repr(results[0]).split())
    assert printed.count("3 imputations") == 1
    for row in results[0].summary().itertuples():
        assert f"{row.hazard_ratio:.2f} ({row.ci_lower:.2f} to {row.ci_upper:.2f})" in row.finding

    tables = [result.summary() for result in results]
    assert tables[0]["verdict"].tolist() == ["flagged", "passed", "passed", "passed"]
    by_table = np.log([table["hazard_ratio"] for table in tables[1:]])
    assert_close(np.log(tables[0]["hazard_ratio"]), by_table.mean(axis=0), 1e-12)


def test_the_tables_share_the_first_ones_knots_and_horizon(data):
    filled, y = data
    pooled = pt.PopulationCoxRegressor(formula="center(z)").fit(filled, y)
    # Only under the first table's centre is its average person's score 0.
    assert_close(pooled.predict(filled[0]).mean(), 0, 1e-12)

    # The later tables have other groups, and so would choose other horizons.
    ratio = pt.HazardRatio("z")
    by_table = [pt.compare_groups(PEB, frame, y, ratio, by="x").summary() for frame in filled]
    horizon = by_table[0]["horizon"][0]
    assert by_table[1]["horizon"][0] != horizon
    chosen, given = (
        pt.compare_groups(PEB, filled, y, one, by="x").summary()
        for one in (ratio, pt.HazardRatio("z", horizon=horizon))
    )
    pd.testing.assert_frame_equal(chosen, given)


def test_a_stratified_log_rank_test_is_the_same_if_the_first_rows_stratum_is_imputed():
    cohort = make_cohort(3000, scenario="exposure", random_state=0)
    y = cohort.y.copy()
    site = np.where(np.arange(3000) % 2, "fast", "slow")
    for field in ("entry", "time"):
        y[field] *= np.where(site == "slow", 5, 1)
    first_to_enter = np.lexsort([y["time"], y["entry"]])[0]
    other = site.copy()
    other[first_to_enter] = "fast" if site[first_to_enter] == "slow" else "slow"
    frames = [cohort.X.assign(site=labels) for labels in (site, other)]
    peb = make_estimator("PEB", bridge=pt.SieveBridgeRegressor(max_steps=40))
    forwards, backwards = (
        pt.logrank_test(peb, pt.Imputations(order), y, by="x", stratify="site")
        for order in (frames, frames[::-1])
    )
    assert forwards.statistic == pytest.approx(backwards.statistic, rel=0.02)
