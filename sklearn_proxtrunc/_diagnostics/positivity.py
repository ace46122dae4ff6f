"""Too little data: empty or thin risk sets, one heavy subject, and curves that rise."""

from typing import Any, NamedTuple

import numpy as np

from .._core.fit import Fit, Problem
from .._core.question import Question
from .._core.sample import Sample
from .._data.cohort import Cohort
from .._survival.cap import WeightCap
from .._survival.curves import Curve, never_rising
from .._utils.concerns import Concern, PositivityWarning
from .._utils.typing import Floats
from .._utils.validation import describe_rows, point_to
from .advice import FEWER_COLUMNS, later_start

_THIN_RISK_SET = 10
_THIN_PER_COLUMN = 5
_FULL_RISK_SET = 50
_FEW_SUBJECTS = 10
MAX_WEIGHT_SHARE = 0.1
# In a small cohort even equal weights are large shares, so a share must also be this many
# times what the row's sampling weight alone would give it.
_MAX_WEIGHT_RATIO = 10
_MAX_CAPPED_SHARE = 0.05
_MAX_CAPPED_RATIO = 50
LEAST_COVERAGE = 0.9  # of follow-up, for weighting; below it, the bias in simulations passed 0.01
_MAX_GAP = 0.05  # between an estimate and the nearest curve that never rises


class Breaks(NamedTuple):
    """The times at which nobody is at risk, on either side of the bulk of the cohort."""

    first: float | None  # the first before the bulk
    before: float | None  # the last before it
    after: float | None
    first_late_row: int  # the rows from this one on enter after the later break


def find_breaks(cohort: Cohort) -> Breaks:
    """Split a cohort wherever nobody is at risk, and find the ends of its largest part."""
    # Someone censored at t is known to outlive t, and so links up with an entrant at t.
    reach = np.maximum.accumulate(cohort.time + ~cohort.event * cohort.tolerance / 2)
    after_a_break = 1 + np.flatnonzero(reach[:-1] <= cohort.entry[1:])
    bounds = np.concatenate([[0], after_a_break, [len(cohort)]])
    sizes = np.diff(bounds)
    largest = np.flatnonzero(sizes == sizes.max())[-1]
    first, end = bounds[largest : largest + 2].tolist()
    before = float(reach[first - 1]) if first else None
    after = float(reach[end - 1]) if end < len(cohort) else None
    earliest = float(reach[bounds[1] - 1]) if first else None
    return Breaks(earliest, before, after, end)


def late_entrant_concerns(sample: Sample, breaks: Breaks) -> list[Concern]:
    """Name those who enter after nearly everyone else has left."""
    if breaks.after is None:
        return []
    cohort = sample.cohort
    end = breaks.first_late_row
    message = (
        f"Nobody is left at risk at time {sample.rounded(breaks.after):g}, so nothing links the "
        f"curve to those who enter later: {describe_rows(np.bincount(cohort.rows[end:]) > 0)}. "
        "Remove those rows, unless their times are wrong."
    )
    return [Concern(PositivityWarning, message, "late entrants")]


def risk_set_concerns(sample: Sample, breaks: Breaks, n_columns: int = 0) -> list[Concern]:
    """Object if the risk set empties, or nearly so, before the bulk of the cohort has entered."""
    cohort = sample.cohort
    risk_sets = sample.risk_sets
    sizes = sample.risk_sets.n_at_risk
    # Thin means small for the model, and far smaller than the risk sets that follow.
    later = np.maximum.accumulate(sizes[::-1])[::-1]
    thin = sizes < min(_THIN_RISK_SET + _THIN_PER_COLUMN * n_columns, _FULL_RISK_SET)
    thin &= later >= np.maximum(_FULL_RISK_SET, 5 * sizes)
    thin &= risk_sets.times < (breaks.after or np.inf)
    if breaks.before is None and not thin.any():
        return []
    times = np.concatenate([cohort.entry, cohort.time])
    last = max(breaks.before or 0.0, risk_sets.times[thin].max(initial=0.0))
    start = sample.rounded(times[times > last + cohort.tolerance].min(), direction=1)
    way_out = later_start(sample, start)
    if breaks.first is not None:
        message = (
            f"Nobody is left at risk at time {sample.rounded(breaks.first):g}, although others "
            f"enter later, so nothing links the curve across that time. {way_out}."
        )
    else:
        first = np.flatnonzero(thin)[sizes[thin].argmin()]
        message = (
            f"The event at time {sample.rounded(risk_sets.times[first]):g} has only {sizes[first]} "
            "at risk, so a handful of early entrants set the level of the whole curve. "
            f"{way_out}."
        )
    return [Concern(PositivityWarning, message, "early risk sets", start=start)]


