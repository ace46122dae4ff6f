"""What an estimator requires of a bridge learner."""

import inspect
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sksurv.base import SurvivalAnalysisMixin

from .._input.cohort import Cohort
from .._utils.typing import Array, Floats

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
    if hasattr(model, "transform") and not hasattr(model, "predict"):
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
