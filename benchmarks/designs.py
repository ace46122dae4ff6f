"""Variations on the scenario "exposure", as scenarios for `run_study`."""

import dataclasses
import functools

import numpy as np
import pandas as pd
from scipy.stats import norm, qmc

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import SimulatedCohort, make_cohort

from .common import ROLES, followed_briefly

WITH_X = ROLES | {"covariates": ["x", "z"]}


def briefly(limit, simulate=None):
    """Return a scenario whose follow-up ends at most `limit` after entry."""
    simulate = simulate or functools.partial(make_cohort, scenario="exposure")
    return functools.partial(_cut_short, limit, simulate)


def _cut_short(limit, simulate, n_samples, random_state):
    cohort = simulate(n_samples, random_state=random_state)
    return dataclasses.replace(cohort, y=followed_briefly(cohort.y, limit))


@dataclasses.dataclass(frozen=True)
class Exposure:
    """A binary exposure x, which raises the event rate by `effect` and delays entry."""

    effect: float = 0.3
    confounded: bool = False  # x is commoner at high z
    proportional: bool = False  # the columns multiply the event rate
    second_factor: bool = False  # no proxy reflects it, and it delays the exposed more
    entry_acts: bool = False  # a later entry raises the event rate
    two_sites: bool = False  # at the second, the event rate is higher and x is commoner

    def people(self, uniforms, x):
        """Turn five uniform numbers into a person, with their share in a population of both x."""
        z, u, v = np.maximum(norm.ppf(uniforms[:3], 0.6, 0.45), 0)
        site = (uniforms[3] < 0.5) * float(self.two_sites)
        chance = 0.3 + 0.4 * site if self.two_sites else 0.5
        if self.confounded:
            chance = 1 / (1 + np.exp(1.5 - 2.5 * z))
        rate = 0.1 + 0.5 * z + 0.9 * u + self.effect * x + 0.6 * site
        if self.proportional:
            rate = 0.25 * np.exp(0.5 * z + 1.3 * u + self.effect * x)
        entry_rate = 0.1 + 0.25 * z + u * (0.3 + 1.2 * x)
        if self.second_factor:
            rate = rate + 0.8 * v
            entry_rate = entry_rate + v * (0.1 + 1.5 * x)
        entry = np.maximum(2 + np.log(uniforms[4]) / entry_rate, 0)
        if self.entry_acts:
            rate = rate + 0.4 * entry
        columns = {"z": z, "x": x, "site": site, "u": u, "entry": entry, "rate": rate}
        return pd.DataFrame(columns | {"share": np.where(x, chance, 1 - chance)})

    def __call__(self, n_samples, random_state):
        rng = np.random.default_rng(random_state)
        size = 14 * n_samples
        people = self.people(rng.random((5, size)), rng.integers(2, size=size).astype(float))
        people["time"] = rng.exponential(1 / people["rate"])
        # Keeping each with the chance of their x gives x its dependence on the other columns.
        exists = rng.random(size) < people["share"]
        seen = people[exists & (people["entry"] < people["time"])].head(n_samples)
        assert len(seen) == n_samples
        lost = seen["entry"] + 2 * rng.weibull(2, n_samples)
        y = pt.make_outcome(
            entry=seen["entry"], time=seen["time"].clip(upper=lost), event=seen["time"] <= lost
        )
        X = seen[["z", "x", "site"]].assign(
            w1=1.4 + 0.3 * seen["z"] - 0.9 * seen["u"] + rng.normal(0, 0.25, n_samples),
            w2=0.6 - 0.2 * seen["z"] + 0.5 * seen["u"] + rng.normal(0, 0.25, n_samples),
        )
        kinds = _population(self)
        survival = functools.partial(_survival, kinds)
        return SimulatedCohort(X.reset_index(drop=True), y, survival, population=kinds)


@functools.cache
def _population(design):
    """Spread people evenly over the five numbers, once with each x."""
    uniforms = qmc.Sobol(5, seed=0).random(2048).T
    kinds = pd.concat([design.people(uniforms, np.full(2048, x)) for x in (0.0, 1.0)])
    return kinds.assign(share=kinds["share"] / kinds["share"].sum()).reset_index(drop=True)


def _survival(kinds, times):
    return np.exp(-np.multiply.outer(times, kinds["rate"].to_numpy())) @ kinds["share"].to_numpy()
