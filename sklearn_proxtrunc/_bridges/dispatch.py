"""Telling the learners that are swept from those that are called through their contract."""

import copy
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import clone

from .._data.cohort import Cohort
from .._utils.typing import Floats, Positions
from .._utils.validation import overridden
from .contract import check_signatures, predict_bridge
from .equations import EventSweep, SweepPlan, TruncationSweep
from .learned import LearnedBridgeRegressor
from .process import BaseProcessRegressor, BridgeProcessRegressor
from .score import HeldOut
from .sieve import SieveBridgeRegressor
from .sweeper import Sweeper


def behaves_as(learner: Any, kind: type) -> bool:
    """Say whether a learner is of one of our classes, and fits and predicts as that does."""
    return isinstance(learner, kind) and not overridden(learner, kind, ["fit", "predict"])


def read_learner(learner: Any, equation: str) -> Any:
    """Validate an estimator's `bridge`, and return an unfitted copy."""
    if not behaves_as(learner, BaseProcessRegressor):
        check_signatures(learner, equation)
    return clone(learner)


def plan_sweep(
    learner: Any,
    cohort: Cohort,
    X: Floats,
    instruments: Floats,
    restored: bool = False,
    curves: Sequence[int] = (),
    names: Sequence[str] | None = None,
) -> SweepPlan | None:
    """Return the sweep that a learner stands for, if it stands for one.

    `curves` has the places among the covariates of those that are pieces of a spline already.
    `names` are those of the columns of `X`.
    """
    if not behaves_as(learner, BaseProcessRegressor):
        return None
    if not restored:
        if curves:
            learner._curves = list(curves)
        learner._names = None if names is None else list(names)
        learner._start(cohort, X, instruments)
    return learner._plan(X, instruments)


def adopt(
    learner: Any, sweep: TruncationSweep | EventSweep, sweeper: Sweeper, n_columns: int
) -> Any:
    """Return a copy of a swept learner, as if its own `fit` had found this sweep's result."""
    fitted = copy.copy(learner)
    fitted._adopt(sweep, sweeper, 0.0 if isinstance(sweep, EventSweep) else None)
    fitted.n_features_in_ = n_columns
    return fitted


def hold_out(fitted: Any, X: Floats, instruments: Floats) -> HeldOut:
    """Prepare a fitted learner for being scored on some rows."""
    if behaves_as(fitted, BaseProcessRegressor):
        return fitted._held_out(X, instruments)
    return HeldOut.of(functools.partial(predict_bridge, fitted, X), X, instruments)


def hold_out_folds(
    fitted: Sequence[Any], folds: Sequence[Positions], X: Floats, instruments: Floats
) -> HeldOut:
    """Join several fitted learners into one bridge, in which each predicts its own fold's rows."""

    def bridge(times: Floats) -> Floats:
        values = np.empty(len(X))
        for learner, rows in zip(fitted, folds, strict=True):
            values[rows] = predict_bridge(learner, X[rows], times[rows], may_vanish=True)
        return values

    return HeldOut.of(bridge, X, instruments)


def is_published(learner: Any) -> bool:
    """Say whether a learner is the authors' program."""
    return isinstance(learner, BridgeProcessRegressor) and learner.method == "published"


def holds_default_sieve(learner: Any) -> bool:
    """Say whether a learner has all the features of the default sieve."""
    if behaves_as(learner, SieveBridgeRegressor):
        return learner.basis is None
    return behaves_as(learner, LearnedBridgeRegressor)


def with_deeper_bend(learner: Any) -> Any:
    """Return the sieve with the deeper bend. One of our sieves keeps its settings and scores."""
    deeper = copy.copy(learner) if holds_default_sieve(learner) else SieveBridgeRegressor()
    deeper._deeper = True
    return deeper


def has_known_form(learner: Any) -> bool:
    """Say whether a learner is a swept one whose features the package chose."""
    return behaves_as(learner, BridgeProcessRegressor) or holds_default_sieve(learner)


def describe_learner(learner: Any) -> dict[str, float]:
    """Return any figures that a learner adds to its estimator's diagnostics."""
    if not behaves_as(learner, LearnedBridgeRegressor):
        return {}
    return {f"{name}_score_r2": r2 for name, r2 in learner.r2_.items()}
