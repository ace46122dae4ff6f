"""One model's scores at one time: which times can be scored, and by which shares.

docs/methods.md has the equations, under "Scores".
"""

import functools
from collections.abc import Callable, Hashable
from dataclasses import replace

import numpy as np

from .._core.fit import Fit
from .._core.question import Question
from .._core.sample import Sample
from .._diagnostics.positivity import find_breaks
from .._estimators.fitted import NamedFit
from .._estimators.product_limit import uncorrected
from .._inference.request import Request
from .._inference.resampling import Recipe
from .._inference.statistic import Influence, Statistic
from .._regression.beyond_cap import spans_the_entries
from .._regression.filling_in import spline_of
from .._regression.life_table import cell_concerns
from .._regression.model import counted_events
from .._utils.concerns import Concern
from .._utils.linalg import whiten
from .._utils.typing import Flags, Floats
from .._utils.validation import count_of
from .score_metrics import CALIBRATION, METRICS, Linear, Predictions, brier_score
from .score_shares import Shares, as_seen, by_bridge, filled_in

_MIN_SEEN = 5  # cases, and people who are spared
_MOMENT = 0.01  # of the time that is scored
_SUREST = 1e-12
_TAIL = 0.001
_NEW_TAIL = 0.005  # a bridge is exponential in its columns, so more of their tails must go
_MIN_NEW_SHARE = 0.02  # of the score's variance, which the covariates do not already give
_MIN_FOLLOWED_SHARE = 2 / 3  # of the time from the start, which the longest follow-up must cover
_INVERTED_GAIN = 2  # a factor of the Brier score, which a merely poor model does not reach
_MAX_TIE_TO_ENTRY = 0.5  # a correlation
_FROM_ENTRY = "Score each person from their own entry, with PLEstimator() and from_entry=True"


class Scores(Statistic):
    """One model's metrics and calibration at one time."""

    usual_name = "the scores with PLEstimator"

    def __init__(
        self,
        fitted: NamedFit,
        find_shares: Callable[[Fit], Shares],
        predictions: Predictions,
        time: float,
        cause: Hashable,
    ) -> None:
        by_group = [
            f"{name} {group}" for name in CALIBRATION for group in range(predictions.n_groups)
        ]
        super().__init__(fitted, Question.of_terms("Score", [*METRICS, *by_group], time, cause))
        self._find_shares = find_shares
        self._predictions = predictions
        self._time = time
        self._shares = find_shares(fitted.fit)
        self._figures = _figures(predictions, time, self._shares)

    def values(self) -> Floats:
        """Sum over the rows' shares, and refuse what negative ones have made impossible."""
        values = self._figures.values.copy()
        brier, _, auc, *_ = values
        if not (brier >= 0 and brier <= 1 and abs(auc - 0.5) <= 0.5 + _SUREST):
            raise ValueError(
                f"At time {self._time:g}, too few subjects show the Brier score or the AUC, and "
                "the bridge puts it outside 0 to 1. Use more test rows, or PLEstimator()."
            )
        values[2] = np.clip(auc, 0, 1)
        return values

    def refuse_inverted(self) -> None:
        """Refuse predictions that are no use as they are, and far better when taken from 1."""
        brier, _, auc, *_ = self._figures.values
        inverted = brier_score(self._shares, 1 - self._predictions.values).values
        if auc <= 0.5 + _SUREST and 0 <= _INVERTED_GAIN * inverted < brier:
            sides = "risks", "survival"
            given, wanted = sides if self.question.cause is None else sides[::-1]
            raise ValueError(
                f"`predictions` look like {given}: their Brier score is {brier:.2f}, and would be "
                f"{inverted:.2f} if each were taken from 1. Pass {wanted}, or the model itself."
            )

    def recipe(self) -> Recipe:
        """Find each replicate's own shares."""
        return functools.partial(_replicate, self._find_shares, self._predictions, self._time)

    def derivative(self) -> Influence:
        """Go back through the shares."""
        influence = self._shares.influence(self._figures.on_spared, self._figures.on_cases)
        return Influence(np.pad(influence, [(0, 0), (0, self.n_points - influence.shape[1])]))

    def shared_concerns(self, request: Request) -> list[Concern]:
        """Add the concerns about survival to the time, and about the causes."""
        concerns = super().shared_concerns(request)
        if self.question.cause is not None:
            concerns += self.sample.causes.concerns()
        return concerns + cell_concerns(self.fitted, np.array([self._time]))


def _figures(predictions: Predictions, time: float, shares: Shares) -> Linear:
    if not (shares.spared.sum() > 0 and shares.cases.sum() > 0):
        raise ValueError(
            f"The risk by time {time:g} is estimated as 0 or 1, so there is nothing to tell apart. "
            "Use more test rows, or a time by which some have had the event and some have not."
        )
    return predictions.figures(shares)


def _replicate(
    find_shares: Callable[[Fit], Shares], predictions: Predictions, time: float, fit: Fit
) -> Floats:
    return _figures(predictions, time, find_shares(fit)).values[:, None]


def _is_seen(sample: Sample, time: float) -> Flags:
    """Flag the rows whose own fate at a time is known."""
    cohort = sample.cohort
    return cohort.event | (cohort.time >= time - cohort.tolerance)


