import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.stats import chi2
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import (
    AT_ONE,
    ROLES,
    assert_close,
    ignore_diagnostics,
    make_estimator,
    outcome,
    random_weights,
)

COHORT = make_cohort(2400, random_state=0)
X, Y = COHORT.X.assign(arm=["b", "a", "c"] * 800), COHORT.y
AT = pt.SurvivalProbability([0.5, 1, 2])
both_kinds = pytest.mark.parametrize("refit", [False, True])


def by_arm(estimator=None, estimand=AT, **options):
    return pt.compare_groups(
        estimator or pt.PLEstimator(), X, Y, estimand, **{"by": "arm", "random_state": 0} | options
    )


@ignore_diagnostics
def test_each_group_is_a_plain_fit_under_one_draw_of_weights(estimator):
    weight, clusters = random_weights(len(Y)), np.arange(len(Y)) // 6
    result = by_arm(estimator, refit=True, n_replicates=3, sample_weight=weight, clusters=clusters)
    drawn = result.replicate_weights(2)
    assert list(result) == ["a", "b", "c"]
    assert np.ptp((drawn / weight).reshape(-1, 6), axis=1).max() < 1e-12
    for label in result:
        rows = (X["arm"] == label).to_numpy()
        assert_close(
            result[label].estimate,
            estimator.fit(X[rows], Y[rows], weight[rows]).estimate(AT),
            1e-10,
        )
        assert_close(
            result[label].replicates[2],
            estimator.fit(X[rows], Y[rows], drawn[rows]).estimate(AT),
            1e-10,
        )


@ignore_diagnostics
@pytest.mark.filterwarnings("ignore:SimpleImputer cannot see")
def test_pipelines_and_searches_are_fitted_to_each_group():
    gappy = X[["w1", "w2", "z"]].mask(np.arange(7200).reshape(-1, 3) % 41 == 0)
    rows = (X["arm"] == "c").to_numpy()
    search = GridSearchCV(make_estimator("PEB"), {"bridge__shrinkage": [1, 50]}, cv=2)
    pipeline = make_pipeline(SimpleImputer(), search).set_output(transform="pandas")
    result = pt.compare_groups(pipeline, gappy, Y, AT, by=X["arm"])
    assert_close(
        result["c"].estimate,
        pipeline.fit(gappy[rows], Y[rows])[-1].best_estimator_.estimate(AT),
        1e-10,
    )


def test_a_column_with_a_role_may_define_the_groups():
    with_role = by_arm(make_estimator("PQB", ROLES | {"covariates": ["z", "arm"]}))
    assert_close(
        with_role.summary()["estimate"], by_arm(make_estimator("PQB")).summary()["estimate"], 1e-12
    )


@pytest.mark.parametrize(("start_time", "origin"), [(None, 0.5), (0.2, 0.5), (0.8, 0.8)])
def test_groups_are_conditional_on_the_same_time(start_time, origin):
    kept = ((X["arm"] != "a") | (Y["time"] > 0.5)).to_numpy()
    y = outcome(
        np.where(X["arm"] == "a", np.maximum(Y["entry"], 0.5), Y["entry"])[kept],
        Y["time"][kept],
        Y["event"][kept],
    )
    result = pt.compare_groups(pt.PLEstimator(start_time=start_time), X[kept], y, AT_ONE, by="arm")
    assert set(result.summary()["conditional_on"]) == {origin}
    alone = pt.PLEstimator(start_time=origin).fit(None, y[X["arm"][kept] == "b"])
    assert_close(result["b"].estimate, alone.estimate(AT_ONE), 1e-12)


@pytest.mark.parametrize(
    ("by", "keys"),
    [
        (pd.Categorical(X["arm"], ["c", "unused", "a", "b"]), ["c", "a", "b"]),
        (pl.Series(X["arm"].tolist(), dtype=pl.Enum(["c", "a", "b"])), ["c", "a", "b"]),
        (pl.Series(X["arm"].tolist(), dtype=pl.Categorical), ["a", "b", "c"]),
        ([10, 2, 1] * 800, ["1", "2", "10"]),
        (pd.array([10, 2, 1] * 800, dtype="Int64"), ["1", "2", "10"]),
        (pd.Series([0.5, 1.0] * 1200), ["0.5", "1.0"]),
        (X["z"] > 0.6, ["False", "True"]),
        (pd.cut(X["z"], [-1.0, 0.5, 9.0]), ["(-1.0, 0.5]", "(0.5, 9.0]"]),
    ],
)
def test_groups_keep_their_order_and_labels(by, keys):
    assert list(by_arm(by=by)) == keys


@both_kinds
def test_differences_ratios_and_the_test_follow_their_formulas(refit):
    result = by_arm(estimand=AT_ONE, by=X["z"] > 0.6, refit=refit, n_replicates=4000)
    a, b, tolerance = result["True"], result["False"], 0.04 if refit else 1e-12
    gap, ratio = result.difference("True", "False"), result.ratio("True", "False")
    assert_close(gap.std_error / np.hypot(a.std_error, b.std_error), 1, tolerance)
    log_error = np.hypot(a.std_error / a.estimate, b.std_error / b.estimate)
    assert_close(ratio.estimate, a.estimate / b.estimate, 1e-15)
    assert_close(
        np.log(ratio.conf_int() / ratio.estimate) / log_error / 1.959963984540054,
        [-1, 1],
        tolerance,
    )
    statistic = (gap.estimate / gap.std_error) ** 2
    assert_close(result.test_equal(), [statistic, 1, chi2.sf(statistic, 1)], 1e-9)


