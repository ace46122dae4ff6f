"""Running estimators over a grid of scenarios and sample sizes."""

import functools
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import clone

from .._estimands.estimands import Estimand
from .._estimands.question import Question
from .._inference.bootstrap import bootstrap_fitted, check_named, fit_all
from .._inference.intervals import check_level
from .._input.cohort import read_cohort
from .._utils.concerns import Concern, PositivityWarning, WeakProxyWarning, category_names, warn
from .._utils.parallel import RandomState, run_tasks, to_seed
from .._utils.validation import check_count, check_option
from ..datasets import SCENARIOS, SimulatedCohort, make_cohort
from .cache import RESULTS_REVISION, Records, RunCache
from .fingerprint import fingerprint
from .result import StudyResult

Simulator = Callable[..., SimulatedCohort]

_BLANK: dict[str, Any] = dict.fromkeys(
    ["truth", "estimate", "std_error", "ci_lower", "ci_upper"], np.nan
) | {"n_failed_replicates": 0, "warning": "", "error": ""}


class _Task(NamedTuple):
    """One cohort, and the estimators that have yet to see it."""

    scenario: str
    size: int
    run: int
    names: tuple[str, ...]


@dataclass(frozen=True)
class _Plan:
    estimators: Mapping[str, Any]
    scenarios: Mapping[str, Simulator]
    question: Question
    n_replicates: int
    level: float
    seed: int

    def run(self, task: _Task) -> dict[str, Records]:
        """Simulate one cohort and analyse it; errors become records."""
        seeds = np.random.SeedSequence([self.seed, task.size, task.run]).generate_state(2).tolist()
        try:
            cohort = self.scenarios[task.scenario](task.size, random_state=seeds[0])
            if not isinstance(cohort, SimulatedCohort):
                raise TypeError(f"A scenario must return a SimulatedCohort; got {type(cohort)}.")
            truth = np.atleast_1d(cohort.truth(self.question.estimand))
        except Exception as error:
            return dict.fromkeys(task.names, self._failure(error))
        results = {}
        for name in task.names:
            try:
                columns = self._analyse(clone(self.estimators[name]), cohort, seeds[1])
            except Exception as error:
                results[name] = self._failure(error)
                continue
            rows = zip(truth.tolist(), *columns.values(), strict=True)
            results[name] = [_BLANK | dict(zip(["truth", *columns], r, strict=True)) for r in rows]
        return results

    def _failure(self, error: Exception) -> Records:
        return [_BLANK | {"error": f"{type(error).__name__}: {error}"}] * len(self.question.points)

    def _analyse(self, estimator: Any, cohort: SimulatedCohort, seed: int) -> dict[str, list[Any]]:
        rows, question = read_cohort(cohort.y), self.question
        fitted = fit_all({None: estimator}, cohort.X, cohort.y, None, rows)
        if self.n_replicates:
            outcome = bootstrap_fitted(fitted, rows, question, self.n_replicates, 1, seed)[0][None]
            columns, concerns = outcome.columns(self.level, "wald", False), outcome.concerns
            columns["n_failed_replicates"] = np.full(len(concerns), outcome.replicates.n_failed)
        else:
            columns = {"estimate": fitted[None][1].estimate(question)}
            concerns = fitted[None][1].concerns_by_point(question, columns["estimate"])
        columns["warning"] = [category_names([*rows.concerns, *own]) for own in concerns]
        return {name: np.asarray(columns[name]).tolist() for name in _BLANK if name in columns}

    def digests(self) -> dict[tuple[str, str], str]:
        """Fingerprint all that decides a cell's numbers, other than its size and run."""
        shared = self.question.estimand, self.n_replicates, self.level, self.seed, RESULTS_REVISION
        output = get_config()["transform_output"]
        return {
            (scenario, name): fingerprint((simulator, estimator, output, *shared))
            for scenario, simulator in self.scenarios.items()
            for name, estimator in self.estimators.items()
        }


