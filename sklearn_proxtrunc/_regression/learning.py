"""Training a regressor on each person's cells, and shrinking it as far as unseen rows require."""

import inspect
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import xlogy
from sklearn import get_config
from sklearn.base import clone
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.pipeline import Pipeline

from .._utils.linalg import divide_or_zero
from .._utils.progress import progress
from .._utils.rounding import round_column
from .._utils.typing import Floats, Positions
from .._utils.validation import preview
from .cell_hazards import Exposure

MIN_EVENTS = 5  # with fewer, everyone has the cohort's hazard
_LEAST_RISK = 1e-4  # of the cohort's hazard; many regressors can predict 0 or less
_MAX_PREDICTED_CELLS = 5_000_000  # in one call of the regressor
_MAX_WEIGHT_OF_EVENT = 3.0
_CLEAR_GAIN = 2.0  # in the held-out log likelihood; a smaller one is chance


class Predictors(NamedTuple):
    """Some rows' coded predictors, with the names by which a regressor knows them."""

    values: Floats
    names: list[str]

    @classmethod
    def of(cls, values: Floats, names: Sequence[str]) -> "Predictors":
        """Add the cell's name, and take out the signs that LightGBM or XGBoost refuses."""
        plain = [re.sub(r"\W", "_", name) for name in [*names, "cell"]]
        if len(set(plain)) < len(plain):
            plain = [f"{name}_{place}" for place, name in enumerate(plain)]
        return cls(values, plain)

    def frame(self, rows: Positions, cells: Positions) -> pd.DataFrame:
        """Make the regressor's input for some rows, each in one cell."""
        features = np.empty((len(rows), len(self.names)))
        np.take(self.values, rows, axis=0, out=features[:, :-1])
        features[:, -1] = cells
        return pd.DataFrame(features, columns=self.names, copy=False)


class Learned(NamedTuple):
    """A fitted regressor. Its predictions r are used as ``levels * (r + offset) ** power``."""

    regressor: Any
    levels: Floats  # for each cell
    offset: float = 0.0
    power: float = 1.0

    def shrink(self, risks: Floats) -> Floats:
        """Draw the regressor's predictions for every cell towards the cohort's hazard."""
        return self.levels * (risks + self.offset) ** self.power

    def predict(self, predictors: Predictors) -> Floats:
        """Predict each row's hazard in each cell, as a multiple of the cohort's."""
        return self.shrink(_predict(self.regressor, predictors, len(self.levels)))


def weight_keyword(regressor: Any) -> str:
    """Find the keyword by which a regressor's `fit` takes weights, and refuse one without."""
    if isinstance(regressor, Pipeline):
        name, last = regressor.steps[-1]
        keyword = weight_keyword(last)
        return "sample_weight" if get_config()["enable_metadata_routing"] else f"{name}__{keyword}"
    parameters = inspect.signature(regressor.fit).parameters
    passes_on = any(one.kind is one.VAR_KEYWORD for one in parameters.values())
    if "sample_weight" in parameters:
        return "sample_weight"
    inner = getattr(regressor, "estimator", getattr(regressor, "regressor", None))
    if passes_on:
        return "sample_weight" if inner is None else weight_keyword(inner)
    raise TypeError(
        f"The `fit` of {type(regressor).__name__} takes no `sample_weight`, and each row must "
        "count by its time at risk. Use a regressor that does, such as "
        "HistGradientBoostingRegressor(loss='poisson'), or leave `regressor` unset."
    )


