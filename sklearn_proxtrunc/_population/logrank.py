"""The log-rank statistic: each group's observed events, less those expected of it."""

import functools
from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._engine.estimation import concerns_of, estimate_quietly
from .._engine.excess_events import (
    Block,
    Counts,
    Hypothesis,
    exact_excess,
    excess_by_hazards,
    robust_excess,
    too_many_groups_concerns,
)
from .._engine.fitting import LabelledFit, fit_each, fit_everyone, fit_groups
from .._engine.request import Request
from .._engine.resampling import Job
from .._engine.statistic import Derivative, Statistic
from .._engine.unwrap import require_ours
from .._estimands.question import TermQuestion
from .._estimators.interface import problem_class_of
from .._fits.base import Fit
from .._fits.sample import Sample
from .._input.coding import column_name
from .._input.roles import Role
from .._input.strata import Stratified, read_strata
from .._models.cox import PartialLikelihood
from .._models.risk_sets import RiskSets
from .._utils.concerns import Concern, PositivityWarning
from .._utils.rubin import JointEstimates
from .._utils.typing import Floats
from .._utils.validation import join_words, preview
from .._utils.wald import WaldResult
from .cell_hazards import CellHazards
from .columns import refuse_naive
from .cox_model import counted_events
from .life_table import cell_edges, mean_at_risk

_FEW_EXPECTED = 5  # the usual rule of thumb for a chi-squared test


class LogRankOptions(NamedTuple):
    """Which hazards are compared, and how."""

    stratify: Role = None
    cause: Hashable = None
    trend: bool = False


class LogRank(NamedTuple):
    """The groups' excess events in one table, with what there is to warn of."""

    hypothesis: Hypothesis
    excess: JointEstimates
    fits: Sequence[LabelledFit]
    fit_concerns: list[list[Concern]]  # for each of the fits
    test_concerns: list[Concern]


def pooled_test(by_table: Sequence[LogRank]) -> WaldResult:
    """Test the hypothesis on all the tables together."""
    if len({one.excess.within.shape for one in by_table}) > 1:
        raise ValueError("Some groups occur in only some of the imputations. Merge rare groups.")
    return by_table[0].hypothesis.test([one.excess for one in by_table])


def run_logrank(
    request: Request,
    estimator: Any,
    options: LogRankOptions,
    group_fits: Sequence[LabelledFit] | None = None,
) -> LogRank:
    """Test the request's groups. `group_fits` saves fitting them, if that has been done."""
    final = require_ours(estimator, "the log-rank test")
    stratified = None
    if options.stratify is None:
        request.concerns += request.design.baseline_concerns()
    else:
        stratified = read_strata(options.stratify, request.table, request.cohort.rows)
    hypothesis = _hypothesis(request, options, stratified)
    if problem_class_of(final).is_product_limit:
        everyone = fit_everyone(request, estimator)
        return _on_risk_sets(request, everyone, options.cause, stratified, hypothesis)
    if stratified is None:
        by_stratum = [group_fits or fit_each(request, estimator)]
    else:
        by_stratum = _fit_within_strata(request, estimator, options.cause, stratified)
    return _on_hazards(request, by_stratum, options.cause, hypothesis)


def _hypothesis(
    request: Request, options: LogRankOptions, stratified: Stratified | None
) -> Hypothesis:
    assert request.groups is not None
    labels = list(request.groups)
    name = "Log-rank test"
    # The groups' excesses add up to 0, so the first is left out.
    contrasts = np.eye(len(labels))[1:]
    if options.trend:
        name += f" for trend over {', '.join(labels)}"
        scores = _trend_scores(request, labels)
        contrasts = (scores - scores.mean())[None]
    if options.cause is not None:
        name += f" of the cause {options.cause!r}"
    if stratified is not None:
        stratifiers = list(map(column_name, stratified.strata.columns))
        name += f" (stratified by {join_words(stratifiers)})"
    return Hypothesis(name, contrasts)


def _trend_scores(request: Request, labels: list[str]) -> Floats:
    """Score the groups by their labels if those are numbers, and otherwise by their order."""
    with suppress(ValueError):
        numbers = np.array(labels, dtype=np.float64)
        if np.isfinite(numbers).all():
            return numbers
    if len(labels) > 2 and not request.groups_have_chosen_order:
        message = (
            f"The trend takes the groups as they are sorted, {preview(labels)}, which may not be "
            "their natural order. Pass `by` as an ordered categorical, or as numbers."
        )
        request.concerns.append(Concern(UserWarning, message))
    return np.arange(len(labels), dtype=np.float64)


