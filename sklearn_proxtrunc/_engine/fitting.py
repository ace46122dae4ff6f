"""Fitting what a result will hold: each estimator, to everyone or to each group."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import _safe_indexing

from .._estimators.interface import fit_and_judge
from .._estimators.judged_fit import JudgedFit
from .._estimators.outside import start_and_lag
from .._fits.base import Fit, Problem
from .._fits.sample import Sample
from .._input.causes import list_causes
from .._input.cohort import Cohort
from .._input.columns import read_table
from .._input.table import Table
from .._utils.concerns import Concern
from .._utils.progress import progress
from .._utils.typing import Floats, Positions, State
from .._utils.validation import check_number, count_of
from .request import Request
from .resampling import Job, Recipe, Reweighting
from .unwrap import check_estimator_type, unwrap

# A group needs this many subjects, and two more for each column, for a fit to mean anything.
_MIN_GROUP_SIZE = 5


class Standardisation(NamedTuple):
    """What a group's estimates owe to having been tilted towards a target's means."""

    description: str
    centred: Floats  # the group's columns less those means
    shares: Floats  # its rows' parts in the tilted population
    precision: Floats  # the inverse of the columns' covariance there
    target_influence: Floats  # of all the cohort's rows on the target's means
    reweighting: Reweighting  # finds the means and the tilts anew for a replicate

    def influence(self, own: Floats, rows: Positions) -> Floats:
        """Add to the influence at a fixed tilt what the rows do by moving the tilt.

        This is equation (19) of docs/methods.md. The result has all the cohort's rows.
        """
        slopes = self.precision @ (self.centred.T @ own)
        influence = self.target_influence @ slopes
        influence[rows] += own - self.shares[:, None] * (self.centred @ slopes)
        return influence


class LabelledFit(NamedTuple):
    """A judged fit, with its place among those that a result holds."""

    name: str | None  # what messages call it, unless it is alone
    labels: dict[str, Any]  # the first columns of its rows in the result's table
    judged: JudgedFit
    rows: Positions | None = None  # a group's rows in the whole cohort
    table: Table | None = None  # the columns that reached the estimator, through any pipeline
    checked: JudgedFit | None = None  # whose assumption checks apply, if not its own
    standardised: Standardisation | None = None
    chosen: str = ""  # the parameters that a search chose for it
    is_reported: bool = True  # false for a fit that only serves to judge another

    @property
    def fit(self) -> Fit:
        """The solution for the cohort's own weights."""
        return self.judged.fit

    @property
    def problem(self) -> Problem:
        """All of the fit that does not depend on the weights."""
        return self.judged.problem

    @property
    def sample(self) -> Sample:
        """The rows that were analysed."""
        return self.judged.sample

    def clusters(self, request: Request) -> Positions | None:
        """Return the cluster of each of its rows."""
        codes = request.design.clusters
        if codes is None or self.rows is None:
            return codes
        return codes[self.rows]

    def job(self, recipe: Recipe, n_points: int, *, takes_batches: bool) -> Job:
        """Describe the work of following a recipe on each replicate of this fit."""
        batched = takes_batches and self.problem.batched
        reweighting = None if self.standardised is None else self.standardised.reweighting
        return Job(self.problem, self.rows, recipe, n_points, batched, reweighting)

    def shared_concerns(self, request: Request) -> list[Concern]:
        """Return the concerns that touch all of its estimates."""
        checked = self.checked or self.judged
        concerns = self.judged.fit_concerns + checked.assumption_concerns(self.clusters(request))
        if self.rows is not None:
            concerns += request.few_clusters_concerns(self.rows)
        return concerns

    def noting_errors(self) -> AbstractContextManager[None]:
        """Note on any error that it came from this fit."""
        return _noting_errors(self.name, self.labels.get("group"))

    def replaced_by(self, variant: JudgedFit) -> "LabelledFit":
        """Put a variant in the fit's place. The plain fit's assumption checks still apply."""
        return self._replace(judged=variant, checked=self.checked or self.judged)

    def pack(self) -> State:
        """Return a plain fit as plain data."""
        judged = self.judged.pack()
        return {"name": self.name, "labels": self.labels, "judged": judged, "rows": self.rows}

    @classmethod
    def unpack(cls, state: State) -> "LabelledFit":
        """Undo `pack`."""
        return cls(state["name"], state["labels"], JudgedFit.unpack(state["judged"]), state["rows"])


def check_named(estimators: Any) -> None:
    """Require a dictionary of estimators."""
    if not isinstance(estimators, Mapping) or not estimators:
        raise TypeError(
            "`estimators` must be a dict of at least one name and estimator, such as "
            f"{{'PL': PLEstimator()}}; got {estimators!r}."
        )
    for estimator in estimators.values():
        check_estimator_type(estimator)


def fit_each(request: Request, estimator: Any, name: Any = None) -> list[LabelledFit]:
    """Fit a copy of an estimator to each of the request's groups, or else to everyone."""
    if request.groups is None:
        return [fit_everyone(request, estimator, name)]
    return fit_groups(request, request.groups, estimator, name)


