"""Any regressor as a bridge learner."""

import pickle
import pickletools

import numpy as np
import pytest
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.ensemble import RandomForestRegressor
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold, ShuffleSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.tree import DecisionTreeRegressor
from sksurv.ensemble import RandomSurvivalForest

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import (
    AT_ONE,
    INTERACTION_ROLES,
    ROLES,
    assert_close,
    ignore_diagnostics,
    make_estimator,
    random_weights,
    recorded,
)

PRODUCTS = make_pipeline(PolynomialFeatures(2), Ridge())
SMALL_TREE = DecisionTreeRegressor(max_depth=2)


def learned(name="PEB", regressor=SMALL_TREE, roles=ROLES, **options):
    return make_estimator(name, roles, bridge=pt.LearnedBridgeRegressor(regressor, **options))


@pytest.fixture(scope="module")
def interacting():
    return make_cohort(5000, scenario="interactions", random_state=0)


@pytest.mark.parametrize("name", ["PEB", "PQB"])
def test_the_default_removes_the_bias_that_the_sieve_keeps(name, interacting):
    X, y, truth = interacting.X, interacting.y, interacting.truth(AT_ONE)
    fitted = learned(name, None, INTERACTION_ROLES).fit(X, y)
    sieve = make_estimator(name, INTERACTION_ROLES, bridge=pt.SieveBridgeRegressor()).fit(X, y)
    assert abs(fitted.estimate(AT_ONE) - truth) < 0.05 < sieve.estimate(AT_ONE) - truth
    assert min(fitted.bridge_.r2_.values()) > 0.05
    assert fitted.diagnostics_.entry_score_r2 == fitted.bridge_.r2_["entry"]
    assert "event_score_r2" in repr(fitted.diagnostics_)
    assert "event_score_r2" not in repr(sieve.diagnostics_)

    new = make_cohort(2000, scenario="interactions", random_state=1)
    assert fitted.score(new.X, new.y) > sieve.score(new.X, new.y)
    (entry,) = pt.check_assumptions(sieve, X, y).summary().query("check == 'entry'").itertuples()
    assert entry.flagged
    assert "LearnedBridgeRegressor" in entry.advice


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "regressor",
    [
        RandomForestRegressor(10, min_samples_leaf=30),
        make_pipeline(StandardScaler(), KNeighborsRegressor(40)),
        KernelRidge(kernel="rbf", alpha=10),
        MLPRegressor(hidden_layer_sizes=4, max_iter=20),
        GridSearchCV(DecisionTreeRegressor(), {"max_depth": [1, 2]}, cv=2),
    ],
    ids=lambda regressor: type(regressor).__name__,
)
def test_every_kind_of_regressor_works_and_refits_agree(regressor, cohort):
    first, second = (learned("PEB", regressor, cv=2).fit(cohort.X, cohort.y) for _ in range(2))
    assert first.estimate(AT_ONE) == second.estimate(AT_ONE)
    assert_close(first.estimate(AT_ONE), cohort.truth(AT_ONE), 0.1)


class Spy(RegressorMixin, BaseEstimator):
    """Counts its fits, and refuses to predict a row that it has seen."""

    n_fits = 0

    def fit(self, X, y):
        Spy.n_fits += 1
        self.seen_ = X[:, -1]
        self.model_ = LinearRegression().fit(X, y)
        return self

    def predict(self, X):
        assert not np.isin(X[:, -1], self.seen_).any()
        return self.model_.predict(X)


@ignore_diagnostics
def test_the_regressor_is_cross_fitted_and_no_analysis_fits_it_again():
    cohort = make_cohort(1500, scenario="exposure", random_state=0)
    X = cohort.X.assign(z=cohort.X["z"] + np.linspace(0, 1e-3, 1500))
    peb = learned("PEB", Spy(), ROLES | {"covariates": ["x", "z"]}, cv=3, max_steps=24)
    few = {"refit": True, "n_replicates": 8, "random_state": 0}
    analyses = [
        lambda: pt.plot_survival(peb, X, cohort.y),
        lambda: pt.bootstrap(peb, X, cohort.y, pt.Quantile(0.5), **few),
        lambda: pt.sensitivity(peb, X, cohort.y, AT_ONE),
        lambda: pt.robustness(peb, X, cohort.y, AT_ONE),
        lambda: pt.describe_population(peb, X, cohort.y),
        lambda: pt.PopulationCoxRegressor(peb).fit(X, cohort.y),
        lambda: pt.plot_bridge(peb, X, cohort.y),
    ]
    for analysis in analyses:
        Spy.n_fits = 0
        analysis()
        assert Spy.n_fits == 6

    Spy.n_fits = 0
    by_group = learned("PEB", Spy(), cv=3, max_steps=24)
    pt.compare_groups(by_group, X, cohort.y, AT_ONE, by="x", adjust="z")
    assert Spy.n_fits == 12


