"""Wald tests, on the chi-squared distribution or on F."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc, owens_t

from .typing import Floats


class ChiSquared(NamedTuple):
    """A test whose statistic would be chi-squared if its covariance were known."""

    statistic: float
    df: int
    pvalue: float
    design_df: float = math.inf  # that of the covariance; if finite, the p-value comes from F


def wald_test(values: Floats, covariance: Floats, design_df: float = math.inf) -> ChiSquared:
    """Test that values have mean 0, with a generalised inverse of their covariance."""
    statistic, df = _quadratic_form(values, covariance)
    if df == 0:
        return ChiSquared(0.0, 0, 1.0, design_df)
    if math.isinf(design_df):
        return ChiSquared(statistic, df, float(chdtrc(df, statistic)))
    # As in Hotelling's test, each further value uses up one of the design's degrees of freedom.
    left = design_df - df + 1
    if left < 1:
        return ChiSquared(statistic, df, math.nan, design_df)
    pvalue = fdtrc(df, left, statistic * left / (df * design_df))
    return ChiSquared(statistic, df, float(pvalue), design_df)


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
