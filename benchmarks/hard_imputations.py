"""Imputation where columns are missing together, across many centres, and under a design."""

import functools

import numpy as np

import sklearn_proxtrunc as pt
from tests.imputation import designs

from .common import repeat, report_mean

N_SAMPLES = 3000
CASES = {
    "a copied column": (designs.copied, None),
    "BMI, with weight and height": (designs.body_mass, None),
    "20 centres": (functools.partial(designs.centres, n_centres=20), "centre"),
    "80 centres": (functools.partial(designs.centres, n_centres=80), "centre"),
}


def gap_from_full_data(simulate, stratify, seed):
    X, gappy, y = simulate(N_SAMPLES, np.random.default_rng(seed))
    filled = pt.impute(gappy, y, n_imputations=5, random_state=seed)
    cox = pt.PopulationCoxRegressor(predictors="x", stratify=stratify)
    return cox.fit(filled, y).coef_[0] - cox.fit(X, y).coef_[0]


def rejections(seed):
    X, gappy, y = designs.one_gap_in_twelve_clusters(np.random.default_rng(seed))
    filled = pt.impute(gappy, y, n_imputations=5, random_state=seed)
    cox = pt.PopulationCoxRegressor(formula="group + x")
    tests = [cox.fit(table, y, clusters="cluster").test_terms() for table in (filled, X)]
    return [test["pvalue"][0] < 0.05 for test in tests]


if __name__ == "__main__":
    for name, case in CASES.items():
        gaps = repeat(functools.partial(gap_from_full_data, *case), 100)
        report_mean(f"{name}: log hazard ratio less the full data's", gaps, -0.03, 0.03)
    pooled, plain = repeat(rejections, 1000).T
    report_mean("One imputed cell, 12 clusters: a joint test rejects", pooled, 0, 0.08)
    report_mean("    with no gap", plain)
