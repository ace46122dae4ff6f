"""Choosing and reading the columns that a fit can describe in the population."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._core.abilities import Describing, require
from .._data.coding import CodedColumns, by_column, code_columns, column_name, join_columns
from .._data.columns import RoleColumns
from .._data.roles import Role, find_column, select_columns
from .._data.table import Table
from .._estimators.fitted import NamedFit
from .._estimators.outside import OutsideFit
from .._utils.linalg import standardise
from .._utils.typing import Array, Positions
from .._utils.validation import preview
from .request import Request

_SAME_SCORES = 1e-4  # in SDs, which allows for a step that works in single precision
# Free text has at least this many values that are one person's, and this share of its values.
_MANY_LONE = 5
_LONE_SHARE = 0.75


def refuse_naive(fitted: NamedFit, purpose: str) -> None:
    """Refuse the one estimator that counts censored exits as events."""
    if not fitted.sample.censored:
        raise TypeError(
            f"NaiveEstimator ignores censoring, so it is no basis for {purpose}. Use PLEstimator."
        )


def read_columns(
    request: Request,
    fitted: NamedFit,
    argument: str,
    selection: Role,
    rows: Positions,
    *,
    covariates_only: bool,
    not_by_default: Sequence[str] = (),
) -> CodedColumns:
    """Code some of the columns that reach an estimator, in the user's own units where possible."""
    reached = fitted.table
    assert reached is not None
    positions = choose_columns(
        request, fitted, reached, argument, selection, covariates_only=covariates_only
    )
    if selection is None:
        positions = [place for place in positions if reached.label(place) not in not_by_default]
    return code_reached(request, reached, positions, rows)


def code_reached(
    request: Request, reached: Table, positions: Sequence[int], rows: Positions
) -> CodedColumns:
    """Code a model's columns, as they were before any pipeline that only changed their units."""
    if reached is request.own_columns or not positions:
        coded = code_columns(reached, positions, rows, declared_order=True)
    else:
        sources = [_before_pipeline(request.own_columns, reached, one, rows) for one in positions]
        coded = join_columns(
            [code_columns(table, [place], rows, declared_order=True) for table, place in sources]
        )
    _refuse_free_text(coded, request.people[rows])
    return coded


def _refuse_free_text(coded: CodedColumns, people: Positions) -> None:
    """Refuse notes and identifiers, whose text would go into the names of a model's terms."""
    for name, levels, places in by_column(coded):
        if levels is None:
            continue
        held = pd.unique(people * len(levels) + places) % len(levels)
        n_lone = np.count_nonzero(np.bincount(held) == 1)
        if n_lone >= max(_MANY_LONE, _LONE_SHARE * len(levels)):
            raise ValueError(
                f"In the column {name!r}, {n_lone} of {len(levels)} values are each one person's, "
                "so it looks like notes or an identifier. Leave it out of the model."
            )


def read_formula_columns(
    request: Request, fitted: NamedFit, formula: str, rows: Positions
) -> CodedColumns:
    """Code the columns that a formula reads. They need no role, as its terms become covariates."""
    from .._data.formula.parsing import columns_used

    reached = fitted.table
    assert reached is not None
    available = [reached.label(position) for position in range(reached.n_columns)]
    names = columns_used(formula, available)
    refuse_proxies("formula", names, fitted)
    if reached.names is None:
        positions = list(map(available.index, names))
    else:
        positions = [find_column("formula", name, reached) for name in names]
    return code_reached(request, reached, positions, rows)


def refuse_proxies(argument: str, names: Sequence[str], fitted: NamedFit) -> None:
    """Refuse columns that would become covariates, if they are proxies already."""
    columns = fitted.problem.columns
    proxies = set(map(column_name, _with_roles(columns, ["event_proxies", "truncation_proxies"])))
    for name in names:
        if name in proxies:
            reason = _why_not(name, columns, covariates_only=True)
            raise ValueError(f"`{argument}` names {name!r}, {reason}")


def _before_pipeline(
    given: Table, reached: Table, position: int, rows: Positions
) -> tuple[Table, int]:
    """Find a column in the user's table, if it kept its name and its meaning, and has no gap."""
    name = reached.label(position)
    if reached.names is None or name not in (given.names or []):
        return reached, position
    original = find_column("columns", name, given)
    before = given.column(original, rows)
    if pd.isna(before[0]).any() or not _only_units_differ(before, reached.column(position, rows)):
        return reached, position
    return given, original


def unprefixed(name: str, given: Table) -> str:
    """Take off the prefix that a ColumnTransformer puts before one of the user's names."""
    own = name.rpartition("__")[2]
    return own if own in (given.names or []) and name not in (given.names or []) else name


