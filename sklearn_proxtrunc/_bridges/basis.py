"""The sieve's default basis with its bend, and applying any basis."""

from typing import Any, Self

import numpy as np
from joblib import parallel_config
from scipy import sparse
from scipy.interpolate import BSpline
from sklearn.base import BaseEstimator, TransformerMixin

from .._data.coding import check_width
from .._survival.cox import PartialLikelihood
from .._survival.risk_sets import RiskSets
from .._utils.linalg import whiten
from .._utils.typing import Floats

_RIDGE = 1.0  # about one event's worth; it keeps the score finite where a category has no events
_LAST_STEP = 1e-4  # the error that a step of Newton's method leaves is about its square
_DEGREE = 2
MOST_ADDED_BY_A_SPLINE = 2  # three pieces take the place of one column


def is_continuous(values: Floats) -> bool:
    """Say whether a column has more than two values."""
    return bool(((values > values.min()) & (values < values.max())).any())


def risk_direction(risk_sets: RiskSets, columns: Floats, *, roughly: bool = False) -> Floats:
    """Fit a Cox model for the event, and return its coefficients scaled to a score of SD 1.

    The fit is unweighted. The bend is then the same under any weights, so a replicate of the
    bootstrap equals a plain fit with that replicate's weights. `roughly` takes only one Newton
    step, since any direction near the best one makes a good test column.
    """
    scores, _, loadings = whiten(columns)
    likelihood = PartialLikelihood(risk_sets, scores, np.ones(len(scores)), efron=False)
    coef = likelihood.maximise(_RIDGE, last_step=np.inf if roughly else _LAST_STEP).coef
    return loadings @ coef / (np.linalg.norm(coef) or 1.0)


def deeper_bend(scores: Floats) -> Floats:
    """Bend further out, among those at high risk. That has less bias and more noise."""
    return np.hypot(1.5, scores - 1.2)


def bend(scores: Floats) -> Floats:
    """Bend columns that have mean 0 and SD 1."""
    return np.sqrt(1 + scores * scores)


class DefaultBasis(TransformerMixin, BaseEstimator):
    """Splines of some columns, then the other columns, and last the bend of their risk score.

    scikit-learn's own transformers give the same features, but their checks take longer than
    solving the bridge of a small cohort does.
    """

    def __init__(
        self, knots: dict[int, Floats], direction: Floats, centre: float, deeper: bool = False
    ) -> None:
        self.knots = knots  # by the position of their column
        self.direction = direction  # the coefficients of the risk score, which has an SD of 1
        self.centre = centre  # the mean of that score
        self.deeper = deeper

    @classmethod
    def learn(cls, risk_sets: RiskSets, columns: Floats, splined: list[int], deeper: bool) -> Self:
        """Place the splines of the columns at the positions `splined`."""
        knots = {}
        for position in splined:
            values = columns[:, position]
            knots[position] = np.unique([values.min(), np.median(values), values.max()])
        direction = risk_direction(risk_sets, columns)
        return cls(knots, direction, float((columns @ direction).mean()), deeper)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Do nothing, as `learn` has settled the features."""
        return self

    def transform(self, X: Any) -> Floats:
        """Return the features."""
        columns = np.asarray(X, dtype=np.float64)
        splines = [_spline(columns[:, position], own) for position, own in self.knots.items()]
        others = np.delete(columns, list(self.knots), axis=1)
        score = columns @ self.direction - self.centre
        bent = deeper_bend(score) if self.deeper else bend(score)
        return np.column_stack([*splines, others, bent])

    def __sklearn_is_fitted__(self) -> bool:
        return True


def _spline(values: Floats, knots: Floats) -> Floats:
    """Evaluate B-splines that stay level beyond the outer knots."""
    reach = np.arange(1, _DEGREE + 1)
    below = knots[0] - (knots[1] - knots[0]) * reach[::-1]
    above = knots[-1] + (knots[-1] - knots[-2]) * reach
    n_splines = len(knots) + _DEGREE - 1
    # The splines add up to 1, so the bridge's intercept takes the place of the last.
    all_but_last = np.eye(n_splines, n_splines - 1)
    splines = BSpline.construct_fast(np.concatenate([below, knots, above]), all_but_last, _DEGREE)
    return splines(values.clip(knots[0], knots[-1]))


def apply_basis(basis: Any, columns: Floats) -> Floats:
    """Expand some columns, and refuse features that a sweep could not use."""
    # A basis's parts are tiny, and on the user's joblib backend Dask would garble them.
    with parallel_config(backend="sequential"):
        features = basis.transform(columns)
    check_width(features.shape[1])
    dense = np.asarray(features.toarray() if sparse.issparse(features) else features, dtype=float)
    if not np.isfinite(dense).all():
        raise ValueError(
            "`basis` returned NaN or infinite features. Use one that suits the columns."
        )
    return dense
