"""How well predicted survival to one time fits the population, as sums over its life table.

docs/methods.md has the equations, under "Risk models".
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core.fit import Fit
from .._core.question import Question
from .._core.sample import Sample
from .._data.coding import add_columns
from .._estimators.fitted import NamedFit
from .._estimators.peb.fit import pose_event_bridge
from .._estimators.product_limit import uncorrected
from .._inference.request import Request
from .._inference.resampling import Recipe
from .._inference.statistic import Influence, Statistic
from .._regression.life_table import cell_concerns, life_table
from .._regression.model import counted_events
from .._utils.concerns import Concern, PositivityWarning
from .._utils.linalg import divide_or_zero
from .._utils.typing import Flags, Floats

METRICS = {
    "brier": "Brier score",
    "brier_skill": "Brier skill",
    "auc": "AUC",
    "observed_less_predicted": "Observed less predicted",
}
# These follow the metrics, with one value for each group of like predictions.
CALIBRATION = ("observed", "predicted", "share")
_MAX_GROUPS = 10
_ROWS_PER_GROUP = 100
_SUREST = 1e-3
_TAILS = (0.005, 0.995)


class Shares(NamedTuple):
    """Each row's share of the population that outlives a time, and of the rest."""

    surviving: Floats
    ended: Floats

    @classmethod
    def by_bridge(cls, fit: Fit, time: float) -> "Shares":
        """Take them from the life table."""
        route = "predictions" if fit.problem.why_no_influence() else "influence"
        fates = life_table(fit, np.array([time]), None, route).fates
        return cls(fates.survivors[:, 0], fates.events[:, 0])

    @classmethod
    def by_weighting(cls, fit: Fit, time: float) -> "Shares":
        """Weight by the chance of being uncensored, for a cohort with no delayed entry.

        The events then have Kaplan-Meier's drops, and those who are still followed share the rest.
        """
        risk_sets = fit.sample.risk_sets
        has_ended, is_followed = _known_fates(fit.sample, time)
        _, events = risk_sets.tally(fit.weights)
        per_weight = divide_or_zero(-np.diff(fit.product_limit.levels[:, 0]), events[:, 0])
        ended = np.zeros(len(has_ended))
        ended[has_ended] = fit.weight[has_ended] * per_weight[risk_sets.leave[has_ended]]
        followed = fit.weight * is_followed
        return cls(followed / followed.sum() * (1 - ended.sum()), ended)


def _known_fates(sample: Sample, time: float) -> tuple[Flags, Flags]:
    """Flag those who have had the event by a time, and those who are seen to outlive it."""
    cohort = sample.cohort
    has_ended = counted_events(sample, None, time)
    return has_ended, ~has_ended & (cohort.time >= time - cohort.tolerance)


class Linear(NamedTuple):
    """Some figures, with their derivatives in each row's two shares."""

    values: Floats
    on_surviving: Floats
    on_ended: Floats


