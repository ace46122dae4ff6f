"""A target's variants, which show what it would be if the checks' findings were real."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._bridges.dispatch import holds_default_sieve
from .._diagnostics.assumptions import Assessment
from .._engine.fitting import LabelledFit
from .._engine.request import Request
from .._engine.statistic import CurveStatistic, Statistic
from .._estimators.judged_fit import JudgedFit
from .._estimators.variants import (
    as_deeper,
    as_flexible,
    as_product_limit,
    entry_adjusted,
    given_covariates,
)
from .._population.cox_model import CoxModel
from .._population.cox_statistic import CoxStatistic
from .._population.entry_adjusted_cox import EntryAdjustedCox
from .target import Part, Target

_NO_LINK = (
    "There is no entry-adjusted variant, as that takes events among people who entered at "
    "different times."
)

# Four times, at these shares of the events, stand for an average over all of them.
_MIDDLES_OF_QUARTERS = (0.125, 0.375, 0.625, 0.875)


class Variants(NamedTuple):
    """Each variant's statistics, which the target combines, and what the checks found."""

    statistics: dict[str, list[Statistic]]
    assessments: dict[str | None, Assessment]  # by group
    notes: list[str]
    failed: list[str]  # the variants that the data did not allow


def pose_variants(request: Request, target: Target) -> Variants:
    """Fit the variants that apply, and say why the others do not."""
    fitted = target.statistics(request)
    problem = fitted[0].labelled.problem
    variants = Variants({"fitted": fitted}, {}, [], [])

    def attempt(name: str, change: Callable[[JudgedFit], JudgedFit]) -> None:
        try:
            variants.statistics[name] = _changed(target, change).statistics(request)
        except ValueError as error:
            variants.failed.append(name)
            variants.notes.append(f"The variant {name!r} could not be fitted. {error}")

    if not problem.columns.width:
        variants.notes.append("There is no flexible variant, as no column has a role.")
    else:
        if holds_default_sieve(problem.learner):
            variants.notes.append(
                "There is no flexible variant, as the fitted bridge holds the sieve already."
            )
        else:
            attempt("flexible", as_flexible)
        attempt("deeper", as_deeper)

    checked = list(map(_fit_to_check, target.parts, fitted))
    adjusted = [_allow_for_entry(request, *pair) for pair in zip(fitted, checked, strict=True)]
    if None in adjusted:
        variants.notes.append(_NO_LINK)
    else:
        variants.statistics["entry_adjusted"] = [one for one in adjusted if one is not None]

    if problem.is_product_limit:
        variants.notes.append("Product-limit is the fitted estimator itself.")
    else:
        attempt("product_limit", as_product_limit)

    for part, judged in zip(target.parts, checked, strict=True):
        assessment = judged.assess(part.labelled.clusters(request))
        if judged is not part.labelled.judged:
            assessment = _for_usual_model(assessment)
        variants.assessments[part.labelled.labels.get("group")] = assessment
    return variants


def _changed(target: Target, change: Callable[[JudgedFit], JudgedFit]) -> Target:
    """Put another fit of the same rows in the place of each of a target's."""

    def changed(labelled: LabelledFit) -> LabelledFit:
        return labelled.replaced_by(change(labelled.judged))._replace(is_reported=False)

    parts = []
    for part in target.parts:
        labelled = changed(part.labelled)
        asked = part.asked
        if isinstance(asked, CoxModel) and labelled.problem.is_product_limit:
            asked = asked._replace(route=None)
        parts.append(Part(labelled, asked))
    others = tuple(map(changed, target.other_groups))
    return replace(target, parts=tuple(parts), other_groups=others)


def _fit_to_check(part: Part, statistic: Statistic) -> JudgedFit:
    """Choose the fit whose checks apply.

    Product-limit assumes that entry is independent, but the usual Cox model only that it is so
    given the predictors. So that model is checked by a bridge which holds them.
    """
    if isinstance(part.asked, CoxModel) and part.labelled.problem.is_product_limit:
        return given_covariates(statistic.sample, part.asked.as_covariates(), part.asked.curves)
    return part.labelled.judged


def _for_usual_model(assessment: Assessment) -> Assessment:
    """Keep the checks that bear on the usual Cox model, which has no bridge and no weights."""
    kept = [check for check in assessment.checks if check.name in ("entry", "onset")]
    return assessment._replace(checks=kept)


def _allow_for_entry(request: Request, fitted: Statistic, checked: JudgedFit) -> Statistic | None:
    labelled = fitted.labelled._replace(is_reported=False)
    if isinstance(fitted, CurveStatistic):
        adjusted = entry_adjusted(labelled.judged, labelled.clusters(request))
        if adjusted is None:
            return None
        return CurveStatistic(labelled.replaced_by(adjusted), fitted.question)

    assert isinstance(fitted, CoxStatistic)
    event_times = fitted.sample.cohort.time[fitted.solver.risk_sets.marked]
    times = np.quantile(event_times, _MIDDLES_OF_QUARTERS, method="lower")
    link = checked.entry_slopes(fitted.solver.whitened.columns, times)
    if link is None:
        return None
    statistic = EntryAdjustedCox(fitted, link)
    statistic.labelled = labelled
    return statistic
