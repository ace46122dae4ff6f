"""The entry, form and censoring checks: what each finds, and what to try next."""

from typing import NamedTuple

import numpy as np

from .._censoring.fitting import CensoringSetup
from .._censoring.marginal import MarginalCensoring
from .._fits.base import Fit
from .._fits.event_bridge import EventBridgeFit
from .._fits.weighting import WeightingFit
from .._utils.concerns import AssumptionWarning, Concern
from .._utils.typing import Positions
from .statistics import Finding, Tester

# Censoring before entry is worth a warning only if weighting for it moves survival this much.
_MIN_MOVE = 0.005
_CLOCK_NAMES = {"entry": "from entry", "origin": "from the origin"}


class Check(NamedTuple):
    """One check's verdict, in figures and in words."""

    name: str
    finding: Finding
    found: str
    advice: str = ""

    @property
    def flagged(self) -> bool:
        """Whether something is wrong; a check gives advice then, and only then."""
        return bool(self.advice)

    @property
    def concerns(self) -> list[Concern]:
        """The warning that a flagged check raises."""
        message = f"{self.found} {self.advice}"
        return [Concern(AssumptionWarning, message, f"{self.name} check")] if self.flagged else []


def run_checks(fit: Fit, clusters: Positions | None) -> list[Check]:
    """Run every check that applies to a fit; `clusters` labels the enrolled rows."""
    tester = Tester(fit, clusters)
    entry, form, names = tester.entry_and_form()
    censoring = None
    if isinstance(fit, WeightingFit):
        censoring = _weighting_censoring(fit, tester)
    elif isinstance(fit, EventBridgeFit):
        setup = fit.problem.censoring
        censoring = (
            _weights_at_entry(fit, setup, tester) if setup else _censoring_before_entry(tester)
        )
    checks = [
        entry and _entry_check(fit, entry, bool(form and form.material)),
        form and _form_check(fit, form, names[form.column], bool(censoring and censoring.flagged)),
        censoring,
    ]
    return [check for check in checks if check]


def entry_before_adjustment(fit: Fit, clusters: Positions | None) -> dict[str, Finding]:
    """Run the entry check with fewer columns than the fit has, for comparison."""
    tester, stages = Tester(fit, clusters), {}
    covariates = tester.columns.covariates.values
    if tester.columns.event_side.shape[1]:
        stages["Unadjusted"] = tester.entry_given(covariates[:, :0])
    if tester.columns.event_proxies.values.shape[1] and covariates.shape[1]:
        stages["Covariates only"] = tester.entry_given(covariates)
    return {name: finding for name, finding in stages.items() if finding}


def _size(finding: Finding) -> str:
    pvalue = "p < 0.0001" if finding.pvalue < 1e-4 else f"p = {finding.pvalue:.2g}"
    return f"hazard ratio {finding.figures()['hazard_ratio']:.2f} per SD, {pvalue}"


def _entry_check(fit: Fit, finding: Finding, misshapen: bool) -> Check:
    columns = fit.problem.columns
    after = " after adjustment" * bool(columns.event_side.shape[1])
    spread = float(f"{fit.sample.cohort.entry.std():.2g}")
    size = f"{_size(finding)}; the SD of entry is {spread:g}"
    if not finding.material:
        found = f"The entry time shows no clear, sizeable link to the event{after} ({size})."
        return Check("entry", finding, found)
    later, bias = ("higher", "high") if finding.log_hazard_ratio > 0 else ("lower", "low")
    found = (
        f"Those who enter later have a {later} hazard of the event{after} ({size}). The method "
        f"assumes that they do not, so its survival is probably too {bias}."
    )
    if misshapen:
        advice = "A bridge of the wrong form can cause this, so mend that first."
    elif columns.event_proxies.values.shape[1]:
        advice = (
            "The proxies miss something or are in the wrong roles, or entry itself matters, as "
            "when risk changes over calendar time. Add covariates, or try other roles that "
            "knowledge of the field allows."
        )
    else:
        advice = (
            "Something that the model lacks links the two. Adjust for more covariates, or give "
            "proxies for it to PQBEstimator or PEBEstimator."
        )
    last_resort = "If the link stays, report it, and show with `sensitivity` how much is at stake."
    return Check("entry", finding, found, f"{advice} {last_resort}")


