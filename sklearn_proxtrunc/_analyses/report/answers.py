"""Each estimand's answer for everyone, with its verdict and its sensitivity."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._data.labels import find_label
from ..._inference.analysis import AnyEstimand, estimate
from ..._inference.difference import Difference
from ..._inference.estimates import Estimates
from ..._inference.estimation import concerns_of
from ..._inference.fitting import fit_everyone
from ..._inference.request import Request
from ..._regression.hazard_ratio import HazardRatio, read_model
from ..._regression.model import CoxModel
from ..._utils.concerns import gathering
from ..._utils.validation import distinct_texts, join_words
from ..robustness import run_robustness
from ..robustness_result import RobustnessResult
from ..sensitivity import run_sensitivity
from .brief import REFUSALS, TITLES, Brief, of_some_group
from .cells import are_early, digits_for, write_cells, write_envelope
from .groups import tell_left_out
from .page import Part
from .terms import Row, describe_rows
from .wording import BY

_FACTORS = (0.5, 2.0)
_SHOWN = ("product_limit", "fitted", "entry_cox")
_VARIANTS = {
    "flexible": "a more flexible bridge",
    "deeper": "a more curved bridge",
    "entry_adjusted": "allowing for any remaining link with entry",
    "entry_cox": "the entry model",
    "entry_cox_split": "the entry model in two periods",
    "product_limit": "the usual method",
}


class Answer(NamedTuple):
    """What was found for one estimand."""

    name: str
    estimand: AnyEstimand
    grouped: Request  # split as a `Difference` splits it
    by_method: dict[str, Estimates]  # the variants that are shown
    trust: RobustnessResult | None
    missing: list[str]  # why any part could not be computed
    model: CoxModel | None = None  # behind any hazard ratios
    rows: Sequence[Row] = ()  # that model's

    @property
    def series(self) -> Estimates:
        """The estimates by the user's estimator, or else by the usual method."""
        return self.by_method.get("fitted") or self.by_method["product_limit"]

    @property
    def digits(self) -> int:
        """The decimals of its tables, which the steadiest method sets."""
        return digits_for(self.by_method.values())

    @property
    def withheld(self) -> set[str]:
        """The terms that rest on so few people that they are not shown."""
        return {row.name for row in self.rows if row.is_withheld}

    def cells(self, series: Estimates) -> list[str]:
        """Write some estimates of it."""
        return write_cells(series, self.digits, self.withheld)


def name_points(brief: Brief, series: Estimates, rows: Sequence[Row] = ()) -> pd.DataFrame:
    """Make the first column of a table."""
    question = series.question
    if question.is_ratio:
        return pd.DataFrame({"Term": [row.label for row in rows]})
    headings = {"time": brief.words.time_heading, "q": "Share with the event"}
    heading = headings.get(question.column, f"Up to {brief.words.time_heading.lower()}")
    texts = distinct_texts(question.points)
    return pd.DataFrame({heading: [texts[point] for point in question.points]})


def describe_quantity(brief: Brief, series: Estimates) -> str:
    """Name what is estimated, in lower case."""
    question = series.question
    if question.cause is None:
        return question.label[0].lower() + question.label[1:]
    cause = brief.words.cause(question.cause)
    return (
        f"{'hazard ratio' if question.is_ratio else 'cumulative incidence'} of the cause “{cause}”"
    )


def describe_gap(brief: Brief, answer: Answer) -> str:
    """Say which group a `Difference` takes from which."""
    assert isinstance(answer.estimand, Difference)
    labels = [find_label(one, answer.grouped.group_rows, "group") for one in answer.estimand.groups]
    first, second = (brief.words.group(answer.grouped, label) for label in labels)
    said = f"“{first}” less “{second}”"
    standardised = answer.series.standardised
    return (
        said if standardised is None else f"{said}, {brief.words.plain(f' {standardised}').strip()}"
    )


def find_answer(brief: Brief, name: str, estimand: AnyEstimand) -> Answer:
    """Estimate by each method, and describe the terms of any model."""
    answer = _estimate(brief, name, estimand)
    if not isinstance(estimand, HazardRatio) or not answer.by_method:
        return answer
    variant = "fitted" if "fitted" in answer.by_method else "product_limit"
    with gathering():
        fitted = fit_everyone(brief.request, brief.ratio_methods[variant])
        model = read_model(brief.request, fitted, estimand)
    people = brief.request.people[fitted.sample.cohort.rows]
    return answer._replace(model=model, rows=describe_rows(model, people, brief.words))


def _estimate(brief: Brief, name: str, estimand: AnyEstimand) -> Answer:
    """Run `robustness`, which has every estimate, or else make those that can be made."""
    answer = Answer(name, estimand, brief.request, {}, None, [])
    try:
        if isinstance(estimand, Difference):
            grouped = brief.request.grouped_by(estimand.by)
            answer = answer._replace(grouped=grouped)
            gone = grouped.left_out(estimand.by)
            labels = [*grouped.group_rows, *gone]
            if gone & {find_label(one, labels, "group") for one in estimand.groups}:
                return answer._replace(missing=["The difference could not be computed."])
        with brief.noting(name, "fitted", answer.grouped):
            trust = run_robustness(brief.request, brief.estimator, estimand)
    except REFUSALS as error:
        return _without_envelope(brief, answer, error)
    by_method = {variant: trust._series[variant] for variant in _SHOWN if variant in trust._series}
    # `robustness` does not raise the other methods' troubles, but here those have their own cells.
    for variant in _SHOWN:
        if variant in by_method and variant != "fitted":
            concerns = concerns_of(by_method[variant])
            if isinstance(estimand, Difference):
                concerns = of_some_group(concerns)
            brief.note(concerns, name, variant, answer.grouped)
    return answer._replace(by_method=by_method, trust=trust)