def past_early_gap(fitted: NamedFit, times: Floats) -> NamedFit:
    """Start a moment later, if the first entrants were gone before the others came.

    Where some people's risk is very high, that happens by chance, and so little time is lost that
    the predictions still hold.
    """
    if fitted.cutoff is None or not fitted.problem.is_product_limit:
        return fitted
    sample = fitted.sample
    entries = sample.cohort.entry
    start = entries[entries >= (find_breaks(sample.cohort).before or 0.0)][0]
    if start - sample.origin > _MOMENT * (times.min() - sample.origin):
        return fitted
    later = fitted.problem.with_start(sample.rounded(start, direction=1)).solve_as_sampled()
    return replace(fitted.with_fit(later, later.diagnose()[1]), cutoff=None)


def check_times(fitted: NamedFit, times: Floats, cause: Hashable, *, from_entry: bool) -> None:
    """Require some cases by each time, and some people who are seen to be spared."""
    sample = fitted.sample
    clock = "as lengths of follow-up" if from_entry else "on the outcome's own clock"
    for time in times.tolist():
        is_case = counted_events(sample, cause, time)
        n_cases = int(is_case.sum())
        n_spared = int(np.sum(_is_seen(sample, time) & ~is_case))
        if time <= sample.origin:
            reason = f"is not after the start, which is {sample.origin:g}"
        elif time > sample.last_time + sample.cohort.tolerance and not _is_seen(sample, time).all():
            reason = f"is past follow-up, which ends at {sample.last_time:g}"
        elif n_cases < _MIN_SEEN:
            kind = "" if cause is None else f" of the cause {cause!r}"
            reason = f"has only {count_of(n_cases, 'case')}{kind} before it"
        elif n_spared < _MIN_SEEN:
            reason = f"has only {count_of(n_spared, 'survivor')}"
        else:
            fitted.require_linked(max(time, sample.last_entry))
            continue
        raise ValueError(
            f"The time {time:g} {reason}, so predictions cannot be scored there. Give `times` "
            f"{clock}, with {_MIN_SEEN} or more cases before each, and as many survivors."
        )
    if fitted.problem.has_bridge:
        _require_long_follow_up(sample, times.max())


def _require_long_follow_up(sample: Sample, time: float) -> None:
    """Refuse to let a bridge join up many short stretches, which ranks people by its own noise."""
    cohort = sample.cohort
    longest = (cohort.time - cohort.entry.clip(sample.origin)).max()
    if longest < _MIN_FOLLOWED_SHARE * (time - sample.origin):
        raise ValueError(
            f"Nobody is followed for more than {sample.rounded(longest):g}, so the data hardly "
            f"show who gets from {sample.origin:g} to {time:g}. {_FROM_ENTRY}."
        )


def _require_apart_from_entry(sample: Sample, score: Floats) -> None:
    """Refuse to guess the early fate of people whose predictions mark them as late entrants."""
    entries = sample.cohort.entry.clip(sample.origin)
    if not sample.truncated or spans_the_entries(sample) or np.ptp(score) == 0:
        return
    if abs(np.corrcoef(score, entries)[0, 1]) > _MAX_TIE_TO_ENTRY:
        raise ValueError(
            "The predictions follow the time of entry, as when age at entry is a predictor. People "
            f"like the late entrants were never seen from the start. {_FROM_ENTRY}."
        )


def pose_scores(fitted: NamedFit, spared: Floats, time: float, cause: Hashable) -> Scores:
    """Choose the shares, given the predictions, on which entry and censoring may depend."""
    sample = fitted.sample
    score = _as_score(spared)
    if sample.last_entry <= sample.origin and _is_seen(sample, time).all():
        fitted = uncorrected(fitted)
        find_shares = functools.partial(as_seen, time, cause)
    elif fitted.problem.is_product_limit:
        score = score.clip(*np.quantile(score, [_TAIL, 1 - _TAIL]))
        _require_apart_from_entry(sample, score)
        columns = spline_of(score, int(counted_events(sample, cause, time).sum()))
        find_shares = functools.partial(filled_in, score, columns, time, cause)
    else:
        fitted = _with_score(fitted, score)
        find_shares = functools.partial(by_bridge, time, cause)
    predictions = Predictions(spared, as_incidence=cause is not None)
    return Scores(fitted, find_shares, predictions, time, cause)


def _as_score(spared: Floats) -> Floats:
    """Take the log cumulative hazard. A prediction of 0 or 1 counts as just past the others."""
    is_sure = (spared < _SUREST) | (spared > 1 - _SUREST)
    score = np.log(-np.log(spared.clip(_SUREST, 1 - _SUREST)))
    if is_sure.all():
        return score
    return score.clip(score[~is_sure].min() - 0.5, score[~is_sure].max() + 0.5)


def _with_score(fitted: NamedFit, score: Floats) -> NamedFit:
    """Make the score one more covariate, unless the covariates all but give it."""
    covariates = whiten(fitted.problem.columns.covariates.values)[0]
    centred = score - score.mean()
    new = centred - covariates @ (centred @ covariates) / len(score)
    if new.var() <= _MIN_NEW_SHARE * score.var() or np.ptp(score) == 0:
        return fitted
    # Clipping the score itself would leave the bridge a column that picks out its few extremes.
    new = new.clip(*np.quantile(new, [_NEW_TAIL, 1 - _NEW_TAIL]))
    return fitted.with_covariates({"the predictions": new}, ())
