"""What `robustness` returns."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._displays.forest import ForestDisplay
from .._displays.survival import SurvivalDisplay
from .._engine.estimates import Estimates
from .._engine.resampling import RandomWeights
from .._utils.concerns import AssumptionWarning, Concern, PositivityWarning, WeakProxyWarning
from .._utils.typing import Floats, State
from .._utils.validation import decimals_for, distinct_texts, join_words
from .assumptions import describe_checks
from .series import SeriesResult

_VARIANT_NAMES = {
    "fitted": "Fitted",
    "flexible": "Flexible",
    "entry_adjusted": "Entry-adjusted",
    "product_limit": "Product-limit",
    "envelope": "Envelope",
}
_ALLOWANCES = {
    "flexible": "a more flexible bridge",
    "entry_adjusted": "any link that is left between entry and the event",
    "product_limit": "the chance that the correction is no better than none",
}
_MAX_REPORTED_POINTS = 6  # of more, the sentences give the first and the last


class RobustnessResult(SeriesResult):
    """An estimate beside its variants, with a verdict; :func:`robustness` makes it.

    It prints the table, the reasons for the verdict, and sentences for a paper.
    """

    def __init__(
        self,
        series: Mapping[str, Estimates],
        weights: RandomWeights,
        enveloped: list[str],
        checks: list[State],
        notes: list[str],
    ) -> None:
        super().__init__(series, weights)
        self._enveloped = enveloped  # the variants whose intervals the envelope takes in
        self._checks = checks
        self._notes = notes

    @property
    def verdict(self) -> str:
        """``"supported"``, ``"inconclusive"`` or ``"contradicted"``.

        The data contradict a fit if a check is flagged. They leave it open if a check is
        inconclusive, if they are too thin or the proxies too weak for it, or if they never reach a
        quantile.
        """
        return self._judgement()[0]

    def _judgement(self) -> tuple[str, str]:
        """Return the verdict, and the reason for it as a clause."""
        fitted = self._first
        raised = {concern.category for at_point in fitted.concerns for concern in at_point}
        against = []
        if flagged := self._checks_that_are("flagged"):
            against.append(f"the data failed the {flagged}")
        if any(map(_is_residual_concern, fitted.concerns[0])):
            against.append("an event proxy has lost its link to entry")

        doubts = []
        if open_checks := self._checks_that_are("inconclusive"):
            doubts.append(f"the data left the {open_checks} undecided")
        if not np.isfinite(fitted.values).all():
            doubts.append("the curve never reaches the quantile")
        if PositivityWarning in raised or fitted.blind.all():
            doubts.append("the estimate rests on too few subjects")
        if WeakProxyWarning in raised:
            doubts.append("the proxies are too weak")
        if not self._checks:
            doubts.append("the data allow no check")

        if against:
            return "contradicted", ", and ".join(against + doubts)
        if doubts:
            return "inconclusive", ", and ".join(doubts)
        return "supported", f"the data passed the {self._checks_that_are('passed')}"

    def _checks_that_are(self, verdict: str) -> str:
        names = [row["check"] for row in self._checks if row["verdict"] == verdict]
        if not names:
            return ""
        return f"{join_words(names)} {'checks' if len(names) > 1 else 'check'}"

    def _envelope(self, level: float) -> Floats:
        limits = np.array(
            [self._series[name].limits(level, "wald", False) for name in self._enveloped]
        )
        return np.column_stack([np.fmin.reduce(limits[..., 0]), np.fmax.reduce(limits[..., 1])])

    def envelope(self, level: float = 0.95) -> Floats:
        """Compute the cautious interval, which takes in the intervals of the variants.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level of each variant's Wald interval.

        Returns
        -------
        ndarray of shape (2,) or (n_points, 2)
            The lowest and the highest limit.
        """
        return self._first.question.shaped(self._envelope(level).T).T

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the variants and their envelope.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level.

        Returns
        -------
        DataFrame
            One row for each ``variant`` and point, with ``estimate``, ``ci_lower`` and
            ``ci_upper``. The envelope's estimate is the fitted one. ``warning`` names the warnings
            that touch a row.
        """
        shown = [
            "variant",
            self._first.question.column,
            "estimate",
            "ci_lower",
            "ci_upper",
            "warning",
        ]
        tables = []
        for name, series in self._series.items():
            columns = series.columns(level, "wald", simultaneous=False)
            tables.append(pd.DataFrame(columns).assign(variant=name))
        lower, upper = self._envelope(level).T
        tables.append(tables[0].assign(variant="envelope", ci_lower=lower, ci_upper=upper))
        return pd.concat(tables, ignore_index=True)[shown]

    def plot(self, ax: Any = None, *, level: float = 0.95) -> ForestDisplay | SurvivalDisplay:
        """Draw the variants side by side: as a forest, or for 12 or more times as curves.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw; None makes a new figure.
        level : float, default=0.95
            The confidence level.

        Returns
        -------
        ForestDisplay or SurvivalDisplay
            With the figure as ``figure_`` and the axes as ``ax_``.
        """
        title = f"Verdict: {self.verdict}\n{self._condition().capitalize()}"
        if self._makes_curves():
            table = self._curves(level)
            display = SurvivalDisplay(
                table=table, y=self._at_risk(), title=title, label=self._label()
            )
            return display.plot(ax)

        question = self._first.question
        table = self.summary(level).sort_values(question.column, kind="stable")
        table["label"] = table["variant"].map(_VARIANT_NAMES)
        table["muted"] = ~table["variant"].isin(["fitted", "envelope"])
        label = self._label()
        texts = distinct_texts(question.points)
        if len(texts) > 1:
            table["label"] += f", {question.column} " + table[question.column].map(texts)
        else:
            label += f" at {question.column} {texts[question.points[0]]}"
        label += f", with {100 * level:g}% intervals"
        return ForestDisplay(table=table, label=label, title=title).plot(ax)

    def _curves(self, level: float) -> pd.DataFrame:
        """Tabulate each variant's curve. Only the fitted one has a band, which is the envelope."""
        envelope = pd.DataFrame(self._envelope(level), columns=["ci_lower", "ci_upper"])
        curves = []
        for name, series in self._series.items():
            curve = self._as_curve(series, level, "wald", simultaneous=False)
            if name == "fitted":
                curve = curve.assign(estimator="Fitted, with the envelope", **envelope)
            else:
                curve = curve.assign(
                    estimator=_VARIANT_NAMES[name], ci_lower=np.nan, ci_upper=np.nan
                )
            curves.append(curve.assign(warning=""))
        return pd.concat(curves, ignore_index=True)

    def _report(self) -> tuple[str, pd.DataFrame, list[str]]:
        verdict, reason = self._judgement()
        heading = (
            f"{self._label()} by {self._first.labels['estimator']}, {self._condition()}.\n"
            f"95% Wald intervals{self._source(always=True)}."
        )
        doubtful = describe_checks([row for row in self._checks if row["verdict"] != "passed"])
        paragraphs = [f"Verdict: {verdict}, as {reason}.", *doubtful]
        if notes := self._notes + self._lag_notes():
            paragraphs.append(" ".join(notes))
        paragraphs.append(f"To report: {self._sentences()}")
        return heading, self.summary().drop(columns="warning"), [f"\n{text}" for text in paragraphs]

    def _sentences(self) -> str:
        """Say what a paper should say."""
        fitted = self._first
        question = fitted.question
        points = np.argsort(question.points)
        is_curve = len(points) > _MAX_REPORTED_POINTS
        if is_curve:
            points = points[[0, -1]]
        limits = fitted.limits(0.95, "wald", simultaneous=False)
        envelope = self._envelope(0.95)
        bounded = limits[points][np.isfinite(limits[points]).all(axis=1)]
        write = functools.partial(_write_number, decimals_for(np.diff(bounded).ravel()))
        texts = distinct_texts(question.points)

        estimates = []
        ranges = []
        for j in points:
            where = f"at {question.column} {texts[question.points[j]]}"
            notes = []
            if np.isfinite(limits[j, 0]):
                notes.append(f"95% interval {write(limits[j, 0])} to {write(limits[j, 1])}")
            if "product_limit" in self._series:
                notes.append(f"product-limit {write(self._series['product_limit'].values[j])}")
            bracket = f" ({'; '.join(notes)})" if notes else ""
            estimates.append(f"{write(fitted.values[j])} {where}{bracket}")
            if np.isfinite(envelope[j, 0]):
                ranges.append(f"{write(envelope[j, 0])} to {write(envelope[j, 1])} {where}")

        label = self._label()
        course = (
            f"went from {' to '.join(estimates)}" if is_curve else f"was {join_words(estimates)}"
        )
        sentences = [
            f"By {fitted.labels['estimator']}, the {label[0].lower()}{label[1:]} {course}."
        ]
        allowances = [_ALLOWANCES[name] for name in self._enveloped[1:]]
        if allowances and ranges:
            sentences.append(
                f"Allowing for {join_words(allowances)} gave a range of {join_words(ranges)}."
            )
        verdict, reason = self._judgement()
        consequence = {
            "supported": ", though no check can prove the method's assumptions",
            "inconclusive": ", so the range is the safer summary",
            "contradicted": ", so the estimate is probably biased, and even the range may miss",
        }
        if not ranges:
            consequence["inconclusive"] = ", so there is no range to report"
        return " ".join([*sentences, f"{reason.capitalize()}{consequence[verdict]}."])


def _is_residual_concern(concern: Concern) -> bool:
    """Tell the one assumption that is judged with the fit from those that the checks judge."""
    return concern.category is AssumptionWarning and not concern.cause.endswith(" check")


def _write_number(n_decimals: int, value: float) -> str:
    return "not reached" if np.isinf(value) else f"{value:.{n_decimals}f}"
