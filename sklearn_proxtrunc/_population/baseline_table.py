"""The baseline table: each column in the sample, beside the same column in the population."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._engine.estimates import Estimates
from .._engine.estimation import estimate_each
from .._engine.fitting import LabelledFit
from .._engine.pooling import pool
from .._engine.request import Request
from .._fits.population import population_of
from .._imputation.imputations import find_missing
from .._input.coding import Indicator, code_columns, indicators
from .._input.roles import Role, find_column, select_columns
from .._input.table import Table
from .._utils.linalg import divide_or_zero
from .._utils.typing import Floats, Positions, State
from .columns import choose_columns, code_reached, refuse_naive
from .means import Means

_KEYS = ["column", "level"]


class GroupTable(NamedTuple):
    """One group's figures, in one table."""

    label: str | None
    rows: pd.DataFrame  # the sample's figures for every term, and the population's SDs
    identified: list[tuple[str, str]]  # the terms that have a population's mean
    means: Estimates | None


def describe_groups(
    request: Request,
    fits: Sequence[LabelledFit],
    selection: Role,
    not_by_default: Sequence[str],
    imputed: Mapping[str, Positions],
) -> list[GroupTable]:
    """Describe the columns for each of one estimator's fits."""
    described = [_read_terms(request, labelled, selection, not_by_default) for labelled in fits]
    if not described[0]:
        raise ValueError("There is no column to describe. Give the estimator some `covariates`.")
    # Every group lists every level, even one that it lacks.
    levels: dict[str, dict[str | None, None]] = {}
    for terms in sorted(described, key=len, reverse=True):
        for term, _ in terms:
            levels.setdefault(term.column, {})[term.level] = None
    described = [_with_all_levels(terms, levels) for terms in described]

    identified = [[term for term, is_identified in terms if is_identified] for terms in described]
    statistics = [
        Means(labelled, own) for labelled, own in zip(fits, identified, strict=True) if own
    ]
    series = iter(estimate_each(request, statistics))
    tables = []
    for labelled, terms, own in zip(fits, described, identified, strict=True):
        rows = [_figures(labelled, term, is_identified, imputed) for term, is_identified in terms]
        keys = [(term.column, term.level or "") for term in own]
        means = next(series) if own else None
        tables.append(GroupTable(labelled.labels.get("group"), pd.DataFrame(rows), keys, means))
    return tables


def _read_terms(
    request: Request, labelled: LabelledFit, selection: Role, not_by_default: Sequence[str]
) -> list[tuple[Indicator, bool]]:
    """Read each term, with NaN where it is missing, and say if its population's mean is known."""
    refuse_naive(labelled, "describing the population")
    reached = labelled.table
    assert reached is not None
    rows = labelled.sample.cohort.rows
    allowed = choose_columns(request, labelled, reached, "columns", None, covariates_only=False)
    if selection is None:
        wanted = [
            (reached, place) for place in allowed if reached.label(place) not in not_by_default
        ]
    else:
        wanted = _find_columns(selection, reached, request.table)

    terms = []
    for table, position in wanted:
        missing = find_missing(table.column(position, rows)[0])
        if table is reached and position in allowed and not missing.any():
            coded = code_reached(request, reached, [position], rows)
            terms += [(term, True) for term in indicators(coded)]
        elif missing.all():
            terms.append(
                (Indicator(table.label(position), None, np.full(len(rows), np.nan)), False)
            )
            continue
        else:
            coded = code_columns(table, [position], rows[~missing], declared_order=True)
            for term in indicators(coded):
                values = np.full(len(rows), np.nan)
                values[~missing] = term.values
                terms.append((term._replace(values=values), False))
        request.concerns += coded.concerns
    return terms


def _find_columns(selection: Role, reached: Table, given: Table) -> list[tuple[Table, int]]:
    """Look for columns among those that reach the estimator, or else in the user's own table."""
    names = [selection] if isinstance(selection, str) else selection
    is_names = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    if reached is given or not is_names:
        return [(reached, place) for place in select_columns("columns", selection, reached)]
    assert isinstance(names, list | tuple)
    tables = [reached if name in (reached.names or []) else given for name in names]
    return [
        (table, find_column("columns", name, table))
        for table, name in zip(tables, names, strict=True)
    ]


