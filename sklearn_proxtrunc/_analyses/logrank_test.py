"""The log-rank test, for the sample or for the population."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._core.sample import Sample
from .._data.coding import column_name
from .._data.groups import Stratified, read_strata
from .._data.roles import Role
from .._estimators.fitted import NamedFit
from .._estimators.product_limit import BaseProductLimit
from .._estimators.unwrap import require_ours
from .._imputation.imputations import grouping_concerns
from .._inference.analysis import pool, pool_tables, require_same_groups
from .._inference.columns import refuse_naive
from .._inference.estimation import concerns_of, estimate_quietly, raise_concerns
from .._inference.fitting import fit_each, fit_everyone, fit_groups
from .._inference.request import Request, read_request
from .._regression.life_table import cell_edges, mean_at_risk
from .._regression.model import counted_events
from .._utils.concerns import Concern, warn, warns_once
from .._utils.parallel import RandomState
from .._utils.rubin import JointEstimates
from .._utils.typing import Floats, Positions
from .._utils.validation import join_words, preview
from .._utils.wald import WaldResult
from .logrank_statistics import (
    Block,
    CellHazards,
    Counts,
    ExcessEvents,
    Hypothesis,
    exact_excess,
    excess_by_hazards,
    robust_excess,
    too_many_groups_concerns,
)


@warns_once
def logrank_test(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    by: Any,
    stratify: Role = None,
    cause: Hashable = None,
    trend: bool = False,
    n_replicates: int = 200,
    refit: bool | None = None,
    sample_weight: ArrayLike | None = None,
    clusters: Any = None,
    strata: Any = None,
    n_jobs: int | None = None,
    random_state: RandomState = None,
) -> WaldResult:
    """Test that some groups have the same hazard.

    With PL it is the classical test with delayed entry, or under weights or clusters its robust
    form. With a bridge, each group is fitted alone, and their populations' hazards are compared
    for as long as all are well supported. That is this package's extension, not the paper's.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        As for :func:`compare_groups`.
    X : frame, Imputations or array-like of shape (n_samples, n_features)
        The columns, or None if the estimator uses none.
    y : structured array or frame
        The outcome; see :func:`make_outcome`.
    by : str, list of str or array-like of shape (n_samples,)
        The groups, as for :func:`compare_groups`.
    stratify : str or list of str, default=None
        Columns within whose levels the groups are compared, as with R's ``strata()``. With a
        bridge, each group is fitted alone in each level.
    cause : str or number, default=None
        Compare the hazards of this cause, among competing ones. None is that of any event.
    trend : bool, default=False
        Whether to test, on one degree of freedom, for a hazard that rises or falls across the
        groups. Their scores are their labels if those are numbers, and otherwise their order,
        which a categorical column sets.
    n_replicates : int, default=200
        The number of replicates, if there are refits.
    refit : bool, default=None
        As for :func:`bootstrap`. None uses one fit where it can, and the result names refits.
    sample_weight : str or array-like of shape (n_samples,), default=None
        Sampling weights, or the name of their column in `X`.
    clusters, strata : str or array-like of shape (n_samples,), default=None
        As for :func:`bootstrap`.
    n_jobs : int, default=None
        The number of joblib workers. The result does not depend on it.
    random_state : int, RandomState or Generator, default=None
        The source of the random weights.

    Returns
    -------
    WaldResult
        ``statistic``, ``df`` and ``pvalue``. It prints as a sentence.

    See Also
    --------
    plot_survival : With ``logrank=True``, it shows the p-value beside the curves.
    PopulationCoxRegressor : The size of the difference, as a hazard ratio.

    Examples
    --------
    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(3000, scenario="exposure", random_state=0)
    >>> peb = pt.PEBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z")
    >>> test = pt.logrank_test(peb, cohort.X, cohort.y, by="x")
    >>> test.df, test.pvalue < 0.05
    (1, True)
    """
    if by is None:
        raise ValueError("`by` must be a column's name, or one label for each row; got None.")
    request = read_request(
        X,
        y,
        sample_weight,
        clusters,
        strata,
        by=by,
        n_replicates=n_replicates,
        refit=refit,
        n_jobs=n_jobs,
        random_state=random_state,
        shows_replicates=False,
    )
    options = LogRankOptions(stratify, cause, bool(trend))
    return pool_tables(request, lambda table: run_logrank(table, estimator, options)).test()


_FEW_EXPECTED = 5  # the usual rule of thumb for a chi-squared test

_FitConcerns = list[tuple[NamedFit, list[Concern]]]


class LogRankOptions(NamedTuple):
    """Which hazards are compared, and how."""

    stratify: Role = None
    cause: Hashable = None
    trend: bool = False


class LogRank(NamedTuple):
    """The groups' excess events, and what is tested of them."""

    hypothesis: Hypothesis
    excess: JointEstimates
    groups: list[str]

    @staticmethod
    def pool(by_table: Sequence["LogRank"]) -> "LogRank":
        """Put together the tables' excesses, which the test then pools."""
        require_same_groups([one.groups for one in by_table])
        return by_table[0]._replace(excess=pool([one.excess for one in by_table]))

    def test(self) -> WaldResult:
        """Test the hypothesis."""
        return self.hypothesis.test(self.excess)


