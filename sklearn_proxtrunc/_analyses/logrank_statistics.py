"""The log-rank statistic: each group's excess of events, and the variance of that."""

import functools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from .._core.abilities import Differentiable, require
from .._core.estimands import CumulativeIncidence, Estimand, SurvivalProbability
from .._core.fit import Fit
from .._core.question import Question
from .._estimators.fitted import NamedFit
from .._inference.contrasts import REPLICATES_PER_DF
from .._inference.estimates import Estimates
from .._inference.request import Request
from .._inference.resampling import Recipe
from .._inference.statistic import Influence, Statistic
from .._inference.uncertainty import Refits, joint_covariance
from .._regression.life_table import cell_concerns
from .._survival.cox import PartialLikelihood
from .._survival.risk_sets import RiskSets
from .._utils.concerns import Concern, PositivityWarning
from .._utils.linalg import divide_or_zero
from .._utils.rubin import JointEstimates
from .._utils.typing import Floats
from .._utils.wald import WaldResult


class Counts(NamedTuple):
    """The events and the numbers at risk, with a row for each time and a column for each group."""

    events: Floats
    at_risk: Floats

    @property
    def shares(self) -> Floats:
        """Each group's share of those at risk at each time."""
        return divide_or_zero(self.at_risk, self.at_risk.sum(axis=1, keepdims=True))

    @property
    def observed(self) -> Floats:
        """Each group's events."""
        return self.events.sum(axis=0)

    @property
    def expected(self) -> Floats:
        """Each group's events if all the groups had one hazard."""
        return self.events.sum(axis=1) @ self.shares

    @property
    def excess(self) -> Floats:
        """Each group's observed less its expected events."""
        return self.observed - self.expected


class Hypothesis(NamedTuple):
    """What is tested: that each of some sums of the groups' excesses is 0."""

    name: str
    contrasts: Floats  # one row for each sum

    def test(self, excess: JointEstimates) -> WaldResult:
        """Test it, given the groups' excesses."""
        return excess.times(self.contrasts.T).test(self.name)

    def by_refits(self, series: Estimates) -> "Hypothesis":
        """Say in its name if the variance comes from refits."""
        if not series.n_refits:
            return self
        source = f"with its variance from {series.n_refits} refitted replicates"
        return self._replace(name=f"{self.name}, {source}")


class Block(NamedTuple):
    """One fit's hazards, and where in the counts they stand."""

    statistic: Statistic
    hazards: Estimates
    group: int
    cells: slice


def exact_excess(counts: Counts) -> JointEstimates:
    """Use the hypergeometric variance, which is exact for unweighted, independent subjects."""
    n_at_risk = counts.at_risk.sum(axis=1)
    n_events = counts.events.sum(axis=1)
    shares = counts.shares
    spread = n_events * divide_or_zero(n_at_risk - n_events, n_at_risk - 1)
    covariance = np.diag(spread @ shares) - (shares.T * spread) @ shares
    return JointEstimates.of(counts.excess, covariance)


def robust_excess(request: Request, counts: Counts, excess: Estimates) -> JointEstimates:
    """Take the variance from the estimates of the `excess` itself."""
    return _add_null_variance(request, counts, excess.covariance(), noise=1.0)


def excess_by_hazards(request: Request, counts: Counts, blocks: Sequence[Block]) -> JointEstimates:
    """Take the variance from each group's estimated hazards, which gave it its events."""
    # A group's events add to its own excess, and to what is expected of every group.
    identity = np.eye(counts.events.shape[1])
    slopes = []
    of_events = 0.0
    for statistic, hazards, group, cells in blocks:
        at_risk = counts.at_risk[cells, group]
        slopes.append(at_risk[:, None] * (identity[group] - counts.shares[cells]))
        of_events += _variance_of_events(statistic, hazards, at_risk)
    jacobian = np.vstack(slopes)
    of_hazards = joint_covariance([block.hazards.uncertainty for block in blocks])
    covariance = jacobian.T @ of_hazards @ jacobian

    if_counted = counts.observed.clip(0) @ _typical_weights(request)
    return _add_null_variance(request, counts, covariance, noise=of_events / if_counted)


def _variance_of_events(statistic: Statistic, hazards: Estimates, at_risk: Floats) -> float:
    """Measure the noise that the method gives one group's total of events."""
    if isinstance(hazards.uncertainty, Refits):
        deviations = hazards.uncertainty.deviations()
    else:
        # The rows' own influence leaves out the design, as a plain count's variance does.
        deviations = statistic.derivative().influence
    return float(np.square(deviations @ at_risk).sum())


def _add_null_variance(
    request: Request, counts: Counts, covariance: Floats, noise: float
) -> JointEstimates:
    """Make up what a lack of events hides of the variance.

    `noise` is the variance that the method gives an event, over that of a plain count.
    """
    if any(map(request.design.in_one_cluster, request.group_rows.values())):
        return JointEstimates.of(counts.excess, np.full_like(covariance, np.nan))

    # The data show the variance of the events that happened. A group with fewer than expected
    # would have varied more under the hypothesis, and one with none shows no variance at all.
    expected = counts.expected
    lacking = (-counts.excess).clip(0)
    hidden = lacking * noise * _typical_weights(request)
    contrasts = np.eye(len(hidden)) - expected[:, None] / expected.sum()
    covariance = covariance + (contrasts * hidden) @ contrasts.T
    return JointEstimates.of(counts.excess, covariance, request.design.degrees_of_freedom())


