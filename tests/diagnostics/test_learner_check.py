"""The checks of a learner that the package did not write, and how often it is fitted."""

import pickle

import numpy as np
import pytest
from sklearn.base import BaseEstimator
from sklearn.kernel_approximation import Nystroem
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from ..helpers import (
    AT_ONE,
    INTERACTION_ROLES,
    BlindToEntry,
    Counted,
    OwnAdditiveBridge,
    assert_close,
    ignore_diagnostics,
    make_estimator,
    messages,
    outcome,
    recorded,
)

COARSE = {"max_steps": 40}
bridges = pytest.mark.parametrize("name", ["PEB", "PQB"])


@pytest.fixture(scope="module")
def paper():
    return make_cohort(3000, random_state=0)


def checks_of(estimator, cohort, **design):
    result = pt.check_assumptions(estimator, cohort.X, cohort.y, **design)
    return result.summary().set_index("check")


class BlindToInstruments(pt.BridgeProcessRegressor):
    def fit(self, X, y, *, instruments, censoring=None, horizon=None, sample_weight=None):
        options = {"censoring": censoring, "horizon": horizon, "sample_weight": sample_weight}
        return super().fit(X, y, **options)


@ignore_diagnostics
@bridges
def test_a_learner_that_ignores_entry_is_flagged_and_its_estimate_warns(name, paper):
    estimator = make_estimator(name, bridge=BlindToEntry(**COARSE))
    form = checks_of(estimator, paper).loc["form"]
    assert form["verdict"] == "flagged"
    assert form["ci_lower"] > 1
    assert "ignores the entry times" in form["finding"]
    with pytest.warns(pt.AssumptionWarning, match="wrong form"):
        estimator.fit(paper.X, paper.y).estimate(AT_ONE)


@ignore_diagnostics
@pytest.mark.parametrize("learner", [BlindToEntry(), BlindToInstruments()], ids=repr)
def test_a_learner_that_ignores_an_input_is_not_supported_even_in_a_tiny_cohort(learner):
    for seed in range(4):
        cohort = make_cohort(120, random_state=seed)
        form = checks_of(make_estimator("PEB", bridge=learner), cohort).loc["form"]
        assert form["verdict"] != "passed"
        assert "It ignores" in form["finding"]


@bridges
def test_a_sound_learner_is_not_flagged_and_each_check_names_its_bridge(name, paper):
    estimator = make_estimator(name, bridge=OwnAdditiveBridge(**COARSE))
    checks = checks_of(estimator, paper)
    assert checks.loc["form", "verdict"] == "passed"
    assert checks["ran_on"].to_dict() == {
        "entry": "the default sieve",
        "form": "the fitted bridge",
        "censoring": "no bridge",
        "onset": "the default sieve",
    }
    report = repr(pt.robustness(estimator, paper.X, paper.y, AT_ONE, n_replicates=4))
    assert "The entry and onset checks ran on the default sieve" in " ".join(report.split())
    assert checks_of(make_estimator("PEB"), paper).loc["entry", "ran_on"] == "the fitted bridge"


@ignore_diagnostics
@pytest.mark.parametrize(
    "basis",
    [FunctionTransformer(lambda X: X[:, 1:]), Nystroem(n_components=30, random_state=0)],
    ids=["with no proxy", "unstable"],
)
def test_a_poor_basis_is_flagged(basis, paper):
    bridge = pt.SieveBridgeRegressor(basis=basis, **COARSE)
    uncapped = checks_of(make_estimator("PEB", bridge=bridge, cap_weights=False), paper)
    assert uncapped.loc["form", "flagged"]
    # The sieve is unsteady in this cohort, so the blame may fall on another check.
    checks = checks_of(make_estimator("PEB", bridge=bridge), paper)
    assert checks.loc["form", "verdict"] != "passed"
    assert checks["flagged"].any()


def test_a_basis_that_beats_the_sieve_is_not_blamed_for_differing_from_it():
    cohort = make_cohort(4000, scenario="interactions", random_state=0)
    roles = INTERACTION_ROLES | {"covariates": ["z", "z1"]}
    products = PolynomialFeatures(2, interaction_only=True, include_bias=False)
    bridge = pt.SieveBridgeRegressor(basis=products, **COARSE)
    form = checks_of(make_estimator("PEB", roles, bridge=bridge), cohort).loc["form"]
    assert not form["flagged"]
    assert "SieveBridgeRegressor" not in form["advice"]


def test_a_learner_that_cannot_be_refitted_is_left_undecided():
    class NeedsEveryRow(OwnAdditiveBridge):
        def fit(self, X, y, *, instruments, horizon, sample_weight=None):
            if not sample_weight.all():
                raise ZeroDivisionError("no weight")
            return super().fit(X, y, instruments=instruments, horizon=horizon)

    cohort = make_cohort(1500, scenario="nonlinear", random_state=0)
    form = checks_of(make_estimator("PEB", bridge=NeedsEveryRow(**COARSE)), cohort).loc["form"]
    assert form["verdict"] == "inconclusive"
    assert "ZeroDivisionError" in form["finding"]


