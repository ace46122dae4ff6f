"""What an estimator requires of a bridge learner."""

import inspect
from typing import Any

import numpy as np

from .._utils.typing import Floats

_CONTRACT = (
    "A bridge learner is a scikit-learn estimator with "
    "fit(self, X, y, *, instruments, censoring, sample_weight=None) and predict(self, X, times)."
)
_CALLS = {
    "fit": dict.fromkeys(["instruments", "censoring", "sample_weight"]),
    "predict": {},
}


def check_signatures(learner: Any) -> None:
    """Refuse a learner that could not be cloned or called, before any work is done."""
    if isinstance(learner, type):
        raise TypeError(f"`bridge` is a class. Pass an instance: {learner.__name__}().")
    name = type(learner).__name__
    for method, keywords in _CALLS.items():
        if not callable(getattr(learner, method, None)):
            raise TypeError(f"The bridge learner {learner!r} has no `{method}` method. {_CONTRACT}")
        signature = inspect.signature(getattr(learner, method))
        try:
            signature.bind(None, None, **keywords)
        except TypeError as error:
            raise TypeError(
                f"{name}.{method}{signature} does not fit: {error}. {_CONTRACT}"
            ) from None
    if not hasattr(learner, "get_params"):
        raise TypeError(
            f"{name} cannot be cloned. Let it inherit from sklearn.base.BaseEstimator. {_CONTRACT}"
        )


def predict_bridge(learner: Any, X: Floats, times: Floats) -> Floats:
    """Call a learner's `predict`, and refuse values that cannot be weights."""
    values = np.asarray(learner.predict(X.copy(), times.copy()), dtype=np.float64)
    name = type(learner).__name__
    if values.shape != times.shape:
        raise ValueError(
            f"{name}.predict returned shape {values.shape}. It must return b(times[i], X[i]) for "
            f"each row, with shape {times.shape}."
        )
    n_bad = np.count_nonzero(~(np.isfinite(values) & (values >= 0)))
    if n_bad or not values.any():
        problem = f"{n_bad} NaN, infinite or negative values" if n_bad else "nothing but zeros"
        raise ValueError(
            f"{name}.predict returned {problem}. A bridge is a weight, like an inverse "
            "probability: keep it finite and positive, for example with numpy.clip."
        )
    return values
