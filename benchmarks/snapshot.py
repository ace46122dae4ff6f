"""Record what every analysis returns, prints and warns of, to hold a refactoring to it.

Run ``python -m benchmarks.snapshot before.pickle`` on the old code, and then
``python -m benchmarks.snapshot after.pickle before.pickle`` on the new. The second run lists each
call whose numbers or words differ. It uses public names only, and the cohorts are simulated.
"""

import difflib
import functools
import itertools
import pickle
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sksurv.linear_model import CoxPHSurvivalAnalysis

import sklearn_proxtrunc as pt
from tests.analyses.test_matrix import CASES, ScaleNumbers, setting
from tests.storage.test_stored import KINDS

ROLES = {"truncation_proxies": "w1", "event_proxies": "w2", "covariates": ["x", "z"]}
FEW = {"n_replicates": 8, "random_state": 0}


class Exponential(BaseEstimator):
    """An outside estimator that takes no weights, and answers for a hazard ratio by itself."""

    def fit(self, X, y):
        self.rate_ = y["event"].sum() / (y["time"] - y["entry"]).sum()
        return self

    def survival_function_(self, times):
        return np.exp(-self.rate_ * times)

    def estimate(self, estimand):
        if not isinstance(estimand, pt.HazardRatio):
            raise NotImplementedError
        return [1 + self.rate_, 2 + self.rate_]


def analyses(case, refit):
    """Yield the name of each call on one case, and a function that makes it."""
    data = case.estimator, case.X, case.y
    options = case.design | FEW | {"refit": refit}
    ratio = pt.HazardRatio(**case.model)
    gap = pt.Difference(case.at, by="site", groups=("north", "south"))
    estimands = {
        "curve": case.at,
        "median": pt.Quantile([0.3, 0.999]),
        "mean": pt.RestrictedMean(1.5),
        "ratio": ratio,
        "predicted ratio": pt.HazardRatio(["x", "z"], life_table="predictions"),
        "formula": pt.HazardRatio(formula="x * z", stratify="site"),
        "difference": gap,
        "standardised": pt.Difference(case.at, by="site", groups=gap.groups, adjust="z"),
    }
    for name, estimand in estimands.items():
        yield f"bootstrap {name}", functools.partial(pt.bootstrap, *data, estimand, **options)
    for name in ("curve", "ratio", "standardised"):
        asked = *data, estimands[name]
        yield f"robustness {name}", functools.partial(pt.robustness, *asked, **options)
        vary = functools.partial(pt.sensitivity, *asked, factors=[0.8, 1], **options)
        yield f"sensitivity {name}", vary
    named = {"Usual": pt.PLEstimator(), "Own": case.estimator}
    by = options | {"by": "site"}
    for name in ("curve", "ratio"):
        estimand = estimands[name]
        yield (
            f"compare {name}",
            functools.partial(pt.compare, named, *data[1:], estimand, **options),
        )
        yield f"groups {name}", functools.partial(pt.compare_groups, *data, estimand, **by)
        vary = functools.partial(pt.sensitivity, *data, estimand, factors=[0.8, 1], **by)
        yield (
            f"one group varied {name}",
            lambda vary=vary: vary().difference(*gap.groups, vary="second"),
        )
    yield "adjusted", lambda: pt.compare_groups(*data, case.at, adjust="z", target="north", **by)
    yield "table 1", lambda: pt.describe_population(*data, **by)
    yield "log-rank", lambda: pt.logrank_test(*data, **by)
    yield "stratified log-rank", lambda: pt.logrank_test(*data, stratify="x", **by)
    yield "curves", lambda: pt.plot_survival(*data, logrank=True, **by)
    yield "bridge", lambda: pt.plot_bridge(*data, **options)
    cox = pt.PopulationCoxRegressor(case.estimator, refit=refit, **FEW, **case.model)
    yield "regressor", lambda: use_regressor(cox.fit(case.X, case.y, **case.design), case.X)
    if not refit:
        yield "checks", lambda: pt.check_assumptions(*data, **case.design)
        yield "plain fit", lambda: use_estimator(case.estimator.fit(case.X, case.y), case)