class Predictions:
    """The sample's predicted survival to one time, with all that the weights do not change."""

    def __init__(self, values: Floats) -> None:
        self.values = values
        _, self._ranks = np.unique(values, return_inverse=True)
        self.n_groups = int(np.clip(len(values) // _ROWS_PER_GROUP, 2, _MAX_GROUPS))
        edges = np.quantile(values, np.arange(1, self.n_groups) / self.n_groups)
        # Equal predictions stay together, so a group can be empty.
        self._members = edges.searchsorted(values)[:, None] == np.arange(self.n_groups)

    def as_covariate(self) -> Floats:
        """Return the log cumulative hazard, less its tails, as a bridge is exponential in it."""
        score = np.log(-np.log(self.values.clip(_SUREST, 1 - _SUREST)))
        return score.clip(*np.quantile(score, _TAILS))

    def figures(self, shares: Shares) -> Linear:
        """Compute the `METRICS`, and then the `CALIBRATION`."""
        predicted = self.values
        brier = _mean(shares, (1 - predicted) ** 2, predicted**2)
        gap = _mean(shares, 1 - predicted, -predicted)
        parts = [brier, _skill(shares, brier), self._auc(shares), gap, *self._calibration(shares)]
        values, on_surviving, on_ended = zip(*parts, strict=True)
        return Linear(np.hstack(values), np.column_stack(on_surviving), np.column_stack(on_ended))

    def _auc(self, shares: Shares) -> Linear:
        """Find the chance that a survivor has the higher prediction; a tie counts a half."""
        surviving, ended = shares
        beaten = self._share_below(ended)
        beaten_by = 1 - self._share_below(surviving)
        auc = surviving @ beaten / surviving.sum()
        return Linear(auc, (beaten - auc) / surviving.sum(), (beaten_by - auc) / ended.sum())

    def _share_below(self, shares: Floats) -> Floats:
        by_rank = np.bincount(self._ranks, shares) / shares.sum()
        return (np.cumsum(by_rank) - by_rank / 2)[self._ranks]

    def _calibration(self, shares: Shares) -> list[Linear]:
        members = self._members.astype(np.float64)
        size = _mean(shares, members, members)
        # Only observed survival gets an interval, so the others need no derivative.
        fixed = np.zeros_like(members)
        per_size = divide_or_zero(1.0, size.values)
        observed = shares.surviving @ members * per_size
        predicted = (self.values * (shares.surviving + shares.ended)) @ members * per_size
        return [
            Linear(observed, members * (1 - observed) * per_size, -members * observed * per_size),
            Linear(predicted, fixed, fixed),
            size,
        ]


def _mean(shares: Shares, if_surviving: Floats, if_ended: Floats) -> Linear:
    return Linear(shares.surviving @ if_surviving + shares.ended @ if_ended, if_surviving, if_ended)


def _skill(shares: Shares, brier: Linear) -> Linear:
    """Set the Brier score against that of predicting the population's survival for everyone."""
    survival = shares.surviving.sum()
    risk = shares.ended.sum()
    ratio = brier.values / (survival * risk)
    return Linear(
        1 - ratio,
        ratio / survival - brier.on_surviving / (survival * risk),
        ratio / risk - brier.on_ended / (survival * risk),
    )


class Scores(Statistic):
    """One model's metrics and calibration at one time, from the life table of a bridge."""

    usual_name = "the scores with PLEstimator"
    _find_shares = staticmethod(Shares.by_bridge)

    def __init__(self, fitted: NamedFit, predictions: Predictions, time: float) -> None:
        by_group = [
            f"{name} {group}" for name in CALIBRATION for group in range(predictions.n_groups)
        ]
        super().__init__(fitted, Question.of_terms("Score", [*METRICS, *by_group], time))
        self._predictions = predictions
        self._time = time

    def values(self) -> Floats:
        """Sum over the life table."""
        return self.recipe()(self.fitted.fit)[:, 0]

    def recipe(self) -> Recipe:
        """Do the same over each replicate's own."""
        return functools.partial(_figures, self._find_shares, self._predictions, self._time)

    def derivative(self) -> Influence:
        """Differentiate through the rows' shares."""
        shares = self._find_shares(self.fitted.fit, self._time)
        influence = self._influence(shares, self._predictions.figures(shares))
        return Influence(self.sample.for_enrolled(influence))

    def _influence(self, shares: Shares, figures: Linear) -> Floats:
        """Give each row its part in the sums, less its share of their totals, as for a mean."""
        surviving, ended = (share[:, None] for share in shares)
        parts = surviving * figures.on_surviving + ended * figures.on_ended
        return parts - (surviving + ended) * parts.sum(axis=0)

    def shared_concerns(self, request: Request) -> list[Concern]:
        """Add the concerns about survival to the time."""
        return super().shared_concerns(request) + cell_concerns(self.fitted, np.array([self._time]))

    def concerns_by_point(self, request: Request, values: Floats) -> list[list[Concern]]:
        """Object to scores that negative shares have carried past their bounds."""
        brier, _, auc, *_ = values
        concerns = []
        if not (0 <= brier <= 1 and -1e-12 <= auc <= 1 + 1e-12):
            message = (
                f"At time {self._time:g}, the Brier score or the AUC is outside 0 to 1, so too few "
                "subjects show it. Use more test rows, or an earlier time."
            )
            concerns.append(Concern(PositivityWarning, message, "impossible score"))
        return [list(concerns) for _ in values]


class WeightedScores(Scores):
    """The usual scores, with censoring weights, for a cohort with no delayed entry."""

    _find_shares = staticmethod(Shares.by_weighting)

    def _influence(self, shares: Shares, figures: Linear) -> Floats:
        """Differentiate Kaplan-Meier's average, in which a later exit has the survivors' mean."""
        has_ended, _ = _known_fates(self.sample, self._time)
        of_survivors = shares.surviving @ figures.on_surviving / shares.surviving.sum()
        worth = np.where(has_ended[:, None], figures.on_ended, of_survivors)
        risk_sets = self.sample.risk_sets
        through_curve = risk_sets.average_influence(self.fitted.fit.weight, worth, of_survivors)
        return through_curve + shares.surviving[:, None] * (figures.on_surviving - of_survivors)


def _figures(
    find_shares: Callable[[Fit, float], Shares], predictions: Predictions, time: float, fit: Fit
) -> Floats:
    shares = find_shares(fit, time)
    if not (shares.surviving.sum() > 0 and shares.ended.sum() > 0):
        raise ValueError(
            f"Survival to time {time:g} is estimated as 0 or 1, so there is nothing to tell apart. "
            "Use more test rows, or a time by which some have had the event and some have not."
        )
    return predictions.figures(shares).values[:, None]


def check_times(fitted: NamedFit, times: Floats) -> None:
    """Require some events by each time, and some subjects who are seen to outlive it."""
    sample = fitted.sample
    for time in times.tolist():
        has_ended, is_followed = _known_fates(sample, time)
        if time <= sample.origin:
            reason = f"is not after the start, which is {sample.origin:g}"
        elif not is_followed.any():
            reason = f"is past follow-up, which ends at {sample.last_time:g}"
        elif not has_ended.any():
            reason = "is before the first event"
        else:
            continue
        raise ValueError(
            f"The time {time:g} {reason}, so predictions cannot be scored there. Give `times` on "
            "the outcome's own clock, between its first event and its last follow-up."
        )


def pose_scores(fitted: NamedFit, predicted: Floats, time: float) -> Scores:
    """Fit the estimator given the predictions, since entry and censoring may depend on them."""
    sample = fitted.sample
    predictions = Predictions(predicted[sample.cohort.rows])
    enters_late = sample.last_entry > sample.origin
    is_complete = np.logical_or(*_known_fates(sample, time)).all()
    is_usual = fitted.problem.is_product_limit
    if not enters_late and (is_usual or is_complete):
        return WeightedScores(uncorrected(fitted), predictions, time)

    covariate = {"the predictions": predictions.as_covariate()}
    if not is_usual:
        return Scores(fitted.with_covariates(covariate, ()), predictions, time)
    columns = fitted.problem.columns
    columns = columns._replace(covariates=add_columns(columns.covariates, covariate))
    fit = pose_event_bridge(sample, columns).solve_as_sampled()
    return Scores(fitted.with_fit(fit, fitted.concerns + fit.diagnose()[1]), predictions, time)
