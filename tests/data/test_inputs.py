"""Inputs that trip survival software: right values, harmless variations, and clear errors."""

import copy
import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from sklearn.compose import make_column_selector
from sksurv.util import Surv

import sklearn_proxtrunc as pt

from ..helpers import (
    AT_ONE,
    ESTIMATORS,
    ROLES,
    TIMES,
    assert_close,
    ignore_diagnostics,
    make_estimator,
    outcome,
    random_weights,
    uncensored,
)

D = outcome([0, 0, 1, 1], [2, 3, 4, 5], [1, 1, 1, 0])
WITH_COLUMNS = [*ESTIMATORS[:3], "EntryCox"]


def survival(estimator, y, times, weight=None):
    return estimator.fit(None, y, weight).estimate(pt.SurvivalProbability(times))


@pytest.fixture(params=["PL", "PEB"])
def limit(request):
    """The estimators that equal product-limit whatever the censoring."""
    return make_estimator(request.param, {"covariates": []})


# The entry model's curve is exp(-H), so it has other values than product-limit's in tiny cohorts.
@pytest.fixture(params=ESTIMATORS[:-1])
def unadjusted(request):
    return make_estimator(request.param, {"covariates": []})


class TestValues:
    def test_entry_tied_with_a_death(self, limit):
        y = outcome([0, 0, 3, 3, 1], [3, 7, 5, 8, 6], [1, 0, 1, 0, 1])
        assert_close(survival(limit, y, [3, 5, 6]), [2 / 3, 1 / 2, 1 / 3], 1e-12)

    def test_entry_equal_to_exit(self, limit):
        y = outcome([0, 0, 1, 4], [5, 6, 8, 4], [1, 1, 0, 1])
        with pytest.warns(UserWarning, match=r"Dropped 1 row \(position 3\)"):
            values = survival(limit, y, [4, 5, 6])
        assert_close(values, [1, 2 / 3, 1 / 3], 1e-12)

    @pytest.mark.parametrize("name", ESTIMATORS[:4])
    def test_risk_set_empties(self, name):
        y = outcome([0, 3, 3, 4], [2, 6, 7, 9], [1, 1, 1, 0])
        estimator = make_estimator(name, {"covariates": []})
        with pytest.warns(pt.PositivityWarning, match="start_time=3 "):
            assert_close(survival(estimator, y, 1), 1, 1e-12)
        for time in (2, 3):
            with pytest.raises(ValueError, match="Nobody is left at risk at time 2.*start_time=3 "):
                estimator.estimate(pt.SurvivalProbability(time))
        estimator.set_params(start_time=0)
        with pytest.warns(pt.PositivityWarning, match="start_time=3 "):
            assert_close(survival(estimator, y, [1, 3]), [1, 0], 1e-12)

    def test_start_time_bridges_the_gap(self, limit):
        y = outcome([0, 3, 3, 4], [2, 6, 7, 9], [1, 1, 1, 0])
        assert_close(survival(limit.set_params(start_time=3), y, [6, 7]), [2 / 3, 1 / 3], 1e-12)

    @pytest.mark.parametrize("name", ESTIMATORS[:4])
    def test_round_off_is_a_tie(self, name):
        y = outcome([0, 0, 0.3, 0.3], [0.1 + 0.2, 1, 1, 1], [1, 0, 0, 0])
        assert_close(survival(make_estimator(name, {"covariates": []}), y, [0.3, 0.5]), 0.5, 1e-12)

    def test_late_origin(self, limit):
        y = outcome(D["entry"] + 60, D["time"] + 60, D["event"])
        assert survival(limit, y, 30) == 1
        assert_close(limit.estimate(pt.RestrictedMean(64.5)), 63.375, 1e-12)

    def test_integer_times_asked_at_fractions(self, unadjusted):
        y = pd.DataFrame(D).astype(int)
        assert_close(survival(unadjusted, y, [2.25, 2.75]), [0.75, 0.75], 1e-12)

    def test_weights_are_positional_and_free_of_scale(self, limit):
        weight, at = np.array([1, 9, 1, 1]), pt.SurvivalProbability([2, 3, 4])
        results = [
            pt.bootstrap(limit, None, D, at, sample_weight=w, random_state=0)
            for w in (weight, 10 * weight, pd.Series(weight, index=[2, 0, 3, 1]))
        ]
        for result in results:
            assert_close(result.estimate, [11 / 12, 1 / 6, 1 / 12], 1e-12)
            assert_close(result.conf_int(), results[0].conf_int(), 1e-12)

    def test_median_on_a_plateau(self, unadjusted):
        y = outcome(0, np.arange(1, 7), np.ones(6))
        assert unadjusted.fit(None, y).estimate(pt.Quantile(0.5)) == 3

    def test_quantile_never_reached(self, limit):
        assert limit.fit(None, D).estimate(pt.Quantile(0.9)) == np.inf

    def test_curve_ends_at_exactly_zero(self, unadjusted):
        y = outcome(0, [1, 2, 3], [1, 1, 1])
        assert survival(unadjusted, y, [3, 10], [0.1, 0.7, 0.3]).tolist() == [0, 0]

    @pytest.mark.parametrize(
        ("time", "event", "weights"),
        [
            ([2, 2, 3, 4], [1, 0, 1, 1], [1, 0, 1.5, 1.5]),
            ([1, 2, 3, 3], [1, 0, 1, 0], [1, 0, 1.5, 0]),
        ],
    )
    def test_censoring_weights_at_ties(self, time, event, weights):
        assert_close(
            pt.CensoringWeighter().fit_transform(outcome(0, time, event))[:, 0], weights, 1e-12
        )

    def test_numbers_at_risk(self):
        y = outcome([1, 1, 3, 3, 3], [4, 5, 6, 7, 8], np.ones(5))
        assert pt.numbers_at_risk(y, [0, 2, 3.5, 4]).tolist() == [0, 2, 5, 5]

    @ignore_diagnostics
    @pytest.mark.parametrize("name", [*ESTIMATORS[:5], "EntryCox"])
    def test_nobody_has_the_event(self, name, cohort):
        y = outcome(cohort.y["entry"], cohort.y["time"], np.zeros(len(cohort.y)))
        fit = make_estimator(name).fit(cohort.X, y)
        assert fit.estimate(TIMES).tolist() == [1, 1, 1]
        assert fit.estimate(pt.Quantile(0.5)) == np.inf

    def test_horizon_at_which_everyone_left_is_censored(self, unadjusted):
        y = outcome(0, [1, 2, 5, 5], [1, 1, 0, 0])
        expected = 0 if isinstance(unadjusted, pt.NaiveEstimator) else 0.5
        assert_close(survival(unadjusted, y, 5), expected, 1e-12)

    def test_one_subject(self, unadjusted):
        assert survival(unadjusted, outcome([1], [2], [1]), [1.5, 2]).tolist() == [1, 0]


