"""Each group's answer, and its difference from the first group's."""

from collections.abc import Mapping

import pandas as pd

from ..._inference.analysis import estimate
from ..._inference.contrasts import contrast
from ..._inference.estimates import Estimates
from ..._utils.concerns import gathering
from .answers import Answer, name_points
from .brief import REFUSALS, Brief, of_some_group
from .cells import NOT_ESTIMABLE, digits_for, write_cells
from .page import Part

_ByGroup = dict[str, Estimates]


def group_parts(brief: Brief, answer: Answer) -> list[Part]:
    """Tabulate both by each method. A group that has no estimate leaves the others theirs."""
    grouped = brief.grouped
    heading = f"{answer.name}, by {brief.words.grouping(grouped)}"
    first, *others = grouped.group_rows
    found = {}
    gaps = {}
    missing: list[str] = []
    for variant in brief.methods:
        if own := _estimate_groups(brief, answer, heading, variant, missing):
            found[variant] = own
        try:
            with gathering() as concerns:
                if first in own and len(own) > 1:
                    gaps[variant] = {
                        label: contrast(own[label], own[first], (label, first), "difference")
                        for label in others
                        if label in own
                    }
            brief.note(of_some_group(concerns), heading, variant)
        except REFUSALS as error:
            missing.append(
                brief.why_not(f"The groups' differences ({brief.title(variant)})", error)
            )
    if not found:
        return [Part(heading, missing)]

    estimated = [one for one in grouped.group_rows if any(one in own for own in found.values())]
    brief.record.groups[answer.name] = [brief.words.group(grouped, one) for one in estimated]
    shown = [series for own in found.values() for series in own.values()]
    digits = digits_for(answer.by_method.values() or shown)
    start = brief.words.times([shown[0].origin])
    note = f"Each group is analysed alone, among those who are event-free until {start}."
    parts = [
        Part(heading, missing, _tabulate(brief, [first, *others], found, digits), notes=[note])
    ]
    if gaps:
        name = brief.words.group(grouped, first)
        note = f"Each group less “{name}”. The groups are not adjusted for other columns."
        table = _tabulate(brief, others, gaps, digits)
        parts.append(Part(f"{answer.name}: difference from {name}", table=table, notes=[note]))
    return parts


def _estimate_groups(
    brief: Brief, answer: Answer, heading: str, variant: str, missing: list[str]
) -> _ByGroup:
    """Estimate the groups together, or else one by one, and add to `missing` why any failed."""
    grouped = brief.grouped
    estimators = {None: brief.methods[variant]}
    title = brief.title(variant)
    try:
        with brief.noting(heading, variant):
            return {
                one.labels["group"]: one for one in estimate(grouped, estimators, answer.estimand)
            }
    except REFUSALS as error:
        failure = error

    found = {}
    errors = {}
    for label in grouped.group_rows:
        try:
            with brief.noting(heading, variant):
                (found[label],) = estimate(grouped.only(label), estimators, answer.estimand)
        except REFUSALS as error:
            errors[f"The estimate for “{brief.words.group(grouped, label)}” ({title})"] = error
    if not found:
        errors = {f"The groups' estimates ({title})": failure}
    missing += [brief.why_not(what, error) for what, error in errors.items()]
    return found


def _tabulate(
    brief: Brief, labels: list[str], by_method: Mapping[str, _ByGroup], digits: int
) -> pd.DataFrame:
    any_series = next(series for own in by_method.values() for series in own.values())
    tables = []
    for label in labels:
        table = name_points(brief, any_series)
        table.insert(0, "Group", brief.words.group(brief.grouped, label))
        for variant, own in by_method.items():
            cells = write_cells(own[label], digits) if label in own else NOT_ESTIMABLE
            table[brief.title(variant)] = cells
        tables.append(table)
    return pd.concat(tables, ignore_index=True)
