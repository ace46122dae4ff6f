"""Noticing that a pipeline has filled in missing values with no regard to the outcome."""

import inspect
from typing import Any

import pandas as pd
from sklearn.pipeline import Pipeline

from .._utils.concerns import Concern
from .table import Table


def imputer_concerns(transformers: Any, X: Any) -> list[Concern]:
    """Object if some transformers hold one of scikit-learn's imputers, and `X` has gaps for it."""
    kinds = {type(part) for part in transformers.get_params().values()}
    names = sorted(
        kind.__name__
        for kind in kinds
        if kind.__module__.startswith("sklearn.impute") and kind.__name__.endswith("Imputer")
    )
    if not names or not _has_gaps(X):
        return []
    message = (
        f"{names[0]} cannot see the entry or the event, so the values that it fills in bias the "
        "estimates, and the intervals take them as known. Pass impute(X, y) in place of X, which "
        "sees the outcome and pools several imputations."
    )
    return [Concern(UserWarning, message)]


def _has_gaps(X: Any) -> bool:
    table = Table(X)
    return any(pd.isna(table.column(position)[0]).any() for position in range(table.n_columns))


def imputer_concerns_of_caller() -> list[Concern]:
    """Do the same for any pipeline that is fitting the caller as its last step.

    A step is not told of its pipeline, so that is looked for among the calling frames.
    """
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "fit" and frame.f_globals.get("__name__") == Pipeline.__module__:
            return imputer_concerns(frame.f_locals["self"], frame.f_locals["X"])
        frame = frame.f_back
    return []