def _without_envelope(brief: Brief, answer: Answer, reason: Exception) -> Answer:
    failure = "The envelope", reason
    is_ratio = isinstance(answer.estimand, HazardRatio)
    for variant, estimator in (brief.ratio_methods if is_ratio else brief.methods).items():
        try:
            with brief.noting(answer.name, variant, answer.grouped):
                (answer.by_method[variant],) = estimate(
                    brief.request, {None: estimator}, answer.estimand
                )
        except REFUSALS as error:
            # Whatever stops the user's own estimate has stopped the envelope too.
            failure = f"The estimate ({brief.title(variant)})", error
    return answer._replace(missing=[brief.why_not(*failure)])


def answer_part(brief: Brief, answer: Answer) -> Part:
    """Set the methods side by side, under the verdict."""
    left_out: list[str] = []
    if isinstance(answer.estimand, Difference):
        left_out += tell_left_out(brief.request, answer.estimand.by, brief.words)
    if not answer.by_method:
        return Part(answer.name, answer.missing + left_out)
    series = answer.series
    table = name_points(brief, series, answer.rows)
    for variant, own in answer.by_method.items():
        table[brief.title(variant)] = answer.cells(own)
    notes = [_describe(brief, answer), *left_out]
    trust = answer.trust
    if trust is None:
        return Part(answer.name, answer.missing, table, notes=[" ".join(notes)])
    with gathering():
        limits = trust._envelope(0.95)
    table[TITLES["envelope"]] = write_envelope(series, limits, answer.digits, answer.withheld)
    notes += [*_explain_envelope(answer, trust), *map(brief.words.finding, trust._notes)]
    verdict = brief.words.plain(trust._verdict_in_words())
    return Part(answer.name, [verdict], table, notes=[" ".join(notes)], style=trust.verdict)


def _explain_envelope(answer: Answer, trust: RobustnessResult) -> list[str]:
    """Name the variants that carry the envelope past the estimate's own interval."""
    series = answer.series
    is_shown = ~are_early(series) & [
        point not in answer.withheld for point in series.question.points
    ]
    with gathering():
        envelope = trust._envelope(0.95)
        is_limit = {
            name: trust._series[name].limits(0.95, "wald", simultaneous=False) == envelope
            for name in trust._enveloped
        }
    is_wider = ~is_limit.pop("fitted") & is_shown[:, np.newaxis]
    sources = [
        f"from {_VARIANTS[name]}" for name, own in is_limit.items() if (own & is_wider).any()
    ]
    return [f"The envelope's extra width comes {join_words(sources)}."] if sources else []


def describe_span(brief: Brief, series: Estimates) -> str:
    """Say over which time a model runs. Its end may be one person's exit, and so is rounded."""
    assert series.question.horizon is not None
    end = brief.fitted.sample.rounded(series.question.horizon)
    return f"from {brief.words.times([series.origin])} to {brief.words.times([end])}"


def _describe(brief: Brief, answer: Answer) -> str:
    series = answer.series
    said = f"The {describe_quantity(brief, series)}"
    if series.question.is_ratio:
        said += f", {describe_span(brief, series)}, with 95% intervals."
        if len(answer.rows) > 1:
            said += " The terms are in one model."
        if any(row.condition.startswith("where") for row in answer.rows):
            said += (
                f" A term with {BY} is an interaction. The ratio for one of its parts holds only "
                "where the other is as stated, and is no average over the cohort."
            )
        return said
    if series.contrast:
        said += f", as {describe_gap(brief, answer)}"
    start = brief.words.times([series.origin])
    return f"{said}, among those who are event-free until {start}, with 95% intervals."


def sensitivity_parts(brief: Brief, answer: Answer) -> list[Part]:
    """Tabulate an estimate under each factor; one that fails leaves the others."""
    heading = f"Sensitivity: {answer.name}"
    if "fitted" not in answer.by_method:
        return []
    found = {1.0: answer.series}
    missing = []
    for factor in _FACTORS:
        try:
            # Far from 1 a bridge is less steady, which says nothing against the estimate itself.
            with gathering():
                varied = run_sensitivity(brief.request, brief.estimator, answer.estimand, [factor])
        except TypeError:  # it assumes nothing of the time before entry
            return []
        except ValueError as error:
            missing.append(brief.why_not(f"The factor {factor:g}", error))
        else:
            found[factor] = varied._first
            brief.record.factors.add(factor)

    table = name_points(brief, answer.series, answer.rows)
    for factor in sorted(found):
        table[f"g = {factor:g}"] = answer.cells(found[factor])
    return [Part(heading, table=table, notes=missing)]
