"""Each estimand's answer: its estimates, its verdict, its forest and its sensitivity."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._displays.forest import ForestDisplay
from ..._displays.tables import label_columns, write_intervals, write_ranges
from ..._inference.analysis import AnyEstimand, estimate
from ..._inference.estimates import Estimates
from ..._utils.concerns import gathering
from ..._utils.validation import decimals_for
from ..bootstrap import BootstrapResult
from ..robustness import run_robustness
from ..robustness_result import RobustnessResult
from ..sensitivity import run_sensitivity
from .brief import REFUSALS, Brief, why_not
from .page import Part, draw

_FACTORS = (0.5, 2.0)
_SHOWN = ("product_limit", "fitted", "entry_cox", "envelope")


class Answer(NamedTuple):
    """What was found for one estimand."""

    name: str
    estimand: AnyEstimand
    tables: dict[str, pd.DataFrame]  # the estimates and limits of each variant that is shown
    series: Estimates | None  # by the user's estimator, or else by the usual method
    trust: RobustnessResult | None
    missing: list[str]  # why any part could not be computed

    @property
    def places(self) -> pd.DataFrame:
        """Name each point, in the first columns of a table."""
        assert self.series is not None
        question = self.series.question
        return label_columns(pd.DataFrame({question.column: question.points, **question.notes()}))

    def cells(self, table: pd.DataFrame, *, only_limits: bool = False) -> list[str]:
        """Write estimates with their intervals, to the decimals that suit the answer's own."""
        assert self.series is not None
        digits = None
        if not self.series.is_ratio:
            limits = self.series.limits(0.95, "wald", simultaneous=False)
            digits = decimals_for(np.diff(limits[np.isfinite(limits).all(axis=1)]).ravel())
        if only_limits:
            return write_ranges(table, digits, ratios=self.series.is_ratio)
        return write_intervals(table, "estimate", digits, ratios=self.series.is_ratio)


def find_answer(brief: Brief, name: str, estimand: AnyEstimand) -> Answer:
    """Run `robustness`, which has every estimate, or else make those that can be made."""
    try:
        trust = run_robustness(brief.request, brief.estimator, estimand)
    except REFUSALS as error:
        return _without_envelope(brief, name, estimand, error)
    by_variant = dict(list(trust.summary().groupby("variant", sort=False)))
    tables = {variant: by_variant[variant] for variant in _SHOWN if variant in by_variant}
    return Answer(name, estimand, tables, trust._first, trust, [])


def _without_envelope(brief: Brief, name: str, estimand: AnyEstimand, reason: Exception) -> Answer:
    tables = {}
    series = None
    missing = why_not("The envelope", reason)
    estimators = {} if brief.is_usual else {"product_limit": brief.usual}
    for variant, estimator in (estimators | {"fitted": brief.estimator}).items():
        try:
            (series,) = estimate(brief.request, {None: estimator}, estimand)
        except REFUSALS as error:
            # Whatever stops the user's own estimate has stopped the envelope too.
            missing = why_not(f"The estimate ({brief.title(variant)})", error)
        else:
            tables[variant] = BootstrapResult({None: series}).summary()
    return Answer(name, estimand, tables, series, None, [missing])


def answer_part(brief: Brief, answer: Answer) -> Part:
    """Set the methods side by side, under the verdict."""
    if answer.series is None:
        return Part(answer.name, answer.missing)
    table = answer.places
    for variant, estimates in answer.tables.items():
        # The envelope is a range, and has no estimate of its own.
        table[brief.title(variant)] = answer.cells(estimates, only_limits=variant == "envelope")
    if answer.trust is None:
        return Part(answer.name, answer.missing, table, notes=[_describe(answer.series)])
    trust = answer.trust
    notes = [" ".join([_describe(answer.series), *trust._notes])]
    return Part(answer.name, [trust._verdict_in_words()], table, notes=notes, style=trust.verdict)


def _describe(series: Estimates) -> str:
    result = BootstrapResult({None: series})
    label = result._label()
    if series.contrast:
        label += f" (group {series.labels['group']})"
    return f"{label}, {result._condition()}, with 95% intervals{result._source(always=True)}."


def forest_part(brief: Brief, answer: Answer) -> Part:
    """Draw some hazard ratios by each method, under their terms."""
    headings = answer.places["Term"].to_numpy()
    usual = "fitted" if brief.is_usual else "product_limit"
    rows = [
        table.assign(
            label=brief.title(variant),
            heading=headings,
            place=range(len(table)),
            muted=variant == usual,
        )
        for variant, table in answer.tables.items()
    ]
    table = pd.concat(rows).sort_values("place", kind="stable", ignore_index=True)
    display = ForestDisplay(table=table, label="Hazard ratio, with 95% interval", ratios=True)
    height = 1.2 + 0.28 * (len(table) + len(headings))
    try:
        return Part(
            answer.name, picture=draw(display.plot, "A forest of the hazard ratios", height)
        )
    except REFUSALS as error:
        return Part(answer.name, [why_not("The forest", error)])


def sensitivity_part(brief: Brief, answer: Answer) -> Part:
    """Tabulate an estimate under each factor; one that fails leaves the others."""
    heading = f"Sensitivity: {answer.name}"
    if "fitted" not in answer.tables:
        return Part(heading, ["There is no estimate to vary."])
    found = {1.0: answer.tables["fitted"]}
    missing = []
    for factor in _FACTORS:
        try:
            # Far from 1 a bridge is less steady, which says nothing against the estimate itself.
            with gathering():
                varied = run_sensitivity(brief.request, brief.estimator, answer.estimand, [factor])
                found[factor] = varied.summary()
        except TypeError as error:
            return Part(heading, [why_not("It", error)])
        except ValueError as error:
            missing.append(why_not(f"The factor {factor:g}", error))

    table = answer.places
    for factor in sorted(found):
        table[f"g = {factor:g}"] = answer.cells(found[factor])
    return Part(heading, table=table, notes=missing)
