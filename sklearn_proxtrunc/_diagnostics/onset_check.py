"""The onset check: whether the hazard just after entry differs from the hazard later on."""

from .._core.fit import Fit
from .._utils.validation import count_of
from .check import Check, Finding
from .moves import say_move
from .statistics import Tester

# The column is 0 or 1, and touches only a little of the follow-up, so it takes a larger hazard
# ratio than the other checks to matter.
_MIN_LOG_HAZARD_RATIO = 0.1
# Once an effect is found, these shares of the events give the windows that might hold it all.
_SHARES = (0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.5)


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
