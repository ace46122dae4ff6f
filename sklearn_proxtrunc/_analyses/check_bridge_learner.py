"""A check that authors of bridge learners can run in their own tests."""

from typing import Any

import numpy as np

from .._bridges.contract import (
    LearnerCall,
    check_contract,
    check_signatures,
    ignored_inputs,
    offered_equations,
)
from .._bridges.dispatch import is_published
from .._core.abilities import Bridged, require
from .._core.estimands import SurvivalProbability
from .._data.outcome import read_outcome
from .._estimators.base import fitted_of
from .._estimators.peb.estimator import PEBEstimator
from .._estimators.weighting.estimators import PQBEstimator
from .._survival.censoring_weighter import CensoringWeighter
from .._utils.concerns import AssumptionWarning, Concern, gathering, warn, warns_once
from .._utils.typing import Array, Floats
from ..datasets import make_cohort

# In a cohort of this size a sound learner's SD is about 0.02, and product-limit is off by 0.07.
_N_TRIAL_SAMPLES = 4000
_MAX_ERROR = 0.05
_WITH_PROXIES = {"truncation_proxies": "w1", "event_proxies": "w2", "covariates": "z"}
_WITH_HIDDEN_FACTOR = {"covariates": ["u", "z"]}
_CONSEQUENCES = {
    "the entry times": "So it cannot correct for delayed entry. Use y['entry'] in its `fit`.",
    "the instruments": (
        "So it treats proxies as covariates, and keeps much of the hidden factor's bias. If it is "
        "meant for covariates only, let its `fit` raise a ValueError when `instruments` differs "
        "from X. Otherwise let LearnedBridgeRegressor solve the bridge's equation."
    ),
}


@warns_once
def check_bridge_learner(
    learner: Any, X: Any = None, y: Any = None, *, instruments: Any = None
) -> None:
    """Check that a bridge learner keeps the estimators' contract, and that it works.

    Each equation that the learner offers is checked: the truncation bridge if its `fit`
    takes ``censoring``, and the event bridge if it takes ``horizon``.

    The learner must be cloneable, and picklable once fitted. `fit` must return the
    learner and change neither its parameters nor its inputs. `predict` must give one
    finite, non-negative value for each row, from that row alone, and 1 after the last
    entry (or at the horizon). Refitting must give the same values, also with rescaled
    weights, and a zero weight must equal dropping the row.

    A learner can keep that contract and still be wrong. So it is also fitted with changed entry
    times and with shuffled instruments, which must change its predictions. If you give no data, it
    must come near the true survival in a simulated cohort too. These findings are warnings.

    Parameters
    ----------
    learner : estimator
        The learner; it is not changed.
    X : array-like of shape (n_samples, n_features), default=None
        Numeric columns to fit on. None simulates cohorts with two columns.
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

    Warns
    -----
    AssumptionWarning
        If the learner ignores the entry times or the instruments, or misses the known truth.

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
    if is_published(learner):
        equations = ["truncation"]
    for equation in equations:
        check_signatures(learner, equation)

    is_simulated = X is None
    if is_simulated:
        cohort = make_cohort(300, random_state=0)
        X = cohort.X[["w1", "z"]]
        y = cohort.y
    columns = np.array(X, dtype=np.float64)
    outcome = read_outcome(y)
    tests = np.array(X if instruments is None else instruments, dtype=np.float64)
    for equation in equations:
        try:
            check_contract(learner, equation, columns, tests, outcome)
        except Exception as error:
            error.add_note(f"This was found while checking the {equation} bridge.")
            raise

    for equation in equations:
        if is_simulated:
            findings = _try_on_known_truth(learner, equation)
        else:
            findings = _probe_on(learner, equation, columns, tests, outcome)
        subject = f"As the {equation} bridge, {type(learner).__name__}"
        warn(
            Concern(AssumptionWarning, f"{subject} {finding}", "learner", f"{equation} {place}")
            for place, finding in enumerate(findings)
        )


def _probe_on(learner: Any, equation: str, X: Floats, instruments: Floats, y: Array) -> list[str]:
    """Say which inputs the learner ignores in the user's own data."""
    keyword: dict[str, Any] = {"horizon": 0.0}
    if equation == "truncation":
        keyword = {"censoring": CensoringWeighter().fit(y).follow_up(y)}
    call = LearnerCall(X, y, instruments, np.ones(len(y)), keyword)
    return _describe_ignored(call.fit(learner), call)


def _describe_ignored(fitted: Any, call: LearnerCall) -> list[str]:
    return [f"ignores {name}. {_CONSEQUENCES[name]}" for name in ignored_inputs(fitted, call)]


def _try_on_known_truth(learner: Any, equation: str) -> list[str]:
    """Estimate survival in the paper's scenario, and say what went wrong."""
    cohort = make_cohort(_N_TRIAL_SAMPLES, random_state=0)
    X = cohort.X.assign(u=cohort.latent)
    kind = PEBEstimator if equation == "event" else PQBEstimator
    failure = None

    # A learner that refuses proxies is shown the hidden factor itself.
    for roles in (_WITH_PROXIES, _WITH_HIDDEN_FACTOR):
        try:
            with gathering():
                estimator = kind(**roles, bridge=learner).fit(X, cohort.y)
                fit = require(fitted_of(estimator).fit, Bridged)
                estimate = fit.survival(np.ones(1))[0, 0]
        except Exception as error:  # a user's learner may raise anything
            failure = error
            continue
        findings = _describe_ignored(fit.learner, fit.learner_call())
        truth = cohort.truth(SurvivalProbability(1))
        if abs(estimate - truth) > _MAX_ERROR:
            findings.append(
                f"gives a survival of {estimate:.2f} where the truth is {truth:.2f}: at time 1, in "
                f"make_cohort({_N_TRIAL_SAMPLES}, random_state=0). Its estimates are probably "
                "biased in other cohorts too."
            )
        return findings
    return [f"could not be tried on a cohort with a known truth, as it failed with {failure!r}."]
