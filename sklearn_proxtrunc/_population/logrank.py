"""The log-rank statistic: observed less expected events in each group, over its variance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._engine.fitting import LabelledFit
from .._engine.request import Request
from .._estimands.estimands import SurvivalProbability
from .._estimands.question import Question
from .._estimators.interface import furthest_first
from .._models.cox import PartialLikelihood
from .._utils.concerns import Concern, PositivityWarning
from .._utils.linalg import divide_or_zero
from .._utils.typing import Floats
from .._utils.validation import preview
from .._utils.wald import ChiSquared, wald_test
from .life_table import cell_edges, mean_at_risk, require_life_table

_PURPOSE = "the log-rank test"


class _Excess(NamedTuple):
    """Each group's events, beside those expected if all had one hazard."""

    observed: Floats
    expected: Floats
    influence: Floats  # of the whole cohort's rows, on observed less expected
    noise: float = 1.0  # the variance that the method gives an event, against a plain count


def logrank_without_bridge(
    request: Request, everyone: LabelledFit
) -> tuple[ChiSquared, list[Concern]]:
    """Test the request's groups on their observed risk sets."""
    assert request.groups is not None
    require_life_table(everyone, _PURPOSE)
    sample = everyone.judged.fit.sample
    if not sample.cohort.event.any():
        raise ValueError("Nobody has the event, so there are no hazards to compare. Check `y`.")
    membership = np.zeros((len(request.cohort), len(request.groups)))
    for place, rows in enumerate(request.groups.values()):
        membership[rows, place] = 1.0
    membership = membership[sample.kept]
    weight = sample.cohort.weight

    survivors, deaths = sample.risk_sets.tally(weight[:, None] * membership)
    n_at_risk = (survivors + deaths).sum(axis=1)
    n_events = deaths.sum(axis=1)
    shares = (survivors + deaths) / n_at_risk[:, None]
    observed = deaths.sum(axis=0)
    expected = n_events @ shares
    _require_overlap(list(request.groups), n_events @ (shares * (1 - shares)))
    # Thin risk sets set the level of a curve, but do no harm to this test.
    concerns = [
        one for one in everyone.shared_concerns(request) if one.category is not PositivityWarning
    ]

    if request.design.is_simple and np.ptp(weight) == 0:
        # This is the hypergeometric variance, which is exact given the risk sets.
        spread = n_events * divide_or_zero(n_at_risk - n_events, n_at_risk - 1)
        covariance = np.diag(spread @ shares) - (shares.T * spread) @ shares
        return wald_test((observed - expected)[1:], covariance[1:, 1:]), concerns

    likelihood = PartialLikelihood(sample.risk_sets, membership, weight, efron=False)
    influence = sample.for_enrolled(likelihood.scores(np.zeros(len(observed))))
    return _robust_test(request, _Excess(observed, expected, influence)), concerns


def logrank_with_bridges(
    request: Request, fits: Sequence[LabelledFit]
) -> tuple[ChiSquared, float, list[list[Concern]]]:
    """Test the groups' populations, by (18); also return the horizon, and each fit's concerns."""
    for labelled in fits:
        require_life_table(labelled, _PURPOSE)
    samples = [labelled.judged.fit.sample for labelled in fits]
    horizon = min(labelled.judged.judge.ample_horizon() for labelled in fits)
    event_times = np.concatenate([one.cohort.time[one.cohort.event] for one in samples])
    ends = cell_edges(event_times, samples[0].origin, horizon)
    question = Question(SurvivalProbability(ends))

    at_risk = []
    hazards = []
    influences = []
    concerns = []
    for labelled, sample in zip(fits, samples, strict=True):
        judged = labelled.judged
        influence, _ = judged.influence(question)
        values = judged.estimate(question)
        hazard, slopes = _cell_hazards(values)
        # A group's weights were scaled to a mean of 1, which the numbers at risk must undo.
        at_risk.append(mean_at_risk(sample, ends) * request.cohort.weight[labelled.rows].mean())
        hazards.append(hazard)
        influences.append(influence @ slopes)
        own = furthest_first(judged.concerns_by_point(question, values), ends)
        concerns.append(labelled.shared_concerns(request) + own)

    numbers = np.array(at_risk)
    shares = divide_or_zero(numbers, numbers.sum(axis=0))
    events = numbers * hazards
    _require_overlap(
        [labelled.labels["group"] for labelled in fits], (numbers * (1 - shares)).sum(axis=1)
    )
    by_row = np.zeros((len(request.cohort), len(fits)))
    variance = 0.0
    for place, labelled in enumerate(fits):
        own_events = influences[place] * numbers[place]
        by_row[labelled.rows] = -own_events @ shares.T
        by_row[labelled.rows, place] += own_events.sum(axis=1)
        variance += np.square(own_events.sum(axis=1)).sum()
    observed = events.sum(axis=1)
    noise = variance / (observed.clip(0) @ _typical_weights(request))
    excess = _Excess(observed, shares @ events.sum(axis=0), by_row, noise)
    return _robust_test(request, excess), horizon, concerns


def _cell_hazards(survival: Floats) -> tuple[Floats, Floats]:
    """Return each cell's events over its mean at risk, and their slopes in survival at the ends."""
    start = np.append(1.0, survival[:-1])
    hazard = divide_or_zero(2 * (start - survival), start + survival)
    scale = divide_or_zero(4.0, (start + survival) ** 2)
    return hazard, np.diag(-scale * start) + np.diag((scale * survival)[1:], k=1)


def _robust_test(request: Request, excess: _Excess) -> ChiSquared:
    """Take the variance from the influence, and make up what a lack of events hides of it."""
    deviations = request.design.deviations(excess.influence)
    covariance = deviations.T @ deviations

    # The influence shows the variance of the events that happened. A group with fewer than
    # expected would have varied more under the hypothesis, and one with none shows no variance.
    lacking = (excess.expected - excess.observed).clip(0)
    hidden = lacking * excess.noise * _typical_weights(request)
    contrasts = np.eye(len(hidden)) - excess.expected[:, None] / excess.expected.sum()
    covariance += (contrasts * hidden) @ contrasts.T

    gaps = excess.observed - excess.expected
    return wald_test(gaps[1:], covariance[1:, 1:], request.design.degrees_of_freedom())


def _typical_weights(request: Request) -> Floats:
    """Return each group's variance of a weighted count, for each unit of that count."""
    assert request.groups is not None
    weights = [request.cohort.weight[rows] for rows in request.groups.values()]
    return np.array([weight @ weight / weight.sum() for weight in weights])


def _require_overlap(names: list[str], information: Floats) -> None:
    apart = [name for name, amount in zip(names, information, strict=True) if amount < 1e-9]
    if apart:
        raise ValueError(
            f"The groups do not overlap: at no event is anyone in {preview(apart)} at risk "
            "together with another group, so there is nothing to compare. Check `by` and the times."
        )
