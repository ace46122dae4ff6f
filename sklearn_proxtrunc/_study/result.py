"""A study's runs, and their summary with Monte Carlo errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from .._data.labels import find_label
from .._displays.study import (
    METRICS,
    POINTS,
    StudyDisplay,
    describe_points,
    describe_scenarios,
    swept_columns,
)
from .._displays.tables import JournalTable, Printable, label_columns, write_number, write_share
from .._storage.stored import Stored
from .._utils.validation import check_option
from .analysis import BLANK_RECORD

_MAX_NOTES = 5
_LABELS = ("scenario", "estimator", "estimand", *POINTS)
_RESERVED = {
    *("n_samples", "point", "run", *_LABELS, *BLANK_RECORD),
    *("n_runs", "n_failed", "n_warned", "rmse_ratio", "baseline_error", "share", *METRICS),
    *("Sample size", "Failed", "Warned", *map(str.capitalize, _LABELS)),  # in a journal's table
    "group",  # a figure draws a series for each value of this column
}


def is_reserved(name: str) -> bool:
    """Say whether a study's tables or figures use a name, so that a sweep cannot add it."""
    return name in _RESERVED or name.endswith(("_mcse", "(Monte Carlo error)"))


class StudyResult(Stored, Printable, JournalTable):
    """The result of :func:`run_study`.

    Attributes
    ----------
    runs : DataFrame
        One row for each scenario, swept value, sample size, estimator, estimand, point and run.
        A failed run has
        NaN as its estimate, and the reason in ``error``. ``seconds`` is the time that the fit and
        its intervals took, for all the estimands that shared that fit. If there is a search,
        ``chosen`` has its choice. Hazard ratios are given as their logarithms.
    """

    def __init__(self, runs: pd.DataFrame, label: str | dict[Any, str], level: float) -> None:
        self.runs = runs
        self._label = label  # the estimand's, or each named estimand's
        self._level = level

    @property
    def _keys(self) -> list[str]:
        """The columns that name a cell."""
        columns = self.runs.columns.tolist()
        return columns[: columns.index("run")]

    def summary(self, *, baseline: str | None = None, seconds: bool = False) -> pd.DataFrame:
        """Summarise each cell over the runs that did not fail.

        Parameters
        ----------
        baseline : str, default=None
            An estimator's name. It adds ``rmse_ratio``, each estimator's RMSE over that one's in
            the runs where both have an estimate. Its Monte Carlo error allows for that pairing.
        seconds : bool, default=False
            Whether to add the mean run time, which differs from one study to the next.

        Returns
        -------
        DataFrame
            ``bias``, ``sd``, ``rmse``, ``mean_std_error`` and ``coverage``, each with its
            Monte Carlo standard error as ``<name>_mcse``; and the counts ``n_runs``,
            ``n_failed`` and ``n_warned``. Standard errors and coverage need replicates.
        """
        keys = self._keys
        runs = self.runs
        if baseline is not None:
            runs = _with_baseline(runs, keys, baseline)
        if seconds and "seconds" not in runs:
            raise ValueError("This study was stored without its run times. Run it again.")
        rows = []
        for cell, own in runs.groupby(keys, sort=False, dropna=False):
            row = dict(zip(keys, cell, strict=True)) | _summarise(own)
            if baseline is not None:
                row["rmse_ratio"], row["rmse_ratio_mcse"] = _rmse_ratio(own)
            if seconds:
                row["seconds"], row["seconds_mcse"] = _mean(own["seconds"][own["error"] == ""])
            rows.append(row)
        return pd.DataFrame(rows)

    def choices(self) -> pd.DataFrame:
        """Count how often each search chose each candidate.

        Returns
        -------
        DataFrame
            One row for each scenario, size, search and ``chosen`` candidate, with its ``share`` of
            the runs that did not fail.
        """
        if "chosen" not in self.runs:
            raise ValueError("None of the study's estimators is a search, so nothing was chosen.")
        cell = ["scenario", *swept_columns(self.runs), "n_samples", "estimator"]
        searches = self.runs[self.runs["chosen"] != ""].drop_duplicates([*cell, "run"])
        shares = searches.groupby(cell, sort=False)["chosen"].value_counts(normalize=True)
        return shares.rename("share").reset_index()

    def plot(
        self,
        ax: Any = None,
        *,
        metrics: Sequence[str] | None = None,
        against: str | None = None,
        estimators: Any = None,
        estimands: Any = None,
        scenarios: Any = None,
    ) -> StudyDisplay:
        """Draw the summary.

        Parameters
        ----------
        ax : sequence of matplotlib Axes, default=None
            One for each panel, row by row; None makes a new figure.
        metrics : sequence of str, default=None
            Measures from `summary`, one for each column of panels. None is bias, RMSE and, given
            replicates, coverage; against ``"seconds"`` it is RMSE alone.
        against : str, default=None
            None lists the scenarios and sizes down the side, with a row of panels for each
            estimand. ``"n_samples"``, ``"seconds"``, a keyword of the `sweep`, or the estimand's
            ``"time"`` or ``"horizon"`` draws lines along that, with a row for each scenario.
        estimators, estimands, scenarios : name or list of names, default=None
            Those to draw, in this order. None is all of them.

        Returns
        -------
        StudyDisplay
            With the figure as ``figure_`` and the axes as ``ax_``.
        """
        if against is not None:
            along = [key for key in self._keys if key in ("n_samples", "time", "horizon", "q")]
            numeric = self.runs[swept_columns(self.runs)].select_dtypes("number")
            check_option("against", against, [*numeric.columns, *along, "seconds"])
        table = self.summary(seconds=against == "seconds")
        chosen = {"estimator": estimators, "estimand": estimands, "scenario": scenarios}
        for column, names in chosen.items():
            if names is not None:
                table = _narrow(table, column, names)
        if metrics is None and against == "seconds":
            metrics = ["rmse"]
        if metrics is None:
            metrics = ["bias", "rmse"]
            if table["coverage"].notna().any():
                metrics.append("coverage")
        metrics = [metrics] if isinstance(metrics, str) else metrics
        for metric in metrics:
            check_option("metrics", metric, list(METRICS))
        display = StudyDisplay(table=table, metrics=metrics, level=self._level, against=against)
        return display.plot(ax)

    def _journal_table(self, digits: int | None) -> pd.DataFrame:
        summary = self.summary()
        swept = swept_columns(summary)
        table = label_columns(summary.drop(columns=swept))
        for place, column in enumerate(swept, start=1):
            table.insert(place, column, summary[column].astype(str))
        decimals = 3 if digits is None else digits
        for metric, name in METRICS.items():
            if summary[metric].isna().all():
                continue
            pairs = summary[[metric, f"{metric}_mcse"]].to_numpy()
            if metric == "coverage":
                texts = [[write_share(share, 1) for share in pair] for pair in pairs]
            else:
                texts = [[write_number(value, decimals) for value in pair] for pair in pairs]
            cells = [f"{value} ({error})" if error else value for value, error in texts]
            table[f"{name} (Monte Carlo error)"] = cells
        table["Failed"] = summary["n_failed"].astype(str)
        table["Warned"] = summary["n_warned"].astype(str)
        return table

    def _failures(self) -> list[str]:
        """Describe the cells with failed runs or replicates."""
        failed = self.runs[self.runs["error"] != ""]
        cells = failed.groupby([describe_scenarios(failed), "n_samples", "estimator"], sort=False)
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
        label = self._label
        notes = []
        if isinstance(label, dict):
            notes = [f"{name} is the {text[0].lower()}{text[1:]}." for name, text in label.items()]
            label = "Estimates"
            # The estimands' points have different columns, which would be mostly empty.
            points = [key for key in self._keys if key in POINTS]
            table.insert(len(self._keys) - len(points), "point", describe_points(self.summary()))
            hidden += points
        heading = (
            f"{label} in {table['n_runs'].max()} simulated cohorts for each cell; summary() "
            "has the Monte Carlo errors."
        )
        return heading, table.drop(columns=hidden), notes + self._failures()


