"""Running the four checks, each of which may explain what another finds."""

import functools
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._bridges.dispatch import has_known_form
from .._core.abilities import Bridged, require
from .._core.fit import Fit
from .._utils.concerns import Concern, each_once
from .._utils.rubin import Variances
from .._utils.typing import Positions
from .._utils.validation import join_words
from .check import MAX_PVALUE, NO_BRIDGE_USED, Check, Finding
from .entry_checks import (
    check_entry,
    check_onset,
    check_proportionality,
    entry_before_adjustment,
    weigh_power,
)
from .form_check import check_form, check_learner
from .score_tests import DEFAULT_SIEVE, BridgeFindings, EntryLink, Tester

# This makes a fit as it would be if a link with entry were real.
Adjust = Callable[[Fit, EntryLink], Fit]

_VERDICTS = ["passed", "inconclusive", "flagged"]
_NO_LINK_IS_SHRUNK = "the columns do not clearly shrink a link with entry"


class Checks(NamedTuple):
    """A fit's checks, in the order of their table, and the link that the entry check found."""

    checks: list[Check]
    link: EntryLink | None


class Assessment(NamedTuple):
    """The checks, once the entry check has been set against the link before adjustment."""

    checks: list[Check]
    entry_stages: dict[str, Finding]
    doubt: str | None  # why nothing shows that the correction is better than none, if that is so
    is_favoured: bool = False  # whether the data prefer the correction to none

    @staticmethod
    def pool(by_table: Sequence["Assessment"]) -> "Assessment":
        """Pool each check over the tables that allow it, by its log hazard ratio."""
        checks: dict[Hashable, list[Check]] = {}
        stages: dict[str, list[Finding]] = {}
        for assessment in by_table:
            for check in assessment.checks:
                checks.setdefault((check.name, check.cause), []).append(check)
            for name, finding in assessment.entry_stages.items():
                stages.setdefault(name, []).append(finding)
        doubts = [assessment.doubt for assessment in by_table if assessment.doubt]
        return Assessment(
            [_pool_check(own) for own in checks.values()],
            {name: _pool_findings(own) for name, own in stages.items()},
            doubt=doubts[0] if 2 * len(doubts) >= len(by_table) else None,
            is_favoured=2 * sum(one.is_favoured for one in by_table) > len(by_table),
        )


def run_checks(
    tester: Tester, censoring: Check | None, clusters: Positions | None, adjust: Adjust
) -> Checks:
    """Add a fit's other checks to its own of `censoring`; `clusters` labels the enrolled rows."""
    fit = tester.fit
    found = tester.test_bridges()
    if censoring is not None:
        censoring = censoring._replace(ran_on=NO_BRIDGE_USED)
    form = _check_form(fit, found, censoring, clusters)
    explained_by = "the bridge's form" if form is not None and form.flagged else None
    entry, onset = _check_hazard(tester, found, explained_by, adjust)
    checks = [check for check in (entry, form, censoring, onset) if check is not None]
    return Checks(checks, found.link)


def run_cause_checks(tester: Tester, cause: str, n_causes: int) -> list[Check]:
    """Check entry and onset in a fit whose only events are those of one `cause`."""

    def among_causes(finding: Finding | None) -> Finding | None:
        # Each cause is another chance of a false alarm.
        if finding is None:
            return None
        return finding._replace(pvalue=min(finding.pvalue * n_causes, 1.0))

    found = tester.test_hazard()
    found = found._replace(
        entry=among_causes(found.entry),
        onset=among_causes(found.onset),
        drift=among_causes(found.drift),
    )
    # Survival from one cause alone is not what the user estimates, so its moves would mislead.
    checks = _check_hazard(tester, found, None, adjust=None)
    return [check._replace(cause=cause) for check in checks if check is not None]


def _check_hazard(
    tester: Tester, found: BridgeFindings, explained_by: str | None, adjust: Adjust | None
) -> tuple[Check | None, Check | None]:
    """Judge the link with entry, or else its change over time, and the onset."""
    onset = None
    if found.onset is not None:
        onset = check_onset(tester, found.onset, found.window, says_move=adjust is not None)
        onset = onset._replace(ran_on=tester.tested_bridge)
        if onset.flagged:
            explained_by = "the hazard just after entry"

    if found.entry is not None:
        adjusted = None
        if adjust is not None and found.link is not None:
            adjusted = functools.partial(adjust, tester.fit, found.link)
        entry = check_entry(tester.fit, found.entry, adjusted, explained_by)
    elif found.drift is not None:
        entry = check_proportionality(found.drift, explained_by)
    else:
        return None, onset
    return entry._replace(ran_on=tester.tested_bridge), onset


