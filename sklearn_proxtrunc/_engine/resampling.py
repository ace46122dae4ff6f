"""Refitting under random weights, a batch at a time."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._estimators.interface import Fit, Problem
from .._input.cohort import Cohort
from .._input.labels import SamplingDesign
from .._kernels.lanes import WIDTH
from .._utils.parallel import run_tasks
from .._utils.progress import check_cancelled
from .._utils.typing import Floats, Positions, State
from .._utils.validation import MAX_CELLS, check_count

Statistic = Callable[[Fit], Floats]  # returns shape (n_points, n_lanes)

MAX_REPLICATES = 1_000_000


def draw_multipliers(seed: int, n_units: int, batch: range) -> Floats:
    """Draw Exp(1) for each unit and replicate; only the seed and its index decide a replicate."""
    multipliers = np.empty((n_units, len(batch)))
    draws = np.empty((n_units, WIDTH))
    for first in range(batch.start - batch.start % WIDTH, batch.stop, WIDTH):
        np.random.default_rng([seed, first]).standard_exponential(out=draws)
        low = max(first, batch.start)
        high = min(first + WIDTH, batch.stop)
        wanted = draws[:, low - first : high - first]
        multipliers[:, low - batch.start : high - batch.start] = wanted
    return multipliers


@dataclass(frozen=True)
class RandomWeights:
    """Random multiples of the sampling weights, with one multiplier for each cluster."""

    cohort: Cohort
    seed: int
    design: SamplingDesign

    def draw(self, batch: range) -> Floats:
        """Return one column for each replicate in the batch."""
        clusters = self.design.clusters
        if clusters is None:
            weights = draw_multipliers(self.seed, len(self.cohort), batch)
        else:
            weights = draw_multipliers(self.seed, int(clusters.max()) + 1, batch)[clusters]
        weights *= self.cohort.weight[:, None]
        return weights

    def pack(self) -> State:
        """Return plain data."""
        return {"cohort": self.cohort.pack(), "seed": self.seed, "design": vars(self.design)}

    @classmethod
    def unpack(cls, state: State) -> "RandomWeights":
        """Undo `pack`."""
        return cls(Cohort.unpack(state["cohort"]), state["seed"], SamplingDesign(**state["design"]))


class Replicates(NamedTuple):
    """A statistic's replicates by row, NaN where one failed, with the first error behind that."""

    values: Floats
    errors: list[str]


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
            return Replicates(statistic(problem.solve(weights)).T, [])
        except Exception as error:  # a user's learner may raise anything
            if weights.shape[1] == 1:
                failed = np.full((1, n_points), np.nan)
                return Replicates(failed, [f"{type(error).__name__}: {error}"])
    # One at a time, so that a failure costs only its own replicate.
    parts = [_solve(problem, statistic, n_points, column[:, None]) for column in weights.T.copy()]
    values = np.vstack([part.values for part in parts])
    errors = [error for part in parts for error in part.errors]
    return Replicates(values, errors)


def _solve_all(
    problems: Sequence[tuple[Problem, Positions | None]],
    statistic: Statistic,
    n_points: int,
    weights: RandomWeights,
    batch: range,
) -> list[Replicates]:
    drawn = weights.draw(batch)
    return [
        _solve(problem, statistic, n_points, drawn if rows is None else drawn[rows])
        for problem, rows in problems
    ]


def run_replicates(
    problems: Sequence[tuple[Problem, Positions | None]],
    statistic: Statistic,
    n_points: int,
    weights: RandomWeights,
    n_replicates: int,
    n_jobs: int | None,
) -> list[Replicates]:
    """Replicate a statistic for each problem, all with the same weights.

    A problem that is about one group comes with that group's rows in the whole cohort.
    """
    # The batches do not depend on n_jobs, so neither does any digit of the result.
    size = min(problem.sample.batch_size if problem.batched else WIDTH for problem, _ in problems)
    groups = np.array_split(np.arange(0, n_replicates, WIDTH), -(-n_replicates // size))
    batches = [range(starts[0], min(starts[-1] + WIDTH, n_replicates)) for starts in groups]
    results = [Replicates(np.empty((n_replicates, n_points)), []) for _ in problems]

    def collect(batch: range, parts: list[Replicates]) -> None:
        for result, part in zip(results, parts, strict=True):
            result.values[batch.start : batch.stop] = part.values
            if part.errors and not result.errors:
                result.errors.append(part.errors[0])

    solve = functools.partial(_solve_all, problems, statistic, n_points, weights)
    run_tasks(
        solve, batches, collect, sizes=list(map(len, batches)), label="Bootstrap", n_jobs=n_jobs
    )
    return results
