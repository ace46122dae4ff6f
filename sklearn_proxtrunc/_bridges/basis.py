"""The sieve's default basis, and applying any basis."""

from typing import Any, Self

import numpy as np
from joblib import parallel_config
from scipy import sparse
from scipy.interpolate import BSpline
from sklearn.base import BaseEstimator, TransformerMixin

from .._input.coding import check_width
from .._models.risk_sets import RiskSets
from .._utils.typing import Floats
from .bend import bend, deeper_bend, risk_direction

_DEGREE = 2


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
            low = values.min()
            high = values.max()
            if ((values > low) & (values < high)).any():
                knots[position] = np.unique([low, np.median(values), high])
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
