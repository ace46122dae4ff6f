"""Several completed copies of one table."""

import copy
from collections.abc import Iterable, Sequence
from typing import Any, overload

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from .._data.labels import canonical
from .._data.table import SeveralTables, Table, clean_text
from .._displays.imputation import ImputationDisplay
from .._displays.tables import JournalTable, Printable, write_share
from .._storage.stored import Stored
from .._utils.concerns import Concern, warn
from .._utils.typing import Array, Flags, Positions
from .._utils.validation import preview

# Tables that disagree in this share of the rows of one column, and somewhere in every other, are
# not of the same people.
_NOT_THE_SAME_ROWS = 0.9
_MIN_SHUFFLED_VALUES = 10
_MOSTLY_MISSING = 0.5


class Imputations(Stored, SeveralTables, Printable, JournalTable, Sequence[Any]):
    """Completed copies of a table. Any analysis takes them as ``X``, and pools its results.

    :func:`impute` makes them. Construct them yourself to use another tool's. Indexing or iterating
    gives each completed frame, and a slice gives fewer imputations.

    Parameters
    ----------
    frames : sequence of data frames
        Two or more pandas or polars frames, with the same rows and columns. The tool that made them
        should have seen the entry, the event and the time at risk.

    See Also
    --------
    impute : Imputation that allows for delayed entry.

    Examples
    --------
    >>> import pandas as pd
    >>> import sklearn_proxtrunc as pt
    >>> frames = [pd.DataFrame({"age": [61, 70, 75], "grip": [30, 24, one]}) for one in (18, 22)]
    >>> pt.Imputations(frames).summary()[["column", "n_missing", "imputed"]]
      column  n_missing  imputed
    0   grip          1     20.0
    """

    def __init__(self, frames: Iterable[Any]) -> None:
        is_one_table = hasattr(frames, "columns")
        self._frames = [] if is_one_table else list(frames)
        if len(self._frames) < 2:
            raise ValueError(
                "`frames` must hold at least two completed tables, as their spread is what shows "
                "the uncertainty. Pass one table to an analysis as it is."
            )
        self._count = len(self._frames)
        tables = list(map(Table, self._frames))
        self._rows = _differing_rows(tables)
        first = tables[0]
        warn(
            concern
            for position, rows in self._rows.items()
            for concern in mostly_missing_concerns(first.label(position), len(rows) / first.n_rows)
        )
        # Those made by `impute` hold one frame, and for each gap the row that fills it.
        self._donors: dict[int, Positions] = {}
        self._not_as_groups: dict[str, str] = {}  # how `impute` read a column, if not as categories

    @classmethod
    def _from_donors(
        cls,
        frame: Any,
        count: int,
        rows: dict[int, Positions],
        donors: dict[int, Positions],
        not_as_groups: dict[str, str],
    ) -> "Imputations":
        imputations = cls.__new__(cls)
        imputations._frames = [frame]
        imputations._count = count
        imputations._rows = rows
        imputations._donors = donors
        imputations._not_as_groups = not_as_groups
        return imputations

    def __len__(self) -> int:
        return self._count

    @overload
    def __getitem__(self, index: int) -> Any: ...

    @overload
    def __getitem__(self, index: slice) -> Sequence[Any]: ...

    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, slice):
            return self._take(index)
        index = range(self._count)[index]
        if len(self._frames) > 1:
            return self._frames[index]
        (frame,) = self._frames
        taken = {}
        for position, donors in self._donors.items():
            taken[position] = np.arange(len(frame))
            taken[position][self._rows[position]] = donors[index]
        return _take_by_column(frame, taken)

    def _take(self, places: slice) -> Sequence[Any]:
        count = len(range(self._count)[places])
        if count < 2:  # too few to pool
            return [self[place] for place in range(self._count)[places]]
        taken = copy.copy(self)
        taken._count = count
        taken._donors = {position: rows[places] for position, rows in self._donors.items()}
        if len(self._frames) > 1:
            taken._frames = self._frames[places]
        return taken

    def _cells(self) -> Iterable[tuple[str, Array, Array]]:
        """Yield each imputed column's name, its observed values and all its imputed ones."""
        first = Table(self._frames[0])
        for position, rows in self._rows.items():
            values = _comparable(first, position)
            if position in self._donors:
                imputed = values[self._donors[position].ravel()]
            else:
                filled = [_comparable(Table(frame), position)[rows] for frame in self._frames]
                imputed = np.concatenate(filled)
            yield first.label(position), np.delete(values, rows), imputed

    def summary(self) -> pd.DataFrame:
        """Tabulate what was missing, and how the imputed values compare with the observed.

        Returns
        -------
        DataFrame
            One row for each numeric ``column`` that was imputed, and for each ``level`` of the
            others. It has ``n_missing`` and ``share_missing``, and the ``observed`` and ``imputed``
            mean or share. For another tool's frames, a cell counts as missing if they disagree.
        """
        rows = []
        for name, observed, imputed in self._cells():
            n_missing = len(imputed) // self._count
            counts = name, n_missing, n_missing / (n_missing + len(observed))
            if observed.dtype != object:
                rows.append((*counts, "", pd.Series(observed).mean(), imputed.mean()))
                continue
            for level in np.unique(np.append(observed, imputed)):
                shares = pd.Series(observed == level).mean(), np.mean(imputed == level)
                rows.append((*counts, level, *shares))
        names = ["column", "n_missing", "share_missing", "level", "observed", "imputed"]
        return pd.DataFrame(rows, columns=names)[["column", "level", *names[1:3], *names[4:]]]

    def plot(self, ax: Any = None) -> ImputationDisplay:
        """Draw each imputed column's observed values beside its imputed ones.

        They need not agree, since people with gaps may differ from the rest. But a difference
        should make sense.

        Parameters
        ----------
        ax : sequence of matplotlib Axes, default=None
            One for each imputed column; None makes a new figure.

        Returns
        -------
        ImputationDisplay
            With the figure as ``figure_`` and the axes as ``ax_``.
        """
        if not self._rows:
            raise ValueError("Nothing was imputed, so there is nothing to draw.")
        values = {name: (observed, imputed) for name, observed, imputed in self._cells()}
        return ImputationDisplay(values=values).plot(ax)

    def _journal_table(self, digits: int | None) -> pd.DataFrame:
        summary = self.summary().drop_duplicates("column")
        counts = zip(summary["n_missing"], summary["share_missing"], strict=True)
        cells = [f"{count:,} ({write_share(share, digits)})" for count, share in counts]
        return pd.DataFrame({"Column": summary["column"], "Missing, n (%)": cells})

    def _report(self) -> tuple[str, pd.DataFrame, list[str]]:
        gaps = np.concatenate([np.empty(0, np.intp), *self._rows.values()])
        heading = (
            f"{self._count} imputations of {len(self._frames[0]):,} rows, of which "
            f"{len(np.unique(gaps)):,} had a missing value."
        )
        return heading, self.summary(), []


