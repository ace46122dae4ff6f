"""Each estimand's answer for everyone and for each group, with its verdict and its sensitivity."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._displays.tables import write_intervals, write_ranges
from ..._inference.analysis import AnyEstimand, estimate
from ..._inference.contrasts import contrast
from ..._inference.difference import Difference
from ..._inference.estimates import Estimates
from ..._inference.estimation import concerns_of
from ..._inference.request import Request
from ..._utils.concerns import gathering
from ..._utils.validation import decimals_for, distinct_texts
from ..robustness import run_robustness
from ..robustness_result import RobustnessResult
from ..sensitivity import run_sensitivity
from .brief import REFUSALS, TITLES, Brief
from .page import Part

_FACTORS = (0.5, 2.0)
_SHOWN = ("product_limit", "fitted", "entry_cox")


class Answer(NamedTuple):
    """What was found for one estimand."""

    name: str
    estimand: AnyEstimand
    grouped: Request  # split as a `Difference` splits it
    by_method: dict[str, Estimates]  # the variants that are shown
    trust: RobustnessResult | None
    missing: list[str]  # why any part could not be computed

    @property
    def series(self) -> Estimates:
        """The estimates by the user's estimator, or else by the usual method."""
        return self.by_method.get("fitted") or self.by_method["product_limit"]


def digits_for(series: Estimates) -> int | None:
    """Choose the decimals that suit some intervals. Each ratio chooses its own."""
    if series.is_ratio:
        return None
    with gathering():
        limits = series.limits(0.95, "wald", simultaneous=False)
    return decimals_for(np.diff(limits[np.isfinite(limits).all(axis=1)]).ravel())


def as_table(series: Estimates) -> pd.DataFrame:
    """Tabulate some estimates with their 95% limits."""
    with gathering():
        return pd.DataFrame(series.columns(0.95, "wald", simultaneous=False))


def write_cells(series: Estimates, digits: int | None) -> list[str]:
    """Write estimates with their intervals."""
    cells = write_intervals(as_table(series), "estimate", digits, ratios=series.is_ratio)
    if series.question.is_quantile and not series.contrast:
        cells = [cell.replace("infinity", "not reached") for cell in cells]
    if series.question.is_probability:
        is_early = series.question.points < series.origin
        cells = np.where(is_early, "before the start", cells).tolist()
    return cells


def name_points(brief: Brief, series: Estimates) -> pd.DataFrame:
    """Make the first column of a table."""
    question = series.question
    if question.is_ratio:
        return pd.DataFrame({"Term": map(brief.words.term, question.names, question.references)})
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
    labels = answer.estimand._find_pair(answer.grouped)
    first, second = (brief.words.group(answer.grouped, label) for label in labels)
    said = f"{first} less {second}"
    standardised = answer.series.standardised
    return (
        said if standardised is None else f"{said}, {brief.words.plain(f' {standardised}').strip()}"
    )


def find_answer(brief: Brief, name: str, estimand: AnyEstimand) -> Answer:
    """Run `robustness`, which has every estimate, or else make those that can be made."""
    grouped = brief.request
    try:
        if isinstance(estimand, Difference):
            grouped = grouped.grouped_by(estimand.by)
        with brief.noting(name, "fitted", grouped):
            trust = run_robustness(brief.request, brief.estimator, estimand)
    except REFUSALS as error:
        return _without_envelope(brief, Answer(name, estimand, grouped, {}, None, []), error)
    by_method = {variant: trust._series[variant] for variant in _SHOWN if variant in trust._series}
    # `robustness` does not raise the other methods' troubles, but here those have their own cells.
    for variant in by_method.keys() & TITLES:
        brief.note(concerns_of(by_method[variant]), name, variant, grouped)
    return Answer(name, estimand, grouped, by_method, trust, [])


