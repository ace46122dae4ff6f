"""Testing that some groups have no more events than expected, as a log-rank test does."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._utils.concerns import Concern
from .._utils.linalg import divide_or_zero
from .._utils.typing import Floats, Positions
from .._utils.wald import WaldResult, no_test, wald_test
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


def exact_test(counts: Counts, name: str) -> WaldResult:
    """Use the hypergeometric variance, which is exact for unweighted, independent subjects."""
    n_at_risk = counts.at_risk.sum(axis=1)
    n_events = counts.events.sum(axis=1)
    shares = counts.shares
    spread = n_events * divide_or_zero(n_at_risk - n_events, n_at_risk - 1)
    covariance = np.diag(spread @ shares) - (shares.T * spread) @ shares
    # The groups' excesses add up to 0, so the first is left out.
    return wald_test(counts.excess[1:], covariance[1:, 1:], name=name)


def robust_test(request: Request, counts: Counts, excess: Estimates, name: str) -> WaldResult:
    """Take the variance from the estimates of the `excess` itself."""
    name = _naming_source(name, excess)
    return _test(request, counts, excess.covariance(), name, noise=1.0)


def hazard_test(
    request: Request,
    counts: Counts,
    statistics: Sequence[Statistic],
    hazards: Sequence[Estimates],
    name: str,
) -> WaldResult:
    """Take the variance from each group's estimated hazards, which gave it its events."""
    # A group's events add to its own excess, and to what is expected of every group.
    identity = np.eye(len(hazards))
    slopes = [
        at_risk[:, None] * (own - counts.shares)
        for at_risk, own in zip(counts.at_risk.T, identity, strict=True)
    ]
    jacobian = np.vstack(slopes)
    of_hazards, _ = joint_covariance([series.uncertainty for series in hazards])
    covariance = jacobian.T @ of_hazards @ jacobian

    variances = map(_variance_of_events, statistics, hazards, counts.at_risk.T)
    if_counted = counts.observed.clip(0) @ _typical_weights(request)
    name = _naming_source(name, hazards[0])
    return _test(request, counts, covariance, name, noise=sum(variances) / if_counted)


def _naming_source(name: str, series: Estimates) -> str:
    if not series.n_refits:
        return name
    return f"{name}, with its variance from {series.n_refits} refitted replicates"


def _variance_of_events(statistic: Statistic, hazards: Estimates, at_risk: Floats) -> float:
    """Measure the noise that the method gives one group's total of events."""
    if isinstance(hazards.uncertainty, Refits):
        deviations = hazards.uncertainty.deviations()
    else:
        # The rows' own influence leaves out the design, as a plain count's variance does.
        deviations = statistic.derivative().influence
    return float(np.square(deviations @ at_risk).sum())


def _test(
    request: Request, counts: Counts, covariance: Floats, name: str, noise: float
) -> WaldResult:
    """Make up what a lack of events hides of the variance, and test.

    `noise` is the variance that the method gives an event, over that of a plain count.
    """
    if any(map(request.in_one_cluster, _groups(request))):
        return no_test(name)

    # The data show the variance of the events that happened. A group with fewer than expected
    # would have varied more under the hypothesis, and one with none shows no variance at all.
    expected = counts.expected
    lacking = (-counts.excess).clip(0)
    hidden = lacking * noise * _typical_weights(request)
    contrasts = np.eye(len(hidden)) - expected[:, None] / expected.sum()
    covariance = covariance + (contrasts * hidden) @ contrasts.T
    design_df = request.design.degrees_of_freedom()
    return wald_test(counts.excess[1:], covariance[1:, 1:], design_df, name)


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
