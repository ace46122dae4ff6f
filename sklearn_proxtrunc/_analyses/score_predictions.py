"""Scoring predicted survival in the population, and a scorer for searches."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.metadata_routing import MetadataRequest

from .._core.abilities import Describing
from .._core.estimands import SurvivalProbability, question_of
from .._data.cohort import read_weights
from .._data.outcome import read_outcome, round_off
from .._data.roles import find_weights
from .._data.table import require_aligned
from .._estimators.outside import start_and_lag
from .._estimators.product_limit import PLEstimator
from .._estimators.unwrap import require_ours, without_rows
from .._imputation.imputations import Imputations
from .._inference.analysis import pool_tables
from .._inference.columns import refuse_naive
from .._inference.estimates import Estimates
from .._inference.estimation import estimate_each
from .._inference.fitting import fit_everyone
from .._inference.request import Request, read_request
from .._storage.stored import Stored
from .._utils.concerns import warn, warns_once
from .._utils.parallel import RandomState
from .._utils.progress import progress
from .._utils.typing import Array, Floats, State
from .._utils.validation import check_flag, check_number, check_option, preview
from .read_predictions import Asked, is_model, name_models, read_predictions
from .score_metrics import METRICS
from .score_result import ScoreResult
from .score_statistics import Scores, check_times, past_early_gap, pose_scores


@warns_once
def score_predictions(
    estimator: Any,
    X: Any,
    y: Any,
    predictions: Any,
    *,
    times: ArrayLike,
    cause: Hashable = None,
    from_entry: bool = False,
    n_replicates: int = 200,
    refit: bool | None = None,
    sample_weight: ArrayLike | None = None,
    clusters: Any = None,
    strata: Any = None,
    n_jobs: int | None = None,
    random_state: RandomState = None,
) -> ScoreResult:
    """Measure how well predicted risks fit the population before truncation, or those who entered.

    The usual Brier score and AUC leave out those who had the event before they could enter. Here
    the estimator, fitted to the test rows and given the predictions, says whom each row stands for.
    This analysis is the package's extension, not the paper's.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        What corrects for truncation; a copy is fitted. PL assumes that entry and censoring are
        independent given the predictions, and KM ignores entry. PEB, PQB and IPQW allow for their
        own columns too.
    X : frame, Imputations or array-like of shape (n_samples, n_features)
        The test rows' columns, for the estimator and for any model.
    y : structured array or frame
        Their outcome; see :func:`make_outcome`.
    predictions : array-like of shape (n_samples, n_times), fitted model, or dict of those
        Survival to each time, or with a `cause` its incidence, for someone who is event-free at
        the estimator's start. A model needs ``predict_survival_function``, and its curves are
        conditioned on that start. It must not have been fitted to these rows, and must not use the
        estimator's proxies.
    times : float or array-like of shape (n_times,)
        The times at which to score, on the outcome's clock. Each needs five cases before it, and
        five people who are seen to be spared.
    cause : label, default=None
        Score the incidence of this cause. Those with a competing event count among the spared.
        None counts an event of any cause.
    from_entry : bool, default=False
        Whether `times` are lengths of follow-up, and predictions count from each person's own
        entry. The scores then describe people like those who entered. That needs no correction, so
        the estimator must be ``PLEstimator``. Those who entered before its `start_time` count from
        then. If up to 2% enter too early or too late for a model, they are given its prediction
        for the nearest entry that it covers.
    n_replicates : int, default=200
        The number of replicates, if there are refits.
    refit : bool, default=None
        As for :func:`bootstrap`. Only the estimator is refitted, and never a model.
    sample_weight : str or array-like of shape (n_samples,), default=None
        Sampling weights, or the name of their column in `X`.
    clusters, strata : str or array-like of shape (n_samples,), default=None
        As for :func:`bootstrap`.
    n_jobs : int, default=None
        The number of joblib workers. The result does not depend on it.
    random_state : int, RandomState or Generator, default=None
        The source of the random weights.

    Returns
    -------
    ScoreResult
        Each model's metrics at each time, with their differences and a calibration figure.

    See Also
    --------
    make_risk_scorer : The same scores, for searches.
    PopulationHazardRegressor : A model to score.

    Examples
    --------
    In this simulated cohort a hidden factor makes the usual Cox model too hopeful.

    >>> import sklearn_proxtrunc as pt
    >>> train, test = (pt.datasets.make_cohort(10_000, random_state=seed) for seed in (0, 1))
    >>> cox = pt.PopulationCoxRegressor(predictors="z").fit(train.X, train.y)
    >>> peb = pt.PEBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z")
    >>> scores = pt.score_predictions(peb, test.X, test.y, cox, times=1)
    >>> scores.summary()[["metric", "estimate"]].round(2)
                        metric  estimate
    0                    brier      0.25
    1              brier_skill     -0.00
    2                      auc      0.55
    3  observed_less_predicted     -0.06
    """
    _check_estimator(estimator, "score_predictions", from_entry)
    asked = Asked(_read_times(times), cause, None)
    if from_entry:
        asked, y, sample_weight = _count_from_entry(asked, estimator, X, y, sample_weight)
        estimator = PLEstimator()
    request = read_request(
        X,
        y,
        sample_weight,
        clusters,
        strata,
        n_replicates=n_replicates,
        refit=refit,
        n_jobs=n_jobs,
        random_state=random_state,
        shows_replicates=False,
    )

    def analyse(table: Request) -> dict[tuple[Any, float], Estimates]:
        posed = _pose(table, estimator, name_models(predictions), asked)
        return dict(zip(posed, estimate_each(table, list(posed.values())), strict=True))

    return ScoreResult(pool_tables(request, analyse), from_entry)


def _check_estimator(estimator: Any, analysis: str, from_entry: bool) -> None:
    final = require_ours(estimator, analysis)
    if check_flag("from_entry", from_entry) and not isinstance(final, PLEstimator):
        raise ValueError(
            "With from_entry=True the scores describe people like those who entered, so there is "
            "nothing to correct. Pass PLEstimator() as the estimator. The models may be any."
        )


def _count_from_entry(
    asked: Asked, estimator: Any, X: Any, y: Any, sample_weight: Any
) -> tuple[Asked, Array, Any]:
    """Start everyone's clock at their entry, or after any `entry_lag` and `start_time`."""
    first = X[0] if isinstance(X, Imputations) else X
    weight = find_weights(sample_weight, first)
    require_aligned({"X": first, "y": y, "sample_weight": weight})
    outcome = read_outcome(y).copy()
    start_time, lag = start_and_lag(require_ours(estimator, "from_entry"))
    entries = outcome["entry"] + check_number("entry_lag", lag)
    entries = entries.clip(check_number("start_time", start_time or 0))
    lengths = outcome["time"] - entries
    lengths[lengths <= round_off(outcome["time"])] = 0.0
    is_gone = (lengths == 0) & (entries > outcome["entry"])
    if is_gone.any():
        sample_weight = read_weights(weight, len(outcome)) * ~is_gone
    outcome["entry"] = 0.0
    outcome["time"] = lengths
    return asked._replace(entries=entries), outcome, sample_weight


