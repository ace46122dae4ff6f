"""What the results with intervals have in common: their tables, figures and storage."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .._displays.canvas import shown_groups
from .._displays.comparison import ComparisonDisplay
from .._displays.forest import ForestDisplay, term_labels
from .._displays.survival import SurvivalDisplay
from .._displays.tables import JournalTable, Printable, label_columns, write_intervals
from .._inference.condensed import condense
from .._inference.estimates import Estimates
from .._inference.resampling import RandomWeights
from .._inference.uncertainty import describe_design, describe_source
from .._storage.stored import Stored
from .._survival.curves import never_rising
from .._utils.concerns import warns_once
from .._utils.typing import Floats, State
from .._utils.validation import check_count, check_option, distinct_texts, join_words, upper_first

_MIN_CURVE_POINTS = 12


class SeriesResult(Stored, Printable, JournalTable):
    """Series of estimates of one estimand, all under the same random weights."""

    def __init__(self, series: Mapping[Any, Estimates]) -> None:
        self._series = dict(series)
        self._weights = self._first.weights

    @property
    def _first(self) -> Estimates:
        return next(iter(self._series.values()))

    def __deepcopy__(self, memo: Any) -> Self:
        # Nothing changes a result, and a copy by way of its stored form would know less.
        return self

    def _pack(self) -> State:
        condensed = condense([series.uncertainty for series in self._series.values()])
        pairs = zip(self._series.items(), condensed, strict=True)
        return super()._pack() | {
            "_series": {key: replace(one, uncertainty=own).pack() for (key, one), own in pairs},
            "_weights": self._weights.pack(),
        }

    def _unpack(self, state: State) -> None:
        super()._unpack(state)
        self._weights = RandomWeights.unpack(state["_weights"])
        self._series = {
            key: Estimates.unpack(series, self._weights) for key, series in state["_series"].items()
        }

    def _label(self) -> str:
        label = self._first.question.label
        contrast = self._first.contrast
        if not contrast:
            return label
        prefix = "Ratio of" if contrast == "ratio" else "Difference in"
        return f"{prefix} {label[0].lower()}{label[1:]}"

    @abstractmethod
    def summary(self) -> pd.DataFrame:
        """Tabulate the estimates with their intervals."""

    def _journal_table(self, digits: int | None) -> pd.DataFrame:
        summary = self.summary()
        table = label_columns(summary)
        if "n_subjects" in summary:
            counts = zip(summary["n_events"], summary["n_subjects"], strict=True)
            table["Events in all follow-up / subjects"] = [
                f"{events:,} / {size:,}" for events, size in counts
            ]
        cells = write_intervals(summary, "estimate", digits, ratios=self._first.is_ratio)
        if self._first.question.is_quantile and not self._first.contrast:
            cells = [cell.replace("infinity", "not reached") for cell in cells]
        table[f"{self._label()} (95% CI)"] = cells
        return table

    def _condition(self) -> str:
        origins = distinct_texts(series.origin for series in self._series.values())
        listed = " or ".join(origins[origin] for origin in sorted(origins))
        condition = f"conditional on being event-free until {listed}"
        if self._first.standardised is None:
            return condition
        return f"{condition},\n{self._first.standardised}"

    def _source(self, *, always: bool) -> str:
        ours = [one for one in self._series.values() if not one.uncertainty.is_stated]
        source = describe_source((ours or [self._first])[0].uncertainty, always=always)
        if 0 < len(ours) < len(self._series):
            source += " (an outside estimator's are from its own standard errors)"
        dfs = [series.df for series in self._series.values()]
        return source + describe_design(self._weights.design, dfs)

    def _title(self, level: float, simultaneous: bool = False) -> str:
        kind = "simultaneous confidence intervals" if simultaneous else "confidence intervals"
        intervals = f"{100 * level:g}% {kind}{self._source(always=False)}"
        return f"{upper_first(self._condition())};\n{intervals}"

    def _method_notes(self) -> list[str]:
        """Name any censoring weights, and say how many subjects each `entry_lag` leaves out."""
        users: dict[str, dict[str, None]] = {}
        for series in self._series.values():
            if series.censoring:
                whose = series.labels["estimator"]
                if "group" in series.labels:
                    whose += f" in group {series.labels['group']}"
                users.setdefault(series.censoring, {})[whose] = None
        notes = [
            f"Censoring weights for {join_words(list(names))} come from {source}."
            for source, names in users.items()
        ]
        gone = {one.entry_lag: one.n_gone_in_lag for one in self._series.values() if one.entry_lag}
        for lag in sorted(gone):
            notes.append(
                f"entry_lag={lag:g} leaves out {gone[lag]:,} of {len(self._weights.rows):,} "
                "subjects, who had gone by then."
            )
        return notes

    def _makes_curves(self) -> bool:
        return self._first.is_probability and len(self._first.values) >= _MIN_CURVE_POINTS

    def _as_curve(
        self, series: Estimates, level: float, method: str, simultaneous: bool
    ) -> pd.DataFrame:
        """Tabulate a series, moved with its band onto the nearest curve that runs one way."""
        table = pd.DataFrame(series.columns(level, method, simultaneous)).sort_values("time")
        # Survival falls, and the incidence of a cause rises.
        sign = 1 if series.question.cause is None else -1
        values = table["estimate"].to_numpy()
        if (np.diff(sign * values) > 0).any():
            at_risk = series.at_risk.at(table["time"].to_numpy()).astype(np.intp)
            monotone = sign * never_rising(sign * values, at_risk)
            band = table[["ci_lower", "ci_upper"]].add(monotone - values, axis=0).clip(0, 1)
            table = table.assign(estimate=monotone, **band)
        return table

    def _at_risk(self) -> Any:
        """Return the numbers at risk that go under the curves, or those of each group."""
        # An estimator that ignores delayed entry counts everyone, which only suits it alone.
        late_last = sorted(self._series.values(), key=lambda series: series.truncated)
        shown = {series.labels.get("group"): series for series in late_last}
        counts = {group: series.at_risk for group, series in shown.items()}
        return counts.get(None, counts)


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
        return any(one.uncertainty.n_drawn_refits for one in self._series.values())

    def replicate_weights(self, index: int) -> Floats:
        """Return the weights of one replicate, with which a plain ``fit`` reproduces it.

        If `refit` is false, the replicate is the linear approximation to that fit. With `strata`
        some rows have no weight. A plain fit then learns the sieve's basis and its penalty from
        the others alone, and so differs a little.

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
        return self._weights.of_input(index)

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
        return heading, table.drop(columns=hidden), notes + self._method_notes()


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
        return ComparisonDisplay(
            table=table, label=self._label(), title=title, legend_title=first.grouped_by
        ).plot(ax)

    def _forest_table(self, table: pd.DataFrame) -> pd.DataFrame:
        """Label each row. Several series' rows for one term stand together, under that term."""
        series_names = []
        if "group" in table and table["group"].nunique() > 1:
            name = self._first.grouped_by
            series_names.append((f"{name} " if name else "") + shown_groups(table["group"]))
        if table["estimator"].nunique() > 1:
            series_names.append(table["estimator"])
        if not series_names:
            return table.assign(label=term_labels(table))
        labels = [", ".join(map(str, names)) for names in zip(*series_names, strict=True)]
        places, _ = pd.factorize(table["term"])
        order = np.argsort(places, kind="stable")
        table = table.assign(label=labels, heading=term_labels(table))
        return table.iloc[order].reset_index(drop=True)

    def _curve_display(self, level: float, method: str, simultaneous: bool) -> SurvivalDisplay:
        curves = [self._as_curve(one, level, method, simultaneous) for one in self._series.values()]
        return SurvivalDisplay(
            table=pd.concat(curves, ignore_index=True),
            y=self._at_risk(),
            title=self._title(level, simultaneous),
            label=self._label(),
            legend_title=self._first.grouped_by,
        )


class Curves(PlottedResult):
    """Series that exist only to be drawn, and that users never see."""

    def display(self, level: float, simultaneous: bool) -> SurvivalDisplay:
        """Return the curves with log-log bands, not yet drawn."""
        return self._curve_display(level, "log-log", simultaneous)
