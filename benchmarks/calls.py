"""Every public call as a user makes it, on a simulated cohort that only the timings use.

`benchmarks.speed` times these. It also runs this file against an earlier release, so it imports
nothing else from the benchmarks.
"""

import io
import json
import pickle
import sys
import time
import warnings
from functools import cached_property, partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import sklearn_proxtrunc as pt

AT = pt.SurvivalProbability(8)
PL = pt.PLEstimator()
N_JOBS = 2


class Registry:
    """A registry with Weibull times, a hidden frailty, two causes and an exposure.

    Three of its columns are the proxies and the exposure. Of any more, every fourth is binary.
    """

    def __init__(self, n_rows, n_columns=3, in_days=True):
        rng = np.random.default_rng(0)
        size = 2 * n_rows
        frailty = rng.gamma(4, 0.25, size)
        exposed = rng.random(size) < 0.4
        others = rng.normal(size=(size, n_columns - 3))
        others[:, ::4] = others[:, ::4] > 0
        rate = (0.5 * frailty + 0.3 * exposed + 0.3) * np.exp(0.1 * others[:, :4].sum(axis=1))
        life = 10 * (rng.exponential(size=size) / rate) ** (1 / 1.3)
        entry = 7 * rng.random(size) ** (1 / (0.5 + frailty))
        days = 365 * np.array([entry, life, entry + rng.gamma(2, 7, size)])
        entry, life, lost = np.ceil(days) if in_days else days
        columns = {
            "delay": frailty + rng.normal(0, 0.25, size),
            "marker": frailty + rng.normal(0, 0.25, size),
            "exposed": exposed.astype(int),
        }
        seen = np.flatnonzero(life > entry + 1)[:n_rows]
        X = pd.DataFrame(columns).join(pd.DataFrame(others).add_prefix("x"))
        self.X = X.iloc[seen].reset_index(drop=True)
        self.y = pt.make_outcome(
            entry=entry[seen] / 365,
            time=np.minimum(life, lost + 1)[seen] / 365,
            event=(life <= lost + 1)[seen],
            cause=rng.choice(["heart", "other"], n_rows),
        )
        self.covariates = list(self.X)[2:]
        self.roles = {
            "truncation_proxies": ["delay"],
            "event_proxies": ["marker"],
            "covariates": self.covariates,
        }
        self.peb = pt.PEBEstimator(**self.roles)
        self.pqb = pt.PQBEstimator(**self.roles)
        self.predicted = np.exp(-0.3 * np.exp(0.5 * self.X["exposed"] + rng.normal(0, 0.3, n_rows)))
        self.with_gaps = self.X.assign(marker=self.X["marker"].mask(rng.random(n_rows) < 0.2))

    @cached_property
    def imputations(self):
        return pt.impute(self.with_gaps, self.y, n_imputations=5, random_state=0)

    @cached_property
    def model(self):
        return pt.PopulationHazardRegressor(predictors=self.covariates).fit(self.X, self.y)

    def interval(self, estimator, estimand=AT):
        return pt.bootstrap(estimator, self.X, self.y, estimand, refit=False).conf_int()

    def refits(self, estimator):
        return pt.bootstrap(estimator, self.X, self.y, AT, n_jobs=N_JOBS, random_state=0)

    def draw(self, plot):
        figure = plot(self.peb, self.X, self.y).figure_
        figure.savefig(io.BytesIO())
        plt.close(figure)

    def report(self, X):
        estimands = {"Survival": pt.SurvivalProbability([4, 8]), "Ratio": pt.HazardRatio("exposed")}
        return pt.report(self.peb, X, self.y, estimands, by="exposed")


