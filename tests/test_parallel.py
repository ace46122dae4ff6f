import io
import signal
import sys
import threading

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import sklearn_proxtrunc as pt
from sklearn_proxtrunc._bridges import sweeper
from sklearn_proxtrunc._utils import parallel

from .helpers import AT_ONE, TIMES, TrueBridge, assert_close, make_estimator


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(("stream", "shown"), [(Terminal, True), (io.StringIO, False)])
def test_progress_shows_only_on_a_terminal(monkeypatch, cohort, stream, shown):
    monkeypatch.setattr(parallel, "_QUIET_SECONDS", -1)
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
        assert [*seen, blas_threads()] == [before, 1, 1, before]
