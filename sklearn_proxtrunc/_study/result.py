"""A study's runs, and their summary with Monte Carlo errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._displays.report import Report
from .._displays.study import METRICS, StudyDisplay
from .._storage.stored import Stored
from .._utils.validation import check_option

_MAX_NOTES = 5


class StudyResult(Stored, Report):
    """The result of :func:`run_study`.

    Attributes
    ----------
    runs : DataFrame
        One row for each scenario, sample size, estimator, point of the estimand and
        run. A failed run has NaN as its estimate, and the reason in ``error``.
    """

    def __init__(self, runs: pd.DataFrame, label: str, level: float) -> None:
        self.runs = runs
        self._label = label
        self._level = level

    def summary(self) -> pd.DataFrame:
        """Summarise each cell over the runs that did not fail.

        Returns
        -------
        DataFrame
            ``bias``, ``sd``, ``rmse``, ``mean_std_error`` and ``coverage``, each with its
            Monte Carlo standard error as ``<name>_mcse``; and the counts ``n_runs``,
            ``n_failed`` and ``n_warned``. Standard errors and coverage need replicates.
        """
        keys = self.runs.columns[:4].tolist()
        rows = [
            dict(zip(keys, cell, strict=True)) | _summarise(runs)
            for cell, runs in self.runs.groupby(keys, sort=False)
        ]
        return pd.DataFrame(rows)

    def plot(self, ax: Any = None, *, metrics: Sequence[str] | None = None) -> StudyDisplay:
        """Draw the summary.

        Parameters
        ----------
        ax : sequence of matplotlib Axes, default=None
            One for each metric; None makes a new figure.
        metrics : sequence of str, default=None
            Measures from `summary`. None is bias, RMSE and, given replicates, coverage.

        Returns
        -------
        StudyDisplay
            With the figure as ``figure_`` and the axes as ``ax_``.
        """
        table = self.summary()
        if metrics is None:
            metrics = ["bias", "rmse"]
            if table["coverage"].notna().any():
                metrics.append("coverage")
        metrics = [metrics] if isinstance(metrics, str) else metrics
        for metric in metrics:
            check_option("metrics", metric, list(METRICS))
        return StudyDisplay(table=table, metrics=metrics, level=self._level).plot(ax)

    def _failures(self) -> list[str]:
        """Describe the cells with failed runs or replicates."""
        failed = self.runs[self.runs["error"] != ""]
        cells = failed.groupby(["scenario", "n_samples", "estimator"], sort=False)
        notes = [
            f"{name} failed in {runs['run'].nunique()} runs of {scenario} at n = {size}, first "
            f"with {runs['error'].iloc[0]}"
            for (scenario, size, name), runs in cells
        ]
        if len(notes) > _MAX_NOTES:
            notes = [*notes[:_MAX_NOTES], "The `error` column of `runs` lists the rest."]
        n_partial = self.runs["n_failed_replicates"].gt(0).sum()
        if n_partial:
            notes.append(f"{n_partial} rows of `runs` lost replicates; see `n_failed_replicates`.")
        return notes

    def _report(self) -> tuple[str, pd.DataFrame, list[str]]:
        table = self.summary().dropna(axis="columns", how="all")
        hidden = [name for name in table if str(name).endswith("_mcse")] + ["n_runs"]
        heading = (
            f"{self._label} in {table['n_runs'].max()} simulated cohorts for each cell; summary() "
            "has the Monte Carlo errors."
        )
        return heading, table.drop(columns=hidden), self._failures()


def _mean(values: "pd.Series[float]") -> tuple[float, float]:
    return float(values.mean()), float(values.std() / np.sqrt(max(values.count(), 1)))


def _root(mean: float, error: float) -> tuple[float, float]:
    """Carry a mean square and its error to the root, by the delta method."""
    return mean**0.5, error / (2 * mean**0.5) if mean else error


def _summarise(runs: pd.DataFrame) -> dict[str, float]:
    done = runs[runs["error"] == ""]
    truth = done["truth"]
    n = len(done)
    covered = done["ci_lower"].le(truth) & done["ci_upper"].ge(truth)
    with np.errstate(invalid="ignore"):  # infinite quantiles have no spread
        error = done["estimate"] - truth
        bessel = n / (n - 1) if n > 1 else np.nan
        squared_deviations = bessel * (error - error.mean()) ** 2
        measures = {
            "bias": _mean(error),
            # From the squares' own spread: heavy tails make the normal formula too hopeful.
            "sd": _root(*_mean(squared_deviations)),
            "rmse": _root(*_mean(error**2)),
            "mean_std_error": _mean(done["std_error"]),
            "coverage": _mean(covered.astype(float).where(done["ci_lower"].notna())),
        }
    summary = {"truth": float(truth.mean())}
    for name, (value, mcse) in measures.items():
        summary |= {name: value, f"{name}_mcse": mcse}
    warned = int((done["warning"] != "").sum())
    return summary | {"n_runs": len(runs), "n_failed": len(runs) - n, "n_warned": warned}
