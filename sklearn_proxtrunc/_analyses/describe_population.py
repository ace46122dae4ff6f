"""A paper's Table 1: who was seen, and whom they stand for."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core.abilities import Describing, require
from .._core.fit import Fit
from .._core.question import Question
from .._data.coding import Indicator, code_columns, column_name, indicators
from .._data.roles import Role, find_column, select_columns
from .._data.table import Table
from .._estimators.fitted import NamedFit
from .._estimators.unwrap import require_ours
from .._imputation.imputations import count_imputed, find_missing
from .._inference.analysis import pool, pool_tables
from .._inference.columns import choose_columns, in_given_units, refuse_naive, unprefixed
from .._inference.estimates import Estimates
from .._inference.estimation import estimate_each, raise_concerns
from .._inference.fitting import fit_each
from .._inference.limits import check_level
from .._inference.request import Request, read_request
from .._inference.resampling import Recipe
from .._inference.statistic import Influence, Statistic
from .._regression.cross_check import second_opinion
from .._utils.concerns import Concern, PositivityWarning, warns_once
from .._utils.linalg import divide_or_zero, standardise
from .._utils.parallel import RandomState
from .._utils.typing import Flags, Floats, Positions, State
from .._utils.validation import preview

_KEYS = ["column", "level"]
_MIN_PEOPLE = 5  # a mean of fewer comes close to giving someone's own value
_LONE_LEVELS = "(held by one person each)"


@warns_once
def describe_population(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    columns: Role = None,
    by: Any = None,
    level: float = 0.95,
    n_replicates: int = 200,
    refit: bool | None = None,
    sample_weight: ArrayLike | None = None,
    clusters: Any = None,
    strata: Any = None,
    n_jobs: int | None = None,
    random_state: RandomState = None,
) -> pd.DataFrame:
    """Make a baseline table: the sample, beside the population before truncation thinned it.

    PEB can describe its covariates and truncation proxies, PQB its covariates and event proxies,
    and IPQW its covariates. PL takes any column, and gives the sample's own means. This analysis is
    the package's extension, not the paper's.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        As for :func:`bootstrap`. A column that keeps its name through a pipeline is shown in the
        units that it has in `X`, unless it has missing values there.
    X : frame, Imputations or array-like of shape (n_samples, n_features)
        The columns.
    y : structured array or frame
        The outcome; see :func:`make_outcome`.
    columns : str, list or callable, default=None
        The columns to describe. None is all that the estimator can. Any other column, or one with
        missing values, shows the sample's figures and leaves the population's empty.
    by : str, list of str or array-like of shape (n_samples,), default=None
        Groups, as for :func:`compare_groups`. Each is fitted and described alone.
    level : float, default=0.95
        The confidence level.
    n_replicates : int, default=200
        The number of replicates, if there are refits.
    refit : bool, default=None
        As for :func:`bootstrap`. None uses one fit where it can, and the table counts any refits.
    sample_weight : str or array-like of shape (n_samples,), default=None
        Sampling weights, or the name of their column in `X`.
    clusters, strata : str or array-like of shape (n_samples,), default=None
        As for :func:`bootstrap`.
    n_jobs : int, default=None
        The number of joblib workers. The result does not depend on it.
    random_state : int, RandomState or Generator, default=None
        The source of the random weights.

    Returns
    -------
    DataFrame
        One row for each numeric ``column``, whose ``level`` is empty, and for each level of the
        others, in each ``group``. A mean of fewer than five people is empty. Where most of a
        column's levels are each one person's, as with notes, those share one row.

        - ``sample`` and ``sd`` are the mean or share among those analysed, and its SD, under the
          sampling weights. ``n`` counts those with a value, or with that level, and ``n_missing``
          those with none, among ``n_subjects``. ``n_ones`` counts the ones in a column of 0 and 1.
        - ``population`` and ``population_sd`` are the same among all who were event-free at the
          start, with the mean's ``std_error``, ``ci_lower``, ``ci_upper`` and ``warning``. If those
          come from refits, ``n_refits`` counts them. A mean that comes out beyond its column's
          values is left empty, with a warning.
        - With two groups, ``std_difference`` and ``population_std_difference`` are the first
          group's mean less the second's, over the root of their mean variance.

    See Also
    --------
    format_table : The same table as a journal prints it.
    PopulationCoxRegressor : Hazard ratios in the same population.

    Examples
    --------
    In this simulated population the true means are 0.62 and 1.03.

    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(20_000, random_state=0)
    >>> peb = pt.PEBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z")
    >>> table = pt.describe_population(peb, cohort.X, cohort.y)
    >>> table[["column", "sample", "population"]].round(2)
      column  sample  population
    0      z    0.56        0.63
    1     w1    1.15        1.03
    """
    check_level(level)
    require_ours(estimator, "describe_population")
    request = read_request(
        X,
        y,
        sample_weight,
        clusters,
        strata,
        by=by,
        n_replicates=n_replicates,
        refit=refit,
        n_jobs=n_jobs,
        random_state=random_state,
        shows_replicates=False,
    )
    return run_describe_population(request, estimator, columns, level)


def run_describe_population(
    request: Request, estimator: Any, columns: Role, level: float = 0.95
) -> pd.DataFrame:
    """Do the work of `describe_population`, for arguments that have been read."""
    imputed = {} if request.imputations is None else count_imputed(request.imputations)

    def analyse(table: Request) -> dict[str | None, GroupTable]:
        fits = fit_each(table, estimator)
        return describe_groups(table, fits, columns, table.named_columns(table.by), imputed)

    return tabulate(pool_tables(request, analyse), level)


class GroupTable(NamedTuple):
    """One group's figures."""

    rows: pd.DataFrame  # the sample's figures for every term, and the population's SDs
    identified: list[tuple[str, str]]  # the terms that have a population's mean
    means: Estimates | None

    @staticmethod
    def pool(by_table: Sequence["GroupTable"]) -> "GroupTable":
        """Average the figures over the tables, and pool the population's means."""
        rows = pd.concat([group.rows for group in by_table]).groupby(_KEYS, sort=False).mean()
        return GroupTable(rows, by_table[0].identified, pool([group.means for group in by_table]))