@both_kinds
def test_the_test_ignores_points_that_add_nothing_and_the_order_of_groups(refit):
    expected = by_arm(refit=refit).test_equal()
    padded = pt.SurvivalProbability([0, 0.5, 1, 1, 2])
    reordered = pd.Categorical(X["arm"], ["c", "b", "a"])
    assert expected.df == 6
    assert_close(by_arm(estimand=padded, by=reordered, refit=refit).test_equal(), expected, 1e-8)


def test_a_test_with_too_few_replicates_warns_and_more_mend_it():
    with pytest.warns(UserWarning, match="6 degrees of freedom and only 20 replicates"):
        by_arm(refit=True, n_replicates=20).test_equal()
    assert by_arm(refit=True, n_replicates=200).test_equal().pvalue > 0.01


def test_clusters_that_span_groups_are_respected():
    twice = np.tile(np.arange(len(Y)), 2)
    result = pt.compare_groups(
        pt.PLEstimator(), None, Y[twice], AT_ONE, by=np.arange(len(twice)) < len(Y), clusters=twice
    )
    assert result.difference("True", "False").std_error < 1e-12 < result["True"].std_error


def test_warnings_name_their_group():
    noise = np.where(X["arm"] == "b", np.random.default_rng(0).normal(size=len(Y)), X["w2"])
    with pytest.warns(pt.WeakProxyWarning, match="^Group 'b': The truncation proxies"):
        table = pt.compare_groups(
            make_estimator("PEB"), X.assign(w2=noise), Y, AT_ONE, by="arm"
        ).summary()
    assert table["warning"].str.contains("Weak").tolist() == [False, True, False]


def test_the_figure_has_a_curve_and_a_row_at_risk_for_each_group():
    ax = pt.plot_survival(make_estimator("PEB"), X, Y, by="arm", times=np.linspace(0, 2, 9)).ax_
    ax.set_xticks([1, 2])
    ax.figure.canvas.draw()
    plt.close("all")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a", "b", "c"]
    counts = [[int(label.get_text()) for label in row.get_xticklabels()] for row in ax.child_axes]
    assert counts == [pt.numbers_at_risk(Y[X["arm"] == arm], [1, 2]).tolist() for arm in "abc"]


@pytest.mark.parametrize(
    ("by", "message"),
    [
        (X["arm"].mask(X.index == 4), r"`by` is missing in 1 row \(position 4"),
        ("z", "looks continuous.*qcut"),
        (X.index < 3, "group 'True' is too small to fit: it has 3 subjects"),
        (X.index < 9, "group 'True' is too small.*needs at least 11"),
        (np.ones(len(Y)), "all rows in one group"),
        ("amr", "closest match is 'arm'"),
    ],
)
def test_errors(by, message):
    with pytest.raises(ValueError, match=message):
        by_arm(make_estimator("PEB"), by=by)


def test_a_ratio_of_nothing_is_refused():
    with pytest.raises(ValueError, match="no logarithm at horizon 0.0.*`difference`"):
        by_arm(estimand=pt.RestrictedMean([0, 1])).ratio("a", "b")


def test_padding_and_unicode_form_do_not_split_a_group():
    by = np.array(["Zürich", "Bern"] * (len(Y) // 2), dtype=object)
    typed = by.copy()
    typed[:2] = "Zu\u0308rich", " Bern "
    assert by_arm(by=typed).summary().equals(by_arm(by=by).summary())


def test_a_causes_table_counts_its_own_events_beside_all_of_them():
    cohort = make_cohort(1000, scenario="competing_risks", random_state=0)
    by = np.arange(1000) % 2
    groups = pt.compare_groups(
        pt.PLEstimator(), None, cohort.y, pt.CumulativeIncidence(1, 2), by=by
    )
    counted = [cohort.y["event"] & (cohort.y["cause"] == 2), cohort.y["event"]]
    expected = np.column_stack([np.bincount(by, flags) for flags in counted])
    columns = ["n_events", "n_events_all_causes"]
    assert_close(groups.summary()[columns], expected, 0)
    assert_close(
        groups.difference(0, 1).summary().loc[0, columns].astype(int), expected.sum(axis=0), 0
    )


@pytest.mark.parametrize("kind", ["curve", "points"])
def test_a_legend_has_the_columns_name_and_whole_numbers(kind):
    table = X.assign(treated=np.resize([0.0, 1.0], len(X)))
    result = pt.compare_groups(pt.PLEstimator(), table, Y, AT, by="treated", refit=False)
    shown = result.plot(kind=kind).ax_.get_legend()
    assert shown.get_title().get_text() == "treated"
    assert [text.get_text() for text in shown.get_texts()] == ["0", "1"]
    assert list(result) == ["0.0", "1.0"]