def run_logrank(
    request: Request,
    estimator: Any,
    options: LogRankOptions,
    group_fits: Sequence[NamedFit] | None = None,
) -> LogRank:
    """Test the request's groups.

    `group_fits` saves fitting them, if that has been done. The caller then warns of their concerns.
    """
    final = require_ours(estimator, "the log-rank test")
    stratified = None
    if options.stratify is None:
        warn(request.design.baseline_concerns(is_weighted=request.sample_weight is not None))
    else:
        stratified = read_strata(options.stratify, request.table, request.cohort.rows)
    if stratified is not None:
        warn(grouping_concerns(request.imputations, map(column_name, stratified.strata.columns)))
    hypothesis = _hypothesis(request, options, stratified)
    if isinstance(final, BaseProductLimit):
        everyone = fit_everyone(request, estimator)
        result, of_fits = _on_risk_sets(request, everyone, options.cause, stratified, hypothesis)
    else:
        by_stratum: dict[str | None, Sequence[NamedFit]]
        if stratified is None:
            by_stratum = {None: group_fits or fit_each(request, estimator)}
        else:
            by_stratum = _fit_within_strata(request, estimator, options, stratified)
        result, of_fits = _on_hazards(request, by_stratum, options.cause, hypothesis)
    if group_fits is None:
        for fitted, concerns in of_fits:
            raise_concerns(fitted, concerns)
    return result


def _hypothesis(
    request: Request, options: LogRankOptions, stratified: Stratified | None
) -> Hypothesis:
    labels = list(request.group_rows)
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
    assert request.groups is not None
    if len(labels) > 2 and not request.groups.have_chosen_order:
        message = (
            f"The trend takes the groups as they are sorted, {preview(labels)}, which may not be "
            "their natural order. Pass `by` as an ordered categorical, or as numbers."
        )
        warn([Concern(UserWarning, message, "order of groups")])
    return np.arange(len(labels), dtype=np.float64)


def _on_risk_sets(
    request: Request,
    everyone: NamedFit,
    cause: Hashable,
    stratified: Stratified | None,
    hypothesis: Hypothesis,
) -> tuple[LogRank, _FitConcerns]:
    """Run the classical test, or under weights or a design its robust form."""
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
        warn(of_test)
        result = LogRank(hypothesis, exact_excess(counts), list(request.group_rows))
        return result, [(everyone, statistic.shared_concerns(request))]

    (excess,) = estimate_quietly(request, [statistic])
    hypothesis = hypothesis.by_refits(excess)
    joint = robust_excess(request, counts, excess)
    for label, rows in request.group_rows.items():
        for concern in request.design.few_clusters_concerns(rows):
            of_test.append(concern._replace(about=f"Group {label!r}", group=label))
    of_test += too_many_groups_concerns(request, hypothesis.test(joint), excess.n_refits)
    warn(of_test)
    return LogRank(hypothesis, joint, list(request.group_rows)), [(everyone, concerns_of(excess))]


def _few_expected_concerns(request: Request, head_counts: Counts) -> list[Concern]:
    """Object to groups whose excess of events is too coarse to be taken as normal."""
    expected = dict(zip(request.group_rows, head_counts.expected, strict=True))
    scarce = [label for label in expected if expected[label] < _FEW_EXPECTED]
    if not scarce:
        return []
    fewest = min(expected[label] for label in scarce)
    message = (
        f"If all groups had one hazard, fewer than {_FEW_EXPECTED} events would be expected in "
        f"{preview(scarce)} (as few as {fewest:.2g}), so the log-rank p-value may be far too "
        "small. Merge so small a group with another."
    )
    return [Concern(UserWarning, message, "few expected")]