def describe_groups(
    request: Request,
    fits: Sequence[NamedFit],
    selection: Role,
    not_by_default: Sequence[str],
    imputed: Mapping[str, Positions],
) -> dict[str | None, GroupTable]:
    """Describe the columns for each of one estimator's fits."""
    described = [_read_terms(request, fitted, selection, not_by_default) for fitted in fits]
    if not described[0]:
        raise ValueError("There is no column to describe. Give the estimator some `covariates`.")
    described = _merge_lone_levels(request, described, fits, imputed)
    # Every group lists every level, even one that it lacks.
    levels: dict[str, dict[str | None, None]] = {}
    for terms in sorted(described, key=len, reverse=True):
        for term, _ in terms:
            levels.setdefault(term.column, {})[term.level] = None
    described = [_with_all_levels(terms, levels) for terms in described]

    identified = [[term for term, is_identified in terms if is_identified] for terms in described]
    statistics = [Means(fitted, own) for fitted, own in zip(fits, identified, strict=True) if own]
    found = iter(zip(statistics, estimate_each(request, statistics), strict=True))
    tables = {}
    for fitted, terms, own in zip(fits, described, identified, strict=True):
        rows = [_figures(request, fitted, *term, imputed) for term in terms]
        keys = [(term.column, term.level or "") for term in own]
        figures = pd.DataFrame(rows).set_index(_KEYS).astype(float).assign(is_impossible=0.0)
        means = None
        if own:
            statistic, means = next(found)
            figures.loc[keys, "is_impossible"] = 1.0 * statistic.are_impossible(means.values)
        tables[fitted.labels.get("group")] = GroupTable(figures, keys, means)
    return tables


def _read_terms(
    request: Request, fitted: NamedFit, selection: Role, not_by_default: Sequence[str]
) -> list[tuple[Indicator, bool]]:
    """Read each term, with NaN where it is missing, and say if its population's mean is known."""
    refuse_naive(fitted, "describing the population")
    reached = fitted.table
    assert reached is not None
    rows = fitted.sample.cohort.rows
    allowed = choose_columns(request, fitted, reached, "columns", None, covariates_only=False)
    if selection is None:
        wanted = [
            (reached, place)
            for place in allowed
            if unprefixed(reached.label(place), request.own_columns) not in not_by_default
        ]
    else:
        wanted = _find_columns(selection, reached, request.own_columns)

    terms = []
    for table, position in wanted:
        is_identified = table is reached and position in allowed
        if table is reached:
            table, position = in_given_units(request.own_columns, reached, position, rows)
        missing = find_missing(table.column(position, rows)[0])
        if is_identified and not missing.any():
            coded = code_columns(table, [position], rows, declared_order=True)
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
        raise_concerns(fitted, coded.concerns)
    return terms


