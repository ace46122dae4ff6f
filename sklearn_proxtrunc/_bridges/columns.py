"""Regressors and instruments as one matrix, and the log-linear process on them."""

import math
from dataclasses import dataclass

import numpy as np

from .._data.coding import check_width
from .._kernels.arrays import TILE, Subjects, to_lanes
from .._utils.linalg import orthonormalise, standardise
from .._utils.typing import Floats, Positions

LOG_LIMIT = 300.0  # bounds log b, so that sums of weights stay finite


def match_columns(regressors: Floats, instruments: Floats) -> tuple[list[int], list[int]]:
    """Find the covariates, which are columns of both: their positions in each."""
    in_regressors: list[int] = []
    in_instruments: list[int] = []
    for a in range(regressors.shape[1]):
        for b in np.flatnonzero(instruments[-1] == regressors[-1, a]).tolist():
            if b not in in_instruments and np.array_equal(regressors[:, a], instruments[:, b]):
                in_regressors.append(a)
                in_instruments.append(b)
                break
    return in_regressors, in_instruments


@dataclass(frozen=True)
class LogLinearProcess:
    """A fitted ``exp(intercept + (x - centre) @ coef)``, with one row for each position."""

    centre: Floats
    intercept: Floats
    coef: Floats

    def log_value(self, features: Floats, positions: Positions) -> Floats:
        """Evaluate the logarithm for each row at its own position."""
        slopes = np.einsum("ij,ij->i", features - self.centre, self.coef[positions])
        return self.intercept[positions] + slopes


class SweepColumns:
    """The columns (regressors only, shared, instruments only) that a sweep reads.

    With `whiten`, redundant columns are dropped and both the regressors and the
    instruments are made orthonormal. The sweep's tolerances then depend neither on
    units nor on which category is the reference.
    """

    def __init__(self, regressors: Floats, instruments: Floats, *, whiten: bool) -> None:
        shared, repeated = match_columns(regressors, instruments)
        n_inputs = regressors.shape[1]
        own = [a for a in range(n_inputs) if a not in shared]
        others = [b for b in range(instruments.shape[1]) if b not in repeated]
        check_width(n_inputs + len(others))
        values = np.concatenate([regressors, instruments[:, others]], axis=1)
        extra = list(range(n_inputs, values.shape[1]))
        if whiten:
            # The covariates come first on both sides, so that they stay shared, and each kind of
            # proxy keeps only what the covariates do not explain.
            values, centre, scale = standardise(values)
            correlation = values.T @ values / len(values)
            left = orthonormalise(correlation, shared + own)
            right = orthonormalise(correlation, shared + extra)
            parts = [left[:, len(shared) :], left[:, : len(shared)], right[:, len(shared) :]]
            parts = [part[:, part.any(axis=0)] for part in parts]
        else:
            centre = np.zeros(values.shape[1])
            scale = np.ones(values.shape[1])
            identity = np.diag(scale)
            parts = [identity.take(part, axis=1) for part in (own, shared, extra)]
        basis = np.concatenate(parts, axis=1)
        self.n_proxies = parts[0].shape[1]
        self.n_regressors = self.n_proxies + parts[1].shape[1]
        self.n_columns = basis.shape[1]
        n_tiles = max(1, math.ceil(self.n_columns / TILE))
        self.values = np.zeros((len(values), TILE * n_tiles))
        self.values[:, : self.n_columns] = values @ basis
        self.centre = centre[:n_inputs]
        self.loadings = (scale[:, None] * basis)[:n_inputs, : self.n_regressors]

    def subjects(self, weights: Floats, n_lanes: int) -> Subjects:
        """Lay out the columns and a batch of weights for a sweep."""
        sizes = self.n_proxies, self.n_regressors, self.n_columns
        return Subjects(self.values, *sizes, to_lanes(weights, n_lanes))

    def process(self, path: Floats) -> LogLinearProcess:
        """Express the path of a sweep for one weight vector in the regressors' own units."""
        coef = path[:, :, 0, 0]
        return LogLinearProcess(self.centre, coef[:, 0].copy(), coef[:, 1:] @ self.loadings.T)
