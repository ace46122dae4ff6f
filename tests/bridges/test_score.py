"""A few extreme rows cannot decide a held-out score, and many can."""

import numpy as np
import pytest
from sklearn.base import BaseEstimator
from sklearn.model_selection import KFold, cross_val_score

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import (
    NHANES_ROLES,
    ignore_diagnostics,
    make_estimator,
    needs_real_cohorts,
    nhanes_with_roles,
)

pytestmark = [ignore_diagnostics, pytest.mark.usefixtures("unchecked")]
TRAIN, TEST = (make_cohort(1500, random_state=seed) for seed in (0, 1))
BRIDGES = ["PEB", "PQB", "IPQW"]


class Distorted(BaseEstimator):
    """The additive bridge, which a test can multiply by any function once it is fitted."""

    factor = None

    def fit(self, X, y, *, instruments, censoring=None, horizon=None, sample_weight=None):
        options = {"instruments": instruments, "censoring": censoring, "horizon": horizon}
        self.sound_ = pt.BridgeProcessRegressor().fit(X, y, sample_weight=sample_weight, **options)
        return self

    def predict(self, X, times):
        factor = 1 if Distorted.factor is None else Distorted.factor(times)
        return self.sound_.predict(X, times) * factor


def times_worse(name, factor, monkeypatch):
    estimator = make_estimator(name, bridge=Distorted()).fit(TRAIN.X, TRAIN.y)
    sound = estimator.score(TEST.X, TEST.y)
    monkeypatch.setattr(Distorted, "factor", factor)
    return estimator.score(TEST.X, TEST.y) / sound


@pytest.mark.parametrize("name", BRIDGES)
@pytest.mark.parametrize("wild", [1e100, 1e-100, 0])
def test_three_wild_rows_move_a_score_little(name, wild, monkeypatch):
    factors = np.ones(1500)
    factors[[300, 700, 1100]] = wild
    assert 1 / 3 < times_worse(name, lambda _: factors, monkeypatch) < 3


@pytest.mark.parametrize("name", BRIDGES)
def test_nor_does_a_wild_row_that_is_alone_in_its_category(name):
    def with_rare(cohort, n_rare):
        return cohort.X.assign(rare=np.arange(1500) < n_rare)

    estimator = make_estimator(name, bridge=pt.BridgeProcessRegressor())
    estimator.set_params(covariates=["z", "rare"]).fit(with_rare(TRAIN, 100), TRAIN.y)
    X = with_rare(TEST, 1)
    sound = estimator.score(X, TEST.y)
    for wild in (-1e4, 1e4):
        X.loc[0, ["w1", "w2", "z"]] = wild
        assert 1 / 3 < estimator.score(X, TEST.y) / sound < 3


@pytest.mark.parametrize("name", BRIDGES)
@pytest.mark.parametrize("share", [0.1, 0.5, 0.9, 1])
@pytest.mark.parametrize(
    "course",
    [
        lambda times: np.exp(30 * times.clip(max=5)),
        lambda times: np.exp(-30 * times.clip(max=5)),
        lambda times: np.where((times > 0.5) & (times < 1), 1e50, 1),
        lambda times: np.where((times > 0.5) & (times < 1), 1e-50, 1),
    ],
    ids=["rising", "falling", "spike", "dip"],
)
def test_a_bridge_that_runs_away_on_many_rows_scores_worse(name, share, course, monkeypatch):
    is_wild = np.random.default_rng(0).random(1500) < share
    ratio = times_worse(name, lambda times: np.where(is_wild, course(times), 1), monkeypatch)
    # A bridge that vanishes for a tenth of the rows loses only a tenth of the weight.
    assert ratio > (1 if share == 0.1 else 3)


@pytest.mark.parametrize("name", BRIDGES)
def test_a_bridge_cannot_score_better_by_being_tiny(name, monkeypatch):
    assert times_worse(name, lambda _: 1e-120, monkeypatch) == pytest.approx(1)


@needs_real_cohorts
@pytest.mark.filterwarnings("ignore:In the column")
def test_no_fold_of_nhanes_decides_a_search():
    """These shuffles hold the folds with the wildest rows, of the benchmark's twenty."""
    name = "nhanes_2003_2006"
    df = nhanes_with_roles(name)
    peb = pt.PEBEstimator(**NHANES_ROLES[name])
    folds = [KFold(5, shuffle=True, random_state=seed) for seed in (5, 7, 8)]
    scores = np.concatenate([cross_val_score(peb, df, df, cv=cv) for cv in folds])
    assert scores.min() > 30 * np.median(scores)