def _narrow(table: pd.DataFrame, column: str, names: Any) -> pd.DataFrame:
    """Keep the rows of some estimators, estimands or scenarios, in the order given."""
    if column not in table:
        raise ValueError("The study has one estimand, with no name. Leave out `estimands`.")
    names = list(names) if is_list_like(names) else [names]
    if not names:
        raise ValueError(f"`{column}s` is empty. Name at least one, or pass None for all.")
    known = table[column].unique().tolist()
    found = dict.fromkeys(find_label(name, known, column) for name in names)
    return pd.concat([table[table[column] == name] for name in found], ignore_index=True)


def _with_baseline(runs: pd.DataFrame, keys: list[str], baseline: str) -> pd.DataFrame:
    """Put beside each run the error that the baseline made in the same cohort."""
    baseline = find_label(baseline, runs["estimator"].unique().tolist(), "estimator")
    same_cohort = [key for key in keys if key != "estimator"] + ["run"]
    own = runs[runs["estimator"] == baseline]
    errors = own[same_cohort].assign(baseline_error=own["estimate"] - own["truth"])
    return runs.merge(errors.drop_duplicates(same_cohort), on=same_cohort, how="left")


def _rmse_ratio(runs: pd.DataFrame) -> tuple[float, float]:
    errors = pd.DataFrame({"own": runs["estimate"] - runs["truth"], "base": runs["baseline_error"]})
    squares = errors.dropna() ** 2
    relative = squares / squares.mean()
    # By the delta method, the log of the ratio varies as half the mean of this difference does.
    _, spread = _mean(relative["own"] - relative["base"])
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = float(np.sqrt(np.divide(squares["own"].mean(), squares["base"].mean())))
    return ratio, ratio * spread / 2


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