def run_study(
    estimators: Mapping[str, Any],
    estimand: Estimand,
    *,
    scenarios: str | Sequence[str] | Mapping[str, str | Simulator] = "paper",
    sample_sizes: int | Sequence[int] = 1000,
    n_runs: int = 100,
    n_replicates: int = 200,
    level: float = 0.95,
    cache: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    random_state: RandomState = 0,
) -> StudyResult:
    """Measure estimators on simulated cohorts, by scenario and sample size.

    All estimators see the same cohorts and bootstrap weights. A run that fails is
    recorded, and reported in one warning at the end; the study goes on.

    Parameters
    ----------
    estimators : dict
        Estimators, pipelines or searches by name. A search is run anew on each cohort.
    estimand : SurvivalProbability, RestrictedMean, Quantile or Expectation
        What to estimate.
    scenarios : str, list of str or dict, default="paper"
        Names from :func:`~sklearn_proxtrunc.datasets.make_cohort`, or a dict whose
        values are such names or functions ``f(n_samples, random_state=seed)`` that
        return a :class:`~sklearn_proxtrunc.datasets.SimulatedCohort`.
    sample_sizes : int or list of int, default=1000
        The cohorts' sizes.
    n_runs : int, default=100
        The number of cohorts for each scenario and size.
    n_replicates : int, default=200
        Bootstrap replicates in each run. With 0 there are no standard errors or coverage.
    level : float, default=0.95
        The level of the Wald intervals.
    cache : path, default=None
        A folder for finished runs. A stopped or enlarged study reuses those whose
        settings, including the code of your own learners and scenarios, are unchanged.
    n_jobs : int, default=None
        The number of joblib workers. The result depends neither on it nor on the backend.
    random_state : int, RandomState or Generator, default=0
        The source of all cohorts and weights. To resume, it must be the same.

    Returns
    -------
    StudyResult
        Every run, and a summary.

    Examples
    --------
    >>> from sklearn_proxtrunc import KMEstimator, SurvivalProbability, run_study
    >>> study = run_study({"KM": KMEstimator()}, SurvivalProbability(1), n_runs=20)
    >>> study.summary()["bias"].round(1).item()
    0.3
    """
    check_named(estimators)
    question = Question(estimand)
    check_level(level)
    if n_replicates != 0:
        check_count("n_replicates", n_replicates, 2)
    sizes = [check_count("sample_sizes", n, 1) for n in dict.fromkeys(np.ravel(sample_sizes))]
    runs = range(check_count("n_runs", n_runs, 1))
    simulators = _read_scenarios(scenarios)
    if not sizes or not simulators:
        raise ValueError("`scenarios` and `sample_sizes` must each hold at least one value.")
    plan = _Plan(estimators, simulators, question, n_replicates, level, to_seed(random_state))

    finished = _run_missing(plan, list(product(simulators, sizes, runs)), cache, n_jobs)
    rows = [
        {
            "scenario": scenario,
            "n_samples": size,
            "estimator": name,
            question.column: point,
            "run": run,
        }
        | record
        for scenario, size, name, run in product(simulators, sizes, estimators, runs)
        for point, record in zip(question.points, finished[scenario, size, run, name], strict=True)
    ]
    result = StudyResult(pd.DataFrame(rows), question.label, level)
    warn(Concern(UserWarning, note) for note in result._failures())
    return result


def _read_scenarios(scenarios: Any) -> dict[str, Simulator]:
    if not isinstance(scenarios, Mapping):
        scenarios = {name: name for name in np.ravel(scenarios).tolist()}
    simulators = {}
    for name, simulator in scenarios.items():
        if not callable(simulator):
            check_option("scenarios", simulator, SCENARIOS)
            simulator = functools.partial(make_cohort, scenario=simulator)
        simulators[name] = simulator
    return simulators


def _run_missing(
    plan: _Plan,
    cohorts: list[tuple[str, int, int]],
    folder: str | os.PathLike[str] | None,
    n_jobs: int | None,
) -> dict[tuple[str, int, int, str], Records]:
    """Return every run's records, computing those that the cache lacks."""
    digests = {} if folder is None else plan.digests()
    finished, tasks = {}, []

    def key(scenario: str, size: int, run: int, name: str) -> str:
        return f"{digests.get((scenario, name), (scenario, name))}/{size}/{run}"

    def collect(task: _Task, results: dict[str, Records]) -> None:
        finished.update({(*task[:3], name): records for name, records in results.items()})
        # Failures are not kept: the cause may have been the machine's.
        cache.put({key(*task[:3], name): r for name, r in results.items() if not r[0]["error"]})

    with closing(RunCache(folder)) as cache, warnings.catch_warnings():
        for cohort in cohorts:
            stored = {name: cache.get(key(*cohort, name)) for name in plan.estimators}
            finished.update({(*cohort, name): r for name, r in stored.items() if r is not None})
            if missing := tuple(name for name, records in stored.items() if records is None):
                tasks.append(_Task(*cohort, missing))
        # A search would repeat, for every fold, what the `warning` column records.
        for category in (PositivityWarning, WeakProxyWarning):
            warnings.simplefilter("ignore", category)
        run_tasks(plan.run, tasks, collect, sizes=[1] * len(tasks), label="Cohorts", n_jobs=n_jobs)
    return finished
