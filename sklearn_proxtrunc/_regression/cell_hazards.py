"""Each person's hazard in each cell of time, as a regressor learns it.

docs/methods.md has the method, under "Risk models".
"""

import inspect
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from sklearn import get_config
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.pipeline import Pipeline

from .._core.sample import Sample
from .._data.outcome import round_off
from .._survival.cox import efron_terms
from .._utils.progress import progress
from .._utils.rounding import round_column
from .._utils.typing import Floats, Positions
from .._utils.validation import preview
from .life_table import cell_edges

_LEAST_RISK = 1e-4  # of the cohort's hazard; many regressors can predict 0 or less
_MAX_LOG_FACTOR = 15.0
_MAX_PREDICTED_CELLS = 5_000_000  # in one call of the regressor


class CohortHazard(NamedTuple):
    """The cohort's own Nelson-Aalen hazard, cut into cells.

    Tied events are taken to come one after another, as in Efron's method. Otherwise a coarse clock,
    such as whole years, would put survival too high.
    """

    times: Floats  # of the events up to the horizon
    levels: Floats  # the cumulative hazard before the first of those, and after each
    unlived: Floats  # the part of each jump that someone with the event there misses, on average
    edges: Floats  # the origin, and the end of each cell
    cuts: Positions  # the number of the times up to each edge

    @classmethod
    def of(cls, sample: Sample, horizon: float, n_cells: int) -> "CohortHazard":
        """Give each cell about as many events as the others."""
        risk_sets = sample.risk_sets
        cohort = sample.cohort
        ends = cell_edges(cohort.time[cohort.event], sample.origin, horizon, n_cells)
        cuts = np.append(0, risk_sets.times.searchsorted(ends + cohort.tolerance, "right"))
        survivors, events = (one[:, 0] for one in risk_sets.tally(cohort.weight[:, None]))
        counts = risk_sets.n_marked[: cuts[-1]]
        step, still_at_risk = efron_terms(counts)
        jumps = events[step] / counts[step] / (survivors[step] + still_at_risk * events[step])
        levels = np.append(0.0, np.cumsum(np.bincount(step, jumps)))
        unlived = np.bincount(step, jumps * (1 - still_at_risk)).astype(np.float64)
        edges = np.append(sample.origin, ends)
        return cls(risk_sets.times[: cuts[-1]], levels, unlived, edges, cuts)

    @property
    def by_cell(self) -> Floats:
        """The hazard that passes in each cell."""
        return np.diff(self.levels[self.cuts])

    def until(self, times: Floats) -> Floats:
        """Return what has passed of each cell's hazard by some times, with a row for each cell."""
        cuts = self.times.searchsorted(times + round_off(self.edges), "right")
        first = self.cuts[:-1, None]
        return self.levels[cuts.clip(first, self.cuts[1:, None])] - self.levels[first]


def feature_names(names: Sequence[str]) -> list[str]:
    """Name the regressor's columns, with none of the signs that LightGBM or XGBoost refuses."""
    plain = [re.sub(r"\W", "_", name) for name in [*names, "cell"]]
    if len(set(plain)) == len(plain):
        return plain
    return [f"{name}_{place}" for place, name in enumerate(plain)]


def _features(values: Floats, rows: Positions, cells: Positions, names: list[str]) -> pd.DataFrame:
    features = np.empty((len(rows), len(names)))
    np.take(values, rows, axis=0, out=features[:, :-1])
    features[:, -1] = cells
    return pd.DataFrame(features, columns=names, copy=False)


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
        "HistGradientBoostingRegressor(loss='poisson') or RandomForestRegressor()."
    )


def learn_risks(
    regressor: Any, sample: Sample, hazard: CohortHazard, values: Floats, names: list[str]
) -> Any:
    """Regress each row's events, over those that the cohort's hazard expects, in each cell."""
    risk_sets = sample.risk_sets
    first = np.maximum(risk_sets.enter[:, None], hazard.cuts[:-1])
    exit_cuts = risk_sets.leave + risk_sets.marked
    last = np.minimum(exit_cuts[:, None], hazard.cuts[1:])
    rows, cells = np.nonzero(first < last)
    expected = hazard.levels[last[rows, cells]] - hazard.levels[first[rows, cells]]
    observed = risk_sets.marked[rows] & (exit_cuts[rows] == last[rows, cells])
    expected[observed] -= hazard.unlived[risk_sets.leave[rows[observed]]]

    if isinstance(regressor, HistGradientBoostingRegressor):
        # It keeps some of the values that it is given, as the edges of its bins.
        values = np.column_stack(list(map(round_column, values.T)))
    weight = sample.cohort.weight[rows] * expected
    # A regressor's penalties and least leaf sizes suppose that the weights have a mean of 1.
    options = {weight_keyword(regressor): weight / weight.mean()}
    try:
        return regressor.fit(_features(values, rows, cells, names), observed / expected, **options)
    except Exception as error:
        error.add_note(
            f"This came from the `regressor`. It is given a frame of {preview(names, 12)}, with "
            "categories as indicators, and a target that is 0 in most rows."
        )
        raise


def predict_risks(regressor: Any, values: Floats, names: list[str], n_cells: int) -> Floats:
    """Predict each row's hazard in each cell, as a multiple of the cohort's."""
    risks = np.empty((len(values), n_cells))
    size = max(_MAX_PREDICTED_CELLS // (n_cells * len(names)), 1)
    with progress(len(values), "Predictions") as advance:
        for start in range(0, len(values), size):
            block = risks[start : start + size]
            rows, cells = np.indices(block.shape).reshape(2, -1)
            predicted = np.asarray(regressor.predict(_features(values, start + rows, cells, names)))
            if predicted.size != block.size or not np.isfinite(predicted).all():
                raise ValueError(
                    f"The `regressor`, {type(regressor).__name__}, must predict one finite number "
                    "for each row, and it did not. Scale the predictors, or use another one."
                )
            block[:] = predicted.reshape(block.shape)
            advance(len(block))
    return risks.clip(_LEAST_RISK)


def correction_factors(hazards: Floats, shares: Floats, survival: Floats) -> Floats:
    """Scale the rows' hazards in each cell in turn, until their mean curve meets a `survival`."""
    factors = np.empty(len(survival))
    surviving = shares
    for cell, (hazard, wanted) in enumerate(zip(hazards.T, survival, strict=True)):
        factors[cell] = _find_factor(hazard, surviving, wanted)
        surviving = surviving * np.exp(-factors[cell] * hazard)
    return factors


def _find_factor(hazard: Floats, surviving: Floats, wanted: float) -> float:
    def excess(log_factor: float) -> float:
        return float(surviving @ np.exp(-np.exp(log_factor) * hazard)) - wanted

    # Noise can make an estimate rise, and a curve can reach 0. No factor gives either.
    if excess(-_MAX_LOG_FACTOR) <= 0:
        return float(np.exp(-_MAX_LOG_FACTOR))
    if excess(_MAX_LOG_FACTOR) >= 0:
        return float(np.exp(_MAX_LOG_FACTOR))
    return float(np.exp(brentq(excess, -_MAX_LOG_FACTOR, _MAX_LOG_FACTOR)))
