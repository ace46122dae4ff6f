"""Long work: spread over joblib workers, shown as progress, and stopped on Ctrl-C."""

import functools
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.utils import check_random_state
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController

RandomState = int | np.random.RandomState | np.random.Generator | None

_QUIET_SECONDS = 1.0  # work that ends sooner shows no bar
_abandoned: set[str] = set()
_thread = threading.local()  # `job` names the job whose task this thread is running


def to_seed(random_state: RandomState) -> int:
    """Reduce any of scikit-learn's or NumPy's sources of randomness to one integer."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**32))
    return int(check_random_state(random_state).randint(2**32, dtype=np.uint32))


def check_cancelled() -> None:
    """Stop a worker thread whose job was interrupted; signals reach only the main thread."""
    if getattr(_thread, "job", None) in _abandoned:
        raise KeyboardInterrupt


def _watched() -> bool:
    if getattr(_thread, "job", None) is not None:
        return False  # the job's own bar covers its tasks
    in_notebook = hasattr(getattr(sys.modules.get("IPython"), "get_ipython", object)(), "kernel")
    return in_notebook or getattr(sys.stderr, "isatty", bool)()


@contextmanager
def progress(total: int, label: str) -> Iterator[Callable[[int], None]]:
    """Yield a function that counts finished work, and shows a bar if it takes long."""
    started, done, bar = time.monotonic(), 0, None

    def advance(amount: int) -> None:
        nonlocal done, bar
        check_cancelled()
        done += amount
        if bar is not None:
            bar.update(amount)
        elif time.monotonic() - started > _QUIET_SECONDS and _watched():
            from tqdm.auto import tqdm  # probes for notebook widgets, so only when needed

            bar = tqdm(total=total, initial=done, desc=label, leave=False)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _run_task(job: str, function: Callable[[Any], Any], task: Any) -> Any:
    _thread.job = job
    try:
        return function(task)
    finally:
        _thread.job = None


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
    if getattr(_thread, "job", None) is not None:
        for task in tasks:  # the outer job already fills the workers
            check_cancelled()
            collect(task, function(task))
        return
    job = uuid.uuid4().hex
    with (
        # scikit-learn's workers swap the global warning filters, which threads can garble.
        warnings.catch_warnings(),
        _thread_pools().limit(limits=1, user_api="blas"),
        progress(sum(sizes), label) as advance,
    ):
        parallel = Parallel(n_jobs=n_jobs, prefer="threads", return_as="generator")
        results = None
        try:
            results = parallel(delayed(_run_task)(job, function, task) for task in tasks)
            for task, size, result in zip(tasks, sizes, results, strict=True):
                collect(task, result)
                advance(size)
        except BaseException:
            _abandoned.add(job)
            if results is not None:
                warnings.simplefilter("ignore")  # joblib would report the unfinished tasks
                results.close()
            raise
