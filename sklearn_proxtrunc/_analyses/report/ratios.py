"""Hazard ratios: crude beside adjusted, the test of proportional hazards, and the forest."""

import functools
import textwrap
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._displays.forest import ForestDisplay
from ..._displays.tables import write_pvalue
from ..._estimators.product_limit import uncorrected
from ..._inference.analysis import pool, pool_tables
from ..._inference.estimates import Estimates
from ..._inference.estimation import estimate_quietly
from ..._inference.fitting import fit_everyone
from ..._inference.request import Request
from ..._regression.hazard_ratio import HazardRatio, settle_models
from ..._regression.model import CoxModel
from ..._regression.regressor import FittedCox
from ..._regression.reports import drift_test
from ..._regression.statistic import cox_statistic
from ..._utils.concerns import gathering
from .answers import Answer
from .brief import REFUSALS, Brief
from .cells import are_too_wide, as_table
from .page import Part, draw
from .terms import name_term

_LABEL_WIDTH = 36  # in letters; a longer label would leave the forest no room


class _Extras(NamedTuple):
    """What one method adds to an answer."""

    model: CoxModel
    crude: list[Estimates]
    whole: FittedCox | None  # with the scores for a drift over time, if the fit can show one

    @staticmethod
    def pool(by_table: list["_Extras"]) -> "_Extras":
        """Pool the estimates, and keep the first table's model."""
        crude, whole = pool([(one.crude, one.whole) for one in by_table])
        return _Extras(by_table[0].model, crude, whole)


def ratio_parts(brief: Brief, answer: Answer) -> list[Part]:
    """Set each method's crude ratios beside its adjusted ones, and test proportionality."""
    extras = {}
    missing = []
    for variant in brief.methods.keys() & answer.by_method.keys():
        try:
            with gathering():  # the answer itself has raised what there is to say of these fits
                analyse = functools.partial(_estimate, brief, answer, variant)
                extras[variant] = pool_tables(brief.request, analyse)
        except REFUSALS as error:
            missing.append(brief.why_not(f"The crude ratios ({brief.title(variant)})", error))
    extras = {variant: extras[variant] for variant in brief.methods if variant in extras}

    parts = []
    if missing or any(own.crude for own in extras.values()):
        parts.append(_crude_part(brief, answer, extras, missing))
    if any(own.whole for own in extras.values()):
        parts.append(_drift_part(brief, answer, extras))
    return parts


def _estimate(brief: Brief, answer: Answer, variant: str, request: Request) -> _Extras:
    """Estimate all that one method adds together, so that any refits are shared."""
    assert isinstance(answer.estimand, HazardRatio)
    estimand = replace(answer.estimand, horizon=answer.by_method[variant].question.horizon)
    is_usual = variant == "product_limit" or brief.is_usual
    # It must be the answer's own model. `robustness` makes the usual one from the user's fit.
    base = fit_everyone(request, brief.estimator if answer.trust else brief.ratio_methods[variant])
    ((fitted, model),) = settle_models(request, [base], estimand)
    fitted = replace(fitted, is_reported=False)  # the answer itself has been cross-checked
    if is_usual:
        fitted = replace(uncorrected(fitted), checked=None)
        model = model._replace(route=None)

    statistics = [cox_statistic(fitted, alone) for alone in _each_alone(brief, model, is_usual)]
    can_drift = not fitted.fit.assumes_proportional_hazards
    whole = [cox_statistic(fitted, model, with_drift=True)] if can_drift else []
    series = estimate_quietly(request, [one.solve(request)[0] for one in statistics + whole])
    crude = [one.combine([own]) for one, own in zip(statistics, series, strict=False)]
    return _Extras(model, crude, FittedCox.of(whole[0], series[-1]) if whole else None)


