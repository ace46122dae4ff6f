"""Reading each row's predicted chance of being spared, from an array or from a fitted model."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import check_is_fitted

from .._data.coding import column_name
from .._data.labels import canonical
from .._data.outcome import round_off
from .._data.table import Table, require_aligned
from .._estimators.fitted import NamedFit
from .._inference.request import Request
from .._regression.base import BaseCurveRegressor, scope_of
from .._regression.hazard_regressor import PopulationHazardRegressor
from .._utils.concerns import gathering
from .._utils.linalg import divide_or_zero
from .._utils.typing import Floats, Positions
from .._utils.validation import describe_rows, preview
from .read_curves import end_of_curves, read_curves

_ROUND_OFF = 1e-6  # which allows for single precision
_N_PROBED = 100  # rows on which a model is tried with its proxies shuffled
_MAX_MOVED_SHARE = 0.02
_MAX_MISSED_RISK = 0.01  # between the start of the scores and a model's own


class Asked(NamedTuple):
    """What each row's predictions are of."""

    times: Floats
    cause: Hashable
    entries: Floats | None  # from which the times count, if each row has its own


def name_models(predictions: Any) -> dict[Any, Any]:
    """Return each model's predictions under its name."""
    if not isinstance(predictions, Mapping):
        return {"model": predictions}
    if not predictions:
        raise ValueError("`predictions` is an empty dict. Give it at least one name and model.")
    return dict(predictions)


def is_model(given: Any) -> bool:
    """Tell a model, which is asked for the right thing, from an array of its answers."""
    return hasattr(given, "fit") or hasattr(given, "predict_survival_function")


def read_predictions(given: Any, request: Request, fitted: NamedFit, asked: Asked) -> Floats:
    """Return the sample's chances of no event by each time, or of no event of the cause."""
    rows = fitted.sample.cohort.rows
    if is_model(given):
        # Only the rows that are scored are asked about, as a model may refuse the others.
        in_order = np.sort(rows)
        _refuse_proxies(given, request, fitted, asked, in_order)
        values = _ask(given, _take(request.X, in_order), fitted, asked, in_order)
        values = _check(values, asked)[in_order.searchsorted(rows)]
    else:
        require_aligned({**request.inputs, "predictions": given})
        values = _check(_read_array(given, request.cohort.n_input, asked.times), asked)[rows]
    return values if asked.cause is None else 1 - values


def _read_array(given: Any, n_rows: int, times: Floats) -> Floats:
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
    labels = pd.to_numeric(pd.Series(list(getattr(given, "columns", []))), errors="coerce")
    is_labelled = len(labels) == len(times) and np.allclose(np.sort(labels), np.sort(times))
    if is_labelled and not np.allclose(labels, times):
        raise ValueError(
            f"The columns of `predictions` are the times {preview(labels.tolist())}, but `times` "
            f"is {preview(times.tolist())}. Put them in the same order."
        )
    return values


def _check(values: Floats, asked: Asked) -> Floats:
    """Require probabilities that run the right way."""
    wanted = "survival" if asked.cause is None else "the cause's incidence"
    is_outside = ~(np.abs(values - 0.5).max(axis=1) <= 0.5 + _ROUND_OFF)
    if is_outside.any():
        raise ValueError(
            f"`predictions` is missing, or outside 0 to 1, in {describe_rows(is_outside)}. It must "
            f"hold probabilities of {wanted}, and not risk scores or percentages."
        )
    rises = values[:, asked.times.argmax()] - values[:, asked.times.argmin()]
    wrong_way = rises if asked.cause is None else -rises
    if np.count_nonzero(wrong_way > _ROUND_OFF) > np.count_nonzero(wrong_way < -_ROUND_OFF):
        raise ValueError(
            f"Most `predictions` {'rise' if asked.cause is None else 'fall'} with time, which "
            f"{wanted} cannot. Pass {wanted}, with its columns in the order of `times`."
        )
    return values.clip(0, 1)


def _take(X: Any, rows: Positions) -> Any:
    return np.empty((len(rows), 0)) if X is None else _safe_indexing(X, rows)


def _ask(given: Any, X: Any, fitted: NamedFit, asked: Asked, rows: Positions) -> Floats:
    """Ask a model about some of the user's rows, which are all that `X` holds."""
    model, X = _unwrap_model(given, X)
    sample = fitted.sample
    if asked.entries is None:
        # Events at the start itself are still to come, so the curve is read just before it.
        before = sample.origin - 2 * max(sample.cohort.tolerance, round_off(asked.times))
        starts = np.array([max(before, 0.0)])
        lengths = asked.times - starts
    else:
        starts = _within_reach(asked.entries[rows], asked.times, *_reach_of(model, X))
        lengths = asked.times

    if not isinstance(model, BaseCurveRegressor):
        _require_cause(None, asked.cause)
        curves = read_curves(model, X, len(rows), starts[:, None] + np.append(0.0, lengths))
        ratios = divide_or_zero(curves[:, 1:], curves[:, :1])
        return ratios if asked.entries is not None or starts[0] > 0 else curves[:, 1:]

    start, cause = scope_of(model)
    _require_cause(cause, asked.cause)
    options = {"times": lengths, "conditional_after": starts if len(starts) > 1 else starts[0]}
    if asked.entries is None and starts[0] < start:
        _require_start(start, fitted)
        options = {"times": asked.times}
    if isinstance(model, PopulationHazardRegressor) and cause is not None:
        return model.predict_cumulative_incidence(X, **options)
    return model.predict_survival_function(X, return_array=True, **options)


