"""Testing that some groups have no more events than expected, as a log-rank test does."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._utils.concerns import Concern
from .._utils.linalg import divide_or_zero
from .._utils.rubin import JointEstimates
from .._utils.typing import Floats, Positions
from .._utils.wald import WaldResult
from .contrasts import REPLICATES_PER_DF
from .estimates import Estimates
from .request import Request
from .statistic import Statistic
from .uncertainty import Refits, joint_covariance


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

    def test(self, by_table: Sequence[JointEstimates]) -> WaldResult:
        """Test it, given the groups' excesses in each table."""
        return JointEstimates.join(by_table).times(self.contrasts.T).test(self.name)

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
    of_hazards, _ = joint_covariance([block.hazards.uncertainty for block in blocks])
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
    if any(map(request.in_one_cluster, _groups(request))):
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
    return [Concern(UserWarning, message)]


def _groups(request: Request) -> list[Positions]:
    assert request.groups is not None
    return list(request.groups.values())


def _typical_weights(request: Request) -> Floats:
    """Return each group's variance of a weighted count, for each unit of that count."""
    weights = [request.cohort.weight[rows] for rows in _groups(request)]
    return np.array([weight @ weight / weight.sum() for weight in weights])