@pytest.fixture(scope="module")
def table(cohort):
    """Values that every dtype below holds exactly, or as short decimals."""
    df = (cohort.X * 64).round() / 64
    return df.assign(
        entry=np.floor(cohort.y["entry"] * 100) / 100,
        time=np.ceil(cohort.y["time"] * 100) / 100,
        event=cohort.y["event"],
    )


def read_only(df):
    array = df.to_records(index=False)
    array.flags.writeable = False
    return array


VARIATIONS = {
    "shuffled": lambda df: df.sample(frac=1, random_state=0),
    "text index": lambda df: df.set_axis([f"id{i % 7}" for i in range(len(df))]),
    "columns reordered": lambda df: df.iloc[:, ::-1],
    "polars": pl.from_pandas,
    "polars float32": lambda df: pl.from_pandas(df).cast(pl.Float32),
    "read-only records": read_only,
    "float32": lambda df: df.astype(np.float32),
    "nullable": lambda df: df.convert_dtypes(),
    "arrow": lambda df: df.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda df: df.astype(object),
    "integer events": lambda df: df.astype({"event": np.uint8}),
    "float events": lambda df: df.astype({"event": float}),
    "integer columns": lambda df: df.assign(w1=(df["w1"] * 64).astype(np.int16)),
    "other units": lambda df: df.assign(w1=df["w1"] * 1e6 + 5e7, w2=-df["w2"] * 1e-6),
    "junk with no role": lambda df: df.assign(
        note="n/a, see file", gap=np.nan, day=pd.Timestamp(0)
    ),
}


