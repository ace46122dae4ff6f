"""A simulation study's results."""

import textwrap
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from .._utils.validation import distinct_texts
from .canvas import by_series, draw_legend, make_axes
from .forest import use_ratio_scale

METRICS = {
    "bias": "Bias",
    "sd": "SD",
    "rmse": "RMSE",
    "mean_std_error": "Mean standard error",
    "coverage": "Coverage",
}
_AXES = {"n_samples": "Sample size", "seconds": "Seconds for each run"}
POINTS = ("time", "horizon", "q", "term")
_LINE_SPACING = 4.0  # in points
_MAX_SIZE_LABELS = 4.5


def describe_points(table: pd.DataFrame) -> "pd.Series[str]":
    """Write each row's point, from whichever of the estimands' columns holds it."""
    texts = pd.Series("", index=table.index)
    for column in POINTS:
        if column not in table:
            continue
        points = table[column].dropna()
        if column != "term":
            points = f"{column} " + points.map(distinct_texts(points)).astype(str)
        texts[points.index] = points
    return texts


def swept_columns(table: pd.DataFrame) -> list[str]:
    """Name the keywords of a study's sweep, which stand between its scenario and its size."""
    columns = table.columns.tolist()
    return columns[columns.index("scenario") + 1 : columns.index("n_samples")]


def describe_scenarios(table: pd.DataFrame, leave_out: str | None = None) -> "pd.Series[str]":
    """Write each row's scenario, with the values that a sweep gave it."""
    texts = table["scenario"].astype(str)
    for column in swept_columns(table):
        if column != leave_out:
            texts = texts + f", {column} = " + table[column].astype(str)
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

    def _name_row(self, panel: Any, title: Any) -> None:
        # A longer line would run into the next panel, or squeeze its own.
        text = textwrap.fill(str(title), 38 if len(self.metrics) > 1 else 64)
        panel.set_title(text, loc="left", fontsize="medium", parse_math=False)

    def _target(self, metric: str) -> float:
        return self.level if metric == "coverage" else 0.0

    def _plot_cells(self, ax: Any) -> list[Any]:
        table = self.table.assign(point=describe_points(self.table))
        estimands = table["estimand"].astype(str) if "estimand" in table else [""] * len(table)
        parts = list(table.groupby(np.array(estimands), sort=False))
        n_estimators = table["estimator"].nunique()
        n_cells = max(len(rows) for _, rows in parts) / n_estimators
        axes = self._grid(ax, len(parts), 1.2 + n_cells * max(0.5, 0.12 * (n_estimators + 2)))
        for row, (estimand, rows) in enumerate(parts):
            panels = axes[row * len(self.metrics) : (row + 1) * len(self.metrics)]
            self._draw_cells(panels, rows)
            self._name_row(panels[0], estimand)
        return axes

    def _draw_cells(self, panels: list[Any], table: pd.DataFrame) -> None:
        cell = describe_scenarios(table) + table["n_samples"].map("\nn = {:,}".format)
        if table["point"].nunique() > 1:
            cell += ", " + table["point"]
        places, labels = pd.factorize(cell)
        series = list(by_series(table.assign(place=places)))
        for panel, metric in zip(panels, self.metrics, strict=True):
            panel.axvline(self._target(metric), color="grey", linewidth=0.8)
            for position, (name, rows, colour, marker) in enumerate(series):
                # Two markers' room is left empty between one cell and the next.
                y = rows["place"] + (position - (len(series) - 1) / 2) / max(len(series) + 2, 4)
                error = 2 * rows[f"{metric}_mcse"]
                panel.errorbar(rows[metric], y, xerr=error, fmt=marker, color=colour, label=name)
            shown = labels if panel is panels[0] else [""] * len(labels)
            panel.set_yticks(range(len(labels)), shown, parse_math=False)
            panel.set(xlabel=METRICS[metric], ylim=(len(labels) - 0.5, -0.5))
            panel.locator_params(axis="x", nbins=5)

    def _plot_lines(self, ax: Any, against: str) -> list[Any]:
        table = self.table.dropna(subset=against)
        # Whatever does not vary along a line gets a row of panels.
        titles = describe_scenarios(table, leave_out=against)
        if "estimand" in table:
            titles = titles + ", " + table["estimand"].astype(str)
        if against not in _AXES:
            titles = titles + table["n_samples"].map(", n = {:,}".format)
        if against not in POINTS:
            titles = titles + ", " + describe_points(table)
        parts = list(table.groupby(titles, sort=False))
        axes = self._grid(ax, len(parts), 3.0)
        for row, (title, rows) in enumerate(parts):
            panels = axes[row * len(self.metrics) : (row + 1) * len(self.metrics)]
            for panel, metric in zip(panels, self.metrics, strict=True):
                self._draw_lines(panel, rows, metric, against)
            self._name_row(panels[0], title)
        return axes

    def _draw_lines(self, panel: Any, table: pd.DataFrame, metric: str, against: str) -> None:
        panel.axhline(self._target(metric), color="grey", linewidth=0.8)
        series = list(by_series(table))
        for position, (name, rows, colour, marker) in enumerate(series):
            rows = rows.sort_values("n_samples" if against in _AXES else against)
            error = 2 * rows[f"{metric}_mcse"]
            drawn = panel.errorbar(
                rows[against], rows[metric], error, marker=marker, color=colour, label=name
            )
            if against != "seconds":
                _shift(panel, drawn, (position - (len(series) - 1) / 2) * _LINE_SPACING)
        panel.margins(x=0.05 + 0.01 * len(series))
        if against in _AXES:
            use_ratio_scale(panel, "x")
        if against == "n_samples":
            sizes = _spaced(table["n_samples"].unique())
            panel.set_xticks(sizes, [f"{size:,}" for size in sizes])
        label = against.capitalize() if against in POINTS else _AXES.get(against, against)
        panel.set_xlabel(label, parse_math=False)
        panel.set_ylabel(METRICS[metric])


def _shift(panel: Any, drawn: Any, points: float) -> None:
    """Move a series sideways on the page, so that it does not hide others with the same values."""
    from matplotlib.transforms import ScaledTranslation

    offset = ScaledTranslation(points / 72, 0, panel.figure.dpi_scale_trans)
    for artist in drawn.get_children():
        artist.set_transform(panel.transData + offset)


def _spaced(sizes: Any) -> list[int]:
    """Keep the sizes whose labels have room on a logarithmic axis."""
    kept = [int(sizes.min())]
    least_ratio = (sizes.max() / sizes.min()) ** (1 / _MAX_SIZE_LABELS)
    for size in np.sort(sizes)[1:].tolist():
        if size >= least_ratio * kept[-1]:
            kept.append(size)
    return kept