def start_time_concerns(sample: Sample) -> list[Concern]:
    """Object if `start_time` or `entry_lag` leaves too few subjects for an estimate."""
    kept = len(sample.cohort)
    enrolled = len(sample.enrolled)
    if kept == enrolled or kept >= _FEW_SUBJECTS or kept > max(2, enrolled / 2):
        return []
    setting = f"start_time={sample.origin:g}"
    remedy = "an earlier `start_time`"
    if sample.n_gone_in_lag > (enrolled - kept) / 2:
        setting = f"entry_lag={sample.entry_lag:g}"
        remedy = "a shorter `entry_lag`"
    message = (
        f"{setting} leaves only {kept} of {enrolled:,} subjects, so neither the estimate nor its "
        f"standard error means much. Choose {remedy}."
    )
    return [Concern(PositivityWarning, message, "few left")]


def entrant_weights(fit: Fit) -> Floats:
    """Weight each row by the number that it stands for if truncation is independent."""
    survival = fit.product_limit.levels[fit.sample.risk_sets.enter, 0]
    return fit.weights[:, 0] / np.maximum(survival, 1e-20)


def describe_weights(final: Floats, observed: float) -> dict[str, Any]:
    """Summarise weights that scale an observed total up to the whole population."""
    shares = final / final.sum()
    return {
        "effective_sample_size": float(1 / np.square(shares).sum()),
        "max_weight_share": float(shares.max()),
        "truncated_share": max(0.0, float(1 - observed / final.sum())),
    }


def describe_cap(problem: Problem, cap: WeightCap | None) -> dict[str, Any]:
    """Count the rows at a bridge's cap, if it has one."""
    if not problem.cap_weights:
        return {}
    return {"n_capped": 0 if cap is None else cap.n_capped}


def dominates(row: int, share: float, sampling: Floats) -> bool:
    """Say whether a row's share of the weight is enough to decide an estimate."""
    return bool(share > max(MAX_WEIGHT_SHARE, _MAX_WEIGHT_RATIO * sampling[row] / len(sampling)))


def weight_concerns(
    sample: Sample, final: Floats, sampling: Floats, brief: bool, cap: WeightCap | None = None
) -> list[Concern]:
    """Object if one subject decides every estimate; `brief` if a likely cause has been named."""
    row = int(final.argmax())
    share = float(final.max() / final.sum())
    # The cap hides how far a row at it has bent the bridge, so there a smaller share is too much.
    is_capped = cap is not None and cap.capped[row, 0]
    most = max(_MAX_CAPPED_SHARE, _MAX_CAPPED_RATIO * sampling[row] / len(sampling))
    if not dominates(row, share, sampling) and not (is_capped and share > most):
        return []
    message = f"One subject {point_to(sample.cohort.rows[row])} holds {share:.0%} of the weight"
    rest = (
        ", so the estimate and its interval are not reliable. Transform any column that is extreme "
        "in that row."
    )
    return [
        Concern(PositivityWarning, message + ("." if brief else rest), "one subject", size=share)
    ]


def _rising_concern(time: float, pointwise: float, monotone: float) -> list[Concern]:
    """Object if the estimate at a time is far from the curve that never rises."""
    if not abs(pointwise - monotone) > _MAX_GAP:
        return []
    message = (
        f"The estimates rise with time, so the data are too thin for this bridge: {pointwise:.2f} "
        f"at time {time:g}, where the nearest falling curve, which figures and quantiles use, has "
        f"{monotone:.2f}. {FEWER_COLUMNS}."
    )
    return [Concern(PositivityWarning, message, "rising", size=abs(pointwise - monotone))]


def rising_by_point(fit: Fit, question: Question, values: Floats) -> list[list[Concern]]:
    """Judge each estimate against as much of the curve as is known without further solving."""
    horizons = question.horizons(values)
    cohort = fit.sample.cohort
    if question.is_probability and question.cause is None:
        if fit.curve_is_cheap:
            monotone = fit.whole_curve().at(horizons)[:, 0]
        else:
            order = np.argsort(horizons)
            monotone = values.copy()
            if (np.diff(values[order]) > 0).any():
                monotone[order] = never_rising(values[order], cohort.at_risk(horizons[order]))
        return list(map(_rising_concern, horizons, values, monotone))
    if question.is_quantile:
        return rising_until(fit, fit.pointwise_near(question.points), horizons)
    return rising_until(fit, fit.outline(horizons.max()), horizons)


def rising_until(fit: Fit, curve: Curve, horizons: Floats) -> list[list[Concern]]:
    """Judge a curve of pointwise estimates by its worst point up to each horizon."""
    pointwise = curve.levels[:, 0]
    monotone = curve.monotone(fit.sample.risk_sets.n_at_risk[: len(curve.times)]).levels[:, 0]
    gaps = np.abs(pointwise - monotone)
    times = np.append(0.0, curve.times)
    worst = (gaps[: count + 1].argmax() for count in curve.count_steps(horizons))
    return [_rising_concern(times[k], pointwise[k], monotone[k]) for k in worst]
