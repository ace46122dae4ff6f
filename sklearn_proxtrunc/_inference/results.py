"""What `bootstrap` and `compare` return."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from .._displays.comparison import ComparisonDisplay
from .._displays.report import Report
from .._displays.survival import SurvivalDisplay
from .._estimands.curves import never_rising
from .._utils.stored import Stored
from .._utils.typing import Floats, State
from .._utils.validation import check_count, check_option, suggest
from .estimates import Estimates
from .intervals import standard_error
from .resampling import RandomWeights, Replicates

_MIN_CURVE_POINTS = 12


class Result(Stored, Report):
    """Series of estimates of one estimand, all under the same random weights."""

    def __init__(self, series: Mapping[Any, Estimates], weights: RandomWeights) -> None:
        self._series, self._weights = dict(series), weights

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
        self._series = {key: Estimates.unpack(series) for key, series in state["_series"].items()}
        self._weights = RandomWeights.unpack(state["_weights"])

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
            Whether an estimator's intervals hold for all its points at once.

        Returns
        -------
        DataFrame
            One row for each estimator and point. ``conditional_on`` is the time until
            which the population is event-free, ``n_failed`` counts failed replicates,
            and ``warning`` names the warnings that touch the row.
        """
        tables = [
            pd.DataFrame(o.columns(level, method, simultaneous)) for o in self._series.values()
        ]
        return pd.concat(tables, ignore_index=True)

    def plot(
        self,
        ax: Any = None,
        *,
        kind: str = "auto",
        level: float = 0.95,
        method: str | None = None,
        simultaneous: bool = False,
    ) -> SurvivalDisplay | ComparisonDisplay:
        """Draw the estimates with their intervals.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw; None makes a new figure.
        kind : {"auto", "curve", "points"}, default="auto"
            Curves with bands and numbers at risk, or points side by side. ``"auto"``
            draws curves for survival probabilities at 12 or more times.
        level : float, default=0.95
            The confidence level.
        method : {"wald", "percentile", "log-log"}, default=None
            The kind of interval. None is log-log for curves and Wald for points.
        simultaneous : bool, default=False
            Whether an estimator's intervals hold for all its points at once.

        Returns
        -------
        SurvivalDisplay or ComparisonDisplay
            With the figure as ``figure_`` and the axes as ``ax_``.
        """
        check_option("kind", kind, ["auto", "curve", "points"])
        first = self._first
        if kind == "auto":
            many = len(first.values) >= _MIN_CURVE_POINTS
            kind = "curve" if first.is_survival and many else "points"
        if kind == "curve" and not first.is_survival:
            raise ValueError("Only survival probabilities make a curve. Use kind='points'.")
        table = self.summary(
            level, method or ("log-log" if kind == "curve" else "wald"), simultaneous=simultaneous
        )
        intervals = f"{100 * level:g}% {'simultaneous' if simultaneous else 'pointwise'} intervals"
        title = f"{self._condition()}; {intervals}"
        title = title[0].upper() + title[1:]
        if kind == "curve":
            y = self._weights.cohort.to_outcome()
            if not any(s.truncated for s in self._series.values()):
                y["entry"] = y["entry"].min()
            for _, rows in table.sort_values("time").groupby("estimator"):
                shift = (
                    never_rising(
                        rows["estimate"], self._weights.cohort.at_risk(rows["time"].to_numpy())
                    )
                    - rows["estimate"]
                )
                table.loc[rows.index, "estimate"] += shift
            return SurvivalDisplay(table=table, y=y, title=title).plot(ax)
        return ComparisonDisplay(table=table, label=self._label(), title=title).plot(ax)

    def replicate_weights(self, index: int) -> Floats:
        """Return the weights of one replicate, with which a plain ``fit`` reproduces it.

        Parameters
        ----------
        index : int
            The replicate's position, from 0.

        Returns
        -------
        ndarray of shape (n_samples,)
            Its ``sample_weight``, which is 0 for dropped rows.
        """
        first = self._first
        if check_count("index", index, 0) >= len(first.replicates.values):
            raise IndexError(
                f"There are {len(first.replicates.values)} replicates; got index {index}."
            )
        return self._weights.cohort.to_input_order(
            self._weights.draw(range(index, index + 1))[:, 0]
        )

    def _label(self) -> str:
        first = self._first
        label = first.question.label
        return f"Difference in {label.lower()}" if first.contrast else label

    def _condition(self) -> str:
        origins = sorted({outcome.origin for outcome in self._series.values()})
        return f"conditional on being event-free until {' or '.join(f'{t:g}' for t in origins)}"

    def _report(self) -> tuple[str, pd.DataFrame, list[str]]:
        table = self.summary()
        count = len(self._first.replicates.values)
        heading = (
            f"{self._label()}, {self._condition()}.\n95% Wald intervals from {count} replicates."
        )
        hidden = [name for name in ("n_failed", "warning") if not table[name].any()]
        if np.ptp(table["conditional_on"]) == 0:  # the heading says it all
            hidden.append("conditional_on")
        return heading, table.drop(columns=hidden), []


