"""One run of a study: simulate a cohort, and analyse it with each estimator."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sklearn import get_config
from sklearn.base import clone

from .._engine.estimation import estimate_each
from .._engine.fitting import fit_everyone
from .._engine.request import Request
from .._engine.statistic import CurveStatistic
from .._estimands.question import CurveQuestion
from .._input.outcome import read_outcome
from .._input.table import Table
from .._utils.concerns import category_names
from .._utils.typing import Floats
from .._utils.warn import gathering
from ..datasets import SimulatedCohort
from .cache import RESULTS_REVISION, Records
from .fingerprint import fingerprint

Simulator = Callable[..., SimulatedCohort]

_BLANK: dict[str, Any] = dict.fromkeys(
    ["truth", "estimate", "std_error", "ci_lower", "ci_upper"], np.nan
) | {"n_failed_replicates": 0, "warning": "", "error": ""}


class Task(NamedTuple):
    """One cohort, with each estimator's cached records by the digest of the cohort they saw."""

    scenario: str
    size: int
    run: int
    cached: dict[str, dict[str, Records]]


@dataclass(frozen=True)
class Plan:
    """All of a study's settings."""

    estimators: Mapping[str, Any]
    scenarios: Mapping[str, Simulator]
    question: CurveQuestion
    n_replicates: int
    refit: bool
    level: float
    seed: int

    def run(self, task: Task) -> tuple[str, dict[str, Records]]:
        """Return the cohort's digest and each estimator's records; errors become records."""
        seeds = np.random.SeedSequence([self.seed, task.size, task.run]).generate_state(2).tolist()
        try:
            cohort = self.scenarios[task.scenario](task.size, random_state=seeds[0])
            if not isinstance(cohort, SimulatedCohort):
                raise TypeError(f"A scenario must return a SimulatedCohort; got {type(cohort)}.")
            truth = np.atleast_1d(cohort.truth(self.question.estimand))
            digest = _digest(cohort, truth)
        except Exception as error:
            return "", dict.fromkeys(task.cached, self._failure(error))
        return digest, {
            name: cached.get(digest) or self.records(name, cohort, truth, seeds[1])
            for name, cached in task.cached.items()
        }

    def records(self, name: str, cohort: SimulatedCohort, truth: Floats, seed: int) -> Records:
        """Analyse a cohort with one estimator."""
        try:
            # A search would repeat, for every fold, what the `warning` column records.
            with gathering():
                columns = self._analyse(clone(self.estimators[name]), cohort, seed)
        except Exception as error:
            return self._failure(error)
        rows = zip(truth.tolist(), *columns.values(), strict=True)
        return [_BLANK | dict(zip(["truth", *columns], row, strict=True)) for row in rows]

    def _failure(self, error: Exception) -> Records:
        return [_BLANK | {"error": f"{type(error).__name__}: {error}"}] * len(self.question.points)

    def _analyse(self, estimator: Any, cohort: SimulatedCohort, seed: int) -> dict[str, list[Any]]:
        if self.n_replicates:
            request = Request(
                cohort.X,
                cohort.y,
                n_replicates=self.n_replicates,
                refit=self.refit,
                n_jobs=1,
                random_state=seed,
            )
            statistic = CurveStatistic(fit_everyone(request, estimator), self.question)
            (series,) = estimate_each(request, [statistic])
            concerns = series.concerns
            columns = series.columns(self.level, "wald", simultaneous=False)
            columns["n_failed_replicates"] = np.full(len(concerns), series.uncertainty.n_failed)
        else:
            request = Request(cohort.X, cohort.y)
            labelled = fit_everyone(request, estimator)
            values = labelled.judged.estimate(self.question)
            shared = labelled.shared_concerns(request)
            by_point = labelled.judged.concerns_by_point(self.question, values)
            concerns = [shared + own for own in by_point]
            columns = {"estimate": values}
        columns["warning"] = [category_names(request.concerns + own) for own in concerns]
        return {name: np.asarray(columns[name]).tolist() for name in _BLANK if name in columns}

    def settings(self, name: str) -> tuple[Any, ...]:
        """Return all that decides an estimator's numbers, other than the cohort itself."""
        shared = (
            self.question.estimand,
            self.n_replicates,
            self.refit,
            self.level,
            self.seed,
            RESULTS_REVISION,
        )
        return self.estimators[name], get_config()["transform_output"], *shared


def _digest(cohort: SimulatedCohort, truth: Floats) -> str:
    """Digest what a scenario made, which no edit to its code can change unseen."""
    columns = []
    if cohort.X is not None:
        table = Table(cohort.X)
        columns = [(table.label(p), *table.column(p)) for p in range(table.n_columns)]
    return fingerprint((columns, read_outcome(cohort.y), truth))[:32]
