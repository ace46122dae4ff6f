"""The arguments of an analysis, which are read and validated here, once."""

import functools
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core.estimands import Estimand, question_of
from .._data.cohort import Cohort, make_sorted_cohort
from .._data.columns import read_table
from .._data.design import SamplingDesign, read_design
from .._data.faults import clusters_are_people
from .._data.groups import Groups, read_groups
from .._data.outcome import read_outcome
from .._data.roles import find_column, find_weights
from .._data.table import Table, require_aligned, to_array
from .._estimators.fitted import NamedFit
from .._imputation.imputations import Imputations, count_imputed, grouping_concerns
from .._utils.concerns import Concern
from .._utils.parallel import RandomState, to_seed
from .._utils.typing import Array, Positions
from .._utils.validation import check_count, check_flag
from .resampling import MAX_REPLICATES, RandomWeights, check_replicates

_Choice = TypeVar("_Choice")


@dataclass(eq=False)
class UserTable:
    """The user's X, or one imputation of it, with what has been fitted to it."""

    X: Any
    cohort: Cohort
    # Each entry has an estimator, its groups, its fits, and the concerns that fitting raised.
    fits: list[tuple[Any, Hashable, list[NamedFit], list[Concern]]] = field(default_factory=list)

    def __post_init__(self) -> None:
        # The columns are read on demand, as a pipeline may take other input.
        self.read = functools.cache(functools.partial(read_table, self.X, self.cohort))


@dataclass(frozen=True, eq=False)
class Request:
    """The tables, their fits, the design behind them, and how intervals are to be made.

    Given `Imputations`, it is for the first completed table, and `tables` yields each in turn.
    """

    current: UserTable
    imputations: Imputations | None
    outcome: Array
    sample_weight: Array | None
    cohort: Cohort
    design: SamplingDesign
    design_columns: list[str]  # the columns of X that hold the weights, clusters or strata
    inputs: Mapping[str, Any]  # as they were given, to see that their rows are in one order
    concerns: tuple[Concern, ...]  # about the outcome and the design
    n_replicates: int
    refit: bool | None  # None takes intervals from one fit wherever that is possible
    n_jobs: int | None
    draw_seed: Callable[[], int]  # it draws once, and only if it is called
    shows_replicates: bool  # if not, only refits touch the user's random state
    by: Any = None
    groups: Groups | None = None
    kept: tuple[UserTable, ...] = ()  # every imputation, if several analyses are to share them
    # All the tables share the first one's models of censoring, and its choices for one analysis.
    censoring: dict[Hashable, Any] = field(default_factory=dict)
    choices: dict[Hashable, Any] | None = None

    @property
    def X(self) -> Any:
        """The current table, as it was given."""
        return self.current.X

    @property
    def table(self) -> Table:
        """The columns of X."""
        return self.current.read()

    @property
    def own_columns(self) -> Table:
        """The same, or no columns if X is records or texts, which only a pipeline can read."""
        if isinstance(self.X, list | pd.Series) and not isinstance(
            next(iter(self.X), ()), list | tuple | np.ndarray
        ):
            return Table(np.empty((len(self.X), 0)))
        return self.table

    @functools.cached_property
    def people(self) -> Positions:
        """A code for the person in each of the user's rows."""
        cohort = self.cohort
        codes = np.arange(cohort.n_input)
        if cohort.clusters is not None and clusters_are_people(cohort):
            codes[cohort.rows] = cohort.n_input + cohort.clusters
        return codes

    @property
    def group_rows(self) -> dict[str, Positions]:
        """Each group's rows in the cohort, for a request that has groups."""
        assert self.groups is not None
        return self.groups.rows

    @property
    def named_groups(self) -> str:
        """What the groups are of, or nothing if there are none or they have no name."""
        return "" if self.groups is None else self.groups.name

    def tables(self) -> Iterator["Request"]:
        """Yield the same request for each completed table, with that table's own groups."""
        if self.imputations is None:
            yield self
            return
        choices: dict[Hashable, Any] = {}
        for table in self.kept or (UserTable(frame, self.cohort) for frame in self.imputations):
            yield replace(self, current=table, choices=choices).grouped_by(self.by)

    def for_several_analyses(self) -> "Request":
        """Keep each imputation and its fits, which a single analysis lets go to save memory."""
        if self.imputations is None:
            return self
        kept = tuple(UserTable(frame, self.cohort) for frame in self.imputations)
        return replace(self, current=kept[0], kept=kept)

    def choose(self, name: str, whose: Hashable, choose: Callable[[], _Choice]) -> _Choice:
        """Make a choice, such as a horizon, for the first table, and keep it for the others."""
        if self.choices is None:
            return choose()
        if (name, whose) not in self.choices:
            self.choices[name, whose] = choose()
        choice: _Choice = self.choices[name, whose]
        return choice

    def grouped_by(self, by: Any) -> "Request":
        """Split the cohort into the groups that will each be fitted alone."""
        if by is None:
            return self
        columns = [_find_labels("by", name, self.current) for name in self.named_columns(by)]
        groups = read_groups(columns or [by], self.cohort)
        require_aligned({**self.inputs, "by": by})
        concerns = groups.concerns + grouping_concerns(self.imputations, self.named_columns(by))
        name = ", ".join(self.named_columns(by)) or str(getattr(by, "name", None) or "")
        return replace(self, by=by, groups=groups._replace(concerns=concerns, name=name))

    def named_columns(self, by: Any) -> list[str]:
        """List the columns that `by` names; it names none if it has a label for each row."""
        if isinstance(by, str):
            return [by]
        is_texts = isinstance(by, list | tuple) and all(isinstance(item, str) for item in by)
        if is_texts and 0 < len(by) < self.cohort.n_input and len(set(by)) == len(by):
            return list(by)
        return []

    def input_concerns(self) -> list[Concern]:
        """Return all that was found amiss in reading the arguments."""
        of_groups = [] if self.groups is None else self.groups.concerns
        return [*self.concerns, *of_groups]

    def with_refit(self, refit: bool | None) -> "Request":
        """Return the same request for a side calculation, which hands out no replicates."""
        return replace(self, refit=refit, shows_replicates=False)

    def random_weights(self, *, refit: bool, counts: bool = False) -> RandomWeights:
        """Return the weights that all replicates share; `counts` makes them whole numbers."""
        if counts and self.design.strata is not None:
            raise TypeError(
                "The replicates of a stratified sample are weights, and this estimator's `fit` "
                "takes no `sample_weight`. Add that parameter, or leave out `strata`."
            )
        seed = self.draw_seed() if refit or self.shows_replicates else 0
        cohort = self.cohort
        return RandomWeights(cohort.weight, cohort.rows, cohort.n_input, seed, self.design, counts)

    def check_size(self, estimand: Estimand) -> None:
        """Validate an estimand, and refuse before any fitting if it asks for too much."""
        check_replicates(self.n_replicates, len(question_of(estimand).points))


