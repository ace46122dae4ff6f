"""scikit-learn's bookkeeping of input columns, for tables that it cannot validate."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import OneToOneFeatureMixin
from sklearn.utils.validation import validate_data

from .._utils.typing import Array
from .table import Table


def record_features(estimator: Any, table: Table | None) -> None:
    """Set ``n_features_in_`` and ``feature_names_in_``, forgetting those of an earlier fit."""
    for name in ("n_features_in_", "feature_names_in_"):
        vars(estimator).pop(name, None)
    if table is not None:
        estimator.n_features_in_ = table.n_columns
        if table.names is not None:
            estimator.feature_names_in_ = np.array(table.names, dtype=object)


def check_features(estimator: Any, X: Any) -> Table:
    """Require the columns seen in `fit`, with scikit-learn's own messages."""
    table = Table(X)
    names = getattr(estimator, "feature_names_in_", np.empty(0)).tolist() or None
    if names != table.names or table.n_columns != getattr(estimator, "n_features_in_", None):
        validate_data(estimator, X, reset=False, skip_check_array=True)
    return table


def input_names(estimator: Any, input_features: ArrayLike | None) -> Array:
    """Return the input columns' names, checked against `input_features`."""
    return OneToOneFeatureMixin.get_feature_names_out(estimator, input_features)