def _find_columns(selection: Role, reached: Table, given: Table) -> list[tuple[Table, int]]:
    """Look for columns among those that reach the estimator, or else in the user's own table."""
    names = [selection] if isinstance(selection, str) else selection
    has_names = isinstance(names, list | tuple) and any(isinstance(name, str) for name in names)
    if reached is given or not has_names:
        return [(reached, place) for place in select_columns("columns", selection, reached)]
    assert isinstance(names, list | tuple)
    passed_on = {unprefixed(name, given): name for name in reached.names or []}
    found = []
    for name in names:
        own = passed_on.get(name, name)
        table = given if isinstance(own, str) and own not in (reached.names or []) else reached
        found.append((table, find_column("columns", own, table)))
    return found


def _merge_lone_levels(
    request: Request,
    described: list[list[tuple[Indicator, bool]]],
    fits: Sequence[NamedFit],
    imputed: Mapping[str, Positions],
) -> list[list[tuple[Indicator, bool]]]:
    """Hide what a column of notes or identifiers says, as most of its levels are one person's."""
    holders: dict[str, dict[str, set[int]]] = {}
    for fitted, terms in zip(fits, described, strict=True):
        for term, _ in terms:
            if term.level is not None:
                rows = np.setdiff1d(
                    fitted.sample.cohort.rows[term.values == 1], imputed.get(term.column, []), True
                )
                # Two people are enough to show that a level is shared.
                own = pd.unique(request.people[rows])[:2]
                holders.setdefault(term.column, {}).setdefault(term.level, set()).update(own)
    hidden = set()
    for column, by_level in holders.items():
        lone = [level for level, people in by_level.items() if len(people) <= 1]
        if 2 * len(lone) >= len(by_level):
            hidden |= {(column, level) for level in lone}

    merged = []
    for terms in described:
        by_key: dict[tuple[str, str | None], tuple[Indicator, bool]] = {}
        for term, is_identified in terms:
            level = _LONE_LEVELS if (term.column, term.level) in hidden else term.level
            values = term.values
            if level is _LONE_LEVELS and (term.column, level) in by_key:
                values = values + by_key[term.column, level][0].values
            by_key[term.column, level] = Indicator(term.column, level, values), is_identified
        merged.append(list(by_key.values()))
    return merged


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
    request: Request,
    fitted: NamedFit,
    term: Indicator,
    is_identified: bool,
    imputed: Mapping[str, Positions],
) -> State:
    cohort = fitted.sample.cohort
    seen = ~np.isnan(term.values)
    is_imputed = np.isin(cohort.rows, imputed.get(term.column, []))
    n_imputed = is_imputed.sum()
    observed = seen & ~is_imputed
    is_binary = term.level is None and seen.any() and np.isin(term.values[seen], [0, 1]).all()
    row = {
        "column": term.column,
        "level": term.level or "",
        "n": seen.sum() - n_imputed if term.level is None else np.nansum(term.values),
        "n_missing": (~seen).sum() + n_imputed,
        "n_subjects": len(cohort),
        "n_ones": np.nansum(term.values) if is_binary else np.nan,
        "is_share": np.isin(term.values, [0, 1]).all(),
        "is_few": _is_of_few(term.values[observed], request.people[cohort.rows[observed]]),
        "sample": np.nan,
        "sd": np.nan,
        "population_sd": np.nan,
    }
    if seen.any():
        weight = cohort.weight[seen]
        row["sample"] = np.average(term.values[seen], weights=weight)
        row["sd"] = _sd(term.values[seen], weight / weight.sum())
    if is_identified:
        row["population_sd"] = _sd(term.values, require(fitted.fit, Describing).population_shares())
    return row


def _is_of_few(values: Floats, people: Positions) -> bool:
    """Say whether a mean would give away a few people's values, as when all the others have 0."""
    if len(pd.unique(people)) < _MIN_PEOPLE:
        return True
    if np.isin(values, [0, 1]).all():  # a small count is no one's measurement
        return False
    return (
        0 < len(pd.unique(people[values != np.median(values)])) < min(_MIN_PEOPLE, len(values) / 4)
    )


def _sd(values: Floats, shares: Floats) -> float:
    """Return the SD under some shares. With equal ones it is the usual one, over n - 1."""
    count = len(values)
    if count > 1 and np.ptp(values) == 0:
        return 0.0
    variance = shares @ (values - shares @ values) ** 2
    return float(np.sqrt(variance * count / (count - 1))) if count > 1 and variance >= 0 else np.nan


