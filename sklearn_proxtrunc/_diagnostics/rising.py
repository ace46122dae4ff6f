"""Estimates of a survival curve that rise, which only noise can make them do."""

import numpy as np

from .._core.fit import Fit
from .._core.question import Question
from .._models.curves import Curve, never_rising
from .._utils.concerns import Concern, PositivityWarning
from .._utils.typing import Floats
from .advice import FEWER_COLUMNS

_MAX_GAP = 0.05  # between an estimate and the nearest curve that never rises


def _rising_concern(time: float, pointwise: float, monotone: float) -> list[Concern]:
    """Object if the estimate at a time is far from the curve that never rises."""
    if not abs(pointwise - monotone) > _MAX_GAP:
        return []
    message = (
        f"The estimates rise with time, which survival cannot: at time {time:g} the estimate is "
        f"{pointwise:.2f}, and the nearest curve that never rises has {monotone:.2f}. Figures, "
        "quantiles and `survival_function_` use that curve, but the data are too thin for this "
        f"bridge. Set a later `start_time`, which gives up earlier times, or {FEWER_COLUMNS}."
    )
    return [Concern(PositivityWarning, message, "rising")]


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
