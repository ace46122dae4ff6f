"""Write a study cache, and one object of each kind that users store, with its numbers.

Run it with a release on the path, as ``python write_fixture.py <folder>/<name>``. It uses public
names only. The cohorts are simulated.
"""

import functools
import gzip
import pickle
import sqlite3
import sys
import tempfile
import warnings
from contextlib import closing
from pathlib import Path

import numpy as np
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor
from sksurv.linear_model import CoxPHSurvivalAnalysis

import sklearn_proxtrunc as pt

ROLES = {"truncation_proxies": ["w1"], "event_proxies": ["w2"], "covariates": ["z"]}
AT = pt.SurvivalProbability([0.5, 1, 2.25])


def on_a_grid():
    settings = {"max_steps": 20, "shrinkage": 2}
    if "max_steps" in pt.PEBEstimator().get_params():
        return settings
    return {"bridge": pt.SieveBridgeRegressor(**settings)}


def make_objects(cohort):
    X, y = cohort.X, cohort.y
    weight = np.linspace(0.5, 2, len(y)) * (np.arange(len(y)) % 9 > 0)
    cox = pt.CensoringWeighter(model=CoxPHSurvivalAnalysis(), covariates=["z"])
    steps = pt.Residualizer(columns="w1", on="z"), StandardScaler(), pt.PEBEstimator(**ROLES)
    grid = {"bridge": [pt.SieveBridgeRegressor(), pt.SieveBridgeRegressor(alpha=20)]}
    estimators = {
        "pipeline": make_pipeline(*steps).set_output(transform="pandas"),
        "search": GridSearchCV(pt.PQBEstimator(**ROLES), grid, cv=2),
        "censoring model": pt.PQBEstimator(**ROLES, censoring=cox, ipcw="case", start_time=0.2),
        "grid": pt.PEBEstimator(**ROLES, **on_a_grid(), start_time=0.2),
        "published": pt.IPQWEstimator(bridge=pt.BridgeProcessRegressor(method="published")),
        "cox bridge": pt.IPQWEstimator(bridge=pt.CoxBridgeRegressor()),
    }
    objects = {name: estimator.fit(X, y) for name, estimator in estimators.items()}
    labelled = X.assign(z=np.where(X["z"] > 0.6, "high", "low"))
    objects["categories"] = pt.PQBEstimator(**ROLES, estimand=AT).fit(labelled, y, weight)
    objects["naive"] = pt.NaiveEstimator(start_time=0.2).fit(None, y, weight)
    for name in ("BridgeProcess", "SieveBridge", "CoxBridge"):
        objects[f"lone {name}"] = getattr(pt, f"{name}Regressor")().fit(X[["w1", "z"]], y)
    objects["lone weighter"] = pt.CensoringWeighter(horizon=2).fit(y)
    objects["lone weighter with a model"] = cox.fit(outcome_table(cohort))
    objects["follow-up"] = cox.follow_up(outcome_table(cohort))
    objects["curve"] = pt.PEBEstimator(**ROLES).fit(X, y).survival_function_
    objects["diagnostics"] = objects["grid"].diagnostics_
    objects["kendall"] = pt.conditional_kendall_tau(y)
    objects["cohort"] = pt.datasets.make_ageing_cohort(5, random_state=0)
    named = {"PQB": pt.PQBEstimator(**ROLES), "PL": pt.PLEstimator()}
    options = {"n_replicates": 8, "random_state": 0}
    comparison = pt.compare(named, X, y, AT, sample_weight=weight, **options)
    objects["difference"] = comparison.difference("PQB", "PL")
    objects["bootstrap"] = pt.bootstrap(named["PL"], X, y, pt.Quantile(0.5), **options)
    objects["study"] = pt.run_study(named, AT, sample_sizes=200, n_runs=3, **options)
    if pt.__version__ != "0.1.0":
        objects |= added_in_0_2(cohort)
    if pt.__version__ not in ("0.1.0", "0.2.0"):
        objects |= added_in_0_3(cohort)
    if pt.__version__ not in ("0.1.0", "0.2.0", "0.3.0"):
        objects |= added_in_0_4(cohort)
    if pt.__version__ not in ("0.1.0", "0.2.0", "0.3.0", "0.4.0"):
        objects |= added_in_0_5(cohort) | under_the_defaults(cohort)
    if pt.__version__.startswith("0.6"):
        objects |= added_in_0_6(cohort)
    return objects