def read_request(
    X: Any,
    y: Any,
    sample_weight: ArrayLike | None = None,
    clusters: Any = None,
    strata: Any = None,
    *,
    by: Any = None,
    n_replicates: int = 200,
    refit: bool | None = None,
    n_jobs: int | None = None,
    random_state: RandomState = None,
    shows_replicates: bool = True,
) -> Request:
    """Validate the arguments that the analyses share."""
    if refit is not None:
        check_flag("refit", refit)
    n_replicates = check_count("n_replicates", n_replicates, 2, MAX_REPLICATES)
    imputations = None
    if isinstance(X, Imputations):
        imputations = X
        X = imputations[0]

    design_columns = [name for name in (sample_weight, clusters, strata) if isinstance(name, str)]
    if imputations is not None:
        _refuse_imputed_design(design_columns, imputations)
    sample_weight = find_weights(sample_weight, X)
    outcome = read_outcome(y)
    cohort = make_sorted_cohort(outcome, sample_weight)
    table = UserTable(X, cohort)
    design, of_labels = read_design(
        _find_labels("clusters", clusters, table), _find_labels("strata", strata, table), cohort
    )
    cohort = replace(cohort, clusters=design.clusters)

    inputs = {
        "X": X,
        "y": y,
        "sample_weight": sample_weight,
        "clusters": clusters,
        "strata": strata,
    }
    require_aligned(inputs)
    request = Request(
        current=table,
        imputations=imputations,
        outcome=outcome,
        sample_weight=None if sample_weight is None else to_array(sample_weight),
        cohort=cohort,
        design=design,
        design_columns=design_columns,
        inputs=inputs,
        concerns=(*of_labels, *cohort.concerns, *design.concerns()),
        n_replicates=n_replicates,
        refit=refit,
        n_jobs=n_jobs,
        draw_seed=functools.cache(lambda: to_seed(random_state)),
        shows_replicates=shows_replicates,
    )
    return request.grouped_by(by)


def _find_labels(name: str, labels: Any, table: UserTable) -> Any:
    """Look up labels that were given as the name of a column."""
    if isinstance(labels, str):
        return table.read().native(find_column(name, labels, table.read()))
    return labels


def _refuse_imputed_design(design_columns: list[str], imputations: Imputations) -> None:
    for name in set(design_columns) & set(count_imputed(imputations)):
        raise ValueError(
            f"The column {name!r} is part of the sampling design, and was imputed. Give every "
            "row its true weight, cluster and stratum, or drop the rows that lack one."
        )
