"""Predicting each row with a copy of a regressor that has not seen that row."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from .._utils.typing import Floats, Positions
from .contract import has_method, kind_of_model
from .folds import takes_groups

# Residuals and scores are about 1 in size. Rounding them hides round-off, which would otherwise
# tip a tree's choice between two splits, or turn a constant score into a column of noise.
_N_DECIMALS = 9


class CrossFit(NamedTuple):
    """The folds' models for one target, and their centred predictions for the rows held out."""

    models: list[Any]
    scores: Floats
    offset: float  # what centring took from the predictions, on average over the folds
    r2: float  # the share of the target's variance that the predictions explain


def check_regressor(regressor: Any) -> None:
    """Require an instance of an ordinary regressor."""
    if isinstance(regressor, type):
        raise TypeError(f"`regressor` is a class. Pass an instance: {regressor.__name__}().")
    is_estimator = all(has_method(regressor, name) for name in ("fit", "predict", "get_params"))
    if not is_estimator or kind_of_model(regressor) in ("classifier", "survival", "transformer"):
        raise TypeError(
            "`regressor` predicts a number, so it must be an ordinary scikit-learn regressor, "
            f"such as HistGradientBoostingRegressor(); got {regressor!r}."
        )


def seeded(regressor: Any, seed: int) -> Any:
    """Copy a regressor, and fix each `random_state` in it that is unset, so that refits agree."""
    unset = [
        name
        for name, value in regressor.get_params().items()
        if name.rpartition("__")[2] == "random_state" and value is None
    ]
    return clone(regressor).set_params(**dict.fromkeys(unset, seed))


class Rows(NamedTuple):
    """What a regressor learns from."""

    covariates: Floats
    names: list[str] | None  # with these, it is given a frame
    people: Positions  # copies of one person share a code
    units: Positions  # as do the rows of one cluster


def cross_fit(
    regressor: Any,
    rows: Rows,
    target: Floats,
    folds: list[Positions],
    advance: Callable[[int], None],
) -> CrossFit:
    """Fit a copy of the regressor for each fold, to all the other rows."""
    target = target.round(_N_DECIMALS)
    # An exact copy tells the regressor nothing new, and would only weaken its penalties.
    is_new = ~pd.DataFrame({"person": rows.people, "target": target}).duplicated().to_numpy()
    models = []
    predicted = np.empty(len(target))
    means = np.empty(len(target))
    for held_out in folds:
        seen = is_new.copy()
        seen[held_out] = False
        model = clone(regressor)
        options = {"groups": rows.units[seen]} if takes_groups(getattr(model, "cv", None)) else {}
        try:
            model.fit(_as_given(rows.covariates[seen], rows.names), target[seen], **options)
        except Exception as error:
            error.add_note(
                "This came from the bridge's `regressor`. It is given the covariates as numbers, "
                "with categories as indicators such as 'sex=male', and a target that can be "
                "negative."
            )
            raise
        models.append(model)
        predicted[held_out] = predict_score(model, rows.covariates[held_out], rows.names)
        means[held_out] = predicted[held_out].mean()
        advance(1)

    # A model's level is the mean of the other folds' targets, and so tells of its own fold's.
    scores = (predicted - means).round(_N_DECIMALS)
    spread = target.var()
    r2 = 1 - np.mean((target - predicted) ** 2) / spread if spread > 0 else 0.0
    return CrossFit(models, scores, float(means.mean()), float(r2))


def _as_given(covariates: Floats, names: list[str] | None) -> Any:
    return covariates if names is None else pd.DataFrame(covariates, columns=names)


def predict_score(model: Any, covariates: Floats, names: list[str] | None) -> Floats:
    """Call a fitted regressor, and refuse anything but one finite number for each row."""
    values = np.asarray(model.predict(_as_given(covariates, names)), dtype=np.float64)
    if values.size != len(covariates) or not np.isfinite(values).all():
        raise ValueError(
            f"The bridge's `regressor`, {type(model).__name__}, must predict one finite number for "
            "each row, and it did not. Scale the covariates in a pipeline, or use another one."
        )
    return values.ravel()