def _reach_of(model: Any, X: Any) -> tuple[float, float]:
    """Return the first and the last time that a model can be asked about."""
    if isinstance(model, BaseCurveRegressor):
        check_is_fitted(model)
        return model.unique_times_[0], model.horizon_
    return 0.0, end_of_curves(model, X)


def _within_reach(entries: Floats, lengths: Floats, first: float, last: float) -> Floats:
    """Give a few very early or late entrants the nearest entry that a model covers.

    The youngest and the oldest people are often in the test rows, and must not cost a fold its
    score. More than a few are left as they are, for the model to refuse.
    """
    moved = entries
    for nearest in (entries.clip(first), entries.clip(max=last - lengths.max())):
        is_moved = nearest != entries
        if is_moved.mean() <= _MAX_MOVED_SHARE:
            moved = np.where(is_moved, nearest, moved)
    return moved


def _require_cause(own: Hashable, wanted: Hashable) -> None:
    if canonical(own) == canonical(wanted):
        return
    if own is None:
        raise ValueError(
            f"The model predicts any event, and the scores are of the cause {wanted!r}. "
            f"Fit PopulationHazardRegressor(cause={wanted!r}), or pass an array of its incidence."
        )
    scored = "any cause" if wanted is None else f"the cause {wanted!r}"
    raise ValueError(
        f"The model is of the cause {own!r}, and the scores are of {scored}. Give the model and "
        "the scores the same `cause`."
    )


def _require_start(start: float, fitted: NamedFit) -> None:
    """Refuse a model that starts later than the scores do, unless hardly any event is missed."""
    sample = fitted.sample
    before = np.array([start - 2 * sample.cohort.tolerance])
    if 1 - fitted.fit.product_limit.at(before)[0, 0] > _MAX_MISSED_RISK:
        start = sample.rounded(start, direction=1)
        raise ValueError(
            f"The model starts at time {start:g} and the scores at {sample.origin:g}, so it knows "
            f"nothing of the events in between. Give the estimator start_time={start:.10g}."
        )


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
    # Libraries outside scikit-learn's family, such as lifelines, know only pandas' frames.
    if not isinstance(model, BaseEstimator) and nw.dependencies.is_into_dataframe(X):
        X = Table(X).to_pandas()
    return model, X


def _refuse_proxies(
    model: Any, request: Request, fitted: NamedFit, asked: Asked, rows: Positions
) -> None:
    """Refuse a model whose predictions move when a proxy is shuffled."""
    truncation, event, _ = fitted.problem.columns
    proxies = list(map(column_name, truncation.coding.columns + event.coding.columns))
    if not proxies:
        return
    table = request.own_columns
    rows = rows[:: max(len(rows) // _N_PROBED, 1)]
    X = _take(request.X, rows)
    with gathering():
        plain = _ask(model, X, fitted, asked, rows)
        for position in range(table.n_columns):
            name = table.label(position)
            # A ColumnTransformer puts a prefix in front of the names that it passes on.
            if not any(proxy == name or proxy.endswith(f"__{name}") for proxy in proxies):
                continue
            moved = _ask(model, _with_reversed(X, position), fitted, asked, rows)
            if np.abs(moved - plain).max() > _ROUND_OFF:
                raise ValueError(
                    f"The model predicts from {name!r}, which is one of the estimator's proxies. "
                    "The predictions become a covariate, and the proxy then no longer shows the "
                    "hidden factor. Fit the model without it, or give the estimator other proxies."
                )


def _with_reversed(X: Any, position: int) -> Any:
    """Copy a table, with one of its columns upside down."""
    if isinstance(X, pd.DataFrame):
        X = X.copy()
        X.isetitem(position, X.iloc[::-1, position].array)
        return X
    if nw.dependencies.is_into_dataframe(X):
        frame = nw.from_native(X, eager_only=True)
        return frame.with_columns(frame[::-1, position]).to_native()
    X = X.toarray() if sparse.issparse(X) else np.array(X)
    column = X[X.dtype.names[position]] if X.dtype.names else X[:, position]
    column[:] = column[::-1].copy()
    return X
