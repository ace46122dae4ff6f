"""From fitted members to estimates with intervals: what every public function here shares."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._estimands.question import Question
from .._estimators.interface import furthest_first
from .._utils.concerns import Concern, attribute
from .._utils.parallel import RandomState, to_seed
from .._utils.typing import Floats
from .estimates import Estimates
from .members import Data, Member, naming
from .resampling import RandomWeights, check_replicates, run_replicates
from .uncertainty import Linearised, Refits, Uncertainty

_UNREACHED = (
    "The curve never reaches the quantile, so it and its standard error are infinite. Use a "
    "lower `q`."
)


class Method(NamedTuple):
    """How intervals are to be made; with `refit` None, from one fit wherever that is possible."""

    n_replicates: int
    refit: bool | None
    n_jobs: int | None
    random_state: RandomState

    def check(self, n_points: int, data: Data) -> None:
        """Refuse bad settings before any fitting."""
        check_replicates(self.n_replicates, n_points)
        if self.refit is not None and not isinstance(self.refit, bool | np.bool_):
            raise TypeError(f"`refit` must be True or False; got {self.refit!r}.")
        if self.refit and data.design.strata is not None:
            raise ValueError(
                "`strata` needs refit=False, as random weights cannot keep each stratum's size. To "
                "refit, leave `strata` out, which as a rule makes the intervals a little too wide."
            )

    def refits(self, members: Sequence[Member], n_points: int, data: Data) -> bool:
        """Decide whether to refit; raise if one fit is required and will not do."""
        if self.refit:
            return True
        for member in members:
            if not (reason := member.analysis.why_no_influence(n_points)):
                continue
            if data.design.strata is not None:
                raise ValueError(
                    f"`strata` needs refit=False, which is not available with {reason}. Use "
                    "refit=True and leave `strata` out, which as a rule makes the intervals a "
                    "little too wide."
                )
            if self.refit is None:
                return True
            with naming(member.labels, bool(member.name)):
                member.analysis.check_influence(n_points)
        return False


def deviations(influence: Floats, member: Member, data: Data) -> Floats:
    """Turn a member's influence into that of the whole cohort's sampled units."""
    if member.rows is not None:
        influence, own = np.zeros((len(data.cohort), influence.shape[1])), influence
        influence[member.rows] = own
    return data.design.deviations(influence)


def shared_concerns(member: Member, data: Data) -> list[Concern]:
    """Return the concerns that touch all of a member's estimates."""
    checked = member.checked or member.analysis
    return member.analysis.fit_concerns + checked.assumption_concerns(member.clusters(data))


def infer(
    members: Sequence[Member], data: Data, question: Question, method: Method
) -> tuple[list[Estimates], RandomWeights, list[Concern]]:
    """Estimate with each member under the same random weights; return concerns, and raise none."""
    weights = RandomWeights(data.cohort, to_seed(method.random_state), data.design)
    n_points = len(question.points)
    refit = method.refits(members, n_points, data)
    series = []
    for member in members:
        with naming(member.labels, bool(member.name)):
            series.append(
                _estimate(
                    member, data, question, None if refit else (weights.seed, method.n_replicates)
                )
            )
    if refit:
        problems = [(member.analysis.fit.problem, member.rows) for member in members]
        drawn = run_replicates(
            problems, question.evaluate, n_points, weights, method.n_replicates, method.n_jobs
        )
        series = [
            replace(one, uncertainty=Refits(*draws))
            for one, draws in zip(series, drawn, strict=True)
        ]

    raised: dict[str, list[Concern]] = {}
    for member, one in zip(members, series, strict=True):
        with naming(member.labels, bool(member.name)):
            own = furthest_first(one.concerns, question.horizons(one.values))
            own += one.uncertainty.concerns() if isinstance(one.uncertainty, Refits) else []
        if member.rows is not None:
            # Each group has its own figures and ways out, so groups never share a message.
            own = [
                c._replace(cause=c.cause and f"{c.cause} in {member.labels['group']}") for c in own
            ]
        raised.setdefault(member.name, []).extend(own)
    return series, weights, data.concerns + (raised[""] if "" in raised else attribute(raised))


def _estimate(
    member: Member, data: Data, question: Question, draws: tuple[int, int] | None
) -> Estimates:
    """Estimate, and differentiate too if given the seed and the number of linear replicates."""
    analysis, inversion = member.analysis, None
    uncertainty: Uncertainty = Refits(np.empty((0, len(question.points))), [])
    doubts: list[list[Concern]] = [[] for _ in question.points]
    if draws is not None:
        # The influence comes first, as PEB then has its estimates from the same sweeps.
        influence, inversion = analysis.influence(question)
        doubts = analysis.influence_concerns(question, influence)
        influence = deviations(influence, member, data)
        if inversion is not None:
            inversion = inversion._replace(errors=np.linalg.norm(influence, axis=0))
            influence = influence * inversion.slopes()
            for point in np.flatnonzero(np.isnan(influence[0])):
                doubts[point].append(Concern(UserWarning, _UNREACHED))
        uncertainty = Linearised(influence, *draws)
    values = analysis.estimate(question)
    shared = shared_concerns(member, data)
    sample = analysis.fit.sample
    concerns = [
        shared + own + doubt
        for own, doubt in zip(analysis.concerns_by_point(question, values), doubts, strict=True)
    ]
    return Estimates(
        member.labels,
        question,
        values,
        uncertainty,
        concerns,
        sample.origin,
        sample.truncated,
        member.rows,
        inversion,
    )
