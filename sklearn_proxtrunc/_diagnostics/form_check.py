"""The form check: whether the bridge has a wrong form that matters to the estimate.

A bridge whose form the package did not choose is set against the default sieve. docs/methods.md has
the rule, under "The assumption checks".
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._bridges.contract import ignored_inputs, predict_bridge
from .._bridges.dispatch import holds_default_sieve
from .._bridges.sieve import SieveBridgeRegressor
from .._core.abilities import Bridged, require
from .._core.fit import Fit
from .._utils.concerns import gathering
from .._utils.linalg import divide_or_zero
from .._utils.progress import progress
from .._utils.typing import Floats, Positions
from .._utils.validation import describe_pvalue, join_words
from .advice import Move, largest_move, move_between, probe_times
from .check import MAX_PVALUE, RATIO, UNTESTED, Check, Finding
from .score_tests import DEFAULT_SIEVE

MIN_MOVE = 0.01
_USE_THE_SIEVE = "Use the default, bridge=SieveBridgeRegressor()."
_SIEVE_STEPS = 256  # enough to measure a move, at a part of a full fit's cost


def check_form(
    fit: Bridged, finding: Finding, name: str, miscensored: bool, beats_sieve: bool
) -> Check:
    """Judge a misfit in the effect of `name` by how far the sieve would move survival."""
    if not finding.material:
        found = f"Hazard ratio {RATIO} for one SD of the worst misfit."
        return Check.of_nothing_found("form", finding, found)

    found = f"The effect of {name} is more curved than the bridge allows: hazard ratio {RATIO}."
    if beats_sieve or holds_default_sieve(fit.problem.learner):
        advice = "Transform skewed columns, and see whether the estimate moves."
        return Check("form", finding, found, "inconclusive", advice)

    sieved = fit.problem.with_learner(SieveBridgeRegressor(max_steps=_SIEVE_STEPS))
    move = move_between(fit, sieved.solve_as_sampled())
    if move.size <= MIN_MOVE:
        found += f" It matters little: a bridge that can bend would {move.describe()}."
        return Check("form", finding, found)
    found = f"The bridge has the wrong form for {name}: hazard ratio {RATIO}."
    found += f" One that can bend would {move.describe()}."
    return Check("form", finding, found, "flagged", fit.form_advice(_USE_THE_SIEVE, miscensored))


_N_FOLDS = 10
# With the estimate, the probes and `ignored_inputs`, these make 14 fits of a learner of PEB's.
_N_COSTLY_FOLDS = 7
_MAX_IMPLIED = 2.0  # an additive bridge can put a few rows' survival far above 1
_LARGE_MOVE = 0.05  # a gap of this size is no pass, even if the cohort is too small to confirm it
# An unstable bridge defeats the test of the gap by its own noise, but its score is this many times
# the reference's.
_FAR_WORSE = 10


class _Comparison(NamedTuple):
    """How a bridge compares with the reference, when each fold is left out in turn."""

    finding: Finding  # for the log ratio of their cumulative hazards
    own_score: float
    reference_score: float


def check_learner(fit: Bridged, clusters: Positions | None) -> Check:
    """Judge the fit's own learner; `clusters` labels the enrolled rows."""
    try:
        with gathering():
            return _check(fit, clusters)
    except Exception as error:  # a user's learner may raise anything
        found = f"The bridge could not be tested, as a refit failed with {error!r}."
        advice = "Run `check_bridge_learner`."
        return Check("form", UNTESTED, found, "inconclusive", advice)