def _fit_within_strata(
    request: Request, estimator: Any, options: LogRankOptions, stratified: Stratified
) -> dict[str | None, Sequence[NamedFit]]:
    """Fit each group alone in each stratum that has events, and groups to compare."""
    marked = counted_events(Sample(request.cohort, None), options.cause, np.inf)
    warn(stratified.concerns + stratified.idle_concerns(marked))

    def groups_within(name: str, table: Request) -> dict[str, Positions]:
        own = stratified
        if table is not request:  # its strata may have been imputed otherwise
            own = read_strata(options.stratify, table.table, table.cohort.rows) or stratified
        inside = (np.array(own.strata.names) == name)[own.codes]
        groups = {label: rows[inside[rows]] for label, rows in table.group_rows.items()}
        groups = {label: rows for label, rows in groups.items() if len(rows)}
        if len(groups) < 2 or not marked[inside].any():
            return {}
        return groups

    by_stratum: dict[str | None, Sequence[NamedFit]] = {}
    for name in stratified.strata.names:
        try:
            fits = fit_groups(
                request, functools.partial(groups_within, name), estimator, None, name
            )
        except ValueError as error:
            error.add_note(
                f"This came from the stratum {name!r}, where each group is fitted alone."
            )
            raise
        if fits:
            by_stratum[name] = [replace(one, name=f"{one.name} with {name}") for one in fits]
    if not by_stratum:
        _require_overlap(request, np.zeros(len(request.group_rows)))
    return by_stratum


def _on_hazards(
    request: Request,
    by_stratum: Mapping[str | None, Sequence[NamedFit]],
    cause: Hashable,
    hypothesis: Hypothesis,
) -> tuple[LogRank, _FitConcerns]:
    """Compare the groups' populations, as in equation (18) of docs/methods.md."""
    statistics = []
    places = []
    n_cells = 0
    for stratum, fits in by_stratum.items():
        whose = fits[0].labels["estimator"], stratum
        ends = request.choose("cells", whose, functools.partial(_shared_cells, fits, cause))
        for fitted in fits:
            statistics.append(CellHazards(fitted, ends, cause))
            group = list(request.group_rows).index(fitted.labels["group"])
            places.append((slice(n_cells, n_cells + len(ends)), group))
        n_cells += len(ends)

    shape = 2, n_cells, len(request.group_rows)
    counts = Counts(*np.zeros(shape))
    heads = Counts(*np.zeros(shape))
    for statistic, place in zip(statistics, places, strict=True):
        sample = statistic.sample
        # A group's own weights were scaled to a mean of 1, so those of the whole cohort are used.
        weight = request.cohort.weight[statistic.fitted.rows][sample.kept]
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

    all_fits = [statistic.fitted for statistic in statistics]
    horizon = max(statistic.ends[-1] for statistic in statistics)
    name = f"{hypothesis.name} by {all_fits[0].labels['estimator']}, up to time {horizon:.4g}"
    hypothesis = hypothesis._replace(name=name).by_refits(hazards[0])
    joint = excess_by_hazards(request, counts, blocks)
    of_test = too_many_groups_concerns(request, hypothesis.test(joint), hazards[0].n_refits)
    of_test += _few_expected_concerns(request, heads)
    warn(of_test)
    of_fits = list(zip(all_fits, map(concerns_of, hazards), strict=True))
    return LogRank(hypothesis, joint, list(request.group_rows)), of_fits


def _event_times(sample: Sample, cause: Hashable) -> Floats:
    return np.sort(sample.cohort.time[counted_events(sample, cause, np.inf)])


def _shared_cells(fits: Sequence[NamedFit], cause: Hashable) -> Floats:
    """Cut up the time for which all of some groups are well supported."""
    horizon = min(fitted.fit.ample_horizon() for fitted in fits)
    event_times = np.concatenate([_event_times(fitted.sample, cause) for fitted in fits])
    return cell_edges(event_times, fits[0].sample.origin, horizon)


def _require_overlap(request: Request, information: Floats) -> None:
    apart = [
        name for name, amount in zip(request.group_rows, information, strict=True) if amount < 1e-9
    ]
    if apart:
        raise ValueError(
            f"The groups do not overlap: at no event is anyone in {preview(apart)} at risk "
            "together with another group, so there is nothing to compare. Check `by`, any "
            "`stratify`, and the times."
        )
