"""The entry check: whether entering later still predicts the event, after adjustment."""

from .._bridges.learned import LearnedBridgeRegressor
from .._core.fit import Fit
from .check import Check, Finding
from .entry_adjusted import EntryAdjustedProblem, EntryLink
from .moves import move_between
from .statistics import Tester

_LAST_RESORT = "If the link stays, report the envelope that `robustness` gives."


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
