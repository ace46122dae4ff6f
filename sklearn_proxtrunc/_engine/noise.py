"""Setting a corrected standard error against product-limit's, to see if it is mostly noise."""

import numpy as np

from .._diagnostics.inflation import MAX_INFLATION, inflation_concern, too_early
from .._diagnostics.moves import probe_times
from .._estimands.estimands import SurvivalProbability
from .._estimands.question import CurveQuestion
from .._estimators.interface import as_default_event_bridge
from .._utils.concerns import Concern
from .._utils.typing import Floats
from .._utils.validation import MAX_CELLS
from .estimates import Estimates
from .one_fit import from_one_fit
from .request import Request
from .statistic import CurveStatistic, Statistic

_MIN_REFITS_TO_COMPARE = 20  # fewer give too rough a standard error
_NO_SPREAD = 1e-12


def inflation_concerns(
    request: Request, statistic: Statistic, series: Estimates
) -> list[list[Concern]]:
    """Object where the correction multiplies the standard error too many times."""
    concerns: list[list[Concern]] = [[] for _ in range(statistic.n_points)]
    problem = statistic.labelled.problem
    # A variant of the estimate is allowed to be noisier than the estimate itself.
    if not problem.has_bridge or problem.factor != 1 or not statistic.labelled.is_reported:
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
    labelled = statistic.labelled
    if problem.why_no_influence():
        stand_in = as_default_event_bridge(labelled.judged)
        if stand_in is None:
            return concerns
        labelled = labelled.replaced_by(stand_in)
    times = probe_times(labelled.sample)
    middle = float(times[len(times) // 2])
    curve = CurveStatistic(labelled, CurveQuestion(SurvivalProbability(middle)))
    (ratio,) = _inflation(request, curve, None)
    if ratio > MAX_INFLATION:
        finding = f"The standard error of survival to time {middle:g}"
        shared = inflation_concern(finding, ratio, statistic.usual_name)
        concerns = [own or [shared] for own in concerns]
    return concerns


def _inflation(request: Request, statistic: Statistic, series: Estimates | None) -> Floats:
    """Divide standard errors by product-limit's, from one fit where possible; 0 is unknown."""
    usual = statistic.uncorrected()
    too_large = len(statistic.sample.enrolled) * statistic.n_points > MAX_CELLS
    if usual is None or too_large:
        return np.zeros(statistic.n_points)
    one_fit = request.with_refit(False)
    if series is None or (series.n_refits and not statistic.why_no_influence()):
        own = from_one_fit(one_fit, statistic)[0].std_error
    elif 0 < series.n_refits < _MIN_REFITS_TO_COMPARE:
        return np.zeros(statistic.n_points)
    else:
        own = series.uncertainty.std_error
    plain = from_one_fit(one_fit, usual)[0].std_error

    ratios = np.zeros(statistic.n_points)
    own = own[: len(plain)]
    known = np.isfinite(own) & np.isfinite(plain) & (plain > _NO_SPREAD)
    ratios[: len(plain)][known] = own[known] / plain[known]
    return ratios
