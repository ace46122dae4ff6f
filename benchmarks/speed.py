"""Speed and memory through the public interface, as ratios within one run.

The baseline is tests/oracle.py, the published estimator in plain NumPy. The two sides
of a ratio take turns, so that a busy machine slows both; the median round is reported.
"""

import functools
import os
import subprocess
import sys
import tempfile
import time

import numpy as np
from sksurv.nonparametric import kaplan_meier_estimator

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_ageing_cohort, make_cohort
from tests import oracle

from .common import AT_ONE, PUBLISHED, ROLES, print_machine, proximal, report, run_parts

N_FITS = 201  # the estimate and its replicates
BASELINE_FITS = 5  # timed in each round, and scaled up
PREAMBLE = f"""
import re, time, sklearn_proxtrunc as pt
from sklearn_proxtrunc._kernels.sweep import sweep
roles, at = {ROLES}, pt.SurvivalProbability(1)
def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1e6
"""


def seconds(function):
    started = time.perf_counter()
    function()
    return time.perf_counter() - started


def ratio(label, slow, fast, low=0, high=np.inf, *, rounds=15, scale=1):
    fast()
    times = np.array([[scale * seconds(slow), seconds(fast)] for _ in range(rounds)])
    note = "{:.4g} s against {:.4g} s".format(*np.median(times, axis=0))
    report(label, np.median(times[:, 0] / times[:, 1]), low, high, note)


def baseline(cohort, roles, horizon):
    sides = [cohort.X[roles[kind] + roles["covariates"]].to_numpy() for kind in list(roles)[:2]]
    rng = np.random.default_rng(0)
    return lambda: [
        oracle.weighting(*sides, cohort.y, horizon, rng.exponential(size=len(cohort.y)))
        for _ in range(BASELINE_FITS)
    ]


def bootstrap(estimator, cohort, estimand=AT_ONE):
    return lambda: pt.bootstrap(estimator, cohort.X, cohort.y, estimand, n_jobs=2)


def interval(estimator, cohort, estimand=AT_ONE):
    return lambda: pt.bootstrap(estimator, cohort.X, cohort.y, estimand, refit=False).conf_int()


def fit(estimator, cohort, repeats=1, estimand=AT_ONE):
    return lambda: [estimator.fit(cohort.X, cohort.y).estimate(estimand) for _ in range(repeats)]


def in_new_process(code, **environment):
    command = [sys.executable, "-W", "ignore", "-c", PREAMBLE + code]
    output = subprocess.check_output(command, env=os.environ | environment, text=True)
    return [float(value) for value in output.split()]


def against_the_baseline():
    cohort, scale = make_cohort(1000, random_state=0), N_FITS / BASELINE_FITS
    stable, published = pt.PQBEstimator(**ROLES), pt.PQBEstimator(**ROLES, bridge=PUBLISHED)
    slow = baseline(cohort, ROLES, 1)
    ratio("Bootstrap, n = 1,000, published", slow, bootstrap(published, cohort), 100, scale=scale)
    ratio("Bootstrap, n = 1,000, default", slow, bootstrap(stable, cohort), 60, scale=scale)
    for name, estimator in proximal().items():
        fits = fit(estimator, cohort, BASELINE_FITS)
        ratio(f"Five fits with their checks, {name}", slow, fits, 4, rounds=41)
        one = interval(estimator, cohort)
        ratio(
            f"Checks and an interval from one fit, {name}", slow, one, 1000, rounds=41, scale=scale
        )
    peb = bootstrap(pt.PEBEstimator(**ROLES), cohort)
    ratio("PEB's bootstrap over PQB's", peb, bootstrap(stable, cohort), high=3)

    cohort = make_ageing_cohort(random_state=0)
    names = list(cohort.X)
    roles = dict(zip(ROLES, [names[:1], names[1:5], names[5:]], strict=True))
    fast = bootstrap(pt.PQBEstimator(**roles), cohort, pt.SurvivalProbability(85))
    ratio(
        "Bootstrap, the application's shape",
        baseline(cohort, roles, 85),
        fast,
        30,
        rounds=7,
        scale=scale,
    )


