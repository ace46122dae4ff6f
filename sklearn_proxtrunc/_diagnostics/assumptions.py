"""Running the four checks, each of which may explain what another finds."""

from typing import NamedTuple

from .._fits.entry_adjusted import EntryLink
from .._utils.typing import Positions
from .check import Check, Finding
from .entry_check import check_entry, entry_before_adjustment, weigh_power
from .form_check import check_form
from .judge import Judge
from .onset_check import check_onset


class Checks(NamedTuple):
    """A fit's checks, in the order of their table, and the link that the entry check found."""

    checks: list[Check]
    link: EntryLink | None


class Assessment(NamedTuple):
    """The checks, once the entry check has been set against the link before adjustment."""

    checks: list[Check]
    entry_stages: dict[str, Finding]
    link_remains: bool  # whether entry is linked to the event, and the columns do not shrink that


def run_checks(judge: Judge, clusters: Positions | None) -> Checks:
    """Run every check that applies to a fit; `clusters` labels the enrolled rows."""
    fit = judge.fit
    tester = judge.tester(clusters)
    found = tester.test_bridges()
    censoring = judge.censoring_check(tester)
    explained_by = None

    form = None
    if found.form is not None:
        miscensored = censoring is not None and censoring.flagged
        form = check_form(judge, found.form, found.bends[found.form.column], miscensored)
        if form.flagged:
            explained_by = "A bridge of the wrong form"

    onset = None
    if found.onset is not None:
        onset = check_onset(fit, tester, found.onset, found.window)
        if onset.flagged:
            explained_by = "An unusual hazard just after entry"

    entry = None
    if found.entry is not None and found.link is not None:
        entry = check_entry(fit, found.entry, found.link, explained_by)
    checks = [check for check in (entry, form, censoring, onset) if check is not None]
    return Checks(checks, found.link)


def assess(judge: Judge, checks: list[Check], clusters: Positions | None) -> Assessment:
    """Add what raises no warning, and so is not worth its cost in a plain estimate."""
    stages = entry_before_adjustment(judge.tester(clusters))
    unadjusted = stages.get("Unadjusted")
    if not checks or checks[0].name != "entry":
        return Assessment(
            checks, stages, link_remains=unadjusted is not None and unadjusted.material
        )

    entry, *others = checks
    if unadjusted is None:
        return Assessment(checks, {"Unadjusted": entry.finding}, link_remains=False)

    last = "With the proxies" if judge.fit.problem.columns.has_proxies else "With the covariates"
    stages[last] = entry.finding
    linked = unadjusted.material or entry.flagged
    link_remains = linked and not entry.finding.shrinks(unadjusted)
    return Assessment([weigh_power(entry, unadjusted), *others], stages, link_remains)
