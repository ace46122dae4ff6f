"""Noticing that a pipeline has filled in missing values with no regard to the outcome."""

from typing import Any

import pandas as pd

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
