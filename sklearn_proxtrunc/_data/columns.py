"""An estimator's columns, sorted into their three roles."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._utils.concerns import Concern
from .._utils.typing import Array, Flags, Floats, Positions, State
from .coding import CodedColumns, Coding, by_column, check_width, code_columns
from .cohort import Cohort
from .outcome import FIELDS
from .roles import Role, select_columns
from .table import Table

_MIN_ROWS_TO_RECOGNISE = 20  # with fewer rows, a column could equal the outcome by chance
_MIN_ROWS_FOR_A_LIKENESS = 60  # and with fewer than these, it could be one in disguise
_MIN_VALUES_FOR_A_LIKENESS = 3
_N_SCREENED = 64
_MAX_CAUSES = 10
_SAME_UP_TO_UNITS = 1 - 1e-5  # a squared correlation


class RoleColumns(NamedTuple):
    """The coded truncation proxies (W1), event proxies (W2) and covariates (Z)."""

    truncation_proxies: CodedColumns
    event_proxies: CodedColumns
    covariates: CodedColumns

    @property
    def truncation_side(self) -> Floats:
        """(W1, Z)."""
        return np.concatenate([self.truncation_proxies.values, self.covariates.values], axis=1)

    @property
    def event_side(self) -> Floats:
        """(W2, Z)."""
        return np.concatenate([self.event_proxies.values, self.covariates.values], axis=1)

    @property
    def truncation_side_names(self) -> tuple[str, ...]:
        """The names of (W1, Z)."""
        return self.truncation_proxies.coding.names + self.covariates.coding.names

    @property
    def event_side_names(self) -> tuple[str, ...]:
        """The names of (W2, Z)."""
        return self.event_proxies.coding.names + self.covariates.coding.names

    @property
    def width(self) -> int:
        """The number of columns in all three roles, after dummy coding."""
        return sum(role.values.shape[1] for role in self)

    @property
    def curves(self) -> list[int]:
        """The places among the covariates of any pieces of a formula's spline."""
        coding = self.covariates.coding
        return [place for place, name in enumerate(coding.names) if name in coding.curves]

    @property
    def has_proxies(self) -> bool:
        """Whether there are any event proxies."""
        return self.event_proxies.values.shape[1] > 0

    @property
    def concerns(self) -> list[Concern]:
        """The faults that were found in the columns."""
        return [concern for role in self for concern in role.concerns]

    def take(self, rows: Positions) -> "RoleColumns":
        """Keep some of the rows, in their order."""
        if len(rows) == len(self.covariates.values):
            return self
        return RoleColumns(*(role._replace(values=role.values[rows]) for role in self))

    def recode(self, table: Table, cohort: Cohort) -> "RoleColumns":
        """Code held-out rows in the same way."""
        recoded = []
        for role in self:
            values = role.coding.apply(table, cohort.rows, lenient=True)
            recoded.append(CodedColumns(role.coding, values))
        return RoleColumns(*recoded)

    def pack(self) -> list[State]:
        """Return plain data."""
        return [{"coding": vars(coding), "values": values} for coding, values, _ in self]

    @classmethod
    def unpack(cls, state: list[State]) -> "RoleColumns":
        """Undo `pack`."""
        return cls(*(CodedColumns(Coding(**role["coding"]), role["values"]) for role in state))


def no_columns(n_rows: int) -> RoleColumns:
    """Return three empty roles."""
    empty = CodedColumns(Coding((), (), ()), np.empty((n_rows, 0)))
    return RoleColumns(empty, empty, empty)


