"""Whether the time of entry, or the time since entry, still predicts the event."""

from .._bridges.learned import LearnedBridgeRegressor
from .._core.fit import Fit
from .._utils.validation import count_of
from .advice import move_between, say_move
from .check import NO_BRIDGE_USED, Check, Finding
from .entry_adjusted import EntryAdjustedProblem, EntryLink
from .score_tests import Tester

_LAST_RESORT = "If the link stays, report the envelope that `robustness` gives."
# The column is 0 or 1, and touches only a little of the follow-up, so it takes a larger hazard
# ratio than the other checks to matter.
_MIN_LOG_HAZARD_RATIO = 0.1
# Once an effect is found, these shares of the events give the windows that might hold it all.
_SHARES = (0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.5)


def adjust_for_entry(fit: Fit, link: EntryLink) -> Fit:
    """Return the fit as it would be if the link were real."""
    return EntryAdjustedProblem(fit, link).solve_from(fit)


def check_entry(fit: Fit, finding: Finding, link: EntryLink, explained_by: str | None) -> Check:
    """Judge the link. `explained_by` names a trouble, found by another check, that can cause it."""
    columns = fit.problem.columns
    after = " after adjustment" if columns.width else ""
    spread = float(f"{fit.sample.cohort.entry.std():.2g}")
    size = f"{finding.describe()}; the SD of entry is {spread:g}"
    if not finding.material:
        found = f"The entry time shows no clear, sizeable link to the event{after} ({size})."
        return Check("entry", finding, found)

    direction = "higher" if finding.log_hazard_ratio > 0 else "lower"
    found = f"Those who enter later have a {direction} hazard of the event{after} ({size})."
    if fit.sample.truncated:
        move = move_between(fit, adjust_for_entry(fit, link))
        found += f" Allowing for that would {move.describe()}."

    if explained_by is not None:
        advice = f"{explained_by} can cause this, so mend that first."
    elif columns.has_proxies:
        advice = (
            "The proxies miss something or are in the wrong roles, or risk changes over calendar "
            "time. Add covariates, or try other roles that knowledge of the field allows."
        )
    else:
        advice = (
            "Adjust for more covariates. If you have strong proxies for what links the two, give "
            "them to PEBEstimator or PQBEstimator."
        )
    if explained_by is None and _may_miss_interactions(fit):
        advice += " If the covariates may interact, use bridge=LearnedBridgeRegressor()."
    return Check("entry", finding, found, "flagged", f"{advice} {_LAST_RESORT}")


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
    before = f"Before adjustment there is one ({unadjusted.describe()})"
    if check.finding.shrinks(unadjusted):
        return check._replace(found=f"{check.found} {before}, so the columns explain it.")
    return check._replace(
        verdict="inconclusive",
        found=f"{check.found} {before}, and the columns do not clearly shrink it.",
        advice=(
            "So nothing shows that the correction is better than none. Report the envelope that "
            "`robustness` gives."
        ),
    )


def check_onset(fit: Fit, tester: Tester, finding: Finding, window: float) -> Check:
    """Judge the hazard in the first `window` of each subject's own follow-up."""
    when = f"the first {window:g} after entry"
    if not (finding.material and abs(finding.log_hazard_ratio) > _MIN_LOG_HAZARD_RATIO):
        found = f"The hazard in {when} is not clearly unusual ({finding.describe('')})."
        return Check("onset", finding, found)

    if finding.log_hazard_ratio < 0:
        contrast = "lower than later, as when the very ill do not enrol"
    else:
        contrast = "higher than later, as when people enrol because they have got worse"
    found = f"The hazard in {when} is {contrast} ({finding.describe('')})."
    if not fit.sample.truncated:
        return Check("onset", finding, found, "flagged", "Use PLEstimator, with an `entry_lag`.")

    lag = float(f"{fit.sample.entry_lag + tester.sharpest_window(_SHARES):.10g}")
    found += say_move("Leaving that time out", fit, lambda: fit.problem.with_lag(lag))
    n_gone = len(fit.sample.cohort) - len(fit.sample.cohort.outlasting(lag - fit.sample.entry_lag))
    advice = (
        f"No proxy mends this. Set entry_lag={lag:g}, which leaves out "
        f"{count_of(n_gone, 'subject')}, and check again."
    )
    return Check("onset", finding, found, "flagged", advice)


def check_proportionality(finding: Finding, onset_flagged: bool) -> Check:
    """Judge how the hazard ratio of entry changes over time, in the model that holds it fixed."""
    size = finding.describe(" per SD of entry and of time")
    if not finding.material:
        found = f"The link between entry and the event shows no clear change over time ({size})."
        return Check("proportionality", finding, found, ran_on=NO_BRIDGE_USED)
    direction = "rises" if finding.log_hazard_ratio > 0 else "falls"
    found = (
        f"The hazard ratio for entering later {direction} over time ({size}), but the entry model "
        "carries one ratio back to the time before entry."
    )
    advice = (
        "If you have proxies, use PEBEstimator, which allows such a change. Otherwise show how "
        "far the estimate could move with `sensitivity`."
    )
    if onset_flagged:
        advice = "An unusual hazard just after entry can cause this, so mend that first."
    return Check("proportionality", finding, found, "flagged", advice, NO_BRIDGE_USED)
