"""What `score_predictions` returns."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.labels import find_label
from .._displays.calibration import CalibrationDisplay
from .._displays.tables import label_columns, write_intervals
from .._inference.contrasts import contrast
from .._inference.estimates import Estimates
from .._utils.concerns import warns_once
from .results import SeriesResult
from .score_metrics import CALIBRATION, METRICS

_FIGURES = ["estimate", "std_error", "ci_lower", "ci_upper"]
_LIMITS = ["ci_lower", "ci_upper"]


class ScoreResult(SeriesResult):
    """Some models' scores and calibration at each time; :func:`score_predictions` makes it."""

    def __init__(self, series: Mapping[Any, Estimates], from_entry: bool) -> None:
        super().__init__(series)
        self._from_entry = from_entry

    @property
    def _observed(self) -> str:
        """What is predicted, in words."""
        cause = self._first.question.cause
        return "survival" if cause is None else f"incidence of the cause {cause}"

    def _condition(self) -> str:
        return "from each person's own entry" if self._from_entry else super()._condition()

    def _tables(self, level: float) -> Iterator[pd.DataFrame]:
        """Yield all the figures of each model and time."""
        for (model, time), series in self._series.items():
            table = pd.DataFrame(series.columns(level, "wald", simultaneous=False))
            yield table.assign(model=[model] * len(table), time=time, metric=table["term"])

    def _metrics(self, level: float) -> pd.DataFrame:
        table = pd.concat([one[: len(METRICS)] for one in self._tables(level)], ignore_index=True)
        if not self._first.contrast:
            is_share = table["metric"].isin(["brier", "auc"])
            table.loc[is_share, _LIMITS] = table.loc[is_share, _LIMITS].clip(0, 1)
            table["ci_upper"] = table["ci_upper"].clip(upper=1)
        return table[["model", "time", "metric", *_FIGURES, "warning"]]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the metrics with their Wald intervals.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level.

        Returns
        -------
        DataFrame
            One row for each ``model``, ``time`` and ``metric``.

            - ``brier`` is the mean squared error, so lower is better.
            - ``brier_skill`` is the share of that error which the model saves, against predicting
              the population's survival for everyone.
            - ``auc`` is the chance that someone who outlives the time has the higher prediction
              than someone who does not.
            - ``observed_less_predicted`` is negative if the model's survival is too high.
        """
        return self._metrics(level).drop(columns="warning")

    @warns_once
    def difference(self, first: Any, second: Any) -> "ScoreResult":
        """Subtract one model's scores from another's.

        Parameters
        ----------
        first, second : str
            The models' names.

        Returns
        -------
        ScoreResult
            `first` minus `second`, with standard errors that allow for their sharing the test rows.
        """
        models = dict.fromkeys(model for model, _ in self._series)
        names = find_label(first, models, "model"), find_label(second, models, "model")
        series = {}
        for model, time in self._series:
            if model == names[0]:
                pair = self._series[model, time], self._series[names[1], time]
                gap = contrast(*pair, names, "difference")
                series[f"{names[0]} - {names[1]}", time] = replace(gap, labels=pair[0].labels)
        return ScoreResult(series, self._from_entry)

    def plot(self, ax: Any = None, *, level: float = 0.95) -> CalibrationDisplay:
        """Draw the observed survival or incidence against the predicted, in up to ten groups.

        Parameters
        ----------
        ax : matplotlib Axes or list of them, default=None
            Where to draw, with one for each time; None makes a new figure.
        level : float, default=0.95
            The confidence level.

        Returns
        -------
        CalibrationDisplay
            With the numbers as ``table`` and the figure as ``figure_``.
        """
        if self._first.contrast:
            raise ValueError("A difference has no calibration. Draw the result that it came from.")
        groups = []
        for table, series in zip(self._tables(level), self._series.values(), strict=True):
            by_group = table[len(METRICS) :]
            _, predicted, _ = np.split(by_group["estimate"].to_numpy(), len(CALIBRATION))
            # Equal predictions stay together, so a group can be empty, if only in one imputation.
            shares = np.min([one.values[-len(predicted) :] for one in series.by_imputation()], 0)
            observed = by_group[: len(predicted)].assign(predicted=predicted)
            groups.append(observed[shares > 0].rename(columns={"estimate": "observed"}))
        shown = ["model", "time", "predicted", "observed", *_LIMITS, "warning"]
        table = pd.concat(groups, ignore_index=True)[shown]
        table[["observed", *_LIMITS]] = table[["observed", *_LIMITS]].clip(0, 1)
        display = CalibrationDisplay(table=table, title=self._title(level), label=self._observed)
        return display.plot(ax)

    def _report(self) -> tuple[str, pd.DataFrame, list[str]]:
        table = self._metrics(0.95)
        heading = (
            f"Scores of predicted {self._observed} by {self._first.labels['estimator']}, "
            f"{self._condition()}.\n"
            f"95% Wald intervals{self._source(always=True)}."
        )
        if not table["warning"].any():
            table = table.drop(columns="warning")
        return heading, table, self._method_notes()

    def _journal_table(self, digits: int | None) -> pd.DataFrame:
        """Give each model and time a row, and each metric a column."""
        metrics = self._metrics(0.95)
        rows = metrics[:: len(METRICS)]
        table = label_columns(rows)
        table.insert(0, "Model", rows["model"].astype(str).to_numpy())
        for metric, name in METRICS.items():
            own = metrics[metrics["metric"] == metric]
            table[f"{name} (95% CI)"] = write_intervals(own, "estimate", digits, ratios=False)
        return table