def _form_check(fit: Fit, finding: Finding, name: str, miscensored: bool) -> Check:
    if not finding.material:
        found = f"The bridge shows no clear, sizeable misfit ({_size(finding)})."
        return Check("form", finding, found)
    found = (
        f"The bridge has the wrong form: the effect of {name} is more curved than it allows "
        f"({_size(finding)}), which biases the estimate."
    )
    advice = (
        "Use bridge=SieveBridgeRegressor(), which can bend, at the price of a little more noise."
    )
    if fit.problem.sweep is not None and fit.problem.sweep.plan.expanded:
        advice = "Take logarithms of skewed columns, or give the sieve a richer `basis`."
    if isinstance(fit, WeightingFit) and miscensored:
        first = "Wrong censoring weights can cause this, so mend those first. If it stays,"
        advice = f"{first} {advice[0].lower()}{advice[1:]}"
    elif isinstance(fit, WeightingFit):
        advice += (
            " If it stays, suspect the censoring weights, and use PEBEstimator, which needs none."
        )
    return Check("form", finding, found, advice)


def _fits_better(other: Finding | None, own: Finding) -> bool:
    """Say whether the other clock fits, and by a wider margin than chance would give."""
    if other is None:
        return True
    z_other, z_own = (abs(f.log_hazard_ratio / f.std_error) for f in (other, own))
    return not other.material and z_other < z_own / 2


def _weighting_censoring(fit: WeightingFit, tester: Tester) -> Check | None:
    clock, covariates = fit.follow_up.clock, tester.censoring_covariates(fit.problem.censoring)
    if (finding := tester.censoring(clock, covariates)) is None:
        return None
    measured = f"Censoring, measured {_CLOCK_NAMES[clock]},"
    if not finding.material:
        found = f"{measured} shows no clear, sizeable link to the entry time ({_size(finding)})."
        return Check("censoring", finding, found)
    found = (
        f"{measured} depends on the entry time ({_size(finding)}), so the censoring weights are "
        "wrong."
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


def _weights_at_entry(fit: EventBridgeFit, setup: CensoringSetup, tester: Tester) -> Check | None:
    """Judge the weights for censoring before entry that PEB was given."""
    if (finding := tester.censoring("origin", tester.censoring_covariates(setup))) is None:
        return None
    move = tester.move(fit.entry_weights[tester.rows]) if finding.material else 0.0
    if move <= _MIN_MOVE:
        found = f"Nothing speaks against the weights for censoring before entry ({_size(finding)})."
        return Check("censoring", finding, found)
    found = (
        f"Censoring, measured from the origin, depends on the entry time ({_size(finding)}), so "
        f"the weights for censoring before entry, which move survival by {move:.3f}, are wrong."
    )
    advice = "Unless people can be lost before they enter, use censoring=None."
    return Check("censoring", finding, found, advice)


def _censoring_before_entry(tester: Tester) -> Check | None:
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
        found = (
            f"The length of follow-up depends on the entry time ({_size(finding)}), but PEB "
            "allows that."
            if finding.material
            else f"The length of follow-up shows no clear link to entry ({_size(finding)})."
        )
        return Check("censoring", finding, f"{found} Nothing points to censoring before entry.")
    found = (
        "Censoring follows the origin's clock rather than the time since entry "
        f"({_size(finding)}), so some people may be censored before they can enter. Allowing for "
        f"that moves survival by {move:.3f}."
    )
    advice = "If that can happen in this cohort, use censoring=CensoringWeighter(clock='origin')."
    return Check("censoring", finding, found, advice)
