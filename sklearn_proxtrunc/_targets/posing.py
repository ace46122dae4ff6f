"""From an estimand and an estimator to targets."""

from collections.abc import Sequence
from typing import Any

from .._engine.fitting import LabelledFit, fit_each
from .._engine.request import Request
from .._estimands.column_estimands import AnyEstimand, Difference, HazardRatio
from .._estimands.estimands import Estimand
from .._estimands.question import CurveQuestion
from .._input.labels import find_label
from .._population.cox_model import settle_models
from .._population.outside_ratios import OutsideModel
from .._population.standardise import read_standard
from .target import Part, Target


def read_estimand(request: Request, estimand: AnyEstimand) -> None:
    """Validate an estimand before any fitting, and read any groups that it names."""
    if isinstance(estimand, HazardRatio):
        return
    if not isinstance(estimand, Difference):
        request.question(estimand)
        return
    if request.groups is not None:
        raise ValueError(
            "A Difference names its own groups, so it cannot be split by `by` too. To compare it "
            "across a second column, cross the two: pass its own `estimand`, with by=[first, "
            "second], to compare_groups."
        )
    request.question(estimand.estimand)
    request.read_groups(estimand.by)
    _find_pair(request, estimand)


def pose_targets(
    request: Request, estimator: Any, estimand: AnyEstimand, name: Any = None
) -> list[Target]:
    """Fit an estimator, and return one target, or one for each of the analysis's own groups."""
    return pose_for_fits(request, fit_each(request, estimator, name), estimand)


def pose_for_fits(
    request: Request, fits: Sequence[LabelledFit], estimand: AnyEstimand
) -> list[Target]:
    """Do the same for an estimator that has been fitted already."""
    if isinstance(estimand, Difference):
        return [_difference(request, fits, estimand)]
    return targets_of(request, fits, estimand)


def targets_of(
    request: Request, fits: Sequence[LabelledFit], estimand: Estimand | HazardRatio
) -> list[Target]:
    """Ask the same of each of one estimator's fits."""
    if not isinstance(estimand, HazardRatio):
        return [Target((Part(labelled, CurveQuestion(estimand)),)) for labelled in fits]
    targets = []
    for labelled, model in settle_models(request, fits, estimand):
        asked = OutsideModel(estimand, model.question) if labelled.problem.is_outside else model
        targets.append(Target((Part(labelled, asked),)))
    return targets


def _find_pair(request: Request, estimand: Difference) -> list[str]:
    assert request.groups is not None
    pair = [find_label(label, request.groups, "group") for label in estimand.groups]
    if pair[0] == pair[1]:
        raise ValueError(f"`groups` names {pair[0]!r} twice. Name two different groups.")
    return pair


def _difference(request: Request, fits: Sequence[LabelledFit], estimand: Difference) -> Target:
    by_label = {labelled.labels["group"]: labelled for labelled in fits}
    question = CurveQuestion(estimand.estimand)
    parts = tuple(Part(by_label.pop(label), question) for label in _find_pair(request, estimand))
    standard = read_standard(request, fits, estimand.adjust, estimand.target)
    if standard is None:
        return Target(parts)
    return Target(parts, standard, other_groups=tuple(by_label.values()))