def use_regressor(cox, X):
    curves = cox.predict_survival_function(X, return_array=True, times=[0.5, 1])
    return [cox.summary(), curves[:5], cox.test_proportional(), cox.plot().title]


def use_estimator(fit, case):
    fit = pickle.loads(pickle.dumps(fit))
    found = [fit.estimate(case.at), fit.survival_function_(1), repr(fit.diagnostics_)]
    return [*found, fit.supported_horizon_, fit.influence(case.at), pt.plot_weights(fit).coverage]


def other_cases():
    """Yield the cases that the matrix of the tests lacks: other learners, faults and gaps."""
    base = setting("PEB", "weights")
    peb = functools.partial(pt.PEBEstimator, **ROLES)
    sieve = pt.SieveBridgeRegressor(max_steps=12)
    modelled = pt.CensoringWeighter(model=CoxPHSurvivalAnalysis(), covariates=["z"])
    estimators = {
        "sieve": peb(bridge=sieve, start_time=0.2),
        "learned": peb(bridge=pt.LearnedBridgeRegressor(LinearRegression(), cv=2, max_steps=12)),
        "cox bridge": pt.PEBEstimator(covariates=["x", "z"], bridge=pt.CoxBridgeRegressor()),
        "censoring model": pt.PQBEstimator(**ROLES, censoring=modelled, bridge=sieve),
        "before entry": peb(censoring=pt.CensoringWeighter(clock="origin"), bridge=sieve),
        "IPQW": pt.IPQWEstimator(covariates=["x", "z"], ipcw="case"),
        "late PL": pt.PLEstimator(start_time=0.3),
        "KM": pt.KMEstimator(),
        "naive": pt.NaiveEstimator(),
        "outside": Exponential(),
        "pipeline": make_pipeline(ScaleNumbers(), peb(bridge=sieve)),
        "search": GridSearchCV(peb(bridge=sieve), {"bridge__shrinkage": [2, 4]}, cv=2),
    }

    def case(**changes):
        return SimpleNamespace(**vars(base) | {"design": {}} | changes)

    for name, estimator in estimators.items():
        yield name, case(estimator=estimator)

    rows = np.arange(len(base.y))
    gappy = base.X.assign(
        z=base.X["z"].mask(rows % 7 == 0), site=base.X["site"].mask(rows % 9 == 0)
    )
    y = base.y.copy()
    y["entry"] += 0.001 * (1 + rows % 50)
    y["time"] += 0.051
    filled = pt.impute(gappy, y, n_imputations=3, random_state=0)
    few_clusters = {"clusters": rows % 8}
    yield "imputed", case(X=filled, y=y)
    yield "imputed PL", case(X=filled, y=y, estimator=pt.PLEstimator(), design=few_clusters)
    yield "few clusters", case(design=few_clusters)
    yield "few strata", case(design={"strata": rows % 3}, estimator=pt.PLEstimator())
    imputer = make_pipeline(SimpleImputer(strategy="most_frequent"), pt.PLEstimator())
    yield "imputer", case(X=gappy, estimator=imputer.set_output(transform="pandas"))
    for scenario, kind in itertools.product(
        ["weak_proxies", "entry_affects_event", "healthy_volunteers", "short_follow_up"],
        [pt.PEBEstimator, pt.PQBEstimator],
    ):
        cohort = pt.datasets.make_cohort(len(rows), scenario=scenario, random_state=0)
        cohort.y["time"][0] = cohort.y["entry"][0]
        X = cohort.X.assign(x=base.X["x"], site=base.X["site"])
        model = {"predictors": ["x", "z"]}
        estimator = kind(**ROLES, bridge=pt.BridgeProcessRegressor(max_steps=12))
        yield f"{scenario} {kind.__name__}", case(X=X, y=cohort.y, estimator=estimator, model=model)


