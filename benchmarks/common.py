"""Settings and printing that the benchmarks share."""

import os
import platform
import sys
import warnings
from importlib.metadata import version
from pathlib import Path

import numpy as np
from sklearn.utils.parallel import Parallel, delayed

import sklearn_proxtrunc as pt

ROLES = {"truncation_proxies": ["w1"], "event_proxies": ["w2"], "covariates": ["z"]}
AT_ONE = pt.SurvivalProbability(1)
ANY = (-float("inf"), float("inf"))  # measured for comparison, with no target
PUBLISHED = pt.BridgeProcessRegressor(method="published")
ADDITIVE = pt.BridgeProcessRegressor()


def print_machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(": ")[2] for line in lines if line.startswith("model name"))
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "scikit-learn"))
    print(f"{next(names, platform.machine())}, {os.cpu_count()} cores")
    print(f"Python {platform.python_version()}, {packages}\n")


def report(label, value, low=ANY[0], high=ANY[1], note=""):
    """Print a measurement beside its target."""
    verdict = "ok" if low <= value <= high else "MISSED"
    target = f"in [{low:g}, {high:g}]: {verdict}" if (low, high) != ANY else ""
    print(f"{label:<62} {value:>9.4g}  {target}  {note}", flush=True)


def proximal(**options):
    return {name: getattr(pt, f"{name}Estimator")(**ROLES, **options) for name in ("PQB", "PEB")}


def _quietly(function, seed):
    with warnings.catch_warnings(action="ignore"):
        return function(seed)


def repeat(function, n_cohorts, first_seed=0):
    """Call a function with some seeds in turn, on all cores, and stack what it returns."""
    seeds = range(first_seed, first_seed + n_cohorts)
    jobs = (delayed(_quietly)(function, seed) for seed in seeds)
    return np.array(Parallel(backend="loky", n_jobs=-1)(jobs), dtype=float)


def report_mean(label, values, low=ANY[0], high=ANY[1]):
    note = f"MC error {np.std(values, ddof=1) / np.sqrt(len(values)):.4f}, {len(values)} cohorts"
    report(label, np.mean(values), low, high, note)


def followed_briefly(y, limit):
    """End everyone's follow-up at most `limit` after entry."""
    y = y.copy()
    y["event"] &= y["time"] <= y["entry"] + limit
    y["time"] = np.minimum(y["time"], y["entry"] + limit)
    return y


def study(estimators, estimand, **options):
    """Run a study on all cores, and return its summary. Its table counts any failures."""
    with warnings.catch_warnings(action="ignore"):
        return pt.run_study(estimators, estimand, n_jobs=-1, **options).summary()


def report_cell(row, bias=ANY, coverage=ANY):
    """Print one row of a study's summary."""
    keys = [key for key in ("scenario", "estimand", "term", "estimator") if key in row]
    label = ", ".join(row[keys].dropna())
    n_done = row["n_runs"] - row["n_failed"]
    if not n_done:
        print(f"{label}: refused in every cohort")
        return
    note = f"MC error {row['bias_mcse']:.4f}, {n_done} cohorts, {row['n_warned']} warned"
    report(f"{label}: bias", row["bias"], *bias, note)
    report("    SD", row["sd"], note=f"RMSE {row['rmse']:.4f}")
    if np.isfinite(row["coverage"]):
        report("    coverage", row["coverage"], *coverage, f"MC error {row['coverage_mcse']:.3f}")


def run_parts(*parts):
    """Run the functions that the command line names, or else all of them."""
    by_name = {part.__name__: part for part in parts}
    for name in sys.argv[1:] or by_name:
        by_name[name]()
