"""Linear algebra whose rank decisions do not depend on the columns' units."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .typing import Floats, Positions

_CONSTANT = 1e-13  # a spread this small, relative to the values, is round-off
_REDUNDANT = 1e-12  # as is this share of a column's variance
# Up to these sizes, summing column by column is quicker than building a sparse matrix.
_FEW_VALUES = 30_000
_FEW_COLUMNS = 8


def divide_or_zero(numerator: Floats | float, denominator: Floats) -> Floats:
    """Divide, with a result of 0 wherever the denominator is not positive."""
    positive = np.greater(denominator, 0)
    result = np.zeros(np.broadcast(numerator, denominator).shape)
    # Division under a mask is several times as slow, and is seldom needed.
    if positive.all():
        return np.divide(numerator, denominator, out=result)
    return np.divide(numerator, denominator, out=result, where=positive)


def standardise(columns: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the standardised columns, their means and their inverse SDs (0 if constant)."""
    rows = np.array(columns.T, order="C")  # sums along rows are pairwise, so more exact
    mean = rows.sum(axis=1) / len(columns)
    rows -= mean[:, None]
    spread = np.sqrt(np.einsum("ij,ij->i", rows, rows) / len(columns))
    inverse = 1.0 / np.where(spread > _CONSTANT * abs(mean), spread, np.inf)
    rows *= inverse[:, None]
    return rows.T, mean, inverse


def orthonormalise(correlation: Floats, order: Sequence[int]) -> Floats:
    """Run Gram-Schmidt on standardised columns, given their correlations.

    Column ``j`` of the result combines the columns into the part of ``order[j]``
    that those before it do not explain, or is zero if there is no such part.
    """
    basis = np.zeros((len(correlation), len(order)))
    for j, column in enumerate(order):
        vector = -basis @ (correlation[column] @ basis)
        vector[column] += 1.0
        variance = vector @ correlation @ vector
        if variance > _REDUNDANT:
            basis[:, j] = vector / np.sqrt(variance)
    return basis


def independent_columns(columns: Floats) -> Positions:
    """Find the columns that are neither constant nor a combination of earlier ones."""
    scores = standardise(columns)[0]
    basis = orthonormalise(scores.T @ scores / len(scores), range(columns.shape[1]))
    return np.flatnonzero(basis.any(axis=0))


def project(columns: Floats, values: Floats, weight: Floats) -> Floats:
    """Fit `values` on an intercept and the columns by weighted least squares."""
    design = np.column_stack([np.ones(len(columns)), standardise(columns)[0]])
    root = np.sqrt(weight)
    coef = np.linalg.lstsq(design * root[:, None], values * root, rcond=1e-8)[0]
    return design @ coef


def whiten(columns: Floats) -> tuple[Floats, Floats, Floats]:
    """Return orthonormal columns with the same span, and the centre and loadings that make them."""
    scores, centre, scale = standardise(columns)
    basis = orthonormalise(scores.T @ scores / len(scores), range(columns.shape[1]))
    basis = basis[:, basis.any(axis=0)]
    return scores @ basis, centre, scale[:, None] * basis


def sum_by(values: Floats, codes: Positions | None, size: int | None = None) -> Floats:
    """Sum the rows that share a code; with no codes, each row stands alone."""
    if codes is None:
        return values
    n_rows = len(codes)
    n_sums = size or int(codes.max()) + 1
    if values.ndim == 2 and 0 < values.size <= _FEW_VALUES and values.shape[1] <= _FEW_COLUMNS:
        return np.array([np.bincount(codes, column, n_sums) for column in values.T], np.float64).T
    membership = sparse.csc_array((np.ones(n_rows), codes, np.arange(n_rows + 1)), (n_sums, n_rows))
    return membership @ values
