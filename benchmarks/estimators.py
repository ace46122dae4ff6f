"""PL, IPQW, PQB, PEB and the entry model side by side, for survival at one time.

Run it as `python -m benchmarks.estimators [part ...]`. The figure goes to docs/images.
"""

import functools
import warnings

import numpy as np
import pandas as pd

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import SCENARIOS, SimulatedCohort

from . import real_people
from .common import AT_ONE, ROLES, report, run_parts

N_RUNS = 200
ENTRY_MODEL = "Entry model"


def rivals(roles=ROLES):
    """Give the proximal estimators their roles, and the others the same columns as covariates."""
    columns = [name for role in roles.values() for name in np.ravel(role).tolist()]
    return {
        "PL": pt.PLEstimator(),
        "IPQW": pt.IPQWEstimator(covariates=columns),
        "PQB": pt.PQBEstimator(**roles),
        "PEB": pt.PEBEstimator(**roles),
        ENTRY_MODEL: pt.EntryCoxEstimator(covariates=columns),
    }


def run(estimators, estimand=AT_ONE, **options):
    options = {"sample_sizes": 2000, "n_runs": N_RUNS, "refit": False, "n_jobs": -1} | options
    with warnings.catch_warnings(action="ignore"):
        return pt.run_study(estimators, estimand, **options)


def show(study, rows="scenario"):
    """Print each cell's RMSE, bias, coverage, and share of fits that were warned or failed."""
    table = study.summary()
    warned = (table["n_warned"] + table["n_failed"]) / table["n_runs"]
    cells = zip(table["rmse"], table["bias"], table["coverage"], warned, strict=True)
    table["cell"] = ["{:.3f} {:+.3f} {:4.0%} {:4.0%}".format(*cell) for cell in cells]
    print(
        table.pivot_table("cell", [rows, "n_samples"], "estimator", "first", sort=False).to_string()
    )
    print(flush=True)
    return table


def simulated():
    plain = [name for name in SCENARIOS if name not in ("exposure", "interactions")]
    show(run(rivals(), scenarios=plain))
    show(run(rivals(ROLES | {"covariates": ["x", "z"]}), scenarios="exposure"))
    covariates = ["z", "z1", "z2", "z3", "z4", "z5"]
    show(run(rivals(ROLES | {"covariates": covariates}), scenarios="interactions"))


def real():
    """Real people, with made-up proxies, with real columns, and with those left skewed."""
    for kind, proxies, tamed in [
        ("made-up", "made-up", True),
        ("real", "real", True),
        ("skewed", "real", False),
    ]:
        estimators = rivals(real_people.roles(proxies))
        if not tamed:
            columns = estimators[ENTRY_MODEL].covariates
            estimators["No cap"] = pt.EntryCoxEstimator(covariates=columns, cap_weights=False)
        tables = []
        for name in real_people.SOURCES:
            scenarios = {f"{name}, {kind}": real_people.scenario(name, tamed)}
            tables.append(show(run(estimators, real_people.estimand(name), scenarios=scenarios)))
        if proxies == "real":
            own = pd.concat(tables).query("estimator == @ENTRY_MODEL")
            report(f"{kind} columns: the entry model's worst RMSE", own["rmse"].max(), 0, 0.025)
            report("    its mean coverage", own["coverage"].mean(), 0.88, 1)


def noise():
    study = run(rivals(), sweep={"proxy_noise": [0.1, 0.25, 0.5, 0.75, 1]})
    show(study, rows="proxy_noise")
    figure = study.plot(against="proxy_noise").figure_
    figure.savefig("docs/images/proxy-noise.png", dpi=80)


def _people(design, rng, size):
    """Draw a population in which the proxies are valid, and the entry model is not."""
    z, u = rng.normal(size=(2, size))
    entry = np.maximum(2 - rng.exponential(size=size) / (0.6 * np.exp(0.6 * u)), 0)
    rate = 0.5 * np.exp(0.3 * z + 0.6 * u)
    time = rng.exponential(size=size) / rate
    if design == "late frailty":
        # Frailty starts to matter at time 1, and so did not act before most people entered.
        early = rng.exponential(2, size)
        time = np.where(early < 1, early, 1 + rng.exponential(size=size) / (0.5 * np.exp(u)))
    elif design == "harm of enrolling late":
        # Entry is independent, but late entrants are treated worse from their entry on.
        entry = np.maximum(2 - rng.exponential(size=size) / 0.6, 0)
        after = entry + (time - entry) / np.exp(0.4 * entry)
        time = np.where(time > entry, after, time)
    return z, u, entry, time


def _true_survival(design):
    time = _people(design, np.random.default_rng(0), 4_000_000)[-1]
    return {AT_ONE: np.mean(time > 1)}


def _hostile(design, truths, n_samples, random_state):
    rng = np.random.default_rng(random_state)
    people = _people(design, rng, 4 * n_samples)
    seen = np.flatnonzero(people[2] < people[3])[:n_samples]
    z, u, entry, time = (values[seen] for values in people)
    lost = entry + 2 * rng.weibull(2, n_samples)
    y = pt.make_outcome(entry=entry, time=np.minimum(time, lost), event=time <= lost)
    errors = rng.normal(0, 0.6, (2, n_samples))
    X = pd.DataFrame({"w1": errors[0] - u, "w2": errors[1] + u, "z": z})
    return SimulatedCohort(X, y, truths=truths.get)


def hostile():
    """Designs that are meant to break the entry model."""
    designs = ["late frailty", "harm of enrolling late"]
    scenarios = {
        design: functools.partial(_hostile, design, _true_survival(design)) for design in designs
    }
    show(run(rivals(), scenarios=scenarios))


if __name__ == "__main__":
    run_parts(simulated, real, noise, hostile)
