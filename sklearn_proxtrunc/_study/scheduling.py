"""Choosing between threads and processes for a study's cohorts.

A small cohort's time goes mostly to Python, where threads take turns. Processes do not, but take
seconds to start and can only run what can be pickled. So a few cohorts are tried first.
"""

import pickle
from collections.abc import Callable, Sequence
from concurrent.futures.process import BrokenProcessPool

import joblib

from .._utils.parallel import may_choose_processes, run_tasks
from .cache import Records
from .plan import Cell, Outcome, Plan, Scenario, Task

_MIN_SECONDS = 5.0  # with less work than this left, processes do not repay their start
_N_TRIALS = 2  # in each cell; the first may also load the compiled code

Collect = Callable[[Task, Outcome], None]


class _WorkersDiffer(Exception):
    """Another process gave other numbers, as when it cannot see a change to a module's state."""


def run_cohorts(plan: Plan, tasks: Sequence[Task], collect: Collect, n_jobs: int | None) -> None:
    """Run every task, on the user's own backend if one has been chosen."""
    if not may_choose_processes(n_jobs):
        _run(plan, tasks, collect, n_jobs)
        return

    outcomes: dict[Cell, Outcome] = {}

    def keep(task: Task, outcome: Outcome) -> None:
        outcomes[task[:3]] = outcome
        collect(task, outcome)

    trials: dict[tuple[Scenario, int], list[Task]] = {}
    # Runs that may be in the cache would say nothing of the work that is left.
    unfinished = [task for task in tasks if not all(task.cached.values())]
    for task in unfinished:
        if len(trials.setdefault(task[:2], [])) < _N_TRIALS:
            trials[task[:2]].append(task)
    _run(plan, [task for cell in trials.values() for task in cell], keep, n_jobs)

    seconds = {
        cell: min(outcomes[task[:3]].seconds for task in own) for cell, own in trials.items()
    }
    if sum(seconds[task[:2]] for task in unfinished if task[:3] not in outcomes) > _MIN_SECONDS:
        # The quickest trial of each scenario is run again, to see that a worker agrees.
        by_time = sorted(trials, key=seconds.__getitem__, reverse=True)
        repeated = {scenario: trials[scenario, size][0] for scenario, size in by_time}
        rest = [task for task in tasks if task[:3] not in outcomes]
        _try_processes(plan, [*repeated.values(), *rest], outcomes, keep, n_jobs)
    _run(plan, [task for task in tasks if task[:3] not in outcomes], collect, n_jobs)


def _run(plan: Plan, tasks: Sequence[Task], collect: Collect, n_jobs: int | None) -> None:
    if tasks:
        run_tasks(plan.run, tasks, collect, sizes=[1] * len(tasks), label="Cohorts", n_jobs=n_jobs)


def _try_processes(
    plan: Plan,
    tasks: Sequence[Task],
    known: dict[Cell, Outcome],
    keep: Collect,
    n_jobs: int | None,
) -> None:
    """Run as many tasks as processes can; any that are left are the caller's."""

    def verify_or_keep(task: Task, outcome: Outcome) -> None:
        if task[:3] not in known:
            keep(task, outcome)
            return
        for pair, records in known[task[:3]].records.items():
            if rounded(outcome.records[pair]) != rounded(records):
                raise _WorkersDiffer

    try:
        with joblib.parallel_config(backend="loky"):
            _run(plan, tasks, verify_or_keep, n_jobs)
    except (pickle.PicklingError, BrokenProcessPool, _WorkersDiffer):
        return


def rounded(records: Records) -> list[str]:
    """Print records, less their times, to few enough digits that round-off does not show."""
    values = [value for record in records for name, value in record.items() if name != "seconds"]
    return [f"{value:.9g}" if isinstance(value, float) else str(value) for value in values]
