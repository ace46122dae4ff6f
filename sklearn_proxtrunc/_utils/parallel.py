"""Spreading work over joblib's workers, with no lasting change to the process."""

import functools
import os
import platform
import threading
import uuid
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

import joblib
import numpy as np
from joblib.parallel import get_active_backend
from sklearn import config_context, get_config
from sklearn.utils import check_random_state
from threadpoolctl import ThreadpoolController

from .progress import abandoned_jobs, check_cancelled, progress, worker

RandomState = int | np.random.RandomState | np.random.Generator | None

_GRACE_SECONDS = 2.0  # how long an interrupted job waits for its threads to stop
_TASKS_PER_WORKER = 4  # in one round, where a backend cannot hand results back as they come


def to_seed(random_state: RandomState) -> int:
    """Reduce any of scikit-learn's or NumPy's sources of randomness to one integer."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**32))
    return int(check_random_state(random_state).randint(2**32, dtype=np.uint32))


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


class _SharedSettings:
    """Keeps BLAS to one thread while anything runs, and then restores the warning filters.

    Both belong to the whole process. scikit-learn swaps the filters as it works, and threads
    that do so at once put back each other's copies. So the first to arrive here saves the
    settings and the last to leave restores them, however jobs and their tasks overlap.
    """

    def __init__(self) -> None:
        self.changed = threading.Condition()
        self.users: Counter[str] = Counter()
        self._saved = ExitStack()

    @contextmanager
    def held_by(self, job: str) -> Iterator[None]:
        with self.changed:
            if not self.users:
                self._saved.enter_context(warnings.catch_warnings())
                self._saved.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
            self.users += Counter([job])
        try:
            yield
        finally:
            with self.changed:
                self.users -= Counter([job])
                if not self.users:
                    self._saved.close()
                self.changed.notify_all()


_settings = _SharedSettings()


class _Caller(NamedTuple):
    """The settings of the thread that started a job, which each of its tasks takes on."""

    job: str
    process: tuple[str, int]
    config: dict[str, Any]  # scikit-learn's
    filters: list[Any]  # of warnings


def _this_process() -> tuple[str, int]:
    return platform.node(), os.getpid()


def _portable_filters() -> list[Any]:
    """List the warning filters, less any for a class that another process could not import."""
    return [one for one in warnings.filters if "<locals>" not in repr(one[2])]


def _run_task(caller: _Caller, function: Callable[[Any], Any], task: Any) -> Any:
    worker.job = caller.job
    try:
        check_cancelled()
        with _settings.held_by(caller.job), config_context(**caller.config):
            if caller.process != _this_process():
                warnings.filters[:] = caller.filters  # type: ignore[index]
            return function(task)
    finally:
        worker.job = None


def _users_hints() -> tuple[str | None, int | None]:
    """Return the kind of worker that `parallel_config` asks for, if any, and their number."""
    with joblib.parallel_config() as config:
        kind = config["prefer"] if isinstance(config["prefer"], str) else None
        if config["require"] == "sharedmem":
            kind = "threads"
        n_jobs = config["n_jobs"]
    return kind, n_jobs if isinstance(n_jobs, int) else get_active_backend()[1]


def may_choose_processes(n_jobs: int | None) -> bool:
    """Say whether there are several workers, and the user has left their kind to us."""
    if getattr(worker, "job", None) is not None:
        return False
    kind, configured = _users_hints()
    if kind is not None:
        return False
    threads, _ = get_active_backend(prefer="threads")
    processes, _ = get_active_backend(prefer="processes")
    is_open = type(threads) is not type(processes)
    return is_open and joblib.effective_n_jobs(configured if n_jobs is None else n_jobs) > 1


def _results(calls: list[Any], n_jobs: int | None) -> Any:
    """Yield the results of joblib's calls in order, on the backend that the user has chosen."""
    backend, _ = get_active_backend()
    kind, configured = _users_hints()
    # Preferring threads would make joblib forget an `n_jobs` set in `parallel_config`. Copy-on-
    # write maps are writable, so the kernels need not be compiled again for read-only arrays.
    options = {
        "n_jobs": configured if n_jobs is None else n_jobs,
        "prefer": kind or "threads",
        "mmap_mode": "c",
    }
    if backend.supports_return_generator:
        yield from joblib.Parallel(return_as="generator", **options)(calls)
        return
    with joblib.Parallel(**options) as parallel:
        size = _TASKS_PER_WORKER * joblib.effective_n_jobs(options["n_jobs"])
        for first in range(0, len(calls), size):
            yield from parallel(calls[first : first + size])


def run_tasks(
    function: Callable[[Any], Any],
    tasks: Sequence[Any],
    collect: Callable[[Any, Any], None],
    *,
    sizes: Sequence[int],
    label: str,
    n_jobs: int | None,
) -> None:
    """Call ``collect(task, function(task))`` for each task in order, as results arrive."""
    if getattr(worker, "job", None) is not None:
        for task in tasks:  # the outer job already fills the workers
            check_cancelled()
            collect(task, function(task))
        return
    job = uuid.uuid4().hex
    caller = _Caller(job, _this_process(), get_config(), _portable_filters())
    results = _results(
        [joblib.delayed(_run_task)(caller, function, task) for task in tasks], n_jobs
    )
    with _settings.held_by(job), progress(sum(sizes), label) as advance:
        try:
            for task, size, result in zip(tasks, sizes, results, strict=True):
                collect(task, result)
                advance(size)
        except BaseException as error:
            abandoned_jobs.add(job)
            # Merely closing the generator would make joblib warn of the unfinished tasks.
            with suppress(type(error)):
                results.throw(error)
            with _settings.changed:
                _settings.changed.wait_for(lambda: _settings.users[job] == 1, _GRACE_SECONDS)
            raise