def with_causes(y):
    causes = np.where(np.arange(len(y)) % 3, "one", "other")
    return pt.make_outcome(entry=y["entry"], time=y["time"], event=y["event"], cause=causes)


def added_in_0_6(cohort):
    X, y = cohort.X, with_causes(cohort.y)
    tree = DecisionTreeRegressor(min_samples_leaf=5)
    risk = pt.PopulationHazardRegressor(regressor=tree, cause="one", n_cells=3).fit(X, y)
    settings = {"times": 0.5, "cause": "one", "from_entry": True}
    return {
        "risk of one cause": risk,
        "scores from entry": pt.score_predictions(pt.PLEstimator(), X, y, risk, **settings),
    }


def under_the_defaults(cohort):
    """Fit the cohorts in which a cap, a ceiling, a choice of censoring or a refusal would act."""
    sieve = pt.SieveBridgeRegressor(alpha=50)
    at = pt.SurvivalProbability(1)
    objects = {}
    for scenario in ("weak_proxies", "censoring_before_entry", "censoring_by_z"):
        other = pt.datasets.make_cohort(600, scenario=scenario, random_state=0)
        for kind in (pt.PEBEstimator, pt.PQBEstimator):
            name = f"{kind.__name__} in {scenario}"
            objects[name] = kind(**ROLES).fit(other.X, other.y)
            objects[f"{name}, sieve"] = kind(**ROLES, bridge=sieve).fit(other.X, other.y)

    X, y = cohort.X, cohort.y
    extreme = X.assign(z=X["z"].mask(y["entry"] == y["entry"].max(), 8.0))
    peb = pt.PEBEstimator(**ROLES, bridge=sieve)
    objects["one heavy row"] = pt.PEBEstimator(**ROLES).fit(extreme, y)
    objects["tipping of a sieve"] = pt.sensitivity(peb, X, y, at, random_state=0)
    if pt.__version__ != "0.5.0":
        return objects

    brief = pt.datasets.make_cohort(600, scenario="short_follow_up", random_state=0)
    gap = pt.make_outcome(entry=[0, 0, 1, 1, 1], time=[0.4, 0.7, 2, 3, 4], event=[1, 1, 1, 1, 0])
    pqb = pt.PQBEstimator(**ROLES)
    ratio = pt.HazardRatio("z", horizon=1.5, life_table="predictions")
    few = {"n_replicates": 6, "random_state": 0}
    return objects | {
        "short follow-up": pt.PQBEstimator(**ROLES).fit(brief.X, brief.y),
        "empty risk set": pt.PLEstimator().fit(None, gap),
        "tipping of a weighted ratio": pt.sensitivity(pqb, X, y, ratio, **few),
    }


def added_in_0_5(cohort):
    X, y = cohort.X, cohort.y
    peb = pt.PEBEstimator(**ROLES)
    entry = pt.EntryCoxEstimator(covariates="z")
    at = pt.SurvivalProbability(1)
    risk = pt.PopulationHazardRegressor(peb, regressor=LinearRegression(), n_cells=3).fit(X, y)
    predicted = pt.HazardRatio("z", horizon=1.5, life_table="predictions")
    models = {"risk": risk, "same": np.full(len(y), 0.5)}
    return {
        "entry model": entry.fit(X, y),
        "tipping of the entry model": pt.sensitivity(entry, X, y, at, random_state=0),
        "tipping of a predicted ratio": pt.sensitivity(peb, X, y, predicted, random_state=0),
        "risk model": risk,
        "scores": pt.score_predictions(peb, X, y, models, times=1),
        "scorer": pt.make_risk_scorer(peb, times=1),
        "report": pt.report(pt.PLEstimator(), None, y, at, random_state=0),
    }


