"""What `robustness` returns, and its verdict."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._displays.forest import ForestDisplay
from .._displays.survival import SurvivalDisplay
from .._displays.tables import wrap
from .._inference.estimates import Estimates
from .._inference.noise import MAX_INFLATION
from .._utils.concerns import Concern, Kind, PositivityWarning, WeakProxyWarning, gathering
from .._utils.typing import Floats, Positions, State
from .._utils.validation import decimals_for, distinct_texts, join_words, upper_first
from .check_assumptions import describe_checks
from .results import SeriesResult

VARIANT_NAMES = {
    "fitted": "Fitted",
    "flexible": "Flexible",
    "deeper": "More curved",
    "entry_adjusted": "Entry-adjusted",
    "entry_cox": "Entry model",
    "entry_cox_split": "Entry model, in two periods",
    "product_limit": "Product-limit",
    "envelope": "Envelope",
}
_CONSEQUENCES = {
    "supported": "That is no proof, so report the envelope too.",
    "inconclusive": "Report the envelope as the main result.",
    "contradicted": "The estimate is probably biased, and even the envelope may miss.",
}
_MAX_REPORTED_POINTS = 6  # of more, the sentences give the first and the last


class Verdict(NamedTuple):
    """A word, and the reason for it as a clause."""

    word: str
    reason: str


def reach_verdict(
    series: Mapping[str, Estimates],
    checks: Sequence[State],
    failed: Sequence[str] = (),
    is_favoured: bool = False,
) -> Verdict:
    """Weigh all that was found.

    `failed` names the variants that could not be fitted, and `is_favoured` says whether the data
    prefer the correction to none.
    """
    fitted = series["fitted"]
    concerns = [concern for at_point in fitted.concerns for concern in at_point]
    kinds = {concern.kind for concern in concerns}
    against = []
    if flagged := _checks_that_are("flagged", checks):
        against.append(f"the data failed the {flagged}")
    if Kind.RESIDUAL_PROXY in kinds:
        against.append("an event proxy has lost its link to entry")

    doubts = []
    if open_checks := _checks_that_are("inconclusive", checks):
        doubts.append(f"the data left the {open_checks} undecided")
    doubts += _unbounded(series, failed)
    if is_thin(concerns):
        doubts.append("the estimate rests on too few subjects")
    if is_inflated(concerns):
        doubts.append(f"the correction multiplies the standard error over {MAX_INFLATION:g} times")
    if any(concern.category is WeakProxyWarning for concern in concerns):
        doubts.append("the proxies are too weak")
    if Kind.LOSS_BEFORE_ENTRY in kinds:
        doubts.append("much depends on whether censoring can prevent entry")
    if Kind.PREDICTIONS_DIFFER in kinds:
        doubts.append("the bridge's predictions and its influence disagree")
    if not is_favoured and not against and _is_corrected(series):
        doubts.append("the data do not favour this correction over none")
    if _entry_model_disagrees(series):
        doubts.append("the entry model gives another answer")
    if not checks:
        doubts.append("the data allow no check")

    if against:
        return Verdict("contradicted", ", and ".join(against + doubts))
    if doubts:
        return Verdict("inconclusive", ", and ".join(doubts))
    return Verdict("supported", f"nothing was found by the {_checks_that_are('passed', checks)}")


def is_inflated(concerns: Sequence[Concern]) -> bool:
    """Say whether the correction is too noisy to be the main result."""
    return any(concern.kind == Kind.INFLATED for concern in concerns)


def is_thin(concerns: Sequence[Concern]) -> bool:
    """Say whether a few subjects decide the estimate."""
    return any(one.category is PositivityWarning and one.kind != Kind.INFLATED for one in concerns)


def _is_corrected(series: Mapping[str, Estimates]) -> bool:
    """Say whether the estimate is over one standard error from the usual one."""
    if "product_limit" not in series:
        return False
    fitted = series["fitted"]
    usual = series["product_limit"]
    if fitted.is_ratio:
        fitted = fitted.logarithm()
        usual = usual.logarithm()
    with np.errstate(invalid="ignore"):  # a quantile that is never reached
        return bool((np.abs(fitted.values - usual.values) > fitted.std_error).any())


def _entry_model_disagrees(series: Mapping[str, Estimates]) -> bool:
    """Say whether it and the fitted estimator each lie outside the other's 99% interval."""
    if "entry_cox" not in series:
        return False
    fitted = series["fitted"]
    rival = series["entry_cox"]
    usual = series.get("product_limit", fitted)
    # Quantiles that are never reached have no gap, and their own reason for doubt.
    with np.errstate(invalid="ignore"), gathering():
        # A very large cohort tells any two methods apart, so the gap must be sizeable too.
        is_apart = np.abs(rival.values - fitted.values) > np.abs(usual.values - fitted.values) / 2
        for one, other in ((fitted, rival), (rival, fitted)):
            lower, upper = one.limits(0.99, "wald", simultaneous=False).T
            is_apart &= (other.values < lower) | (other.values > upper)
    return bool(is_apart.any())


