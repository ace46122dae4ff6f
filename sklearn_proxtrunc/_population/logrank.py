"""The log-rank statistic: each group's observed events, less those expected of it."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._engine.estimation import concerns_of, estimate_quietly
from .._engine.excess_events import (
    Counts,
    exact_test,
    hazard_test,
    robust_test,
    too_many_groups_concerns,
)
from .._engine.fitting import LabelledFit, fit_each, fit_everyone
from .._engine.request import Request
from .._engine.resampling import Job
from .._engine.statistic import Derivative, Statistic
from .._engine.unwrap import check_estimator_type
from .._estimands.estimands import SurvivalProbability
from .._estimands.question import CurveQuestion, TermQuestion
from .._estimators.interface import Fit, differentiate, problem_class_of
from .._models.cox import PartialLikelihood
from .._utils.concerns import Concern, PositivityWarning
from .._utils.linalg import divide_or_zero
from .._utils.typing import Floats
from .._utils.validation import preview
from .._utils.wald import WaldResult
from .columns import refuse_naive
from .life_table import cell_concerns, cell_edges, mean_at_risk

_FEW_EXPECTED = 5  # the usual rule of thumb for a chi-squared test


class LogRank(NamedTuple):
    """A test, with what there is to warn of."""

    test: WaldResult
    fits: Sequence[LabelledFit]
    fit_concerns: list[list[Concern]]  # for each of the fits
    test_concerns: list[Concern]


def run_logrank(
    request: Request, estimator: Any, group_fits: Sequence[LabelledFit] | None = None
) -> LogRank:
    """Test the request's groups. `group_fits` saves fitting them, if that has been done."""
    request.concerns += request.design.baseline_concerns()
    if problem_class_of(check_estimator_type(estimator)).is_product_limit:
        return _on_risk_sets(request, fit_everyone(request, estimator))
    return _on_hazards(request, group_fits or fit_each(request, estimator))


class ExcessEvents(Statistic):
    """Each group's observed less its expected events, on the observed risk sets."""

    def __init__(self, request: Request, everyone: LabelledFit) -> None:
        assert request.groups is not None
        names = tuple(request.groups)
        super().__init__(everyone, TermQuestion("Excess events", names, everyone.sample.last_time))
        membership = np.zeros((len(request.cohort), len(names)))
        for place, rows in enumerate(request.groups.values()):
            membership[rows, place] = 1.0
        self._membership = membership[self.sample.kept]
        self.counts = _count(self._membership, everyone.fit)

    def head_counts(self) -> Counts:
        """Count people, whatever their weights."""
        if np.ptp(self.sample.cohort.weight) == 0:
            return self.counts
        survivors, events = self.sample.risk_sets.tally(self._membership)
        return Counts(events, at_risk=survivors + events)

    def values(self) -> Floats:
        """Subtract the expected events from the observed."""
        return self.counts.excess

    def job(self) -> Job:
        """Count anew under each replicate's weights."""
        recipe = functools.partial(_excess, self._membership)
        return self.labelled.job(recipe, self.n_points, takes_batches=False)

    def derivative(self) -> Derivative:
        """Take the scores of a Cox model of the groups, where all hazard ratios are 1."""
        sample = self.sample
        weight = sample.cohort.weight
        likelihood = PartialLikelihood(sample.risk_sets, self._membership, weight, efron=False)
        scores = likelihood.scores(np.zeros(self.n_points))
        return Derivative(sample.for_enrolled(scores), self._usual_doubts())

    def shared_concerns(self, request: Request) -> list[Concern]:
        """Leave out thin risk sets, which set the level of a curve but do this test no harm."""
        concerns = super().shared_concerns(request)
        return [concern for concern in concerns if concern.category is not PositivityWarning]


def _count(membership: Floats, fit: Fit) -> Counts:
    weight = fit.enrolled_weights[fit.sample.kept]
    survivors, events = fit.sample.risk_sets.tally(weight * membership)
    return Counts(events, at_risk=survivors + events)


def _excess(membership: Floats, fit: Fit) -> Floats:
    return _count(membership, fit).excess[:, None]


def _on_risk_sets(request: Request, everyone: LabelledFit) -> LogRank:
    """Run the classical test, or under weights or a design its robust form."""
    assert request.groups is not None
    refuse_naive(everyone, "the log-rank test")
    cohort = everyone.sample.cohort
    if not cohort.event.any():
        raise ValueError("Nobody has the event, so there are no hazards to compare. Check `y`.")
    statistic = ExcessEvents(request, everyone)
    counts = statistic.counts
    shares = counts.shares
    _require_overlap(request, counts.events.sum(axis=1) @ (shares * (1 - shares)))

    name = "Log-rank test"
    of_test = _few_expected_concerns(request, statistic.head_counts())
    if request.design.is_simple and np.ptp(cohort.weight) == 0 and not request.refit:
        concerns = statistic.shared_concerns(request)
        return LogRank(exact_test(counts, name), [everyone], [concerns], of_test)

    (excess,) = estimate_quietly(request, [statistic])
    test = robust_test(request, counts, excess, name)
    for label, rows in request.groups.items():
        for concern in request.few_clusters_concerns(rows):
            of_test.append(concern._replace(about=f"Group {label!r}", group=label))
    of_test += too_many_groups_concerns(request, test, excess.n_refits)
    return LogRank(test, [everyone], [concerns_of(excess)], of_test)


