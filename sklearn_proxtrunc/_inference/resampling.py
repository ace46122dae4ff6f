"""Refitting under random weights, a batch at a time."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._core.fit import Fit, Problem
from .._data.design import SamplingDesign
from .._estimators.fitted import NamedFit, Reweighting
from .._kernels.lanes import WIDTH
from .._utils.concerns import Concern, each_once, gathering, warn
from .._utils.parallel import run_tasks
from .._utils.progress import check_cancelled
from .._utils.typing import Floats, Positions, State
from .._utils.validation import MAX_CELLS, check_count

Recipe = Callable[[Fit], Floats]  # returns shape (n_points, n_lanes)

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


def draw_counts(seed: int, n_units: int, batch: range) -> Floats:
    """Draw as many units as there are, with replacement, and count how often each comes up."""
    counts = np.empty((n_units, len(batch)))
    for lane, index in enumerate(batch):
        drawn = np.random.default_rng([seed, index]).integers(n_units, size=n_units)
        counts[:, lane] = np.bincount(drawn, minlength=n_units)
    return counts


def draw_within_strata(seed: int, strata: Positions, batch: range) -> Floats:
    """Draw Rao and Wu's multipliers: from each stratum of m units, m - 1 with replacement."""
    sizes = np.bincount(strata)
    by_stratum = np.argsort(strata, kind="stable")
    starts = np.cumsum(sizes) - sizes
    drawn_from = np.repeat(np.arange(len(sizes)), sizes - 1)
    lonely = sizes[strata] == 1
    scale = (sizes / np.maximum(sizes - 1, 1))[strata]
    multipliers = np.empty((len(strata), len(batch)))
    for lane, index in enumerate(batch):
        rng = np.random.default_rng([seed, index])
        chosen = by_stratum[starts[drawn_from] + rng.integers(sizes[drawn_from])]
        multipliers[:, lane] = scale * np.bincount(chosen, minlength=len(strata))
        # A unit that is alone in its stratum varies against the whole sample instead.
        multipliers[lonely, lane] = rng.standard_exponential(lonely.sum())
    return multipliers


@dataclass(frozen=True)
class RandomWeights:
    """Random multiples of the sampling weights, with one multiplier for each cluster."""

    weight: Floats  # of the cohort's rows
    rows: Positions  # where each of those stands among the user's
    n_input: int
    seed: int
    design: SamplingDesign
    counts: bool = False  # whether they count the copies of each unit in a resample

    @property
    def n_units(self) -> int:
        """The number of clusters, or else of rows."""
        return self.design.n_units(len(self.rows))

    def draw(self, batch: range) -> Floats:
        """Return one column for each replicate in the batch."""
        if self.counts:
            multipliers = draw_counts(self.seed, self.n_units, batch)
        elif self.design.strata is None:
            multipliers = draw_multipliers(self.seed, self.n_units, batch)
        else:
            multipliers = draw_within_strata(self.seed, self.design.strata, batch)
        if self.design.clusters is None:
            weights = multipliers[: len(self.rows)]
        else:
            weights = multipliers[self.design.clusters]
        weights *= self.weight[:, None]
        return weights

    def of_input(self, index: int) -> Floats:
        """Return one replicate's weights for the user's rows, with 0 for any that were dropped."""
        weights = np.zeros(self.n_input)
        weights[self.rows] = self.draw(range(index, index + 1))[:, 0]
        return weights

    def pack(self) -> State:
        """Return plain data."""
        return vars(self) | {"design": vars(self.design)}

    @classmethod
    def unpack(cls, state: State) -> "RandomWeights":
        """Undo `pack`."""
        parts: State = {"design": SamplingDesign(**state["design"])}
        return cls(**state | parts)


class Replication(NamedTuple):
    """A statistic to replicate."""

    problem: Problem
    rows: Positions | None  # a group's rows in the whole cohort
    recipe: Recipe
    n_points: int
    batched: bool  # whether both the problem and the recipe take several lanes at once
    reweighting: Reweighting | None = None  # applied to each replicate's weights before the fit

    @classmethod
    def of(
        cls, fitted: NamedFit, recipe: Recipe, n_points: int, *, takes_batches: bool
    ) -> "Replication":
        """Describe the work of following a recipe on each replicate of a fit."""
        batched = takes_batches and fitted.problem.batched
        reweighting = None if fitted.standardised is None else fitted.standardised.reweighting
        return cls(fitted.problem, fitted.rows, recipe, n_points, batched, reweighting)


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


def _plain_problem(replication: Replication) -> Problem:
    return replication.problem.builds_on or replication.problem


def _solve(replications: Sequence[Replication], weights: Floats) -> list[Replicates]:
    """Replicate some statistics that all follow from one solution of the same problem."""
    check_cancelled()
    n_lanes = weights.shape[1]
    if n_lanes == 1 or replications[0].batched:
        results = _attempt(replications, weights)
        if n_lanes == 1 or not any(result.errors for result in results):
            return results
    # One at a time, so that a failure costs only its own replicate.
    by_lane = [_solve(replications, column[:, None]) for column in weights.T.copy()]
    results = []
    for parts in zip(*by_lane, strict=True):
        values = np.vstack([part.values for part in parts])
        errors = [error for part in parts for error in part.errors]
        results.append(Replicates(values, errors))
    return results