def _check(fit: Bridged, clusters: Positions | None) -> Check:
    reference = fit.problem.with_learner(SieveBridgeRegressor()).solve_as_sampled()
    times = probe_times(fit.sample)
    move = largest_move(times, fit.survival(times)[:, 0], reference.survival(times)[:, 0])
    found = f"In its place, {DEFAULT_SIEVE} would {move.describe()}"

    finding = UNTESTED._replace(log_hazard_ratio=_log_ratio(_direct, fit, reference, move))
    is_clear = is_worse = is_wild = False
    if move.size > MIN_MOVE:
        finding, own_score, reference_score = _compare(fit, reference, move, clusters)
        is_clear = finding.pvalue < MAX_PVALUE
        is_worse = own_score < reference_score
        is_wild = own_score < _FAR_WORSE * reference_score
        found += (
            f" ({describe_pvalue(finding.pvalue)}). This bridge scores "
            f"{'worse' if is_worse else 'no worse'} on held-out rows"
        )
    found += "."

    ignored = []
    if fit.problem.sweep is None:
        ignored = ignored_inputs(fit.learner, fit.learner_call())
    if ignored:
        found += f" It ignores {join_words(ignored)}."

    is_large = move.size > _LARGE_MOVE
    if (is_clear and (is_worse or ignored)) or (is_large and is_wild):
        found = f"The bridge has the wrong form. {found}"
        return Check("form", finding, found, "flagged", _USE_THE_SIEVE)
    if ignored:
        advice = f"So it cannot have learned the bridge from these data. {_USE_THE_SIEVE}"
        return Check("form", finding, found, "inconclusive", advice)
    if is_wild or (is_large and is_worse):
        advice = "The data cannot tell which is right. Report the envelope that `robustness` gives."
        return Check("form", finding, found, "inconclusive", advice)
    if move.size > MIN_MOVE:
        return Check.of_nothing_found("form", finding, found)
    return Check("form", finding, found)


def _direct(fit: Bridged, time: float) -> float:
    return float(fit.survival(np.array([time]))[0, 0])


def _implied(fit: Bridged, time: float) -> float:
    """Take survival from PEB's bridge for the start, which spares a fit for this horizon.

    Without proxies, the bridge for a horizon is that for the start over its value at the horizon.
    With them it is not quite, but the gap between two bridges is about as noisy either way.
    """
    columns = fit.problem.columns.event_side
    bridge = predict_bridge(fit.learner, columns, np.full(len(columns), time))
    return float(fit.predicted_shares() @ divide_or_zero(1.0, bridge).clip(max=_MAX_IMPLIED))


def _log_ratio(
    read: Callable[[Bridged, float], float], fit: Bridged, reference: Fit, move: Move
) -> float:
    """Return the log of the reference's cumulative hazard over the fit's, at the move's time."""
    survival = np.array([read(fit, move.time), read(require(reference, Bridged), move.time)])
    own, other = np.log(-np.log(survival.clip(1e-6, 1 - 1e-6)))
    return float(other - own)


def _draw_folds(n_rows: int, clusters: Positions | None, n_folds: int) -> Positions:
    """Deal the rows, or whole clusters, into folds, in the same way each time."""
    units = np.arange(n_rows) if clusters is None else np.unique(clusters, return_inverse=True)[1]
    return np.random.default_rng(0).permutation(units.max() + 1)[units] % n_folds


def _compare(fit: Bridged, reference: Fit, move: Move, clusters: Positions | None) -> _Comparison:
    """Leave out each fold, which gives both a jackknife of the gap and held-out predictions."""
    weights = fit.enrolled_weights
    is_costly = fit.problem.fits_each_horizon
    fold_of = _draw_folds(len(weights), clusters, _N_COSTLY_FOLDS if is_costly else _N_FOLDS)
    folds = []
    gaps = []
    own_learners: list[Any] = []
    reference_learners: list[Any] = []
    labels = np.unique(fold_of[fit.sample.kept])
    with progress(len(labels), "Checking the learner") as advance:
        for label in labels:
            without = weights * (fold_of != label)[:, None]
            own = require(fit.problem.solve(without), Bridged)
            other = require(reference.problem.solve(without), Bridged)
            folds.append(np.flatnonzero(fold_of[fit.sample.kept] == label))
            gaps.append(_log_ratio(_implied if is_costly else _direct, own, other, move))
            own_learners.append(own.learner)
            reference_learners.append(other.learner)
            advance(1)
    return _Comparison(
        _jackknife(_log_ratio(_direct, fit, reference, move), np.array(gaps)),
        fit.cross_score(own_learners, folds),
        fit.cross_score(reference_learners, folds),
    )


def _jackknife(gap: float, without_each: Floats) -> Finding:
    df = len(without_each) - 1
    std_error = max(float(np.sqrt(df * without_each.var())), 1e-12)
    return Finding.from_t(gap, std_error, df)
