import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

import sklearn_proxtrunc as pt

from ..helpers import (
    AT_ONE,
    assert_close,
    ignore_diagnostics,
    ignore_tied_entries,
    legend,
    make_estimator,
    outcome,
)


def test_survival_curve_has_exact_steps_and_counts_late_entrants():
    y, ax = outcome([1, 1, 3, 3, 3], [4, 5, 6, 7, 8], [1, 1, 0, 1, 0]), plt.subplots()[1]
    display = pt.plot_survival(pt.PLEstimator(), None, y, ax=ax, random_state=0)
    ax.set_xticks([0, 2, 3.5, 4])
    display.figure_.canvas.draw()
    assert display.ax_ is ax
    assert [label.get_text() for label in display.at_risk_ax_.get_xticklabels()] == [
        "0",
        "2",
        "5",
        "5",
    ]
    assert ax.lines[0].get_drawstyle() == "steps-post"
    assert_close(ax.lines[0].get_xydata().T, [[1, 4, 5, 7, 8], [1, 0.8, 0.6, 0.3, 0.3]], 1e-12)
    assert "event-free until 1;" in ax.get_title()


def test_curves_keep_their_order_and_dash_what_is_not_supported(cohort):
    estimators = {name: make_estimator(name) for name in ("PQB", "PL", "KM")}
    with pytest.warns(pt.PositivityWarning, match="PQB: Follow-up"):
        display = pt.plot_survival(
            estimators, cohort.X, cohort.y, n_replicates=8, simultaneous=True
        )
    assert legend(display.ax_) == ["PQB", "PL", "KM", "with a warning"]
    assert [line.get_linestyle() for line in display.ax_.lines[:3]] == ["-", "--", "-"]
    assert display.table[["ci_lower", "ci_upper"]].stack().between(0, 1).all()


@pytest.mark.parametrize("method", ["stable", "published"])
@ignore_tied_entries
def test_bridge_panels_show_the_fitted_coefficients(tied, method):
    estimator = make_estimator("PQB", bridge=pt.BridgeProcessRegressor(method=method))
    display = pt.plot_bridge(estimator, tied.X, tied.y, n_replicates=12, refit=True, random_state=0)
    bridge = estimator.fit(tied.X, tied.y).bridge_
    assert [ax.get_title() for ax in display.ax_] == ["intercept", "w1", "z"]
    at_means = bridge.intercept_ + bridge.coef_ @ tied.X[["w1", "z"]].mean()
    assert_close(
        [ax.lines[1].get_ydata() for ax in display.ax_], [at_means, *bridge.coef_.T], 1e-10
    )

    result = pt.bootstrap(estimator, tied.X, tied.y, AT_ONE, n_replicates=12, random_state=0)
    refits = [
        estimator.fit(tied.X, tied.y, result.replicate_weights(i)).bridge_.coef_ for i in range(12)
    ]
    rows = display.table.query("term == 'z'")
    assert_close(
        rows["ci_upper"] - rows["estimate"], 1.959963985 * np.std(refits, 0, ddof=1)[:, 1], 1e-8
    )


@ignore_diagnostics
def test_weights_and_coverage(cohort):
    pipeline = make_pipeline("passthrough", make_estimator("PQB")).fit(cohort.X, cohort.y)
    left, right = pt.plot_weights(pipeline).ax_
    weights = pipeline[-1].weights_[pipeline[-1].weights_ > 0]
    drawn = np.concatenate([line.get_ydata() for line in left.lines])
    assert_close(np.sort(drawn), np.sort(weights / weights.mean()), 1e-10)
    horizons, coverage = right.lines[0].get_data()
    assert_close(horizons[coverage >= 0.95].max(), pipeline[-1].supported_horizon_, 0.1)


def test_errors(cohort, monkeypatch):
    with pytest.raises(NotFittedError):
        pt.plot_weights(make_estimator("PQB"))
    with pytest.raises(TypeError, match="for PQBEstimator and IPQWEstimator"):
        pt.plot_bridge(make_estimator("PL"), cohort.X, cohort.y)
    with pytest.raises(ValueError, match=r"no B\(t\) to draw"):
        pt.plot_bridge(make_estimator("IPQW", bridge=pt.CoxBridgeRegressor()), cohort.X, cohort.y)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        pt.plot_survival(pt.PLEstimator(), None, cohort.y)


def at_risk_rows(ax, ticks):
    ax.set_xticks(ticks)
    ax.figure.canvas.draw()
    return [[label.get_text() for label in row.get_xticklabels()] for row in ax.child_axes]


def test_the_origin_counts_its_entrants_and_km_alone_counts_everyone():
    y = outcome([0] * 30 + [10] * 10, np.arange(1, 41), np.arange(40) < 27)
    for estimator, counts in [(pt.PLEstimator(), ["30", "26"]), (pt.KMEstimator(), ["40", "36"])]:
        ax = pt.plot_survival({"mine": estimator}, None, y).ax_
        assert at_risk_rows(ax, [0, 5]) == [counts]


def test_the_event_bridge_has_both_figures(tied):
    estimator = make_estimator("PEB", bridge=pt.BridgeProcessRegressor()).fit(tied.X, tied.y)
    display = pt.plot_bridge(estimator, tied.X, tied.y, n_replicates=12, random_state=0)
    assert [ax.get_title() for ax in display.ax_] == ["intercept", "w2", "z"]
    rows = display.table.query("term == 'w2'")
    assert_close(rows["estimate"], estimator.bridge_.coef_[: len(rows), 0], 1e-10)
    left, right = pt.plot_weights(estimator).ax_
    drawn = np.concatenate([line.get_ydata() for line in left.lines])
    assert_close(np.sort(drawn), np.sort(estimator.weights_) * len(tied.y), 1e-10)
    assert (left.get_xlabel(), right.lines[0].get_ydata()[0] < 0.01) == ("Entry time", True)


def test_a_sieve_is_drawn_by_its_best_fitting_slopes_and_its_capped_weights(tied):
    estimator = make_estimator("PEB").fit(tied.X, tied.y)
    display = pt.plot_bridge(estimator, tied.X, tied.y, n_replicates=12, random_state=0)
    assert [ax.get_title() for ax in display.ax_] == ["intercept", "w2", "z"]
    columns = tied.X[["w2", "z"]].to_numpy()
    centred = np.column_stack([np.ones(len(columns)), columns - columns.mean(axis=0)])
    for place, (_, rows) in enumerate(display.table.groupby("term", sort=False)):
        logs = np.log([estimator.bridge_.predict(columns, time) for time in rows["time"]])
        assert_close(rows["estimate"], np.linalg.pinv(centred)[place] @ logs.T, 1e-10)
    left, _ = pt.plot_weights(estimator).ax_
    drawn = np.concatenate([line.get_ydata() for line in left.lines])
    assert_close(np.sort(drawn), np.sort(estimator.weights_) * len(tied.y), 1e-10)


def test_product_limit_has_a_step_at_every_event_beside_a_bridges_line(cohort):
    estimators = {"PL": pt.PLEstimator(), "PEB": make_estimator("PEB")}
    display = pt.plot_survival(estimators, cohort.X, cohort.y)
    lines = {line.get_label(): line for line in display.ax_.lines}
    assert (lines["PL"].get_drawstyle(), lines["PEB"].get_drawstyle()) == ("steps-post", "default")
    times = lines["PL"].get_xdata()
    events = cohort.y["time"][cohort.y["event"]]
    assert np.isin(events[events <= times.max()], times).all()