@pytest.mark.parametrize("name", ["PEB", "PQB"])
def test_it_is_the_sieve_on_the_covariates_and_two_scores(name, cohort, monkeypatch):
    weight = random_weights(800)
    fitted = learned(name, PRODUCTS, cv=KFold(2)).fit(cohort.X, cohort.y, weight)
    z = cohort.X[["z"]].to_numpy()
    scores = {}
    for target, models in fitted.bridge_.regressors_.items():
        halves = [model.predict(half) for model, half in zip(models, np.split(z, 2), strict=True)]
        scores[target] = np.concatenate([half - half.mean() for half in halves])
    roles = ROLES | {"covariates": ["z", *scores]}
    # The scores get no splines, as the pieces of a formula's spline get none.
    monkeypatch.setattr(pt.SieveBridgeRegressor, "_curves", (1, 2))
    sieve = make_estimator(name, roles, bridge=pt.SieveBridgeRegressor())
    sieve.fit(cohort.X.assign(**scores), cohort.y, weight)
    assert_close(fitted.estimate(AT_ONE), sieve.estimate(AT_ONE), 1e-6)
    assert_close(fitted.influence(AT_ONE), sieve.influence(AT_ONE), 1e-6)


def test_new_rows_get_the_mean_of_the_folds_models(cohort):
    X, instruments = cohort.X[["w1", "z"]].to_numpy(), cohort.X[["w2", "z"]]
    bridge = pt.LearnedBridgeRegressor(PRODUCTS).fit(X, cohort.y, instruments=instruments)
    means = [
        np.mean([model.predict(X[:, 1:]) for model in models], axis=0)
        for models in bridge.regressors_.values()
    ]
    features = bridge.basis_.transform(np.column_stack([X, *(m - m.mean() for m in means)]))
    expected = bridge.intercept_[300] + features @ bridge.coef_[300]
    assert_close(np.log(bridge.predict(X, bridge.times_[300])), expected, 0.02)


def test_a_regressor_that_finds_nothing_leaves_the_sieve(cohort):
    stump = DecisionTreeRegressor(min_samples_leaf=800)
    fitted = learned("PEB", stump).fit(cohort.X, cohort.y)
    sieve = make_estimator("PEB", bridge=pt.SieveBridgeRegressor()).fit(cohort.X, cohort.y)
    assert_close(fitted.estimate(AT_ONE), sieve.estimate(AT_ONE), 1e-8)
    assert max(fitted.bridge_.r2_.values()) < 0


def test_the_order_of_the_rows_does_not_matter_but_a_second_fit_sees_new_weights(cohort):
    order = np.random.default_rng(0).permutation(800)
    shuffled = learned().fit(cohort.X.iloc[order], cohort.y[order])
    assert_close(
        shuffled.estimate(AT_ONE), learned().fit(cohort.X, cohort.y).estimate(AT_ONE), 1e-9
    )

    bridge = pt.LearnedBridgeRegressor(PRODUCTS).fit(cohort.X, cohort.y)
    weight = random_weights(800)
    bridge.fit(cohort.X, cohort.y, sample_weight=weight)
    assert bridge.r2_ == clone(bridge).fit(cohort.X, cohort.y, sample_weight=weight).r2_


@pytest.mark.parametrize("name", ["PEB", "PQB"])
def test_a_pickle_names_no_private_class_and_keeps_its_numbers(name, cohort):
    fitted = learned(name).fit(cohort.X, cohort.y)
    stored = pickle.dumps(fitted)
    texts = [argument for _, argument, _ in pickletools.genops(stored) if isinstance(argument, str)]
    assert not [text for text in texts if text.startswith("sklearn_proxtrunc._")]
    restored = pickle.loads(stored)
    at = pt.SurvivalProbability(0.7)
    assert_close(restored.influence(at), fitted.influence(at), 1e-12)
    assert_close(restored.score(cohort.X, cohort.y), fitted.score(cohort.X, cohort.y), 1e-12)


def test_it_keeps_the_contract_with_no_warning():
    with recorded() as caught:
        pt.check_bridge_learner(pt.LearnedBridgeRegressor(SMALL_TREE))
    assert not caught


class NotANumber(LinearRegression):
    def predict(self, X):
        return np.full(len(X), np.nan)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"roles": ROLES | {"covariates": None}}, "nothing to learn"),
        ({"regressor": Ridge}, r"Pass an instance: Ridge\(\)"),
        ({"regressor": "forest"}, "ordinary scikit-learn regressor"),
        ({"regressor": LogisticRegression()}, "ordinary scikit-learn regressor"),
        ({"regressor": RandomSurvivalForest()}, "ordinary scikit-learn regressor"),
        ({"regressor": NotANumber()}, "one finite number for each row"),
        ({"regressor": KNeighborsRegressor(-1)}, "came from the bridge's `regressor`"),
        ({"cv": 1}, "cv"),
        ({"cv": 801}, "at least 801 rows"),
        ({"cv": "five"}, "a number of folds"),
        ({"cv": ShuffleSplit(3)}, "exactly once"),
    ],
)
def test_bad_settings_are_refused_with_the_cause(options, message, cohort):
    with pytest.raises((TypeError, ValueError), match=message):
        learned(**options).fit(cohort.X, cohort.y)


def test_the_default_regressor_can_be_tuned_and_keeps_its_other_settings():
    peb = make_estimator("PEB", bridge=pt.LearnedBridgeRegressor())
    tuned = clone(peb).set_params(bridge__regressor__max_depth=2).bridge.regressor
    assert (tuned.max_depth, tuned.max_bins) == (2, 24)
    assert peb.bridge.regressor is None
