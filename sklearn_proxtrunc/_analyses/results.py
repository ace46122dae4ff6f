"""What the results with intervals have in common."""

from typing import Any

import numpy as np
import pandas as pd

from .._displays.comparison import ComparisonDisplay
from .._displays.forest import ForestDisplay, term_labels
from .._displays.survival import SurvivalDisplay
from .._utils.typing import Floats
from .._utils.validation import check_count, check_option
from .._utils.warn import warns_once
from .series import SeriesResult


class Result(SeriesResult):
    """A result whose table has one row for each series and point."""

    @warns_once
    def summary(
        self, level: float = 0.95, method: str = "wald", *, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Tabulate the estimates with their intervals.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level.
        method : {"wald", "percentile", "log-log"}, default="wald"
            The kind of interval.
        simultaneous : bool, default=False
            Whether each series' intervals hold for all its points at once.

        Returns
        -------
        DataFrame
            One row for each series and point. ``conditional_on`` is the time until
            which the population is event-free, ``n_failed`` counts failed replicates,
            and ``warning`` names the warnings that touch the row. Groups add ``n_subjects``,
            ``n_events`` and ``n_at_risk``, and clusters or strata add ``df``. For one cause,
            ``n_events`` counts its events, beside ``n_events_all_causes``. Hazard ratios add
            their ``horizon``, and the ``reference`` level of each category. Imputations add each
            row's ``df`` and its share of ``missing_information``.
        """
        tables = [
            pd.DataFrame(o.columns(level, method, simultaneous)) for o in self._series.values()
        ]
        return pd.concat(tables, ignore_index=True)

    @property
    def refit(self) -> bool:
        """Whether the intervals come from refitted replicates, rather than from one fit."""
        return self._first.uncertainty.n_drawn_refits > 0

    def replicate_weights(self, index: int) -> Floats:
        """Return the weights of one replicate, with which a plain ``fit`` reproduces it.

        If `refit` is false, the replicate is the linear approximation to that fit.

        Parameters
        ----------
        index : int
            The replicate's position, from 0.

        Returns
        -------
        ndarray of shape (n_samples,)
            Its ``sample_weight``, which is 0 for dropped rows.
        """
        if self._first.uncertainty.n_imputations > 1:
            raise ValueError(
                "These replicates belong to several imputations, so no one fit reproduces them. "
                "Analyse one completed table, such as the first."
            )
        if self._weights.design.strata is not None and not self.refit:
            raise ValueError(
                "With `strata`, no set of weights stands behind a replicate from one fit. Use "
                "refit=True."
            )
        count = self._first.uncertainty.n_replicates
        if check_count("index", index, 0) >= count:
            raise IndexError(f"There are {count} replicates; got index {index}.")
        return self._weights.cohort.to_input_order(
            self._weights.draw(range(index, index + 1))[:, 0]
        )

    def _report(self) -> tuple[str, pd.DataFrame, list[str]]:
        table = self.summary()
        scale = " on the log scale" if self._first.is_ratio else ""
        intervals = f"95% Wald intervals{scale}{self._source(always=True)}"
        heading = f"{self._label()}, {self._condition()}.\n{intervals}."
        optional = "reference", "n_failed", "warning"
        hidden = [name for name in optional if name in table and not table[name].any()]
        if np.ptp(table["conditional_on"]) == 0:  # the heading says it all
            hidden.append("conditional_on")
        if "df" in table and ("missing_information" in table or np.ptp(table["df"]) == 0):
            hidden.append("df")
        notes = []
        if any(series.has_exact_limits for series in self._series.values()):
            notes.append("Where an estimate is 0 or 1, its limits are exact binomial ones.")
        return heading, table.drop(columns=hidden), notes + self._lag_notes()


class PlottedResult(Result):
    """A result whose figure has the estimand's points along its axis."""

    def plot(
        self,
        ax: Any = None,
        *,
        kind: str = "auto",
        level: float = 0.95,
        method: str | None = None,
        simultaneous: bool = False,
    ) -> SurvivalDisplay | ComparisonDisplay | ForestDisplay:
        """Draw the estimates with their intervals.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw; None makes a new figure.
        kind : {"auto", "curve", "points"}, default="auto"
            Curves with bands and numbers at risk, or points side by side. ``"auto"``
            draws curves for probabilities at 12 or more times. Hazard ratios make a forest.
        level : float, default=0.95
            The confidence level.
        method : {"wald", "percentile", "log-log"}, default=None
            The kind of interval. None is log-log for curves and Wald for points.
        simultaneous : bool, default=False
            Whether each series' intervals hold for all its points at once.

        Returns
        -------
        SurvivalDisplay, ComparisonDisplay or ForestDisplay
            With the figure as ``figure_`` and the axes as ``ax_``.
        """
        check_option("kind", kind, ["auto", "curve", "points"])
        first = self._first
        if kind == "auto":
            kind = "curve" if self._makes_curves() else "points"
        if kind == "curve" and not first.is_probability:
            raise ValueError("Only probabilities over time make a curve. Use kind='points'.")
        method = method or ("log-log" if kind == "curve" else "wald")
        if kind == "curve":
            return self._curve_display(level, method, simultaneous).plot(ax)
        table = self.summary(level, method, simultaneous=simultaneous)
        title = self._title(level, simultaneous)
        if first.question.is_ratio:
            forest = self._forest_table(table)
            label = self._label()
            return ForestDisplay(
                table=forest, label=label, title=title, ratios=first.is_ratio
            ).plot(ax)
        return ComparisonDisplay(table=table, label=self._label(), title=title).plot(ax)

    def _forest_table(self, table: pd.DataFrame) -> pd.DataFrame:
        """Label each row, and put the series' rows for one term next to each other."""
        labels = term_labels(table)
        for axis in ("group", "estimator"):
            if axis in table and table[axis].nunique() > 1:
                labels = labels + ", " + table[axis]
        places, _ = pd.factorize(table["term"])
        order = np.argsort(places, kind="stable")
        return table.assign(label=labels).iloc[order].reset_index(drop=True)

    def _curve_display(self, level: float, method: str, simultaneous: bool) -> SurvivalDisplay:
        curves = [self._as_curve(one, level, method, simultaneous) for one in self._series.values()]
        return SurvivalDisplay(
            table=pd.concat(curves, ignore_index=True),
            y=self._at_risk(),
            title=self._title(level, simultaneous),
            label=self._label(),
        )


class Curves(PlottedResult):
    """Series that exist only to be drawn, and that users never see."""

    def display(self, level: float, simultaneous: bool) -> SurvivalDisplay:
        """Return the curves with log-log bands, not yet drawn."""
        return self._curve_display(level, "log-log", simultaneous)
