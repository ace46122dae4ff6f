"""The plain call, with nothing but the roles set: its cap, its censoring and its hazard ratios."""

import functools

import numpy as np
import pandas as pd
from scipy.optimize import root
from sksurv.nonparametric import kaplan_meier_estimator

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from . import real_people
from .common import ADDITIVE, ANY, AT_ONE, ROLES, proximal, repeat, report, report_mean, run_parts

PAPERS_MODEL = {"bridge": ADDITIVE, "cap_weights": False}
NO_CHOICE = {"censoring": pt.CensoringWeighter()}
Cox = pt.PopulationCoxRegressor


def errors(estimators, scenario, size, seed):
    cohort = make_cohort(size, scenario=scenario, random_state=seed)
    fits = (estimator.fit(cohort.X, cohort.y) for estimator in estimators)
    return [fit.estimate(AT_ONE) - cohort.truth(AT_ONE) for fit in fits]


def run(estimators, scenario, size, n_cohorts):
    return repeat(functools.partial(errors, estimators, scenario, size), n_cohorts).T


def rmse(values):
    return np.sqrt(np.mean(np.square(values)))


def cap():
    for name, default in proximal().items():
        rivals = [proximal(**options)[name] for options in (PAPERS_MODEL, {"cap_weights": False})]
        own, additive, uncapped = run([default, *rivals], "paper", 1000, 300)
        note = f"RMSE {rmse(own):.4f}; additive {rmse(additive):.4f}; uncapped {rmse(uncapped):.4f}"
        ratio = rmse(own) / rmse(additive)
        report(f"{name}, paper: RMSE over the additive bridge's", ratio, 0, 1.1, note)
        worst = f"uncapped {np.abs(uncapped).max():.3f}"
        report("    the largest error", np.abs(own).max(), 0, 0.15, worst)
        for scenario, size, count in ("nonlinear", 3000, 100), ("proportional_hazards", 20_000, 40):
            own, additive, uncapped = run([default, *rivals], scenario, size, count)
            note = f"bias {own.mean():+.4f}; additive {additive.mean():+.4f}"
            gap = (own - uncapped).mean()
            report(f"    {scenario}: bias less the uncapped sieve's", gap, -0.005, 0.005, note)


def where_capped(name, seed):
    cohort = make_cohort(1000, random_state=seed)
    estimator = proximal()[name]
    if not estimator.fit(cohort.X, cohort.y).diagnostics_.n_capped:
        return np.nan, np.nan, np.nan
    one_fit, refits = (
        pt.bootstrap(estimator, cohort.X, cohort.y, AT_ONE, refit=refit, random_state=seed)
        for refit in (False, True)
    )
    return one_fit.std_error, refits.std_error, one_fit.estimate - cohort.truth(AT_ONE)


def refits():
    for name in proximal():
        found = repeat(functools.partial(where_capped, name), 200)
        one_fit, refitted, error = found[~np.isnan(found[:, 0])].T
        label = f"{name}, where the cap acts: one fit's error over the refits'"
        report_mean(label, one_fit / refitted, 0.9, 1.1)
        report_mean("    coverage", np.abs(error) < 1.96 * one_fit)


def censoring():
    estimators = [*proximal().values(), *proximal(**NO_CHOICE).values()]
    for scenario in ("closing_date", "censoring_before_entry", "censoring_by_z"):
        pqb, peb, fixed_pqb, fixed_peb = run(estimators, scenario, 4000, 100)
        report_mean(f"{scenario}: PQB's bias", pqb, -0.015, 0.015)
        report_mean("    PEB's", peb, -0.015, 0.015)
        report("    PQB's with no choice", fixed_pqb.mean(), note=f"PEB's {fixed_peb.mean():+.4f}")
    chosen, fixed = run(estimators[::2], "paper", 1000, 300)
    report("paper: PQB's RMSE over that with no choice", rmse(chosen) / rmse(fixed), 0, 1.05)
    report_mean("    another model is chosen", chosen != fixed)


# Each source's exposure, and the horizon in years.
EXPOSURES = {
    "flchain": (lambda X: X["kappa"] + X["lambda"] > 3.5, 10),
    "whas500": (lambda X: X["chf"] == "1", 3),
    "gbsg2": (lambda X: X["progrec"] < 20, 4),
}


def with_exposure(name):
    """Return a plasmode that has the column x, and x's log hazard ratio in its whole source.

    The first ratio is the population's. The second is that of the usual model, in which the
    source's own censoring makes late events count for less.
    """
    exposure, horizon = EXPOSURES[name]
    simulate = real_people.scenario(name)
    X = simulate.keywords["X"].assign(x=1.0 * exposure(real_people.load(name)[0]))
    y = simulate.keywords["y"]
    as_censored = Cox(predictors=["x", "z"], horizon=horizon).fit(X, y).coef_[0]
    return functools.partial(simulate, X=X), [without_censoring(X, y, horizon), as_censored]