def fit_everyone(request: Request, estimator: Any, name: Any = None) -> LabelledFit:
    """Fit a copy of the final estimator to the whole cohort, without warning."""
    with _noting_errors(name):
        check_estimator_type(estimator)
        final, columns, chosen = unwrap(
            estimator, request.X, request.outcome, request.sample_weight
        )
        if columns is request.X:
            table = request.table
        else:
            table = read_table(columns, request.cohort)
        judged = fit_and_judge(final, table, request.cohort)
    if name is None:
        labels = {"estimator": _short_name(final)}
        return LabelledFit(None, labels, judged, table=table, chosen=chosen)
    return LabelledFit(str(name), {"estimator": str(name)}, judged, table=table, chosen=chosen)


class _Group(NamedTuple):
    """A group that is ready to be fitted."""

    cohort: Cohort
    final: Any
    table: Table
    chosen: str


def fit_groups(
    request: Request, rows_by_group: Mapping[str, Positions], estimator: Any, name: Any = None
) -> list[LabelledFit]:
    """Fit a copy to each group alone, all conditional on the same time."""
    check_estimator_type(estimator)
    # A cause that one group lacks has an incidence of 0 there, and is not a mistake.
    causes = list_causes(request.cohort)
    groups = {}
    for label, rows in rows_by_group.items():
        cohort = request.cohort.take(rows)
        cohort = replace(cohort, weight=cohort.weight / cohort.weight.mean(), other_causes=causes)
        _check_size(label, len(cohort))
        with _noting_errors(group=label):
            groups[label] = _unwrap_group(request, estimator, cohort)

    # Survival given one age cannot be compared with survival given another.
    asked = []
    cohorts = {}
    for label, group in groups.items():
        start_time, lag = start_and_lag(group.final)
        asked.append(check_number("start_time", start_time or 0))
        with _noting_errors(group=label):
            cohorts[label] = group.cohort.lagged(check_number("entry_lag", lag))
    # Imputed labels can give each table a different start, and all must take the latest.
    start = request.settled.largest(_common_start(cohorts, max(asked)))

    fits = []
    with progress(len(groups), "Groups") as advance:
        for label, group in groups.items():
            fits.append(_fit_group(group, start, label, rows_by_group[label], name))
            advance(1)
    return fits


def _fit_group(group: _Group, start: float, label: str, rows: Positions, name: Any) -> LabelledFit:
    with _noting_errors(group=label):
        judged = fit_and_judge(group.final, group.table, group.cohort, start)
    _check_size(label, len(judged.sample.cohort), judged.problem.columns.width)
    if name is None:
        called = f"Group {label!r}"
        labels = {"estimator": _short_name(group.final), "group": label}
    else:
        called = f"{name} in group {label!r}"
        labels = {"estimator": str(name), "group": label}
    return LabelledFit(called, labels, judged, rows, group.table, chosen=group.chosen)


def _unwrap_group(request: Request, estimator: Any, cohort: Cohort) -> _Group:
    """Fit any transformers and searches to a group's own rows."""
    if check_estimator_type(estimator) is estimator or request.X is None:
        final, _, chosen = unwrap(estimator, request.X, request.outcome, request.sample_weight)
        return _Group(cohort, final, request.table, chosen)
    request.cohort.check_length(request.table.n_rows)
    rows = np.sort(cohort.rows)
    weight = None if request.sample_weight is None else request.sample_weight[rows]
    own_X = _safe_indexing(request.X, rows)
    final, columns, chosen = unwrap(estimator, own_X, request.outcome[rows], weight, rows)
    table = Table(columns, rows)
    if table.n_rows != len(rows):
        raise ValueError(
            f"The pipeline turned {len(rows)} rows into {table.n_rows}. Its steps must keep every "
            "row."
        )
    return _Group(cohort, final, table, chosen)


def _common_start(cohorts: Mapping[str, Cohort], start: float) -> float:
    """Find the first time from `start` on by which every group has someone under follow-up.

    Waiting for one group can outlast another's early entrants, so it may take several rounds.
    """
    while True:
        first_entries = []
        for label, cohort in cohorts.items():
            entries = cohort.entry[cohort.time >= start - cohort.tolerance]
            _check_size(label, len(entries), start=start)
            first_entries.append(float(entries[0]))
        if max(first_entries) <= start:
            return start
        start = max(first_entries)


def _check_size(label: str, size: int, n_columns: int = 0, start: float = 0.0) -> None:
    needed = _MIN_GROUP_SIZE + 2 * n_columns
    if size >= needed:
        return
    subjects = count_of(size, "subject")
    if start > 0:
        subjects += f" still followed at time {start:g}, from which the groups are compared"
    raise ValueError(
        f"The group {label!r} is too small to fit: it has {subjects}, and needs at least "
        f"{needed}. Merge it with another group, or leave its rows out."
    )


def _short_name(final: Any) -> str:
    return type(final).__name__.removesuffix("Estimator")


@contextmanager
def _noting_errors(name: Any = None, group: str | None = None) -> Iterator[None]:
    """Note on any error which group, or else which named estimator, it came from."""
    try:
        yield
    except Exception as error:
        if group is not None:
            error.add_note(f"This came from the group {group!r}.")
        elif name is not None:
            error.add_note(f"This came from the estimator named {name!r}.")
        raise
