"""Column-by-column access to frames and arrays of any library, and their bookkeeping."""

import datetime
import decimal
import numbers
import unicodedata
from collections.abc import Mapping
from itertools import combinations
from typing import Any, NoReturn

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import OneToOneFeatureMixin
from sklearn.utils.validation import validate_data

from .._utils.typing import Array, Positions


def to_array(values: Any) -> Array:
    """Convert a column: numbers and booleans to a numeric dtype, with NaN for missing.

    Dates and durations keep a temporal dtype. Anything else has dtype object.
    """
    values = decode_arrow(values)
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        array = values.to_numpy()
    elif isinstance(values, np.ma.MaskedArray):
        array = np.array(values.tolist(), dtype=object)  # masked entries become None
    elif isinstance(values, np.ndarray):
        array = np.asarray(values)
    elif nw.dependencies.is_into_series(values):
        series = nw.from_native(values, series_only=True)
        if series.dtype in (nw.Int128, nw.UInt128):  # NumPy has no such integers
            series = series.cast(nw.Float64)
        array = series.to_numpy()
    else:
        array = np.asarray(values)
        if array.dtype.kind in "US":  # one string turns every number into text
            array = np.asarray(values, dtype=object)
    if array.dtype.kind in "biufmM":
        return _restore_zeros(array)
    array = array.astype(object)
    if array.ndim == 1 and pd.api.types.infer_dtype(array) == "string":
        return array
    missing = pd.isna(array)
    kinds = set(map(type, array[~missing]))
    if all(issubclass(kind, numbers.Real | np.bool_ | decimal.Decimal) for kind in kinds):
        return _restore_zeros(np.where(missing, np.nan, array).astype(np.float64))
    if any(issubclass(kind, datetime.date | datetime.timedelta | pd.Period) for kind in kinds):
        return np.full(array.shape, np.datetime64("NaT", "s"))  # callers only refuse these
    if any(issubclass(kind, bytes) for kind in kinds):  # as SAS and HDF5 readers give text
        decode = np.frompyfunc(lambda v: decode_text(v) if isinstance(v, bytes) else v, 1, 1)
        return decode(array)
    return array


def is_sas_zero(values: Any) -> Any:
    """Flag 16 ** -65, which is what pandas reads for a 0 in a SAS transport file."""
    return (values > 5.39e-79) & (values < 5.41e-79)


def _restore_zeros(array: Array) -> Array:
    if array.dtype != np.float64:
        return array
    misread = is_sas_zero(array)
    return np.where(misread, 0.0, array) if misread.any() else array


def decode_text(raw: bytes) -> str:
    """Decode UTF-8. Other bytes are shown as escapes, so that different labels stay different."""
    return raw.decode(errors="backslashreplace")


def clean_text(value: object) -> str:
    """Spell a label without its padding, with one form of each accent, and in ordinary widths."""
    text = str(value).strip()
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", "".join(map(_in_ordinary_width, text)))


def _in_ordinary_width(letter: str) -> str:
    """Fold only what differs in width. A superscript, say, may mean something else."""
    if unicodedata.decomposition(letter).startswith(("<wide>", "<narrow>", "<noBreak>")):
        return unicodedata.normalize("NFKC", letter)
    return letter


def _arrow_dictionary(values: Any) -> bool:
    """Say whether a pyarrow column, or a pandas one backed by pyarrow, is dictionary-encoded."""
    dtype = getattr(values, "dtype", None)
    kind = getattr(values, "type", None) if dtype is None else getattr(dtype, "pyarrow_dtype", None)
    return hasattr(kind, "index_type")


def decode_arrow(values: Any) -> Any:
    """List a dictionary column's values: converting it to NumPy would fill its nulls."""
    if not _arrow_dictionary(values):
        return values
    items = values.to_pylist() if hasattr(values, "to_pylist") else values.tolist()
    return np.fromiter(items, dtype=object, count=len(items))


def is_categorical(values: Any) -> bool:
    """Say whether a column's dtype declares it categorical."""
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype) or _arrow_dictionary(values):
        return True
    if isinstance(values, pd.Series | np.ndarray) or not nw.dependencies.is_into_series(values):
        return False
    return nw.from_native(values, series_only=True).dtype in (nw.Categorical, nw.Enum)


def category_order(values: Any) -> list[Any]:
    """List a column's categories in their declared order, if it has one."""
    dtype: Any = getattr(values, "dtype", None)
    # A polars Enum has an order, but a polars Categorical does not.
    if isinstance(dtype, pd.CategoricalDtype) or type(dtype).__name__ == "Enum":
        return list(dtype.categories)
    if _arrow_dictionary(values):
        arrow = values.array.__arrow_array__() if isinstance(values, pd.Series) else values
        return [
            item
            for chunk in getattr(arrow, "chunks", [arrow])
            for item in chunk.dictionary.to_pylist()
        ]
    return []


def is_ordered(values: Any) -> bool:
    """Say whether a column's dtype declares that its categories have an order."""
    dtype: Any = getattr(values, "dtype", getattr(values, "type", None))
    dtype = getattr(dtype, "pyarrow_dtype", dtype)
    return bool(getattr(dtype, "ordered", False)) or type(dtype).__name__ == "Enum"


def is_boolean(values: Any) -> bool:
    """Say whether a column holds true and false, and not the numbers 0 and 1."""
    dtype = getattr(values, "dtype", getattr(values, "type", None))
    if str(dtype) == "object":
        return bool(pd.api.types.infer_dtype(values) == "boolean")
    return str(dtype).lower().startswith("bool")