def _few_expected_concerns(request: Request, head_counts: Counts) -> list[Concern]:
    """Object to groups whose excess of events is too coarse to be taken as normal."""
    assert request.groups is not None
    expected = dict(zip(request.groups, head_counts.expected, strict=True))
    scarce = [label for label in expected if expected[label] < _FEW_EXPECTED]
    if not scarce:
        return []
    fewest = min(expected[label] for label in scarce)
    message = (
        f"If all groups had one hazard, fewer than {_FEW_EXPECTED} events would be expected in "
        f"{preview(scarce)} (as few as {fewest:.2g}), so the log-rank p-value may be far too "
        "small. Check the labels for a stray spelling, and merge so small a group with another."
    )
    return [Concern(UserWarning, message)]


class CellHazards(Statistic):
    """The population's events over its mean number at risk, in each of some cells of time."""

    def __init__(self, labelled: LabelledFit, ends: Floats) -> None:
        names = tuple(f"up to {end:g}" for end in ends)
        super().__init__(labelled, TermQuestion("Hazard", names, float(ends[-1])))
        self._survival = CurveQuestion(SurvivalProbability(ends))
        self._derivative: Derivative | None = None

    def values(self) -> Floats:
        """Work the hazards out from survival to each cell's end."""
        survival = self.labelled.judged.estimate(self._survival)
        return _hazards(survival[:, None])[:, 0]

    def job(self) -> Job:
        """Do the same for whole batches of replicates."""
        recipe = functools.partial(_hazards_of, self._survival)
        return self.labelled.job(recipe, self.n_points, takes_batches=True)

    def derivative(self) -> Derivative:
        """Apply the chain rule to the influence on survival at the cells' two ends."""
        if self._derivative is None:
            on_survival, _ = differentiate(self.labelled.fit, self._survival)
            end = self.labelled.judged.estimate(self._survival)
            start = np.append(1.0, end[:-1])
            scale = divide_or_zero(4.0, (start + end) ** 2)
            slopes = np.diag(-scale * start) + np.diag((scale * end)[1:], k=1)
            self._derivative = Derivative(on_survival @ slopes, self._usual_doubts())
        return self._derivative

    def shared_concerns(self, request: Request) -> list[Concern]:
        """Add the concerns about each cell's end."""
        of_cells = cell_concerns(self.labelled.judged, self._survival.points)
        return super().shared_concerns(request) + of_cells


def _hazards(survival: Floats) -> Floats:
    start = np.vstack([np.ones(survival.shape[1]), survival[:-1]])
    hazards = divide_or_zero(2 * (start - survival), start + survival)
    # A replicate with no estimate must count as failed, and not as free of events.
    return np.where(np.isnan(survival), np.nan, hazards)


def _hazards_of(question: CurveQuestion, fit: Fit) -> Floats:
    return _hazards(question.evaluate(fit))


def _on_hazards(request: Request, fits: Sequence[LabelledFit]) -> LogRank:
    """Compare the groups' populations, as in equation (18) of docs/methods.md."""
    horizon = min(labelled.judged.ample_horizon() for labelled in fits)
    cohorts = [labelled.sample.cohort for labelled in fits]
    event_times = np.concatenate([cohort.time[cohort.event] for cohort in cohorts])
    ends = cell_edges(event_times, fits[0].sample.origin, horizon)

    at_risk = np.column_stack([_observed_at_risk(request, labelled, ends) for labelled in fits])
    shares = divide_or_zero(at_risk, at_risk.sum(axis=1, keepdims=True))
    _require_overlap(request, (at_risk * (1 - shares)).sum(axis=0))

    statistics = [CellHazards(labelled, ends) for labelled in fits]
    hazards = estimate_quietly(request, statistics)
    events = at_risk * np.column_stack([series.values for series in hazards])
    name = f"Log-rank test by {fits[0].labels['estimator']}, up to time {horizon:.4g}"
    test = hazard_test(request, Counts(events, at_risk), statistics, hazards, name)
    of_test = too_many_groups_concerns(request, test, hazards[0].n_refits)
    of_test += _few_expected_concerns(request, _count_heads(fits, ends))
    return LogRank(test, fits, list(map(concerns_of, hazards)), of_test)


def _count_heads(fits: Sequence[LabelledFit], ends: Floats) -> Counts:
    """Count the people who were seen at risk, and to have the event, in each cell."""
    events = []
    at_risk = []
    for labelled in fits:
        cohort = labelled.sample.cohort
        so_far = np.searchsorted(np.sort(cohort.time[cohort.event]), ends, "right")
        events.append(np.diff(so_far, prepend=0))
        at_risk.append(mean_at_risk(labelled.sample, np.ones(len(cohort)), ends))
    return Counts(np.column_stack(events), np.column_stack(at_risk))


def _observed_at_risk(request: Request, labelled: LabelledFit, ends: Floats) -> Floats:
    # A group's own weights were scaled to a mean of 1, so those of the whole cohort are used.
    weight = request.cohort.weight[labelled.rows][labelled.sample.kept]
    return mean_at_risk(labelled.sample, weight, ends)


def _require_overlap(request: Request, information: Floats) -> None:
    assert request.groups is not None
    apart = [
        name for name, amount in zip(request.groups, information, strict=True) if amount < 1e-9
    ]
    if apart:
        raise ValueError(
            f"The groups do not overlap: at no event is anyone in {preview(apart)} at risk "
            "together with another group, so there is nothing to compare. Check `by` and the times."
        )
