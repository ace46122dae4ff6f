"""Speed and memory of every public call, by itself and against peers, as ratios within one run.

The peers are R's survival, riskRegression and mice, the published estimator in plain NumPy
(tests/oracle.py), and release 0.5.0, which is taken from git. `calls.py` has the calls and the
cohort.
"""

import functools
import json
import os
import subprocess
import sys
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

import sklearn_proxtrunc as pt
from tests import oracle
from tests.helpers import Counted

from . import calls
from .calls import CALLS, Registry, prepare, ready, seconds
from .common import ANY, PUBLISHED, ROLES, print_machine, report, run_parts

SHAPES = [(rows, columns) for columns in (3, 20) for rows in (500, 10_000, 200_000)]
LONGEST = 20  # seconds; a call that is foreseen to take longer is not timed
FIELDS = ("entry", "time", "event")
RELEASE = "24b040c"
N_FITS = 201  # an estimate and its replicates


def table():
    prepare(CALLS)
    registries = {shape: Registry(*shape) for shape in SHAPES}
    print(f"{'Seconds, by rows x columns':<30}", *(f"{f'{n}x{p}':>10}" for n, p in SHAPES))
    for name in CALLS:
        taken = {}
        for rows, columns in SHAPES:
            # Small cohorts take more steps for each row, so time grows more slowly than the rows.
            foreseen = {500: 0, 10_000: 5 * taken.get((500, columns), 0)}.get(
                rows, 12 * taken.get((10_000, columns), np.inf)
            )
            if foreseen <= LONGEST:
                taken[rows, columns] = seconds(ready(name, registries[rows, columns]), budget=0.2)
        cells = (f"{taken[shape]:10.3f}" if shape in taken else f"{'-':>10}" for shape in SHAPES)
        print(f"{name:<30}", *cells, flush=True)


def peak_bytes(call):
    tracemalloc.start()
    call()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def growth():
    prepare(CALLS)
    registries = Registry(10_000), Registry(100_000)
    for name in CALLS:
        small, large = (ready(name, registry) for registry in registries)
        label = f"{name}, ten times the rows"
        report(f"{label}: time", seconds(large, budget=0.5) / seconds(small, budget=0.5), 0, 12)
        report("    memory", peak_bytes(large) / peak_bytes(small), 0, 12)


def in_new_process(arguments, **environment):
    command = [sys.executable, "-W", "ignore", *arguments]
    return json.loads(subprocess.check_output(command, env=os.environ | environment))


def release():
    tasks = {
        "PEB, an interval": (1000, 1),
        "PQB, an interval": (1000, 1),
        "PEB, 200 refits": (1000, 1.4),
        "PQB, 200 refits": (1000, 1.4),
        "report, five imputations": (10_000, 0.5),
    }
    arguments = [calls.__file__, json.dumps({name: size for name, (size, _) in tasks.items()})]
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "sklearn_proxtrunc"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        # The two take turns, so that a busy machine slows both.
        rounds = [
            (in_new_process(arguments), in_new_process(arguments, PYTHONPATH=folder))
            for _ in range(3)
        ]
    for name, (size, most) in tasks.items():
        ratio = np.median([now[name] / then[name] for now, then in rounds])
        report(f"{name}, n = {size:,}, over release 0.5.0", ratio, 0, most)


def seconds_in_r(call, frame):
    program = (
        "suppressMessages({library(survival); library(prodlim); library(riskRegression)});"
        "d <- read.csv(commandArgs(TRUE)[1]);"
        f"cat(median(replicate(3, system.time({call})[['elapsed']])))"
    )
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(Path(folder, "cohort.csv"), index=False)
        return float(subprocess.check_output(["Rscript", "-e", program, f"{folder}/cohort.csv"]))


IN_R = {
    "PL, an interval": ("summary(survfit(Surv(entry, time, event) ~ 1, d), 8)", 0.2),
    "Cox, usual": ("coxph(Surv(entry, time, event) ~ . - risk - length - gappy, d)", 0.2),
    "scores, from entry": (
        "Score(list(d$risk), Hist(length, event) ~ 1, d, times = 5, cens.model = 'km')",
        0.5,
    ),
    "impute, five times": (
        "mice::mice(subset(d, select = -c(marker, risk, length)), m = 5, printFlag = FALSE)",
        0.5,
    ),
}