def _without_envelope(brief: Brief, answer: Answer, reason: Exception) -> Answer:
    failure = "The envelope", reason
    for variant, estimator in brief.methods.items():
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
    if not answer.by_method:
        return Part(answer.name, answer.missing)
    series = answer.series
    digits = digits_for(series)
    table = name_points(brief, series)
    for variant, own in answer.by_method.items():
        table[brief.title(variant)] = write_cells(own, digits)
    notes = [_describe(brief, answer)]
    trust = answer.trust
    if trust is None:
        return Part(answer.name, answer.missing, table, notes=notes)
    with gathering():
        limits = pd.DataFrame(trust._envelope(0.95), columns=["ci_lower", "ci_upper"])
    table[TITLES["envelope"]] = write_ranges(limits, digits, ratios=series.is_ratio)
    notes = [" ".join([*notes, *map(brief.words.finding, trust._notes)])]
    verdict = brief.words.plain(trust._verdict_in_words())
    return Part(answer.name, [verdict], table, notes=notes, style=trust.verdict)


def _describe(brief: Brief, answer: Answer) -> str:
    series = answer.series
    said = f"The {describe_quantity(brief, series)}"
    start = brief.words.times([series.origin])
    if series.question.horizon is not None:
        end = brief.words.times([float(f"{series.question.horizon:.6g}")])
        joint = " The terms are in one model." if len(series.values) > 1 else ""
        return f"{said}, from {start} to {end}, with 95% intervals.{joint}"
    if series.contrast:
        said += f", as {describe_gap(brief, answer)}"
    return f"{said}, among those who are event-free until {start}, with 95% intervals."


def group_parts(brief: Brief, answer: Answer) -> list[Part]:
    """Give each group's answer, and its difference from the first group's, by each method."""
    grouped = brief.grouped
    by = brief.words.grouping(grouped)
    heading = f"{answer.name}, by {by}"
    found: dict[str, list[Estimates]] = {}
    gaps: dict[str, list[Estimates]] = {}
    missing = []
    for variant, estimator in brief.methods.items():
        try:
            with brief.noting(heading, variant):
                found[variant] = estimate(grouped, {None: estimator}, answer.estimand)
            first, *others = found[variant]
            with brief.noting(heading, variant):
                gaps[variant] = [_less(other, first) for other in others]
        except REFUSALS as error:
            what = "differences" if variant in found else "estimates"
            missing.append(brief.why_not(f"The groups' {what} ({brief.title(variant)})", error))
    if not found:
        return [Part(heading, missing)]

    *_, last = found.values()
    brief.record.group_origins[answer.name] = last[0].origin
    digits = digits_for(answer.series if answer.by_method else last[0])
    names = [brief.words.group(grouped, series.labels["group"]) for series in last]
    start = brief.words.times([last[0].origin])
    note = f"Each group is analysed alone, among those who are event-free until {start}."
    parts = [Part(heading, missing, _by_group(brief, names, found, digits), notes=[note])]
    if gaps and len(names) > 1:
        table = _by_group(brief, names[1:], gaps, digits)
        note = f"Each group less {names[0]}. The groups are not adjusted for other columns."
        parts.append(Part(f"{answer.name}: difference from {names[0]}", table=table, notes=[note]))
    return parts


def _less(series: Estimates, first: Estimates) -> Estimates:
    return contrast(series, first, (series.labels["group"], first.labels["group"]), "difference")


def _by_group(
    brief: Brief, names: list[str], by_method: dict[str, list[Estimates]], digits: int | None
) -> pd.DataFrame:
    tables = []
    for name, own in zip(names, zip(*by_method.values(), strict=True), strict=True):
        table = name_points(brief, own[0])
        table.insert(0, "Group", name)
        for variant, series in zip(by_method, own, strict=True):
            table[brief.title(variant)] = write_cells(series, digits)
        tables.append(table)
    return pd.concat(tables, ignore_index=True)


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

    table = name_points(brief, answer.series)
    for factor in sorted(found):
        table[f"g = {factor:g}"] = write_cells(found[factor], digits_for(answer.series))
    return [Part(heading, table=table, notes=missing)]