def _read_times(times: Any) -> Floats:
    points = question_of(SurvivalProbability(times)).points
    if len(np.unique(points)) < len(points):
        raise ValueError(f"`times` holds a time twice: {preview(points.tolist())}. Give each once.")
    return points


def _pose(
    request: Request, estimator: Any, models: Mapping[Any, Any], asked: Asked
) -> dict[tuple[Any, float], Scores]:
    """Say what is to be estimated for each model and time."""
    fitted = fit_everyone(request, estimator)
    refuse_naive(fitted, "scoring predictions")
    if not isinstance(fitted.fit, Describing):
        raise TypeError(
            "This estimator does not say which of its subjects' people survive, so it cannot score "
            "predictions. Score with PLEstimator(), or with PEBEstimator if you have proxies."
        )
    times = asked.times
    fitted = past_early_gap(fitted, times)
    check_times(fitted, times, asked.cause, from_entry=asked.entries is not None)
    posed = {}
    with progress(len(models) * len(times), "Models and times") as advance:
        for name, model in models.items():
            try:
                predicted = read_predictions(model, request, fitted, asked)
                for time, at_time in zip(times.tolist(), predicted.T, strict=True):
                    posed[name, time] = pose_scores(fitted, at_time, time, asked.cause)
                    advance(1)
                # With more times, the direction of the predictions has already shown what they are.
                if len(times) == 1 and not is_model(model):
                    posed[name, times.item()].refuse_inverted()
            except (TypeError, ValueError) as error:
                if len(models) > 1:
                    error.add_note(f"This came from the model named {name!r}.")
                raise
    return posed


