"""One run of a study: simulate a cohort, and analyse it with each estimator."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sklearn import get_config

from .._data.outcome import read_outcome
from .._data.table import Table
from .._inference.analysis import AnyEstimand
from ..datasets import SimulatedCohort
from .analysis import Analysis, Inference, Truth, failure, find_truth
from .cache import RESULTS_REVISION, Records
from .fingerprint import fingerprint, library_versions

Simulator = Callable[..., SimulatedCohort]
Pair = tuple[str, Hashable]  # the names of an estimator and of an estimand


class Scenario(NamedTuple):
    """A scenario's name, and the keywords that a sweep passes to it."""

    name: str
    swept: tuple[tuple[str, Hashable], ...] = ()


class Task(NamedTuple):
    """One cohort, with each pair's cached records by the digest of the cohort that they saw."""

    scenario: Scenario
    size: int
    run: int
    cached: dict[Pair, dict[str, Records]]


Cell = tuple[Scenario, int, int]  # a scenario, a size and a run, which make one cohort


class Outcome(NamedTuple):
    """What a task found."""

    records: dict[Pair, Records]
    digests: dict[Hashable, str]  # of the cohort, the libraries and each truth, if there is a cache
    cohort: str | None = None  # a digest of the data, for the first two runs of each cell


@dataclass(frozen=True)
class Plan:
    """All of a study's settings."""

    estimators: Mapping[str, Any]
    scenarios: Mapping[Scenario, Simulator]
    estimands: Mapping[Hashable, AnyEstimand]  # a lone one has the name None
    inference: Inference
    seed: int
    is_cached: bool

    def run(self, task: Task) -> Outcome:
        """Simulate and analyse; errors become records."""
        seeds = np.random.SeedSequence([self.seed, task.size, task.run]).generate_state(2).tolist()
        try:
            cohort = self.scenarios[task.scenario](task.size, random_state=seeds[0])
            if not isinstance(cohort, SimulatedCohort):
                raise TypeError(f"A scenario must return a SimulatedCohort; got {type(cohort)}.")
            content = _content(cohort) if self.is_cached or task.run < 2 else ()
        except Exception as error:
            records = {pair: failure(error, self.estimands[pair[1]]) for pair in task.cached}
            return Outcome(records, {})

        records = {}
        truths: dict[Hashable, Truth] = {}
        for key in {key for _, key in task.cached}:
            try:
                truths[key] = find_truth(cohort, self.estimands[key])
            except Exception as error:
                failed = failure(error, self.estimands[key])
                records |= {pair: failed for pair in task.cached if pair[1] == key}
        digests = {}
        if self.is_cached:
            # The versions are read here, as a worker on another machine has its own.
            shared = *content, library_versions()
            digests = {key: fingerprint((*shared, truths[key].values))[:32] for key in truths}

        missing: dict[str, dict[Hashable, Truth]] = {}
        for (name, key), cached in task.cached.items():
            if digests.get(key) in cached:
                records[name, key] = cached[digests[key]]
            elif key in truths:
                missing.setdefault(name, {})[key] = truths[key]
        analysis = Analysis(cohort, self.inference, seeds[1])
        for name, wanted in missing.items():
            for key, found in analysis.run(self.estimators[name], wanted).items():
                records[name, key] = found
        of_cohort = fingerprint(content) if task.run < 2 else None
        return Outcome(records, digests, of_cohort)

    def settings(self, pair: Pair) -> tuple[Any, ...]:
        """Return all that decides a pair's numbers, other than the cohort and the libraries."""
        name, key = pair
        output = get_config()["transform_output"]
        shared = *self.inference, self.seed, RESULTS_REVISION
        return self.estimators[name], output, self.estimands[key], *shared


def _content(cohort: SimulatedCohort) -> tuple[Any, ...]:
    """List what a scenario made, which no edit to its code can change unseen."""
    columns = []
    if cohort.X is not None:
        table = Table(cohort.X)
        columns = [(table.label(p), *table.column(p)) for p in range(table.n_columns)]
    return columns, read_outcome(cohort.y)
