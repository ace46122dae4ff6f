"""Running the four checks, each of which may explain what another finds."""

from typing import NamedTuple

from .._bridges.dispatch import has_known_form
from .._fits.entry_adjusted import EntryLink
from .._utils.typing import Positions
from .._utils.validation import join_words
from .check import MAX_PVALUE, NO_BRIDGE_USED, Check, Finding
from .entry_check import check_entry, entry_before_adjustment, weigh_power
from .form_check import check_form
from .judge import Judge
from .learner_check import check_learner
from .onset_check import check_onset
from .statistics import DEFAULT_BRIDGE, DEFAULT_SIEVE, BridgeFindings

_VERDICTS = ["passed", "inconclusive", "flagged"]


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
    if censoring is not None:
        censoring = censoring._replace(ran_on=NO_BRIDGE_USED)
    explained_by = None

    form = _check_form(judge, found, censoring, clusters)
    if form is not None and form.flagged:
        explained_by = "A bridge of the wrong form"

    onset = None
    if found.onset is not None:
        onset = check_onset(fit, tester, found.onset, found.window)
        onset = onset._replace(ran_on=tester.tested_bridge)
        if onset.flagged:
            explained_by = "An unusual hazard just after entry"

    entry = None
    if found.entry is not None and found.link is not None:
        entry = check_entry(fit, found.entry, found.link, explained_by)
        entry = entry._replace(ran_on=tester.tested_bridge)
    checks = [check for check in (entry, form, censoring, onset) if check is not None]
    return Checks(checks, found.link)


def _check_form(
    judge: Judge, found: BridgeFindings, censoring: Check | None, clusters: Positions | None
) -> Check | None:
    """Test the bends, set any unknown form against the sieve, and keep the worse verdict."""
    problem = judge.fit.problem
    checks = []
    beats_sieve = False
    if problem.has_bridge and not has_known_form(problem.learner):
        compared = check_learner(judge, clusters)
        beats_sieve = compared.verdict == "passed" and compared.finding.pvalue < MAX_PVALUE
        checks.append(compared)
    if found.form is not None:
        miscensored = censoring is not None and censoring.flagged
        name = found.bends[found.form.column]
        checks.append(check_form(judge, found.form, name, miscensored, beats_sieve))
    return max(checks, key=lambda check: _VERDICTS.index(check.verdict), default=None)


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


def stand_in_notes(checks: list[Check]) -> list[str]:
    """Say which checks could not run on the fit's own bridge."""
    stood_in = [check for check in checks if check.ran_on in (DEFAULT_SIEVE, DEFAULT_BRIDGE)]
    if not stood_in:
        return []
    names = join_words([check.name for check in stood_in])
    noun = "checks" if len(stood_in) > 1 else "check"
    return [
        f"The {names} {noun} ran on {stood_in[0].ran_on}, as the fitted learner's steps cannot be "
        "seen. The form check ran on the fitted learner itself."
    ]
