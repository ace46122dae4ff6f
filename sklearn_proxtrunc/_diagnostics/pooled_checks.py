"""Joining the checks of several imputations, by their log hazard ratios."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from .._utils.rubin import Variances
from .assumptions import Assessment
from .check import Check, Finding


def pool_assessments(by_table: Sequence[Assessment]) -> Assessment:
    """Pool each check over the tables that allow it; one table passes through."""
    if len(by_table) == 1:
        return by_table[0]
    checks: dict[str, list[Check]] = {}
    stages: dict[str, list[Finding]] = {}
    for assessment in by_table:
        for check in assessment.checks:
            checks.setdefault(check.name, []).append(check)
        for name, finding in assessment.entry_stages.items():
            stages.setdefault(name, []).append(finding)
    return Assessment(
        [_pool_check(own, len(by_table)) for own in checks.values()],
        {name: _pool_findings(own) for name, own in stages.items()},
        link_remains=2 * sum(one.link_remains for one in by_table) >= len(by_table),
    )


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
