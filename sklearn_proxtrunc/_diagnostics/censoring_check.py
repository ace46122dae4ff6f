"""The censoring check: whether censoring depends on entry, in a way that a fit does not allow."""

from collections.abc import Callable

import numpy as np

from .._core.fit import Problem
from .._survival.censoring import CensoringSetup
from .._survival.follow_up import MarginalCensoring
from .._utils.typing import Floats
from .._utils.validation import upper_first
from .advice import say_move
from .check import RATIO, Check, Finding
from .score_tests import Tester

# Censoring before entry is worth a warning only if weighting for it moves survival this much.
_MIN_MOVE = 0.005
_SIZE = f"ratio {RATIO} for one SD of entry"
_NOTHING_FOUND = f"Hazard ratio {RATIO} for entering one SD later."
_CLOCK_NAMES = {"entry": "from entry", "origin": "from the origin"}


def check_censoring_weights(
    tester: Tester,
    setup: CensoringSetup,
    on_clock: Callable[[str], Problem],
    without_weights: Callable[[], Problem],
) -> Check | None:
    """Judge the clock of the weights for censoring. The last two arguments pose the ways out."""
    fit = tester.fit
    clock = setup.marginal.template.clock
    covariates = tester.censoring_covariates(setup)
    if (finding := tester.censoring(clock, covariates)) is None:
        return None
    if not finding.material:
        return Check.of_nothing_found("censoring", finding, _NOTHING_FOUND)
    found = f"Censoring, measured {_CLOCK_NAMES[clock]}, depends on entry: hazard {_SIZE}."
    other = "origin" if clock == "entry" else "entry"
    if fits_better(tester.censoring(other, covariates), finding):
        advice = f"Use censoring=CensoringWeighter(clock={other!r})."
        advice += say_move("That", fit, lambda: on_clock(other))
    else:
        advice = "Use PEBEstimator, which needs no censoring weights."
        advice += say_move("That", fit, without_weights)
    return Check("censoring", finding, found, "flagged", advice)


def check_weights_at_entry(
    tester: Tester, setup: CensoringSetup, entry_weights: Floats
) -> Check | None:
    """Judge the weights for censoring before entry that PEB was given."""
    if (finding := tester.censoring("origin", tester.censoring_covariates(setup))) is None:
        return None
    if not finding.material:
        return Check.of_nothing_found("censoring", finding, _NOTHING_FOUND)
    move = tester.move(entry_weights[tester.rows])
    if move.size <= _MIN_MOVE:
        return Check("censoring", finding, f"{_NOTHING_FOUND} Its weights matter little.")
    found = (
        f"Censoring, measured from the origin, depends on entry: hazard {_SIZE}. So its "
        f"weights, which {move.describe()}, are wrong."
    )
    advice = "Unless censoring can prevent entry, use censoring=CensoringWeighter()."
    return Check("censoring", finding, found, "flagged", advice)


def check_censoring_before_entry(
    tester: Tester, estimator: str, way_out: str, verdict: str = "flagged"
) -> Check | None:
    """Look for censoring that prevents entry, the only kind that troubles a model of the event."""
    # Censoring may depend on the covariates, so their share in it is set aside.
    covariates = tester.columns.covariates.values
    if (finding := tester.censoring("entry", covariates)) is None:
        return None
    if not finding.material:
        return Check.of_nothing_found("censoring", finding, _NOTHING_FOUND)
    move = None
    if fits_better(tester.censoring("origin", covariates), finding):
        cohort = tester.cohort
        curve = MarginalCensoring(cohort, clock="origin").solve(tester.weights)
        move = tester.move(tester.weights * curve.weights(np.arange(len(cohort)), cohort.entry))
    if move is None or move.size <= _MIN_MOVE:
        return Check(
            "censoring", finding, f"{_NOTHING_FOUND} {upper_first(estimator)} allows that."
        )
    found = (
        "Censoring follows the origin's clock, so it may prevent entry: "
        f"hazard {_SIZE}. Allowing for that would {move.describe()}."
    )
    return Check("censoring", finding, found, verdict, f"If it can, use {way_out}.")


def fits_better(other: Finding | None, own: Finding | None) -> bool:
    """Say whether the other clock fits, and by a wider margin than chance would give."""
    if other is None or own is None:
        return other is None
    return not other.material and other.z < own.z / 2
