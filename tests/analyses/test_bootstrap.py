import numpy as np
import pytest
from sklearn.base import clone

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import (
    AT_ONE,
    ESTIMATORS,
    TIMES,
    Fragile,
    assert_close,
    categories,
    ignore_diagnostics,
    ignore_tied_entries,
    make_estimator,
    outcome,
    random_weights,
    recorded,
)

CONFIGURATIONS = [make_estimator(name) for name in ESTIMATORS] + [
    make_estimator("PQB", bridge=pt.BridgeProcessRegressor(method="published")),
    make_estimator("PQB", bridge=pt.BridgeProcessRegressor(max_steps=20)),
    make_estimator("PQB", bridge=pt.SieveBridgeRegressor()),
    make_estimator("PQB", ipcw="case", start_time=0.3),
    make_estimator("IPQW", bridge=pt.CoxBridgeRegressor()),
    make_estimator("PEB", bridge=pt.SieveBridgeRegressor(max_steps=20), start_time=0.3),
]


@ignore_diagnostics
@pytest.mark.parametrize("data", ["cohort", "tied"])
@pytest.mark.parametrize("estimator", CONFIGURATIONS, ids=range(len(CONFIGURATIONS)))
@ignore_tied_entries
@pytest.mark.usefixtures("unchecked")
def test_replicates_are_plain_fits_whatever_the_workers(request, data, estimator):
    cohort = request.getfixturevalue(data)
    options = {
        "n_replicates": 35,
        "sample_weight": random_weights(len(cohort.y)),
        "random_state": 0,
    }
    one, two = (
        pt.bootstrap(estimator, cohort.X, cohort.y, TIMES, n_jobs=n, **options) for n in (1, 2)
    )
    np.testing.assert_array_equal(one.replicates, two.replicates)
    for index in (0, 13, 34):
        plain = clone(estimator).fit(cohort.X, cohort.y, one.replicate_weights(index))
        assert_close(plain.estimate(TIMES), one.replicates[index], 1e-10)


@ignore_diagnostics
@pytest.mark.parametrize(
    "estimand",
    [
        pt.RestrictedMean(2.2),
        pt.Quantile([0.5, 0.75]),
        pt.Expectation(lambda t: np.minimum(t, 2) ** 2, 2),
    ],
)
def test_every_estimand_replicates(estimator, cohort, estimand):
    result = pt.bootstrap(estimator, cohort.X, cohort.y, estimand, n_replicates=3, random_state=0)
    plain = estimator.fit(cohort.X, cohort.y, result.replicate_weights(1))
    assert_close(plain.estimate(estimand), result.replicates[1], 1e-10)


def test_result_ignores_row_order_and_extends_with_more_replicates(cohort):
    def replicates(y, count, seed):
        return pt.bootstrap(
            pt.PLEstimator(), None, y, AT_ONE, n_replicates=count, random_state=seed
        ).replicates

    assert_close(
        replicates(cohort.y[::-1], 50, 3)[:9],
        replicates(cohort.y, 9, np.random.RandomState(3)),
        1e-13,
    )
    assert not np.isin(replicates(cohort.y, 9, 4), replicates(cohort.y, 9, 3)).any()


def test_failed_replicates_are_counted_and_reported(cohort):
    estimator = make_estimator("PQB", bridge=Fragile(1))
    with pytest.warns(UserWarning, match=r"\d+ of 30 bootstrap replicates failed.*too heavy"):
        result = pt.bootstrap(
            estimator, cohort.X, cohort.y, AT_ONE, n_replicates=30, random_state=0
        )
    heavy = [(w := result.replicate_weights(i))[0] > w.mean() for i in range(30)]
    assert np.isnan(result.replicates).tolist() == heavy
    assert result.n_failed == result.summary()["n_failed"].item() == sum(heavy) > 0
    assert np.isfinite(result.conf_int()).all()
    with pytest.raises(ValueError, match="30 of 30 .* no interval.*too heavy"):
        pt.bootstrap(
            estimator.set_params(bridge__limit=0), cohort.X, cohort.y, AT_ONE, n_replicates=30
        )


@pytest.mark.parametrize("q", [0.5, 0.9])
def test_unreached_quantile_gives_infinity_not_nan(q):
    y = outcome([0, 0, 1, 1], [2, 3, 4, 5], [1, 1, 1, 0])
    with pytest.warns(UserWarning, match="never reaches the quantile"):
        result = pt.bootstrap(pt.PLEstimator(), None, y, pt.Quantile(q), random_state=0)
    assert result.std_error == np.inf
    assert result.conf_int().tolist() == result.conf_int(method="percentile").tolist()
    assert result.conf_int()[1] == np.inf


def test_compare_shares_weights_and_subtracts(cohort):
    estimators = {name: make_estimator(name) for name in ("PQB", "IPQW", "PL")}
    options = {"refit": True, "n_replicates": 40, "random_state": 1}
    result = pt.compare(estimators, cohort.X, cohort.y, TIMES, **options)
    alone = pt.bootstrap(estimators["IPQW"], cohort.X, cohort.y, TIMES, **options)
    np.testing.assert_array_equal(result["IPQW"].replicates, alone.replicates)
    gap = result.difference("PQB", "IPQW")
    assert_close(gap.estimate, result["PQB"].estimate - alone.estimate, 0)
    assert_close(
        gap.std_error, np.std(result["PQB"].replicates - alone.replicates, axis=0, ddof=1), 1e-15
    )
    assert (gap.std_error < result["PQB"].std_error).all()
    assert list(result.differences()) == ["PQB - IPQW", "PQB - PL", "IPQW - PL"]
    assert result.summary()["estimator"].tolist() == np.repeat(list(estimators), 3).tolist()
    with pytest.raises(KeyError, match="closest match is 'IPQW'"):
        result["IPW"]


def test_compare_marks_the_affected_rows(cohort):
    estimators = {name: make_estimator(name) for name in ("PQB", "IPQW", "PL")}
    with recorded() as caught:
        result = pt.compare(
            estimators, cohort.X, cohort.y, pt.SurvivalProbability([1, 4]), n_replicates=2
        )
    assert categories(caught) == [pt.PositivityWarning]
    assert str(caught[0].message).startswith("PQB: Follow-up")
    assert result.summary()["warning"].tolist() == ["", "PositivityWarning"] * 2 + ["", ""]


def test_compare_refuses_what_it_cannot_compare():
    cohort = make_cohort(200, random_state=0)
    estimators = {"all": pt.PLEstimator(start_time=0.1), "late": pt.PLEstimator(start_time=0.5)}
    with pytest.raises(ValueError, match="different populations"):
        pt.compare(estimators, None, cohort.y, AT_ONE, n_replicates=2).differences()
    with pytest.raises(TypeError, match="must be a dict"):
        pt.compare([pt.PLEstimator()], None, cohort.y, AT_ONE)
    with pytest.raises(TypeError, match="one of this package's estimators"):
        pt.compare({"class": pt.PLEstimator}, None, cohort.y, AT_ONE)
    with pytest.raises(ValueError, match="estimator named 'bad'"):
        pt.compare({"bad": pt.PQBEstimator()}, cohort.X, cohort.y, AT_ONE)
