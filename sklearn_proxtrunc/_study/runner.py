"""Running estimators over a grid of scenarios and sample sizes."""

import functools
import os
from collections.abc import Mapping, Sequence
from contextlib import closing
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from .._engine.fitting import check_named
from .._engine.limits import check_level
from .._engine.resampling import check_replicates
from .._estimands.estimands import Estimand
from .._estimands.question import CurveQuestion
from .._utils.concerns import Concern
from .._utils.parallel import RandomState, run_tasks, to_seed
from .._utils.validation import check_count, check_option
from .._utils.warn import warn
from ..datasets import SCENARIOS, make_cohort
from .cache import Records, RunCache
from .fingerprint import fingerprint, holds_users_code
from .plan import Plan, Simulator, Task
from .result import StudyResult

_MAX_RUNS = 1_000_000


def run_study(
    estimators: Mapping[str, Any],
    estimand: Estimand,
    *,
    scenarios: str | Sequence[str] | Mapping[str, str | Simulator] = "paper",
    sample_sizes: int | Sequence[int] = 1000,
    n_runs: int = 100,
    n_replicates: int = 200,
    refit: bool = True,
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
    estimand : estimand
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
    refit : bool, default=True
        As for :func:`bootstrap`. False takes each run's intervals from one fit.
    level : float, default=0.95
        The level of the Wald intervals.
    cache : path, default=None
        A folder for finished runs. A stopped or enlarged study reuses those whose
        cohort and settings, including the code of your own learners, are unchanged.
    n_jobs : int, default=None
        The number of joblib workers. The result depends neither on it nor on the backend.
    random_state : int, RandomState or Generator, default=0
        The source of all cohorts and weights. To resume, it must be the same.

    Returns
    -------
    StudyResult
        Every run, and a summary.

    See Also
    --------
    datasets.make_cohort : The scenarios.

    Examples
    --------
    >>> import sklearn_proxtrunc as pt
    >>> estimators = {"KM": pt.KMEstimator(), "PL": pt.PLEstimator()}
    >>> study = pt.run_study(estimators, pt.SurvivalProbability(1), n_runs=20, refit=False)
    >>> study.summary()[["estimator", "bias", "sd"]].round(2)
      estimator  bias    sd
    0        KM  0.27  0.02
    1        PL  0.08  0.02
    """
    check_named(estimators)
    question = CurveQuestion(estimand)
    check_level(level)
    if n_replicates != 0:
        check_replicates(n_replicates, len(question.points))
    sizes = [check_count("sample_sizes", n, 1) for n in dict.fromkeys(np.ravel(sample_sizes))]
    runs = range(check_count("n_runs", n_runs, 1, _MAX_RUNS))
    simulators = _read_scenarios(scenarios)
    if not sizes or not simulators:
        raise ValueError("`scenarios` and `sample_sizes` must each hold at least one value.")
    plan = Plan(
        estimators, simulators, question, n_replicates, bool(refit), level, to_seed(random_state)
    )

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
    plan: Plan,
    cohorts: list[tuple[str, int, int]],
    folder: str | os.PathLike[str] | None,
    n_jobs: int | None,
) -> dict[tuple[str, int, int, str], Records]:
    """Return every run's records, computing those that the cache lacks."""
    finished: dict[tuple[str, int, int, str], Records] = {}
    settings = {name: plan.settings(name) for name in plan.estimators if folder is not None}
    digests = {name: fingerprint(values) for name, values in settings.items()}
    # A user's code may call helpers that no fingerprint sees. Its first run in each cell is
    # therefore always computed, and the cell's other runs are stored under that run's results.
    probed = [name for name, values in settings.items() if holds_users_code(values)]

    def prefix(scenario: str, size: int, run: int, name: str) -> str:
        digest = digests.get(name, "")
        if name in probed:
            digest = fingerprint((digest, _rounded(finished[scenario, size, 0, name])))
        return f"{digest}/{size}/{run}/"

    def collect(task: Task, results: tuple[str, dict[str, Records]]) -> None:
        cohort_digest, by_name = results
        cell = task.scenario, task.size, task.run
        to_keep = {}
        for name, records in by_name.items():
            finished[*cell, name] = records
            is_new = name in digests and cohort_digest not in task.cached[name]
            is_probe = task.run == 0 and name in probed
            # Failures are not kept: the cause may have been the machine's.
            if is_new and not is_probe and not records[0]["error"]:
                to_keep[prefix(*cell, name) + cohort_digest] = records
        cache.put(to_keep)

    def run(tasks: list[Task]) -> None:
        tasks = [task for task in tasks if task.cached]
        run_tasks(plan.run, tasks, collect, sizes=[1] * len(tasks), label="Cohorts", n_jobs=n_jobs)

    def cached(cohort: tuple[str, int, int]) -> dict[str, dict[str, Records]]:
        names = (name for name in plan.estimators if (*cohort, name) not in finished)
        return {name: cache.starting_with(prefix(*cohort, name)) for name in names}

    with closing(RunCache(folder)) as cache:
        first_runs = [(scenario, size, 0) for scenario, size, number in cohorts if number == 0]
        run([Task(*cohort, {name: {} for name in probed}) for cohort in first_runs])
        run([Task(*cohort, cached(cohort)) for cohort in cohorts])
    return finished


def _rounded(records: Records) -> list[str]:
    """Print records to few enough digits that round-off does not tell two runs apart."""
    return [f"{v:.9g}" if isinstance(v, float) else str(v) for r in records for v in r.values()]