class TestSameAsClean:
    @pytest.mark.parametrize("variation", VARIATIONS)
    def test_table_variations(self, estimator, table, variation):
        expected = estimator.fit(table, table).estimate(TIMES)
        varied = VARIATIONS[variation](table)
        assert_close(estimator.fit(varied, varied).estimate(TIMES), expected, 1e-9)

    @pytest.mark.parametrize("name", WITH_COLUMNS)
    @pytest.mark.parametrize("container", [np.array, np.ndarray.tolist, sparse.csr_array])
    def test_arrays_with_roles_by_position(self, name, cohort, container):
        X = container(cohort.X.to_numpy())
        by_position = make_estimator(name, dict(zip(ROLES, [[0], [1], [-1]], strict=True)))
        expected = make_estimator(name).fit(cohort.X, cohort.y).estimate(TIMES)
        assert_close(by_position.fit(X, cohort.y).estimate(TIMES), expected, 1e-12)

    @pytest.mark.parametrize("frame", [pd.DataFrame, pl.from_pandas])
    def test_odd_names_and_selectors(self, cohort, frame):
        X = frame(cohort.X.set_axis(["force de préhension", "años (años)", "z__1 x"], axis=1))
        estimator = pt.PQBEstimator(
            truncation_proxies="force de préhension",
            event_proxies=lambda X: [X.columns[1]],
            covariates=make_column_selector("^z__"),
        )
        expected = make_estimator("PQB").fit(cohort.X, cohort.y).estimate(TIMES)
        assert_close(estimator.fit(X, cohort.y).estimate(TIMES), expected, 1e-12)

    @pytest.mark.parametrize("name", WITH_COLUMNS)
    @pytest.mark.parametrize("role", ROLES)
    def test_constant_and_duplicated_columns(self, name, role, cohort):
        X = cohort.X.assign(constant=0.1, level="same", twin=3 * cohort.X[ROLES[role][0]] - 1)
        padded = make_estimator(name, ROLES | {role: ["constant", "twin", *ROLES[role], "level"]})
        expected = make_estimator(name).fit(X, cohort.y).estimate(TIMES)
        assert_close(padded.fit(X, cohort.y).estimate(TIMES), expected, 1e-9)

    @ignore_diagnostics
    @pytest.mark.parametrize("name", WITH_COLUMNS)
    def test_categories_in_any_coding(self, name, cohort):
        # The rare level is absent from many risk sets, where the coding could matter.
        group = pd.cut(cohort.X["z"], [-1, 0.4, 1.5, 9], labels=["low", "mid", "a rare one"])
        dummies = pd.get_dummies(group)
        X = cohort.X.assign(
            category=group, text=group.astype(str), code=group.cat.rename_categories([3, 1, 2])
        )
        X = X.join(dummies)
        values = [
            make_estimator(name, ROLES | {"covariates": columns})
            .fit(frame, cohort.y)
            .estimate(TIMES)
            for columns in (["category"], ["text"], ["code"], list(dummies), list(dummies)[1:])
            for frame in (X, pl.from_pandas(X.astype({"code": str})).cast({"code": pl.Categorical}))
        ]
        assert np.ptp(values, axis=0).max() < 1e-8

    def test_nobody_censored(self, estimator, cohort):
        y = outcome(cohort.y["entry"], cohort.event_time, np.ones(len(cohort.y)))
        expected = cohort.truth(AT_ONE) + (
            0.26 if estimator.__class__.__name__[:2] in ("KM", "Na") else 0
        )
        assert_close(estimator.fit(cohort.X, y).estimate(AT_ONE), expected, 0.12)

    @pytest.mark.parametrize("name", ["PQB", "IPQW", "PL"])
    def test_nobody_truncated_is_kaplan_meier(self, name, tied):
        y = outcome(0, tied.y["time"], tied.y["event"])
        expected = pt.KMEstimator().fit(None, y).estimate(TIMES)
        options = {} if name == "PL" else {"censoring": pt.CensoringWeighter()}
        fit = make_estimator(name, **options).fit(tied.X, y)
        assert_close(fit.estimate(TIMES), expected, 1e-12)

    def test_nobody_truncated_or_censored_is_the_sample_mean(self, estimator, cohort):
        y = uncensored(outcome(0, cohort.y["time"], cohort.y["event"]))
        if isinstance(estimator, pt.PEBEstimator):
            estimator.set_params(bridge=pt.BridgeProcessRegressor())
        # These two average a model's predictions, so they agree only closely.
        tolerance = (
            0.005 if isinstance(estimator, pt.PEBEstimator | pt.EntryCoxEstimator) else 1e-12
        )
        assert_close(estimator.fit(cohort.X, y).estimate(AT_ONE), np.mean(y["time"] > 1), tolerance)

    def test_zero_weight_drops_the_row_whatever_it_holds(self, estimator, cohort):
        weight = random_weights(len(cohort.y)) * (np.arange(len(cohort.y)) % 5 > 0)
        kept = weight > 0
        expected = estimator.fit(cohort.X[kept], cohort.y[kept], weight[kept]).estimate(TIMES)
        X = cohort.X.assign(z=cohort.X["z"].where(kept))
        assert_close(estimator.fit(X, cohort.y, weight).estimate(TIMES), expected, 1e-12)

    def test_no_call_changes_its_arguments(self, estimator, cohort):
        given = cohort.X.copy(), cohort.y.copy(), random_weights(len(cohort.y))
        X, y, weight = copy.deepcopy(given)
        before = repr(estimator)
        pt.bootstrap(estimator, X, y, TIMES, sample_weight=weight, n_replicates=2)
        assert not hasattr(estimator, "diagnostics_")
        estimator.fit(X, y, weight).estimate(TIMES)
        assert all(map(np.array_equal, (X, y, weight), given))
        assert repr(estimator) == before


