"""Whether the time of entry, or the time since entry, still predicts the event."""

from collections.abc import Callable

import numpy as np

from .._bridges.learned import LearnedBridgeRegressor
from .._core.fit import Fit
from .._utils.validation import count_of
from .advice import move_between, say_move
from .check import RATIO, Check, Finding
from .score_tests import Tester

# The column is 0 or 1, and touches only a little of the follow-up, so it takes a larger hazard
# ratio than the other checks to matter.
_MIN_LOG_HAZARD_RATIO = 0.1
# Once an effect is found, these shares of the events give the windows that might hold it all.
_SHARES = (0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.5)


def check_entry(
    fit: Fit, finding: Finding, adjusted: Callable[[], Fit] | None, explained_by: str | None
) -> Check:
    """Judge the link. `explained_by` names a trouble, found by another check, that can cause it.

    Given a way to make the fit `adjusted` for it, a flagged check also says how far that moves.
    """
    columns = fit.problem.columns
    spread = float(f"{fit.sample.cohort.entry.std():.2g}")
    size = f"ratio {RATIO} for entering one SD ({spread:g}) later."
    if not finding.material:
        return Check.of_nothing_found("entry", finding, f"Hazard {size}")

    direction = "higher" if finding.log_hazard_ratio > 0 else "lower"
    after = " after adjustment" if columns.width else ""
    found = f"Those who enter later have a {direction} hazard{after}: {size}"
    if fit.sample.truncated and adjusted is not None:
        move = move_between(fit, adjusted())
        found += f" Allowing for that would {move.describe()}."

    if explained_by is not None:
        advice = f"First mend {explained_by}."
        return Check("entry", finding, found, "flagged", advice)
    advice = "Report the envelope that `robustness` gives."
    if not columns.has_proxies:
        advice = "Use EntryCoxEstimator."
    elif _may_miss_interactions(fit):
        advice = "If covariates interact, use bridge=LearnedBridgeRegressor()."
    return Check("entry", finding, found, "flagged", advice)


def _may_miss_interactions(fit: Fit) -> bool:
    problem = fit.problem
    is_learned = isinstance(problem.learner, LearnedBridgeRegressor)
    return len(problem.columns.covariates.coding.columns) > 1 and not is_learned


def entry_before_adjustment(tester: Tester) -> dict[str, Finding]:
    """Run the entry check with fewer columns than the fit has, for comparison."""
    covariates = tester.columns.covariates.values
    stages = {}
    if tester.columns.width:
        stages["Unadjusted"] = tester.entry_given(covariates[:, :0])
    if tester.columns.has_proxies and covariates.shape[1]:
        stages["Covariates only"] = tester.entry_given(covariates)
    return {name: finding for name, finding in stages.items() if finding is not None}


def weigh_power(check: Check, unadjusted: Finding) -> Check:
    """Withhold a pass that may have come only from the power that adjustment cost."""
    if check.flagged or not unadjusted.material:
        return check
    before = f"{np.exp(unadjusted.log_hazard_ratio):.2f}"
    if check.finding.shrinks(unadjusted):
        return check._replace(words=f"{check.words} Before adjustment it was {before}.")
    return check._replace(
        verdict="inconclusive",
        words=f"{check.words} The columns do not clearly shrink it from {before}.",
    )


def check_onset(tester: Tester, finding: Finding, window: float, *, says_move: bool) -> Check:
    """Judge the hazard in the first `window` of each subject's own follow-up."""
    fit = tester.fit
    when = f"the first {window:g} after entry"
    if not (finding.material and abs(finding.log_hazard_ratio) > _MIN_LOG_HAZARD_RATIO):
        check = Check.of_nothing_found("onset", finding, f"Hazard ratio {RATIO} in {when}.")
        if check.verdict == "inconclusive" and fit.problem.columns.width and window:
            return check._replace(advice="The check of PLEstimator is steadier, so run that too.")
        return check

    if finding.log_hazard_ratio < 0:
        contrast = "lower than later, as when the ill stay away"
    else:
        contrast = "higher than later, as when illness prompts entry"
    found = f"The hazard in {when} is {contrast}: ratio {RATIO}."
    if not fit.sample.truncated:
        return Check("onset", finding, found, "flagged", "Use PLEstimator, with an `entry_lag`.")

    lag = float(f"{fit.sample.entry_lag + tester.sharpest_window(_SHARES):.10g}")
    if says_move:
        found += say_move("Omitting it", fit, lambda: fit.problem.with_lag(lag))
    n_gone = len(fit.sample.cohort) - len(fit.sample.cohort.outlasting(lag - fit.sample.entry_lag))
    advice = f"Set entry_lag={lag:g}, which drops {count_of(n_gone, 'subject')}."
    return Check("onset", finding, found, "flagged", advice, lag=lag)


def check_proportionality(finding: Finding, explained_by: str | None) -> Check:
    """Judge how the hazard ratio of entry changes over time, in the model that holds it fixed."""
    size = f"by a factor of {RATIO} for one SD of entry and of time"
    if not finding.material:
        found = f"The hazard ratio of entry changes {size}."
        return Check.of_nothing_found("proportionality", finding, found)
    direction = "rises" if finding.log_hazard_ratio > 0 else "falls"
    found = (
        f"The hazard ratio of entry {direction} over time, {size}, but the model holds it fixed."
    )
    advice = "Use PEBEstimator if you have proxies."
    if explained_by is not None:
        advice = f"First mend {explained_by}."
    return Check("proportionality", finding, found, "flagged", advice)
