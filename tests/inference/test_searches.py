"""Searches and pipelines whose choice, or whose input, an analysis must not take on trust."""

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.base import BaseEstimator
from sklearn.decomposition import PCA
from sklearn.exceptions import FitFailedWarning
from sklearn.feature_extraction import DictVectorizer
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, QuantileTransformer, StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis

import sklearn_proxtrunc as pt

from ..helpers import AT_ONE, assert_close, ignore_diagnostics, make_estimator, random_weights

pytestmark = [ignore_diagnostics, pytest.mark.usefixtures("unchecked")]
GRID = {"bridge__shrinkage": [2, 4]}


def analyse(estimator, cohort, **options):
    return pt.bootstrap(estimator, cohort.X, cohort.y, AT_ONE, refit=False, **options)


@pytest.mark.parametrize("is_fitted", [False, True])
@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"last": [make_estimator("PQB"), make_estimator("IPQW")]}, "their class"),
        ({"last__covariates": [["z"], []]}, "their `covariates`"),
        ({"last__start_time": [None, 0.2]}, "their `start_time`"),
    ],
)
def test_a_search_over_what_no_score_compares_is_refused(grid, message, is_fitted, cohort):
    search = GridSearchCV(Pipeline([("last", make_estimator("PQB"))]), grid, cv=2)
    if is_fitted:
        search.fit(cohort.X, cohort.y)
    with pytest.raises(ValueError, match=f"{message}, so their scores cannot be compared"):
        analyse(search, cohort)


class Outsider(BaseEstimator):
    def fit(self, X, y):
        self.survival_function_ = lambda times: np.exp(-times)
        return self

    def score(self, X, y):
        return 0.0


def test_an_outside_estimators_score_is_not_set_against_a_bridges(cohort):
    grid = {"last": [make_estimator("PEB"), Outsider()]}
    with pytest.raises(ValueError, match="their class, so their scores cannot be compared"):
        analyse(GridSearchCV(Pipeline([("last", Outsider())]), grid, cv=2), cohort)


def search_over_steps(*steps):
    peb = pt.PEBEstimator(truncation_proxies=0, event_proxies=1, covariates=slice(2, None))
    return GridSearchCV(Pipeline([("step", None), ("peb", peb)]), {"step": steps}, cv=2)


@pytest.mark.parametrize(
    "step",
    [
        FunctionTransformer(lambda X: X.assign(square=X["z"] ** 2)),
        FunctionTransformer(lambda X: X[["w2", "w1", "z"]]),
        PCA(),
    ],
)
def test_nor_can_a_search_change_the_roles_by_way_of_a_pipelines_steps(step, cohort):
    with pytest.raises(ValueError, match="their columns after the pipeline's steps, so"):
        analyse(search_over_steps("passthrough", step), cohort)


def test_a_search_over_scalers_is_accepted_even_if_one_fails(cohort):
    scalers = "passthrough", StandardScaler(), QuantileTransformer(n_quantiles=50), PCA(99)
    with pytest.warns(FitFailedWarning), pytest.warns(UserWarning, match="non-finite"):
        analyse(search_over_steps(*scalers), cohort)


def test_a_search_over_steps_may_pass_on_labels_that_have_no_order(cohort):
    pipeline = Pipeline([("step", None), ("peb", make_estimator("PEB"))])
    search = GridSearchCV(pipeline, {"step": ["passthrough", FunctionTransformer()]}, cv=2)
    X = cohort.X.assign(note=[1, "a", None, 2.5] * 200)
    pt.bootstrap(search, X, cohort.y, AT_ONE, refit=False)


def test_one_role_spelt_in_two_ways_is_accepted(cohort):
    analyse(GridSearchCV(make_estimator("PEB"), {"covariates": ["z", ["z"]]}, cv=2), cohort)


def test_a_search_with_group_folds_gets_the_clusters(cohort):
    seen = []

    def scorer(estimator, X, y):
        seen.append(set(X.index % 10))
        return estimator.score(X, y)

    search = GridSearchCV(make_estimator("PEB"), GRID, cv=GroupKFold(2), scoring=scorer)
    with pytest.warns(UserWarning, match="only 10 clusters"):
        analyse(search, cohort, clusters=np.arange(800) % 10)
    assert len(seen[0]) == 5
    assert seen[0].isdisjoint(seen[1])
    with pytest.raises(ValueError, match="needs groups.*`clusters`"):
        analyse(search, cohort)