class BootstrapResult(Result):
    """An estimate with its bootstrap replicates; :func:`bootstrap` makes it."""

    @property
    def estimate(self) -> Any:
        """The estimate on the original weights: a float, or an array for several points."""
        return self._first.question.shaped(self._first.values)

    @property
    def std_error(self) -> Any:
        """The SD of the replicates that did not fail, shaped as `estimate`."""
        return self._first.question.shaped(standard_error(self._first.replicates.successes))

    @property
    def replicates(self) -> Floats:
        """An array of shape (n_replicates,) or (n_replicates, n_points); NaN marks a failure."""
        return self._first.question.shaped(self._first.replicates.values)

    @property
    def n_failed(self) -> int:
        """The number of replicates that failed."""
        return self._first.replicates.n_failed

    def conf_int(
        self, level: float = 0.95, method: str = "wald", *, simultaneous: bool = False
    ) -> Floats:
        """Compute confidence intervals.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level.
        method : {"wald", "percentile", "log-log"}, default="wald"
            The kind of interval. Log-log is for survival probabilities, and stays in
            [0, 1] where Wald may not.
        simultaneous : bool, default=False
            Whether the intervals form a band that holds for all points at once.

        Returns
        -------
        ndarray of shape (2,) or (n_points, 2)
            The lower and upper limits.
        """
        limits = self._first.limits(level, method, simultaneous)
        return limits if np.ndim(self.estimate) else limits[0]


class ComparisonResult(Result, Mapping[str, BootstrapResult]):
    """Each estimator's :class:`BootstrapResult` by name; :func:`compare` makes it."""

    def __getitem__(self, name: str) -> BootstrapResult:
        if name not in self._series:
            raise KeyError(f"No estimator is named {name!r}.{suggest(str(name), map(str, self))}")
        return BootstrapResult({name: self._series[name]}, self._weights)

    def __iter__(self) -> Iterator[str]:
        return iter(self._series)

    def __len__(self) -> int:
        return len(self._series)

    def difference(self, first: str, second: str) -> BootstrapResult:
        """Subtract one estimator from another, replicate by replicate.

        Parameters
        ----------
        first, second : str
            The estimators' names.

        Returns
        -------
        BootstrapResult
            `first` minus `second`, with a standard error that allows for their correlation.
        """
        a, b = self[first]._first, self[second]._first
        if a.origin != b.origin:
            raise ValueError(
                f"{first!r} is conditional on {a.origin:g} and {second!r} on {b.origin:g}, so they "
                "describe different populations. Give them the same `start_time`."
            )
        with np.errstate(invalid="ignore"):  # two infinite quantiles; counted as a failure
            values, replicates = a.values - b.values, a.replicates.values - b.replicates.values
        outcome = replace(
            a,
            labels={"estimator": f"{first} - {second}"},
            values=values,
            replicates=Replicates(replicates),
            concerns=[x + y for x, y in zip(a.concerns, b.concerns, strict=True)],
            contrast="difference",
        )
        if np.isnan(values).any() or len(outcome.replicates.successes) < 2:
            raise ValueError(
                f"{first} - {second} is undefined, as neither curve reaches the quantile. Use a "
                "lower `q`."
            )
        return BootstrapResult({None: outcome}, self._weights)

    def differences(self) -> "ComparisonResult":
        """Subtract each estimator from those named before it.

        Returns
        -------
        ComparisonResult
            Every pair's :meth:`difference`, under names such as ``"PQB - IPQW"``.
        """
        if len(self) < 2:
            raise ValueError("Differences need at least two estimators. Pass more to `compare`.")
        pairs = (self.difference(*pair)._first for pair in combinations(self, 2))
        return ComparisonResult({pair.labels["estimator"]: pair for pair in pairs}, self._weights)