CALLS = {
    "PL, an interval": lambda r: r.interval(PL),
    "PEB, a fit": lambda r: r.peb.fit(r.X, r.y).estimate(AT),
    "PEB, an interval": lambda r: r.interval(r.peb),
    "PQB, an interval": lambda r: r.interval(r.pqb),
    "entry model, an interval": lambda r: r.interval(pt.EntryCoxEstimator(covariates=list(r.X))),
    "PEB, 200 refits": lambda r: r.refits(r.peb),
    "PQB, 200 refits": lambda r: r.refits(r.pqb),
    "PEB, a median": lambda r: r.interval(r.peb, pt.Quantile(0.5)),
    "PEB, a restricted mean": lambda r: r.interval(r.peb, pt.RestrictedMean(8)),
    "PEB, an incidence": lambda r: r.interval(r.peb, pt.CumulativeIncidence(8, "heart")),
    "PEB, survival_function_": lambda r: r.peb.fit(r.X, r.y).survival_function_(8),
    "PEB, pickled and loaded": lambda r: pickle.loads(pickle.dumps(r.peb.fit(r.X, r.y))),
    "learned bridge, an interval": lambda r: r.interval(
        pt.PEBEstimator(**r.roles, bridge=pt.LearnedBridgeRegressor())
    ),
    "compare": lambda r: pt.compare({"PL": PL, "PEB": r.peb, "PQB": r.pqb}, r.X, r.y, AT),
    "compare_groups": lambda r: pt.compare_groups(r.peb, r.X, r.y, AT, by="exposed"),
    "logrank_test": lambda r: pt.logrank_test(r.peb, r.X, r.y, by="exposed"),
    "conditional_kendall_tau": lambda r: pt.conditional_kendall_tau(r.y),
    "check_assumptions": lambda r: pt.check_assumptions(r.peb, r.X, r.y),
    "sensitivity": lambda r: pt.sensitivity(r.peb, r.X, r.y, AT),
    "robustness": lambda r: pt.robustness(r.peb, r.X, r.y, AT),
    "describe_population": lambda r: pt.describe_population(r.peb, r.X, r.y),
    "plot_survival": lambda r: r.draw(pt.plot_survival),
    "plot_bridge": lambda r: r.draw(pt.plot_bridge),
    "plot_weights": lambda r: r.draw(lambda peb, X, y: pt.plot_weights(peb.fit(X, y))),
    "impute, five times": lambda r: pt.impute(r.with_gaps, r.y, n_imputations=5, random_state=0),
    "Cox, usual": lambda r: pt.PopulationCoxRegressor().fit(r.X, r.y),
    "Cox, with PEB": lambda r: pt.PopulationCoxRegressor(r.peb).fit(r.X, r.y),
    "risk model, usual": lambda r: pt.PopulationHazardRegressor().fit(r.X, r.y),
    "risk model, with PEB": lambda r: pt.PopulationHazardRegressor(r.peb).fit(r.X, r.y),
    "risks from each entry": lambda r: r.model.predict_cumulative_incidence(
        r.X, times=[2, 5], conditional_after=r.y["entry"]
    ),
    "scores, with PL": lambda r: pt.score_predictions(PL, r.X, r.y, r.predicted, times=8),
    "scores, from entry": lambda r: pt.score_predictions(
        PL, r.X, r.y, r.predicted, times=5, from_entry=True
    ),
    "scores, with PEB": lambda r: pt.score_predictions(r.peb, r.X, r.y, r.predicted, times=8),
    "report": lambda r: r.report(r.X),
    "report, five imputations": lambda r: r.report(r.imputations),
}


def ready(name, registry):
    """Make first what a call takes as given, so that it is not timed."""
    if "imputations" in name:
        _ = registry.imputations
    if "each entry" in name:
        _ = registry.model
    return partial(CALLS[name], registry)


def seconds(call, *arguments, budget=1.0):
    """Time a call as often as fits in a `budget` of seconds, and return the median."""
    taken = []
    while sum(taken) < budget:
        started = time.perf_counter()
        call(*arguments)
        taken.append(time.perf_counter() - started)
    return float(np.median(taken))


def prepare(names):
    """Make each call once on a small cohort, so that no timing includes a compile or an import."""
    plt.switch_backend("agg")
    warnings.simplefilter("ignore")
    small = Registry(500)
    for name in names:
        CALLS[name](small)


if __name__ == "__main__":
    sizes = json.loads(sys.argv[1])
    prepare(sizes)
    print(json.dumps({name: seconds(ready(name, Registry(size))) for name, size in sizes.items()}))
