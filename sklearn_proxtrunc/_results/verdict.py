"""The verdict on a correction, from its checks and its variants."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._diagnostics.inflation import MAX_INFLATION
from .._engine.estimates import Estimates
from .._utils.concerns import Cause, Concern, PositivityWarning, WeakProxyWarning
from .._utils.typing import State
from .._utils.validation import join_words
from .._utils.warn import gathering


class Verdict(NamedTuple):
    """A word, and the reason for it as a clause."""

    word: str
    reason: str


def judge(
    series: Mapping[str, Estimates], checks: Sequence[State], failed: Sequence[str] = ()
) -> Verdict:
    """Weigh all that was found; `failed` names the variants that could not be fitted."""
    fitted = series["fitted"]
    concerns = [concern for at_point in fitted.concerns for concern in at_point]
    causes = {concern.cause for concern in concerns}
    against = []
    if flagged := _checks_that_are("flagged", checks):
        against.append(f"the data failed the {flagged}")
    if Cause.RESIDUAL_PROXY in causes:
        against.append("an event proxy has lost its link to entry")

    doubts = []
    if open_checks := _checks_that_are("inconclusive", checks):
        doubts.append(f"the data left the {open_checks} undecided")
    doubts += _unbounded(series, failed)
    if is_thin(concerns):
        doubts.append("the estimate rests on too few subjects")
    if is_inflated(concerns):
        doubts.append(f"the correction multiplies the standard error over {MAX_INFLATION:g} times")
    if any(concern.category is WeakProxyWarning for concern in concerns):
        doubts.append("the proxies are too weak")
    if Cause.PREDICTIONS_DIFFER in causes:
        doubts.append("the bridge's predictions and its influence disagree")
    if not checks:
        doubts.append("the data allow no check")

    if against:
        return Verdict("contradicted", ", and ".join(against + doubts))
    if doubts:
        return Verdict("inconclusive", ", and ".join(doubts))
    return Verdict("supported", f"nothing was found by the {_checks_that_are('passed', checks)}")


def is_inflated(concerns: Sequence[Concern]) -> bool:
    """Say whether the correction is too noisy to be the main result."""
    return any(concern.cause == Cause.INFLATED for concern in concerns)


def is_thin(concerns: Sequence[Concern]) -> bool:
    """Say whether a few subjects decide the estimate."""
    return any(
        one.category is PositivityWarning and one.cause != Cause.INFLATED for one in concerns
    )


def _unbounded(series: Mapping[str, Estimates], failed: Sequence[str]) -> list[str]:
    """Give the reason why an estimate or a limit is not finite, if one is not."""
    fitted = series["fitted"]
    if fitted.question.is_quantile and not np.isfinite(fitted.values).all():
        return ["the curve never reaches the quantile"]
    if fitted.std_error_undefined.all():
        return ["the data cannot show the estimate's uncertainty"]
    if failed:
        return [f"the variant {failed[0]!r} could not be fitted"]
    for name, one in series.items():
        with gathering():
            limits = one.limits(0.95, "wald", simultaneous=False)
        if not (np.isfinite(one.values).all() and np.isfinite(limits).all()):
            whose = "the estimate" if name == "fitted" else f"the variant {name!r}"
            return [f"{whose} has no finite interval"]
    return []


def _checks_that_are(verdict: str, checks: Sequence[State]) -> str:
    names = list(dict.fromkeys(row["check"] for row in checks if row["verdict"] == verdict))
    if not names:
        return ""
    return f"{join_words(names)} {'checks' if len(names) > 1 else 'check'}"