def without_censoring(X, y, horizon):
    """Solve Cox's equation in plain NumPy, with each event over the chance of being followed."""
    columns = np.column_stack([X["x"], pd.factorize(X["z"])[0]])
    events = y["event"] & (y["time"] <= horizon)
    at_risk = y["time"] >= y["time"][events, None]
    times, followed = kaplan_meier_estimator(y["event"], y["time"], reverse=True)
    weights = 1 / np.append(1, followed)[times.searchsorted(y["time"][events])]

    def equation(coef):
        risks = at_risk * np.exp(columns @ coef)
        return weights @ (columns[events] - risks @ columns / risks.sum(axis=1, keepdims=True))

    return root(equation, np.zeros(2)).x[0]


def on_the_age_scale(size, seed, everyone=False):
    """Simulate entry from 50 to 85 and ten years' follow-up, with a ratio that falls with age."""
    rng = np.random.default_rng(seed)
    count = size if everyone else 3 * size
    z, u = rng.normal(size=(2, count))
    x = 1.0 * (rng.random(count) < 0.3)
    # The hazard is Gompertz's, and the ratio of x falls from 3 at age 50 to 1.1 at 90.
    slope = 0.09 - 0.025 * x
    level = 0.004 * np.exp(0.3 * z + 0.6 * u + 1.1 * x)
    time = 50 + np.log1p(slope * rng.exponential(size=count) / level) / slope
    entry = 50 + np.floor(36 * rng.random(count) ** np.exp(0.5 - 0.3 * u))
    noise = rng.normal(0, 0.6, (2, count))
    X = pd.DataFrame({"x": x, "z": z, "w1": noise[0] - u, "w2": noise[1] + u})
    if everyone:
        return X, pt.make_outcome(entry=50, time=time, event=np.ones(count))
    seen = np.flatnonzero(entry < time)[:size]
    y = pt.make_outcome(entry=entry, time=np.maximum(time, entry), event=time < entry + 10)[seen]
    y["time"] = np.minimum(y["time"], y["entry"] + 10)
    return X.iloc[seen], y


def design(name):
    """Return a function of the size and the seed that gives X and y, the horizon and the truths."""
    if name == "age":
        everyone = on_the_age_scale(1_000_000, 0, everyone=True)
        truth = Cox(predictors=["x", "z"], horizon=88).fit(*everyone).coef_[:1]
        return on_the_age_scale, 88, truth
    if name == "exposure":
        simulate = functools.partial(make_cohort, scenario="exposure")
        horizon = 2
        truth = simulate(10, random_state=0).true_log_hazard_ratios(["x", "z"], horizon)[:1]
    else:
        simulate, truth = with_exposure(name)
        horizon = EXPOSURES[name][1]
    return functools.partial(_columns_and_outcome, simulate), horizon, truth


def _columns_and_outcome(simulate, size, seed):
    cohort = simulate(size, random_state=seed)
    return cohort.X, cohort.y


def log_ratios(simulate, horizon, size, seed):
    X, y = simulate(size, seed)
    peb = pt.PEBEstimator(**ROLES | {"covariates": ["x", "z"]})
    fits = [Cox(one, predictors=["x", "z"], horizon=horizon).fit(X, y) for one in (None, peb)]
    return [(fit.coef_[0], np.sqrt(fit.covariance_[0, 0])) for fit in fits]


def ratios():
    for name in [*EXPOSURES, "exposure", "age"]:
        simulate, horizon, truths = design(name)
        is_real = name in EXPOSURES
        for size, count in (2000, 200), (6000, 60):
            found = repeat(functools.partial(log_ratios, simulate, horizon, size), count)
            (usual, usual_spread), (corrected, spread) = found.transpose(1, 2, 0)
            bias = (-0.06, 0.06) if is_real and size == 6000 else ANY
            coverage = (0.88 if is_real else 0.92, 1) if size == 2000 and name != "age" else ANY
            print(f"{name}, n = {size}: SD {corrected.std():.3f}, and the usual {usual.std():.3f}")
            for label, truth in zip(
                ["the population", "the censored source"], truths, strict=False
            ):
                report_mean(f"    bias, against {label}", corrected - truth, *bias)
                report_mean(
                    "        coverage", np.abs(corrected - truth) < 1.96 * spread, *coverage
                )
                note = f"covers {np.mean(np.abs(usual - truth) < 1.96 * usual_spread):.0%}"
                report("        the usual model's bias", usual.mean() - truth, note=note)


if __name__ == "__main__":
    run_parts(cap, refits, censoring, ratios)
