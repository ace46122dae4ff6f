"""The everyday calls, beside release 0.2.0: their cost, and how far their numbers moved.

Each version runs in a process of its own, and the two take turns. It needs the git history.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from sklearn_proxtrunc.datasets import SCENARIOS
from tests.helpers import REAL_COHORTS, ROOT

from .common import ROLES, print_machine, report

RELEASE = "6209f34"
PREAMBLE = f"""
import json, re, time, matplotlib, numpy as np, pandas as pd
matplotlib.use("agg")
import matplotlib.pyplot as plt
import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort
roles, at = {ROLES}, pt.SurvivalProbability(1)
peb, pqb = pt.PEBEstimator(**roles), pt.PQBEstimator(**roles)
def interval(estimator, c, estimand=at):
    return pt.bootstrap(estimator, c.X, c.y, estimand, refit=False).conf_int()
def seconds(function, rounds=1):
    times = []
    for _ in range(rounds):
        started = time.perf_counter(); function(); times.append(time.perf_counter() - started)
        plt.close("all")
    return min(times)
def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1e6
def give(value):
    print(json.dumps(value))
"""
WARM_UP = "c = make_cohort(300, random_state=0); pt.plot_survival(peb, c.X, c.y)\n"
# Each call, with the most that it may cost in estimates at one horizon.
CALLS = {
    "median": ("interval(peb, c, pt.Quantile(0.5))", 4),
    "restricted mean": ("interval(peb, c, pt.RestrictedMean(2))", 4),
    "supported_horizon_": ("peb.fit(c.X, c.y).supported_horizon_", 3),
    "plot_survival": ("pt.plot_survival(peb, c.X, c.y)", 8),
    "plot_bridge": ("pt.plot_bridge(peb, c.X, c.y)", 8),
}
FIRST_CALL = """
c, both = make_cohort(5000, random_state=0), {"PQB": pqb, "PL": pt.PLEstimator()}
give(seconds(lambda: pt.compare(both, c.X, c.y, at, refit=False)))
"""
ESTIMATES = """
found = {}
def record(name, estimator, X, y, horizon):
    for estimand in pt.SurvivalProbability(horizon), pt.RestrictedMean(horizon), pt.Quantile(0.4):
        result = pt.bootstrap(estimator, X, y, estimand, refit=False)
        found[f"{name}, {type(estimand).__name__}"] = [result.estimate, result.std_error]
for scenario in SCENARIOS:
    for size in (3000, 15_000):
        c = make_cohort(size, scenario=scenario, random_state=0)
        record(f"{scenario}, {size}, PEB", peb, c.X, c.y, 1)
        if scenario != "short_follow_up":
            record(f"{scenario}, {size}, PQB", pqb, c.X, c.y, 1)
X, y = pt.datasets.load_flchain(min_age=60, max_age=80)
X[["kappa", "lambda"]] = np.log(X[["kappa", "lambda"]])
real = pt.PEBEstimator(truncation_proxies="kappa", event_proxies="lambda", covariates="sex")
record("flchain", real, X, y, 80)
for name, (w1, w2, z) in REAL.items():
    df = pd.read_csv(f"{FOLDER}/{name}.csv").dropna(subset=w1 + w2 + z).query("entry < 82")
    real = pt.PEBEstimator(truncation_proxies=w1, event_proxies=w2, covariates=z, start_time=62)
    record(name, real, df, df, 80)
give(found)
"""
REAL = {
    "mgus2": (["creat"], ["hgb"], ["sex"]),
    "nhanes_2003_2006": (["MobilityProblem"], ["SmokeCigs", "CHF"], ["Gender"]),
    "nhanes_2011_2014": (["grip"], ["education", "ever_smoked"], ["male"]),
    "oldmort": ([], [], ["sex", "civ"]),
}


def run(folder, code, **environment):
    command = [sys.executable, "-W", "ignore", "-c", PREAMBLE + code]
    environment = os.environ | {"PYTHONPATH": str(folder)} | environment
    return json.loads(subprocess.check_output(command, cwd=folder, env=environment))


def in_turns(old, code, rounds=1):
    """Return the least of what today's code gives, and the least of what the release gives."""
    return np.min([[run(folder, code) for folder in (ROOT, old)] for _ in range(rounds)], axis=0)


def everyday_calls(old):
    for size in (2000, 8000, 80_000):
        setup = f"{WARM_UP}c = make_cohort({size}, random_state=1)\n"
        calls = ["interval(peb, c)", *(call for call, _ in CALLS.values())]
        timed = ", ".join(f"seconds(lambda: {call})" for call in calls)
        now = run(ROOT, f"{setup}give(np.min([[{timed}] for _ in range(5)], axis=0).tolist())")
        before = run(old, f"{setup}give([{timed}])")
        report(f"n = {size:,}: one horizon, seconds", now[0], note=f"0.2.0: {before[0]:.3g} s")
        for (name, (_, most)), own, theirs in zip(CALLS.items(), now[1:], before[1:], strict=True):
            note = f"{own:.3g} s; 0.2.0: {theirs / before[0]:.3g} times, {theirs:.3g} s"
            report(f"    {name}, over one horizon", own / now[0], 0, most, note)


