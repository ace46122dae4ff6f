"""A learned bridge's folds, and the regressors that it takes."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor, StackingRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    PredefinedSplit,
    ShuffleSplit,
    StratifiedKFold,
)
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sksurv.datasets import load_whas500

import sklearn_proxtrunc as pt
from sklearn_proxtrunc._bridges.folds import find_people
from sklearn_proxtrunc._data.cohort import read_cohort
from sklearn_proxtrunc.datasets import make_cohort, make_plasmode

from ..helpers import (
    AT_ONE,
    INTERACTION_ROLES,
    ROLES,
    assert_close,
    ignore_diagnostics,
    make_estimator,
    outcome,
)

pytestmark = [ignore_diagnostics, pytest.mark.usefixtures("unchecked")]


def learned(regressor=None, roles=ROLES, cv=3, name="PEB", **options):
    regressor = Ridge() if regressor is None else regressor
    bridge = pt.LearnedBridgeRegressor(regressor, cv=cv, max_steps=24)
    return make_estimator(name, roles, bridge=bridge, **options)


@pytest.mark.parametrize("has_clusters", [True, False])
def test_three_copies_of_each_row_leave_a_forests_scores_and_estimate_alone(has_clusters):
    cohort = make_cohort(1000, scenario="interactions", random_state=0)
    people = np.tile(np.arange(1000), 3)
    peb = learned(RandomForestRegressor(8, min_samples_leaf=3), INTERACTION_ROLES)
    peb.set_params(bridge__max_steps=None)
    thrice = cohort.X.iloc[people], cohort.y[people]
    r2 = peb.fit(cohort.X, cohort.y).bridge_.r2_
    once = peb.estimate(AT_ONE)
    # The bridge's penalties count rows, and so are tripled with them.
    peb.set_params(bridge__alpha=3 * 5, bridge__shrinkage=3 * 4)
    assert peb.fit(*thrice).bridge_.r2_ == pytest.approx(r2, abs=1e-6)
    clusters = people if has_clusters else None
    result = pt.bootstrap(peb, *thrice, AT_ONE, clusters=clusters, refit=False)
    assert_close(result.estimate, once, 1e-4)


def test_a_plasmodes_copies_of_one_person_stay_together_though_their_entries_differ():
    X, y = load_whas500()
    X = X[["age", "bmi", "hr", "sysbp"]]
    y = outcome(0, y["lenfol"], y["fstat"])
    cohort = make_plasmode(2000, X=X, y=y, hidden="age", last_entry=400, random_state=0)
    peb = learned(KNeighborsRegressor(2), ROLES | {"covariates": ["bmi", "hr", "sysbp"]})
    # With a copy of each row to look up, the nearest neighbours would explain most of it.
    assert peb.fit(cohort.X, cohort.y).bridge_.r2_["event"] < 0.05


@pytest.mark.parametrize("n_copies", [1, 3])
def test_people_who_only_share_their_categories_and_a_coarse_exit_are_not_one_person(n_copies):
    rng = np.random.default_rng(0)
    covariates = rng.integers(2, size=(2000, 3)).astype(float)
    time = rng.exponential(2, 2000)
    if n_copies == 1:
        time = np.ceil(time)
    people = np.tile(np.arange(2000), n_copies)
    cohort = read_cohort(outcome(0, time.clip(max=3), time <= 3)[people])
    sizes = np.bincount(find_people(cohort, covariates[people][cohort.rows]))
    assert sizes.max() == n_copies


class SeesNoClusterTwice(RegressorMixin, BaseEstimator):
    """Its one column is the cluster."""

    def fit(self, X, y):
        self.seen_ = X[:, 0]
        return self

    def predict(self, X):
        assert not np.isin(X[:, 0], self.seen_).any()
        return np.sin(X[:, 0])


@pytest.mark.parametrize("cv", [5, KFold(3, shuffle=True), GroupKFold(3)], ids=str)
@pytest.mark.parametrize("name", ["PEB", "PQB"])
def test_a_cluster_stays_in_one_fold_in_each_group_and_after_a_start_time(cv, name, cohort):
    X = cohort.X.assign(family=np.arange(800) % 100, arm=np.arange(800) // 400)
    roles = ROLES | {"covariates": "family"}
    estimator = learned(SeesNoClusterTwice(), roles, cv, name, start_time=0.1)
    pt.compare_groups(estimator, X, cohort.y, AT_ONE, by="arm", clusters="family")
    with pytest.raises(AssertionError):
        pt.compare_groups(estimator, X, cohort.y, AT_ONE, by="arm")


def test_listed_folds_are_of_the_users_rows_whatever_a_start_time_drops(cohort):
    labels = np.arange(800) % 3
    split = PredefinedSplit(labels)
    kept = cohort.y["time"] >= 0.5
    by_hand = learned(cv=PredefinedSplit(labels[kept]), start_time=0.5)
    expected = by_hand.fit(cohort.X[kept], cohort.y[kept]).estimate(AT_ONE)
    for cv in (split, list(split.split())):
        fitted = learned(cv=cv, start_time=0.5).fit(cohort.X, cohort.y)
        assert_close(fitted.estimate(AT_ONE), expected, 1e-12)


def test_a_shuffled_splitter_takes_the_bridges_seed(cohort):
    peb = learned(cv=KFold(3, shuffle=True))
    first, second = (peb.fit(cohort.X, cohort.y).estimate(AT_ONE) for _ in range(2))
    other = peb.set_params(bridge__random_state=1).fit(cohort.X, cohort.y).estimate(AT_ONE)
    assert first == second != other


@pytest.mark.parametrize(
    ("cv", "message"),
    [
        (StratifiedKFold(), "given no outcome"),
        (ShuffleSplit(), "exactly once"),
        (PredefinedSplit(np.arange(99) % 3), "each of the 800 rows"),
        ([1, 2], r"\(train, test\) pair"),
    ],
)
def test_other_folds_are_refused_in_a_sentence_or_two(cv, message, cohort):
    with pytest.raises((TypeError, ValueError), match=message) as raised:
        learned(cv=cv).fit(cohort.X, cohort.y)
    assert len(str(raised.value)) < 350


def test_stacking_and_a_search_with_group_folds_are_regressors(cohort):
    search = GridSearchCV(Ridge(), {"alpha": [1, 2]}, cv=GroupKFold(2))
    for regressor in (StackingRegressor([("ridge", Ridge())], cv=2), search):
        estimate = learned(regressor).fit(cohort.X, cohort.y).estimate(AT_ONE)
        assert_close(estimate, cohort.truth(AT_ONE), 0.1)


@pytest.mark.parametrize("name", ["PEB", "PQB"])
def test_a_regressor_can_select_its_columns_by_name(name, cohort):
    X = cohort.X.assign(sex=pd.Categorical(np.resize(["f", "m"], 800)), noise=np.arange(800) % 7)
    roles = ROLES | {"covariates": ["noise", "sex", "z"]}

    def fit(columns):
        regressor = make_pipeline(make_column_transformer(("passthrough", columns)), Ridge())
        return learned(regressor, roles, name=name).fit(X, cohort.y)

    by_name, by_position = fit(["z", "sex=m"]), fit([2, 1])
    assert by_name.estimate(AT_ONE) == pytest.approx(by_position.estimate(AT_ONE))
    assert by_name.score(X, cohort.y) == pytest.approx(by_position.score(X, cohort.y))
