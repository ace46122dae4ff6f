"""Bias and coverage of hazard ratios, standardised differences, the log-rank test and Table 1."""

import functools

import numpy as np

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from .common import ANY, AT_ONE, repeat, report_cell, report_mean, study
from .designs import WITH_X, Exposure, briefly

N_SAMPLES = 3000
N_COHORTS = 200
ESTIMATORS = {
    "PL": pt.PLEstimator(),
    "PEB": pt.PEBEstimator(**WITH_X),
    # Its censoring is given, so that short follow-up is measured and not refused.
    "PQB": pt.PQBEstimator(**WITH_X, censoring=pt.CensoringWeighter()),
}


def show(estimand, scenarios, max_bias):
    options = {"sample_sizes": N_SAMPLES, "n_runs": N_COHORTS, "refit": False}
    for _, row in study(ESTIMATORS, estimand, scenarios=scenarios, **options).iterrows():
        targeted = row["estimator"] == "PEB" and row["scenario"] != "proportional"
        if row.get("term", "x") == "x":
            report_cell(row, *([(-max_bias, max_bias), (0.93, 1)] if targeted else []))


def rejects_no_effect(scenario, seed):
    cohort = scenario(N_SAMPLES, random_state=seed)
    tests = (pt.logrank_test(one, cohort.X, cohort.y, by="x") for one in ESTIMATORS.values())
    return [test.pvalue < 0.05 for test in tests]


def share_exposed(seed):
    cohort = make_cohort(N_SAMPLES, scenario="exposure", random_state=seed)
    tables = (
        pt.describe_population(one, cohort.X, cohort.y, columns="x") for one in ESTIMATORS.values()
    )
    return [table.loc[0, ["population", "ci_lower", "ci_upper"]] - 0.5 for table in tables]


if __name__ == "__main__":
    designs = {
        "full": "exposure",
        "short": briefly(0.7),
        "proportional": Exposure(proportional=True),
    }
    show(pt.HazardRatio(["x", "z"], horizon=2), designs, 0.03)
    confounded = Exposure(confounded=True)
    gap = pt.Difference(AT_ONE, by="x", groups=(1, 0), adjust="z")
    show(gap, {"standardised": confounded, "standardised, short": briefly(0.7, confounded)}, 0.01)

    for follow_up, design in {"full": Exposure(0), "short": briefly(0.7, Exposure(0))}.items():
        rejected = repeat(functools.partial(rejects_no_effect, design), N_COHORTS)
        for name, own in zip(ESTIMATORS, rejected.T, strict=True):
            target = (0, 0.08) if name.startswith("PEB") else ANY
            report_mean(f"Log-rank, no effect, {follow_up} follow-up: {name}", own, *target)

    found = repeat(share_exposed, N_COHORTS).transpose(1, 2, 0)
    for name, (error, lower, upper) in zip(ESTIMATORS, found, strict=True):
        report_mean(f"Share exposed, {name}: bias", error)
        report_mean("    coverage", np.sign(lower) != np.sign(upper))