def count_imputed(imputations: Imputations) -> dict[str, Positions]:
    """Name each imputed column, with the rows in which it was missing."""
    table = Table(imputations._frames[0])
    return {table.label(position): rows for position, rows in imputations._rows.items()}


def grouping_concerns(imputations: Imputations | None, columns: Iterable[str]) -> list[Concern]:
    """Object to an analysis by groups that the imputation did not tell apart."""
    if imputations is None:
        return []
    imputed = set(count_imputed(imputations))
    concerns = []
    for name in columns:
        how = imputations._not_as_groups.get(name)
        if how is None or imputed <= {name}:
            continue
        message = (
            f"The analysis takes {name!r} as groups, but `impute` {how}. The imputed values then "
            "blur those groups. Make it categorical, with up to 300 levels of 5 rows or more, and "
            "impute again."
        )
        concerns.append(Concern(UserWarning, message, "imputed without groups", name))
    return concerns


def is_from_impute(imputations: Imputations) -> bool:
    """Say whether `impute` made them, and not the user."""
    return len(imputations._frames) == 1


def find_missing(values: Array) -> Flags:
    """Flag what the analyses take to be missing, which for text includes the empty label."""
    missing = pd.isna(values)
    if values.dtype == object:
        missing |= np.array([isinstance(value, str) and not value.strip() for value in values])
    return missing


