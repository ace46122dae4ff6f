"""A bridge on scores that any scikit-learn regressor learns from the covariates."""

from typing import Any

import joblib
import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from .._data.cohort import Cohort
from .._survival.risk_sets import entry_residuals, event_residuals
from .._utils.parallel import RandomState, to_seed
from .._utils.progress import progress
from .._utils.typing import Floats
from .._utils.validation import preview
from .basis import apply_basis
from .columns import match_columns
from .cross_fitting import CrossFit, Rows, check_regressor, cross_fit, predict_score, seeded
from .equations import SweepPlan
from .folds import find_people, find_units, split_rows
from .score import HeldOut
from .sieve import BaseSieveRegressor
from .steps import MaxSteps

# Residuals are mostly noise, so these trees are small, coarse and heavily penalised.
_BOOSTING = {
    "max_iter": 100,
    "max_depth": 5,
    "max_leaf_nodes": 12,
    "min_samples_leaf": 40,
    "max_bins": 24,
    "max_features": 0.5,
    "l2_regularization": 300,
    "early_stopping": False,
}


class LearnedBridgeRegressor(BaseSieveRegressor):
    """A bridge that lets any scikit-learn regressor find how the covariates act.

    The regressor learns two scores from the covariates: one for who has the event early, and one
    for who enters late. The scores join the covariates, and the bridge's equation is then solved as
    by :class:`SieveBridgeRegressor`. So the regressor can find interactions and thresholds, while
    the proxies still remove the bias of the hidden factor. This is the package's extension, not the
    paper's.

    Parameters
    ----------
    regressor : regressor, Pipeline or search, default=None
        It is given the covariates as an array, or as a frame if it needs their names.
        Categories are indicators, with names such as ``"sex=male"``. It needs no
        ``sample_weight``. Put a scaler before one that depends on units. None is gradient
        boosting with small, heavily penalised trees, which ``regressor__...`` can tune.
    cv : int, splitter or list of (train, test) pairs, default=5
        The folds. Each row's scores come from copies of the regressor that did not see it, so the
        regressor is fitted ``2 * cv`` times, whatever the horizons and the replicates. Each of an
        analysis's `clusters` stays in one fold, and so do copies of one person: rows with the same
        covariates, exit and event, where chance does not explain that.
    shrinkage : float, default=4.0
        As in :class:`SieveBridgeRegressor`.
    alpha : float, default=5.0
        As in :class:`SieveBridgeRegressor`.
    max_steps : int, "auto" or None, default="auto"
        As in :class:`BridgeProcessRegressor`.
    random_state : int, RandomState or Generator, default=0
        It shuffles the folds, and sets any ``random_state`` of `cv` or the regressor that is None.

    Attributes
    ----------
    regressors_ : dict
        The fitted copies, as a list under each of ``"event"`` and ``"entry"``. `predict` takes
        their mean.
    r2_ : dict
        Under the same keys, the share of the residuals' variance that each score explains in rows
        that it did not see. Event times are noisy, so 0.05 is already a useful score. One near or
        below 0 has found nothing.
    shrinkage_, alpha_ : float
        As in :class:`SieveBridgeRegressor`.
    basis_ : transformer
        The sieve's basis, fitted to ``X`` and the two scores.
    times_ : ndarray of shape (n_steps,)
        The times at which B(t) jumps: entry times, or event times given a `horizon`.
    intercept_ : ndarray of shape (n_steps,)
        The first component of B(t) at those times.
    coef_ : ndarray of shape (n_steps, n_basis_features)
        The other components, one for each feature of `basis_`.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    See Also
    --------
    SieveBridgeRegressor : The same without the scores, which is enough if effects add up.

    Notes
    -----
    Intervals hold the scores fixed. They do not show the bias of a regressor that has missed part
    of the covariates' effect.

    Examples
    --------
    In this simulated cohort, the covariates act through interactions.

    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(5000, scenario="interactions", random_state=0)
    >>> peb = pt.PEBEstimator(
    ...     truncation_proxies="w1",
    ...     event_proxies="w2",
    ...     covariates=["z", "z1", "z2", "z3", "z4", "z5"],
    ...     bridge=pt.LearnedBridgeRegressor(),
    ... )
    >>> at = pt.SurvivalProbability(1)
    >>> peb.fit(cohort.X, cohort.y).estimate(at), cohort.truth(at)
    (0.46..., 0.46...)
    """

    def __init__(
        self,
        regressor: Any = None,
        *,
        cv: Any = 5,
        shrinkage: float = 4.0,
        alpha: float = 5.0,
        max_steps: MaxSteps = "auto",
        random_state: RandomState = 0,
    ) -> None:
        self.regressor = regressor
        self.cv = cv
        self.shrinkage = shrinkage
        self.alpha = alpha
        self.max_steps = max_steps
        self.random_state = random_state

    def _default_for(self, name: str) -> Any:
        return HistGradientBoostingRegressor(**_BOOSTING)

    def _fresh_plan(self, cohort: Cohort, X: Floats, instruments: Floats) -> SweepPlan:
        self._learned_from = None
        return super()._fresh_plan(cohort, X, instruments)

    def _learn_basis(self, cohort: Cohort, X: Floats, instruments: Floats) -> None:
        self._covariates, _ = match_columns(X, instruments)
        if not self._covariates:
            raise ValueError(
                "LearnedBridgeRegressor learns from the covariates, and there are none, so it has "
                "nothing to learn. Give the estimator `covariates`, or use SieveBridgeRegressor()."
            )
        covariates = X[:, self._covariates]

        # An analysis that only reweights the same people keeps the scores, as a replicate does.
        people = joblib.hash([cohort.entry, cohort.time, cohort.event, covariates])
        if people != getattr(self, "_learned_from", None):
            self._learn_scores(cohort, covariates)
            self._learned_from = people
        super()._learn_basis(cohort, *self._with_scores(X, instruments))

    def _choose_splined(self, columns: Floats, covariates: list[int]) -> list[int]:
        # The scores, which come last, are curved already. Splines of them would be nearly collinear
        # with those of the covariates, and now and then make the bridge run wild.
        return super()._choose_splined(columns, covariates[: -self._scores.shape[1]])

    def _learn_scores(self, cohort: Cohort, covariates: Floats) -> None:
        seed = to_seed(self.random_state)
        regressor = self._default_for("regressor") if self.regressor is None else self.regressor
        check_regressor(regressor)
        regressor = seeded(regressor, seed)
        people = find_people(cohort, covariates)
        units = find_units(cohort, people)
        folds = split_rows(self.cv, cohort, covariates, units, seed)
        residuals = {"event": event_residuals(cohort), "entry": entry_residuals(cohort)}

        def fit_both(names: list[str] | None) -> dict[str, CrossFit]:
            self._given_names = names
            rows = Rows(covariates, names, people, units)
            with progress(len(residuals) * len(folds), "Fits of the regressor") as advance:
                return {
                    score: cross_fit(regressor, rows, target, folds, advance)
                    for score, target in residuals.items()
                }

        try:
            fits = fit_both(None)
        except Exception as error:
            # A regressor that selects its columns by name fails on an array.
            if self._names is None:
                raise
            names = [self._names[place] for place in self._covariates]
            try:
                fits = fit_both(names)
            except Exception as on_frame:
                error.add_note(f"Given a frame of {preview(names)}, it failed with {on_frame!r}.")
                raise error from None
        self.regressors_ = {name: fit.models for name, fit in fits.items()}
        self.r2_ = {name: fit.r2 for name, fit in fits.items()}
        self._offsets = np.array([fit.offset for fit in fits.values()])
        self._scores = np.column_stack([fit.scores for fit in fits.values()])

    def _with_scores(self, X: Floats, instruments: Floats) -> tuple[Floats, Floats]:
        return np.hstack([X, self._scores]), np.hstack([instruments, self._scores])

    def _expand(self, X: Floats, instruments: Floats) -> tuple[Floats, Floats] | None:
        return super()._expand(*self._with_scores(X, instruments))

    def _log_value(self, X: Floats, times: Floats) -> Floats:
        return super()._log_value(np.hstack([X, self._predict_scores(X)]), times)

    def _held_out(self, X: Floats, instruments: Floats) -> HeldOut:
        # A score reads the bridge at many times, and the regressors need predict only once.
        scores = self._predict_scores(X)
        features = apply_basis(self.basis_, np.hstack([X, scores]))

        def bridge(times: Floats) -> Floats:
            log_value = self._process.log_value(features, self._positions(times))
            return np.exp(log_value.clip(-self._log_limit, self._log_limit))

        return HeldOut.of(bridge, X, instruments)._replace(learned_scores=scores)

    def _predict_scores(self, X: Floats) -> Floats:
        covariates = X[:, self._covariates]
        means = [
            np.mean(
                [predict_score(model, covariates, self._given_names) for model in models], axis=0
            )
            for models in self.regressors_.values()
        ]
        return np.column_stack(means) - self._offsets