def tabulate(groups: Mapping[str | None, GroupTable], level: float) -> pd.DataFrame:
    """Put the groups under one another."""
    frames = [_tabulate_group(label, group, level) for label, group in groups.items()]
    if len(frames) == 2:
        for name, mean, sd in [
            ("std_difference", "sample", "sd"),
            ("population_std_difference", "population", "population_sd"),
        ]:
            first, second = frames
            spread = np.sqrt((first[sd] ** 2 + second[sd] ** 2) / 2).to_numpy()
            gap = (first[mean] - second[mean]).to_numpy()
            # Where neither group varies, there is no scale on which to measure a gap.
            is_same = np.isclose(first[mean], second[mean], rtol=1e-12, atol=0)
            differences = np.where((spread > 0) | is_same, divide_or_zero(gap, spread), np.nan)
            frames = [frame.assign(**{name: differences}) for frame in frames]
    return pd.concat(frames, ignore_index=True)


def _tabulate_group(label: str | None, group: GroupTable, level: float) -> pd.DataFrame:
    rows = group.rows
    counts = rows[["n", "n_missing", "n_subjects"]].round().astype(int)

    population = pd.DataFrame(
        np.nan, rows.index, ["population", "std_error", "ci_lower", "ci_upper"]
    )
    extras: State = {"warning": ""}
    means = group.means
    if means is not None:
        columns = means.columns(level, "wald", simultaneous=False) | {"population": means.values}
        found = pd.DataFrame(columns, pd.MultiIndex.from_tuples(group.identified, names=_KEYS))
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
    is_few = rows["is_few"] > 0
    table.loc[is_few | (rows["is_impossible"] > 0), [*population.columns, "population_sd"]] = np.nan
    table.loc[is_few, ["sample", "sd"]] = np.nan
    if rows["n_ones"].notna().any():
        table["n_ones"] = rows["n_ones"].round().mask(is_few)
    table = table.assign(**extras).reset_index()
    if label is not None:
        table.insert(0, "group", label)
    return table


class Means(Statistic):
    """The mean of each term, among all who were event-free at the start."""

    usual_name = "the sample's own figures"

    def __init__(self, fitted: NamedFit, terms: Sequence[Indicator]) -> None:
        names = tuple(term.name for term in terms)
        super().__init__(fitted, Question.of_terms("Mean", names, fitted.sample.origin))
        if fitted.problem.allows_for_dependence:
            fitted.require_linked(fitted.sample.last_entry)
        self._terms = terms
        self.columns = np.column_stack([term.values for term in terms])
        self._shares = require(fitted.fit, Describing).population_shares()

    def values(self) -> Floats:
        """Weight the rows by their shares of the population."""
        return self._shares @ self.columns

    def recipe(self) -> Recipe:
        """Find each replicate's own shares."""
        return functools.partial(_means, self.columns)

    def derivative(self) -> Influence:
        """Give each row its share times its distance from the mean."""
        by_row = self._shares[:, None] * (self.columns - self.values())
        return Influence(self.sample.for_enrolled(by_row))

    def concerns_by_point(self, request: Request, values: Floats) -> list[list[Concern]]:
        """Say why a mean is left out."""
        impossible = self.are_impossible(values)
        message = (
            f"The population's mean of {preview(self.question.points[impossible].tolist())} is "
            "left empty: it came out beyond the column's values, as too few subjects show it. "
            "Merge rare categories."
        )
        return [
            [Concern(PositivityWarning, message, "impossible mean")] if flag else []
            for flag in impossible
        ]

    def are_impossible(self, values: Floats) -> Flags:
        """Flag the means that negative shares have carried past all of a column's values."""
        low = self.columns.min(axis=0)
        high = self.columns.max(axis=0)
        return (high > low) & ((values < low) | (values > high))

    def cross_check(self, request: Request, std_error: Floats) -> list[list[Concern]]:
        """Set means from predictions against those from the influence."""
        concerns = super().cross_check(request, std_error)
        if self.fitted.problem.why_no_influence() is None:
            return concerns
        means = self.values()
        pose = functools.partial(Means, terms=self._terms)
        units = standardise(self.columns)[2]
        opinion = second_opinion(request, self.fitted, pose, means, std_error, units)
        if opinion is None:
            return concerns
        # The other fit is an event bridge, which cannot describe the event proxies.
        coding = self.fitted.problem.columns.event_proxies.coding
        event_proxies = set(map(column_name, coding.columns))
        for place, term in enumerate(self._terms):
            if opinion.differs[place] and term.column not in event_proxies:
                quantity = f"population's mean of {term.name!r}"
                concerns[place].append(
                    opinion.concern(quantity, means[place], opinion.values[place])
                )
        return concerns


def _means(columns: Floats, fit: Fit) -> Floats:
    return (require(fit, Describing).population_shares() @ columns)[:, None]
