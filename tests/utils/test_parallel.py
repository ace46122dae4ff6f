import io
import os
import signal
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from types import SimpleNamespace

import pytest
from joblib import parallel_config
from sklearn import config_context, get_config
from sklearn.model_selection import GridSearchCV
from threadpoolctl import threadpool_info, threadpool_limits

import sklearn_proxtrunc as pt
from sklearn_proxtrunc._bridges import sweeper
from sklearn_proxtrunc._utils import progress
from sklearn_proxtrunc._utils.parallel import run_tasks

from ..helpers import AT_ONE, TIMES, TrueBridge, assert_close, make_estimator


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(("stream", "shown"), [(Terminal, True), (io.StringIO, False)])
def test_progress_shows_only_on_a_terminal(monkeypatch, cohort, stream, shown):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", -1)
    monkeypatch.setattr(sys, "stderr", stream())
    pt.bootstrap(make_estimator("PQB"), cohort.X, cohort.y, AT_ONE, n_replicates=40)
    text = sys.stderr.getvalue()
    assert bool(text) == ("Bootstrap" in text) == ("Bridge steps" in text) == shown


def run_all(function, tasks, **options):
    results = []
    options = {"sizes": [1] * len(tasks), "label": "Tasks", "n_jobs": None} | options
    run_tasks(function, tasks, lambda _, result: results.append(result), **options)
    return results


def test_short_work_shows_no_bar(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    run_all(abs, [1, 2])
    assert not sys.stderr.getvalue()


def test_long_work_shows_its_count_in_a_notebook_and_its_tasks_show_none(monkeypatch):
    def task(seconds):
        with progress.progress(1, "Inner") as advance:
            time.sleep(seconds)
            advance(1)

    shell = SimpleNamespace(kernel=None)
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.1)
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    run_all(task, [0.2, 0])
    text = sys.stderr.getvalue()
    assert "Tasks" in text
    assert "1/2" in text
    assert "Inner" not in text


def test_short_bursts_give_the_same_result(monkeypatch, estimator, cohort):
    expected = estimator.fit(cohort.X, cohort.y).estimate(TIMES)
    monkeypatch.setattr(sweeper, "_BURST", 2e5)
    assert_close(estimator.fit(cohort.X, cohort.y).estimate(TIMES), expected, 0)


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_ctrl_c_stops_the_workers_in_mid_sweep(monkeypatch, cohort):
    workers, interrupted, first, sweep = [], threading.Event(), threading.Lock(), sweeper.sweep

    def interrupting(*arguments):
        if threading.current_thread() is not threading.main_thread():
            workers.append(threading.current_thread())
            if first.acquire(blocking=False):
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            interrupted.wait(60)
        sweep(*arguments)

    monkeypatch.setattr(sweeper, "_BURST", 1)
    monkeypatch.setattr(sweeper, "sweep", interrupting)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            pt.bootstrap(make_estimator("PQB"), cohort.X, cohort.y, AT_ONE, n_jobs=2)
    finally:
        signal.signal(signal.SIGINT, previous)
        interrupted.set()
    for worker in set(workers):
        worker.join(60)
    assert 1 <= len(workers) <= 2  # each made one step of the hundreds it had left


def test_blas_keeps_to_one_thread_during_replicates(cohort):
    seen = []

    def blas_threads():
        return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

    class Counting(TrueBridge):
        def predict(self, X, times):
            seen.append(blas_threads())
            return super().predict(X, times)

    with threadpool_limits(2, user_api="blas"):
        before = blas_threads()
        pt.bootstrap(
            make_estimator("PQB", bridge=Counting()),
            cohort.X,
            cohort.y,
            AT_ONE,
            n_replicates=2,
            n_jobs=2,
        )
        assert [seen[0], *seen[-2:], blas_threads()] == [before, 1, 1, before]


def process_state():
    return list(warnings.filters), [pool["num_threads"] for pool in threadpool_info()]


def search_study(**options):
    search = GridSearchCV(make_estimator("PQB"), {"ipcw": ["case", "time-varying"]}, cv=2)
    settings = {"sample_sizes": 300, "n_runs": 6, "n_replicates": 0, "n_jobs": 2}
    return pt.run_study({"search": search}, AT_ONE, **settings | options)


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_ctrl_c_in_a_study_leaves_the_process_as_it_was(backend, tmp_path):
    caller = os.getpid()

    def interrupting(n_samples, random_state):
        # Only one worker can make the file, so there is one signal, whichever process sends it.
        with suppress(FileExistsError):
            (tmp_path / "sent").touch(exist_ok=False)
            os.kill(caller, signal.SIGINT)
        return pt.datasets.make_cohort(n_samples, random_state=random_state)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with threadpool_limits(2, user_api="blas"):
        before = process_state()
        try:
            with parallel_config(backend=backend), pytest.raises(KeyboardInterrupt):
                search_study(scenarios={"mine": interrupting}, n_runs=500)
        finally:
            signal.signal(signal.SIGINT, previous)
        assert process_state() == before


def test_studies_in_two_threads_leave_the_process_as_it_was():
    def on_threads(n_runs):
        with parallel_config(backend="threading"):
            search_study(n_runs=n_runs)

    with threadpool_limits(2, user_api="blas"), ThreadPoolExecutor(2) as pool:
        before = process_state()
        list(pool.map(on_threads, [3, 8]))
        assert process_state() == before


@pytest.mark.parametrize(
    "chosen",
    [{}, {"prefer": "threads"}, {"require": "sharedmem"}, {"backend": "threading"}],
    ids=str,
)
def test_n_jobs_from_parallel_config_is_used(chosen):
    barrier = threading.Barrier(2, timeout=30)
    with parallel_config(n_jobs=2, **chosen):
        assert sorted(run_all(lambda _: barrier.wait(), [0, 1])) == [0, 1]


def test_a_study_takes_n_jobs_from_parallel_config(tmp_path):
    def in_pairs(n_samples, random_state):
        (tmp_path / str(os.getpid())).touch()
        deadline = time.monotonic() + 60
        while len(list(tmp_path.iterdir())) < 2 and time.monotonic() < deadline:
            time.sleep(0.01)
        return pt.datasets.make_cohort(n_samples, random_state=random_state)

    with parallel_config(n_jobs=2):
        pt.run_study({"PL": pt.PLEstimator()}, AT_ONE, scenarios={"pairs": in_pairs}, n_runs=2)
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_every_backend_gives_the_same_replicates(cohort, backend):
    def replicates():
        pqb = make_estimator("PQB")
        return pt.bootstrap(pqb, cohort.X, cohort.y, AT_ONE, refit=True, random_state=0).replicates

    expected = replicates()
    with parallel_config(backend=backend, n_jobs=2):
        assert_close(replicates(), expected, 0)


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_scikit_learns_config_reaches_the_workers(backend):
    with parallel_config(backend=backend, n_jobs=2), config_context(transform_output="pandas"):
        assert run_all(lambda _: get_config()["transform_output"], [0, 1]) == ["pandas"] * 2


def test_an_error_in_collecting_comes_with_no_warning_of_unfinished_tasks():
    def collect(task, result):
        raise OSError("The disk is full.")

    with pytest.raises(OSError, match="disk"):
        run_tasks(time.sleep, [0.01] * 50, collect, sizes=[1] * 50, label="", n_jobs=2)