def _each_alone(brief: Brief, model: CoxModel, is_usual: bool) -> list[CoxModel]:
    """Make a model of each term that is no interaction.

    A correction is costly, so it takes only the groups' own terms, if the model has those.
    """
    by_term = model.terms.by_term()
    if len(by_term) == 1 and model.stratified is None:
        return []
    sources = {term: model.terms.coefficients[own[0]].sources for term, own in by_term.items()}
    exposures = set(brief.grouped.named_columns(brief.grouped.by))
    terms = [term for term, columns in sources.items() if len(columns) == 1]
    if not is_usual:
        terms = [term for term in terms if exposures >= set(sources[term])] or terms
    return [model.with_only(by_term[term]) for term in terms]


def _crude_part(
    brief: Brief, answer: Answer, extras: dict[str, _Extras], missing: list[str]
) -> Part:
    table = pd.DataFrame({"Term": [row.label for row in answer.rows]})
    names = [row.name for row in answer.rows]
    crude_columns = []
    for variant, own in extras.items():
        cells: dict[str, str] = {}
        for series in own.crude:
            cells |= dict(zip(series.question.names, answer.cells(series), strict=True))
        crude_columns.append(f"{brief.title(variant)}: crude")
        table[crude_columns[-1]] = [cells.get(name, "") for name in names]
        table[f"{brief.title(variant)}: adjusted"] = answer.cells(answer.by_method[variant])
        brief.record.crude.add(answer.name)

    # A crude ratio is under no condition, so it cannot share a row with one that is.
    lines = []
    for row, line in zip(answer.rows, table.to_dict("records"), strict=True):
        crude = {column: line[column] for column in crude_columns}
        if row.condition and any(crude.values()):
            lines.append(dict.fromkeys(line, "") | crude | {"Term": row.caption})
            lines.append(line | dict.fromkeys(crude, ""))
        else:
            lines.append(line)
    note = "A crude ratio is from a model of that term alone, and an adjusted one of them all."
    if len({sum(len(one.values) for one in own.crude) for own in extras.values()}) > 1:
        note += " The correction gives crude ratios only for the groups that are compared."
    heading = f"{answer.name}: crude and adjusted"
    return Part(heading, missing, pd.DataFrame(lines), notes=[note], style="wide")


def _drift_part(brief: Brief, answer: Answer, extras: dict[str, _Extras]) -> Part:
    terms = next(iter(extras.values())).model.terms
    places = {name_term(terms, term, brief.words): own for term, own in terms.by_term().items()}
    if len(places) > 1:
        places["All terms"] = list(range(len(terms.names)))
    table = pd.DataFrame({"Term": list(places)})
    for variant, (_, _, whole) in extras.items():
        if whole is not None:
            tests = (drift_test(*whole[:3], own, "") for own in places.values())
            table[f"{brief.title(variant)}: p"] = [write_pvalue(test.pvalue) for test in tests]
    brief.record.drift.add(answer.name)
    note = (
        "A small p shows that a ratio changes over time. It is then an average over the follow-up."
    )
    return Part(f"{answer.name}: test of proportional hazards", table=table, notes=[note])


def forest_part(brief: Brief, answer: Answer) -> Part:
    """Draw some hazard ratios by each method, under their terms."""
    headings = [textwrap.fill(row.label, _LABEL_WIDTH) for row in answer.rows]
    is_withheld = np.array([row.is_withheld for row in answer.rows])
    rows = []
    for variant, series in answer.by_method.items():
        own = as_table(series)
        # An interval that says nothing would squeeze all the others into one point.
        own.loc[is_withheld | are_too_wide(series, own), ["estimate", "ci_lower", "ci_upper"]] = (
            np.nan
        )
        rows.append(
            own.assign(
                label=brief.title(variant),
                heading=headings,
                place=range(len(headings)),
                muted=variant != "fitted",
            )
        )
    table = pd.concat(rows).sort_values("place", kind="stable", ignore_index=True)
    display = ForestDisplay(table=table, label="Hazard ratio, with 95% interval", ratios=True)
    n_lines = max(heading.count("\n") for heading in headings) + 1
    height = 1.2 + (0.21 + 0.07 * n_lines) * (len(table) + len(headings))
    try:
        return Part(
            answer.name, picture=draw(display.plot, "A forest of the hazard ratios", height)
        )
    except REFUSALS as error:
        return Part(answer.name, [brief.why_not("The forest", error)])