def read_roles(
    table: Table, cohort: Cohort, truncation: Role, event: Role, covariates: Role
) -> RoleColumns:
    """Resolve the roles, and learn their coding from the cohort's rows."""
    if truncation is None and event is None and covariates is None:
        raise ValueError(
            "No column has a role. Set `truncation_proxies`, `event_proxies` and "
            "`covariates`, or pass covariates=[] to ask for no adjustment."
        )
    roles = zip(RoleColumns._fields, (truncation, event, covariates), strict=True)
    selected = {role: select_columns(role, selection, table) for role, selection in roles}
    owners: dict[int, str] = {}
    for role, positions in selected.items():
        for position in positions:
            if owners.setdefault(position, role) != role:
                raise ValueError(
                    f"The column {table.label(position)!r} is in both `{owners[position]}` and "
                    f"`{role}`. Give each column one role; one that acts directly on both entry "
                    "and the event belongs in `covariates`."
                )
    check_width(len(owners))
    columns = RoleColumns(*(code_columns(table, p, cohort.rows) for p in selected.values()))
    check_width(columns.width)
    if selected["truncation_proxies"] and not selected["event_proxies"]:
        raise ValueError(
            "`truncation_proxies` is set but `event_proxies` is empty. Both are needed: the "
            "hidden factor shows only in how the two kinds vary together. Add event proxies, "
            "or move these columns to `covariates`."
        )
    for role, coded in zip(selected, columns, strict=True):
        refuse_outcome(role, coded, cohort)
    return columns


def read_table(X: Any, cohort: Cohort) -> Table:
    """Read the columns that go with an outcome; None is a table without any."""
    table = Table(np.empty((cohort.n_input, 0)) if X is None else X)
    cohort.check_length(table.n_rows)
    return table


def refuse_outcome(
    role: str, coded: CodedColumns, cohort: Cohort, fields: Sequence[str] = FIELDS
) -> None:
    """Catch the outcome among the columns, as when IPQW is handed a whole data frame."""
    if len(cohort) < _MIN_ROWS_TO_RECOGNISE:
        return
    outcomes = {f"`{field}`": getattr(cohort, field) for field in fields}
    if np.ptp(cohort.entry) > 0:
        outcomes["length of follow-up"] = cohort.time - cohort.entry
    few = slice(None, None, max(len(cohort) // _N_SCREENED, 1))
    for name, _, values in by_column(coded):
        for field, outcome in outcomes.items():
            if len(cohort) < _MIN_ROWS_FOR_A_LIKENESS or field == "`entry`":
                is_outcome = np.ptp(values) > 0 and np.allclose(
                    values, outcome, 0, cohort.tolerance
                )
            elif field == "`event`":
                is_outcome = _decides(values, outcome) or _decides(np.isnan(values), outcome)
            else:
                # A few rows clear nearly every column, and save a pass over the rest.
                is_outcome = _follows(values[few], outcome[few]) and _disguises(
                    values, outcome, cohort.entry
                )
            if is_outcome:
                raise ValueError(
                    f"The column {name!r} in `{role}` is the outcome's {field}, which cannot "
                    f"also be adjusted for. Name the other columns in `{role}`, or drop it from X."
                )


def _follows(values: Array, outcome: Array) -> bool:
    """Say whether a column, gaps aside, is another in other units or keeps its order exactly."""
    seen = ~np.isnan(values)
    if not seen.any():
        return True
    values = values[seen]
    outcome = outcome[seen]
    centred = values - values.mean()
    other = outcome - outcome.mean()
    steps = np.diff(values[np.argsort(outcome)])
    return bool(
        (centred @ other) ** 2 > _SAME_UP_TO_UNITS * (centred @ centred) * (other @ other)
        or (steps >= 0).all()
        or (steps <= 0).all()
    )


def _disguises(values: Array, outcome: Array, entry: Floats) -> bool:
    """Say whether a column follows the outcome, and not by chance or by following entry."""
    seen = values[~np.isnan(values)]
    return (
        len(seen) >= _MIN_ROWS_TO_RECOGNISE
        and _follows(values, outcome)
        and len(np.unique(seen)) >= _MIN_VALUES_FOR_A_LIKENESS
        and (np.ptp(entry) == 0 or not _follows(values, entry))
    )


def _decides(values: Array, event: Flags) -> bool:
    """Say whether the censored all share a value that nobody else has, as in a column of causes."""
    if event.all() or not event.any() or ((values != values[event.argmin()]) != event).any():
        return False
    # A measurement can single out a lone censored row by chance, but it has many other values.
    return len(np.unique(values[event])) <= _MAX_CAUSES
