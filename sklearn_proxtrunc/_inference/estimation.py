"""From statistics to estimates, with intervals from one fit or from refits, and with concerns."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._estimators.fitted import NamedFit, furthest_first
from .._utils.concerns import Concern, warn
from .._utils.progress import progress
from .._utils.typing import Floats
from .estimates import Estimates
from .evidence import lacks_std_error
from .noise import inflation_concerns
from .one_fit import from_one_fit, linearise
from .request import Request
from .resampling import RandomWeights, Replication, check_replicates, run_replicates
from .statistic import Statistic
from .uncertainty import Refits, Stated, Uncertainty, describe_design, describe_source


def estimate_each(request: Request, statistics: Sequence[Statistic]) -> list[Estimates]:
    """Estimate each statistic under the same random weights, and raise the warnings."""
    series = estimate_quietly(request, statistics)
    for statistic, own in zip(statistics, series, strict=True):
        raise_concerns(statistic.fitted, concerns_of(own))
    return series


def estimate_quietly(request: Request, statistics: Sequence[Statistic]) -> list[Estimates]:
    """Do as `estimate_each` does, but leave the warnings to the caller."""
    # If one statistic takes refits then all do, with the same weights, so that they can still be
    # subtracted. An estimator that states its own standard errors takes no part in that.
    refit = False
    stated = {}
    for place, statistic in enumerate(statistics):
        check_replicates(request.n_replicates, statistic.n_points)
        with statistic.fitted.noting_errors():
            if (own := _stated_uncertainty(request, statistic)) is not None:
                stated[place] = own
            else:
                refit |= _must_refit(request, statistic.why_no_influence())
    counts = any(statistic.fitted.problem.resamples_rows for statistic in statistics)
    weights = request.random_weights(refit=refit, counts=counts)

    series = []
    with progress(len(statistics), "Estimates") as advance:
        for place, statistic in enumerate(statistics):
            with statistic.fitted.noting_errors():
                one_fit = not refit and place not in stated
                series.append(_estimate(request, statistic, weights, one_fit=one_fit))
            advance(1)
    uncertainties: dict[int, Uncertainty] = dict(stated)
    if refit:
        places = [place for place in range(len(statistics)) if place not in stated]
        replications = [_replication_of(statistics[place]) for place in places]
        uncertainties.update(zip(places, _refit_each(request, replications, weights), strict=True))
    for place, uncertainty in uncertainties.items():
        series[place] = replace(series[place], uncertainty=uncertainty)

    for place, statistic in enumerate(statistics):
        with statistic.fitted.noting_errors():
            series[place].uncertainty.require_interval()
        series[place] = _weigh_evidence(request, statistic, series[place])
    return series


def _stated_uncertainty(request: Request, statistic: Statistic) -> Stated | None:
    """Take an estimator's own standard errors, unless they would ignore clusters or strata."""
    if request.refit or not request.design.is_simple:
        return None
    errors = statistic.stated_std_error()
    return None if errors is None else Stated(errors)


def _must_refit(request: Request, obstacle: str | None) -> bool:
    """Decide whether to refit; raise if one fit is required and an `obstacle` rules that out."""
    if request.refit is None:
        return obstacle is not None
    if obstacle is not None and not request.refit:
        raise ValueError(
            f"refit=False takes each row's influence, which is not available with {obstacle}. Use "
            "refit=True, which fits the estimator anew in each replicate."
        )
    return bool(request.refit)