def has_chosen_order(values: Any) -> bool:
    """Say whether someone put a column's categories in order, and did not just sort them."""
    texts = list(map(str, category_order(values)))
    return is_ordered(values) or texts != sorted(texts)


_NOT_ONE_TABLE = (
    "Imputations are several tables, and this takes one. Pass them straight to bootstrap or "
    "another analysis, which takes a pipeline as its estimator and pools the results. To transform "
    "them for PopulationCoxRegressor, pass Imputations(map(transformer.transform, imputations)), "
    "with a transformer that is fitted to imputations[0] and returns frames."
)


class SeveralTables:
    """The mark of a set of imputations, which only the analyses can take as X."""

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        # scikit-learn's transformers would otherwise stack the tables, and fail obscurely.
        raise TypeError(_NOT_ONE_TABLE)


class Table:
    """A pandas or polars frame, an array or a sparse matrix, read one column at a time.

    Columns that nobody asks for are never converted, so they may hold anything. If `data`
    holds only some of the user's rows, `rows` says which, in rising order.
    """

    def __init__(self, data: Any, rows: Positions | None = None) -> None:
        if isinstance(data, SeveralTables):
            raise TypeError(_NOT_ONE_TABLE)
        self.original = data
        self.rows = rows
        self.names: list[str] | None = None
        if isinstance(data, pd.DataFrame):
            self._labels = labels = data.columns.to_numpy().tolist()
            self.names = list(map(str, labels)) if any(isinstance(x, str) for x in labels) else None
        elif isinstance(data, np.ndarray) and data.dtype.names:
            self.names = list(data.dtype.names)
        elif nw.dependencies.is_into_dataframe(data):
            data = nw.from_native(data, eager_only=True)
            self.names = data.columns
        elif sparse.issparse(data):
            data = sparse.csc_array(data)
        else:
            data = _to_matrix(data)
        self._data = data
        self._converted: dict[int, tuple[Array, bool]] = {}
        self.n_rows: int = data.shape[0]
        self.n_columns: int = data.shape[1] if self.names is None else len(self.names)

    def label(self, position: int) -> str:
        """Name a column, as scikit-learn does where it has no name."""
        return f"x{position}" if self.names is None else self.names[position]

    def locate(self, rows: Positions) -> Positions:
        """Find some of the user's rows in this table."""
        return rows if self.rows is None else np.searchsorted(self.rows, rows)

    def native(self, position: int) -> Any:
        """Return a column as its own library holds it."""
        data = self._data
        if isinstance(data, pd.DataFrame):
            label = self._labels[position]
            # Selecting by label is several times as fast, but needs the label to be unique.
            return data[label] if self._labels.count(label) == 1 else data.iloc[:, position]
        if isinstance(data, nw.DataFrame):
            return data.get_column(self.label(position)).to_native()
        if sparse.issparse(data):
            return data[:, [position]].toarray().ravel()
        return data[self.label(position)] if self.names else data[:, position]

    def column(self, position: int, rows: Positions | None = None) -> tuple[Array, bool]:
        """Return a column's values, and whether its dtype declares it categorical."""
        if position not in self._converted:
            native = self.native(position)
            self._converted[position] = to_array(native), is_categorical(native)
        values, declared = self._converted[position]
        return values if rows is None else values[self.locate(rows)], declared

    def to_pandas(self) -> pd.DataFrame:
        """Return the table as a pandas frame, without needing pyarrow."""
        if isinstance(self._data, pd.DataFrame):
            return self._data
        columns = map(self.column, range(self.n_columns))
        return pd.DataFrame(
            {
                self.label(position): pd.Categorical(values) if categorical else values
                for position, (values, categorical) in enumerate(columns)
            }
        )


def _to_matrix(data: Any) -> Array:
    matrix = np.asanyarray(data)
    if matrix.dtype.kind in "US" and not isinstance(data, np.ndarray):
        matrix = np.asarray(data, dtype=object)
    if matrix.dtype.kind == "c":
        raise ValueError("Complex data not supported: X must hold real numbers or categories.")
    if matrix.ndim != 2:
        raise ValueError(
            f"X must be a data frame or a 2-D array; got a {type(data).__name__} with "
            f"{matrix.ndim} dimensions. Reshape your data: select one column as df[['name']], "
            "and call .collect() on a lazy frame."
        )
    return matrix if isinstance(matrix, np.ma.MaskedArray) else np.asarray(matrix)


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


def require_aligned(inputs: Mapping[str, Any]) -> None:
    """Refuse two pandas inputs that have the same index labels, but not in the same order."""
    indexes = {
        name: given.index
        for name, given in inputs.items()
        if isinstance(given, pd.Series | pd.DataFrame)
    }
    for first, second in combinations(indexes, 2):
        if _is_reordering(indexes[first], indexes[second]):
            raise ValueError(
                f"`{first}` and `{second}` have the same index labels in different orders, but "
                "rows are matched by position, so each row may join two different people. If the "
                f"labels identify people, align them: {second}.loc[{first}.index]. If the "
                "positions are right, pass arrays, or call .reset_index(drop=True) on both."
            )


def _is_reordering(first: pd.Index, second: pd.Index) -> bool:
    if len(first) != len(second) or first.equals(second):
        return False
    if first.nlevels != second.nlevels:
        return False
    return bool(first.isin(second).all() and second.isin(first).all())
