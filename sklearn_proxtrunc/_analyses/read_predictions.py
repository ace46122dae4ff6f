"""Reading predicted survival, from an array or from a fitted model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing
from sksurv.functions import StepFunction

from .._data.coding import column_name
from .._data.outcome import round_off
from .._data.table import require_aligned
from .._estimators.base import BaseSurvivalEstimator
from .._estimators.fitted import NamedFit
from .._inference.request import Request
from .._regression.base import BaseCurveRegressor, predictors_of
from .._utils.linalg import divide_or_zero
from .._utils.progress import progress
from .._utils.typing import Floats
from .._utils.validation import describe_rows

_ROWS_AT_ONCE = 1000  # another library's curves each hold a value for every event time


def name_models(predictions: Any) -> dict[Any, Any]:
    """Return each model's predictions under its name."""
    if not isinstance(predictions, Mapping):
        return {"model": predictions}
    if not predictions:
        raise ValueError("`predictions` is an empty dict. Give it at least one name and model.")
    return dict(predictions)


def read_predictions(given: Any, request: Request, fitted: NamedFit, times: Floats) -> Floats:
    """Return each of the user's rows' survival to some times, given survival to the fit's start."""
    if not hasattr(given, "fit") and not hasattr(given, "predict_survival_function"):
        require_aligned({**request.inputs, "predictions": given})
        return _check(given, request.cohort.n_input, times)

    model, X = _unwrap_model(given, request.X)
    _refuse_proxies(model, fitted)
    start = fitted.sample.origin - fitted.sample.cohort.tolerance
    # Events at the start itself are still to come, so the curve is read just before it.
    wanted = np.append(max(start - round_off(times), 0.0), times)
    if isinstance(model, BaseCurveRegressor):
        curves = model.predict_survival_function(X, return_array=True, times=wanted)
    else:
        curves = _read_curves(model, X, request.cohort.n_input, wanted)
    _check(curves[:, 1:], request.cohort.n_input, times)
    return divide_or_zero(curves[:, 1:], curves[:, :1]).clip(max=1)


def _check(given: Any, n_rows: int, times: Floats) -> Floats:
    try:
        values = np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(
            "`predictions` must be survival probabilities, a fitted model that has "
            f"`predict_survival_function`, or a dict of those; got a {type(given).__name__}. To "
            "score a model's curves, pass the model itself."
        ) from None
    if values.ndim == 1 and len(times) == 1:
        values = values[:, None]
    if values.shape != (n_rows, len(times)):
        raise ValueError(
            f"`predictions` must have a row for each of the {n_rows:,} rows of `y`, and a column "
            f"for each of the {len(times)} `times`; got the shape {values.shape}."
        )
    is_outside = np.any(~((values >= 0) & (values <= 1)), axis=1).ravel()
    if is_outside.any():
        raise ValueError(
            f"`predictions` is missing, or outside 0 to 1, in {describe_rows(is_outside)}. It must "
            "hold probabilities of survival, and not risk scores or percentages."
        )
    return values


def _unwrap_model(model: Any, X: Any) -> tuple[Any, Any]:
    """Find the fitted model inside searches and pipelines, and the columns that reach it."""
    names = list(getattr(model, "feature_names_in_", []))
    # X also holds the proxies and the design, which the model may never have seen.
    if names and set(names) < set(getattr(X, "columns", [])):
        X = _safe_indexing(X, names, axis=1)
    if hasattr(model, "best_estimator_"):
        return _unwrap_model(model.best_estimator_, X)
    if isinstance(model, Pipeline):
        return _unwrap_model(model[-1], model[:-1].transform(X) if len(model) > 1 else X)
    if not hasattr(model, "predict_survival_function"):
        raise TypeError(
            f"{type(model).__name__} has no `predict_survival_function`, or is not fitted. Pass a "
            "fitted survival model, or an array of its survival probabilities."
        )
    return model, X


def _refuse_proxies(model: Any, fitted: NamedFit) -> None:
    """Refuse a model that can be seen to read a proxy."""
    if isinstance(model, BaseSurvivalEstimator):
        return  # it predicts the same for everyone
    if isinstance(model, BaseCurveRegressor):
        read = predictors_of(model)
    else:
        read = list(getattr(model, "feature_names_in_", []))
    truncation, event, _ = fitted.problem.columns
    for proxy in map(column_name, truncation.coding.columns + event.coding.columns):
        # A ColumnTransformer puts a prefix in front of the names that it passes on.
        if any(name == proxy or name.endswith(f"__{proxy}") for name in read):
            raise ValueError(
                f"The model predicts from {proxy!r}, which is one of the estimator's proxies. The "
                "predictions become a covariate, and the proxy then no longer shows the hidden "
                "factor. Fit the model without it, or give the estimator other proxies."
            )


def _read_curves(model: Any, X: Any, n_rows: int, times: Floats) -> Floats:
    """Read another library's curves, a few rows at a time."""
    values = []
    with progress(n_rows, "Predictions") as advance:
        for rows in np.array_split(np.arange(n_rows), -(-n_rows // _ROWS_AT_ONCE)):
            own_X = np.empty((len(rows), 0)) if X is None else _safe_indexing(X, rows)
            curves = model.predict_survival_function(own_X)
            if isinstance(curves, pd.DataFrame):
                # This is how lifelines gives them, with a row for each time.
                values += list(_read_steps(curves.index.to_numpy(), curves.to_numpy(), times).T)
            else:
                values += [_read_curve(curve, times) for curve in curves]
            advance(len(rows))
    return np.array(values, dtype=np.float64)


def _read_curve(curve: Any, times: Floats) -> Floats:
    if isinstance(curve, StepFunction):
        return _read_steps(curve.x, curve.a * curve.y + curve.b, times)
    return np.asarray(curve(times))


def _read_steps(steps: Floats, levels: Floats, times: Floats) -> Floats:
    """Read a step function, which is 1 before its first step."""
    tolerance = round_off(times)
    if times.max() > steps[-1] + tolerance:
        raise ValueError(
            f"The model's curves end at time {steps[-1]:g}, before time {times.max():g}. Ask for "
            "earlier `times`."
        )
    from_one = np.concatenate([np.ones_like(levels[:1]), levels])
    return from_one[steps.searchsorted(times + tolerance, "right")]
