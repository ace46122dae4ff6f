"""What an estimator requires of a bridge learner, and the tests of that."""

import copy
import inspect
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sksurv.base import SurvivalAnalysisMixin

from .._data.cohort import Cohort
from .._survival.censoring_weighter import CensoringWeighter
from .._utils.concerns import gathering
from .._utils.typing import Array, Floats, Positions
from .columns import match_columns

# The keyword of `fit` that tells a learner which equation to solve, and who passes it.
_EQUATIONS = {
    "truncation": ("censoring", "PQBEstimator and IPQWEstimator"),
    "event": ("horizon", "PEBEstimator"),
}


def offered_equations(learner: Any) -> list[str]:
    """List the equations whose keyword a learner's `fit` names."""
    fit = getattr(learner, "fit", None)
    parameters = inspect.signature(fit).parameters if callable(fit) else {}
    return [name for name, (keyword, _) in _EQUATIONS.items() if keyword in parameters]


def has_method(model: Any, name: str) -> bool:
    """Look for a method, which one such as StackingRegressor may hide until it is fitted."""
    return hasattr(model, name) or hasattr(type(model), name)


def kind_of_model(model: Any) -> str | None:
    """Say whether something is a "survival" model, "regressor", "classifier" or "transformer"."""
    if isinstance(model, Pipeline):
        return kind_of_model(model.steps[-1][1])
    if isinstance(model, SurvivalAnalysisMixin):
        return "survival"
    if hasattr(model, "estimator") and hasattr(model, "cv"):
        return kind_of_model(model.estimator)
    if not isinstance(model, BaseEstimator):
        return None
    if hasattr(model, "transform") and not has_method(model, "predict"):
        return "transformer"
    return get_tags(model).estimator_type


def _redirect(learner: Any) -> None:
    """Tell someone who passed an off-the-shelf model as the bridge where it does plug in."""
    name = type(learner).__name__
    kind = kind_of_model(learner)
    if kind == "regressor":
        raise TypeError(
            f"{name} is an ordinary regressor, which cannot solve a bridge's equation by itself. "
            f"Wrap it: bridge=LearnedBridgeRegressor({name}(...))."
        )
    if kind == "survival":
        raise TypeError(
            f"{name} cannot be a bridge learner: scikit-survival's models cannot see the entry "
            "times, so they keep the bias of delayed entry. For boosting or a forest, wrap an "
            "ordinary regressor, as in bridge=LearnedBridgeRegressor(RandomForestRegressor()). For "
            "a Cox model with delayed entry, use CoxBridgeRegressor()."
        )
    if kind == "transformer":
        raise TypeError(
            f"{name} is a transformer. To fit the bridge on its features, pass "
            f"bridge=SieveBridgeRegressor(basis={name}(...))."
        )


def check_signatures(learner: Any, equation: str) -> None:
    """Refuse a learner that could not be cloned or called, before any work is done."""
    if isinstance(learner, type):
        raise TypeError(f"`bridge` is a class. Pass an instance: {learner.__name__}().")
    (keyword, users) = _EQUATIONS[equation]
    contract = (
        f"For {users}, a bridge learner is a scikit-learn estimator with fit(self, X, y, *, "
        f"instruments, {keyword}, sample_weight=None) and predict(self, X, times)."
    )
    offered = offered_equations(learner)
    if len(offered) == 2:
        contract += (
            " One that solves both equations gives `censoring` and `horizon` the default None."
        )
    elif offered and equation not in offered:
        contract += f" This one solves the {offered[0]} bridge, for {_EQUATIONS[offered[0]][1]}."
    fault = _find_fault(learner, keyword)
    if fault is None:
        return
    if not offered:
        _redirect(learner)
    raise TypeError(f"{fault} {contract}")


def _find_fault(learner: Any, keyword: str) -> str | None:
    """Say why a learner cannot be called as the contract calls it, if it cannot."""
    name = type(learner).__name__
    calls = {"fit": ["instruments", keyword, "sample_weight"], "predict": []}
    for method, keywords in calls.items():
        if not callable(getattr(learner, method, None)):
            return f"The bridge learner {learner!r} has no `{method}` method."
        signature = inspect.signature(getattr(learner, method))
        try:
            signature.bind(None, None, **dict.fromkeys(keywords))
        except TypeError as error:
            return f"{name}.{method}{signature} does not fit: {error}."
    if not hasattr(learner, "get_params"):
        return f"{name} cannot be cloned. Let it inherit from sklearn.base.BaseEstimator."
    return None


class LearnerCall(NamedTuple):
    """The arguments of a learner's `fit`, with their rows in the user's order."""

    X: Floats
    y: Array
    instruments: Floats
    sample_weight: Floats
    equation: dict[str, Any]  # its `censoring` or its `horizon`

    @classmethod
    def of(
        cls, cohort: Cohort, X: Floats, instruments: Floats, weight: Floats, **equation: Any
    ) -> "LearnerCall":
        """Put a cohort's rows back in the user's order."""
        order = np.argsort(cohort.rows)
        outcome = cohort.to_outcome()[order]
        return cls(X[order], outcome, instruments[order], weight[order], equation)

    def fit(self, learner: Any) -> Any:
        """Fit a copy of a learner."""
        fitted = clone(learner)
        # A stored estimator's learner keeps the penalty with which its other horizons were fitted.
        if settled := getattr(learner, "_settled", None):
            fitted._settled = settled
        fitted.fit(
            self.X.copy(),
            self.y.copy(),
            instruments=self.instruments.copy(),
            sample_weight=self.sample_weight.copy(),
            **self.equation,
        )
        return fitted


