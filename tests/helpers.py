import itertools
import json
import warnings
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator
from sksurv.functions import StepFunction
from sksurv.nonparametric import kaplan_meier_estimator

import sklearn_proxtrunc as pt

ROOT = Path(__file__).parents[1]
REAL_COHORTS = ROOT.parent / "shared" / "cohorts"
ROLES = {"truncation_proxies": ["w1"], "event_proxies": ["w2"], "covariates": ["z"]}
FLCHAIN_ROLES = {
    "truncation_proxies": ["sample_year"],
    "event_proxies": ["kappa", "lambda"],
    "covariates": ["sex"],
}
ESTIMATORS = ["PQB", "IPQW", "PEB", "PL", "KM", "Naive", "EntryCox"]
AT_ONE = pt.SurvivalProbability(1)
TIMES = pt.SurvivalProbability([0.5, 1, 2.25])

needs_real_cohorts = pytest.mark.skipif(not REAL_COHORTS.is_dir(), reason="no real cohorts here")
ignore_tied_entries = pytest.mark.filterwarnings("ignore:Many subjects enter at the same time")
ignore_diagnostics = pytest.mark.filterwarnings(
    "ignore::sklearn_proxtrunc.PositivityWarning", "ignore::sklearn_proxtrunc.WeakProxyWarning"
)


def make_estimator(name, roles=ROLES, **options):
    if name in ("IPQW", "EntryCox"):
        options["covariates"] = [column for role in roles.values() for column in role]
    elif name in ("PQB", "PEB"):
        options |= roles
    return getattr(pt, f"{name}Estimator")(**options)


def outcome(entry, time, event):
    return pt.make_outcome(entry=entry, time=time, event=event)


def uncensored(y):
    return outcome(y["entry"], y["time"], np.ones(len(y)))


def split_rows(cohort, cuts):
    """Give each person a new row at each of these times, as R's survSplit does."""
    y, parts = cohort.y, []
    for start, end in itertools.pairwise([0, *cuts, np.inf]):
        entry, time = np.maximum(y["entry"], start), np.minimum(y["time"], end)
        part = cohort.X.assign(entry=entry, time=time, event=y["event"] & (y["time"] <= end))
        parts.append(part[entry < time])
    df = pd.concat(parts)
    return df[list(cohort.X)], df[["entry", "time", "event"]]


def with_factor(side, factor, n_samples, random_state):
    """Simulate the paper's scenario with a sensitivity factor; return it and the true P(T > 1).

    On the "event" side the factor multiplies the hazard before entry. On the "entry" side it
    multiplies the reverse-time hazard of entry at times after the event.
    """
    rng, n = np.random.default_rng(random_state), max(5 * n_samples, 400_000)
    z, u = np.maximum(rng.normal(0.6, 0.45, (2, n)), 0)
    time, back = rng.exponential(size=(2, n)) / [0.25 + 0.3 * z + 0.6 * u, 0.1 + 0.25 * z + u]
    if side == "event":
        entry = np.maximum(2 - back, 0)
        time = np.where(time < factor * entry, time / factor, time + (1 - factor) * entry)
    else:
        after = np.maximum(2 - time, 0)
        entry = np.maximum(
            2 - np.where(back < factor * after, back / factor, back + (1 - factor) * after), 0
        )
    noise, lost = rng.normal(0, 0.25, (2, n)), entry + 2 * rng.weibull(2, n)
    X = pd.DataFrame(
        {"w1": 1.4 + 0.3 * z - 0.9 * u + noise[0], "w2": 0.6 - 0.2 * z + 0.5 * u + noise[1], "z": z}
    )
    seen = np.flatnonzero(entry < time)[:n_samples]
    y = outcome(entry[seen], np.minimum(time, lost)[seen], (time <= lost)[seen])
    return SimpleNamespace(X=X.iloc[seen], y=y), np.mean(time > 1)


def exposed(
    n_samples, random_state, *, effect=0.3, confounded=False, frailty=False, second_factor=False
):
    """Simulate variations on the scenario "exposure"; also return everyone, before truncation.

    `confounded` makes x depend on z, and `frailty` makes the hazards proportional.
    `second_factor` adds one that no proxy reflects, and that delays the exposed more.
    """
    rng = np.random.default_rng(random_state)
    n = 4 * n_samples
    z, u = np.maximum(rng.normal(0.6, 0.45, (2, n)), 0)
    x = (rng.random(n) < (1 / (1 + np.exp(1.5 - 2.5 * z)) if confounded else 0.5)).astype(float)
    rate = 0.1 + 0.5 * z + 0.9 * u + effect * x
    if frailty:
        rate = 0.25 * np.exp(0.5 * z + 1.3 * u + effect * x)
    entry_rate = 0.1 + 0.25 * z + u * (0.3 + 1.2 * x)
    if second_factor:
        v = np.maximum(rng.normal(0.6, 0.45, n), 0)
        rate = rate + 0.8 * v - 0.09
        entry_rate = entry_rate + v * (0.1 + 1.5 * x)
    time = rng.exponential(1 / rate)
    entry = np.maximum(2 - rng.exponential(1 / entry_rate), 0)
    lost = entry + 2 * rng.weibull(2, n)
    w1 = 1.4 + 0.3 * z - 0.9 * u + rng.normal(0, 0.25, n)
    w2 = 0.6 - 0.2 * z + 0.5 * u + rng.normal(0, 0.25, n)
    X = pd.DataFrame({"w1": w1, "w2": w2, "z": z, "x": x})
    seen = np.flatnonzero(entry < time)[:n_samples]
    y = outcome(entry[seen], np.minimum(time, lost)[seen], (time <= lost)[seen])
    return SimpleNamespace(X=X.iloc[seen], y=y, everyone=X.assign(u=u, time=time))


