"""Wald tests, on the chi-squared distribution or on F."""

import html
import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc, owens_t

from .typing import Floats
from .validation import count_of, describe_pvalue


class WaldResult(NamedTuple("WaldResult", [("statistic", float), ("df", int), ("pvalue", float)])):
    """The result of a test. It prints as a sentence, and unpacks as its three figures.

    Attributes
    ----------
    statistic : float
        The statistic, which in a large sample is chi-squared if the hypothesis holds.
    df : int
        Its degrees of freedom.
    pvalue : float
        The p-value. With clusters or strata it comes from F, on the design's degrees of freedom.
        With imputations it comes from F too.
    """

    # These defaults also serve results that were stored as the three figures alone.
    _name = "Wald test that all entries agree"
    _design_df = math.inf
    _pooled_df = math.nan  # the denominator's degrees of freedom, if imputations were pooled

    def __repr__(self) -> str:
        if math.isnan(self.pvalue):
            return f"{self._name}: there is no p-value."
        freedom = count_of(self.df, "degree")
        figures = f"chi-squared = {self.statistic:.2f} on {freedom} of freedom"
        if not math.isnan(self._pooled_df):
            f_ratio, _ = _as_f_ratio(self.statistic, self.df, self._design_df)
            figures = f"F = {f_ratio:.2f} on {self.df} and {self._pooled_df:.0f} degrees of freedom"
        elif math.isfinite(self._design_df) and self.df:
            f_ratio, denominator_df = _as_f_ratio(self.statistic, self.df, self._design_df)
            figures = f"F = {f_ratio:.2f} on {self.df} and {denominator_df:g} degrees of freedom"
        return f"{self._name}: {figures}, {describe_pvalue(self.pvalue)}."

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self))}</p>"


def wald_test(
    values: Floats, covariance: Floats, design_df: float = math.inf, name: str = "Wald test"
) -> WaldResult:
    """Test that values have mean 0, with a generalised inverse of their covariance.

    `design_df` is the degrees of freedom behind the covariance, and `name` says what is tested.
    """
    if np.isnan(covariance).any():
        return no_test(name)
    statistic, df = _quadratic_form(values, covariance)
    result = WaldResult(statistic, df, _pvalue(statistic, df, design_df))
    result._name = name
    result._design_df = design_df
    return result


def pooled_f_test(
    statistic: float, df: int, design_df: float, denominator_df: float, name: str
) -> WaldResult:
    """Refer a statistic to F as one table's is, but on the imputations' degrees of freedom."""
    f_ratio, _ = _as_f_ratio(statistic, df, design_df)
    result = WaldResult(statistic, df, float(fdtrc(df, denominator_df, f_ratio)))
    result._name = name
    result._design_df = design_df
    result._pooled_df = denominator_df
    return result


def no_test(name: str) -> WaldResult:
    """Return the result of a test that the data do not allow."""
    result = WaldResult(math.nan, 0, math.nan)
    result._name = name
    return result


def _pvalue(statistic: float, df: int, design_df: float) -> float:
    if df == 0:
        return 1.0
    if math.isinf(design_df):
        return float(chdtrc(df, statistic))
    f_ratio, denominator_df = _as_f_ratio(statistic, df, design_df)
    if denominator_df < 1:
        return math.nan
    return float(fdtrc(df, denominator_df, f_ratio))


def _as_f_ratio(statistic: float, df: int, design_df: float) -> tuple[float, float]:
    """Turn a chi-squared statistic into F, and give that its denominator's degrees of freedom."""
    if math.isinf(design_df):
        return statistic / df, math.inf
    # As in Hotelling's test, each further value uses up one of the design's degrees of freedom.
    denominator_df = design_df - df + 1
    return statistic * denominator_df / (df * design_df), denominator_df


def pvalue_of_larger(z: float, correlation: float) -> float:
    """Return the chance that either of two correlated standard normals is further out than `z`."""
    overlap = min(abs(correlation), 1 - 1e-12)
    slope = math.sqrt((1 - overlap) / (1 + overlap))
    return float(min(4 * (owens_t(z, slope) + owens_t(z, 1 / slope)), 1.0))


def _quadratic_form(values: Floats, covariance: Floats) -> tuple[float, int]:
    if len(values) == 1 and covariance[0, 0] > 0:
        return float(values[0] ** 2 / covariance[0, 0]), 1
    spread = np.sqrt(np.diag(covariance))
    varying = spread > 1e-10 * spread.max(initial=0.0)
    spread = spread[varying]
    correlation = covariance[np.ix_(varying, varying)] / np.outer(spread, spread)
    # Directions with no variance of their own repeat the others, and add no degree of freedom.
    variances, axes = np.linalg.eigh(correlation)
    kept = variances > 1e-8
    along_axes = values[varying] / spread @ axes[:, kept]
    return float(np.sum(along_axes**2 / variances[kept])), int(kept.sum())