def _attempt(replications: Sequence[Replication], weights: Floats) -> list[Replicates]:
    """Solve once and follow each recipe. A user's learner may raise anything."""

    def failure(replication: Replication, error: Exception) -> Replicates:
        return Replicates(
            np.full((weights.shape[1], replication.n_points), np.nan), [_describe(error)]
        )

    problem = _plain_problem(replications[0])
    try:
        if not weights[problem.sample.kept].any(axis=0).all():
            raise ValueError("None of the clusters that were drawn holds any of the subjects.")
        plain = problem.solve(weights)
    except Exception as error:
        return [failure(replication, error) for replication in replications]

    results = []
    for replication in replications:
        try:
            fit = plain if replication.problem is problem else replication.problem.solve_from(plain)
            results.append(Replicates(replication.recipe(fit).T, []))
        except Exception as error:
            results.append(failure(replication, error))
    return results


def _describe(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"


class _Lanes(NamedTuple):
    """The weights of a batch's replicates that have not failed yet, with the others' errors."""

    weights: Floats
    places: Positions
    errors: list[str]


def _reweight(reweighting: Reweighting | None, drawn: Floats) -> _Lanes:
    if reweighting is None:
        return _Lanes(drawn, np.arange(drawn.shape[1]), [])
    weights = np.empty_like(drawn)
    places = []
    errors = []
    for place in range(drawn.shape[1]):
        check_cancelled()
        try:
            weights[:, [place]] = reweighting(drawn[:, [place]])
        except Exception as error:  # a user's learner may raise anything
            errors.append(_describe(error))
        else:
            places.append(place)
    return _Lanes(weights.take(places, axis=1), np.array(places, dtype=np.intp), errors)


def _solve_batch(
    replications: Sequence[Replication], weights: RandomWeights, batch: range
) -> tuple[list[Replicates], list[Concern]]:
    """Solve a batch, and hand back the learners' warnings, which would come once a replicate."""
    with gathering() as concerns:
        return _solve_all(replications, weights, batch), each_once(concerns)


def _solve_all(
    replications: Sequence[Replication], weights: RandomWeights, batch: range
) -> list[Replicates]:
    drawn = weights.draw(batch)
    # Groups that are standardised together share one reweighting, which is done once for them all.
    reweightings = dict.fromkeys(replication.reweighting for replication in replications)
    reweighted = {reweighting: _reweight(reweighting, drawn) for reweighting in reweightings}
    results = []
    families: dict[tuple[Any, ...], list[int]] = {}
    for place, replication in enumerate(replications):
        errors = list(reweighted[replication.reweighting].errors)
        results.append(Replicates(np.full((len(batch), replication.n_points), np.nan), errors))
        family_key = _plain_problem(replication), replication.reweighting, replication.batched
        families.setdefault(family_key, []).append(place)

    for places in families.values():
        first = replications[places[0]]
        lanes = reweighted[first.reweighting]
        if not len(lanes.places):
            continue
        own_weights = lanes.weights if first.rows is None else lanes.weights[first.rows]
        family = [replications[place] for place in places]
        for place, solved in zip(places, _solve(family, own_weights), strict=True):
            results[place].values[lanes.places] = solved.values
            results[place].errors.extend(solved.errors)
    return results


def run_replicates(
    replications: Sequence[Replication],
    weights: RandomWeights,
    n_replicates: int,
    n_jobs: int | None,
) -> list[Replicates]:
    """Replicate each statistic, all with the same weights."""
    # The batches do not depend on n_jobs, so neither does any digit of the result.
    size = min(
        replication.problem.sample.batch_size if replication.batched else WIDTH
        for replication in replications
    )
    groups = np.array_split(np.arange(0, n_replicates, WIDTH), -(-n_replicates // size))
    batches = [range(starts[0], min(starts[-1] + WIDTH, n_replicates)) for starts in groups]
    results = [
        Replicates(np.empty((n_replicates, replication.n_points)), [])
        for replication in replications
    ]

    concerns: list[Concern] = []

    def collect(batch: range, solved: tuple[list[Replicates], list[Concern]]) -> None:
        parts, raised = solved
        concerns.extend(raised)
        for result, part in zip(results, parts, strict=True):
            result.values[batch.start : batch.stop] = part.values
            if part.errors and not result.errors:
                result.errors.append(part.errors[0])

    solve = functools.partial(_solve_batch, replications, weights)
    run_tasks(
        solve, batches, collect, sizes=list(map(len, batches)), label="Bootstrap", n_jobs=n_jobs
    )
    warn(one._replace(message=f"In some replicates: {one.message}") for one in concerns)
    return results