def calls():
    cases = [(" ".join(key), setting(*key)) for key in CASES]
    for (label, case), refit in itertools.product([*cases, *other_cases()], [None, True]):
        for name, call in analyses(case, refit):
            yield f"{label}, refit={refit}: {name}", call
    for file, kinds in KINDS.items():
        for name, data in kinds["pickles"].items():
            yield f"{file}: {name}", functools.partial(pickle.loads, data)
    estimators = {"PL": pt.PLEstimator(start_time=0.3), "PEB": pt.PEBEstimator(**ROLES)}
    at = pt.SurvivalProbability(1)
    estimands = {
        "S": at,
        "HR": pt.HazardRatio(["x", "z"]),
        "gap": pt.Difference(at, by="x", groups=(1, 0), adjust="z"),
    }
    grid = {"scenarios": "exposure", "sample_sizes": [60, 600], "n_runs": 3, "random_state": 0}
    for n_replicates, refit in [(0, True), (8, True), (8, False)]:
        options = grid | {"n_replicates": n_replicates, "refit": refit}
        study = functools.partial(pt.run_study, estimators, estimands, **options)
        yield f"study {n_replicates} {refit}", lambda run=study: run().runs.drop(columns="seconds")


def read(result):
    """Yield the numbers and the words of whatever a call returned."""
    if isinstance(result, list):
        for part in result:
            yield from read(part)
    elif isinstance(result, pd.DataFrame):
        yield result.select_dtypes("number").to_numpy(dtype=float)
        yield f"{list(result)}\n{result.select_dtypes(exclude='number').to_csv()}"
    elif isinstance(result, np.ndarray | float):
        yield np.asarray(result)
    elif type(result).__name__.endswith("Display"):
        yield from read([getattr(result, name, "") for name in ("table", "title", "note")])
    elif type(result).__name__.endswith("Result"):
        yield from read_result(result)
    elif isinstance(result, str):
        yield result


def read_result(result):
    yield repr(result)
    if hasattr(result, "summary"):
        yield from read([result.summary(), pt.format_table(result)])
    if isinstance(result, pt.BootstrapResult):
        yield result.replicates
        if result.refit and "missing_information" not in result.summary():
            yield result.replicate_weights(1)
    if isinstance(result, pt.ComparisonResult) and len(result) == 2:
        yield from read([result.difference(*result), result.test_equal()])
    if isinstance(result, pt.SensitivityResult) and not result.refit:
        stored = pickle.loads(pickle.dumps(result))
        value = result.summary()["estimate"].iloc[0]
        for found in (stored.tipping_point(value), stored.tipping_point(value, limit="upper")):
            yield np.array(list(found.values()) if isinstance(found, dict) else found)


def record(call):
    parts = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            parts.extend(read(call()))
        except Exception as error:
            parts.append("\n".join([repr(error), *getattr(error, "__notes__", [])]))
    plt.close("all")
    words = [part for part in parts if isinstance(part, str)]
    words += [f"{one.category.__name__}: {one.message}" for one in caught]
    return [part for part in parts if not isinstance(part, str)], "\n".join(words)


def same_numbers(first, second):
    return len(first) == len(second) and all(
        a.shape == b.shape and np.allclose(a, b, rtol=1e-9, atol=1e-12, equal_nan=True)
        for a, b in zip(first, second, strict=True)
    )


def report_changes(before, after):
    n_numbers = 0
    n_words = 0
    for name, (numbers, words) in before.items():
        new_numbers, new_words = after[name]
        if not same_numbers(numbers, new_numbers):
            n_numbers += 1
            print(f"NUMBERS {name}")
        if words != new_words:
            n_words += 1
            lines = difflib.unified_diff(words.splitlines(), new_words.splitlines(), n=0)
            print(f"WORDS {name}", *[line for line in list(lines)[2:] if line[0] != "@"], sep="\n")
    print(f"Of {len(before)} calls, {n_numbers} differ in numbers and {n_words} in words.")


if __name__ == "__main__":
    matplotlib.use("Agg")
    snapshot = {name: record(call) for name, call in calls()}
    Path(sys.argv[1]).write_bytes(pickle.dumps(snapshot))
    if len(sys.argv) > 2:
        report_changes(pickle.loads(Path(sys.argv[2]).read_bytes()), snapshot)
