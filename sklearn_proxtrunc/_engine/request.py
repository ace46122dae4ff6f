"""The arguments of an analysis, which are read and validated here, once."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._estimands.estimands import Estimand
from .._estimands.question import CurveQuestion
from .._imputation.imputations import Imputations, count_imputed
from .._input.alignment import alignment_concerns
from .._input.cohort import make_sorted_cohort
from .._input.columns import read_table
from .._input.design import read_design
from .._input.groups import read_groups
from .._input.outcome import read_outcome
from .._input.roles import find_column
from .._input.table import Table, to_array
from .._utils.concerns import Concern
from .._utils.parallel import RandomState, to_seed
from .._utils.typing import Positions
from .._utils.validation import check_count
from .resampling import MAX_REPLICATES, RandomWeights, check_replicates
from .settled import Settled, Unshared


class Request:
    """The user's data, the design behind them, and how intervals are to be made.

    With `refit` None, intervals come from one fit wherever that is possible. An analysis that
    never hands out replicates says so by `shows_replicates`, and then leaves the random state alone
    unless it refits.
    """

    def __init__(
        self,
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
    ) -> None:
        if refit is not None and not isinstance(refit, bool | np.bool_):
            raise TypeError(f"`refit` must be True or False; got {refit!r}.")
        self.n_replicates = check_count("n_replicates", n_replicates, 2, MAX_REPLICATES)
        self.refit = refit
        self.n_jobs = n_jobs
        self.shows_replicates = shows_replicates
        self._random_state = random_state

        # A request for imputations is checked on the first, and analysed through `for_table`.
        self.imputations = X if isinstance(X, Imputations) else None
        self.settled: Settled = Unshared()
        self._by = by
        if self.imputations is not None:
            X = self.imputations[0]
        self.X = X
        # Copies of the request share this list, so whichever opens the table does it for all.
        self._opened: list[Table] = []
        self.design_columns = [name for name in (clusters, strata) if isinstance(name, str)]
        self.outcome = read_outcome(y)
        self.sample_weight = None if sample_weight is None else to_array(sample_weight)
        self.cohort = make_sorted_cohort(self.outcome, sample_weight)
        self.design, self.concerns = read_design(
            self._labels("clusters", clusters), self._labels("strata", strata), self.cohort
        )
        self.concerns += [*self.cohort.concerns, *self.design.concerns()]
        given = {"sample_weight": sample_weight, "clusters": clusters, "strata": strata}
        self._given = {"X": X, "y": y, **given}
        self.concerns += alignment_concerns(self._given)
        self.groups: dict[str, Positions] | None = None
        self.groups_have_chosen_order = False
        if self.imputations is not None:
            self._refuse_imputed_design(self.imputations)
        elif by is not None:
            self.read_groups(by)

    def _refuse_imputed_design(self, imputations: Imputations) -> None:
        for name in set(self.design_columns) & set(count_imputed(imputations)):
            raise ValueError(
                f"The column {name!r} is part of the sampling design, and was imputed. Give every "
                "row its true cluster and stratum, or drop the rows that lack one."
            )

    def for_table(self, X: Any, settled: Settled) -> "Request":
        """Return the same request for one completed table, with that table's own groups."""
        seeded = self.random_weights
        other = self.fresh_copy()
        other.X = X
        other._opened = []
        other.imputations = None
        other.settled = settled
        other.random_weights = seeded
        if self._by is not None:
            other.read_groups(self._by)
        return other

    @classmethod
    def from_result(cls, weights: RandomWeights, n_replicates: int, refit: bool) -> "Request":
        """Rebuild the request that made a result, as far as estimating from its fits needs it."""
        request = cls(None, weights.cohort.to_outcome(), n_replicates=n_replicates, refit=refit)
        request.cohort = weights.cohort
        request.design = weights.design
        request.random_weights = weights
        return request

    @property
    def table(self) -> Table:
        """The columns of X. They are read on demand, as a pipeline may take other input."""
        if not self._opened:
            self._opened.append(read_table(self.X, self.cohort))
        return self._opened[0]

    @cached_property
    def random_weights(self) -> RandomWeights:
        """The weights that all of a result's replicates share."""
        return RandomWeights(self.cohort, to_seed(self._random_state), self.design)

    def fresh_copy(self) -> "Request":
        """Return the same request, without reading the data again, for one more analysis."""
        other = copy.copy(self)
        other.concerns = list(self.concerns)
        return other

    def resample_rows(self) -> None:
        """Make the random weights whole numbers, for an estimator that takes no weights."""
        if self.design.strata is not None:
            raise TypeError(
                "The replicates of a stratified sample are weights, and this estimator's `fit` "
                "takes no `sample_weight`. Add that parameter, or leave out `strata`."
            )
        self.random_weights = replace(self.random_weights, counts=True)

    def with_refit(self, refit: bool | None) -> "Request":
        """Return the same request for a side calculation, which hands out no replicates."""
        other = copy.copy(self)
        other.refit = refit
        other.shows_replicates = False
        return other

    def read_groups(self, by: Any) -> dict[str, Positions]:
        """Split the cohort into the groups that will each be fitted alone."""
        groups = read_groups(self._group_columns(by), self.cohort)
        self.groups = groups.rows
        self.groups_have_chosen_order = groups.have_chosen_order
        self.concerns += groups.concerns + alignment_concerns(self._given | {"by": by})
        return self.groups

    def in_one_cluster(self, rows: Positions | None = None) -> bool:
        """Say whether some of the cohort's rows, or all of them, share a cluster."""
        occupied = self.design.occupied(rows)
        return occupied is not None and len(occupied) == 1

    def few_clusters_concerns(self, rows: Positions) -> list[Concern]:
        """Object if a group is in very few clusters."""
        # A group that is in every cluster has nothing to add to the design's own concern.
        fewer = self.design.degrees_of_freedom(rows) < self.design.degrees_of_freedom()
        if fewer or self.in_one_cluster(rows):
            return self.design.concerns(rows)
        return []

    def question(self, estimand: Estimand) -> CurveQuestion:
        """Validate an estimand, and refuse before any fitting if it asks for too much."""
        question = CurveQuestion(estimand)
        check_replicates(self.n_replicates, len(question.points))
        return question

    def _labels(self, name: str, labels: Any) -> Any:
        """Look up labels that were given as the name of a column."""
        if isinstance(labels, str):
            return self.table.native(find_column(name, labels, self.table))
        return labels

    def named_columns(self, by: Any) -> list[str]:
        """List the columns that `by` names; it names none if it has a label for each row."""
        if isinstance(by, str):
            return [by]
        is_texts = isinstance(by, list | tuple) and all(isinstance(item, str) for item in by)
        if is_texts and 0 < len(by) < self.cohort.n_input and len(set(by)) == len(by):
            return list(by)
        return []

    def _group_columns(self, by: Any) -> list[Any]:
        return [self._labels("by", name) for name in self.named_columns(by)] or [by]
