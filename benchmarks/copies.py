"""A learned bridge on a cohort whose rows are each repeated three times, against a new seed."""

import functools

import numpy as np
from sklearn.ensemble import RandomForestRegressor

import sklearn_proxtrunc as pt
from tests.helpers import INTERACTION_ROLES

from .common import AT_ONE, repeat, report

N_SAMPLES = 1500
N_COHORTS = 30
REGRESSORS = {"boosting": None, "a forest": RandomForestRegressor(50, min_samples_leaf=5)}


def moves(regressor, seed):
    cohort = pt.datasets.make_cohort(N_SAMPLES, scenario="interactions", random_state=seed)

    def estimate(n_copies, random_state):
        bridge = pt.LearnedBridgeRegressor(regressor, random_state=random_state)
        peb = pt.PEBEstimator(**INTERACTION_ROLES, bridge=bridge)
        people = np.tile(np.arange(N_SAMPLES), n_copies)
        data = cohort.X.iloc[people], cohort.y[people]
        return pt.bootstrap(peb, *data, AT_ONE, clusters=people, refit=False).estimate

    plain = estimate(1, 0)
    return estimate(3, 0) - plain, estimate(1, 1) - plain


if __name__ == "__main__":
    for name, regressor in REGRESSORS.items():
        found = repeat(functools.partial(moves, regressor), N_COHORTS)
        by_copies, by_seed = np.sqrt(np.mean(found**2, axis=0))
        report(f"{name}: root mean square move by a new seed", by_seed)
        report("    by three copies", by_copies, 0, by_seed, f"mean {found[:, 0].mean():.4f}")
