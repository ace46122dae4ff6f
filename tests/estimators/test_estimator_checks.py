"""scikit-learn's own checks, through subclasses that turn its numeric `y` into ours."""

import numpy as np
import pytest
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils import check_array
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

import sklearn_proxtrunc as pt

from ..helpers import ignore_diagnostics


def to_outcome(y):
    """Each row's outcome depends on that row's value alone."""
    if y is None:
        return None
    value = np.abs(np.asarray(y).ravel()).astype(float)
    return pt.make_outcome(entry=value / 2, time=value + 0.75, event=value % 3 != 2)


def first_column_as_outcome(X):
    return to_outcome(np.nan_to_num(check_array(X, ensure_all_finite=False)[:, 0]))


class Fits:
    def fit(self, X, y, sample_weight=None):
        return super().fit(X, to_outcome(y), sample_weight=sample_weight)


class Scores(Fits):
    def score(self, X, y, sample_weight=None):
        return super().score(X, to_outcome(y), sample_weight)


class Learns(Scores):
    def predict(self, X):
        return super().predict(X, 0.25)


class PQB(Scores, pt.PQBEstimator): ...


class IPQW(Scores, pt.IPQWEstimator): ...


class PEB(Scores, pt.PEBEstimator): ...


class Entry(Fits, pt.EntryCoxEstimator): ...


class PL(Fits, pt.PLEstimator): ...


class KM(Fits, pt.KMEstimator): ...


class Naive(Fits, pt.NaiveEstimator): ...


class Process(Learns, pt.BridgeProcessRegressor): ...


class Sieve(Learns, pt.SieveBridgeRegressor): ...


class Cox(Learns, pt.CoxBridgeRegressor): ...


class Regression(Scores, pt.PopulationCoxRegressor): ...


class Hazard(Scores, pt.PopulationHazardRegressor): ...


class Weighter(pt.CensoringWeighter):
    """Its input is the outcome, which here comes from the first column."""

    def fit(self, X, y=None, sample_weight=None):
        return super().fit(first_column_as_outcome(X), sample_weight=sample_weight)

    def transform(self, X):
        return super().transform(first_column_as_outcome(X))


ALL = slice(None)
CHECKED = [
    PQB(covariates=ALL),
    IPQW(),
    PEB(covariates=ALL),
    Entry(covariates=ALL),
    PL(),
    KM(),
    Naive(),
    Process(),
    Sieve(),
    Cox(),
    Regression(),
    Hazard(regressor=DecisionTreeRegressor(max_depth=2, random_state=0), n_cells=2),
    Weighter(),
    pt.Residualizer(columns=-1, on=0),
]


NOT_REPEATS = dict.fromkeys(
    [f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")],
    "Sampling weights are not repeats: shrinkage depends on the effective number of subjects.",
)
PREDICT_COUNTS_ROWS = {"check_estimators_nan_inf": "`predict` reads only the number of rows."}
NO_COLUMNS = {"check_estimators_empty_data_messages": "A bridge without columns is valid."}
NOT_FEATURES = dict.fromkeys(
    ["check_n_features_in", "check_n_features_in_after_fitting", "check_transformer_general"],
    "The transformer sees the three fields that the subclass builds, not the check's columns.",
)
EXPECTED_FAILURES = {
    PQB: NOT_REPEATS | PREDICT_COUNTS_ROWS,
    IPQW: NOT_REPEATS | PREDICT_COUNTS_ROWS,
    PEB: NOT_REPEATS | PREDICT_COUNTS_ROWS,
    Entry: PREDICT_COUNTS_ROWS
    | dict.fromkeys(NOT_REPEATS, "Repeats would move the ranks of entry, and be ties."),
    Process: NO_COLUMNS | NOT_REPEATS,
    Sieve: NO_COLUMNS | NOT_REPEATS,
    Cox: NO_COLUMNS
    | dict.fromkeys(NOT_REPEATS, "Repeats would be ties, which Efron's method splits."),
    Regression: dict.fromkeys(
        NOT_REPEATS, "The check has more columns than rows, which is refused."
    ),
    Hazard: dict.fromkeys(NOT_REPEATS, "Repeats would move the cells, which ignore the weights."),
    Weighter: NOT_FEATURES,
    pt.Residualizer: {
        "check_dtype_object": "It raises a ValueError that names the column, not a TypeError.",
        "check_fit2d_1feature": "With one column it says that `columns` and `on` must differ.",
    },
}


# The regressors find their predictors by name, and the others read no column.
FREE_OF_COLUMN_ORDER = (
    PL | KM | Naive | Weighter | pt.PopulationCoxRegressor | pt.PopulationHazardRegressor
)


def expected_failures(estimator):
    return EXPECTED_FAILURES.get(type(estimator), {})


@ignore_diagnostics
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks(CHECKED, expected_failed_checks=expected_failures, xfail_strict=True)
def test_estimator_checks(estimator, check):
    check(estimator)


@ignore_diagnostics
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "estimator", [e for e in CHECKED if not isinstance(e, FREE_OF_COLUMN_ORDER)], ids=repr
)
def test_column_names_are_checked_wherever_they_matter(estimator):
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)