DATES = pd.Series(pd.date_range("2020", periods=4))
BAD_OUTCOMES = [
    ({"time": [2, 3, 0.5, 0.5]}, r"positions 2, 3.*same clock.*not the time since entry"),
    ({"event": [1, 2, 2, 1]}, r"are 1 \(2\), 2 \(2\).*boolean"),
    ({"event": ["dead", "alive", "dead", "dead"]}, r"'alive' \(1\), 'dead' \(3\).*boolean"),
    ({"event": [1, None, 0, 1]}, r"`event` is missing in 1 row \(position 1\)"),
    ({"time": DATES}, "`time` holds dates.*numbers on one clock"),
    ({"time": DATES.dt.tz_localize("UTC")}, "`time` holds dates"),
    ({"entry": DATES - DATES}, "`entry` holds dates or durations"),
    ({"time": [datetime.date(2020, 1, 1)] * 4}, "`time` holds dates"),
    ({"time": ["2", "3,5", "4", "5"]}, "`time` holds text, such as '3,5'.*decimal="),
    ({"time": [2, np.nan, 4, 5]}, r"`time` is missing in 1 row \(position 1\)"),
    ({"time": pd.array([2, None, 4, 5], dtype="Int64")}, "`time` is missing"),
    ({"time": [2, 3, np.inf, 5]}, r"`time` is infinite in 1 row \(position 2\)"),
    ({"entry": [-1, 0, 1, 1]}, r"`entry` is negative in 1 row \(position 0\)"),
]


