"""Removing the drift of a measurement with age at entry."""

from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.linear_model import LinearRegression
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._data.cohort import read_weights
from .._data.roles import Role, select_columns
from .._data.table import Table, check_features, record_features
from .._storage.stored import Stored
from .._utils.typing import Floats


class Residualizer(Stored, OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Replace columns by their residuals from a linear regression on other columns.

    Use it for a truncation proxy that drifts with age, as the paper does for grip
    strength. Never take an event proxy's residual on the entry time: its link to entry
    is the signal that the method needs, and the estimators warn if it has been removed.

    Other columns pass through, and a frame stays a frame. Missing values are left
    out of the regression and stay missing.

    Parameters
    ----------
    columns : str, list or callable
        The numeric columns to replace.
    on : str, list or callable
        The numeric column, or columns, to regress them on.

    Attributes
    ----------
    coef_ : ndarray of shape (n_columns, n_on)
        The slopes.
    intercept_ : ndarray of shape (n_columns,)
        The intercepts.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_proxtrunc import Residualizer
    >>> df = pd.DataFrame({"age": [70, 75, 80], "grip": [41.0, 33.0, 31.0]})
    >>> Residualizer(columns="grip", on="age").fit_transform(df).round(6)
       age  grip
    0   70   1.0
    1   75  -2.0
    2   80   1.0
    """

    def __init__(self, *, columns: Role, on: Role) -> None:
        self.columns = columns
        self.on = on

    def fit(self, X: Any, y: Any = None, sample_weight: ArrayLike | None = None) -> Self:
        """Fit one regression for each column.

        Parameters
        ----------
        X : frame or array-like of shape (n_samples, n_features)
            The data.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            Sampling weights.

        Returns
        -------
        self : object
            The fitted transformer.
        """
        table = Table(X)
        columns = select_columns("columns", self.columns, table)
        on = select_columns("on", self.on, table)
        if not columns or not on or set(columns) & set(on):
            raise ValueError("`columns` and `on` must each name a column, and not the same one.")
        weight = read_weights(sample_weight, table.n_rows)
        predictors = _numeric(table, on)
        fits = []
        for position, values in zip(columns, _numeric(table, columns).T, strict=True):
            known = ~np.isnan(values + predictors.sum(axis=1)) & (weight > 0)
            if not known.any():
                raise ValueError(
                    f"No row has both {table.label(position)!r} and `on`. Leave that column out."
                )
            fits.append(LinearRegression().fit(predictors[known], values[known], weight[known]))
        record_features(self, table)
        self._columns = columns
        self._on = on
        self.coef_ = np.array([fit.coef_ for fit in fits])
        self.intercept_ = np.array([fit.intercept_ for fit in fits])
        return self

    def transform(self, X: Any) -> Any:
        """Subtract the fitted lines.

        Parameters
        ----------
        X : frame or array-like of shape (n_samples, n_features)
            The data.

        Returns
        -------
        frame or ndarray of shape (n_samples, n_features)
            A copy of `X` with the residuals in place.
        """
        check_is_fitted(self)
        table = check_features(self, X)
        fitted = _numeric(table, self._on) @ self.coef_.T + self.intercept_
        residuals = dict(
            zip(self._columns, (_numeric(table, self._columns) - fitted).T, strict=True)
        )
        if nw.dependencies.is_into_dataframe(X) and not isinstance(X, pd.DataFrame):
            frame = nw.from_native(X, eager_only=True)
            backend = frame.implementation
            series = [
                nw.new_series(table.label(p), v, backend=backend) for p, v in residuals.items()
            ]
            return frame.with_columns(series).to_native()
        result = table.to_pandas().copy()
        for position, values in residuals.items():
            result.isetitem(position, values)
        return result if isinstance(X, pd.DataFrame) else result.to_numpy()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags


def _numeric(table: Table, positions: list[int]) -> Floats:
    columns = [table.column(position)[0] for position in positions]
    for position, values in zip(positions, columns, strict=True):
        if values.dtype.kind not in "biuf" or np.isinf(values).any():
            raise ValueError(
                f"The column {table.label(position)!r} must hold finite numbers for a residual to "
                "be taken. Convert it, or leave it out of `columns` and `on`."
            )
    return np.column_stack(columns).astype(np.float64)
