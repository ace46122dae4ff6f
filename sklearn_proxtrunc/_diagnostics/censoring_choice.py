"""Choosing the simplest model of censoring that the data do not reject.

The tests ignore sampling weights and clusters, so that a plain fit, an analysis and each of its
replicates all choose alike. docs/methods.md has the rule, under "Censoring".
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._bridges.score_test import RowScores
from .._core.sample import Sample
from .._data.coding import CodedColumns
from .._data.cohort import Cohort
from .._data.columns import RoleColumns
from .._data.table import Table
from .._survival.censoring_weighter import CensoringWeighter
from .._survival.cox import PartialLikelihood
from .._survival.follow_up import CLOCKS, MarginalCensoring
from .._survival.risk_sets import RiskSets
from .._utils.linalg import standardise, whiten
from .._utils.typing import Floats
from .censoring_check import fits_better
from .check import Finding
from .score_tests import censoring_scores, summarise, tested_rows

_CENSORED_PER_COLUMN = 5  # with fewer, a Cox model would fit mostly noise


class _Clock:
    """The tests of censoring, as it is measured on one clock."""

    def __init__(self, cohort: Cohort, columns: Floats, name: str, start: float | None) -> None:
        self._cohort = cohort
        self._columns = columns
        self._name = name
        self._start = start

    @cached_property
    def _risk_sets(self) -> RiskSets:
        return MarginalCensoring(self._cohort, clock=self._name, start_time=self._start).risk_sets

    def _test(self, columns: Floats) -> Finding | None:
        likelihood = PartialLikelihood(self._risk_sets, columns, self._cohort.weight, efron=False)
        at_zero = np.zeros(columns.shape[1])
        return summarise(
            RowScores(likelihood.scores(at_zero), likelihood.derivatives(at_zero)[1]), None
        )

    @cached_property
    def entry(self) -> Finding | None:
        """The test of the entry time alone."""
        return self._test(standardise(self._cohort.entry[:, None])[0])

    @cached_property
    def entry_given_columns(self) -> Finding | None:
        """The test of the entry time, in a Cox model of the columns."""
        return summarise(censoring_scores(self._cohort, self._risk_sets, self._columns), None)

    @property
    def can_be_modelled(self) -> bool:
        """Whether there are columns, and enough censored rows at different times to fit them."""
        counts = self._risk_sets.n_marked
        n_columns = self._columns.shape[1]
        return len(counts) > 1 and 0 < _CENSORED_PER_COLUMN * n_columns <= counts.sum()

    @property
    def follows_columns(self) -> bool:
        """Whether the columns clearly predict censoring."""
        return self.can_be_modelled and _rejects(self._test(whiten(self._columns)[0]))


def _rejects(finding: Finding | None) -> bool:
    return finding is not None and finding.material


def _pose_clocks(
    table: Table, sample: Sample, roles: Sequence[CodedColumns]
) -> tuple[_Clock, _Clock, list[Any]]:
    """Set up both clocks for the enrolled rows, and name the columns that they are tested on."""
    cohort = sample.enrolled
    names = [column for role in roles for column in role.coding.columns]
    blocks = [role.values for role in roles]
    if len(sample.cohort) < len(cohort):
        # Those who left before the start tell how censoring goes, but may lack their columns.
        try:
            blocks = [role.coding.apply(table, cohort.rows, lenient=True) for role in roles]
        except ValueError:
            names = []
            blocks = [np.empty((len(cohort), 0))]

    rows = tested_rows(len(cohort))
    unweighted = replace(cohort.take(rows), weight=np.ones(len(rows)))
    columns = np.hstack(blocks)[rows]
    since_entry, since_origin = (
        _Clock(unweighted, columns, name, sample.start_time) for name in CLOCKS
    )
    return since_entry, since_origin, names


def choose_weighter(table: Table, sample: Sample, columns: RoleColumns) -> CensoringWeighter:
    """Choose the censoring weights of PQB or IPQW."""
    since_entry, since_origin, names = _pose_clocks(table, sample, columns)
    if not _rejects(since_entry.entry):
        if not since_entry.follows_columns:
            return CensoringWeighter()
    elif fits_better(since_origin.entry, since_entry.entry) and not since_origin.follows_columns:
        return CensoringWeighter(clock="origin")

    # Memoryless censoring fits both clocks, and then nothing suggests that it prevents entry.
    own = since_entry.entry_given_columns
    clock = "entry"
    if own is not None and own.material:
        other = since_origin.entry_given_columns
        if other is None or other.z < own.z / 2:
            clock = "origin"
    if not (since_entry if clock == "entry" else since_origin).can_be_modelled:
        return CensoringWeighter(clock=clock)

    from sksurv.linear_model import CoxPHSurvivalAnalysis  # slow to import

    return CensoringWeighter(model=CoxPHSurvivalAnalysis(), covariates=names, clock=clock)


def choose_weighter_at_entry(
    table: Table, sample: Sample, columns: RoleColumns
) -> CensoringWeighter:
    """Choose PEB's clock. It needs weights only on the origin's, where censoring prevents entry."""
    since_entry, since_origin, _ = _pose_clocks(table, sample, [columns.covariates])
    # Censoring may depend on the covariates, so their share in it is set aside.
    if not (_rejects(since_entry.entry) and _rejects(since_entry.entry_given_columns)):
        return CensoringWeighter()
    if fits_better(since_origin.entry_given_columns, since_entry.entry_given_columns):
        return CensoringWeighter(clock="origin")
    return CensoringWeighter()
