"""Running the four checks, each of which may explain what another finds."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._bridges.dispatch import has_known_form
from .._core.fit import Fit
from .._utils.concerns import Concern
from .._utils.rubin import Variances
from .._utils.typing import Positions
from .._utils.validation import join_words
from .check import MAX_PVALUE, NO_BRIDGE_USED, Check, Finding
from .entry_adjusted import EntryLink
from .entry_checks import check_entry, check_onset, entry_before_adjustment, weigh_power
from .form_check import check_form, check_learner
from .score_tests import DEFAULT_BRIDGE, DEFAULT_SIEVE, BridgeFindings, Tester

_VERDICTS = ["passed", "inconclusive", "flagged"]
_LINK_REMAINS = "the columns do not clearly shrink the link between entry and the event"


class Checks(NamedTuple):
    """A fit's checks, in the order of their table, and the link that the entry check found."""

    checks: list[Check]
    link: EntryLink | None


class Assessment(NamedTuple):
    """The checks, once the entry check has been set against the link before adjustment."""

    checks: list[Check]
    entry_stages: dict[str, Finding]
    doubt: str | None  # why nothing shows that the correction is better than none, if that is so

    @staticmethod
    def pool(by_table: Sequence["Assessment"]) -> "Assessment":
        """Pool each check over the tables that allow it, by its log hazard ratio."""
        checks: dict[str, list[Check]] = {}
        stages: dict[str, list[Finding]] = {}
        for assessment in by_table:
            for check in assessment.checks:
                checks.setdefault(check.name, []).append(check)
            for name, finding in assessment.entry_stages.items():
                stages.setdefault(name, []).append(finding)
        doubts = [assessment.doubt for assessment in by_table if assessment.doubt]
        return Assessment(
            [_pool_check(own, len(by_table)) for own in checks.values()],
            {name: _pool_findings(own) for name, own in stages.items()},
            doubt=doubts[0] if 2 * len(doubts) >= len(by_table) else None,
        )


def run_checks(tester: Tester, censoring: Check | None, clusters: Positions | None) -> Checks:
    """Add a fit's other checks to its own of `censoring`; `clusters` labels the enrolled rows."""
    fit = tester.fit
    found = tester.test_bridges()
    if censoring is not None:
        censoring = censoring._replace(ran_on=NO_BRIDGE_USED)
    explained_by = None

    form = _check_form(fit, found, censoring, clusters)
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
    fit: Fit, found: BridgeFindings, censoring: Check | None, clusters: Positions | None
) -> Check | None:
    """Test the bends, set any unknown form against the sieve, and keep the worse verdict."""
    problem = fit.problem
    checks = []
    beats_sieve = False
    if problem.has_bridge and not has_known_form(problem.learner):
        compared = check_learner(fit, clusters)
        beats_sieve = compared.verdict == "passed" and compared.finding.pvalue < MAX_PVALUE
        checks.append(compared)
    if found.form is not None:
        miscensored = censoring is not None and censoring.flagged
        name = found.bends[found.form.column]
        checks.append(check_form(fit, found.form, name, miscensored, beats_sieve))
    return max(checks, key=lambda check: _VERDICTS.index(check.verdict), default=None)


def assess(tester: Tester, checks: list[Check]) -> Assessment:
    """Add what raises no warning, and so is not worth its cost in a plain estimate."""
    stages = entry_before_adjustment(tester)
    unadjusted = stages.get("Unadjusted")
    if not checks or checks[0].name != "entry":
        linked = unadjusted is not None and unadjusted.material
        return Assessment(checks, stages, _LINK_REMAINS if linked else None)

    entry, *others = checks
    if unadjusted is None:
        return Assessment(checks, {"Unadjusted": entry.finding}, doubt=None)

    last = "With the proxies" if tester.columns.has_proxies else "With the covariates"
    stages[last] = entry.finding
    linked = unadjusted.material or entry.flagged
    doubt = _LINK_REMAINS if linked and not entry.finding.shrinks(unadjusted) else None
    return Assessment([weigh_power(entry, unadjusted), *others], stages, doubt)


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


def _pool_findings(findings: Sequence[Finding]) -> Finding:
    values = np.array([[finding.log_hazard_ratio] for finding in findings])
    # These errors already allow for any choice among columns, as each table's interval does.
    errors = np.array([[finding.effective_std_error] for finding in findings])
    variances = Variances.of(values, errors**2)
    estimate = float(values.mean())
    std_error = float(np.sqrt(variances.total[0]))
    df = min(float(variances.df(np.inf)[0]), 1e9)
    return Finding.from_t(estimate, std_error, df)


def _pool_check(checks: Sequence[Check], n_tables: int) -> Check:
    """Judge the pooled finding, and take the words of a typical table with that verdict."""
    finding = _pool_findings([check.finding for check in checks])
    verdict = _pooled_verdict(checks, finding)
    alike = [check for check in checks if check.verdict == verdict] or checks
    by_size = sorted(alike, key=lambda check: check.finding.log_hazard_ratio)
    typical = by_size[len(by_size) // 2]

    n_flagged = sum(check.flagged for check in checks)
    figures = "" if np.isnan(finding.pvalue) else f" ({finding.describe('')})"
    found = (
        f"{typical.found} That is from a typical imputation. The verdict pools all "
        f"{n_tables}{figures}; taken singly, {n_flagged or 'none'} would be flagged."
    )
    return typical._replace(finding=finding, found=found, verdict=verdict)


def _pooled_verdict(checks: Sequence[Check], finding: Finding) -> str:
    verdicts = Counter(check.verdict for check in checks)
    commonest = verdicts.most_common(1)[0][0]
    if np.isnan(finding.pvalue):
        return commonest
    if not finding.material:
        return "inconclusive" if commonest == "flagged" else commonest
    # A sizeable finding is harmless in some checks, and each table has judged whether it is.
    sizeable = Counter(check.verdict for check in checks if check.finding.material)
    return sizeable.most_common(1)[0][0] if sizeable else "inconclusive"


def pool_check_concerns(by_table: Sequence[Iterable[Concern]]) -> list[Concern]:
    """Pool the checks among each table's concerns, and return the concerns of those flagged."""
    same: dict[Hashable, dict[int, Concern]] = {}
    for index, concerns in enumerate(by_table):
        for concern in concerns:
            if concern.to_pool is not None:
                whose = concern.about, concern.to_pool[0], concern.subject
                same.setdefault(whose, {})[index] = concern
    flagged = []
    for own in same.values():
        checks = [concern.to_pool[1] for concern in own.values() if concern.to_pool]
        first = next(iter(own.values()))
        for concern in _pool_check(checks, len(by_table)).concerns:
            flagged.append(concern._replace(about=first.about, group=first.group))
    return flagged


def pool_concerns(by_table: Sequence[Sequence[Concern]]) -> list[Concern]:
    """Return one concern for each trouble in any table, and one verdict for each check."""
    kinds = {one.kind: one for concerns in by_table for one in concerns if one.to_pool is None}
    return [*kinds.values(), *pool_check_concerns(by_table)]