def in_given_units(
    given: Table, reached: Table, position: int, rows: Positions
) -> tuple[Table, int]:
    """Find what a column was before any pipeline, by its name or else by its values.

    Gaps that the pipeline filled stay filled, if it changed no more than the column's units.
    """
    if reached is given:
        return reached, position
    name = unprefixed(reached.label(position), given)
    after, is_declared = reached.column(position, rows)
    is_named = reached.names is not None and name in (given.names or [])
    for place in [find_column("columns", name, given)] if is_named else range(given.n_columns):
        before, was_declared = given.column(place, rows)
        seen = ~pd.isna(before)
        if is_named and (seen.all() or pd.isna(after).any()):
            return given, place
        is_number = not was_declared and before.dtype.kind in "biuf" and after.dtype.kind in "biuf"
        if not is_number or is_declared or not seen.any() or not np.ptp(after[seen]) > 0:
            continue
        if not _only_units_differ((before[seen], False), (after[seen], False)):
            continue
        if seen.all():
            return given, place
        restored = np.full(given.n_rows, np.nan)
        line = np.polynomial.Polynomial.fit(after[seen], before[seen], 1)
        restored[rows] = np.where(seen, before, line(after))
        return Table(pd.DataFrame({given.label(place): restored})), 0
    if is_named and after.dtype.kind in "biuf" and not is_declared:
        return given, find_column("columns", name, given)
    return reached, position


def _only_units_differ(before: tuple[Array, bool], after: tuple[Array, bool]) -> bool:
    """Say whether a step only shifted and stretched a column, or only numbered its categories."""
    old, was_declared = before
    new, is_declared = after
    if is_declared or new.dtype.kind not in "biuf":
        return np.array_equal(old, new)
    if was_declared or old.dtype.kind not in "biuf":
        n_pairs = len(pd.DataFrame({"old": old, "new": new}).drop_duplicates())
        return n_pairs == len(pd.unique(old)) == len(pd.unique(new))
    scores = standardise(np.column_stack([old, new]).astype(np.float64))[0]
    return bool(np.abs(scores[:, 0] - scores[:, 1]).max() < _SAME_SCORES)


def choose_columns(
    request: Request,
    fitted: NamedFit,
    table: Table,
    argument: str,
    selection: Role,
    *,
    covariates_only: bool,
) -> list[int]:
    """Resolve an argument to positions in `table`, and refuse any that the fit cannot describe.

    None selects all that are allowed.
    """
    # Only an outside estimator itself knows which columns it uses.
    is_outside = isinstance(fitted.fit, OutsideFit)
    described = None if is_outside else require(fitted.fit, Describing).described_roles()
    if described is None:
        if selection is not None:
            return select_columns(argument, selection, table)
        everything = select_columns(argument, slice(None), table)
        return [place for place in everything if table.label(place) not in request.design_columns]

    columns = fitted.problem.columns
    if table is not fitted.table:
        _require_names(argument, columns)
    allowed = _with_roles(columns, ["covariates"] if covariates_only else described)
    if selection is None:
        return [find_column(argument, column, table) for column in allowed]
    positions = select_columns(argument, selection, table)
    for position in positions:
        name = table.label(position)
        if position not in allowed and name not in allowed:
            reason = _why_not(name, columns, covariates_only)
            usable = preview(list(map(column_name, allowed)), 12) or "none"
            raise ValueError(f"`{argument}` names {name!r}, {reason} These can be used: {usable}.")
    return positions


def _require_names(argument: str, columns: RoleColumns) -> None:
    """Refuse to match columns across a pipeline by position, as it may have moved them."""
    if all(isinstance(column, str) for column in _with_roles(columns, RoleColumns._fields)):
        return
    raise ValueError(
        f"`{argument}` names columns of X, but the pipeline passes on columns with no names, so "
        "their roles cannot be found. Call set_output(transform='pandas') on the pipeline, and "
        "give any ColumnTransformer verbose_feature_names_out=False."
    )


def _with_roles(columns: RoleColumns, roles: Sequence[str]) -> list[str | int]:
    """List the columns that have one of some roles, as their codings name them."""
    return [column for role in roles for column in getattr(columns, role).coding.columns]


def _why_not(name: str, columns: RoleColumns, covariates_only: bool) -> str:
    """Say why a column is refused, and what to do about it."""
    for role in ("event_proxies", "truncation_proxies"):
        if name not in map(column_name, _with_roles(columns, [role])):
            continue
        if covariates_only:
            return (
                f"which is among the `{role}`, and only `covariates` can be used here. Make it a "
                "covariate, or leave it out."
            )
        other = "PQBEstimator" if role == "event_proxies" else "PEBEstimator"
        return (
            f"which is among the `{role}`. This estimator cannot estimate the population's mean of "
            f"such a proxy. {other} can describe it, or you can make it a covariate."
        )
    return (
        "which has no role, so the estimator cannot tell how the people who were missed differ in "
        "it. Add it to the estimator's `covariates`."
    )
