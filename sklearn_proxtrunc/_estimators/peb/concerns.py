"""The ways in which the event bridge fails: very late entry, and horizons that few reach."""

import numpy as np

from ..._diagnostics.advice import FEWER_COLUMNS, earlier_horizon
from ..._diagnostics.positivity import dominates
from ..._survival.follow_up import MAX_FLOORED_SHARE
from ..._utils.concerns import Concern, PositivityWarning
from ..._utils.typing import Floats
from ..._utils.validation import point_to
from .totals import EventTotals, SolvedHorizon

_MAX_RATIO = 1.02  # noise may carry an early estimate a little above 1
# The weights are too uneven if they leave less than this share of the effective sample size. A
# sound cohort with heavy truncation often falls below it, so unless the share is very low, they
# must also leave few subjects.
_MIN_EFFICIENCY = 0.1
_VERY_LOW_EFFICIENCY = 0.04
_FEW_EFFECTIVE_SUBJECTS = 200
# Entry counts as late where fewer than this share of the population is still event-free.
_FEW_SURVIVORS = 0.25
_HORIZON_STRIDE = 8  # among the curve's knots, in the first round of a search


def steady_until(fit: EventTotals, horizon: float) -> float:
    """Find how far, up to `horizon`, no estimate rests on one subject."""
    times = fit.times_of(fit.knots())
    times = np.append(times[times < horizon], horizon)
    times = times[fit.product_limit.at(times)[:, 0] > 0]

    # Once one subject takes over, that seldom passes, so a few times can bracket the first.
    stride = min(fit.stride, _HORIZON_STRIDE)
    places = np.unique(np.append(np.arange(0, len(times), stride), len(times) - 1))
    first = first_dominated(fit, times[places])
    if first is None:
        return horizon
    between = times[places[first - 1] : places[first] + 1]
    first = first_dominated(fit, between)
    assert first is not None
    return max(float(between[first - 1]), fit.sample.origin)


def first_dominated(fit: EventTotals, times: Floats) -> int | None:
    """Find the first of some times at which one subject decides the estimate."""
    flags = [_dominated(fit, solved) for solved in fit.solve_at(times)]
    return flags.index(True) if any(flags) else None


def _dominated(fit: EventTotals, solved: SolvedHorizon) -> bool:
    return dominates(solved.heaviest_row, solved.heaviest_share, fit.weight)


def instability_at(fit: EventTotals, time: float) -> list[Concern]:
    """Object if the estimate rests on one subject, or exceeds 1."""
    if fit.product_limit.at(np.array([time]))[0, 0] == 0:
        return []
    (solved,) = fit.solve_at(np.array([time]))
    ratio = solved.ratio[0]
    share = solved.heaviest_share
    if _dominated(fit, solved):
        message = (
            f"One subject {point_to(fit.sample.cohort.rows[solved.heaviest_row])} supplies "
            f"{share:.0%} of the estimate at time {time:g}: too few people like that one are "
            f"still at risk then. {_steadier_horizon(fit, time)}."
        )
        return [Concern(PositivityWarning, message, "one survivor", size=share)]
    if ratio > _MAX_RATIO:
        message = (
            f"The estimate at time {time:g} came out as {ratio:.2f} and is reported as 1: "
            "those at risk by then are too unlike those who enter later. Set a later `start_time`."
        )
        return [Concern(PositivityWarning, message, "above 1", size=ratio)]
    return []


def _steadier_horizon(fit: EventTotals, time: float) -> str:
    """Say how much earlier a horizon must be, unless finding that takes many fits of a learner."""
    if fit.problem.fits_each_horizon:
        return "Ask for an earlier horizon (up to `supported_horizon_`)"
    steady = min(steady_until(fit, time), fit.gaps.horizon)
    if steady <= fit.sample.origin:
        return f"No earlier horizon is steady either. {FEWER_COLUMNS}"
    return f"Ask for {earlier_horizon(fit.sample.rounded(steady, direction=-1))}"


def late_entry_concerns(fit: EventTotals, effective_size: float) -> list[Concern]:
    """Object if entrants at ages that few survive to carry the weight."""
    weight = fit.weight
    squares = np.square(fit.final[:, 0] / fit.population_size)
    survival = fit.product_limit.levels[fit.sample.risk_sets.enter, 0]
    late = survival < _FEW_SURVIVORS
    efficiency = effective_size * (weight @ weight) / weight.sum() ** 2
    has_many_left = effective_size >= _FEW_EFFECTIVE_SUBJECTS
    efficient = efficiency >= (_VERY_LOW_EFFICIENCY if has_many_left else _MIN_EFFICIENCY)
    if efficient or squares[late].sum() < squares.sum() / 2 or not survival[-1]:
        return []
    first_late = fit.sample.rounded(fit.sample.cohort.entry[late][0], direction=-1)
    message = (
        f"Only {survival[-1]:.1%} survive to the last entry, so late entrants make "
        f"{len(weight):,} subjects worth only {effective_size:,.0f}. Keep the "
        f"{np.count_nonzero(fit.sample.cohort.entry < first_late):,} who enter before time "
        f"{first_late:g}, which narrows the population to people like them."
    )
    return [
        Concern(PositivityWarning, message, "very late entry", size=-effective_size / len(weight))
    ]


def floor_concerns(share: float) -> list[Concern]:
    """Object if many entrants had almost no chance of being uncensored until their entry."""
    if share <= MAX_FLOORED_SHARE:
        return []
    message = (
        f"{share:.0%} of the entrants' censoring weights are capped by `min_probability`, so late "
        "entrants count for too little. Lower `min_probability`, which makes the estimate noisier."
    )
    return [Concern(PositivityWarning, message, "floor", size=share)]
