"""What an estimator requires of a bridge learner."""

import inspect
from typing import Any

import numpy as np
from sklearn.base import clone

from .._input.cohort import Cohort
from .._utils.typing import Floats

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


def check_signatures(learner: Any, equation: str) -> None:
    """Refuse a learner that could not be cloned or called, before any work is done."""
    if isinstance(learner, type):
        raise TypeError(f"`bridge` is a class. Pass an instance: {learner.__name__}().")
    name = type(learner).__name__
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
    calls = {"fit": ["instruments", keyword, "sample_weight"], "predict": []}
    for method, keywords in calls.items():
        if not callable(getattr(learner, method, None)):
            raise TypeError(f"The bridge learner {learner!r} has no `{method}` method. {contract}")
        signature = inspect.signature(getattr(learner, method))
        try:
            signature.bind(None, None, **dict.fromkeys(keywords))
        except TypeError as error:
            raise TypeError(
                f"{name}.{method}{signature} does not fit: {error}. {contract}"
            ) from None
    if not hasattr(learner, "get_params"):
        raise TypeError(
            f"{name} cannot be cloned. Let it inherit from sklearn.base.BaseEstimator. {contract}"
        )


def fit_by_contract(
    learner: Any, cohort: Cohort, X: Floats, instruments: Floats, weight: Floats, **equation: Any
) -> Any:
    """Fit a copy of a learner, which sees the rows in the user's order."""
    order = np.argsort(cohort.rows)
    fitted = clone(learner)
    outcome = cohort.to_outcome()[order]
    fitted.fit(
        X[order], outcome, instruments=instruments[order], sample_weight=weight[order], **equation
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
