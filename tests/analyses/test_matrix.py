"""Every analysis under every condition: refits agree with one fit, and a pipeline with none."""

import functools
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_proxtrunc as pt

from ..helpers import ROLES, ignore_diagnostics, make_estimator, outcome, random_weights

pytestmark = ignore_diagnostics

N_PEOPLE = 1200
CONDITIONS = ["weights", "clusters", "strata", "lag", "causes", "everything"]


def mildly_truncated():
    """Simulate bounded columns and early entry, so that no row decides a replicate.

    Only then is one fit's linear approximation expected to match refits in so small a cohort.
    """
    rng = np.random.default_rng(0)
    z, u, *noise = rng.random((4, 2 * N_PEOPLE))
    x = rng.integers(2, size=len(z))
    time = rng.exponential(1 / (0.2 + 0.3 * z + 0.4 * u + 0.2 * x))
    entry = np.maximum(rng.uniform(-0.6, 0.4, len(z)) + 0.3 * u, 0)
    lost = entry + rng.uniform(1, 6, len(z))
    X = pd.DataFrame({"w1": u + 0.5 * noise[0], "w2": u + 0.5 * noise[1], "z": z, "x": x})
    seen = np.flatnonzero(entry < time)[:N_PEOPLE]
    y = outcome(entry[seen], np.minimum(time, lost)[seen], (time <= lost)[seen])
    return SimpleNamespace(X=X.iloc[seen], y=y)


@functools.cache
def setting(name, condition):
    cohort = mildly_truncated()
    applies = {kind: condition in (kind, "everything") for kind in CONDITIONS}
    # Everyone comes twice under clusters, so an analysis that ignored them would be far out.
    people = np.tile(np.arange(N_PEOPLE), 2 if applies["clusters"] else 1)
    X = cohort.X.iloc[people].reset_index(drop=True)
    X["site"] = np.where(people % 2, "north", "south")
    y = cohort.y[people]
    causes = np.where(people % 3, "one", "other")
    design = {}
    if applies["weights"]:
        design["sample_weight"] = random_weights(N_PEOPLE)[people]
    if applies["clusters"]:
        design["clusters"] = people
    if applies["strata"]:
        design["strata"] = people % 25
        # Strata with neither weights nor clusters are no survey's, and a Cox model refuses them.
        design.setdefault("sample_weight", np.ones(len(people)))
    options = {"entry_lag": 0.1 if applies["lag"] else 0}
    if name != "PL":
        options["bridge"] = pt.BridgeProcessRegressor(max_steps=12)
    return SimpleNamespace(
        estimator=make_estimator(name, ROLES | {"covariates": ["x", "z"]}, **options),
        X=X,
        y=pt.make_outcome(entry=y["entry"], time=y["time"], event=y["event"], cause=causes),
        design=design,
        at=pt.CumulativeIncidence(1, "one") if applies["causes"] else pt.SurvivalProbability(1),
        model={
            "predictors": ["x", "z"],
            "horizon": 2,
            "cause": "one" if applies["causes"] else None,
        },
    )


def table_of(result):
    table = result.summary()
    return table["estimate"], table["ci_upper"] - table["ci_lower"]


def curve(estimator, case, **options):
    return table_of(pt.bootstrap(estimator, case.X, case.y, case.at, **options))


def groups(estimator, case, **options):
    return table_of(pt.compare_groups(estimator, case.X, case.y, case.at, by="site", **options))


def standardised_difference(estimator, case, **options):
    gap = pt.Difference(case.at, by="site", groups=("north", "south"), adjust="z")
    return table_of(pt.bootstrap(estimator, case.X, case.y, gap, **options))


def hazard_ratios_by_group(estimator, case, **options):
    ratio = pt.HazardRatio(**case.model)
    return table_of(pt.compare_groups(estimator, case.X, case.y, ratio, by="site", **options))


def regressor(estimator, case, *, refit, n_replicates, random_state, **design):
    is_pipeline = hasattr(estimator, "steps")
    cox = pt.PopulationCoxRegressor(
        estimator[-1] if is_pipeline else estimator,
        refit=refit,
        n_replicates=n_replicates,
        random_state=random_state,
        **case.model,
    )
    X = case.X
    if is_pipeline:
        # The regressor goes behind the transformer, and so measures in the scaled units.
        X = estimator[0].fit_transform(X)
    table = cox.fit(X, case.y, **design).summary()
    units = case.X[["x", "z"]].std(ddof=0).to_numpy() if is_pipeline else 1
    return table["coef"] / units, table["std_error"] / units


def table_one(estimator, case, **options):
    table = pt.describe_population(estimator, case.X, case.y, columns=["x", "z"], **options)
    return table["population"], table["std_error"]


def logrank(estimator, case, **options):
    test = pt.logrank_test(estimator, case.X, case.y, by="site", **options)
    # The excess of events is the same either way, so this is in proportion to its standard error.
    return [test.df], [test.statistic**-0.5]


def sensitivity(estimator, case, **options):
    gap = pt.Difference(case.at, by="site", groups=("north", "south"))
    return table_of(pt.sensitivity(estimator, case.X, case.y, gap, factors=[0.8], **options))


def robustness(estimator, case, **options):
    # With the sieve as the bridge there is no flexible variant, whose fine grid is slow.
    estimator = clone(estimator)
    final = estimator[-1] if hasattr(estimator, "steps") else estimator
    if hasattr(final, "bridge"):
        final.set_params(bridge=pt.SieveBridgeRegressor(max_steps=12))
    table = pt.robustness(estimator, case.X, case.y, case.at, **options).summary()
    return table["estimate"], table["ci_upper"] - table["ci_lower"]


ANALYSES = [
    curve,
    groups,
    standardised_difference,
    hazard_ratios_by_group,
    regressor,
    table_one,
    logrank,
    sensitivity,
    robustness,
]
CASES = [("PEB", condition) for condition in CONDITIONS] + [
    ("PQB", "everything"),
    ("PL", "everything"),
]


class ScaleNumbers(StandardScaler):
    """Scales the numeric columns of a frame, and passes the others on."""

    def fit(self, X, y=None):
        return super().fit(X.select_dtypes("number"))

    def transform(self, X):
        numbers = X.select_dtypes("number")
        return X.assign(**(numbers - self.mean_) / self.scale_)


@pytest.mark.parametrize(("name", "condition"), CASES)
@pytest.mark.parametrize("analyse", ANALYSES)
def test_refits_agree_with_one_fit_and_a_pipeline_with_its_estimator(analyse, name, condition):
    case = setting(name, condition)
    options = case.design | {"n_replicates": 96, "random_state": 0}
    estimates, spreads = analyse(case.estimator, case, refit=False, **options)

    refitted, refitted_spreads = analyse(case.estimator, case, refit=True, **options)
    np.testing.assert_allclose(refitted, estimates, rtol=1e-9)
    # The Monte Carlo error of each spread is 7%. Ignoring the clusters would give a ratio of 0.71.
    np.testing.assert_allclose(np.log(np.divide(refitted_spreads, spreads)), 0, atol=0.25)

    pipeline = make_pipeline(ScaleNumbers(), case.estimator)
    piped = analyse(pipeline, case, refit=False, **options)
    np.testing.assert_allclose(piped, [estimates, spreads], rtol=1e-6)