class ExcessEvents(Statistic):
    """Each group's observed less its expected events, on the observed risk sets."""

    def __init__(self, request: Request, everyone: LabelledFit, risk_sets: RiskSets) -> None:
        assert request.groups is not None
        names = tuple(request.groups)
        super().__init__(everyone, TermQuestion("Excess events", names, everyone.sample.last_time))
        membership = np.zeros((len(request.cohort), len(names)))
        for place, rows in enumerate(request.groups.values()):
            membership[rows, place] = 1.0
        self._membership = membership[self.sample.kept]
        self._risk_sets = risk_sets
        self.counts = _count(risk_sets, self._membership, everyone.fit)

    def head_counts(self) -> Counts:
        """Count people, whatever their weights."""
        if np.ptp(self.sample.cohort.weight) == 0:
            return self.counts
        survivors, events = self._risk_sets.tally(self._membership)
        return Counts(events, at_risk=survivors + events)

    def values(self) -> Floats:
        """Subtract the expected events from the observed."""
        return self.counts.excess

    def job(self) -> Job:
        """Count anew under each replicate's weights."""
        recipe = functools.partial(_excess, self._risk_sets, self._membership)
        return self.labelled.job(recipe, self.n_points, takes_batches=False)

    def derivative(self) -> Derivative:
        """Take the scores of a Cox model of the groups, where all hazard ratios are 1."""
        sample = self.sample
        weight = sample.cohort.weight
        likelihood = PartialLikelihood(self._risk_sets, self._membership, weight, efron=False)
        scores = likelihood.scores(np.zeros(self.n_points))
        return Derivative(sample.for_enrolled(scores), self._usual_doubts())

    def shared_concerns(self, request: Request) -> list[Concern]:
        """Leave out thin risk sets, which set the level of a curve but do this test no harm."""
        concerns = super().shared_concerns(request)
        return [concern for concern in concerns if concern.category is not PositivityWarning]


def _count(risk_sets: RiskSets, membership: Floats, fit: Fit) -> Counts:
    weight = fit.enrolled_weights[fit.sample.kept]
    survivors, events = risk_sets.tally(weight * membership)
    return Counts(events, at_risk=survivors + events)


def _excess(risk_sets: RiskSets, membership: Floats, fit: Fit) -> Floats:
    return _count(risk_sets, membership, fit).excess[:, None]


def _on_risk_sets(
    request: Request,
    everyone: LabelledFit,
    cause: Hashable,
    stratified: Stratified | None,
    hypothesis: Hypothesis,
) -> LogRank:
    """Run the classical test, or under weights or a design its robust form."""
    assert request.groups is not None
    refuse_naive(everyone, "the log-rank test")
    sample = everyone.sample
    marked = counted_events(sample, cause, np.inf)
    if not marked.any():
        raise ValueError("Nobody has the event, so there are no hazards to compare. Check `y`.")
    of_test = [] if cause is None else sample.causes.concerns()
    strata = None
    if stratified is not None:
        strata = stratified.codes[sample.kept]
        of_test += stratified.concerns + stratified._replace(codes=strata).idle_concerns(marked)

    statistic = ExcessEvents(request, everyone, sample.risk_sets_for(marked, strata))
    counts = statistic.counts
    shares = counts.shares
    _require_overlap(request, counts.events.sum(axis=1) @ (shares * (1 - shares)))

    of_test += _few_expected_concerns(request, statistic.head_counts())
    if request.design.is_simple and np.ptp(sample.cohort.weight) == 0 and not request.refit:
        concerns = statistic.shared_concerns(request)
        return LogRank(hypothesis, exact_excess(counts), [everyone], [concerns], of_test)

    (excess,) = estimate_quietly(request, [statistic])
    hypothesis = hypothesis.by_refits(excess)
    joint = robust_excess(request, counts, excess)
    for label, rows in request.groups.items():
        for concern in request.few_clusters_concerns(rows):
            of_test.append(concern._replace(about=f"Group {label!r}", group=label))
    of_test += too_many_groups_concerns(request, hypothesis.test([joint]), excess.n_refits)
    return LogRank(hypothesis, joint, [everyone], [concerns_of(excess)], of_test)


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


