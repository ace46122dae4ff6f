"""How much data stands behind each estimate, and where there is too little for a standard error.

A standard error measures how an estimate moves when subjects are reweighted. Where nobody has had
the event, or everybody has, or all subjects share one cluster, no reweighting moves it. The result
is then 0, which reads as certainty and is only a lack of evidence.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.fit import Fit
from .._core.question import Question
from .._core.sample import Sample
from .._utils.concerns import Concern
from .._utils.typing import Flags, Floats, Positions

NO_SPREAD = 1e-10  # a standard error this small, beside its estimate, is round-off
_ADVICE = "To compare groups, use logrank_test."


class Evidence(NamedTuple):
    """The counts behind one series of estimates. The arrays have one value for each point."""

    n_subjects: int
    n_events: int
    n_at_risk: Positions
    n_events_so_far: Positions  # those that the estimand counts, up to each horizon
    std_error_undefined: Flags  # whether the data cannot show the estimate's spread
    n_effective: Floats  # the subjects behind an exact interval in its place, or else NaN
    n_events_of_cause: int | None = None  # if the estimand asks about one

    @staticmethod
    def pool(by_table: Sequence["Evidence"]) -> "Evidence":
        """Average the counts, which differ if the groups' labels were imputed."""

        def mean_count(name: str) -> Any:
            counts = [getattr(evidence, name) for evidence in by_table]
            return None if counts[0] is None else np.mean(counts, axis=0).round().astype(np.intp)

        return Evidence(
            n_subjects=int(mean_count("n_subjects")),
            n_events=int(mean_count("n_events")),
            n_at_risk=mean_count("n_at_risk"),
            n_events_so_far=mean_count("n_events_so_far"),
            std_error_undefined=np.any(
                [evidence.std_error_undefined for evidence in by_table], axis=0
            ),
            n_effective=np.mean([evidence.n_effective for evidence in by_table], axis=0),
            n_events_of_cause=mean_count("n_events_of_cause"),
        )


def count_evidence(
    sample: Sample, question: Question, values: Floats, undefined: Flags
) -> Evidence:
    """Count the subjects and events behind some estimates, none of which has exact limits."""
    cohort = sample.cohort
    horizons = question.horizons(values)
    counted = sample.risk_sets.marked
    if question.cause is not None:
        counted = sample.has_cause(question.cause)
    event_times = np.sort(cohort.time[counted])
    so_far = np.searchsorted(event_times, horizons + cohort.tolerance, "right")
    at_risk = cohort.shown_at_risk(horizons)
    if not sample.truncated:
        at_risk = len(cohort) - np.searchsorted(np.sort(cohort.time), horizons - cohort.tolerance)
    n_effective = np.full(len(values), np.nan)
    of_cause = None if question.cause is None else len(event_times)
    n_events = int(cohort.event.sum())
    return Evidence(len(cohort), n_events, at_risk, so_far, undefined, n_effective, of_cause)


def weigh_curve_evidence(
    fit: Fit, question: Question, values: Floats, std_error: Floats, one_cluster: bool
) -> Evidence:
    """Count subjects and events, and find where a curve has no usable standard error."""
    sample = fit.sample
    scale = 1.0 if question.is_probability else np.abs(values)
    flat = np.isfinite(values) & (std_error <= NO_SPREAD * scale)
    evidence = count_evidence(sample, question, values, flat | one_cluster)

    # Everyone is event-free at the origin by definition, so there the certainty is real.
    horizons = question.horizons(values)
    so_far = evidence.n_events_so_far
    known = (so_far == 0) & (horizons <= sample.origin + sample.cohort.tolerance)
    evidence.std_error_undefined[known] = False

    if question.is_probability and not one_cluster:
        at_an_end = np.minimum(values, 1 - values) <= NO_SPREAD
        for point in np.flatnonzero(evidence.std_error_undefined & at_an_end):
            evidence.n_effective[point] = _effective_size(fit, horizons[point], so_far[point])
    return evidence


def _effective_size(fit: Fit, horizon: float, n_events: int) -> float:
    """Find how many subjects, all followed throughout, would give as much evidence."""
    sample = fit.sample
    cohort = sample.cohort
    weight = fit.weights[:, 0]
    efficiency = weight.sum() ** 2 / (len(weight) * (weight @ weight))
    if n_events == 0:
        # This is the mean number at risk, which makes the limit exact for a constant hazard.
        start = np.maximum(cohort.entry, sample.origin) if sample.truncated else sample.origin
        exposure = np.clip(np.minimum(cohort.time, horizon) - start, 0, None)
        return float(efficiency * exposure.sum() / (horizon - sample.origin))
    # Otherwise the curve has reached 0. The last few at risk stand for the share that was left.
    levels = fit.product_limit.until(horizon).levels[:, 0]
    if levels[-1] > 0:
        return np.nan
    last_step = np.count_nonzero(levels) - 1
    return float(efficiency * sample.risk_sets.n_at_risk[last_step] / levels[last_step])


def lacks_std_error(evidence: Evidence, std_error: Floats) -> Flags:
    """Flag the points with no standard error, but not the ends of an informative curve.

    Every curve starts before its first event, and exact limits say all that is needed there.
    """
    if ((std_error > 0) & ~evidence.std_error_undefined).any():
        return evidence.std_error_undefined & np.isnan(evidence.n_effective)
    return evidence.std_error_undefined


def no_std_error_concern(question: Question, evidence: Evidence, point: int) -> Concern:
    """Say why a point has no standard error."""
    where = f"{question.column} {question.points[point]:.10g}"
    if question.is_quantile:
        cause = (
            f"At {where}, the curve passes the quantile in one step, as when many events are tied"
        )
    elif evidence.n_events_so_far[point] == 0:
        kind = "event" if question.cause is None else "such event"
        cause = f"There is no {kind} up to {where}"
    elif evidence.n_at_risk[point] == 0 or np.isfinite(evidence.n_effective[point]):
        cause = f"By {where}, everyone at risk has had the event"
    else:
        cause = f"At {where}, the estimate is the same however the subjects are weighted"
    if np.isfinite(evidence.n_effective[point]):
        limits = (
            f"Its limits are exact binomial ones, for {evidence.n_effective[point]:.3g} subjects."
        )
    else:
        limits = "Its limits are NaN."
    message = f"{cause}, so the estimate has no standard error. {limits} {_ADVICE}"
    return Concern(UserWarning, message, "no spread")
