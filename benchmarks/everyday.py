"""The cost of the everyday calls, of very large cohorts, and of studies and imputations."""

import functools
import shutil
import subprocess
import tracemalloc
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort
from tests.helpers import REAL_COHORTS

from .common import ADDITIVE, AT_ONE, ROLES, print_machine, proximal, report, run_parts
from .speed import in_new_process, interval, ratio, seconds

PEB = pt.PEBEstimator(**ROLES)
MICE = (
    "df <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE, na.strings = '');"
    "cat(system.time(mice::mice(df, m = 20, printFlag = FALSE))[['elapsed']])"
)


def draw(plot, cohort):
    plt.close(plot(PEB, cohort.X, cohort.y).figure_)


def everyday_calls():
    for size in (2000, 8000, 80_000):
        cohort = make_cohort(size, random_state=1)
        calls = {
            "a median": interval(PEB, cohort, pt.Quantile(0.5)),
            "a restricted mean": interval(PEB, cohort, pt.RestrictedMean(2)),
            "plot_survival": functools.partial(draw, pt.plot_survival, cohort),
            "plot_bridge": functools.partial(draw, pt.plot_bridge, cohort),
        }
        for name, call in calls.items():
            label = f"n = {size:,}: {name}, over one horizon"
            ratio(label, call, interval(PEB, cohort), high=8, rounds=5)


def the_sieve():
    cohorts = [make_cohort(1000, random_state=seed) for seed in range(10)]

    def intervals(estimator):
        return lambda: [interval(estimator, cohort)() for cohort in cohorts]

    for name, sieve in proximal().items():
        plain = proximal(bridge=ADDITIVE)[name]
        label = f"{name}, n = 1,000: ten intervals with the sieve, over the additive bridge"
        ratio(label, intervals(sieve), intervals(plain), high=1.5)


def studies():
    estimators = proximal() | {"PL": pt.PLEstimator()}

    def run(n_jobs):
        pt.run_study(estimators, AT_ONE, n_runs=400, n_replicates=0, n_jobs=n_jobs)

    one = functools.partial(run, 1)
    two = functools.partial(run, 2)
    report("1,200 fits: one job over two that must start", seconds(one) / seconds(two))
    ratio("    over two that have started", one, two, 1.7, rounds=3)


def imputations():
    path = REAL_COHORTS / "nhanes_2011_2014.csv"
    if not path.exists():
        return
    df = pd.read_csv(path)
    ours = seconds(lambda: pt.impute(df, df, random_state=0))
    report("Twenty imputations of NHANES 2011-2014, seconds", ours)
    if shutil.which("Rscript"):
        theirs = float(subprocess.check_output(["Rscript", "-e", MICE, path]))
        report("    R's mice, over ours", theirs / ours, 1, np.inf)
    tracemalloc.start()
    filled = pt.impute(df, df, random_state=0)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    report("    memory held, in tables", held / filled[0].memory_usage(deep=True).sum(), 0, 5)


def reports():
    cohort = make_cohort(10_000, scenario="exposure", random_state=0)
    extra = pd.DataFrame(np.random.default_rng(0).normal(size=(10_000, 4)), columns=list("abcd"))
    X = cohort.X.join(extra)
    roles = ROLES | {"covariates": ["x", "z", *extra]}
    survival = {"Survival": pt.SurvivalProbability([1, 2])}
    ratios = {"Hazard ratios": pt.HazardRatio(["x", "z"], horizon=2)}
    peb = pt.PEBEstimator(**roles)
    for case, estimands in {"survival": survival, "with ratios": survival | ratios}.items():
        call = functools.partial(pt.report, peb, X, cohort.y, estimands, by="x")
        elapsed = np.median([seconds(call) for _ in range(3)])
        report(f"A report, n = 10,000, {case}: seconds", elapsed, 0, 15)


def ten_million():
    for name in proximal():
        elapsed, peak = in_new_process(
            "c = pt.datasets.make_cohort(10**7, random_state=0); started = time.perf_counter()\n"
            f"pt.bootstrap(pt.{name}Estimator(**roles), c.X, c.y, at, refit=False).conf_int()\n"
            "print(time.perf_counter() - started, peak())"
        )
        report(f"{name}, n = 10,000,000: peak GB of the process", peak, 0, 5, f"{elapsed:.3g} s")


def many_groups():
    elapsed, added = in_new_process(
        "import numpy as np; peb = pt.PEBEstimator(**roles)\n"
        "c = pt.datasets.make_cohort(100_000, random_state=0)\n"
        "pt.bootstrap(peb, c.X[:300], c.y[:300], at, refit=False)\n"
        "before, started = peak(), time.perf_counter()\n"
        "at = pt.SurvivalProbability(np.linspace(0.2, 2, 10))\n"
        "pt.compare_groups(peb, c.X, c.y, at, by=np.arange(100_000) % 500)\n"
        "print(time.perf_counter() - started, peak() - before)"
    )
    report("500 groups of 200 at ten times: added GB", added, 0, 0.5, f"{elapsed:.3g} s")


if __name__ == "__main__":
    plt.switch_backend("agg")
    warnings.simplefilter("ignore")
    print_machine()
    run_parts(everyday_calls, the_sieve, studies, imputations, many_groups, reports, ten_million)
