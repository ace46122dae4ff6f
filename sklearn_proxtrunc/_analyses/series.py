"""Holding, storing and describing series of estimates, for the results that are made of them."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._displays.journal import JournalTable, label_columns, write_intervals
from .._displays.report import Report
from .._inference.estimates import Estimates
from .._inference.resampling import RandomWeights
from .._inference.uncertainty import describe_design, describe_source
from .._input.cohort import Cohort
from .._models.curves import never_rising
from .._storage.stored import Stored
from .._utils.typing import State
from .._utils.validation import distinct_texts, upper_first

_MIN_CURVE_POINTS = 12


class SeriesResult(Stored, Report, JournalTable):
    """Series of estimates of one estimand, all under the same random weights."""

    def __init__(self, series: Mapping[Any, Estimates]) -> None:
        self._series = dict(series)
        self._weights = self._first.weights

    @property
    def _first(self) -> Estimates:
        return next(iter(self._series.values()))

    def _pack(self) -> State:
        return super()._pack() | {
            "_series": {key: series.pack() for key, series in self._series.items()},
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
            table["Events / subjects"] = [f"{events:,} / {size:,}" for events, size in counts]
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
        source = describe_source(self._first.uncertainty, always=always)
        dfs = [series.df for series in self._series.values()]
        return source + describe_design(self._weights.design, dfs)

    def _title(self, level: float, simultaneous: bool = False) -> str:
        kind = "simultaneous confidence intervals" if simultaneous else "confidence intervals"
        intervals = f"{100 * level:g}% {kind}{self._source(always=False)}"
        return f"{upper_first(self._condition())};\n{intervals}"

    def _lag_notes(self) -> list[str]:
        """Say how many subjects each `entry_lag` leaves out."""
        cohort = self._weights.cohort
        notes = []
        for lag in sorted({series.entry_lag for series in self._series.values()} - {0}):
            n_gone = len(cohort) - len(cohort.outlasting(lag))
            notes.append(
                f"entry_lag={lag:g} leaves out {n_gone:,} of {len(cohort):,} subjects, who had "
                "gone by then."
            )
        return notes

    def _makes_curves(self) -> bool:
        return self._first.is_probability and len(self._first.values) >= _MIN_CURVE_POINTS

    def _cohort_of(self, series: Estimates) -> Cohort:
        cohort = self._weights.cohort
        if series.rows is not None:
            cohort = cohort.take(series.rows)
        return cohort.lagged(series.entry_lag)

    def _as_curve(
        self, series: Estimates, level: float, method: str, simultaneous: bool
    ) -> pd.DataFrame:
        """Tabulate a series, moved with its band onto the nearest curve that runs one way."""
        table = pd.DataFrame(series.columns(level, method, simultaneous)).sort_values("time")
        # Survival falls, and the incidence of a cause rises.
        sign = 1 if series.question.cause is None else -1
        values = table["estimate"].to_numpy()
        at_risk = self._cohort_of(series).at_risk(table["time"].to_numpy())
        if (np.diff(sign * values) > 0).any():
            monotone = sign * never_rising(sign * values, at_risk)
            band = table[["ci_lower", "ci_upper"]].add(monotone - values, axis=0).clip(0, 1)
            table = table.assign(estimate=monotone, **band)
        return table

    def _at_risk(self) -> Any:
        """Return the outcome whose numbers at risk go under the curves, or one for each group."""
        outcomes = {
            s.labels.get("group"): self._cohort_of(s).to_outcome() for s in self._series.values()
        }
        if not any(series.truncated for series in self._series.values()):
            for outcome in outcomes.values():
                outcome["entry"] = self._weights.cohort.entry[0]
        return outcomes.get(None, outcomes)
