"""A simulation study's results."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from .._utils.validation import distinct_texts
from .canvas import by_series, dodge, draw_legend, make_axes
from .forest import use_ratio_scale

METRICS = {
    "bias": "Bias",
    "sd": "SD",
    "rmse": "RMSE",
    "mean_std_error": "Mean standard error",
    "coverage": "Coverage",
}
_AXES = {"n_samples": "Sample size", "seconds": "Seconds for each run"}
_POINTS = ("time", "horizon", "q", "term")


def describe_points(table: pd.DataFrame) -> "pd.Series[str]":
    """Write each row's point, from whichever of the estimands' columns holds it."""
    texts = pd.Series("", index=table.index)
    for column in _POINTS:
        if column not in table:
            continue
        points = table[column].dropna()
        if column != "term":
            points = f"{column} " + points.map(distinct_texts(points)).astype(str)
        texts[points.index] = points
    return texts


class StudyDisplay:
    """Performance by estimator, with bars of two Monte Carlo errors; a study's ``plot`` makes it.

    Parameters
    ----------
    table : DataFrame
        A study's ``summary()``.
    metrics : sequence of str
        The columns to draw, one to a panel.
    level : float
        The nominal coverage.
    against : str, default=None
        The column along which lines are drawn. None lists the cells down the side.

    Attributes
    ----------
    ax_ : ndarray of matplotlib Axes
        The panels.
    figure_ : matplotlib Figure
        The figure.
    """

    def __init__(
        self,
        *,
        table: pd.DataFrame,
        metrics: Sequence[str],
        level: float,
        against: str | None = None,
    ) -> None:
        self.table = table
        self.metrics = metrics
        self.level = level
        self.against = against

    def plot(self, ax: Any = None) -> Self:
        """Draw the figure.

        Parameters
        ----------
        ax : sequence of matplotlib Axes, default=None
            One for each panel, row by row; None makes a new figure.

        Returns
        -------
        self : object
            The display.
        """
        axes = self._plot_cells(ax) if self.against is None else self._plot_lines(ax, self.against)
        draw_legend(axes[len(self.metrics) - 1], loc="upper left", bbox_to_anchor=(1, 1))
        self.ax_ = np.array(axes)
        self.figure_ = axes[0].figure
        return self

    def _grid(self, ax: Any, n_rows: int, height: float) -> list[Any]:
        n_metrics = len(self.metrics)
        width = 3.6 if n_metrics > 1 else 6.0
        return make_axes(ax, n_rows * n_metrics, n_columns=n_metrics, size=(width, height))

    def _target(self, metric: str) -> float:
        return self.level if metric == "coverage" else 0.0

    def _plot_cells(self, ax: Any) -> list[Any]:
        table = self.table.assign(point=describe_points(self.table))
        estimands = table["estimand"].astype(str) if "estimand" in table else [""] * len(table)
        parts = list(table.groupby(np.array(estimands), sort=False))
        n_estimators = table["estimator"].nunique()
        n_cells = max(len(rows) for _, rows in parts) / n_estimators
        axes = self._grid(ax, len(parts), 1.2 + n_cells * max(0.5, 0.16 * n_estimators))
        for row, (estimand, rows) in enumerate(parts):
            panels = axes[row * len(self.metrics) : (row + 1) * len(self.metrics)]
            self._draw_cells(panels, rows)
            panels[0].set_title(estimand, loc="left", fontsize="medium", parse_math=False)
        return axes

    def _draw_cells(self, panels: list[Any], table: pd.DataFrame) -> None:
        cell = table["scenario"].astype(str) + table["n_samples"].map("\nn = {:,}".format)
        if table["point"].nunique() > 1:
            cell += ", " + table["point"]
        places, labels = pd.factorize(cell)
        series = list(by_series(table.assign(place=places)))
        for panel, metric in zip(panels, self.metrics, strict=True):
            panel.axvline(self._target(metric), color="grey", linewidth=0.8)
            for position, (name, rows, colour, marker) in enumerate(series):
                y = rows["place"] + dodge(position, len(series))
                error = 2 * rows[f"{metric}_mcse"]
                panel.errorbar(rows[metric], y, xerr=error, fmt=marker, color=colour, label=name)
            shown = labels if panel is panels[0] else [""] * len(labels)
            panel.set_yticks(range(len(labels)), shown, parse_math=False)
            panel.set(xlabel=METRICS[metric], ylim=(len(labels) - 0.5, -0.5))
            panel.locator_params(axis="x", nbins=5)

    def _plot_lines(self, ax: Any, against: str) -> list[Any]:
        table = self.table.dropna(subset=against)
        # A line joins an estimator's sizes, or else its points. All else gets a row of panels.
        held = table["n_samples"].map("n = {:,}".format)
        if against in _AXES:
            held = describe_points(table)
        titles = table["scenario"].astype(str)
        if "estimand" in table:
            titles = titles + ", " + table["estimand"].astype(str)
        parts = list(table.groupby(titles + ", " + held, sort=False))
        axes = self._grid(ax, len(parts), 3.0)
        for row, (title, rows) in enumerate(parts):
            panels = axes[row * len(self.metrics) : (row + 1) * len(self.metrics)]
            for panel, metric in zip(panels, self.metrics, strict=True):
                self._draw_lines(panel, rows, metric, against)
            panels[0].set_title(title, loc="left", fontsize="medium", parse_math=False)
        return axes

    def _draw_lines(self, panel: Any, table: pd.DataFrame, metric: str, against: str) -> None:
        panel.axhline(self._target(metric), color="grey", linewidth=0.8)
        for name, rows, colour, marker in by_series(table):
            rows = rows.sort_values("n_samples" if against in _AXES else against)
            error = 2 * rows[f"{metric}_mcse"]
            panel.errorbar(
                rows[against], rows[metric], error, marker=marker, color=colour, label=name
            )
        if against in _AXES:
            use_ratio_scale(panel, "x")
        if against == "n_samples":
            sizes = table["n_samples"].unique()
            panel.set_xticks(sizes, [f"{size:,}" for size in sizes])
        panel.set(xlabel=_AXES.get(against, against.capitalize()), ylabel=METRICS[metric])
