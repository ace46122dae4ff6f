"""Differences and ratios of estimates, and the test that several agree."""

import operator
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._utils.concerns import Concern, warn
from .._utils.rubin import JointEstimates
from .._utils.typing import Flags, Floats
from .._utils.validation import count_of, distinct_texts, preview
from .._utils.wald import WaldResult, no_test
from .estimates import Estimates
from .evidence import Evidence
from .uncertainty import ONLY_STATED, joint_covariance

_FEW_EVENTS = 5  # with this many or fewer, a normal approximation is poor
# A test needs about this many replicates, or sampled units, for each degree of freedom.
REPLICATES_PER_DF = 10
_USE_LOG_RANK = "logrank_test compares groups without relying on their standard errors."


def contrast(first: Estimates, second: Estimates, names: tuple[Any, Any], kind: str) -> Estimates:
    """Subtract one series from another, or divide by it, and raise what that adds to warn of."""
    combined = _combine(first, second, names, kind)
    named = dict(zip(names, (first, second), strict=True))
    concerns = list(combined.concerns)
    added = []
    if combined.std_error_undefined.any():
        where = _describe_points(combined, combined.std_error_undefined)
        message = (
            f"The {kind} has no standard error or interval at {where}: {_why_no_std_error(named)}"
        )
        added.append(Concern(UserWarning, message, "no spread of a contrast"))
        for point in np.flatnonzero(combined.std_error_undefined):
            concerns[point] = concerns[point] + added
    # A curve's first points always have few events, so only the last one is judged.
    reach = _reach(combined)
    last = reach == reach.max()
    added += _few_events_concerns(
        named, last & ~combined.std_error_undefined, "interval is too narrow"
    )
    warn(added)
    return replace(combined, concerns=concerns)


def varying_label(series: Iterable[Estimates]) -> str:
    """Say what tells some series apart: "group" or "estimator"."""
    groups = {one.labels.get("group") for one in series}
    return "group" if len(groups) > 1 else "estimator"


def _reach(series: Estimates) -> Floats:
    """Order the points by how far into follow-up they reach."""
    if series.question.is_quantile:
        return series.question.points
    return series.question.horizons(series.values)


def _require_comparable(first: Estimates, second: Estimates, names: tuple[Any, Any]) -> None:
    """Refuse two series that are not about the same thing."""
    stated = {first.uncertainty.is_stated, second.uncertainty.is_stated}
    # Two groups hold different people, so their standard errors alone do give a contrast's.
    if True in stated and (False in stated or varying_label([first, second]) != "group"):
        raise ValueError(ONLY_STATED)
    if first.question.column == "term":
        same_names = first.question.names == second.question.names
        if not same_names or first.question.references != second.question.references:
            raise ValueError(
                f"{names[0]!r} has the terms {preview(first.question.names)} and {names[1]!r} has "
                f"{preview(second.question.names)}, so they are different models. Name the same "
                "`predictors` for both, and keep only the levels that both have."
            )
    elif first.origin != second.origin:
        origins = distinct_texts([first.origin, second.origin])
        raise ValueError(
            f"{names[0]!r} is conditional on {origins[first.origin]} and {names[1]!r} on "
            f"{origins[second.origin]}, so they describe different populations. Give them the "
            "same `start_time`."
        )


def _combine(first: Estimates, second: Estimates, names: tuple[Any, Any], kind: str) -> Estimates:
    if first.uncertainty.n_imputations > 1:
        pairs = zip(first.by_imputation(), second.by_imputation(), strict=True)
        return Estimates.pool([_combine(*pair, names, kind) for pair in pairs])
    ratio = kind == "ratio"
    name = f"{names[0]} {'/' if ratio else '-'} {names[1]}"
    _require_comparable(first, second, names)
    both = np.array([first.values, second.values])
    no_logarithm = (both.min(axis=0) <= 0) | (both.max(axis=0) == np.inf)
    if ratio and no_logarithm.any():
        raise ValueError(
            f"{name} has no logarithm at {_describe_points(first, no_logarithm)}, where an "
            "estimate is not positive and finite. Leave those points out, or use `difference`."
        )
    with np.errstate(invalid="ignore"):  # two infinite quantiles, which are reported below
        values = first.values / second.values if ratio else first.values - second.values
    uncertainty = first.uncertainty.combine(second.uncertainty, first.values, second.values, ratio)
    too_few_left = uncertainty.n_failed and len(uncertainty.successes(values)) < 2
    if np.isnan(values).any() or too_few_left:
        raise ValueError(
            f"{name} is undefined, as neither curve reaches the quantile. Use a lower `q`."
        )
    if uncertainty.n_failed > max(first.uncertainty.n_failed, second.uncertainty.n_failed):
        warn(uncertainty.concerns())
    return replace(
        first,
        labels=first.labels | {varying_label([first, second]): name},
        values=values,
        uncertainty=uncertainty,
        concerns=list(map(operator.add, first.concerns, second.concerns)),
        inversion=None,
        contrast=kind,
        # The variance may be nearly all that of the group with the fewer clusters.
        df=min(first.df, second.df),
        evidence=_add_evidence(first.evidence, second.evidence),
    )