def beside_r():
    """Ours always has robust errors and its checks, and R's has plain errors unless it says so."""
    prepare(IN_R)
    for n_columns, in_days, names in [
        (3, False, list(IN_R)),
        (20, False, ["Cox, usual"]),
        (3, True, list(IN_R)[:3]),
        (20, True, ["Cox, usual"]),
    ]:
        registry = Registry(200_000, n_columns, in_days=in_days)
        y = registry.y = pt.make_outcome(**{key: registry.y[key] for key in FIELDS})
        frame = registry.X.join(pd.DataFrame(y).astype(float)).assign(
            risk=1 - registry.predicted,
            length=y["time"] - y["entry"],
            gappy=registry.with_gaps["marker"],
        )
        for name in names:
            call, most = IN_R[name]
            theirs = seconds_in_r(call, frame)
            label = f"{name}, 200,000 x {n_columns}{', in days' * in_days}, over R's"
            ours = seconds(CALLS[name], registry)
            report(label, ours / theirs, 0, most, f"R: {theirs:.2f} s")
            # With no ties, R's robust errors take minutes.
            if "coxph" in call and n_columns == 3 and in_days:
                theirs = seconds_in_r(f"{call[:-1]}, robust = TRUE, id = seq_along(time))", frame)
                report("    with robust errors", ours / theirs, 0, most, f"R: {theirs:.2f} s")


def baseline():
    registry = Registry(1000)
    X, y = registry.X, registry.y
    sides = [X[[proxy, "exposed"]].to_numpy() for proxy in ("delay", "marker")]
    weights = np.random.default_rng(0).exponential(size=len(y))
    published = pt.PQBEstimator(**registry.roles, bridge=PUBLISHED)
    prepare(["PQB, 200 refits"])
    registry.refits(published)
    for label, call, least in [
        ("the published method's", functools.partial(registry.refits, published), 100),
        ("the default's", functools.partial(registry.refits, registry.pqb), ANY[0]),
        ("an interval from one fit", functools.partial(registry.interval, registry.pqb), ANY[0]),
    ]:
        ratios = [
            N_FITS * seconds(oracle.weighting, *sides, y, 8, weights, budget=0.3) / seconds(call)
            for _ in range(5)
        ]
        report(f"The baseline's 201 fits, over {label}", np.median(ratios), least)


def learner():
    prepare([])
    cohort = pt.datasets.make_cohort(2000, scenario="nonlinear", random_state=0)
    asks = {
        "an estimate": lambda fitted: fitted.estimate(pt.SurvivalProbability(1)),
        "a point of the curve": lambda fitted: fitted.survival_function_(1),
    }
    for kind in (pt.PEBEstimator, pt.PQBEstimator):
        for what, ask in asks.items():
            Counted.n_fits = 0
            ask(kind(**ROLES, bridge=Counted()).fit(cohort.X, cohort.y))
            report(f"{kind.__name__}, {what}: fits of a user's learner", Counted.n_fits, 0, 14)


FIRST_CALL = """
import json, resource, sys, time
from benchmarks.calls import CALLS, Registry
registry, started = Registry(int(sys.argv[1])), time.perf_counter()
CALLS["PEB, an interval"](registry)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
print(json.dumps([time.perf_counter() - started, peak]))
"""


def extremes():
    with tempfile.TemporaryDirectory() as folder:
        for label in ("The first interval after installing", "    and in a later process"):
            taken, _ = in_new_process(["-c", FIRST_CALL, "500"], NUMBA_CACHE_DIR=folder)
            report(f"{label}: seconds", taken)
    taken, peak = in_new_process(["-c", FIRST_CALL, "1000000"])
    report("An interval at n = 1,000,000: peak GB", peak, 0, 2, f"{taken:.1f} s")


if __name__ == "__main__":
    print_machine()
    run_parts(baseline, beside_r, release, learner, extremes, table, growth)
