"""From labelled fits to estimates with intervals."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._estimands.inversion import Inversion
from .._estimands.question import Question
from .._estimators.interface import furthest_first
from .._utils.concerns import Concern, attribute, warn
from .._utils.typing import Floats
from .estimates import Estimates
from .fitting import LabelledFit
from .request import Request
from .resampling import Statistic, run_replicates
from .uncertainty import Linearised, Refits, Uncertainty, describe_source

_UNREACHED = (
    "The curve never reaches the quantile, so it and its standard error are infinite. Use a "
    "lower `q`."
)


def estimate_each(
    request: Request, fits: Sequence[LabelledFit], question: Question
) -> list[Estimates]:
    """Estimate with each fit under the same random weights, and raise the warnings."""
    n_points = len(question.points)
    refit = must_refit(request, fits, n_points)
    series = []
    for labelled in fits:
        with labelled.noting_errors():
            series.append(_estimate(request, labelled, question, one_fit=not refit))
    if refit:
        drawn = refit_each(request, fits, question.evaluate, n_points)
        series = [replace(one, uncertainty=own) for one, own in zip(series, drawn, strict=True)]

    concerns = []
    for labelled, one in zip(fits, series, strict=True):
        own = furthest_first(one.concerns, question.horizons(one.values))
        with labelled.noting_errors():
            own += one.uncertainty.concerns()
        concerns.append(own)
    raise_concerns(request, fits, concerns)
    return series


class Spread(NamedTuple):
    """Standard errors alone, with the words that say where they come from."""

    std_error: Floats
    source: str


def spread_of(
    request: Request,
    labelled: LabelledFit,
    statistic: Statistic,
    influences: Iterable[Floats],
    n_points: int,
) -> Spread:
    """Measure the spread of a statistic with too many points to keep, and raise the warnings.

    `influences` yields the influence of a few points at a time, and is read only if one fit
    will do.
    """
    concerns = labelled.shared_concerns(request)
    if must_refit(request, [labelled], 1):
        (refits,) = refit_each(request, [labelled], statistic, n_points)
        concerns += refits.concerns()
        spread = Spread(refits.std_error, describe_source(refits, request.design))
    else:
        errors = [linearise(request, labelled, influence).std_error for influence in influences]
        spread = Spread(np.concatenate(errors), describe_source(None, request.design))
    raise_concerns(request, [labelled], [concerns])
    return spread


def must_refit(request: Request, fits: Sequence[LabelledFit], n_points: int) -> bool:
    """Decide whether to refit; raise if one fit is required and will not do."""
    stratified = request.design.strata is not None
    if request.refit and stratified:
        raise ValueError(
            "`strata` needs refit=False, as random weights cannot keep each stratum's size. To "
            "refit, leave `strata` out, which as a rule makes the intervals a little too wide."
        )
    if request.refit:
        return True
    for labelled in fits:
        reason = labelled.judged.why_no_influence(n_points)
        if reason is None:
            continue
        if stratified:
            raise ValueError(
                f"`strata` needs refit=False, which is not available with {reason}. Use "
                "refit=True and leave `strata` out, which as a rule makes the intervals a "
                "little too wide."
            )
        if request.refit is None:
            return True
        with labelled.noting_errors():
            labelled.judged.check_influence(n_points)
    return False


def refit_each(
    request: Request, fits: Sequence[LabelledFit], statistic: Statistic, n_points: int
) -> list[Refits]:
    """Replicate a statistic of each fit, under the request's random weights."""
    problems = [(labelled.judged.fit.problem, labelled.rows) for labelled in fits]
    drawn = run_replicates(
        problems, statistic, n_points, request.random_weights, request.n_replicates, request.n_jobs
    )
    return [Refits(replicates.values, replicates.errors) for replicates in drawn]


def linearise(request: Request, labelled: LabelledFit, influence: Floats) -> Linearised:
    """Turn the influence of a fit's own rows into that of the whole cohort's sampled units."""
    if labelled.rows is not None:
        own = influence
        influence = np.zeros((len(request.cohort), own.shape[1]))
        influence[labelled.rows] = own
    deviations = request.design.deviations(influence)
    return Linearised(deviations, request.random_weights.seed, request.n_replicates)


def raise_concerns(
    request: Request, fits: Sequence[LabelledFit], concerns: Sequence[list[Concern]]
) -> None:
    """Raise the request's concerns, and then each fit's under its name."""
    unnamed = []
    by_name: dict[str, list[Concern]] = {}
    for labelled, own in zip(fits, concerns, strict=True):
        if "group" in labelled.labels:
            # Each group has its own figures and ways out, so groups never share a message.
            own = [_within(labelled.labels["group"], concern) for concern in own]
        if labelled.name is None:
            unnamed += own
        else:
            by_name.setdefault(labelled.name, []).extend(own)
    warn(request.concerns + unnamed + attribute(by_name))


def _within(group: str, concern: Concern) -> Concern:
    if not concern.cause:
        return concern
    return concern._replace(cause=f"{concern.cause} in {group}")


def _estimate(
    request: Request, labelled: LabelledFit, question: Question, *, one_fit: bool
) -> Estimates:
    """Estimate. Unless intervals come from `one_fit`, the replicates are left to the caller."""
    judged = labelled.judged
    uncertainty: Uncertainty = Refits(np.empty((0, len(question.points))), [])
    inversion = None
    doubts: list[list[Concern]] = [[] for _ in question.points]
    if one_fit:
        # The influence comes first, as PEB then has its estimates from the same sweeps.
        uncertainty, inversion, doubts = _from_one_fit(request, labelled, question)
    values = judged.estimate(question)
    shared = labelled.shared_concerns(request)
    by_point = judged.concerns_by_point(question, values)
    return Estimates(
        labels=labelled.labels,
        question=question,
        values=values,
        uncertainty=uncertainty,
        concerns=[shared + own + doubt for own, doubt in zip(by_point, doubts, strict=True)],
        origin=judged.fit.sample.origin,
        truncated=judged.fit.sample.truncated,
        rows=labelled.rows,
        inversion=inversion,
    )


def _from_one_fit(
    request: Request, labelled: LabelledFit, question: Question
) -> tuple[Linearised, Inversion | None, list[list[Concern]]]:
    """Return the uncertainty that the influence gives, and each point's doubts about it."""
    influence, inversion = labelled.judged.influence(question)
    doubts = labelled.judged.influence_concerns(question, influence)
    uncertainty = linearise(request, labelled, influence)
    if inversion is None:
        return uncertainty, None, doubts

    # So far this is the uncertainty of survival at each quantile. The curve's slope there
    # turns it into that of the quantile itself.
    inversion = inversion._replace(errors=uncertainty.std_error)
    slopes = inversion.slopes()
    for point in np.flatnonzero(np.isnan(slopes)):
        doubts[point].append(Concern(UserWarning, _UNREACHED))
    return replace(uncertainty, influence=uncertainty.influence * slopes), inversion, doubts