def mostly_missing_concerns(name: str, share: float) -> list[Concern]:
    """Object to a column that is more imputed than observed."""
    if share <= _MOSTLY_MISSING:
        return []
    message = (
        f"The column {name!r} is missing in {share:.0%} of the rows, so results that use it rest "
        "mostly on the imputation model. Compare with an analysis that leaves it out."
    )
    return [Concern(UserWarning, message, "mostly missing", name)]


def _comparable(table: Table, position: int) -> Array:
    """Read a column as numbers or as clean text."""
    values, declared = table.column(position)
    if values.dtype != object and not declared:
        return values.astype(np.float64)
    return np.array([clean_text(canonical(one)) for one in values], object)


def _take_by_column(frame: Any, taken: dict[int, Positions]) -> Any:
    """Copy a frame, with some columns read from other rows. That keeps their types exactly."""
    if isinstance(frame, pd.DataFrame):
        filled = frame.copy()
        for position, rows in taken.items():
            filled.isetitem(position, frame.iloc[rows, position].set_axis(frame.index))
        return filled
    wrapped = nw.from_native(frame, eager_only=True)
    columns = [wrapped.get_column(wrapped.columns[place])[rows] for place, rows in taken.items()]
    return wrapped.with_columns(columns).to_native()


def _differing_rows(tables: list[Table]) -> dict[int, Positions]:
    """Find the cells in which some tables disagree, and refuse tables of different people."""
    first, *others = tables
    for index, table in enumerate(others, start=1):
        _require_same_layout(first, table, index)
    found = {}
    reordered = []
    rows_match = False  # a column that varies, and is the same in all the tables, suggests this
    for position in range(first.n_columns):
        values = pd.Series(first.column(position)[0], dtype=object)
        differs = np.zeros(first.n_rows, dtype=bool)
        for table in others:
            other = pd.Series(table.column(position)[0], dtype=object)
            here = ((values != other) & ~(values.isna() & other.isna())).to_numpy()
            differs |= here
            if _is_shuffled(values[here], other[here]):
                reordered.append(first.label(position))
        if differs.any():
            found[position] = np.flatnonzero(differs)
        elif values.astype(str).nunique() > 1:
            rows_match = True

    most = max(map(len, found.values()), default=0)
    fault = None
    if not rows_match and len(found) > 1 and most > _NOT_THE_SAME_ROWS * first.n_rows:
        fault = "disagree in every column that varies, and in nearly all their rows"
    elif reordered:
        fault = f"have the same values of {preview(list(dict.fromkeys(reordered)))} in other rows"
    if fault is not None:
        raise ValueError(
            f"The frames {fault}, so they do not seem to hold the same people in the same order. "
            "Sort them alike, by an identifier."
        )
    return found


def _is_shuffled(first: "pd.Series[Any]", second: "pd.Series[Any]") -> bool:
    """Say whether some cells hold the same values in another order, as no imputation would."""
    counts = first.astype(str).value_counts()
    # Imputing a few distinct values can give each the same count by chance.
    if len(counts) < _MIN_SHUFFLED_VALUES:
        return False
    return bool(counts.sort_index().equals(second.astype(str).value_counts().sort_index()))


def _require_same_layout(first: Table, table: Table, index: int) -> None:
    fault = None
    indexes = [getattr(one.original, "index", None) for one in (first, table)]
    if table.names != first.names or table.n_columns != first.n_columns:
        fault = f"has the columns {preview(table.names or [])}, not {preview(first.names or [])}"
    elif table.n_rows != first.n_rows:
        fault = f"has {table.n_rows:,} rows, not {first.n_rows:,}"
    elif all(isinstance(one, pd.Index) for one in indexes) and not pd.Index.equals(*indexes):
        fault = "has another index than the first"
    if fault is not None:
        raise ValueError(
            f"The frame at position {index} {fault}. Every imputation must have the same rows and "
            "columns, in the same order."
        )
