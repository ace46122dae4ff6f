"""Rubin's rules, which join the results of several imputations. One result passes through."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .linalg import divide_or_zero
from .typing import Floats
from .wald import WaldResult, no_test, pooled_f_test, wald_test


class Variances(NamedTuple):
    """Each of some estimates' variance within an imputation, and between imputations."""

    within: Floats
    between: Floats  # already raised for the finite number of imputations
    n_imputations: int

    @classmethod
    def of(cls, values: Floats, variances: Floats) -> "Variances":
        """Summarise estimates and their variances, which have a row for each imputation."""
        count = len(values)
        if count == 1:
            return cls(variances[0], np.zeros(values.shape[1]), 1)
        with np.errstate(invalid="ignore"):  # a quantile that is never reached
            between = (1 + 1 / count) * (values - values[0]).var(axis=0, ddof=1)
        return cls(variances.mean(axis=0), between, count)

    @property
    def total(self) -> Floats:
        """The variances of the pooled estimates."""
        return self.within + self.between

    @property
    def _share_between(self) -> Floats:
        return divide_or_zero(np.nan_to_num(self.between), np.nan_to_num(self.total))

    def df(self, design_df: float) -> Floats:
        """Return Rubin's degrees of freedom, or under a survey's design Barnard and Rubin's."""
        share = self._share_between
        if self.n_imputations == 1:
            return np.full(len(share), design_df)
        with np.errstate(divide="ignore"):
            inverse = share**2 / (self.n_imputations - 1)
            if math.isfinite(design_df):
                observed = design_df * (design_df + 1) / (design_df + 3) * (1 - share)
                inverse += 1 / observed
            return 1 / inverse

    def missing_information(self, design_df: float) -> Floats:
        """Return the share of the information about each estimate that the gaps have cost."""
        share = self._share_between
        return np.where(share > 0, share + (1 - share) * 2 / (self.df(design_df) + 3), 0.0)


class JointEstimates(NamedTuple):
    """Some estimates by imputation, with their mean covariance within one."""

    by_imputation: Floats
    within: Floats
    design_df: float

    @classmethod
    def of(
        cls, values: Floats, covariance: Floats, design_df: float = math.inf
    ) -> "JointEstimates":
        """Hold the results for one table."""
        return cls(values[None], covariance, design_df)

    @classmethod
    def pool(cls, parts: Sequence["JointEstimates"]) -> "JointEstimates":
        """Put together the results for several tables."""
        values = np.vstack([part.by_imputation for part in parts])
        within = np.mean([part.within for part in parts], axis=0)
        return cls(values, within, min(part.design_df for part in parts))

    @property
    def values(self) -> Floats:
        """The pooled estimates."""
        return self.by_imputation.mean(axis=0)

    @property
    def _between(self) -> Floats:
        count = len(self.by_imputation)
        deviations = self.by_imputation - self.values
        return (1 + 1 / count) * deviations.T @ deviations / max(count - 1, 1)

    @property
    def covariance(self) -> Floats:
        """The covariance of the pooled estimates."""
        return self.within + self._between

    def variances(self, contrasts: Floats | None = None) -> Variances:
        """Split the variance of each estimate, or of each row's sum of them."""
        count = len(self.by_imputation)
        if contrasts is None:
            return Variances(np.diag(self.within), np.diag(self._between), count)
        within, between = (
            np.einsum("ij,jk,ik->i", contrasts, np.nan_to_num(part), contrasts).clip(0)
            for part in (self.within, self._between)
        )
        within[contrasts[:, np.isnan(np.diag(self.within))].any(axis=1)] = np.nan
        return Variances(within, between, count)

    def take(self, places: Any) -> "JointEstimates":
        """Keep some of the estimates."""
        within = self.within[np.ix_(places, places)]
        return JointEstimates(self.by_imputation[:, places], within, self.design_df)

    def times(self, matrix: Floats) -> "JointEstimates":
        """Take the sums of the estimates that each column of a matrix gives."""
        within = matrix.T @ self.within @ matrix
        return JointEstimates(self.by_imputation @ matrix, within, self.design_df)

    def test(self, name: str = "Wald test") -> WaldResult:
        """Test that all are 0. Imputations are pooled by Li, Raghunathan and Rubin's D1."""
        plain = wald_test(self.values, self.within, self.design_df, name)
        count = len(self.by_imputation)
        if count == 1:
            return plain
        name = f"{name}, pooled over {count} imputations"
        if plain.df == 0:
            return no_test(name)

        # This is the trace of the covariance between imputations, over the one within.
        deviations = self.by_imputation - self.values
        spread = sum(wald_test(deviation, self.within).statistic for deviation in deviations)
        increase = (1 + 1 / count) * spread / ((count - 1) * plain.df)
        if increase < 1e-12:
            return wald_test(self.values, self.within, self.design_df, name)
        complete_df = self.design_df - plain.df + 1  # as in the test of one table
        if complete_df < 1:
            return plain
        denominator_df = _pooled_test_df(plain.df, count, increase, complete_df)
        statistic = plain.statistic / (1 + increase)
        return pooled_f_test(statistic, plain.df, self.design_df, denominator_df, name)


def _pooled_test_df(df: int, n_imputations: int, increase: float, complete: float) -> float:
    """Return the denominator's degrees of freedom; under a survey's design, Reiter's.

    They tend to `complete`, which the test has when nothing is missing.
    """
    total = df * (n_imputations - 1)
    if total <= 4:
        return min(total * (1 + 1 / df) * (1 + 1 / increase) ** 2 / 2, complete)
    large_sample = 4 + (total - 4) * (1 + (1 - 2 / total) / increase) ** 2
    if math.isinf(complete):
        return large_sample

    a = increase * total / (total - 2)
    first = complete - 2 * (1 + a)
    second = complete - 4 * (1 + a)
    if second <= 0:  # Reiter's expansion needs more degrees of freedom than this
        return min(large_sample, complete / (1 + increase))
    terms = [
        first / ((1 + a) ** 2 * second),
        8 * first / ((1 + a) * second**2),
        4 / ((1 + a) * second),
        4 / (second * first),
        16 * first / second**3,
        8 / second**2,
    ]
    return 4 + 1 / (1 / second + a**2 * sum(terms) / (total - 4))
