"""A simulation study's results."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from .._utils.validation import distinct_texts
from .canvas import by_series, dodge, draw_legend, make_axes

METRICS = {
    "bias": "Bias",
    "sd": "SD",
    "rmse": "RMSE",
    "mean_std_error": "Mean standard error",
    "coverage": "Coverage",
}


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

    Attributes
    ----------
    ax_ : ndarray of matplotlib Axes
        The panels.
    figure_ : matplotlib Figure
        The figure.
    """

    def __init__(self, *, table: pd.DataFrame, metrics: Sequence[str], level: float) -> None:
        self.table = table
        self.metrics = metrics
        self.level = level

    def plot(self, ax: Any = None) -> Self:
        """Draw the figure.

        Parameters
        ----------
        ax : sequence of matplotlib Axes, default=None
            One for each metric; None makes a new figure.

        Returns
        -------
        self : object
            The display.
        """
        table = self.table
        point = self.table.columns[3]
        cell = table["scenario"].astype(str) + table["n_samples"].map("\nn = {:,}".format)
        if table[point].max() > table[point].min():
            cell += f", {point} " + table[point].map(distinct_texts(table[point]))
        places, labels = pd.factorize(cell)
        groups = list(by_series(table.assign(place=places)))
        height = 1.2 + len(labels) * max(0.5, 0.16 * len(groups))
        axes = make_axes(ax, len(self.metrics), n_columns=5, size=(3.6, height))
        for panel, metric in zip(axes, self.metrics, strict=True):
            panel.axvline(self.level if metric == "coverage" else 0, color="grey", linewidth=0.8)
            for position, (name, rows, colour, marker) in enumerate(groups):
                y = rows["place"] + dodge(position, len(groups))
                error = 2 * rows[f"{metric}_mcse"]
                panel.errorbar(rows[metric], y, xerr=error, fmt=marker, color=colour, label=name)
            panel.set_yticks(
                range(len(labels)),
                labels if panel is axes[0] else [""] * len(labels),
                parse_math=False,
            )
            panel.set(xlabel=METRICS[metric], ylim=(len(labels) - 0.5, -0.5))
            panel.locator_params(axis="x", nbins=5)
        draw_legend(axes[-1], loc="upper left", bbox_to_anchor=(1, 1))
        self.ax_ = np.array(axes)
        self.figure_ = axes[0].figure
        return self