def added_in_0_4(cohort):
    X, y = with_site(cohort.X), cohort.y
    peb = pt.PEBEstimator(**ROLES)
    sieve = pt.PEBEstimator(**ROLES, bridge=pt.SieveBridgeRegressor())
    learned = pt.LearnedBridgeRegressor(LinearRegression(), cv=2)
    ratio = pt.HazardRatio("z", horizon=1.5)
    gap = pt.Difference(pt.SurvivalProbability(1), by="site", groups=("a", "b"))
    gappy = X.assign(z=X["z"].mask(X.index % 11 == 0))
    filled = pt.impute(gappy, y, n_imputations=2, random_state=0)
    few = {"n_replicates": 6, "random_state": 0}
    model = {"formula": "cr(z, df=2, constraints='center')", "stratify": "site", "horizon": 1.5}
    capped = functools.partial(np.minimum, 2)
    adjusted = pt.Difference(gap.estimand, by="site", groups=gap.groups, adjust="z")
    ratios_by_site = pt.sensitivity(peb, X, y, ratio, factors=[0.5, 1], by="site", random_state=0)
    return {
        "tipping of a standardised gap": pt.sensitivity(peb, X, y, adjusted, random_state=0),
        "tipping of a pooled curve": pt.sensitivity(peb, filled, y, gap.estimand, random_state=0),
        "tipping of two ratios": ratios_by_site.difference("a", "b", vary="second"),
        "expectation": pt.bootstrap(peb, X, y, pt.Expectation(capped, horizon=2), **few),
        "learned": pt.PEBEstimator(**ROLES, bridge=learned).fit(cohort.X, y),
        "regression with a formula": pt.PopulationCoxRegressor(sieve, **model).fit(X, y),
        "regression, pooled": pt.PopulationCoxRegressor(formula="z * site").fit(filled, y),
        "regression by predictions": pt.PopulationCoxRegressor(
            peb, life_table="predictions", **few
        ).fit(X, y),
        "hazard ratios": pt.compare({"PEB": peb, "PL": pt.PLEstimator()}, X, y, ratio, **few),
        "envelope of a ratio": pt.robustness(peb, X, y, ratio, random_state=0),
        "envelope of a difference, pooled": pt.robustness(peb, filled, y, gap, random_state=0),
        "sensitivity of a ratio": pt.sensitivity(
            peb, X, y, ratio, factors=[0.5, 1], random_state=0
        ),
        "checks, pooled": pt.check_assumptions(peb, filled, y),
        "imputations": filled,
        "study of two estimands": pt.run_study(
            {"PEB": peb}, {"S": AT, "HR": ratio}, sample_sizes=300, n_runs=2, refit=False
        ),
    }


def with_site(X):
    return X.assign(site=np.where(np.arange(len(X)) % 2, "a", "b"))


