"""What `robustness` returns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._displays.forest import ForestDisplay
from .._displays.survival import SurvivalDisplay
from .._engine.estimates import Estimates
from .._engine.resampling import RandomWeights
from .._utils.concerns import AssumptionWarning, PositivityWarning, WeakProxyWarning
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
_MAX_REPORTED_POINTS = 3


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
        inconclusive, or if they are too thin or the proxies too weak for it.
        """
        return self._judgement()[0]

    def _judgement(self) -> tuple[str, str]:
        """Return the verdict, and the reason for it as a clause."""
        raised = {concern.category for at_point in self._first.concerns for concern in at_point}
        if flagged := self._checks_that_are("flagged"):
            return "contradicted", f"the data failed the {flagged}"
        if AssumptionWarning in raised:
            return "contradicted", "an event proxy has lost its link to entry"
        if open_checks := self._checks_that_are("inconclusive"):
            return "inconclusive", f"the data left the {open_checks} undecided"
        if PositivityWarning in raised or self._first.blind.all():
            return "inconclusive", "the estimate rests on too few subjects"
        if WeakProxyWarning in raised:
            return "inconclusive", "the proxies are too weak"
        if not self._checks:
            return "inconclusive", "the data allow no check"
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
        if len(points) > _MAX_REPORTED_POINTS:
            points = points[[len(points) // 2]]
        limits = fitted.limits(0.95, "wald", simultaneous=False)
        envelope = self._envelope(0.95)
        style = f".{decimals_for(np.diff(limits[points]).ravel())}f"
        texts = distinct_texts(question.points)

        estimates = []
        ranges = []
        for j in points:
            where = f"at {question.column} {texts[question.points[j]]}"
            interval = f"95% interval {limits[j, 0]:{style}} to {limits[j, 1]:{style}}"
            if "product_limit" in self._series:
                interval += f"; product-limit {self._series['product_limit'].values[j]:{style}}"
            estimates.append(f"{fitted.values[j]:{style}} {where} ({interval})")
            ranges.append(f"{envelope[j, 0]:{style}} to {envelope[j, 1]:{style}} {where}")

        label = self._label()
        sentences = [
            f"By {fitted.labels['estimator']}, the {label[0].lower()}{label[1:]} was "
            f"{join_words(estimates)}."
        ]
        if allowances := [_ALLOWANCES[name] for name in self._enveloped[1:]]:
            sentences.append(
                f"Allowing for {join_words(allowances)} gave a range of {join_words(ranges)}."
            )
        verdict, reason = self._judgement()
        consequence = {
            "supported": ", though no check can prove the method's assumptions",
            "inconclusive": ", so the range is the safer summary",
            "contradicted": ", so the estimate is probably biased, and even the range may miss",
        }
        return " ".join([*sentences, f"{reason.capitalize()}{consequence[verdict]}."])