def _with_all_levels(
    terms: list[tuple[Indicator, bool]], levels: Mapping[str, Mapping[str | None, None]]
) -> list[tuple[Indicator, bool]]:
    found = {(term.column, term.level): (term, is_identified) for term, is_identified in terms}
    any_of_column = {term.column: (term, is_identified) for term, is_identified in terms}
    complete = []
    for column, (sibling, is_identified) in any_of_column.items():
        for level in levels[column]:
            nobody = Indicator(column, level, 0 * sibling.values)
            complete.append(found.get((column, level), (nobody, is_identified)))
    return complete


def _figures(
    labelled: LabelledFit, term: Indicator, is_identified: bool, imputed: Mapping[str, Positions]
) -> State:
    cohort = labelled.sample.cohort
    seen = ~np.isnan(term.values)
    n_imputed = np.isin(cohort.rows, imputed.get(term.column, [])).sum()
    is_binary = term.level is None and seen.any() and np.isin(term.values[seen], [0, 1]).all()
    row = {
        "column": term.column,
        "level": term.level or "",
        "n": seen.sum() - n_imputed if term.level is None else np.nansum(term.values),
        "n_missing": (~seen).sum() + n_imputed,
        "n_subjects": len(cohort),
        "n_ones": np.nansum(term.values) if is_binary else np.nan,
        "is_share": np.isin(term.values, [0, 1]).all(),
        "sample": np.nan,
        "sd": np.nan,
        "population_sd": np.nan,
    }
    if seen.any():
        weight = cohort.weight[seen]
        row["sample"] = np.average(term.values[seen], weights=weight)
        row["sd"] = _sd(term.values[seen], weight / weight.sum())
    if is_identified:
        row["population_sd"] = _sd(term.values, population_of(labelled.fit).shares())
    return row


def _sd(values: Floats, shares: Floats) -> float:
    """Return the SD under some shares. With equal ones it is the usual one, over n - 1."""
    count = len(values)
    variance = shares @ (values - shares @ values) ** 2
    return float(np.sqrt(variance * count / (count - 1))) if count > 1 and variance >= 0 else np.nan


def tabulate(by_table: Sequence[Sequence[GroupTable]], level: float) -> pd.DataFrame:
    """Pool each group over the tables, and put the groups under one another."""
    if len({tuple(group.label for group in groups) for groups in by_table}) > 1:
        raise ValueError("Some groups occur in only some of the imputations. Merge rare groups.")
    frames = [_tabulate_group(same, level) for same in zip(*by_table, strict=True)]
    if len(frames) == 2:
        for name, mean, sd in [
            ("std_difference", "sample", "sd"),
            ("population_std_difference", "population", "population_sd"),
        ]:
            first, second = frames
            spread = np.sqrt((first[sd] ** 2 + second[sd] ** 2) / 2).to_numpy()
            gap = (first[mean] - second[mean]).to_numpy()
            differences = np.where(np.isnan(gap), np.nan, divide_or_zero(gap, spread))
            frames = [frame.assign(**{name: differences}) for frame in frames]
    return pd.concat(frames, ignore_index=True)


def _tabulate_group(by_table: Sequence[GroupTable], level: float) -> pd.DataFrame:
    first = by_table[0]
    rows = pd.concat([group.rows for group in by_table]).groupby(_KEYS, sort=False).mean()
    counts = rows[["n", "n_missing", "n_subjects"]].round().astype(int)

    population = pd.DataFrame(
        np.nan, rows.index, ["population", "std_error", "ci_lower", "ci_upper"]
    )
    extras: State = {"warning": ""}
    if first.means is not None:
        means = pool([group.means for group in by_table if group.means is not None])
        columns = means.columns(level, "wald", simultaneous=False) | {"population": means.values}
        found = pd.DataFrame(columns, pd.MultiIndex.from_tuples(first.identified, names=_KEYS))
        limits = ["ci_lower", "ci_upper"]
        is_share = rows.loc[found.index, "is_share"] == 1
        found.loc[is_share, limits] = found.loc[is_share, limits].clip(0, 1)
        found = found.reindex(rows.index)
        population = found[population.columns]
        extras["warning"] = found["warning"].fillna("")
        if means.n_refits:
            extras["n_refits"] = means.n_refits
        if "missing_information" in found:
            extras["missing_information"] = found["missing_information"]

    table = pd.concat([rows[["sample"]], population, counts, rows[["sd", "population_sd"]]], axis=1)
    if rows["n_ones"].notna().any():
        table["n_ones"] = rows["n_ones"].round()
    table = table.assign(**extras).reset_index()
    if first.label is not None:
        table.insert(0, "group", first.label)
    return table