def standardised_difference(everyone, effect=0.3):
    """Return the true difference in P(T > 1) that `exposed` makes to some people."""
    return np.exp(-0.1 - 0.5 * everyone["z"] - 0.9 * everyone["u"]).mean() * np.expm1(-effect)


def random_weights(n, seed=0):
    return np.random.default_rng(seed).uniform(0.3, 3, n)


def flchain(min_age, max_age):
    """Prepare flchain as it was for the frozen results. The residuals make no sound analysis."""
    X, y = pt.datasets.load_flchain(min_age=min_age, max_age=max_age)
    X[["kappa", "lambda"]] = np.log(X[["kappa", "lambda"]])
    X = pt.Residualizer(columns=["kappa", "lambda"], on="age").fit_transform(X)
    followed = y["time"] > y["entry"]
    return X[followed], y[followed]


def read_real(name):
    return pd.read_csv(REAL_COHORTS / f"{name}.csv")


@contextmanager
def recorded():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


def categories(caught):
    return [warning.category for warning in caught]


def assert_close(actual, expected, tolerance):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=False)


def assert_survival_curve(function):
    assert function.x[0] == 0
    assert function.y[0] == 1
    assert (np.diff(function.x) > 0).all()
    assert (np.diff(function.y) <= 0).all()
    assert function.y[-1] >= 0


class TrueBridge(BaseEstimator):
    """The true 1 / G of the paper's scenario, for the columns (z, u)."""

    def fit(self, X, y, *, instruments, censoring, sample_weight=None):
        return self

    def predict(self, X, times):
        return np.exp((0.1 + 0.25 * X[:, 0] + X[:, 1]) * np.maximum(2 - times, 0))


class MarginalBridge(BaseEstimator):
    """The product-limit 1 / G, in pure Python; it uses every argument of the contract."""

    def __init__(self, power=1.0):
        self.power = power

    def fit(self, X, y, *, instruments, censoring, sample_weight=None):
        self.times_, jumps = np.unique(y["entry"])[1:], []
        for t in self.times_:
            c = sample_weight * ((y["entry"] <= t) & (t < y["time"])) / censoring(t)
            jumps.append(c.sum() / c[y["entry"] < t].sum())
        self.values_ = np.append(np.cumprod(jumps[::-1])[::-1], 1.0) ** self.power
        return self

    def predict(self, X, times):
        return self.values_[np.searchsorted(self.times_, times)]


class ProductLimitRatio(BaseEstimator):
    """The event bridge S(horizon) / S(t), from the product-limit curve."""

    def fit(self, X, y, *, instruments, horizon, sample_weight=None):
        self.times_ = np.unique(y["time"][y["event"]])
        at_risk = (y["entry"] < self.times_[:, None]) & (self.times_[:, None] <= y["time"])
        ending = y["event"] & (y["time"] == self.times_[:, None])
        self.levels_ = np.append(
            1, np.cumprod(1 - ending @ sample_weight / (at_risk @ sample_weight))
        )
        self.top_ = self.levels_[np.searchsorted(self.times_, horizon, "right")]
        return self

    def predict(self, X, times):
        return self.top_ / self.levels_[np.searchsorted(self.times_, times, "right")]


class OwnAdditiveBridge(pt.BridgeProcessRegressor):
    """The additive bridge as a user's learner, whose own `fit` has to be called."""

    def fit(self, X, y, *, instruments, censoring=None, horizon=None, sample_weight=None):
        options = {"censoring": censoring, "horizon": horizon, "sample_weight": sample_weight}
        return super().fit(X, y, instruments=instruments, **options)


class Counted(OwnAdditiveBridge):
    """It counts the fits of all its copies."""

    n_fits = 0

    def fit(self, X, y, *, instruments, censoring=None, horizon=None, sample_weight=None):
        Counted.n_fits += 1
        options = {"censoring": censoring, "horizon": horizon, "sample_weight": sample_weight}
        return super().fit(X, y, instruments=instruments, **options)


