"""Setting a corrected standard error against product-limit's, to see if it is mostly noise."""

from typing import NamedTuple

import numpy as np

from .._core.estimands import SurvivalProbability
from .._core.sample import Sample
from .._diagnostics.advice import probe_times
from .._estimators.peb.fit import as_default_event_bridge
from .._utils.concerns import Concern, Kind, PositivityWarning
from .._utils.typing import Flags, Floats
from .._utils.validation import MAX_CELLS
from .estimates import Estimates
from .one_fit import from_one_fit, linearise
from .request import Request
from .statistic import CurveStatistic, Statistic

_MIN_REFITS_TO_COMPARE = 20  # fewer give too rough a standard error
_NO_SPREAD = 1e-12
MAX_INFLATION = 4.0
_EARLY_SHARE_OF_EVENTS = 0.25


def inflation_concerns(
    request: Request, statistic: Statistic, series: Estimates
) -> list[list[Concern]]:
    """Object where the correction multiplies the standard error too many times."""
    concerns: list[list[Concern]] = [[] for _ in range(statistic.n_points)]
    problem = statistic.fitted.problem
    # A variant of the estimate is allowed to be noisier than the estimate itself.
    if not problem.allows_for_dependence or problem.factor != 1 or not statistic.fitted.is_reported:
        return concerns

    ratios = _inflation(request, statistic, series)
    if statistic.question.is_probability:
        ratios[too_early(statistic.sample, statistic.question.points)] = 0
    for point in np.flatnonzero(ratios > MAX_INFLATION).tolist():
        finding = f"{statistic.question.locate(point)}, the standard error"
        concerns[point].append(inflation_concern(finding, ratios[point], statistic.usual_name))
    if isinstance(statistic, CurveStatistic):
        return concerns

    # All else is made of the same weights as the curve is, and can be no better than that.
    found = _curve_inflation(request, statistic)
    if found is not None and found.ratio > MAX_INFLATION:
        finding = f"The standard error of survival to time {found.time:.4g}"
        shared = inflation_concern(finding, found.ratio, statistic.usual_name)
        concerns = [own or [shared] for own in concerns]
    return concerns


def _inflation(request: Request, statistic: Statistic, series: Estimates) -> Floats:
    """Divide standard errors by product-limit's, from one fit where possible; 0 is unknown."""
    ratios = np.zeros(statistic.n_points)
    usual = statistic.uncorrected()
    if usual is None or len(statistic.sample.enrolled) * statistic.n_points > MAX_CELLS:
        return ratios
    if series.n_refits and not statistic.why_no_influence():
        own = _std_error(request, statistic)
    elif 0 < series.n_refits < _MIN_REFITS_TO_COMPARE:
        return ratios
    else:
        own = series.uncertainty.std_error
    # The usual model has no points for a drift over time.
    ratios[: usual.n_points] = _divide(own[: usual.n_points], _std_error(request, usual))
    return ratios


class _CurveInflation(NamedTuple):
    time: float
    ratio: float


def _curve_inflation(request: Request, statistic: Statistic) -> _CurveInflation | None:
    """Do the same for survival near the median event time, if that has an influence."""
    fitted = statistic.fitted
    if fitted.problem.why_no_influence():
        stand_in = as_default_event_bridge(fitted)
        if stand_in is None:
            return None
        fitted = stand_in

    quartiles = probe_times(fitted.sample)
    time = float(quartiles[len(quartiles) // 2])
    influence = None
    # Another backward pass would cost a sixth of a hazard ratio, whose life table has made one.
    if (known := statistic.known_curve_influence()) is not None:
        times, by_time = known
        nearest = np.abs(times - time).argmin()
        if quartiles[0] <= times[nearest] <= quartiles[-1]:
            time = float(times[nearest])
            influence = by_time[:, [nearest]]

    curve = CurveStatistic(fitted, SurvivalProbability(time))
    if influence is None:
        influence = curve.derivative().influence
    own = linearise(request.with_refit(False), fitted, influence).std_error
    (ratio,) = _divide(own, _std_error(request, curve.uncorrected()))
    return _CurveInflation(time, ratio)


def _std_error(request: Request, statistic: Statistic) -> Floats:
    uncertainty, _, _ = from_one_fit(request.with_refit(False), statistic)
    return uncertainty.std_error


def _divide(own: Floats, usual: Floats) -> Floats:
    known = np.isfinite(own) & np.isfinite(usual) & (usual > _NO_SPREAD)
    return np.divide(own, usual, out=np.zeros(len(own)), where=known)


def too_early(sample: Sample, times: Floats) -> Flags:
    """Mark the times at the start of a curve, which are not judged if a later time is.

    A few events make both standard errors there, so their ratio is itself mostly noise.
    """
    events = sample.cohort.time[sample.risk_sets.marked]
    if not len(events):
        return np.zeros(len(times), dtype=bool)
    early = times < np.quantile(events, _EARLY_SHARE_OF_EVENTS)
    return early & ~early.all()


def inflation_concern(finding: str, ratio: float, usual: str) -> Concern:
    """Say what to report; `finding` names the quantity, and `usual` its uncorrected form."""
    message = (
        f"{finding} is {ratio:.1f} times as large as with no correction. So the corrected "
        f"result is mostly noise. Report {usual}, with the envelope from `robustness`."
    )
    return Concern(PositivityWarning, message, Kind.INFLATED, size=ratio)
