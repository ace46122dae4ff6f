import matplotlib.pyplot as plt
import numpy as np
import pytest

import sklearn_proxtrunc as pt

from ..helpers import (
    AT_ONE,
    TIMES,
    assert_close,
    legend,
    make_estimator,
)


def test_comparison_draws_the_summary(cohort):
    estimators = {name: make_estimator(name) for name in ("PQB", "PL")}
    result = pt.compare(estimators, cohort.X, cohort.y, TIMES, n_replicates=8)
    ax = result.plot().ax_
    assert legend(ax) == ["PQB", "PL"]
    assert_close(ax.lines[0].get_ydata(), result["PQB"].estimate, 0)
    assert_close(np.array(ax.collections[1].get_segments())[:, :, 1], result["PL"].conf_int(), 0)
    assert result.differences().plot().ax_.get_ylabel() == "Difference in survival probability"
    assert isinstance(result["PL"].plot(kind="curve"), pt.SurvivalDisplay)
    with pytest.raises(ValueError, match="kind='points'"):
        result.differences().plot(kind="curve")


def test_study_panels():
    estimators = {"PL": pt.PLEstimator(), "KM": pt.KMEstimator()}
    study = pt.run_study(estimators, AT_ONE, sample_sizes=[100, 200], n_runs=3, n_replicates=4)
    axes = study.plot().ax_
    assert [ax.get_xlabel() for ax in axes] == ["Bias", "RMSE", "Coverage"]
    expected = study.summary().query("estimator == 'KM'")["bias"]
    assert_close(axes[0].containers[1][0].get_xdata().astype(float), expected, 0)
    with pytest.raises(ValueError, match="needs 3 axes"):
        study.plot(ax=axes[0])


def test_two_calls_share_plain_axes_and_stay_inside_the_figure(cohort):
    figure, ax = plt.subplots()
    for name, y in {"first half": cohort.y[:400], "rest": cohort.y[400:]}.items():
        pt.plot_survival({name: pt.PLEstimator()}, None, y, ax=ax, n_replicates=8)
    assert legend(ax) == ["first half", "rest"]
    assert len({line.get_color() for line in ax.lines}) == 2
    assert {"first half", "rest"} < {text.get_text() for text in ax.texts}
    figure.canvas.draw()
    upper, lower = (row.get_xticklabels()[1].get_window_extent() for row in ax.child_axes)
    assert lower.y1 <= upper.y0
    assert all(figure.bbox.contains(*corner) for corner in ax.get_tightbbox().corners())


def test_users_text_stays_text(cohort):
    names = ["$25k_to_$50k", "_base", "intercept"]
    result = pt.compare(
        dict.fromkeys(names, pt.PLEstimator()), None, cohort.y, TIMES, n_replicates=4
    )
    study = pt.run_study(
        dict.fromkeys(names, pt.PLEstimator()), AT_ONE, scenarios={names[0]: "paper"}, n_runs=2
    )
    for ax in (result.plot().ax_, result.plot(kind="curve").ax_, study.plot().ax_[-1]):
        ax.figure.canvas.draw()
        assert legend(ax) == names
    display = pt.plot_bridge(
        pt.IPQWEstimator(), cohort.X.set_axis(names, axis=1), cohort.y, n_replicates=4
    )
    display.figure_.canvas.draw()
    assert [ax.get_title() for ax in display.ax_] == ["(intercept)", *names]