def _check_form(
    fit: Fit, found: BridgeFindings, censoring: Check | None, clusters: Positions | None
) -> Check | None:
    """Test the bends, set any unknown form against the sieve, and keep the worse verdict."""
    problem = fit.problem
    checks = []
    beats_sieve = False
    if problem.has_bridge and not has_known_form(problem.learner):
        compared = check_learner(require(fit, Bridged), clusters)
        beats_sieve = compared.verdict == "passed" and compared.finding.pvalue < MAX_PVALUE
        checks.append(compared)
    if found.form is not None:
        miscensored = censoring is not None and censoring.flagged
        name = found.bends[found.form.column]
        checks.append(check_form(require(fit, Bridged), found.form, name, miscensored, beats_sieve))
    return max(checks, key=lambda check: _VERDICTS.index(check.verdict), default=None)


def assess(tester: Tester, checks: list[Check]) -> Assessment:
    """Add what raises no warning, and so is not worth its cost in a plain estimate."""
    stages = entry_before_adjustment(tester)
    unadjusted = stages.get("Unadjusted")
    if not checks or checks[0].name != "entry" or not checks[0].finding.is_known:
        return Assessment(checks, stages, _NO_LINK_IS_SHRUNK)

    entry, *others = checks
    if unadjusted is None:
        return Assessment(checks, {"Unadjusted": entry.finding}, _NO_LINK_IS_SHRUNK)

    last = "With the proxies" if tester.columns.has_proxies else "With the covariates"
    stages[last] = entry.finding
    is_shrunk = unadjusted.material and entry.finding.shrinks(unadjusted)
    cause_is_linked = any(check.name == "entry" and check.flagged for check in others)
    doubt = None if is_shrunk and not cause_is_linked else _NO_LINK_IS_SHRUNK
    return Assessment([weigh_power(entry, unadjusted), *others], stages, doubt, is_shrunk)


def stand_in_notes(checks: list[Check]) -> list[str]:
    """Say which checks could not run on the fit's own bridge."""
    stood_in = [check for check in checks if check.ran_on == DEFAULT_SIEVE]
    if not stood_in:
        return []
    names = join_words(list(dict.fromkeys(check.name for check in stood_in)))
    noun = "checks" if len(stood_in) > 1 else "check"
    return [f"The {names} {noun} ran on {DEFAULT_SIEVE}, in place of the fitted learner."]


def _pool_findings(findings: Sequence[Finding]) -> Finding:
    values = np.array([[finding.log_hazard_ratio] for finding in findings])
    # These errors already allow for any choice among columns, as each table's interval does.
    errors = np.array([[finding.effective_std_error] for finding in findings])
    variances = Variances.of(values, errors**2)
    estimate = float(values.mean())
    std_error = float(np.sqrt(variances.total[0]))
    df = min(float(variances.df(np.inf)[0]), 1e9)
    return Finding.from_t(estimate, std_error, df)


def _pool_check(checks: Sequence[Check]) -> Check:
    """Judge the pooled finding, and take the words of a typical table with that verdict."""
    finding = _pool_findings([check.finding for check in checks])
    verdict = _pooled_verdict(checks, finding)
    alike = [check for check in checks if check.verdict == verdict] or checks
    by_size = sorted(alike, key=lambda check: check.finding.log_hazard_ratio)
    typical = by_size[len(by_size) // 2]
    if not finding.is_known:
        finding = typical.finding
    return typical._replace(finding=finding, verdict=verdict)


def _pooled_verdict(checks: Sequence[Check], finding: Finding) -> str:
    verdicts = Counter(check.verdict for check in checks)
    commonest = verdicts.most_common(1)[0][0]
    if np.isnan(finding.pvalue):
        return commonest
    if not finding.material:
        return "inconclusive" if commonest == "flagged" or finding.is_vague else commonest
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
        for concern in _pool_check(checks).concerns:
            flagged.append(concern._replace(about=first.about, group=first.group))
    return flagged


def pool_concerns(by_table: Sequence[Sequence[Concern]]) -> list[Concern]:
    """Return one concern for each trouble in any table, and one verdict for each check."""
    plain = each_once(one for concerns in by_table for one in concerns if one.to_pool is None)
    return plain + pool_check_concerns(by_table)