def too_many_groups_concerns(request: Request, test: WaldResult, n_refits: int) -> list[Concern]:
    """Object if the test has more degrees of freedom than its covariance can support."""
    design_df = request.design.degrees_of_freedom()
    if test.df > design_df:
        message = (
            f"The test has {test.df} degrees of freedom, and the design only {design_df:g}, so "
            "there is no p-value. Merge some of the groups."
        )
    elif test.df > 1 and 0 < n_refits < REPLICATES_PER_DF * test.df:
        message = (
            f"The test has {test.df} degrees of freedom and only {n_refits} replicates, so its "
            f"p-value is too small. Raise `n_replicates` to {REPLICATES_PER_DF * test.df} or more."
        )
    else:
        return []
    return [Concern(UserWarning, message, "too many groups")]


def _typical_weights(request: Request) -> Floats:
    """Return each group's variance of a weighted count, for each unit of that count."""
    weights = [request.cohort.weight[rows] for rows in request.group_rows.values()]
    return np.array([weight @ weight / weight.sum() for weight in weights])


class ExcessEvents(Statistic):
    """Each group's observed less its expected events, on the observed risk sets."""

    def __init__(self, request: Request, everyone: NamedFit, risk_sets: RiskSets) -> None:
        names = tuple(request.group_rows)
        super().__init__(
            everyone, Question.of_terms("Excess events", names, everyone.sample.last_time)
        )
        membership = np.zeros((len(request.cohort), len(names)))
        for place, rows in enumerate(request.group_rows.values()):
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

    def recipe(self) -> Recipe:
        """Count anew under each replicate's weights."""
        return functools.partial(_excess, self._risk_sets, self._membership)

    def derivative(self) -> Influence:
        """Take the scores of a Cox model of the groups, where all hazard ratios are 1."""
        sample = self.sample
        weight = sample.cohort.weight
        likelihood = PartialLikelihood(self._risk_sets, self._membership, weight, efron=False)
        scores = likelihood.scores(np.zeros(self.n_points))
        return Influence(sample.for_enrolled(scores))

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


class CellHazards(Statistic):
    """The population's events, or those of one cause, over its mean number at risk in each cell."""

    takes_batches = True

    def __init__(self, fitted: NamedFit, ends: Floats, cause: Hashable) -> None:
        names = tuple(f"up to {end:g}" for end in ends)
        super().__init__(fitted, Question.of_terms("Hazard", names, float(ends[-1]), cause))
        self.ends = ends
        self._survival = SurvivalProbability(ends)
        self._incidence = None
        if cause is not None:
            self._incidence = CumulativeIncidence(ends, cause)
        self._recipe = functools.partial(_hazards, self._survival, self._incidence)
        self._derivative: Influence | None = None

    def values(self) -> Floats:
        """Work the hazards out from survival to each cell's end."""
        self.fitted.estimate(self._survival)  # this refuses a curve that is not defined
        return self._recipe(self.fitted.fit)[:, 0]

    def recipe(self) -> Recipe:
        """Do the same for whole batches of replicates."""
        return self._recipe

    def derivative(self) -> Influence:
        """Apply the quotient rule to the influence on the events, and on the number at risk."""
        if self._derivative is None:
            fit = self.fitted.fit
            on_survival, _ = require(fit, Differentiable).differentiate(self._survival)
            on_incidence = -on_survival
            if self._incidence is not None:
                on_incidence, _ = require(fit, Differentiable).differentiate(self._incidence)
            on_events = np.diff(on_incidence, axis=1, prepend=0.0)
            on_at_risk = on_survival - np.diff(on_survival, axis=1, prepend=0.0) / 2
            at_risk = _mean_at_risk(fit.estimate(self._survival))[:, 0]
            influence = (on_events - self.values() * on_at_risk) * divide_or_zero(1.0, at_risk)
            self._derivative = Influence(influence)
        return self._derivative

    def shared_concerns(self, request: Request) -> list[Concern]:
        """Add the concerns about each cell's end."""
        concerns = cell_concerns(self.fitted, self.ends)
        if self._incidence is not None:
            concerns += self.sample.causes.concerns()
        return super().shared_concerns(request) + concerns


def _mean_at_risk(survival: Floats) -> Floats:
    return survival - np.diff(survival, axis=0, prepend=1.0) / 2


def _hazards(of_survival: Estimand, of_incidence: Estimand | None, fit: Fit) -> Floats:
    survival = fit.estimate(of_survival)
    incidence = 1 - survival if of_incidence is None else fit.estimate(of_incidence)
    hazards = divide_or_zero(np.diff(incidence, axis=0, prepend=0.0), _mean_at_risk(survival))
    # A replicate with no estimate must count as failed, and not as free of events.
    return np.where(np.isnan(survival), np.nan, hazards)
