"""What is surprising about each row's event, and about its entry, beside the cohort's hazards."""

from .._input.cohort import Cohort
from .._utils.linalg import divide_or_zero
from .._utils.typing import Floats
from .risk_sets import RiskSets, event_risk_sets


def event_residuals(cohort: Cohort) -> Floats:
    """Return each row's event, less the Nelson-Aalen hazard over its own follow-up."""
    return _martingale_residuals(event_risk_sets(cohort), cohort.weight)


def entry_residuals(cohort: Cohort) -> Floats:
    """Do the same for entry, on reversed time. A positive value means a late entry.

    Going back from their exit, people are at risk of entering until their own entry. The first
    entry time is where the clock stops, so entering then is like being censored.
    """
    last = len(cohort.clock) - 1
    entered_late = cohort.entry_rank > cohort.entry_rank[0]
    reversed_sets = RiskSets(
        -cohort.clock[::-1],
        entry=last - cohort.time_rank,
        time=last - cohort.entry_rank,
        marked=entered_late,
        tolerance=cohort.tolerance,
    )
    return _martingale_residuals(reversed_sets, cohort.weight)


def _martingale_residuals(risk_sets: RiskSets, weight: Floats) -> Floats:
    survivors, marked = risk_sets.tally(weight[:, None])
    hazard = divide_or_zero(marked, survivors + marked)
    return risk_sets.marked - risk_sets.sum_while_at_risk(hazard, hazard)[:, 0]
