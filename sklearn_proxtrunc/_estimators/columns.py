"""An estimator's columns by role, and its held-out score."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._cohort import Cohort, read_cohort
from .._exceptions import warn
from .._features import check_features
from .._outcome import FIELDS
from .._roles import Coding, Role, code_roles
from .._table import Table
from .._typing import Floats
from .base import BaseSurvivalEstimator, read_table

_MIN_ROWS_TO_RECOGNISE = 20  # in fewer, a column may equal the outcome by chance


@dataclass(frozen=True)
class Columns:
    """The coded truncation proxies (W1), event proxies (W2) and covariates (Z)."""

    codings: list[Coding]
    blocks: list[Floats]

    @classmethod
    def fit(
        cls, table: Table, cohort: Cohort, truncation: Role, event: Role, covariates: Role
    ) -> "Columns":
        """Resolve the roles and learn their coding from the cohort's rows."""
        if truncation is None and event is None and covariates is None:
            raise ValueError(
                "No column has a role. Set `truncation_proxies`, `event_proxies` and "
                "`covariates`, or pass covariates=[] to ask for no adjustment."
            )
        roles = {"truncation_proxies": truncation, "event_proxies": event, "covariates": covariates}
        codings, blocks = code_roles(table, roles, cohort.rows)
        if codings[0].columns and not codings[1].columns:
            raise ValueError(
                "`truncation_proxies` is set but `event_proxies` is empty. Both are needed: the "
                "latent factor shows only in how the two kinds vary together. Add event proxies, "
                "or move these columns to `covariates`."
            )
        for role, coding, block in zip(roles, codings, blocks, strict=True):
            _refuse_outcome(role, coding, block, cohort)
        return cls(codings, blocks)

    def recode(self, table: Table, cohort: Cohort) -> "Columns":
        """Code other rows in the same way."""
        return Columns(self.codings, [coding.apply(table, cohort.rows) for coding in self.codings])

    @property
    def truncation_side(self) -> Floats:
        """(W1, Z)."""
        return np.concatenate([self.blocks[0], self.blocks[2]], axis=1)

    @property
    def event_side(self) -> Floats:
        """(W2, Z)."""
        return np.concatenate([self.blocks[1], self.blocks[2]], axis=1)


def _refuse_outcome(role: str, coding: Coding, block: Floats, cohort: Cohort) -> None:
    """Catch the outcome among the columns, as when IPQW is handed a whole data frame."""
    if len(cohort) < _MIN_ROWS_TO_RECOGNISE:
        return
    for name, values in zip(coding.names, block.T, strict=True):
        for field in FIELDS:
            outcome = getattr(cohort, field)
            copied = abs(values[-1] - outcome[-1]) <= cohort.tolerance and np.ptp(values) > 0
            if copied and np.abs(values - outcome).max() <= cohort.tolerance:
                raise ValueError(
                    f"The column {name!r} in `{role}` is the outcome's `{field}`, which cannot "
                    f"also be adjusted for. Name the other columns in `{role}`, or drop it from X."
                )


class BaseBridgeEstimator(BaseSurvivalEstimator):
    """An estimator that fits a bridge, which can be scored on held-out rows."""

    _columns: Columns

    def score(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> float:
        """Measure how nearly the fitted bridge solves its equation on held-out rows.

        Scores are comparable between bridge learners and their settings. They are not
        comparable between estimator classes, roles, censoring models or start times.

        Parameters
        ----------
        X : frame or array-like of shape (n_samples, n_features)
            The same columns as in `fit`.
        y : structured array or frame
            The outcome.
        sample_weight : array-like of shape (n_samples,), default=None
            Sampling weights.

        Returns
        -------
        float
            At most 0, and higher is better.
        """
        check_is_fitted(self)
        if X is not None and hasattr(self, "n_features_in_"):
            check_features(self, X)
        cohort = read_cohort(y, sample_weight)
        table = read_table(X, cohort)
        cohort = cohort.take(cohort.reaching(self.start_time))
        warn(cohort.concerns)
        return self._score(table, self._columns.recode(table, cohort), cohort)

    @abstractmethod
    def _score(self, table: Table, columns: Columns, cohort: Cohort) -> float:
        """Score validated rows."""