def _fit_within_strata(
    request: Request, estimator: Any, cause: Hashable, stratified: Stratified
) -> list[Sequence[LabelledFit]]:
    """Fit each group alone in each stratum that has events, and groups to compare."""
    assert request.groups is not None
    marked = counted_events(Sample(request.cohort, None), cause, np.inf)
    request.concerns += stratified.concerns + stratified.idle_concerns(marked)
    by_stratum: list[Sequence[LabelledFit]] = []
    for stratum, name in enumerate(stratified.strata.names):
        inside = stratified.codes == stratum
        groups = {label: rows[inside[rows]] for label, rows in request.groups.items()}
        groups = {label: rows for label, rows in groups.items() if len(rows)}
        if len(groups) < 2 or not marked[inside].any():
            continue
        try:
            fits = fit_groups(request, groups, estimator)
        except ValueError as error:
            error.add_note(
                f"This came from the stratum {name!r}, where each group is fitted alone."
            )
            raise
        by_stratum.append([one._replace(name=f"{one.name} with {name}") for one in fits])
    if not by_stratum:
        _require_overlap(request, np.zeros(len(request.groups)))
    return by_stratum


def _on_hazards(
    request: Request,
    by_stratum: Sequence[Sequence[LabelledFit]],
    cause: Hashable,
    hypothesis: Hypothesis,
) -> LogRank:
    """Compare the groups' populations, as in equation (18) of docs/methods.md."""
    assert request.groups is not None
    statistics = []
    places = []
    n_cells = 0
    for fits in by_stratum:
        ends = request.settled.as_first(functools.partial(_shared_cells, fits, cause))
        for labelled in fits:
            statistics.append(CellHazards(labelled, ends, cause))
            group = list(request.groups).index(labelled.labels["group"])
            places.append((slice(n_cells, n_cells + len(ends)), group))
        n_cells += len(ends)

    shape = 2, n_cells, len(request.groups)
    counts = Counts(*np.zeros(shape))
    heads = Counts(*np.zeros(shape))
    for statistic, place in zip(statistics, places, strict=True):
        sample = statistic.sample
        # A group's own weights were scaled to a mean of 1, so those of the whole cohort are used.
        weight = request.cohort.weight[statistic.labelled.rows][sample.kept]
        counts.at_risk[place] = mean_at_risk(sample, weight, statistic.ends)
        heads.at_risk[place] = mean_at_risk(sample, np.ones(len(weight)), statistic.ends)
        so_far = np.searchsorted(_event_times(sample, cause), statistic.ends, "right")
        heads.events[place] = np.diff(so_far, prepend=0)
    _require_overlap(request, (counts.at_risk * (1 - counts.shares)).sum(axis=0))

    blocks = []
    hazards = estimate_quietly(request, statistics)
    for statistic, series, (cells, group) in zip(statistics, hazards, places, strict=True):
        counts.events[cells, group] = counts.at_risk[cells, group] * series.values
        blocks.append(Block(statistic, series, group, cells))

    all_fits = [statistic.labelled for statistic in statistics]
    horizon = max(statistic.ends[-1] for statistic in statistics)
    name = f"{hypothesis.name} by {all_fits[0].labels['estimator']}, up to time {horizon:.4g}"
    hypothesis = hypothesis._replace(name=name).by_refits(hazards[0])
    joint = excess_by_hazards(request, counts, blocks)
    of_test = too_many_groups_concerns(request, hypothesis.test([joint]), hazards[0].n_refits)
    of_test += _few_expected_concerns(request, heads)
    return LogRank(hypothesis, joint, all_fits, list(map(concerns_of, hazards)), of_test)


def _event_times(sample: Sample, cause: Hashable) -> Floats:
    return np.sort(sample.cohort.time[counted_events(sample, cause, np.inf)])


def _shared_cells(fits: Sequence[LabelledFit], cause: Hashable) -> Floats:
    """Cut up the time for which all of some groups are well supported."""
    horizon = min(labelled.judged.ample_horizon() for labelled in fits)
    event_times = np.concatenate([_event_times(labelled.sample, cause) for labelled in fits])
    return cell_edges(event_times, fits[0].sample.origin, horizon)


def _require_overlap(request: Request, information: Floats) -> None:
    assert request.groups is not None
    apart = [
        name for name, amount in zip(request.groups, information, strict=True) if amount < 1e-9
    ]
    if apart:
        raise ValueError(
            f"The groups do not overlap: at no event is anyone in {preview(apart)} at risk "
            "together with another group, so there is nothing to compare. Check `by`, any "
            "`stratify`, and the times."
        )