class TestErrors:
    @pytest.mark.parametrize(("change", "message"), BAD_OUTCOMES)
    def test_bad_outcomes(self, unadjusted, change, message):
        y = pd.DataFrame(D).assign(**change)
        with pytest.raises((ValueError, TypeError), match=message):
            unadjusted.fit(None, y)
        with pytest.raises((ValueError, TypeError), match=message):
            pt.make_outcome(**y)

    @pytest.mark.parametrize(
        ("weight", "message"),
        [
            ([1, -1, 1, 1], r"`sample_weight` is negative in 1 row \(position 1\)"),
            ([1, 1, np.nan, 1], "`sample_weight` is missing"),
            ([0, 0, 0, 0], "zero in all 4 rows"),
            ([1, 1], "2 values but there are 4 rows"),
        ],
    )
    def test_bad_weights(self, unadjusted, weight, message):
        with pytest.raises(ValueError, match=message):
            unadjusted.fit(None, D, weight)

    @pytest.mark.parametrize("name", WITH_COLUMNS)
    @pytest.mark.parametrize("frame", [pd.DataFrame, pl.from_pandas])
    @pytest.mark.parametrize(
        ("column", "message"),
        [
            (lambda z: z.where(z.index > 2), "'z' is missing.* 3 rows.*impute.*Dropping.*assumes"),
            (lambda z: z.gt(1).map({True: "a", False: "b"}).where(z.index > 0), "'z' is missing"),
            (lambda z: z.where(z.index > 0, np.inf), "'z' is infinite"),
            (lambda z: z.map("{:.1f}".format).str.replace(".", ","), "'z' holds numbers as text"),
            (lambda z: z.astype(str).where(z.index > 0, "n/a"), "numbers as text, such as 'n/a'"),
            (lambda z: [f"P{i}" for i in z.index], "'z' has 800 different values.*identifier"),
            (lambda z: pd.to_datetime(z.index), "'z' holds dates"),
        ],
    )
    def test_bad_columns(self, name, frame, column, message, cohort):
        X = frame(cohort.X.assign(z=column(cohort.X["z"])))
        with pytest.raises((ValueError, TypeError), match=message):
            make_estimator(name).fit(X, cohort.y)

    @pytest.mark.parametrize("kind", [pt.PQBEstimator, pt.PEBEstimator])
    @pytest.mark.parametrize(
        ("roles", "message"),
        [
            ({"truncation_proxies": "W_1"}, "'W_1', which X does not have.*closest match is 'w1'"),
            (
                {"covariates": make_column_selector("^z__")},
                "`covariates` selects no column.*match is 'z'",
            ),
            ({"covariates": ["z", "w2"]}, "'w2' is in both `event_proxies` and `covariates`"),
            ({"covariates": [7]}, "position 7, but X has 3 columns"),
            ({"covariates": [0.5]}, "names, not their values"),
            ({"event_proxies": None}, "Both are needed: the hidden factor"),
            (dict.fromkeys(ROLES), r"No column has a role.*covariates=\[\]"),
        ],
    )
    def test_bad_roles(self, kind, roles, message, cohort):
        with pytest.raises((ValueError, TypeError), match=message):
            kind(**ROLES | roles).fit(cohort.X, cohort.y)

    def test_names_lost_in_a_pipeline(self, cohort):
        with pytest.raises(ValueError, match="no column names.*set_output"):
            make_estimator("PQB").fit(cohort.X.to_numpy(), cohort.y)

    @pytest.mark.parametrize("field", ["entry", "time", "event"])
    def test_outcome_among_the_covariates(self, table, field):
        with pytest.raises(ValueError, match=f"'copy' in `covariates` is the outcome's `{field}`"):
            pt.IPQWEstimator().fit(table[["z"]].assign(copy=table[field]), table)

    def test_names_in_place_of_values(self):
        with pytest.raises(TypeError, match=r"Pass df\['age_out'\]"):
            pt.make_outcome(entry="age_in", time="age_out", event="died")

    def test_categories_that_differ_only_in_spelling(self, cohort):
        X = pd.DataFrame({"sex": ["male", "Male", " male", "\uff4dale", "female"] * 160})
        with pytest.warns(UserWarning, match="has 'Male', 'male', which count as different"):
            fit = pt.IPQWEstimator().fit(X, cohort.y)
        assert fit.bridge_columns_.tolist() == ["sex=female", "sex=male"]
        pt.IPQWEstimator().fit(X.astype("category"), cohort.y)

    @pytest.mark.parametrize("y", [Surv.from_arrays([1, 0], [1, 2]), np.ones((2, 3)), None])
    def test_outcome_without_entry(self, unadjusted, y):
        with pytest.raises((ValueError, TypeError), match="make_outcome.*entry=0"):
            unadjusted.fit(None, y)

    @pytest.mark.parametrize("name", ESTIMATORS[:5])
    @pytest.mark.parametrize(
        "estimand",
        [pt.SurvivalProbability([2, 6]), pt.RestrictedMean(6), pt.Expectation(np.sign, 6)],
    )
    def test_time_past_follow_up(self, name, estimand):
        fit = make_estimator(name, {"covariates": []}).fit(None, D)
        with pytest.raises(ValueError, match=r"last time that can be asked for is 5\."):
            fit.estimate(estimand)

    def test_counts(self, unadjusted):
        with pytest.raises(ValueError, match="X has 3 rows but y has 4"):
            unadjusted.fit(np.ones((3, 1)), D)
        with pytest.raises(ValueError, match="start_time=9 leaves 0 of 4 rows"):
            unadjusted.set_params(start_time=9).fit(None, D)

    @pytest.mark.parametrize("name", WITH_COLUMNS)
    def test_too_many_columns(self, name):
        with pytest.raises(ValueError, match="257 columns, and the limit is 256"):
            make_estimator(name, {"covariates": range(257)}).fit(np.ones((4, 257)), D)
