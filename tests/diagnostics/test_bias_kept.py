"""The share of the bias that shrinkage and the ridge keep, and when it is warned of."""

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import (
    AT_ONE,
    ROLES,
    assert_close,
    categories,
    ignore_diagnostics,
    make_estimator,
    messages,
    random_weights,
    recorded,
)

proximal = pytest.mark.parametrize("name", ["PEB", "PQB"])
pytestmark = pytest.mark.usefixtures("unchecked")


def with_sieve(name="PEB", roles=ROLES, **settings):
    return make_estimator(name, roles, bridge=pt.SieveBridgeRegressor(**settings))


@proximal
@ignore_diagnostics
def test_it_is_the_mean_over_the_events_that_entry_can_hide(name, cohort):
    weight = random_weights(800)
    weight /= weight.mean()
    entry, time, event = (cohort.y[field] for field in ("entry", "time", "event"))
    fit = with_sieve(name, alpha=20).fit(cohort.X, cohort.y, weight)
    found = fit.diagnostics_

    precision = np.linalg.inv(np.cov(cohort.X[["w1", "w2", "z"]].T, aweights=weight))
    correlation = abs(precision[0, 1]) / np.sqrt(precision[0, 0] * precision[1, 1])
    assert_close(found.proxy_correlation, correlation, 0.003)

    hidden = event & (time <= entry.max())
    at_risk = ((entry < time[hidden, None]) & (time[hidden, None] <= time)) @ weight
    penalty = fit.bridge_.shrinkage_ + fit.bridge_.alpha_
    kept = penalty / (at_risk * found.proxy_correlation**2 + penalty)
    assert_close(found.bias_kept, np.average(kept, weights=weight[hidden]), 1e-10)


@proximal
def test_it_foretells_the_bias_that_a_large_ridge_keeps(name):
    cohort = make_cohort(30_000, random_state=0)
    ridged = with_sieve(name, alpha=2000).fit(cohort.X, cohort.y)
    assert 100 < ridged.bridge_.alpha_ < 2000
    plain = with_sieve(name).fit(cohort.X, cohort.y).estimate(AT_ONE)
    usual = pt.PLEstimator().fit(None, cohort.y).estimate(AT_ONE)
    kept = (ridged.estimate(AT_ONE) - plain) / (usual - plain)
    assert_close(ridged.diagnostics_.bias_kept, kept, 0.05)


def test_weak_proxies_that_pass_the_usual_f_lower_the_penalty():
    cohort = make_cohort(4000, proxy_noise=0.9, random_state=0)
    fit = with_sieve().fit(cohort.X, cohort.y)
    assert fit.diagnostics_.proxy_strength > 10
    assert fit.bridge_.alpha_ == 0
    assert_close(fit.diagnostics_.bias_kept, 0.1, 1e-8)


def test_proxies_too_weak_for_the_least_penalty_are_warned_of_with_the_share():
    cohort = make_cohort(4000, proxy_noise=1.5, random_state=0)
    with pytest.warns(pt.WeakProxyWarning) as caught:
        fit = with_sieve().fit(cohort.X, cohort.y)
    assert fit.diagnostics_.bias_kept > 0.25
    assert f"keeps about {fit.diagnostics_.bias_kept:.0%} of the" in messages(caught)


def test_unrelated_proxies_add_to_it_but_do_not_hide_the_correlation():
    cohort = make_cohort(2500, proxy_noise=0.5, random_state=0)
    noise = np.random.default_rng(0).normal(size=(20, 2500))
    unrelated = {f"noise{j}": column for j, column in enumerate(noise)}
    X = cohort.X.assign(**unrelated)
    with pytest.warns(pt.WeakProxyWarning, match="barely related"):
        crowded = with_sieve(roles=ROLES | {"event_proxies": ["w2", *unrelated]}).fit(X, cohort.y)
    plain = with_sieve().fit(X, cohort.y).diagnostics_
    assert_close(crowded.diagnostics_.proxy_correlation, plain.proxy_correlation, 0.02)
    assert crowded.diagnostics_.bias_kept > plain.bias_kept + 0.1


def test_a_search_among_large_ridges_cannot_bring_the_bias_back(cohort):
    search = GridSearchCV(with_sieve(), {"bridge__alpha": [200, 500]}, cv=2)
    with recorded() as caught:
        result = pt.robustness(search, cohort.X, cohort.y, AT_ONE)
        best = search.fit(cohort.X, cohort.y).best_estimator_
    assert pt.WeakProxyWarning not in categories(caught)
    assert "the proxies are too weak" not in " ".join(repr(result).split())
    assert best.bridge_.alpha_ < 5
    assert_close(best.diagnostics_.bias_kept, 0.1, 1e-8)


def test_it_does_not_apply_without_proxies_or_without_delayed_entry(cohort):
    assert make_estimator("IPQW").fit(cohort.X, cohort.y).diagnostics_.bias_kept is None
    y = pt.make_outcome(entry=0, time=cohort.y["time"], event=cohort.y["event"])
    assert with_sieve(alpha=500).fit(cohort.X, y).diagnostics_.bias_kept is None
