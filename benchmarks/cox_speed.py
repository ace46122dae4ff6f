"""What robustness and hazard ratios cost, and the usual Cox model beside other programs'.

lifelines and R's survival package are used if they are installed.
"""

import importlib.util
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from .common import AT_ONE, ROLES, print_machine, proximal, report
from .speed import in_new_process, interval, ratio, seconds

IN_R = """
df <- read.csv(commandArgs(TRUE)[1])
library(survival)
fit <- function() coxph(Surv(entry, time, event) ~ {})
cat(min(replicate(3, system.time(fit())[["elapsed"]])))
"""
FORMULA = "x0 * x1 + x2 + x3 + x4 + x5 + x6 + x7 + x8 + x9"


def ten_columns(n_samples):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(n_samples, 10))).add_prefix("x")
    entry = rng.uniform(0, 2, n_samples)
    waiting, followed = rng.exponential([np.exp(-0.2 * X.sum(axis=1)), np.full(n_samples, 2)])
    time = entry + np.minimum(waiting, followed) + 1e-3
    return X, pt.make_outcome(entry=entry, time=time, event=waiting < followed)


def against_an_estimate():
    for size in (2000, 20_000):
        cohort = make_cohort(size, random_state=1)
        exposed = make_cohort(size, scenario="exposure", random_state=1)
        for name, estimator in proximal().items():
            ratio(
                f"{name}, n = {size:,}: robustness over an estimate with its interval",
                lambda e=estimator, c=cohort: pt.robustness(e, c.X, c.y, AT_ONE),
                interval(estimator, cohort),
                high=5,
                rounds=9,
            )
            with_x = type(estimator)(**ROLES | {"covariates": ["x", "z"]})
            ratio(
                "    a hazard ratio over the same",
                lambda e=with_x, c=exposed: pt.PopulationCoxRegressor(e).fit(c.X, c.y),
                interval(with_x, exposed),
                high=4,
                rounds=9,
            )


def against_r(label, call, df, ours):
    if not shutil.which("Rscript"):
        return
    program = IN_R.format(call).replace("\n", ";").strip(";")
    with tempfile.TemporaryDirectory() as folder:
        df.to_csv(Path(folder) / "cohort.csv", index=False)
        theirs = float(subprocess.check_output(["Rscript", "-e", program, f"{folder}/cohort.csv"]))
    report(f"    {label}, over ours", theirs / ours, 1, np.inf)


def against_others():
    X, y = ten_columns(100_000)
    df = X.assign(entry=y["entry"], time=y["time"], event=y["event"].astype(int))
    ours = min(seconds(lambda: pt.PopulationCoxRegressor().fit(X, y)) for _ in range(3))
    report("n = 100,000, ten columns, with robust errors: seconds", ours)
    if importlib.util.find_spec("lifelines"):
        from lifelines import CoxPHFitter

        # With delayed entry it takes many minutes on all the rows, so a tenth gives a lower bound.
        tenth = df[:10_000]
        theirs = seconds(lambda: CoxPHFitter().fit(tenth, "time", "event", entry_col="entry"))
        report("    lifelines on a tenth of the rows, over ours", theirs / ours, 1, np.inf)
    against_r("R's coxph, with plain errors", "., df", df, ours)

    X["site"] = df["site"] = np.arange(100_000) % 50
    stratified = pt.PopulationCoxRegressor(formula=FORMULA, stratify="site")
    ours = min(seconds(lambda: stratified.fit(X, y)) for _ in range(3))
    report("The same with an interaction and 50 strata: seconds", ours)
    call = f"{FORMULA} + strata(site), df, robust = TRUE, id = seq_along(time)"
    against_r("R's coxph, with robust errors", call, df, ours)

    elapsed, peak = in_new_process(
        "from benchmarks.cox_speed import ten_columns\n"
        "X, y = ten_columns(10**6); started = time.perf_counter()\n"
        "pt.PopulationCoxRegressor().fit(X, y); print(time.perf_counter() - started, peak())"
    )
    report("n = 1,000,000, ten columns: peak GB of the process", peak, 0, 4, f"{elapsed:.3g} s")


if __name__ == "__main__":
    print_machine()
    against_an_estimate()
    against_others()
