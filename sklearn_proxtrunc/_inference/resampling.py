"""Refitting under random weights, a batch at a time."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from .._estimators.interface import Fit, Problem
from .._input.cohort import Cohort
from .._kernels.lanes import WIDTH
from .._utils.concerns import Concern
from .._utils.parallel import run_tasks
from .._utils.progress import check_cancelled
from .._utils.typing import Floats, State
from .._utils.validation import check_count

Statistic = Callable[[Fit], Floats]  # returns shape (n_points, n_lanes)

MAX_REPLICATES = 1_000_000
MAX_CELLS = 500_000_000  # in one table of replicates or of influences, which then takes 4 GB


@dataclass(frozen=True)
class RandomWeights:
    """Exp(1) multiples of the sampling weights, which depend only on the seed and the index."""

    cohort: Cohort
    seed: int

    def draw(self, batch: range) -> Floats:
        """Return one column for each replicate in the batch."""
        weights, draws = (
            np.empty((len(self.cohort), len(batch))),
            np.empty((len(self.cohort), WIDTH)),
        )
        for first in range(batch.start - batch.start % WIDTH, batch.stop, WIDTH):
            np.random.default_rng([self.seed, first]).standard_exponential(out=draws)
            low, high = max(first, batch.start), min(first + WIDTH, batch.stop)
            weights[:, low - batch.start : high - batch.start] = draws[
                :, low - first : high - first
            ]
        weights *= self.cohort.weight[:, None]
        return weights

    def pack(self) -> State:
        """Return plain data."""
        return vars(self) | {"cohort": self.cohort.pack()}

    @classmethod
    def unpack(cls, state: State) -> "RandomWeights":
        """Undo `pack`."""
        return cls(**state | {"cohort": Cohort.unpack(state["cohort"])})


@dataclass
class Replicates:
    """A statistic's replicates by row, NaN where one failed, with the errors behind that."""

    values: Floats
    errors: list[str] = field(default_factory=list)

    @property
    def successes(self) -> Floats:
        """The replicates that did not fail."""
        return self.values[~np.isnan(self.values).any(axis=1)]

    @property
    def n_failed(self) -> int:
        """The number that did."""
        return len(self.values) - len(self.successes)

    def concerns(self) -> list[Concern]:
        """Report failed and infinite replicates; raise if too few are left for an interval."""
        messages, of_all = [], f"of {len(self.values)} bootstrap replicates"
        cause = f"The first error was {self.errors[0]}" if self.errors else "They had no estimate."
        if len(self.successes) < 2:
            raise ValueError(f"{self.n_failed} {of_all} failed, so there is no interval. {cause}")
        if self.n_failed:
            messages.append(
                f"{self.n_failed} {of_all} failed and are left out, so the intervals may be too "
                f"narrow. {cause}"
            )
        if n_infinite := np.isinf(self.successes).any(axis=1).sum():
            messages.append(
                f"In {n_infinite} {of_all} the curve never reaches the quantile, so its standard "
                "error is infinite, and its interval is made of the replicates' percentiles."
            )
        return [Concern(UserWarning, message) for message in messages]


def check_replicates(n_replicates: int, n_points: int) -> None:
    """Refuse at once a bootstrap that would outlast the user's patience or memory."""
    check_count("n_replicates", n_replicates, 2, MAX_REPLICATES)
    if n_replicates * n_points > MAX_CELLS:
        raise ValueError(
            f"{n_replicates:,} replicates at {n_points:,} points make {n_replicates * n_points:,} "
            f"numbers, and the limit is {MAX_CELLS:,}. Ask for fewer of either."
        )


def _solve(problem: Problem, statistic: Statistic, n_points: int, weights: Floats) -> Replicates:
    check_cancelled()
    if problem.batched or weights.shape[1] == 1:
        try:
            return Replicates(statistic(problem.solve(weights)).T)
        except Exception as error:  # a user's learner may raise anything
            if weights.shape[1] == 1:
                return Replicates(
                    np.full((1, n_points), np.nan), [f"{type(error).__name__}: {error}"]
                )
    # One at a time, so that a failure costs only its own replicate.
    parts = [_solve(problem, statistic, n_points, column[:, None]) for column in weights.T.copy()]
    return Replicates(np.vstack([p.values for p in parts]), [e for p in parts for e in p.errors])


def _solve_all(
    problems: Sequence[Problem],
    statistic: Statistic,
    n_points: int,
    weights: RandomWeights,
    batch: range,
) -> list[Replicates]:
    drawn = weights.draw(batch)
    return [_solve(problem, statistic, n_points, drawn) for problem in problems]


def run_replicates(
    problems: Sequence[Problem],
    statistic: Statistic,
    n_points: int,
    weights: RandomWeights,
    n_replicates: int,
    n_jobs: int | None,
) -> list[Replicates]:
    """Replicate a statistic for each problem, all with the same weights."""
    check_replicates(n_replicates, n_points)
    # The batches do not depend on n_jobs, so neither does any digit of the result.
    size = min(problem.sample.batch_size if problem.batched else WIDTH for problem in problems)
    groups = np.array_split(np.arange(0, n_replicates, WIDTH), -(-n_replicates // size))
    batches = [range(starts[0], min(starts[-1] + WIDTH, n_replicates)) for starts in groups]
    results = [Replicates(np.empty((n_replicates, n_points))) for _ in problems]

    def collect(batch: range, parts: list[Replicates]) -> None:
        for result, part in zip(results, parts, strict=True):
            result.values[batch.start : batch.stop] = part.values
            result.errors = result.errors or part.errors[:1]

    solve = functools.partial(_solve_all, problems, statistic, n_points, weights)
    run_tasks(
        solve, batches, collect, sizes=list(map(len, batches)), label="Bootstrap", n_jobs=n_jobs
    )
    return results