def predict_by_contract(
    learner: Any, cohort: Cohort, X: Floats, times: Floats, *, may_vanish: bool = False
) -> Floats:
    """Predict for the rows that a learner was fitted to, in the order in which it saw them."""
    order = np.argsort(cohort.rows)
    values = np.empty(len(cohort))
    values[order] = predict_bridge(learner, X[order], times[order], may_vanish=may_vanish)
    return values


def predict_bridge(learner: Any, X: Floats, times: Floats, *, may_vanish: bool = False) -> Floats:
    """Call a learner's `predict`, and refuse values that cannot be weights.

    An event bridge `may_vanish` for everyone, at a horizon that nobody survives to.
    """
    values = np.asarray(learner.predict(X.copy(), times.copy()), dtype=np.float64)
    name = type(learner).__name__
    if values.shape != times.shape:
        raise ValueError(
            f"{name}.predict returned shape {values.shape}. It must return the bridge at "
            f"(times[i], X[i]) for each row, with shape {times.shape}."
        )
    n_bad = np.count_nonzero(~(np.isfinite(values) & (values >= 0)))
    if n_bad or not (may_vanish or values.any()):
        problem = f"{n_bad} NaN, infinite or negative values" if n_bad else "nothing but zeros"
        raise ValueError(
            f"{name}.predict returned {problem}. A bridge is a weight, like an inverse "
            "probability: keep it finite and positive, for example with numpy.clip."
        )
    return values


def ignored_inputs(fitted: Any, call: LearnerCall) -> list[str]:
    """Name the inputs that can be changed with no effect on a learner that `call` has fitted."""
    times = np.append(call.y["entry"], call.y["time"])
    twice = np.vstack([call.X, call.X])
    expected = predict_bridge(fitted, twice, times, may_vanish=True)
    ignored = []
    for name, changed in _changed_calls(call).items():
        try:
            with gathering():
                values = predict_bridge(changed.fit(fitted), twice, times, may_vanish=True)
        except Exception:  # a learner that fails on the changed input has read it
            continue
        if np.allclose(values, expected, rtol=1e-9, atol=0):
            ignored.append(name)
    return ignored


def _changed_calls(call: LearnerCall) -> dict[str, LearnerCall]:
    """Move the entries halfway to the first, and shuffle the instruments that are not in X."""
    calls = {}
    entry = call.y["entry"]
    if np.ptp(entry) > 0:
        earlier = call.y.copy()
        earlier["entry"] = (entry + entry.min()) / 2
        calls["the entry times"] = call._replace(y=earlier)

    _, shared = match_columns(call.X, call.instruments)
    if len(shared) < call.instruments.shape[1]:
        shuffled = np.random.default_rng(0).permutation(call.instruments)
        shuffled[:, shared] = call.instruments[:, shared]
        calls["the instruments"] = call._replace(instruments=shuffled)
    return calls


def check_contract(
    learner: Any, equation: str, columns: Floats, tests: Floats, outcome: Array
) -> None:
    """Raise if a learner breaks a rule for one equation; `tests` are the instruments."""
    everyone = np.arange(len(outcome))
    times = outcome["time" if equation == "truncation" else "entry"]
    horizon = float(np.median(outcome["time"]))
    weight = np.random.default_rng(0).exponential(size=len(outcome))
    weighter = CensoringWeighter().fit(outcome)

    def fit(rows: Positions, weights: Floats) -> Any:
        fitted = clone(learner)
        parameters = fitted.get_params(deep=False)
        originals: list[Array] = [columns[rows], outcome[rows], tests[rows], weights[rows]]
        given = [array.copy() for array in originals]
        keyword: dict[str, Any] = {"horizon": horizon}
        if equation == "truncation":
            keyword = {"censoring": weighter.follow_up(outcome[rows])}
        result = fitted.fit(*given[:2], instruments=given[2], sample_weight=given[3], **keyword)
        _require(result is fitted, "`fit` must return self")
        _require(all(map(np.array_equal, given, originals)), "`fit` must not change its inputs")
        kept = all(
            value is parameters[name] for name, value in fitted.get_params(deep=False).items()
        )
        _require(kept, "`fit` must not change the parameters; store results as `name_`")
        return fitted

    def agrees(fitted: Any, expected: Floats) -> bool:
        return np.allclose(predict_bridge(fitted, columns, times), expected, rtol=1e-5, atol=0)

    fitted = fit(everyone, weight)
    values = predict_bridge(fitted, columns, times)
    _require(
        np.allclose(predict_bridge(fitted, columns[::-3], times[::-3]), values[::-3]),
        "`predict` must compute each value from its own row and time alone",
    )
    if equation == "event":
        anchor = horizon
        rule = "k must be 1 at the horizon"
    else:
        anchor = outcome["entry"].max() + times.max()
        rule = "b must be 1 after the last entry"
    _require(np.allclose(predict_bridge(fitted, columns, np.full(len(times), anchor)), 1), rule)
    _require(agrees(fit(everyone, weight), values), "refitting must agree; fix any `random_state`")
    _require(agrees(fit(everyone, 10 * weight), values), "the weights' scale must not matter")
    chosen = everyone % 3 > 0
    without_the_rest = predict_bridge(fit(everyone[chosen], weight), columns, times)
    _require(
        agrees(fit(everyone, weight * chosen), without_the_rest),
        "a zero `sample_weight` must equal dropping the row, as the bootstrap relies on weights",
    )
    try:
        restored = copy.deepcopy(fitted)  # as pickling does, but local classes may pass
    except TypeError as error:
        raise AssertionError(f"Broken contract: a fitted learner must pickle ({error}).") from error
    _require(agrees(restored, values), "a pickled learner must predict the same")


def _require(condition: bool, rule: str) -> None:
    if not condition:
        raise AssertionError(f"Broken contract: {rule}.")