def make_risk_scorer(
    estimator: Any,
    *,
    times: ArrayLike,
    metric: str = "brier",
    cause: Hashable = None,
    from_entry: bool = False,
) -> "RiskScorer":
    """Make a scorer for searches and ``cross_validate``, from :func:`score_predictions`.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        What corrects for truncation. A copy is fitted to each fold's test rows, so those must be
        enough for it.
    times : float or array-like of shape (n_times,)
        The times over which the metric is averaged.
    metric : {"brier", "brier_skill", "auc", "observed_less_predicted"}, default="brier"
        Higher is always better, so the Brier score is negated, and so is the size of the last.
    cause : label, default=None
        As for :func:`score_predictions`.
    from_entry : bool, default=False
        As for :func:`score_predictions`.

    Returns
    -------
    callable
        It takes a fitted model, ``X``, ``y`` and optionally ``sample_weight``.

    See Also
    --------
    score_predictions : The same metrics, with their intervals.

    Examples
    --------
    >>> import sklearn_proxtrunc as pt
    >>> from sklearn.model_selection import cross_val_score
    >>> cohort = pt.datasets.make_cohort(6000, random_state=0)
    >>> peb = pt.PEBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z")
    >>> scorer = pt.make_risk_scorer(peb, times=[0.5, 1], metric="auc")
    >>> cox = pt.PopulationCoxRegressor(predictors="z")
    >>> cross_val_score(cox, cohort.X, cohort.y, scoring=scorer, cv=2).round(1)
    array([0.6, 0.6])
    """
    _check_estimator(estimator, "make_risk_scorer", from_entry)
    check_option("metric", metric, list(METRICS))
    return RiskScorer(estimator, _read_times(times), metric, cause, from_entry)


class RiskScorer(Stored):
    """One of the metrics of `score_predictions`, as scikit-learn calls a scorer."""

    def __init__(
        self, estimator: Any, times: Floats, metric: str, cause: Hashable, from_entry: bool
    ) -> None:
        self.estimator = estimator
        self.times = times
        self.metric = metric
        self.cause = cause
        self.from_entry = from_entry

    @warns_once
    def __call__(self, model: Any, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> float:
        """Average the metric over the times, with no intervals."""
        estimator = self.estimator
        asked = Asked(self.times, self.cause, None)
        if self.from_entry:
            asked, y, sample_weight = _count_from_entry(asked, estimator, X, y, sample_weight)
            estimator = PLEstimator()
        request = read_request(X, y, sample_weight, shows_replicates=False)
        warn(request.input_concerns())
        by_time = []
        for scores in _pose(request, estimator, {None: model}, asked).values():
            warn(scores.shared_concerns(request))
            by_time.append(scores.values()[list(METRICS).index(self.metric)])
        if self.metric in ("brier", "observed_less_predicted"):
            return -float(np.abs(by_time).mean())
        return float(np.mean(by_time))

    def get_metadata_routing(self) -> MetadataRequest:
        """Ask for any sampling weights, which decide the population that is scored."""
        request = MetadataRequest(owner=type(self).__name__)
        request.score.add_request(param="sample_weight", alias=True)
        return request

    def _accept_sample_weight(self) -> bool:
        """Answer what scikit-learn asks of each scorer in a dict, when routing is off."""
        return True

    def _pack(self) -> State:
        return super()._pack() | {"estimator": without_rows(self.estimator)}

    def __repr__(self) -> str:
        settings = f"times={self.times.tolist()}, metric={self.metric!r}"
        if self.cause is not None:
            settings += f", cause={self.cause!r}"
        if self.from_entry:
            settings += ", from_entry=True"
        return f"make_risk_scorer({self.estimator!r}, {settings})"
