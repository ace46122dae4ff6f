"""The entry, form and censoring checks: what each finds, and what to try next."""

from .._fits.base import Fit
from .._utils.typing import Positions
from .check import Check, Finding
from .judge import Judge
from .statistics import Tester


def run_checks(judge: Judge, clusters: Positions | None) -> list[Check]:
    """Run every check that applies to a fit; `clusters` labels the enrolled rows."""
    tester = judge.tester(clusters)
    entry, form, names = tester.entry_and_form()
    censoring = judge.censoring_check(tester)
    checks = []
    if entry is not None:
        misshapen = form is not None and form.material
        checks.append(_entry_check(judge.fit, entry, misshapen))
    if form is not None:
        miscensored = censoring is not None and censoring.flagged
        checks.append(_form_check(judge, form, names[form.column], miscensored))
    if censoring is not None:
        checks.append(censoring)
    return checks


def entry_before_adjustment(tester: Tester) -> dict[str, Finding]:
    """Run the entry check with fewer columns than the fit has, for comparison."""
    covariates = tester.columns.covariates.values
    stages = {}
    if tester.columns.width:
        stages["Unadjusted"] = tester.entry_given(covariates[:, :0])
    if tester.columns.has_proxies and covariates.shape[1]:
        stages["Covariates only"] = tester.entry_given(covariates)
    return {name: finding for name, finding in stages.items() if finding is not None}


def _entry_check(fit: Fit, finding: Finding, misshapen: bool) -> Check:
    columns = fit.problem.columns
    after = " after adjustment" if columns.width else ""
    spread = float(f"{fit.sample.cohort.entry.std():.2g}")
    size = f"{finding.describe()}; the SD of entry is {spread:g}"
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


def _form_check(judge: Judge, finding: Finding, name: str, miscensored: bool) -> Check:
    if not finding.material:
        found = f"The bridge shows no clear, sizeable misfit ({finding.describe()})."
        return Check("form", finding, found)
    found = (
        f"The bridge has the wrong form: the effect of {name} is more curved than it allows "
        f"({finding.describe()}), which biases the estimate."
    )
    advice = (
        "Use bridge=SieveBridgeRegressor(), which can bend, at the price of a little more noise."
    )
    sweep = judge.fit.problem.sweep
    if sweep is not None and sweep.plan.expanded:
        advice = "Take logarithms of skewed columns, or give the sieve a richer `basis`."
    return Check("form", finding, found, judge.form_advice(advice, miscensored))