def learn(
    regressor: Any, predictors: Predictors, exposure: Exposure, folds: Sequence[Positions]
) -> tuple[Learned, Floats | None]:
    """Fit a copy of a regressor, and shrink it if copies that each miss a fold clearly overfit.

    In that case, also return the rows' risks as those copies predict them.
    """
    learned = Learned(_fit(regressor, predictors, exposure), np.ones(exposure.n_cells))
    if not folds:
        return learned, None
    unseen = np.empty((len(predictors.values), exposure.n_cells))
    fold_of = np.empty(len(unseen), np.intp)
    with progress(len(folds), "Folds") as advance:
        for fold, rows in enumerate(folds):
            model = _fit(regressor, predictors, exposure.take(~np.isin(exposure.rows, rows)))
            held_out = predictors._replace(values=predictors.values[rows])
            unseen[rows] = _predict(model, held_out, exposure.n_cells)
            fold_of[rows] = fold
            advance(1)

    risks = unseen[exposure.rows, exposure.cells]
    shrinkage = _choose_shrinkage(risks, exposure, fold_of[exposure.rows])
    if shrinkage is None:
        return learned, None
    offset, power = shrinkage
    events, expected = exposure.totals((risks + offset) ** power, exposure.cells, exposure.n_cells)
    levels = divide_or_zero(events, expected).clip(_LEAST_RISK)
    learned = Learned(learned.regressor, levels, offset, power)
    return learned, learned.shrink(unseen)


def _choose_shrinkage(
    risks: Floats, exposure: Exposure, folds: Positions
) -> tuple[float, float] | None:
    """Find the offset and the power that fit held-out events best, if that is clearly better."""
    # A copy's level is that of the other folds' events, so each fold and cell has a free one.
    blocks = folds * exposure.n_cells + exposure.cells
    of_events = exposure.weight * exposure.observed

    def loss(settings: Sequence[float]) -> float:
        log_offset, power = settings
        log_risks = power * np.log(risks + np.exp(log_offset))
        events, expected = exposure.totals(np.exp(log_risks), blocks, 0)
        return float(xlogy(events, expected).sum() - of_events @ log_risks)

    best = minimize(loss, [-1.0, 0.5], bounds=[(np.log(_LEAST_RISK), 3), (0, 1)])
    if loss([-np.inf, 1.0]) - best.fun < _CLEAR_GAIN:
        return None
    return float(np.exp(best.x[0])), float(best.x[1])


def _fit(regressor: Any, predictors: Predictors, exposure: Exposure) -> Any:
    """Regress each row's events, over those that the cohort's hazard expects, in each cell."""
    if np.count_nonzero(exposure.observed) < MIN_EVENTS:
        return DummyRegressor(strategy="constant", constant=1.0).fit([[0.0]], [1.0])
    if isinstance(regressor, HistGradientBoostingRegressor):
        # It keeps some of the values that it is given, as the edges of its bins.
        rounded = np.column_stack(list(map(round_column, predictors.values.T)))
        predictors = predictors._replace(values=rounded)
    weight = exposure.weight * exposure.expected
    # A regressor's penalties suppose that the weights have a mean of 1. Where events are rare, that
    # would make each one count as many observations, and the regressor would chase them.
    options = {weight_keyword(regressor): weight * min(1 / weight.mean(), _MAX_WEIGHT_OF_EVENT)}
    features = predictors.frame(exposure.rows, exposure.cells)
    try:
        return clone(regressor).fit(features, exposure.observed / exposure.expected, **options)
    except Exception as error:
        error.add_note(
            "This came from the `regressor`. It is given a frame of "
            f"{preview(predictors.names, 12)}, with categories as indicators, and a target that is "
            "0 in most rows."
        )
        raise


def _predict(regressor: Any, predictors: Predictors, n_cells: int) -> Floats:
    risks = np.empty((len(predictors.values), n_cells))
    size = max(_MAX_PREDICTED_CELLS // (n_cells * len(predictors.names)), 1)
    with progress(len(risks), "Predictions") as advance:
        for start in range(0, len(risks), size):
            block = risks[start : start + size]
            rows, cells = np.indices(block.shape).reshape(2, -1)
            predicted = np.asarray(regressor.predict(predictors.frame(start + rows, cells)))
            if predicted.size != block.size or not np.isfinite(predicted).all():
                raise ValueError(
                    f"The `regressor`, {type(regressor).__name__}, must predict one finite number "
                    "for each row, and it did not. Scale the predictors, or use another one."
                )
            block[:] = predicted.reshape(block.shape)
            advance(len(block))
    return risks.clip(_LEAST_RISK)
