"""A check that authors of bridge learners can run in their own tests."""

import copy
from typing import Any

import numpy as np
from sklearn.base import clone

from .._censoring.weighter import CensoringWeighter
from .._input.outcome import read_outcome
from .._utils.typing import Array, Floats, Positions
from ..datasets import make_cohort
from .contract import check_signatures, offered_equations, predict_bridge
from .process import BridgeProcessRegressor


def check_bridge_learner(
    learner: Any, X: Any = None, y: Any = None, *, instruments: Any = None
) -> None:
    """Check that a bridge learner keeps the contract that the estimators rely on.

    Each equation that the learner offers is checked: the truncation bridge if its `fit`
    takes ``censoring``, and the event bridge if it takes ``horizon``.

    The learner must be cloneable, and picklable once fitted. `fit` must return the
    learner and change neither its parameters nor its inputs. `predict` must give one
    finite, non-negative value for each row, from that row alone, and 1 after the last
    entry (or at the horizon). Refitting must give the same values, also with rescaled
    weights, and a zero weight must equal dropping the row. Whether the bridge is right is
    not checked.

    Parameters
    ----------
    learner : estimator
        The learner; it is not changed.
    X : array-like of shape (n_samples, n_features), default=None
        Numeric columns to fit on. None simulates a cohort with two columns.
    y : structured array or frame, default=None
        The outcome that goes with `X`.
    instruments : array-like of shape (n_samples, n_instruments), default=None
        The instruments; None means `X`.

    Raises
    ------
    TypeError
        If a method is missing or has the wrong signature.
    ValueError
        If `predict` returns values that cannot be weights.
    AssertionError
        If any other rule is broken. The message names it.

    See Also
    --------
    BridgeProcessRegressor : Its `fit` and `predict` describe the arguments.

    Examples
    --------
    A sound learner passes in silence, and a broken one is told which rule it breaks.

    >>> import sklearn_proxtrunc as pt
    >>> pt.check_bridge_learner(pt.CoxBridgeRegressor())
    >>> class Doubled(pt.CoxBridgeRegressor):
    ...     def predict(self, X, times):
    ...         return 2 * super().predict(X, times)
    >>> try:
    ...     pt.check_bridge_learner(Doubled())
    ... except AssertionError as error:
    ...     print(error)
    Broken contract: b must be 1 after the last entry.
    """
    equations = offered_equations(learner) or ["truncation"]
    if isinstance(learner, BridgeProcessRegressor) and learner.method == "published":
        equations = ["truncation"]
    for equation in equations:
        check_signatures(learner, equation)
    if X is None:
        cohort = make_cohort(300, random_state=0)
        X = cohort.X[["w1", "z"]]
        y = cohort.y
    columns = np.array(X, dtype=np.float64)
    outcome = read_outcome(y)
    tests = np.array(X if instruments is None else instruments, dtype=np.float64)
    for equation in equations:
        try:
            _check_equation(learner, equation, columns, tests, outcome)
        except Exception as error:
            error.add_note(f"This was found while checking the {equation} bridge.")
            raise


def _check_equation(
    learner: Any, equation: str, columns: Floats, tests: Floats, outcome: Array
) -> None:
    everyone = np.arange(len(outcome))
    times = outcome["time" if equation == "truncation" else "entry"]
    horizon = float(np.median(outcome["time"]))
    weight = np.random.default_rng(0).exponential(size=len(outcome))
    weighter = CensoringWeighter().fit(outcome)

    def fit(rows: Positions, weights: Floats) -> Any:
        fitted = clone(learner)
        parameters = fitted.get_params(deep=False)
        originals: list[Array] = [columns[rows], outcome[rows], tests[rows], weights[rows]]
        given = [array.copy() for array in originals]
        keyword: dict[str, Any] = {"horizon": horizon}
        if equation == "truncation":
            keyword = {"censoring": weighter.follow_up(outcome[rows])}
        result = fitted.fit(*given[:2], instruments=given[2], sample_weight=given[3], **keyword)
        _require(result is fitted, "`fit` must return self")
        _require(all(map(np.array_equal, given, originals)), "`fit` must not change its inputs")
        kept = all(
            value is parameters[name] for name, value in fitted.get_params(deep=False).items()
        )
        _require(kept, "`fit` must not change the parameters; store results as `name_`")
        return fitted

    def agrees(fitted: Any, expected: Floats) -> bool:
        return np.allclose(predict_bridge(fitted, columns, times), expected, rtol=1e-5, atol=0)

    fitted = fit(everyone, weight)
    values = predict_bridge(fitted, columns, times)
    _require(
        np.allclose(predict_bridge(fitted, columns[::-3], times[::-3]), values[::-3]),
        "`predict` must compute each value from its own row and time alone",
    )
    if equation == "event":
        anchor = horizon
        rule = "k must be 1 at the horizon"
    else:
        anchor = outcome["entry"].max() + times.max()
        rule = "b must be 1 after the last entry"
    _require(np.allclose(predict_bridge(fitted, columns, np.full(len(times), anchor)), 1), rule)
    _require(agrees(fit(everyone, weight), values), "refitting must agree; fix any `random_state`")
    _require(agrees(fit(everyone, 10 * weight), values), "the weights' scale must not matter")
    chosen = everyone % 3 > 0
    without_the_rest = predict_bridge(fit(everyone[chosen], weight), columns, times)
    _require(
        agrees(fit(everyone, weight * chosen), without_the_rest),
        "a zero `sample_weight` must equal dropping the row, as the bootstrap relies on weights",
    )
    try:
        restored = copy.deepcopy(fitted)  # as pickling does, but local classes may pass
    except TypeError as error:
        raise AssertionError(f"Broken contract: a fitted learner must pickle ({error}).") from error
    _require(agrees(restored, values), "a pickled learner must predict the same")


def _require(condition: bool, rule: str) -> None:
    if not condition:
        raise AssertionError(f"Broken contract: {rule}.")
