"""Spreading work over joblib's workers, with no lasting change to the process."""

import functools
import threading
import warnings
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np
from joblib import parallel_config
from sklearn.utils import check_random_state
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController

from .progress import Run, check_cancelled, current_run, progress

RandomState = int | np.random.RandomState | np.random.Generator | None

_GRACE_SECONDS = 1.0  # how long an interrupted run waits for each of its threads to stop


def to_seed(random_state: RandomState) -> int:
    """Reduce any of scikit-learn's or NumPy's sources of randomness to one integer."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**32))
    return int(check_random_state(random_state).randint(2**32, dtype=np.uint32))


_thread_pools = functools.cache(ThreadpoolController)


class _SharedSettings:
    """Keeps BLAS to one thread while anything runs, and then restores the warning filters.

    Both belong to the whole process, and threads that save and restore them at once put back each
    other's changes. So the first to arrive here saves them, and the last to leave restores them.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_users = 0
        self._saved = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._n_users:
                self._saved.enter_context(warnings.catch_warnings())
                self._saved.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
            self._n_users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._n_users -= 1
            if not self._n_users:
                self._saved.close()


_settings = _SharedSettings()


def _run_task(run: Run, function: Callable[[Any], Any], task: Any) -> Any:
    run.threads.add(threading.get_ident())
    token = current_run.set(run)
    try:
        check_cancelled()
        with _settings:
            return function(task)
    finally:
        current_run.reset(token)


def _results(
    calls: Iterable[Any], n_jobs: int | None, prefer: str | None
) -> Generator[Any, None, None]:
    """Yield the results of joblib's calls in order."""
    # joblib would let our `prefer` override the user's, and forget their `n_jobs` on threads.
    with parallel_config() as users:
        n_jobs = users["n_jobs"] if n_jobs is None else n_jobs
        prefer = users["prefer"] if isinstance(users["prefer"], str) else prefer
    # Copy-on-write maps are writable, so the kernels need not be compiled for read-only arrays.
    yield from Parallel(n_jobs, prefer=prefer, return_as="generator", mmap_mode="c")(calls)


def run_tasks(
    function: Callable[[Any], Any],
    tasks: Sequence[Any],
    collect: Callable[[Any, Any], None],
    *,
    sizes: Sequence[int],
    label: str,
    n_jobs: int | None,
    prefer: str | None = "threads",
) -> None:
    """Call ``collect(task, function(task))`` for each task in order, as results arrive."""
    if current_run.get() is not None:
        for task in tasks:  # the outer run already fills the workers
            check_cancelled()
            collect(task, function(task))
        return
    run = Run()
    results = _results((delayed(_run_task)(run, function, task) for task in tasks), n_jobs, prefer)
    with _settings, progress(sum(sizes), label) as advance:
        try:
            for task, size, result in zip(tasks, sizes, results, strict=True):
                collect(task, result)
                advance(size)
        except BaseException as error:
            # joblib ends its processes, but would leave its threads to finish their tasks.
            run.cancelled = True
            with suppress(type(error)):
                results.throw(error)  # closing it would warn of the unfinished tasks
            for thread in threading.enumerate():
                if thread.ident in run.threads and thread is not threading.current_thread():
                    thread.join(_GRACE_SECONDS)
            raise