def sizes_in_order(old):
    sizes = [1000, 1500, 2000, 3000, 4000, 6000, 8000, 12_000, 20_000]
    for name in ("peb", "pqb"):
        code = (
            f"cohorts = [[make_cohort(n, random_state=s) for n in {sizes}] for s in range(7)]\n"
            f"times = [[seconds(lambda: interval({name}, c), 2) for c in row] for row in cohorts]\n"
            "give(np.median(times, axis=0).tolist())"
        )
        for version, times in zip(("now", "0.2.0"), in_turns(old, code), strict=True):
            worst = (np.maximum.accumulate(times) / times).max()
            listed = ", ".join(f"{1000 * time:.0f}" for time in times)
            report(
                f"{name.upper()}, {version}: a smaller cohort's time at most",
                worst,
                note=f"{listed} ms",
            )


def plain_estimate(old):
    for size, rounds in (2000, 30), (20_000, 7):
        for name in ("peb", "pqb"):
            fit = f"lambda: {name}.fit(c.X, c.y).estimate(at)"
            code = f"c = make_cohort({size}, random_state=1); give(seconds({fit}, {rounds}))"
            now, before = in_turns(old, code, rounds=2)
            report(
                f"{name.upper()}, n = {size:,}: a plain estimate, over 0.2.0", now / before, 0, 1.2
            )


def first_call(old):
    times = []
    for folder in (ROOT, old) * 3:
        with tempfile.TemporaryDirectory() as cache:
            times.append(run(folder, FIRST_CALL, NUMBA_CACHE_DIR=cache))
    now, before = np.median(np.reshape(times, (-1, 2)), axis=0)
    report(
        "The first call, over 0.2.0", now / before, 0, 0.4, f"{now:.3g} s against {before:.3g} s"
    )


def ten_million(old):
    for name in ("peb", "pqb"):
        code = (
            f"{WARM_UP}c = make_cohort(10**7, random_state=0); found = []\n"
            f"elapsed = seconds(lambda: found.extend(interval({name}, c)))\n"
            "give([elapsed, peak(), np.mean(found), np.ptp(found) / 3.92])"
        )
        now, before = in_turns(old, code)
        note = f"{now[0]:.3g} s against {before[0]:.3g} s"
        report(f"{name.upper()}, n = 10,000,000, over 0.2.0", now[0] / before[0], 0, 0.6, note)
        report("    peak GB of the process", now[1], 0, 5, f"0.2.0: {before[1]:.3g}")
        report("    move in the estimate, in standard errors", (now[2] - before[2]) / before[3])


def many_groups():
    code = (
        f"{WARM_UP}c = make_cohort(100_000, random_state=0); before = peak()\n"
        "by, at = np.arange(100_000) % 500, pt.SurvivalProbability(np.linspace(0.2, 2, 10))\n"
        "give([seconds(lambda: pt.compare_groups(peb, c.X, c.y, at, by=by)), peak() - before])"
    )
    elapsed, added = run(ROOT, code)
    report("500 groups of 200 at ten times: added GB", added, 0, 0.5, f"{elapsed:.3g} s")


def moves(old):
    real = REAL if REAL_COHORTS.is_dir() else {}
    known = [name for name in SCENARIOS if name not in ("healthy_volunteers", "exposure")]
    code = f"SCENARIOS, REAL, FOLDER = {known}, {real}, {str(REAL_COHORTS)!r}\n{ESTIMATES}"
    now, before = (run(folder, code) for folder in (ROOT, old))
    for kind in ("SurvivalProbability", "RestrictedMean", "Quantile"):
        cases = [case for case in now if case.endswith(kind) and np.isfinite(before[case]).all()]
        new, then = (np.array([found[case] for case in cases]) for found in (now, before))
        shifts = np.abs(new[:, 0] - then[:, 0]) / then[:, 1]
        changes = np.abs(new[:, 1] / then[:, 1] - 1)
        for label, values, most in ("move in SEs", shifts, 0.1), ("change of SE", changes, 0.03):
            note = (
                f"{(values > most).sum()} of {len(cases)} beyond; worst: {cases[values.argmax()]}"
            )
            report(f"{kind}: largest {label}", values.max(), 0, most, note)


def main(parts):
    print_machine()
    archive = subprocess.check_output(["git", "archive", RELEASE, "sklearn_proxtrunc"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        run(folder, f"{WARM_UP}give(0)")
        for part in (
            moves,
            everyday_calls,
            sizes_in_order,
            plain_estimate,
            first_call,
            ten_million,
        ):
            if not parts or part.__name__ in parts:
                part(Path(folder))
    if not parts or "many_groups" in parts:
        many_groups()


if __name__ == "__main__":
    main(sys.argv[1:])
