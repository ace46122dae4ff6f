import io
import os
import signal
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
from joblib import parallel_config
from sklearn.model_selection import GridSearchCV
from sksurv.tree import SurvivalTree
from threadpoolctl import threadpool_info, threadpool_limits

import sklearn_proxtrunc as pt
from sklearn_proxtrunc._bridges import sweeper
from sklearn_proxtrunc._utils import progress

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
    with threadpool_limits(2, user_api="blas"), ThreadPoolExecutor(2) as pool:
        before = process_state()
        list(pool.map(lambda n_runs: search_study(n_runs=n_runs), [3, 8]))
        assert process_state() == before


def test_n_jobs_from_parallel_config_alone_is_used():
    barrier = threading.Barrier(2, timeout=30)

    def in_pairs(n_samples, random_state):
        barrier.wait()
        return pt.datasets.make_cohort(n_samples, random_state=random_state)

    with parallel_config(n_jobs=2):
        study = pt.run_study(
            {"PL": pt.PLEstimator()}, AT_ONE, scenarios={"pairs": in_pairs}, n_runs=2
        )
    assert study.summary()["n_failed"].item() == 0


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_the_multiprocessing_backend_gives_the_same_numbers(cohort):
    def replicates():
        return pt.bootstrap(pt.PLEstimator(), None, cohort.y, AT_ONE, random_state=0).replicates

    expected = replicates()
    with parallel_config(backend="multiprocessing", n_jobs=2):
        assert_close(replicates(), expected, 0)


def test_progress_shows_while_one_piece_of_work_drags_on(monkeypatch, cohort):
    shown = threading.Event()

    class Watched(Terminal):
        def write(self, text):
            if "Censoring model" in text:
                shown.set()
            return super().write(text)

    class Slow(SurvivalTree):
        def fit(self, X, y):
            shown.wait(30)
            return super().fit(X, y)

    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "_REFRESH_SECONDS", 0.01)
    monkeypatch.setattr(sys, "stderr", Watched())
    censoring = pt.CensoringWeighter(model=Slow(max_depth=1), covariates="z")
    make_estimator("PQB", censoring=censoring).fit(cohort.X, cohort.y)
    assert shown.is_set()