class Fragile(TrueBridge):
    """Fails in the replicates that give the first row more than `limit` times the mean weight."""

    def __init__(self, limit):
        self.limit = limit

    def fit(self, X, y, *, instruments, censoring, sample_weight=None):
        if sample_weight[0] > self.limit and np.ptp(sample_weight):
            raise ArithmeticError("too heavy")
        return self


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def expected_from_r(name):
    return json.loads((REAL_COHORTS / "expected_regression.json").read_text())[name]


def nhanes():
    df = read_real("nhanes_2003_2006")
    return df[df["time"] > df["entry"]].reset_index(drop=True)


NHANES_ROLES = {
    "nhanes_2003_2006": {
        "truncation_proxies": ["MobilityProblem"],
        "event_proxies": ["EducationAdult", "DrinkStatus"],
        "covariates": ["Race", "SmokeCigs", "Diabetes", "Gender", "BMI"],
    },
    "nhanes_2011_2014": {  # this file has no column of race
        "truncation_proxies": ["grip"],
        "event_proxies": ["education", "alcohol"],
        "covariates": ["ever_smoked", "diabetes", "male", "bmi"],
    },
}


def nhanes_with_roles(name):
    needed = [column for role in NHANES_ROLES[name].values() for column in role]
    return read_real(name).query("entry < time").dropna(subset=needed)


def messages(caught):
    return "\n".join(str(warning.message) for warning in caught)


INTERACTION_ROLES = ROLES | {"covariates": ["z", "z1", "z2", "z3", "z4", "z5"]}


class BlindToEntry(pt.BridgeProcessRegressor):
    """Either bridge, fitted as if everyone had been followed from the start."""

    def fit(self, X, y, *, instruments, censoring=None, horizon=None, sample_weight=None):
        y = outcome(np.zeros(len(y)), y["time"], y["event"])
        options = {"horizon": horizon, "sample_weight": sample_weight}
        return super().fit(X, y, instruments=instruments, **options)


class KaplanMeier(BaseEstimator):
    """An outside estimator that takes no weights: scikit-survival's curve with delayed entry."""

    def fit(self, X, y):
        times, survival = kaplan_meier_estimator(y["event"], y["time"], time_enter=y["entry"])
        self.survival_function_ = StepFunction(times, survival)
        return self


def untimed(study):
    return study.runs.drop(columns="seconds")


def expected_model(name):
    return json.loads((REAL_COHORTS / "expected_models.json").read_text())[name]


def followed(name):
    df = read_real(name)
    return df[df["time"] > df["entry"]].reset_index(drop=True)


def with_gaps(cohort, columns, seed=0):
    """Hide about 30% of each of some columns, more often after a late entry and an event."""
    rng = np.random.default_rng([seed, 7])
    late = cohort.y["entry"] > np.median(cohort.y["entry"])
    chance = 0.05 + 0.25 * late + 0.2 * cohort.y["event"]
    return cohort.X.assign(
        **{name: cohort.X[name].mask(rng.random(len(chance)) < chance) for name in columns}
    )


def linked_to_one_cause(n, seed):
    """Simulate late entrants with the same hazard as the others, but far more of cause 1.

    The incidence of that cause by time 1 is 0.45 (1 - exp(-1)) among all who would enter.
    """
    rng = np.random.default_rng(seed)
    late = rng.random(4 * n) < 0.5
    # Rounding lets some enter at 0, so that the first risk sets are not thin.
    entry = rng.uniform(0, np.where(late, 2, 0.5)).round(1)
    time = rng.exponential(size=4 * n)
    cause = np.where(rng.random(4 * n) < np.where(late, 0.8, 0.1), 1, 2)
    seen = np.flatnonzero(entry < time)[:n]
    y = pt.make_outcome(entry=entry[seen], time=time[seen], event=np.ones(n), cause=cause[seen])
    return pd.DataFrame({"z": rng.normal(size=n)}), y


def with_large_ratio(n, ratio, share, kind, seed):
    """Simulate an exposure `x` with no delayed entry; also return the true model's settings.

    The `kind` is "plain", or adds "strata", a competing "cause" or a second "covariate".
    """
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": 1.0 * (rng.random(n) < share), "z": rng.normal(size=n)})
    X["site"] = rng.integers(3, size=n)
    rate = ratio ** X["x"]
    model = {"predictors": ["x"], "horizon": 1.5}
    other = np.full(n, np.inf)
    if kind == "strata":
        rate = rate * (1 + X["site"])
        model["stratify"] = "site"
    elif kind == "cause":
        other = rng.exponential(1.5 / (1 + X["x"]))
        model["cause"] = 1
    elif kind == "covariate":
        rate = rate * np.exp(0.5 * X["z"])
        model["predictors"] = ["x", "z"]
    own = rng.exponential(1 / rate)
    time = np.minimum(own, other)
    lost = rng.exponential(3, n)
    cause = np.where(own < other, 1, 2)
    y = pt.make_outcome(entry=0, time=np.minimum(time, lost), event=time < lost, cause=cause)
    return X, y, model