def _estimate(
    request: Request, statistic: Statistic, weights: RandomWeights, *, one_fit: bool
) -> Estimates:
    """Estimate. Unless intervals come from `one_fit`, the replicates are left to the caller."""
    fitted = statistic.fitted
    uncertainty: Uncertainty
    if one_fit:
        # The influence comes first, as PEB then has its estimates from the same sweeps.
        uncertainty, inversion, doubts = from_one_fit(request, statistic)
        values = statistic.values()
    else:
        uncertainty = Refits(np.empty((0, statistic.n_points)), [])
        inversion = None
        values = statistic.values()
        doubts = statistic.doubts_under_refits()
    shared = statistic.shared_concerns(request)
    by_point = statistic.concerns_by_point(request, values)
    sample = statistic.sample
    censoring = fitted.problem.censoring
    return Estimates(
        labels=fitted.labels,
        question=statistic.question,
        values=values,
        uncertainty=uncertainty,
        concerns=[shared + own + doubt for own, doubt in zip(by_point, doubts, strict=True)],
        origin=sample.origin,
        weights=weights,
        truncated=sample.truncated,
        followed=sample.enrolled if statistic.question.is_probability else None,
        n_gone_in_lag=request.cohort.n_gone_within(sample.entry_lag),
        inversion=inversion,
        df=request.design.degrees_of_freedom(fitted.rows),
        entry_lag=sample.entry_lag,
        standardised=None if fitted.standardised is None else fitted.standardised.description,
        grouped_by=request.named_groups,
        censoring="" if censoring is None else censoring.describe(),
    )


def _replication_of(statistic: Statistic) -> Replication:
    recipe = statistic.recipe()
    return Replication.of(
        statistic.fitted, recipe, statistic.n_points, takes_batches=statistic.takes_batches
    )


def _refit_each(
    request: Request, replications: Sequence[Replication], weights: RandomWeights
) -> list[Refits]:
    """Replicate some statistics, under the same random weights."""
    drawn = run_replicates(replications, weights, request.n_replicates, request.n_jobs)
    return [Refits(replicates.values, replicates.errors) for replicates in drawn]


def _weigh_evidence(request: Request, statistic: Statistic, series: Estimates) -> Estimates:
    """Add the counts behind a series, and the concerns that its standard errors reveal."""
    std_error = series.uncertainty.std_error
    evidence = statistic.evidence(request, series.values, std_error)
    disagreements = statistic.cross_check(request, std_error)
    inflated = inflation_concerns(request, statistic, series)
    by_point = zip(series.concerns, disagreements, inflated, strict=True)
    concerns = [own + disagreement + noise for own, disagreement, noise in by_point]
    # The design's own concern explains a fit that is all in one cluster.
    if not request.design.in_one_cluster(statistic.fitted.rows):
        for point in np.flatnonzero(lacks_std_error(evidence, std_error)).tolist():
            concerns[point] += statistic.explain_no_std_error(evidence, point)
    return replace(series, evidence=evidence, concerns=concerns)


def concerns_of(series: Estimates) -> list[Concern]:
    """List all that there is to warn of in a series."""
    horizons = series.question.horizons(series.values)
    return furthest_first(series.concerns, horizons) + series.uncertainty.concerns()


def raise_concerns(fitted: NamedFit, concerns: Iterable[Concern]) -> None:
    """Raise some concerns under a fit's name, unless they have one already."""
    group = fitted.labels.get("group")
    warn(one if one.about else one._replace(about=fitted.name, group=group) for one in concerns)


class Spread(NamedTuple):
    """Standard errors alone, with the words that say where they come from."""

    std_error: Floats
    df: float
    source: str


def spread_of(
    request: Request, fitted: NamedFit, replication: Replication, influences: Iterable[Floats]
) -> Spread:
    """Measure the spread of a statistic with too many points to keep, and raise the warnings.

    `influences` yields the influence of a few points at a time, and is read only if one fit
    will do.
    """
    concerns = fitted.shared_concerns(request.design)
    refits = None
    if _must_refit(request, fitted.problem.why_no_influence()):
        (refits,) = _refit_each(request, [replication], request.random_weights(refit=True))
        concerns += refits.concerns()
        std_error = refits.std_error
    else:
        parts = [linearise(request, fitted, influence).std_error for influence in influences]
        std_error = np.concatenate(parts)
    if request.design.in_one_cluster(fitted.rows):
        std_error = np.full(replication.n_points, np.nan)
    raise_concerns(fitted, concerns)
    df = request.design.degrees_of_freedom(fitted.rows)
    source = describe_source(refits, always=False) + describe_design(request.design, [df])
    return Spread(std_error, df, source)
