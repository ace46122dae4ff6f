"""Multiple imputation beside the full data and the complete cases, with 30% of a column missing.

Values go missing more often after a late entry and an event.
"""

import dataclasses
import functools

import numpy as np

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort
from tests.helpers import with_gaps

from .common import ANY, AT_ONE, ROLES, repeat, report_mean
from .designs import WITH_X

N_SAMPLES = 3000
N_COHORTS = 100
N_IMPUTATIONS = 5
PEB = pt.PEBEstimator(**ROLES)
ALL = ["w1", "w2", "z"]
# The scenario, the columns with gaps, the estimator and the estimand.
CASES = {
    "w1": ("paper", ["w1"], PEB, AT_ONE),
    "w2": ("paper", ["w2"], PEB, AT_ONE),
    "z": ("paper", ["z"], PEB, AT_ONE),
    "all three": ("paper", ALL, PEB, AT_ONE),
    "a binary w2": ("binary", ["w2"], PEB, AT_ONE),
    "proportional_hazards, sieve, all three": (
        "proportional_hazards",
        ALL,
        pt.PEBEstimator(**ROLES),
        AT_ONE,
    ),
    "log hazard ratio of x, with gaps in x and w2": (
        "exposure",
        ["x", "w2"],
        pt.PEBEstimator(**WITH_X),
        pt.HazardRatio(["x", "z"], horizon=2),
    ),
}


def simulate(scenario, seed):
    if scenario != "binary":
        return make_cohort(N_SAMPLES, scenario=scenario, random_state=seed)
    cohort = make_cohort(N_SAMPLES, random_state=seed)
    return dataclasses.replace(cohort, X=cohort.X.assign(w2=(cohort.X["w2"] > 0.75).astype(float)))


def analyse(scenario, columns, estimator, estimand, seed):
    """Return the error and whether the interval covers: in full, imputed and for complete cases."""
    cohort = simulate(scenario, seed)
    gappy = with_gaps(cohort, columns, seed)
    filled = pt.impute(gappy, cohort.y, n_imputations=N_IMPUTATIONS, random_state=seed)
    complete = gappy.notna().all(axis=1).to_numpy()
    scale = np.log if isinstance(estimand, pt.HazardRatio) else np.asarray
    truth = scale(np.ravel(cohort.truth(estimand))[0])
    found = []
    for X, y in (cohort.X, cohort.y), (filled, cohort.y), (gappy[complete], cohort.y[complete]):
        try:
            row = pt.bootstrap(estimator, X, y, estimand, refit=False).summary().iloc[0]
        except ValueError:  # a refusal, which the count of cohorts shows
            found.append([np.nan, np.nan])
            continue
        covers = scale(row["ci_lower"]) <= truth <= scale(row["ci_upper"])
        found.append([scale(row["estimate"]) - truth, covers])
    return found


if __name__ == "__main__":
    for name, case in CASES.items():
        found = repeat(functools.partial(analyse, *case), N_COHORTS)
        full, imputed, complete = found[~np.isnan(found).any(axis=(1, 2))].transpose(1, 2, 0)
        targeted = case[0] == "paper"
        shift = (-0.005, 0.005) if targeted else ANY
        report_mean(f"{name}: imputed less full", imputed[0] - full[0], *shift)
        report_mean("    covers", imputed[1], *((0.93, 1) if targeted else ANY))
        report_mean("    the full data cover", full[1])
        report_mean("    complete cases less full", complete[0] - full[0])
        report_mean("    they cover", complete[1])
