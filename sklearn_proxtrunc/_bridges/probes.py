"""Finding out whether a learner reads the entry times and the instruments at all."""

from typing import Any

import numpy as np

from .._utils.warn import gathering
from .columns import match_columns
from .contract import LearnerCall, predict_bridge


def ignored_inputs(fitted: Any, call: LearnerCall) -> list[str]:
    """Name the inputs that can be changed with no effect on a learner that `call` has fitted."""
    times = np.append(call.y["entry"], call.y["time"])
    twice = np.vstack([call.X, call.X])
    expected = predict_bridge(fitted, twice, times, may_vanish=True)
    ignored = []
    for name, changed in _changed_calls(call).items():
        try:
            with gathering():
                values = predict_bridge(changed.fit(fitted), twice, times, may_vanish=True)
        except Exception:  # a learner that fails on the changed input has read it
            continue
        if np.allclose(values, expected, rtol=1e-9, atol=0):
            ignored.append(name)
    return ignored


def _changed_calls(call: LearnerCall) -> dict[str, LearnerCall]:
    """Move the entries halfway to the first, and shuffle the instruments that are not in X."""
    calls = {}
    entry = call.y["entry"]
    if np.ptp(entry) > 0:
        earlier = call.y.copy()
        earlier["entry"] = (entry + entry.min()) / 2
        calls["the entry times"] = call._replace(y=earlier)

    _, shared = match_columns(call.X, call.instruments)
    if len(shared) < call.instruments.shape[1]:
        shuffled = np.random.default_rng(0).permutation(call.instruments)
        shuffled[:, shared] = call.instruments[:, shared]
        calls["the instruments"] = call._replace(instruments=shuffled)
    return calls
