"""Fitting what a result will hold: each estimator, to everyone or to each group."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import _safe_indexing

from .._estimators.interface import Analysis, BaseSurvivalEstimator, analyse
from .._input.causes import list_causes
from .._input.cohort import Cohort, read_cohort
from .._input.columns import read_table
from .._input.labels import SamplingDesign, read_design
from .._input.outcome import read_outcome
from .._input.table import Table, to_array
from .._utils.concerns import Concern
from .._utils.typing import Positions
from .._utils.validation import check_number
from .unwrap import check_estimator_type, unwrap

# A group needs this many subjects, and two more for each column, for a fit to mean anything.
_MIN_GROUP_SIZE = 5


class Data(NamedTuple):
    """The user's arguments, with the cohort and the sampling design that they describe."""

    X: Any
    y: Any
    sample_weight: ArrayLike | None
    cohort: Cohort
    design: SamplingDesign

    @property
    def concerns(self) -> list[Concern]:
        """The concerns that touch every estimator."""
        return [*self.cohort.concerns, *self.design.concerns]


def read_data(
    X: Any, y: Any, sample_weight: ArrayLike | None = None, clusters: Any = None, strata: Any = None
) -> Data:
    """Validate the outcome, the weights and the design."""
    cohort = read_cohort(y, sample_weight)
    return Data(X, y, sample_weight, cohort, read_design(clusters, strata, X, cohort))


class Member(NamedTuple):
    """One fit among those that a result holds."""

    name: str  # what messages call it; empty if it is alone
    labels: dict[str, Any]
    analysis: Analysis
    rows: Positions | None = None  # a group's rows in the whole cohort
    checked: Analysis | None = None  # whose assumption checks apply, if not its own

    def clusters(self, data: Data) -> Positions | None:
        """Return the cluster of each of its rows."""
        codes = data.design.clusters
        return codes if codes is None or self.rows is None else codes[self.rows]


def check_named(estimators: Any) -> None:
    """Require a dictionary of estimators."""
    if not isinstance(estimators, Mapping) or not estimators:
        raise TypeError(
            "`estimators` must be a dict of at least one name and estimator, such as "
            f"{{'PL': PLEstimator()}}; got {estimators!r}."
        )
    for estimator in estimators.values():
        check_estimator_type(estimator)


@contextmanager
def naming(labels: Mapping[str, Any], shown: bool = True) -> Iterator[None]:
    """Note on any error which group, or else which estimator, it came from."""
    try:
        yield
    except Exception as error:
        if "group" in labels:
            error.add_note(f"This came from the group {labels['group']!r}.")
        elif shown:
            error.add_note(f"This came from the estimator named {labels['estimator']!r}.")
        raise


def _short_name(final: BaseSurvivalEstimator) -> str:
    return type(final).__name__.removesuffix("Estimator")


def fit_one(estimator: Any, data: Data, name: Any = None) -> Member:
    """Fit a copy of the final estimator to the whole cohort, without warning."""
    with naming({"estimator": name}, shown=name is not None):
        check_estimator_type(estimator)
        final, columns = unwrap(estimator, data.X, data.y, data.sample_weight)
        analysis = analyse(final, read_table(columns, data.cohort), data.cohort)
    shown = "" if name is None else str(name)
    return Member(shown, {"estimator": shown or _short_name(final)}, analysis)


def fit_groups(
    estimator: Any, data: Data, groups: Mapping[str, Positions], name: Any = None
) -> list[Member]:
    """Fit a copy to each group alone, all conditional on the same time."""
    check_estimator_type(estimator)
    causes, prepared = list_causes(data.cohort), {}
    for label, rows in groups.items():
        cohort = data.cohort.take(rows)
        cohort = replace(cohort, weight=cohort.weight / cohort.weight.mean(), other_causes=causes)
        _check_size(label, len(cohort))
        with naming({"group": label}):
            prepared[label] = cohort, *_unwrap_group(estimator, data, np.sort(cohort.rows))
    start = max(
        check_number("start_time", final.start_time or 0) for _, final, _ in prepared.values()
    )
    start = _common_start({label: parts[0] for label, parts in prepared.items()}, start)

    members = []
    for label, (cohort, final, table) in prepared.items():
        with naming({"group": label}):
            analysis = analyse(final.set_params(start_time=start), table, cohort)
        problem = analysis.fit.problem
        _check_size(
            label, len(problem.sample.cohort), sum(role.values.shape[1] for role in problem.columns)
        )
        labels = {"estimator": _short_name(final) if name is None else str(name), "group": label}
        members.append(
            Member(
                f"{name} in group {label!r}" if name is not None else f"Group {label!r}",
                labels,
                analysis,
                groups[label],
            )
        )
    return members


def _unwrap_group(
    estimator: Any, data: Data, rows: Positions
) -> tuple[BaseSurvivalEstimator, Table]:
    """Fit any transformers and searches to a group's own rows."""
    table = read_table(data.X, data.cohort)
    if isinstance(estimator, BaseSurvivalEstimator) or data.X is None:
        return unwrap(estimator, data.X, data.y, data.sample_weight)[0], table
    weight = None if data.sample_weight is None else to_array(data.sample_weight)[rows]
    final, columns = unwrap(
        estimator, _safe_indexing(data.X, rows), read_outcome(data.y)[rows], weight
    )
    own = Table(columns, rows)
    if own.n_rows != len(rows):
        raise ValueError(
            f"The pipeline turned {len(rows)} rows into {own.n_rows}. Its steps must keep every "
            "row."
        )
    return final, own


def _common_start(cohorts: Mapping[str, Cohort], start: float) -> float:
    """Find the first time from `start` on by which every group has someone under follow-up."""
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
    if size < (needed := _MIN_GROUP_SIZE + 2 * n_columns):
        when = f" still followed at time {start:g}, from which the groups are compared" * (
            start > 0
        )
        raise ValueError(
            f"The group {label!r} is too small to fit: it has {size} "
            f"subject{'s' * (size != 1)}{when}, and needs at least {needed}. Merge it with "
            "another group, or leave its rows out."
        )
