"""Settings and printing that the benchmarks share."""

import os
import platform
from importlib.metadata import version
from pathlib import Path

import sklearn_proxtrunc as pt

ROLES = {"truncation_proxies": ["w1"], "event_proxies": ["w2"], "covariates": ["z"]}
AT_ONE = pt.SurvivalProbability(1)
ANY = (-float("inf"), float("inf"))  # measured for comparison, with no target
PUBLISHED = pt.BridgeProcessRegressor(method="published")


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