def added_in_0_3(cohort):
    X, y, peb = cohort.X, cohort.y, pt.PEBEstimator(**ROLES)
    by = np.arange(len(y)) % 2
    design = {"clusters": np.arange(len(y)) // 5, "strata": np.arange(len(y)) // 50}
    banded = X.assign(band=np.where(X["z"] > 0.6, "high", "low"))
    by_group = pt.sensitivity(peb, X, y, AT, by=by, random_state=0)
    return {
        "lagged": pt.PQBEstimator(**ROLES, entry_lag=0.1).fit(X, y),
        "robustness": pt.robustness(peb, X, y, AT, random_state=0),
        "standardised": pt.compare_groups(peb, X, y, AT, by=by, adjust="z", random_state=0),
        "log-rank": pt.logrank_test(peb, X, y, by=by),
        "regression": pt.PopulationCoxRegressor(peb).fit(X, y),
        "regression with no bridge": pt.PopulationCoxRegressor().fit(X, y),
        "regression with a design": pt.PopulationCoxRegressor().fit(banded, y, **design),
        "log-rank with a design": pt.logrank_test(peb, X, y, by=by, **design),
        "sensitivity of a difference": by_group.difference(0, 1, vary="first"),
    }


def added_in_0_2(cohort):
    X, y, origin = cohort.X, cohort.y, pt.CensoringWeighter(clock="origin")
    cox = pt.CensoringWeighter(model=CoxPHSurvivalAnalysis(), covariates=["z"], clock="origin")
    estimators = {
        "event sieve": pt.PEBEstimator(**ROLES, bridge=pt.SieveBridgeRegressor(), censoring=origin),
        "event cox": pt.PEBEstimator(covariates="z", bridge=pt.CoxBridgeRegressor()),
        "origin with a model": pt.PQBEstimator(**ROLES, censoring=cox),
    }
    objects = {name: estimator.fit(X, y) for name, estimator in estimators.items()}
    objects["lone event bridge"] = pt.BridgeProcessRegressor().fit(X[["w1", "z"]], y, horizon=1)
    rows, peb = np.arange(len(y)), pt.PEBEstimator(**ROLES)
    y = with_causes(y)
    design = {"clusters": rows // 4, "strata": rows // 40, "random_state": 0}
    objects["causes"] = pt.PEBEstimator(**ROLES).fit(X, y)
    objects["groups"] = pt.compare_groups(peb, X, y, AT, by=rows % 2, **design)
    objects["ratio"] = objects["groups"].ratio("0", "1")
    objects["test"] = objects["groups"].test_equal()
    objects["median"] = pt.bootstrap(peb, X, y, pt.Quantile(0.5), refit=False, random_state=0)
    objects["incidence"] = pt.bootstrap(
        peb, X, y, pt.CumulativeIncidence(1, "one"), refit=False, random_state=0
    )
    objects["sensitivity"] = pt.sensitivity(peb, X, y, pt.SurvivalProbability(1), random_state=0)
    objects["checks"] = pt.check_assumptions(peb, X, y)
    few = {"clusters": rows // 25, "n_replicates": 8, "random_state": 0}
    objects["few clusters"] = pt.bootstrap(peb, X, y, AT, refit=False, **few)
    objects["few clusters, refitted"] = pt.bootstrap(peb, X, y, AT, **few)
    objects["sensitivity by group"] = pt.sensitivity(peb, X, y, AT, by=rows % 2, random_state=0)
    return objects | of_middling_size()


def of_middling_size():
    """Fit enough rows for the default grid, and the choice of a curve's knots, to matter."""
    cohort = pt.datasets.make_cohort(2600, random_state=0)
    estimators = {
        "middling PQB": pt.PQBEstimator(**ROLES),
        "middling PEB": pt.PEBEstimator(**ROLES),
        "middling sieve": pt.PEBEstimator(**ROLES, bridge=pt.SieveBridgeRegressor()),
    }
    return {name: estimator.fit(cohort.X, cohort.y) for name, estimator in estimators.items()}


def stored_study(cache, scenarios=None, **settings):
    estimators = {
        "PQB": pt.PQBEstimator(**ROLES),
        "PEB": pt.PEBEstimator(**ROLES),
        "IPQW": pt.IPQWEstimator(),
        "sieve": pt.PQBEstimator(**ROLES, bridge=pt.SieveBridgeRegressor()),
        "cox": pt.IPQWEstimator(bridge=pt.CoxBridgeRegressor()),
    } | {name: getattr(pt, f"{name}Estimator")() for name in ("PL", "KM", "Naive")}
    for estimator in estimators.values():
        if hasattr(estimator, "bridge"):
            estimator.set_params(
                **settings | {"bridge": estimator.bridge or settings.get("bridge")}
            )
    options = {"sample_sizes": 300, "n_runs": 1, "n_replicates": 3, "refit": True, "cache": cache}
    at = pt.SurvivalProbability(1)
    # These are the scenarios that the oldest stored cache of today's numbers holds.
    stored = [name for name in pt.datasets.SCENARIOS if name not in ("interactions", "fading")]
    return pt.run_study(estimators, at, scenarios=scenarios or stored, **options)


def outcome_table(cohort):
    return cohort.X.assign(**{field: cohort.y[field] for field in cohort.y.dtype.names})


def numbers(name, stored, cohort):
    """Use an object as its owner would, and return what comes out."""
    X, y = cohort.X, cohort.y
    if name == "categories":
        X = X.assign(z=np.where(X["z"] > 0.6, "high", "low"))
        return [stored.predict(X)[0], stored.weights_, stored.score(X, y)]
    if name in ("pipeline", "search"):
        final = stored[-1] if name == "pipeline" else stored.best_estimator_
        return [final.estimate(AT), stored.score(X, y)]
    if name == "causes":
        at = pt.CumulativeIncidence([1, 2], "one")
        return [stored.estimate(at), stored.influence(at)]
    if name.startswith("middling"):
        estimands = AT, pt.RestrictedMean(2), pt.Quantile(0.5)
        influence = stored.influence(pt.SurvivalProbability(1))
        return [*map(stored.estimate, estimands), influence[:20], stored.supported_horizon_]
    if name == "regression with a design":
        X = X.assign(band=np.where(X["z"] > 0.6, "high", "low"))
    if name in ("regression with a formula", "regression, pooled", "regression by predictions"):
        X = with_site(X)
    if name == "risk model":
        curves = stored.predict_survival_function(X[:3], return_array=True)
        return [curves, stored.predict(X), stored.score(X, y)]
    if name == "risk of one cause":
        risks = stored.predict_cumulative_incidence(X[:3], times=1, conditional_after=[0, 0.2, 1])
        return [risks, stored.predict(X), stored.score(X, with_causes(y))]
    if name == "scorer":
        return [stored(pt.PopulationCoxRegressor(predictors="z").fit(X, y), X, y)]
    if name == "report":
        return [len(stored.methods), len(repr(stored)), len(stored._repr_html_())]
    if name == "imputations":
        return [frame["z"].to_numpy() for frame in stored]
    if name.startswith("regression"):
        curves = stored.predict_survival_function(X[:3], return_array=True)
        table = stored.summary().select_dtypes("number").to_numpy()
        return [table, curves, stored.score(X, y), list(stored.test_proportional())]
    if name == "sensitivity":
        return [stored.summary()["estimate"].to_numpy(), stored.tipping_point(0.5)]
    if name.startswith("tipping"):
        estimates = stored.summary()["estimate"].to_numpy()
        return [estimates, stored.tipping_point(estimates[0])]
    if name == "sensitivity of a difference":
        return [stored.summary()["ci_lower"].to_numpy(), stored.tipping_point(-0.2, limit="lower")]
    if hasattr(stored, "diagnostics_"):
        figures = [value for value in stored.diagnostics_.values() if value is not None]
        scores = [stored.score(X, y)] if hasattr(stored, "score") else []
        return [stored.estimate(AT), stored.estimate(pt.RestrictedMean(2)), figures, scores]
    if name.startswith("lone weighter"):
        return [stored.transform(outcome_table(cohort))]
    if name.startswith("lone"):
        return [stored.predict(X[["w1", "z"]], y["time"]), stored.coef_, stored.times_]
    if name in ("difference", "bootstrap"):
        return [stored.estimate, stored.replicates, stored.conf_int(), stored.replicate_weights(3)]
    if hasattr(stored, "summary"):
        return [stored.summary().select_dtypes("number").to_numpy()]
    uses = {
        "follow-up": lambda: stored(y["time"]),
        "curve": lambda: stored([0.5, 1]),
        "diagnostics": lambda: [stored.n_events, stored["proxy_strength"], len(repr(stored))],
        "test": lambda: list(stored),
        "log-rank": lambda: list(stored),
        "log-rank with a design": lambda: [*stored, *repr(stored).encode()],
        "kendall": lambda: [stored.statistic, stored.pvalue],
        "cohort": lambda: stored.truth(pt.SurvivalProbability([80, 90])),
    }
    return [uses[name]()]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    simulated = pt.datasets.make_cohort(200, random_state=0)
    made = make_objects(simulated)
    # Each object is pickled before it is used, so that nothing is answered from memory.
    pickles = {name: pickle.dumps(value) for name, value in made.items()}
    expected = {name: numbers(name, value, simulated) for name, value in made.items()}
    contents = pickle.dumps({"pickles": pickles, "expected": expected})
    stem = sys.argv[1]
    Path(f"{stem}-kinds.pickle.gz").write_bytes(gzip.compress(contents, mtime=0))
    with tempfile.TemporaryDirectory() as folder:
        stored_study(folder)
        with closing(sqlite3.connect(f"{folder}/runs.sqlite")) as database:
            (version,) = database.execute("PRAGMA user_version").fetchone()
            lines = [f"PRAGMA user_version = {version};", *database.iterdump(), ""]
    Path(f"{stem}-cache.sql").write_text("\n".join(lines))
