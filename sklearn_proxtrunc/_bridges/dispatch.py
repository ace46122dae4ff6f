"""Telling the learners that are swept from those that are called through their contract."""

import copy
from typing import Any

from sklearn.base import clone

from .._input.cohort import Cohort
from .._utils.typing import Floats
from .contract import check_signatures
from .equations import EventSweep, SweepPlan, TruncationSweep
from .process import BridgeProcessRegressor
from .sieve import SieveBridgeRegressor
from .sweeper import Sweeper

# The type must match exactly: a subclass may override `fit`, and then has to be called.
_SWEPT = (BridgeProcessRegressor, SieveBridgeRegressor)


def read_learner(learner: Any, equation: str) -> Any:
    """Validate an estimator's `bridge`, and return an unfitted copy."""
    if type(learner) not in _SWEPT:
        check_signatures(learner, equation)
    return clone(learner)


def plan_sweep(
    learner: Any, cohort: Cohort, X: Floats, instruments: Floats, restored: bool = False
) -> SweepPlan | None:
    """Return the sweep that a learner stands for, if it stands for one."""
    if type(learner) not in _SWEPT:
        return None
    if not restored:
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
