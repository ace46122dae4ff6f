"""Models with an interaction or with strata, and the stratified and trend tests under the null."""

import numpy as np

import sklearn_proxtrunc as pt

from .common import ANY, repeat, report_cell, report_mean, run_parts, study
from .designs import WITH_X, Exposure

ESTIMATORS = {"PL": pt.PLEstimator(), "PEB": pt.PEBEstimator(**WITH_X)}


def rejects(seed):
    cohort = Exposure(effect=0, two_sites=True)(3000, random_state=seed)
    one_site = Exposure(effect=0)(3000, random_state=seed)
    # Half of the exposed get a second dose, which has no effect either.
    doses = one_site.X["x"] * (1 + np.arange(3000) % 2)
    with_site = pt.PEBEstimator(**WITH_X | {"covariates": ["z", "site"]})
    return [
        pt.logrank_test(with_site, cohort.X, cohort.y, by="x", stratify="site").pvalue < 0.05,
        pt.logrank_test(with_site, cohort.X, cohort.y, by="x").pvalue < 0.05,
        pt.logrank_test(ESTIMATORS["PEB"], one_site.X, one_site.y, by=doses, trend=True).pvalue
        < 0.05,
        pt.logrank_test(ESTIMATORS["PL"], one_site.X, one_site.y, by=doses, trend=True).pvalue
        < 0.05,
    ]


def model(ratio, name, scenario):
    options = {"scenarios": {name: scenario}, "sample_sizes": 20_000, "n_runs": 200, "refit": False}
    for _, row in study(ESTIMATORS, ratio, **options).iterrows():
        report_cell(row, *([(-0.05, 0.05), (0.92, 1)] if row["estimator"] == "PEB" else []))


def interaction():
    model(pt.HazardRatio(formula="x * z", horizon=2), "x * z", "exposure")


def strata():
    ratio = pt.HazardRatio(formula="x + z", stratify="site", horizon=2)
    model(ratio, "two sites", Exposure(two_sites=True))


def log_rank():
    tests = {
        "PEB, stratified by site": (0, 0.08),
        "PEB, not stratified": ANY,
        "PEB, trend": (0, 0.08),
        "PL, trend": ANY,
    }
    for (name, target), own in zip(tests.items(), repeat(rejects, 400).T, strict=True):
        report_mean(f"Log-rank with no effect rejects: {name}", own, *target)


if __name__ == "__main__":
    run_parts(interaction, strata, log_rank)
