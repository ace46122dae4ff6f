"""Random formulas against R's coxph, which needs Rscript and its package survival.

A formula agrees if every row's log hazard ratio does, which does not depend on the terms' coding.
"""

import re
import subprocess
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

import sklearn_proxtrunc as pt
from tests.regression import random_formulas

from .common import report

N_FORMULAS = 600
SCRIPT = """
library(survival); library(splines)
d <- read.csv("table.csv", check.names = FALSE)
d$flag <- d$flag == "True"
d$stage <- ordered(d$stage, levels = c(10, 4, 3, 2))
fit <- function(terms) tryCatch({
  formula <- as.formula(paste("Surv(entry, time, event) ~", terms))
  control <- coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 100, timefix = FALSE)
  coxph(formula, d, control = control)$linear.predictors
}, error = function(error) rep(NaN, nrow(d)))
write.table(t(sapply(readLines("formulas.txt"), fit)), "risks.txt", row.names = FALSE,
            col.names = FALSE, na = "nan")
"""
SPLINES = {
    "bs(u, df=5) * flag": "bs(u, df=5) * flag",
    "bs(`CD4 %`, df=4) + bs(`CD4 #`, degree=2, knots=[20])": (
        "bs(`CD4 %`, df=4) + bs(`CD4 #`, degree=2, knots=20)"
    ),
    "cr(u, knots=[0]) + cr(u, knots=[0]):center": "ns(u, knots=0) * center",
    "poly(u, 3):arm": "poly(u, 3):arm",
}


def risks_in_r(X, y, formulas):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        table = X.assign(entry=y["entry"], time=y["time"], event=y["event"].astype(int))
        table.to_csv(folder / "table.csv", index=False)
        (folder / "formulas.txt").write_text("\n".join(formulas) + "\n")
        subprocess.run(["Rscript", "-e", SCRIPT], cwd=folder, check=True, capture_output=True)
        return np.loadtxt(folder / "risks.txt")


def main():
    rng = np.random.default_rng(1)
    X, y = random_formulas.make_table(1500, rng)
    pairs = [random_formulas.formula(X, rng)[:2] for _ in range(N_FORMULAS)]
    pairs += SPLINES.items()
    outcomes = Counter()
    largest = 0.0
    for (ours, _), expected in zip(pairs, risks_in_r(X, y, [r for _, r in pairs]), strict=True):
        try:
            with warnings.catch_warnings(action="ignore"):
                risks = pt.PopulationCoxRegressor(formula=ours).fit(X, y).predict(X)
        except ValueError as error:
            cause = re.search(
                "collinear|same for everyone|disagree|both called|does not vary", str(error)
            )
            outcomes[f"refused: {cause[0] if cause else error}"] += 1
            continue
        gap = np.ptp(risks - expected)
        largest = max(largest, gap)
        outcomes["agreed" if gap < 1e-6 else f"DIFFERED by {gap:.2g}: {ours}"] += 1
    for outcome, count in outcomes.most_common():
        print(f"{count:4} {outcome}")
    report("Largest gap in a log hazard ratio", largest, 0, 1e-6)


if __name__ == "__main__":
    main()
