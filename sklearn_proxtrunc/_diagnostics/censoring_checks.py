"""The censoring check: whether censoring depends on entry, in a way that a fit does not allow."""

import numpy as np

from .._censoring.fitting import CensoringSetup
from .._censoring.marginal import MarginalCensoring
from .._fits.event_bridge import EventBridgeFit
from .._fits.weighting import WeightingFit
from .check import Check, Finding
from .statistics import Tester

# Censoring before entry is worth a warning only if weighting for it moves survival this much.
_MIN_MOVE = 0.005
_CLOCK_NAMES = {"entry": "from entry", "origin": "from the origin"}


def check_censoring_weights(fit: WeightingFit, tester: Tester) -> Check | None:
    """Judge the clock on which PQB and IPQW weight for censoring."""
    clock = fit.follow_up.clock
    covariates = tester.censoring_covariates(fit.problem.censoring)
    if (finding := tester.censoring(clock, covariates)) is None:
        return None
    measured = f"Censoring, measured {_CLOCK_NAMES[clock]},"
    if not finding.material:
        found = (
            f"{measured} shows no clear, sizeable link to the entry time ({finding.describe()})."
        )
        return Check("censoring", finding, found)
    found = (
        f"{measured} depends on the entry time ({finding.describe()}), so the censoring weights "
        "are wrong."
    )
    other = "origin" if clock == "entry" else "entry"
    if _fits_better(tester.censoring(other, covariates), finding):
        advice = (
            f"Measured {_CLOCK_NAMES[other]} it does not: use "
            f"censoring=CensoringWeighter(clock={other!r})."
        )
    else:
        advice = (
            f"Measuring it {_CLOCK_NAMES[other]} does not help. Use PEBEstimator, which needs no "
            "censoring weights."
        )
    return Check("censoring", finding, found, advice)


def check_weights_at_entry(
    fit: EventBridgeFit, setup: CensoringSetup, tester: Tester
) -> Check | None:
    """Judge the weights for censoring before entry that PEB was given."""
    if (finding := tester.censoring("origin", tester.censoring_covariates(setup))) is None:
        return None
    move = tester.move(fit.entry_weights[tester.rows]) if finding.material else 0.0
    if move <= _MIN_MOVE:
        found = (
            f"Nothing speaks against the weights for censoring before entry ({finding.describe()})."
        )
        return Check("censoring", finding, found)
    found = (
        f"Censoring, measured from the origin, depends on the entry time ({finding.describe()}), "
        f"so the weights for censoring before entry, which move survival by {move:.3f}, are wrong."
    )
    advice = "Unless people can be lost before they enter, use censoring=None."
    return Check("censoring", finding, found, advice)


def check_censoring_before_entry(tester: Tester) -> Check | None:
    """Look for censoring that prevents entry, which is the only kind that PEB must allow for."""
    # PEB lets censoring depend on the covariates, so their share in it is set aside.
    covariates = tester.columns.covariates.values
    if (finding := tester.censoring("entry", covariates)) is None:
        return None
    move = 0.0
    if finding.material and _fits_better(tester.censoring("origin", covariates), finding):
        cohort = tester.cohort
        curve = MarginalCensoring(cohort, clock="origin").solve(tester.weights)
        move = tester.move(tester.weights * curve.weights(np.arange(len(cohort)), cohort.entry))
    if move <= _MIN_MOVE:
        size = finding.describe()
        if finding.material:
            found = (
                f"The length of follow-up depends on the entry time ({size}), but PEB allows that."
            )
        else:
            found = f"The length of follow-up shows no clear link to entry ({size})."
        return Check("censoring", finding, f"{found} Nothing points to censoring before entry.")
    found = (
        "Censoring follows the origin's clock rather than the time since entry "
        f"({finding.describe()}), so some people may be censored before they can enter. Allowing "
        f"for that moves survival by {move:.3f}."
    )
    advice = "If that can happen in this cohort, use censoring=CensoringWeighter(clock='origin')."
    return Check("censoring", finding, found, advice)


def _fits_better(other: Finding | None, own: Finding) -> bool:
    """Say whether the other clock fits, and by a wider margin than chance would give."""
    if other is None:
        return True
    z_other = abs(other.log_hazard_ratio / other.std_error)
    z_own = abs(own.log_hazard_ratio / own.std_error)
    return not other.material and z_other < z_own / 2