def _add_evidence(first: Evidence | None, second: Evidence | None) -> Evidence | None:
    if first is None or second is None:
        return None
    of_cause = None
    if first.n_events_of_cause is not None and second.n_events_of_cause is not None:
        of_cause = first.n_events_of_cause + second.n_events_of_cause
    return Evidence(
        n_subjects=first.n_subjects + second.n_subjects,
        n_events=first.n_events + second.n_events,
        n_at_risk=first.n_at_risk + second.n_at_risk,
        n_events_so_far=first.n_events_so_far + second.n_events_so_far,
        std_error_undefined=first.std_error_undefined | second.std_error_undefined,
        n_effective=np.full(len(first.std_error_undefined), np.nan),
        n_events_of_cause=of_cause,
    )


def agreement_test(named: Mapping[Any, Estimates]) -> WaldResult:
    """Test that several series agree at every point where each has a standard error."""
    title = f"Wald test that the {varying_label(named.values())}s agree"
    if all(series.question.is_ratio and series.is_ratio for series in named.values()):
        # Hazard ratios are nearer to normal on the log scale.
        named = {name: series.logarithm() for name, series in named.items()}
    (first_name, first), *rest = named.items()
    gaps = [_combine(other, first, (name, first_name), "difference") for name, other in rest]
    values = np.concatenate([gap.values for gap in gaps])
    by_table = []
    for own in zip(*(gap.by_imputation() for gap in gaps), strict=True):
        with np.errstate(invalid="ignore"):
            within = joint_covariance([gap.uncertainty for gap in own])
        by_table.append(JointEstimates.of(np.concatenate([gap.values for gap in own]), within))
    design_df = min(series.df for series in named.values())
    joint = JointEstimates.pool(by_table)._replace(design_df=design_df)
    covariance = joint.within
    if not (np.isfinite(values).all() and np.isfinite(covariance).all()):
        raise ValueError(
            "A curve does not always reach the quantile, so there is no test. Use a lower `q`."
        )

    # A spread this small beside the estimates is round-off, as when two entries are the same.
    varying = np.sqrt(np.diag(covariance)) > 1e-12 * np.abs(first.values).max()
    undefined = np.any([gap.std_error_undefined for gap in gaps], axis=0)
    used = varying & np.tile(~undefined, len(gaps))
    test = joint.take(used).test(title)

    concerns = []
    # Points at which all entries are equal and fixed, as before any event, say nothing either way.
    differing = np.any([gap.values != 0 for gap in gaps], axis=0)
    lost = undefined & (differing | (test.df == 0))
    if lost.any():
        verb = "leaves out" if test.df else "has no p-value, as it cannot use"
        message = f"The test {verb} {_describe_points(first, lost)}: {_why_no_std_error(named)}"
        concerns.append(Concern(UserWarning, message, "untested points"))
        if test.df == 0:
            test = no_test(title)
    tested = used.reshape(len(gaps), -1).any(axis=0)
    concerns += _few_events_concerns(named, tested, "p-value may be far too small")
    n_behind = min(gap.n_refits for gap in gaps) or first.weights.n_units
    concerns += _unsteady_concerns(test.df, design_df, n_behind, first.n_refits > 0)
    warn(concerns)
    return test


def _describe_points(series: Estimates, flagged: Flags) -> str:
    return f"{series.question.column} {preview(series.question.points[flagged].tolist())}"


def _why_no_std_error(named: Mapping[Any, Estimates]) -> str:
    names = [name for name, series in named.items() if series.std_error_undefined.any()]
    return (
        f"the estimate of {preview(names)} has no standard error there, as happens with no "
        f"events, no survivors, tied times or one cluster. {_USE_LOG_RANK}"
    )


def _few_events_concerns(named: Mapping[Any, Estimates], points: Flags, harm: str) -> list[Concern]:
    """Object if a group has so few events, or survivors, that its spread is itself a guess."""
    if varying_label(named.values()) != "group" or not points.any():
        return []
    concerns = []
    for name, series in named.items():
        if series.evidence is None:
            continue
        n_events = int(series.evidence.n_events_so_far[points].min())
        n_left = int(series.evidence.n_at_risk[points].min())
        if 0 < n_events <= _FEW_EVENTS:
            scarce = f"{count_of(n_events, 'event')} by then"
        elif series.question.is_probability and n_events and n_left <= _FEW_EVENTS:
            scarce = f"{count_of(n_left, 'subject')} still at risk then"
        else:
            continue
        message = (
            f"At one {series.question.column}, the group {name!r} has only {scarce}, so the "
            f"{harm}. {_USE_LOG_RANK}"
        )
        concerns.append(Concern(UserWarning, message, "few events in a group", str(name)))
    return concerns


def _unsteady_concerns(df: int, design_df: float, n_behind: int, refit: bool) -> list[Concern]:
    """Object if a test has more degrees of freedom than its covariance can support."""
    if df > design_df:
        message = (
            f"The test has {df} degrees of freedom, and the design only {design_df:g}, "
            "so there is no p-value. Test at fewer points, or compare restricted means."
        )
        return [Concern(UserWarning, message, "unsteady test")]
    if df <= 1 or n_behind >= REPLICATES_PER_DF * df:
        return []
    advice = "Test at fewer points, or compare restricted means"
    if refit:
        harm = f"{n_behind} replicates, so its p-value is too small"
        advice += ", or raise `n_replicates`"
    else:
        harm = f"{n_behind} sampled units, so its p-value is not reliable"
    message = f"The test has {df} degrees of freedom and only {harm}. {advice}."
    return [Concern(UserWarning, message, "unsteady test")]