def large_cohorts():
    medium, small, large = (make_cohort(n, random_state=0) for n in (20_000, 10**5, 10**6))
    options = {"bridge": pt.SieveBridgeRegressor(max_steps=None)}
    for name in ("PQB", "PEB"):
        make = functools.partial(getattr(pt, f"{name}Estimator"), **ROLES)
        ratio(
            f"{name}, n = 1,000,000 over 100,000",
            fit(make(), large),
            fit(make(), small),
            high=15,
            rounds=5,
        )
        (peak,) = in_new_process(
            "c = pt.datasets.make_cohort(10**6)\n"
            f"pt.{name}Estimator(**roles).fit(c.X, c.y).estimate(at); print(peak())"
        )
        report(f"{name}, n = 1,000,000: peak GB of the process", peak, 0, 1.5)
        moved = fit(make(), medium)()[0] - fit(make(**options), medium)()[0]
        report(f"{name}, n = 20,000: change due to the grid", abs(moved), 0, 0.002)
    tests = (functools.partial(pt.conditional_kendall_tau, c.y) for c in (large, small))
    ratio("Kendall, n = 1,000,000 over 100,000 (quadratic is 100)", *tests, high=30, rounds=5)

    cohort = make_cohort(50_000, random_state=0)
    theirs = functools.partial(
        kaplan_meier_estimator, *(cohort.y[f] for f in ("event", "time", "entry"))
    )
    ratio(
        "PL against scikit-survival, n = 50,000",
        theirs,
        fit(pt.PLEstimator(), cohort),
        100,
        rounds=1,
    )

    few, many = in_new_process(
        "c = pt.datasets.make_cohort(1000)\n"
        "for count in (200, 20_000):\n"
        "    pt.bootstrap(pt.PQBEstimator(**roles), c.X, c.y, at, n_replicates=count, n_jobs=2)\n"
        "    print(peak())"
    )
    report("Peak memory with 20,000 replicates over 200", many / few, 0, 1.1)


def intervals_from_one_fit():
    peb, cohort = proximal()["PEB"], make_cohort(10_000, random_state=0)
    at = pt.SurvivalProbability(np.linspace(0.05, 2.5, 50))
    sides = interval(peb, cohort, at), fit(peb, cohort, estimand=at)
    ratio("PEB, n = 10,000, 50 horizons: interval over estimate", *sides, high=4, rounds=3)

    cohort = make_cohort(10**6, random_state=0)
    for name, estimator in proximal().items():
        sides = interval(estimator, cohort), fit(estimator, cohort)
        ratio(f"{name}, n = 1,000,000: interval over estimate", *sides, high=4, rounds=3)
        elapsed, peak = in_new_process(
            "c = pt.datasets.make_cohort(10**6); started = time.perf_counter()\n"
            f"pt.bootstrap(pt.{name}Estimator(**roles), c.X, c.y, at, refit=False).conf_int()\n"
            "print(time.perf_counter() - started, peak())"
        )
        report(f"{name}, n = 1,000,000: peak GB with an interval", peak, 0, 2, f"{elapsed:.3g} s")

    cohort = make_cohort(5000, scenario="competing_risks", random_state=0)
    ratio(
        "PEB, n = 5,000: one incidence over the whole curve",
        fit(peb, cohort, estimand=pt.CumulativeIncidence(1, 1)),
        lambda: peb.fit(cohort.X, cohort.y).survival_function_,
        high=3,
        rounds=3,
    )


def compilation():
    first_calls = (
        "c, pqb = pt.datasets.make_cohort(1000), pt.PQBEstimator(**roles)\n"
        "for call, *given in (pqb.fit, c.X, c.y), (pqb.estimate, at), (pqb.influence, at):\n"
        "    started = time.process_time(); call(*given); print(time.process_time() - started)\n"
    )
    # Fused multiply-adds on packed doubles, on x86 or Arm.
    count = (
        "code = sweep.compiled.inspect_asm(sweep.compiled.signatures[0]);"
        r"print(len(re.findall(r'vfn?madd\d+pd|fml[as].*\.2d', code)))"
    )
    with tempfile.TemporaryDirectory() as folder:
        *cold, n_vector = in_new_process(first_calls + count, NUMBA_CACHE_DIR=folder)
        warm = in_new_process(first_calls, NUMBA_CACHE_DIR=folder)
    for name, elapsed in zip(["fit", "estimate", "influence"], cold, strict=True):
        report(f"First {name} after installing, CPU seconds", elapsed)
    report("All three in a later process, CPU seconds", sum(warm), 0, 2)
    report("Vector multiply-adds in the sweep's machine code", n_vector, 100)


if __name__ == "__main__":
    print_machine()
    run_parts(against_the_baseline, large_cohorts, intervals_from_one_fit, compilation)