def test_a_search_on_a_bare_estimator_gets_the_weights_without_routing(monkeypatch, cohort):
    scores = []
    fit = GridSearchCV.fit

    def watched(search, *data, **options):
        scores.append(fit(search, *data, **options).cv_results_["mean_test_score"])
        return search

    monkeypatch.setattr(GridSearchCV, "fit", watched)
    peb = make_estimator("PEB")
    weight = random_weights(800)
    analyse(GridSearchCV(peb, GRID, cv=2), cohort, sample_weight=weight)
    GridSearchCV(peb, GRID, cv=2).fit(cohort.X, cohort.y)
    with config_context(enable_metadata_routing=True):
        peb.set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
        GridSearchCV(peb, GRID, cv=2).fit(cohort.X, cohort.y, sample_weight=weight)
    found, unweighted, routed = scores
    assert_close(found, routed, 1e-12)
    assert not np.allclose(found, unweighted)


def test_a_search_that_is_not_given_the_weights_says_so_and_its_advice_works(cohort):
    peb = make_estimator("PEB")
    search = GridSearchCV(Pipeline([("peb", peb)]), {"peb__bridge__shrinkage": [2, 4]}, cv=2)
    weight = random_weights(800)
    with pytest.warns(UserWarning, match="chose without the sampling weights"):
        analyse(search, cohort, sample_weight=weight)
    with config_context(enable_metadata_routing=True):
        peb.set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
        analyse(search, cohort, sample_weight=weight)


def test_a_nested_parameter_goes_to_the_default_that_none_stands_for(cohort):
    grid = {"bridge__shrinkage": [0, 4], "censoring__min_probability": [0.1]}
    best = GridSearchCV(make_estimator("PQB"), grid, cv=2).fit(cohort.X, cohort.y).best_estimator_
    assert best.censoring.min_probability == 0.1
    peb = make_estimator("PEB").set_params(bridge__shrinkage=1, bridge__max_steps=20)
    assert (peb.bridge.shrinkage, peb.bridge.max_steps) == (1, 20)
    assert pt.PopulationCoxRegressor().set_params(estimator__entry_lag=1).estimator.entry_lag == 1
    for estimator, name in [
        (peb, "censoring__horizon"),
        (pt.CensoringWeighter(), "model__alpha"),
        (pt.SieveBridgeRegressor(), "basis__degree"),
    ]:
        with pytest.raises(ValueError, match=f"{name}' cannot be set.*Pass the `"):
            estimator.set_params(**{name: 1})


@pytest.mark.parametrize("options", [{}, {"model": CoxPHSurvivalAnalysis(), "covariates": "z"}])
def test_the_censoring_weighter_takes_its_outcome_as_y(options, cohort):
    weighter = pt.CensoringWeighter(horizon=1, **options)
    expected = weighter.fit_transform(cohort.X.assign(**pd.DataFrame(cohort.y)))
    assert_close(weighter.fit_transform(cohort.X, cohort.y), expected, 1e-12)
    assert_close(weighter.transform(cohort.X, cohort.y), expected, 1e-12)
    for call in (weighter.transform, weighter.follow_up, make_pipeline(weighter).transform):
        with pytest.raises(ValueError, match="row's own outcome.*Pass the outcome as `y`"):
            call(cohort.X)


def test_a_pipeline_can_read_records(cohort):
    peb = make_estimator("PEB")
    pipeline = make_pipeline(DictVectorizer(sparse=False), SimpleImputer(), peb)
    pipeline.set_output(transform="pandas")
    records = cohort.X.to_dict("records")
    by = np.arange(800) % 2
    for estimand in (AT_ONE, pt.HazardRatio("z"), pt.Difference(AT_ONE, by=by, groups=(0, 1))):
        found, expected = (
            pt.bootstrap(*pair, cohort.y, estimand, refit=False).estimate
            for pair in ((pipeline, records), (peb, cohort.X))
        )
        assert_close(found, expected, 1e-9)
    records[0]["z"] = np.nan
    with pytest.warns(UserWarning, match="SimpleImputer cannot see"):
        pt.bootstrap(pipeline, records, cohort.y, AT_ONE, refit=False)
