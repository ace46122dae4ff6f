"""From labelled fits to estimates with intervals."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._estimands.inversion import Inversion
from .._estimands.question import Question
from .._estimators.interface import furthest_first
from .._utils.concerns import Concern, attribute, warn
from .._utils.progress import progress
from .._utils.typing import Floats
from .estimates import Estimates
from .evidence import blind_concern, gather_evidence, lacks_std_error
from .fitting import LabelledFit
from .request import Request
from .resampling import Job, Statistic, run_replicates
from .uncertainty import Linearised, Refits, Uncertainty, describe_source

_UNREACHED = (
    "The curve never reaches the quantile, so it and its standard error are infinite. Use a "
    "lower `q`."
)


def estimate_each(
    request: Request, fits: Sequence[LabelledFit], questions: Question | Sequence[Question]
) -> list[Estimates]:
    """Estimate with each fit under the same random weights, and raise the warnings.

    The fits share one question, or have one each.
    """
    series = estimate_quietly(request, fits, questions)
    raise_concerns(request, fits, [concerns_of(one) for one in series])
    return series


def concerns_of(series: Estimates) -> list[Concern]:
    """List all that there is to warn of in a series."""
    horizons = series.question.horizons(series.values)
    return furthest_first(series.concerns, horizons) + series.uncertainty.concerns()


def estimate_quietly(
    request: Request, fits: Sequence[LabelledFit], questions: Question | Sequence[Question]
) -> list[Estimates]:
    """Do as `estimate_each` does, but leave the warnings to the caller."""
    if isinstance(questions, Question):
        questions = [questions] * len(fits)
    asked = list(zip(fits, questions, strict=True))
    refit = must_refit(request, fits, max(len(question.points) for question in questions))
    series = []
    with progress(len(fits), "Estimates") as advance:
        for labelled, question in asked:
            with labelled.noting_errors():
                series.append(_estimate(request, labelled, question, one_fit=not refit))
            advance(1)
    if refit:
        jobs = [
            labelled.job(question.evaluate, len(question.points)) for labelled, question in asked
        ]
        drawn = refit_each(request, jobs)
        series = [replace(one, uncertainty=own) for one, own in zip(series, drawn, strict=True)]

    for place, labelled in enumerate(fits):
        with labelled.noting_errors():
            series[place].uncertainty.require_interval()
        series[place] = _weigh_evidence(request, labelled, series[place])
    return series


def _weigh_evidence(request: Request, labelled: LabelledFit, series: Estimates) -> Estimates:
    """Add the counts behind a series, and a concern wherever it has no standard error."""
    question = series.question
    std_error = series.uncertainty.std_error
    one_cluster = labelled.in_one_cluster(request)
    evidence = gather_evidence(labelled.judged.fit, question, series.values, std_error, one_cluster)
    concerns = list(series.concerns)
    if not one_cluster:  # which the design's own concern explains
        for point in np.flatnonzero(lacks_std_error(evidence, std_error)).tolist():
            concerns[point] = [*concerns[point], blind_concern(question, evidence, point)]
    return replace(series, evidence=evidence, concerns=concerns)


class Spread(NamedTuple):
    """Standard errors alone, with the words that say where they come from."""

    std_error: Floats
    df: float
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
    refits = None
    if must_refit(request, [labelled], 1):
        (refits,) = refit_each(request, [labelled.job(statistic, n_points)])
        concerns += refits.concerns()
        std_error = refits.std_error
    else:
        parts = [linearise(request, labelled, influence).std_error for influence in influences]
        std_error = np.concatenate(parts)
    if labelled.in_one_cluster(request):
        std_error = np.full(n_points, np.nan)
    raise_concerns(request, [labelled], [concerns])
    df = request.design.degrees_of_freedom(labelled.rows)
    return Spread(std_error, df, describe_source(refits, request.design, [df]))


def must_refit(request: Request, fits: Sequence[LabelledFit], n_points: int) -> bool:
    """Decide whether to refit; raise if one fit is required and will not do."""
    if request.refit:
        return True
    for labelled in fits:
        if labelled.judged.why_no_influence(n_points) is None:
            continue
        if request.refit is None:
            return True
        with labelled.noting_errors():
            labelled.judged.check_influence(n_points)
    return False


def refit_each(request: Request, jobs: Sequence[Job]) -> list[Refits]:
    """Replicate some statistics, under the request's random weights."""
    drawn = run_replicates(jobs, request.random_weights, request.n_replicates, request.n_jobs)
    return [Refits(replicates.values, replicates.errors) for replicates in drawn]


def linearise(request: Request, labelled: LabelledFit, influence: Floats) -> Linearised:
    """Turn the influence of a fit's own rows into that of the whole cohort's sampled units."""
    seed = request.random_weights.seed
    if labelled.standardised is not None and labelled.rows is not None:
        influence = labelled.standardised.influence(influence, labelled.rows)
    if labelled.rows is None or labelled.standardised is not None:
        return Linearised(request.design.deviations(influence), seed, request.n_replicates)
    if request.design.is_simple:
        return Linearised(influence, seed, request.n_replicates, labelled.rows)
    for_everyone = np.zeros((len(request.cohort), influence.shape[1]))
    for_everyone[labelled.rows] = influence
    deviations = request.design.deviations(for_everyone)
    own = (
        labelled.rows if request.design.clusters is None else request.design.clusters[labelled.rows]
    )
    units = np.union1d(own, np.flatnonzero(deviations.any(axis=1)))
    return Linearised(deviations[units], seed, request.n_replicates, units)


def raise_concerns(
    request: Request, fits: Sequence[LabelledFit], concerns: Sequence[list[Concern]]
) -> None:
    """Raise the request's concerns, and then each fit's under its name."""
    unnamed = []
    by_name: dict[str, list[Concern]] = {}
    for labelled, own in zip(fits, concerns, strict=True):
        if labelled.name is None:
            unnamed += own
        else:
            by_name.setdefault(labelled.name, []).extend(own)
    warn(request.concerns + unnamed + attribute(by_name))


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
    if not one_fit:
        doubts = judged.tail_concerns(question)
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
        df=request.design.degrees_of_freedom(labelled.rows),
        entry_lag=judged.fit.sample.entry_lag,
        standardised=None if labelled.standardised is None else labelled.standardised.description,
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
