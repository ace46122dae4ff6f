"""Predicting each row with a copy of a regressor that has not seen that row."""

from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import KFold

from .._utils.typing import Floats, Positions
from .._utils.validation import check_count

# Residuals and scores are about 1 in size. Rounding them hides round-off, which would otherwise
# tip a tree's choice between two splits, or turn a constant score into a column of noise.
_N_DECIMALS = 9


class CrossFit(NamedTuple):
    """The folds' models for one target, and their centred predictions for the rows held out."""

    models: list[Any]
    scores: Floats
    offset: float  # what centring took from the predictions, on average over the folds
    r2: float  # the share of the target's variance that the predictions explain


def split_rows(cv: Any, covariates: Floats, order: Positions, seed: int) -> list[Positions]:
    """List the rows that each fold holds out; `order` puts them in the user's order."""
    if isinstance(cv, Integral):
        n_folds = check_count("cv", cv, 2)
        if n_folds > len(order):
            raise ValueError(f"cv={cv} needs at least {cv} rows, and there are {len(order)}.")
        # The rows are sorted by their times, so these folds do not depend on the user's order.
        return [test for _, test in KFold(n_folds, shuffle=True, random_state=seed).split(order)]
    if not hasattr(cv, "split") or isinstance(cv, str):
        raise TypeError(f"`cv` must be a number of folds, or a splitter such as KFold; got {cv!r}.")
    folds = [order[test] for _, test in cv.split(covariates[order])]
    if len(folds) < 2 or not np.array_equal(np.sort(np.concatenate(folds)), np.sort(order)):
        raise ValueError(
            f"`cv` must hold out each of the {len(order):,} analysed rows exactly once, as KFold "
            f"does; {type(cv).__name__} does not. Pass a number of folds."
        )
    return folds


def seeded(regressor: Any, seed: int) -> Any:
    """Copy a regressor, and fix each `random_state` in it that is unset, so that refits agree."""
    unset = [
        name
        for name, value in regressor.get_params().items()
        if name.rpartition("__")[2] == "random_state" and value is None
    ]
    return clone(regressor).set_params(**dict.fromkeys(unset, seed))


def cross_fit(
    regressor: Any,
    covariates: Floats,
    target: Floats,
    folds: list[Positions],
    advance: Callable[[int], None],
) -> CrossFit:
    """Fit a copy of the regressor for each fold, to all the other rows."""
    target = target.round(_N_DECIMALS)
    models = []
    predicted = np.empty(len(target))
    means = np.empty(len(target))
    for held_out in folds:
        seen = np.delete(np.arange(len(target)), held_out)
        model = clone(regressor)
        try:
            model.fit(covariates[seen], target[seen])
        except Exception as error:
            error.add_note(
                "This came from the bridge's `regressor`. It is given the covariates as an array "
                "of numbers, with categories as indicators, and a target that can be negative."
            )
            raise
        models.append(model)
        predicted[held_out] = predict_score(model, covariates[held_out])
        means[held_out] = predicted[held_out].mean()
        advance(1)

    # A model's level is the mean of the other folds' targets, and so tells of its own fold's.
    scores = (predicted - means).round(_N_DECIMALS)
    spread = target.var()
    r2 = 1 - np.mean((target - predicted) ** 2) / spread if spread > 0 else 0.0
    return CrossFit(models, scores, float(means.mean()), float(r2))


def predict_score(model: Any, covariates: Floats) -> Floats:
    """Call a fitted regressor, and refuse anything but one finite number for each row."""
    values = np.asarray(model.predict(covariates), dtype=np.float64)
    if values.size != len(covariates) or not np.isfinite(values).all():
        raise ValueError(
            f"The bridge's `regressor`, {type(model).__name__}, must predict one finite number for "
            "each row, and it did not. Scale the covariates in a pipeline, or use another one."
        )
    return values.ravel()
