"""Saying which start and lag the report chose, and what the answers are without them."""

from typing import Any

import numpy as np

from ..._displays.tables import write_number
from ..._inference.analysis import pose_targets, read_estimand
from ..._inference.fitting import fit_each
from ..._utils.concerns import gathering
from ..._utils.validation import join_words
from .answers import Answer, digits_for
from .brief import REFUSALS, Brief
from .page import Part
from .settling import Change

_MAX_POINTS = 4


def are_telling(brief: Brief, changes: dict[str, Change]) -> bool:
    """Say whether the changes leave anyone out. Groups' first entries always differ a little."""
    return "entry_lag" in changes or len(brief.fitted.sample.cohort) < len(brief.request.cohort)


def changes_part(
    brief: Brief, changes: dict[str, Change], given: Any, answers: list[Answer]
) -> Part:
    """Give each change with its reason, and then in one line the `given` estimator's answers."""
    words = brief.words
    said = []
    if lag := changes.get("entry_lag"):
        said.append(
            f"Each subject's first {words.length(lag.value)} after entry is left out. "
            f"{words.finding(lag.reason)}"
        )
    if start := changes.get("start_time"):
        said.append(
            f"The start is moved to {words.times([start.value])}. {words.finding(start.reason)}"
        )
    origin = words.times([brief.fitted.sample.origin])
    said.append(f"So the estimates are for those who are event-free until {origin}.")

    without = [_without(brief, given, answer) for answer in answers if answer.by_method]
    line = (
        f"Without {'these changes' if len(changes) > 1 else 'this change'}: {'; '.join(without)}."
    )
    settings = join_words([f"{name}={change.value:.10g}" for name, change in changes.items()])
    brief.record.advice.append(
        f"The report set {settings}. To keep it from that, give the estimator a `start_time`, "
        "which may be 0."
    )
    return Part("Changes that the data called for", [" ".join(said), line], style="inconclusive")


def _without(brief: Brief, given: Any, answer: Answer) -> str:
    try:
        with gathering():
            by_table = []
            for table in read_estimand(brief.request, answer.estimand).tables():
                (target,) = pose_targets(table, fit_each(table, given), answer.estimand)
                by_table.append(target.point_estimates(table))
    except REFUSALS:
        return f"{answer.name} cannot be estimated"

    question = target.question
    digits = digits_for(answer.series)
    values = target.as_reported(np.mean(by_table, axis=0))
    cells = []
    for point, value in zip(question.points[:_MAX_POINTS], values, strict=False):
        if question.column == "term":
            place = f"for {brief.words.term(point)}"
        else:
            place = f"at {point:g}" if question.is_quantile else f"at {brief.words.times([point])}"
        cells.append(f"{write_number(value, 2 if digits is None else digits)} {place}")
    return f"{answer.name}, {', '.join(cells)}"
