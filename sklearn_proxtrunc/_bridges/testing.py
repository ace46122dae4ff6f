"""The rules of the contract, as tests that a learner can be put through."""

import copy
from typing import Any

import numpy as np
from sklearn.base import clone

from .._censoring.weighter import CensoringWeighter
from .._utils.typing import Array, Floats, Positions
from .contract import predict_bridge


def check_contract(
    learner: Any, equation: str, columns: Floats, tests: Floats, outcome: Array
) -> None:
    """Raise if a learner breaks a rule for one equation; `tests` are the instruments."""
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