def _unbounded(series: Mapping[str, Estimates], failed: Sequence[str]) -> list[str]:
    """Give the reason why an estimate or a limit is not finite, if one is not."""
    fitted = series["fitted"]
    if fitted.question.is_quantile and not np.isfinite(fitted.values).all():
        return ["the curve never reaches the quantile"]
    if fitted.std_error_undefined.all():
        return ["the data cannot show the estimate's uncertainty"]
    if failed:
        return [f"the variant {failed[0]!r} could not be fitted"]
    for name, one in series.items():
        with gathering():
            limits = one.limits(0.95, "wald", simultaneous=False)
        if not (np.isfinite(one.values).all() and np.isfinite(limits).all()):
            whose = "the estimate" if name == "fitted" else f"the variant {name!r}"
            return [f"{whose} has no finite interval"]
    return []


def _checks_that_are(verdict: str, checks: Sequence[State]) -> str:
    names = list(dict.fromkeys(row["check"] for row in checks if row["verdict"] == verdict))
    if not names:
        return ""
    return f"{join_words(names)} {'checks' if len(names) > 1 else 'check'}"


class RobustnessResult(SeriesResult):
    """An estimate beside its variants, with a verdict; :func:`robustness` makes it.

    It prints a sentence for a paper, and the verdict with its reasons.
    """

    def __init__(
        self,
        series: Mapping[str, Estimates],
        enveloped: list[str],
        checks: list[State],
        notes: list[str],
        verdict: Verdict,
    ) -> None:
        super().__init__(series)
        self._enveloped = enveloped  # the variants whose intervals the envelope takes in
        self._checks = checks
        self._notes = notes
        self._verdict = verdict

    @property
    def verdict(self) -> str:
        """``"supported"``, ``"inconclusive"`` or ``"contradicted"``.

        The data contradict a fit if a check is flagged. They leave it open if a check is
        inconclusive, if they are too thin or the proxies too weak for it, if an estimate or a limit
        is not finite, if the standard error is over four times product-limit's, or if the entry
        model clearly disagrees. So they do if the correction is over one standard error, and the
        columns do not clearly shrink a link with entry. "Supported" means only that nothing was
        found, so report the envelope under every verdict.
        """
        return self._verdict.word

    def _places(self) -> list[str]:
        """Name each point, such as "at time 1" or "for x"."""
        question = self._first.question
        if question.is_ratio:
            against = [
                f" against {level}" if level else "" for level in question.notes()["reference"]
            ]
            return [f"for {term}{own}" for term, own in zip(question.points, against, strict=True)]
        texts = distinct_texts(question.points)
        return [f"at {question.column} {texts[point]}" for point in question.points]

    def _label(self) -> str:
        label = super()._label()
        if self._first.contrast is None:
            return label
        return f"{label} (group {self._first.labels['group']})"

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
        if self._first.uncertainty.n_imputations > 1:
            shown.append("missing_information")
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
        title = f"Verdict: {self.verdict}\n{upper_first(self._condition())}"
        if self._makes_curves():
            table = self._curves(level)
            display = SurvivalDisplay(
                table=table, y=self._at_risk(), title=title, label=self._label()
            )
            return display.plot(ax)

        places = self._places()
        table = self.summary(level)
        names = VARIANT_NAMES | ({"product_limit": "Usual Cox"} if self._first.is_ratio else {})
        table["label"] = table["variant"].map(names)
        table["muted"] = ~table["variant"].isin(["fitted", "envelope"])
        label = self._label()
        if len(places) > 1:
            headings = [upper_first(place) for place in places]
            if self._first.question.is_ratio:
                headings = [place.removeprefix("for ") for place in places]
            table["heading"] = headings * (len(table) // len(places))
        else:
            label += f" {places[0]}"
        rank = np.argsort(self._in_order())
        table = table.iloc[np.argsort(np.resize(rank, len(table)), kind="stable")]
        label += f", with {100 * level:g}% intervals"
        forest = ForestDisplay(table=table, label=label, title=title, ratios=self._first.is_ratio)
        return forest.plot(ax)

    def _in_order(self) -> Positions:
        """Order the points by time, and leave a model's terms as they are."""
        question = self._first.question
        if question.is_ratio:
            return np.arange(len(question.points))
        return np.argsort(question.points, kind="stable")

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
                    estimator=VARIANT_NAMES[name], ci_lower=np.nan, ci_upper=np.nan
                )
            curves.append(curve.assign(warning=""))
        return pd.concat(curves, ignore_index=True)

    def _report(self) -> tuple[str, None, list[str]]:
        doubtful = describe_checks([row for row in self._checks if row["verdict"] != "passed"])
        method = (
            f"Estimates are {self._condition()}, with Wald intervals{self._source(always=True)}. "
            "`summary()` has each variant."
        )
        notes = " ".join([*self._notes, *self._method_notes(), method])
        paragraphs = [f"\n{text}" for text in [*doubtful, notes]]
        return wrap(self._sentence()), None, [self._verdict_in_words(), *paragraphs]

    def _journal_table(self, digits: int | None) -> pd.DataFrame:
        table = super()._journal_table(digits)
        return table.assign(Variant=table["Variant"].map(VARIANT_NAMES))

    def _verdict_in_words(self) -> str:
        verdict, reason = self._verdict
        consequence = _CONSEQUENCES[verdict]
        if is_inflated([concern for at_point in self._first.concerns for concern in at_point]):
            consequence = f"Report {self._usual_name()} as the main result, with the envelope."
        elif not np.isfinite(self._envelope(0.95)[:, 0]).any():
            consequence = "There is no range to report."
        return f"Verdict: {verdict}, as {reason}. {consequence}"

    def _usual_name(self) -> str:
        return "the usual Cox model" if self._first.is_ratio else "product-limit"

    def _sentence(self) -> str:
        """Say what a paper should say."""
        fitted = self._first
        points = self._in_order()
        is_curve = len(points) > _MAX_REPORTED_POINTS and not fitted.is_ratio
        if is_curve:
            points = points[[0, -1]]
        limits = fitted.limits(0.95, "wald", simultaneous=False)
        envelope = self._envelope(0.95)
        bounded = limits[points][np.isfinite(limits[points]).all(axis=1)]
        n_decimals = decimals_for(np.diff(bounded).ravel())
        write = functools.partial(_write_number, n_decimals, fitted.question.is_quantile)
        if fitted.is_ratio:
            write = functools.partial(_write_ratio, max(n_decimals - 1, 2))
        places = self._places()

        estimates = []
        for j in points:
            notes = []
            if np.isfinite(limits[j, 0]):
                notes.append(f"95% interval {write(limits[j, 0])} to {write(limits[j, 1])}")
            if np.isfinite(envelope[j, 0]) and len(self._enveloped) > 1:
                notes.append(f"envelope {write(envelope[j, 0])} to {write(envelope[j, 1])}")
            if "product_limit" in self._series:
                usual = write(self._series["product_limit"].values[j])
                notes.append(f"{self._usual_name().removeprefix('the ')} {usual}")
            bracket = f" ({'; '.join(notes)})" if notes else ""
            estimates.append(f"{write(fitted.values[j])} {places[j]}{bracket}")

        label = self._label()
        if fitted.is_ratio:
            label += f" up to time {fitted.question.notes()['horizon']:.4g}"
        course = (
            f"went from {' to '.join(estimates)}" if is_curve else f"was {join_words(estimates)}"
        )
        return f"By {fitted.labels['estimator']}, the {label[0].lower()}{label[1:]} {course}."

    def _pack(self) -> State:
        return super()._pack() | {"_verdict": tuple(self._verdict)}

    def _unpack(self, state: State) -> None:
        super()._unpack(state)
        if state["_verdict"] is None:
            self._verdict = reach_verdict({"fitted": self._first}, self._checks)
        else:
            self._verdict = Verdict(*state["_verdict"])


def _write_number(n_decimals: int, is_quantile: bool, value: float) -> str:
    if np.isinf(value):
        return "not reached" if is_quantile else "infinity"
    return f"{value:.{n_decimals}f}"


def _write_ratio(n_decimals: int, value: float) -> str:
    """Write a ratio, and never round a small one to 0."""
    if 0 < value < 10.0**-n_decimals:
        return f"{value:.1g}"
    return _write_number(n_decimals, False, value)