@pytest.mark.parametrize(
    ("learner", "said", "unsaid"),
    [
        (BlindToEntry(**COARSE), ["ignores the entry times", "the truth is 0.46"], "raise"),
        (BlindToInstruments(**COARSE), ["ignores the instruments"], "entry times"),
    ],
    ids=["entry", "instruments"],
)
def test_check_bridge_learner_warns_of_what_is_ignored(learner, said, unsaid):
    with recorded() as caught:
        assert pt.check_bridge_learner(learner) is None
    assert {warning.category for warning in caught} == {pt.AssumptionWarning}
    of_event_bridge = [line for line in messages(caught).splitlines() if "event bridge" in line]
    assert all(text in " ".join(of_event_bridge) for text in said)
    assert unsaid not in " ".join(of_event_bridge)


def test_check_bridge_learner_probes_the_users_own_data(cohort):
    X, instruments = cohort.X[["w1", "z"]], cohort.X[["w2", "z"]]
    with pytest.warns(pt.AssumptionWarning, match="ignores the instruments"):
        pt.check_bridge_learner(BlindToInstruments(), X, cohort.y, instruments=instruments)
    with recorded() as caught:
        pt.check_bridge_learner(BlindToInstruments(), X, cohort.y)
        pt.check_bridge_learner(pt.CoxBridgeRegressor())
    assert not caught


@ignore_diagnostics
@bridges
def test_one_estimate_or_one_point_of_the_curve_takes_at_most_14_fits(name):
    cohort = make_cohort(1000, scenario="nonlinear", random_state=0)
    estimator = make_estimator(name, bridge=Counted(**COARSE))
    Counted.n_fits = 0
    estimate = estimator.fit(cohort.X, cohort.y).estimate(AT_ONE)
    assert 10 <= Counted.n_fits <= 14
    Counted.n_fits = 0
    curve = estimator.fit(cohort.X, cohort.y).survival_function_
    assert abs(curve(1) - estimate) < 1e-12
    assert "StepFunction" in repr(curve)
    assert Counted.n_fits <= 14
    assert abs(pickle.loads(pickle.dumps(curve))(1) - estimate) < 0.01


class WrongHorizon(OwnAdditiveBridge):
    """It is right for horizon 0, and for no other."""

    def fit(self, X, y, *, instruments, horizon, sample_weight=None):
        options = {"horizon": 1.5 * horizon, "sample_weight": sample_weight}
        return super().fit(X, y, instruments=instruments, **options)


@ignore_diagnostics
def test_a_fault_that_spares_horizon_0_is_seen_as_a_clear_gap(paper):
    form = checks_of(make_estimator("PEB", bridge=WrongHorizon(**COARSE)), paper).loc["form"]
    assert form["pvalue"] < 0.001
    assert form["verdict"] != "passed"


class ConstantHazard(BaseEstimator):
    """An event bridge whose one rate reaches back before anyone was followed."""

    def fit(self, X, y, *, instruments, horizon, sample_weight=None):
        self.rate_ = sample_weight @ y["event"] / (sample_weight @ (y["time"] - y["entry"]))
        self.horizon_ = horizon
        return self

    def predict(self, X, times):
        return np.exp(self.rate_ * (times - self.horizon_))


@ignore_diagnostics
def test_a_learners_curve_does_not_depend_on_the_clocks_origin(cohort):
    estimator = make_estimator("PEB", bridge=ConstantHazard())
    times = np.array([[0, 0.5], [1, 1.5]])
    expected = estimator.fit(cohort.X, cohort.y).survival_function_(times)
    y = outcome(cohort.y["entry"] + 65, cohort.y["time"] + 65, cohort.y["event"])
    curve = estimator.fit(cohort.X, y).survival_function_
    assert expected.shape == (2, 2)
    assert_close(curve(times + 65), expected, 1e-9)
    assert curve(30) == 1


def fits_for_each_replicate(analysis):
    counts = []
    for n_replicates in (2, 4):
        Counted.n_fits = 0
        analysis(n_replicates=n_replicates, random_state=0)
        counts.append(Counted.n_fits)
    return (counts[1] - counts[0]) / 2


@ignore_diagnostics
@pytest.mark.parametrize(("name", "at_one", "in_figure"), [("PEB", 2, 9), ("PQB", 1, 1)])
def test_a_learner_is_fitted_once_for_all_factors_and_variants(name, at_one, in_figure, cohort):
    data = make_estimator(name, bridge=Counted(**COARSE)), cohort.X, cohort.y
    assert fits_for_each_replicate(lambda **few: pt.sensitivity(*data, AT_ONE, **few)) == at_one
    assert fits_for_each_replicate(lambda **few: pt.robustness(*data, AT_ONE, **few)) == at_one
    assert fits_for_each_replicate(lambda **few: pt.plot_survival(*data, **few)) == in_figure

    result = pt.sensitivity(*data, AT_ONE, n_replicates=2)
    Counted.n_fits = 0
    assert 0 < result.tipping_point(0.6) < 1
    assert Counted.n_fits == 0


@ignore_diagnostics
@bridges
def test_a_factor_has_the_same_numbers_alone_as_among_others(name, cohort):
    data = make_estimator(name, bridge=OwnAdditiveBridge(**COARSE)), cohort.X, cohort.y, AT_ONE
    options = {"n_replicates": 40, "random_state": 0}
    together = pt.sensitivity(*data, factors=[1.3, 1, 0], **options).summary()
    alone = pt.sensitivity(*data, factors=[0], **options).summary()
    columns = ["estimate", "std_error"]
    assert_close(together[columns].iloc[2], alone[columns].iloc[0], 1e-12)
    assert together["estimate"].is_monotonic_increasing
    assert together["std_error"].is_monotonic_decreasing
