"""Scoring predicted survival in the population, and a scorer for searches."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.metadata_routing import MetadataRequest

from .._core.abilities import Describing, require
from .._core.estimands import SurvivalProbability, question_of
from .._estimators.unwrap import require_ours, without_rows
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
from .._utils.typing import Floats, State
from .._utils.validation import check_option, preview
from .read_predictions import name_models, read_predictions
from .score_result import ScoreResult
from .score_statistics import METRICS, Scores, check_times, pose_scores


@warns_once
def score_predictions(
    estimator: Any,
    X: Any,
    y: Any,
    predictions: Any,
    *,
    times: ArrayLike,
    n_replicates: int = 200,
    refit: bool | None = None,
    sample_weight: ArrayLike | None = None,
    clusters: Any = None,
    strata: Any = None,
    n_jobs: int | None = None,
    random_state: RandomState = None,
) -> ScoreResult:
    """Measure how well predicted survival would fit the population before truncation.

    The usual Brier score and AUC leave out those who had the event before they could enter. Here
    the estimator, fitted to the test rows with the predictions as one more covariate, says whom
    each row stands for. This analysis is the package's extension, not the paper's.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        What corrects for truncation; a copy is fitted. PEB, PQB and IPQW allow for their own
        columns too. PL assumes that entry is independent given the predictions, and KM ignores it.
    X : frame, Imputations or array-like of shape (n_samples, n_features)
        The test rows' columns, for the estimator and for any model.
    y : structured array or frame
        Their outcome; see :func:`make_outcome`. Events of every cause count.
    predictions : array-like of shape (n_samples, n_times), fitted model, or dict of those
        Survival to each time, for someone who is event-free at the estimator's start. A model
        needs ``predict_survival_function``, and its curves are conditioned on that start. It must
        not have been fitted to these rows, and must not use the estimator's proxies.
    times : float or array-like of shape (n_times,)
        The times at which to score, on the outcome's clock.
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
    2                      auc      0.56
    3  observed_less_predicted     -0.06
    """
    require_ours(estimator, "score_predictions")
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
        posed = _pose(table, estimator, name_models(predictions), _read_times(times))
        return dict(zip(posed, estimate_each(table, list(posed.values())), strict=True))

    return ScoreResult(pool_tables(request, analyse))


def _read_times(times: Any) -> Floats:
    points = question_of(SurvivalProbability(times)).points
    if len(np.unique(points)) < len(points):
        raise ValueError(f"`times` holds a time twice: {preview(points.tolist())}. Give each once.")
    return points


def _pose(
    request: Request, estimator: Any, models: Mapping[Any, Any], times: Floats
) -> dict[tuple[Any, float], Scores]:
    """Say what is to be estimated for each model and time."""
    fitted = fit_everyone(request, estimator)
    refuse_naive(fitted, "scoring predictions")
    require(fitted.fit, Describing)
    check_times(fitted, times)
    posed = {}
    with progress(len(models) * len(times), "Models and times") as advance:
        for name, model in models.items():
            try:
                predicted = read_predictions(model, request, fitted, times)
            except (TypeError, ValueError) as error:
                if len(models) > 1:
                    error.add_note(f"This came from the model named {name!r}.")
                raise
            for time, at_time in zip(times.tolist(), predicted.T, strict=True):
                posed[name, time] = pose_scores(fitted, at_time, time)
                advance(1)
    return posed


def make_risk_scorer(estimator: Any, *, times: ArrayLike, metric: str = "brier") -> "RiskScorer":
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
    require_ours(estimator, "make_risk_scorer")
    check_option("metric", metric, list(METRICS))
    return RiskScorer(estimator, _read_times(times), metric)


class RiskScorer(Stored):
    """One of the metrics of `score_predictions`, as scikit-learn calls a scorer."""

    def __init__(self, estimator: Any, times: Floats, metric: str) -> None:
        self.estimator = estimator
        self.times = times
        self.metric = metric

    @warns_once
    def __call__(self, model: Any, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> float:
        """Average the metric over the times, with no intervals."""
        request = read_request(X, y, sample_weight, shows_replicates=False)
        warn(request.input_concerns())
        by_time = []
        for scores in _pose(request, self.estimator, {None: model}, self.times).values():
            values = scores.values()
            warn(scores.shared_concerns(request) + scores.concerns_by_point(request, values)[0])
            by_time.append(values[list(METRICS).index(self.metric)])
        if self.metric in ("brier", "observed_less_predicted"):
            return -float(np.abs(by_time).mean())
        return float(np.mean(by_time))

    def get_metadata_routing(self) -> MetadataRequest:
        """Ask for any sampling weights, which decide the population that is scored."""
        request = MetadataRequest(owner=type(self).__name__)
        request.score.add_request(param="sample_weight", alias=True)
        return request

    def _pack(self) -> State:
        return super()._pack() | {"estimator": without_rows(self.estimator)}

    def __repr__(self) -> str:
        settings = f"times={self.times.tolist()}, metric={self.metric!r}"
        return f"make_risk_scorer({self.estimator!r}, {settings})"
