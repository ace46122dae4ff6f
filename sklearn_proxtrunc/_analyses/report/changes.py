"""Saying which start and lag the report chose, and what the answers are without them."""

from typing import Any

import numpy as np

from ..._displays.tables import write_number
from ..._inference.analysis import pose_targets, read_estimand
from ..._inference.fitting import fit_each, fit_everyone
from ..._utils.concerns import gathering
from ..._utils.validation import join_words
from .answers import Answer
from .brief import REFUSALS, Brief
from .cells import write_ratio
from .page import Part
from .settling import Change, asked_times

_MAX_POINTS = 4


def are_telling(brief: Brief, changes: dict[str, Change], given: Any) -> bool:
    """Say whether the changes cost a subject or a time. Groups' first entries always differ."""
    with gathering():
        before = fit_everyone(brief.request, given).sample
    is_smaller = len(brief.fitted.sample.cohort) < len(before.cohort)
    return "entry_lag" in changes or is_smaller or bool(_passed_times(brief, given))


def _passed_times(brief: Brief, given: Any) -> list[float]:
    """List the times that were asked for, and that the changes have put before the start."""
    with gathering():
        before = fit_everyone(brief.request, given).sample.origin
    times = {time for estimand in brief.estimands.values() for time in asked_times(estimand)}
    return sorted(time for time in times if before <= time < brief.fitted.sample.origin)


def changes_part(
    brief: Brief, changes: dict[str, Change], given: Any, answers: list[Answer]
) -> Part:
    """Give each change with its reason, and then in one line the `given` estimator's answers."""
    words = brief.words
    said = []
    if lag := changes.get("entry_lag"):
        said.append(
            f"{words.finding(lag.reason)} To be clear of that, each subject's first "
            f"{words.length(lag.value)} after entry is left out."
        )
    if start := changes.get("start_time"):
        said.append(
            f"The start is moved to {words.times([start.value])}. An earlier one had this "
            f"trouble: {words.finding(start.reason)}"
        )
    origin = words.times([brief.fitted.sample.origin])
    said.append(f"So all the estimates are for those who are event-free until {origin}.")
    if passed := _passed_times(brief, given):
        said.append(f"That leaves none at {words.times(passed)}.")

    without = [_without(brief, given, answer) for answer in answers if answer.by_method]
    these = "these changes" if len(changes) > 1 else "this change"
    lines = [f"Without {these}: {'; '.join(without)}."] if without else []
    settings = join_words([f"{name}={change.value:.10g}" for name, change in changes.items()])
    brief.record.advice.append(
        f"The report set {settings}. If you give the estimator a `start_time`, which may be 0, "
        "the report moves it only to wait for the last group to enter."
    )
    return Part("Changes that the data called for", [" ".join(said), *lines], style="inconclusive")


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
    values = target.as_reported(np.mean(by_table, axis=0))
    # With an earlier start a model can have other levels, which no table has screened.
    shown = {row.name: row.label for row in answer.rows if not row.is_withheld}
    cells = []
    for point, value in zip(question.points, values, strict=True):
        if answer.model is None:
            place = f"{point:g}" if question.is_quantile else brief.words.times([point])
            cells.append(f"{write_number(value, answer.digits)} at {place}")
        elif point in shown:
            cells.append(f"{write_ratio(value)} for {shown[point]}")
    return ", ".join([answer.name, *cells[:_MAX_POINTS]])
