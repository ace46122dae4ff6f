"""How often a true null is rejected in silence, for levels in few clusters or of few people."""

import functools
import warnings

import numpy as np

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from .common import ROLES, repeat, report_mean

N_SAMPLES = 1000
N_CLUSTERS = 40
N_COHORTS = 400
COARSE = pt.BridgeProcessRegressor(max_steps=32)
ANALYSES = ["usual Cox", "Cox with PEB", "log-rank", "log-rank with PEB"]


def pvalues(X, y, design):
    peb = functools.partial(pt.PEBEstimator, bridge=COARSE)
    cox = functools.partial(pt.PopulationCoxRegressor, predictors=["level", "z"])
    with_level = peb(**ROLES | {"covariates": ["level", "z"]})
    yield lambda: cox().fit(X, y, **design).summary()["pvalue"][0]
    yield lambda: cox(with_level).fit(X, y, **design).summary()["pvalue"][0]
    yield lambda: pt.logrank_test(pt.PLEstimator(), X, y, by="level", **design).pvalue
    yield lambda: pt.logrank_test(peb(**ROLES), X, y, by="level", **design).pvalue


def outcomes(members, design, seed):
    """Say, for each analysis, whether it rejects, and whether it warns of the level or refuses."""
    cohort = make_cohort(N_SAMPLES, random_state=seed)
    found = []
    for pvalue in pvalues(cohort.X.assign(level=members), cohort.y, design):
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                rejects = pvalue() < 0.05
            except ValueError:
                found.append([False, True])
                continue
        said = " ".join(str(warning.message) for warning in caught)
        found.append([rejects, "'level" in said or "'True'" in said])
    return found


def in_clusters(count, seed):
    clusters = np.random.default_rng([seed, 1]).permutation(N_SAMPLES) % N_CLUSTERS
    return outcomes(clusters < count, {"clusters": clusters}, seed)


def of_people(count, seed):
    return outcomes(np.random.default_rng([seed, 1]).permutation(N_SAMPLES) < count, {}, seed)


def show(label, function):
    found = repeat(function, N_COHORTS).astype(bool)
    for name, (rejects, warns) in zip(ANALYSES, found.transpose(1, 2, 0), strict=True):
        report_mean(f"{label}: {name} rejects with no warning", rejects & ~warns, 0, 0.08)
        report_mean("    warns or refuses", warns)


if __name__ == "__main__":
    # The last size of each kind is the first at which warnings stop, or become rare.
    for n_clusters in (1, 2, 5, 10, 11):
        show(f"In {n_clusters} clusters", functools.partial(in_clusters, n_clusters))
    for n_people in (1, 3, 6, 10, 15, 25):
        show(f"{n_people} people", functools.partial(of_people, n_people))
