"""A bridge's coefficients over time, and its weights."""

from typing import Any, Self

import numpy as np
import pandas as pd

from .canvas import COLOURS, make_axes

_MAX_VECTOR_POINTS = 5000
_MEASURES = {
    "coverage": "Share who could be followed that far",
    "heaviest_share": "Share of the estimate from one subject",
}


class BridgeDisplay:
    """The components of B(t) with intervals, one to a panel; :func:`plot_bridge` makes it.

    Parameters
    ----------
    table : DataFrame
        The columns ``term``, ``time``, ``estimate``, ``ci_lower`` and ``ci_upper``.
    right_continuous : bool, default=False
        Whether each value holds from its time on, as for the event bridge, or up to it.
    title : str, default=""
        The text above the panels, if the display makes its own figure.

    Attributes
    ----------
    ax_ : ndarray of matplotlib Axes
        The panels.
    figure_ : matplotlib Figure
        The figure.
    """

    # These defaults also serve displays that were stored before they had these settings.
    right_continuous = False
    title = ""

    def __init__(
        self, *, table: pd.DataFrame, right_continuous: bool = False, title: str = ""
    ) -> None:
        self.table = table
        self.title = title
        self.right_continuous = right_continuous

    def plot(self, ax: Any = None) -> Self:
        """Draw the figure.

        Parameters
        ----------
        ax : sequence of matplotlib Axes, default=None
            One for each term; None makes a new figure.

        Returns
        -------
        self : object
            The display.
        """
        where = "post" if self.right_continuous else "pre"
        terms = self.table.groupby("term", sort=False)
        axes = make_axes(ax, len(terms), size=(3.4, 2.9))
        for panel, (term, rows) in zip(axes, terms, strict=True):
            panel.axhline(0, color="grey", linewidth=0.8)
            panel.step(rows["time"], rows["estimate"], where=where, color=COLOURS[0])
            band = rows["time"], rows["ci_lower"], rows["ci_upper"]
            panel.fill_between(*band, step=where, color=COLOURS[0], alpha=0.2, linewidth=0)
            panel.set(xlabel="Time", ylabel="B(t)")
            panel.set_title(term, fontsize="medium", parse_math=False)
        if ax is None and self.title:
            axes[0].figure.suptitle(self.title, fontsize="medium")
        self.ax_ = np.array(axes)
        self.figure_ = axes[0].figure
        return self


class WeightsDisplay:
    """Weights and follow-up coverage; :func:`plot_weights` makes it.

    Parameters
    ----------
    weights : DataFrame
        The columns ``time``, ``event`` and ``weight``, for the subjects who count. For
        the event bridge, ``entry`` takes the place of ``time``. :func:`plot_weights` gives the
        times only roughly.
    coverage : DataFrame
        The columns ``horizon`` and ``coverage``, or for the event bridge ``heaviest_share``.
    last_entry : float
        The time that follow-up must reach, whatever is estimated.
    min_coverage : float
        The coverage, or the share, at which the estimator warns.

    Attributes
    ----------
    ax_ : ndarray of matplotlib Axes
        The two panels.
    figure_ : matplotlib Figure
        The figure.
    """

    def __init__(
        self,
        *,
        weights: pd.DataFrame,
        coverage: pd.DataFrame,
        last_entry: float,
        min_coverage: float,
    ) -> None:
        self.weights = weights
        self.coverage = coverage
        self.last_entry = last_entry
        self.min_coverage = min_coverage

    def plot(self, ax: Any = None) -> Self:
        """Draw the figure.

        Parameters
        ----------
        ax : pair of matplotlib Axes, default=None
            Where to draw; None makes a new figure.

        Returns
        -------
        self : object
            The display.
        """
        left, right = make_axes(ax, 2, size=(4.8, 3.8))
        when, label = ("time", "Exit time") if "time" in self.weights else ("entry", "Entry time")
        left.set(xlabel=label, ylabel="Weight relative to the mean", yscale="log")
        mean = self.weights["weight"].mean()
        many = len(self.weights) > _MAX_VECTOR_POINTS
        for event, label, marker, colour in zip(
            (True, False), ("event", "censored"), "o^", COLOURS, strict=False
        ):
            rows = self.weights[self.weights["event"] == event]
            style = {"markersize": 3, "alpha": 0.5, "color": colour, "rasterized": many}
            left.plot(rows[when], rows["weight"] / mean, marker, label=label, **style)
        left.yaxis.set_major_formatter("{x:g}")
        left.tick_params(axis="y", which="minor", labelleft=False)
        left.legend(frameon=False)

        measure = next(name for name in _MEASURES if name in self.coverage)
        right.plot(self.coverage["horizon"], self.coverage[measure], color=COLOURS[0])
        right.axvline(self.last_entry, color=COLOURS[1], label="last entry")
        right.axhline(self.min_coverage, color="grey", linestyle=":", label="warning level")
        top = max(1.4 * self.min_coverage, 1.1 * self.coverage[measure].max())
        right.set(xlabel="Horizon", ylabel=_MEASURES[measure], ylim=(0, min(1.02, top)))
        right.legend(frameon=False)
        self.ax_ = np.array([left, right])
        self.figure_ = left.figure
        return self
