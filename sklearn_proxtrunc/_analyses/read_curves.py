"""Reading the survival curves of another library's model."""

import inspect
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import _safe_indexing
from sksurv.functions import StepFunction

from .._data.outcome import round_off
from .._utils.progress import progress
from .._utils.typing import Floats

_ROWS_AT_ONCE = 500  # each curve holds a value for every event time


def end_of_curves(model: Any, X: Any) -> float:
    """Find the last time of a model's curves; a plain function is taken to have none."""
    first = model.predict_survival_function(_safe_indexing(X, [0]))
    if isinstance(first, pd.DataFrame):
        return first.index.max()
    return first[0].x[-1] if isinstance(first[0], StepFunction) else np.inf


def read_curves(model: Any, X: Any, n_rows: int, times: Floats) -> Floats:
    """Read each row's curve, at one row of times or at a row for each."""
    times = np.broadcast_to(times, (n_rows, times.shape[1]))
    values = np.empty(times.shape)
    first = model.predict_survival_function(_safe_indexing(X, [0]))
    # lifelines gives a frame with a row for each time, and has a row only where it saw an exit.
    is_frame = isinstance(first, pd.DataFrame)
    if is_frame:
        _require_reach(first.index.max(), times)
    with progress(n_rows, "Predictions") as advance:
        for rows in np.array_split(np.arange(n_rows), -(-n_rows // _ROWS_AT_ONCE)):
            own_X = _safe_indexing(X, rows)
            if is_frame:
                values[rows] = _read_frame(model, own_X, times[rows])
            else:
                curves = model.predict_survival_function(own_X)
                values[rows] = list(map(_read_curve, curves, times[rows]))
            advance(len(rows))
    return values


def _read_frame(model: Any, X: Any, times: Floats) -> Floats:
    """Ask for the times themselves, and match the curves by label, since strata reorder them."""
    takes_times = "times" in inspect.signature(model.predict_survival_function).parameters
    options = {"times": np.unique(times)} if takes_times else {}
    if isinstance(X, pd.DataFrame):
        X = X.reset_index(drop=True)
    curves = model.predict_survival_function(X, **options)
    if set(curves.columns) == set(range(len(times))):
        curves = curves.sort_index(axis=1)
    steps = curves.index.to_numpy()
    by_row = zip(curves.to_numpy().T, times, strict=True)
    return np.array([_read_steps(steps, levels, own) for levels, own in by_row])


def _read_curve(curve: Any, times: Floats) -> Floats:
    if isinstance(curve, StepFunction):
        return _read_steps(curve.x, curve.a * curve.y + curve.b, times)
    return np.asarray(curve(times))


def _read_steps(steps: Floats, levels: Floats, times: Floats) -> Floats:
    """Read a step function, which is 1 before its first step."""
    _require_reach(steps[-1], times)
    return np.append(1.0, levels)[steps.searchsorted(times + round_off(times), "right")]


def _require_reach(end: float, times: Floats) -> None:
    if times.max() > end + round_off(times):
        raise ValueError(
            f"The model's curves end at time {end:g}, before time {times.max():g}. Ask for earlier "
            "`times`, or if the model has a clock of its own, pass an array of its predictions."
        )
