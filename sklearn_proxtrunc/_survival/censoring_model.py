"""Censoring that depends on covariates, through a scikit-survival model."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from .._data.cohort import Cohort
from .._utils.linalg import independent_columns, whiten
from .._utils.typing import Floats, Positions
from .._utils.validation import overridden
from .cox import PartialLikelihood
from .follow_up import (
    CensoringSlopes,
    FollowUp,
    MarginalCensoring,
    table_knots,
    to_hazard,
    with_table,
)

_SLIGHT_RIDGE = 1e-8  # it keeps a Cox model finite where a category is never censored
_N_PROBES = 16
_CHUNK = 256  # rows predicted at once, as models return a full curve for each
# Where systematic resampling starts. It is irrational, so that sums of whole-number weights
# never land exactly between two draws.
_OFFSET = (3 - 5**0.5) / 2


@dataclass(frozen=True)
class FittedModel:
    """A fitted censoring model, which can serve any rows."""

    model: Any
    template: FollowUp
    columns: Positions
    centre: Floats
    # Set where this package fitted the model: the template then holds the baseline hazard of a
    # row with this log risk.
    baseline_risk: float | None = None

    def follow_up(self, entry: Floats, covariates: Floats) -> FollowUp:
        """Predict the curves of these rows."""
        template = self.template.for_entries(entry)
        features = covariates[:, self.columns] - self.centre
        if self.baseline_risk is not None:
            risk = self.model.predict(features) - self.baseline_risk
            factors = np.exp(risk.clip(-50, 50))[:, None]
            if len(factors) == 1:
                return replace(template, hazard=template.hazard * factors)
            return replace(template, scale=factors)
        if proportional := self._proportional(features):
            return replace(template, hazard=proportional[0], scale=proportional[1])
        knots, ends = table_knots(template.knots, len(features))
        return with_table(
            template, knots, np.vstack([self._curves(c, ends) for c in _chunks(features)])
        )

    def _curves(self, features: Floats, times: Floats) -> Floats:
        curves = []
        for function in self.model.predict_survival_function(features):
            # Calling a StepFunction gives its first level, not 1, before its first knot.
            levels = np.append(1.0, function.a * function.y + function.b)
            curves.append(levels[np.searchsorted(function.x, times, side="right")])
        return np.array(curves)

    def _proportional(self, features: Floats) -> tuple[Floats, Floats] | None:
        """Return one baseline and a factor for each row, if the model's curves have that form."""
        if len(features) <= _N_PROBES or not hasattr(self.model, "predict"):
            return None
        risk = np.concatenate([self.model.predict(chunk) for chunk in _chunks(features)])
        probes = np.argsort(risk)[np.linspace(0, len(risk) - 1, _N_PROBES).astype(int)]
        if np.ptp(risk) > 100:
            return None
        curves = self._curves(features[probes], self.template.knots)
        baseline = to_hazard(curves[_N_PROBES // 2])
        factors = np.exp(risk - risk[probes[_N_PROBES // 2]])[:, None]
        if not np.allclose(curves, np.exp(-factors[probes] * baseline), rtol=0, atol=1e-9):
            return None
        return np.append(0.0, baseline)[:, None], factors


class _CoxFit(NamedTuple):
    """A Cox model of censoring, with what its influence needs."""

    fitted: FittedModel
    likelihood: PartialLikelihood
    slopes: Floats  # for the likelihood's whitened columns
    ridge: Floats


class ModelCensoring:
    """Fits a survival model to the censoring times, on the clock of `marginal`."""

    def __init__(
        self, model: Any, marginal: MarginalCensoring, cohort: Cohort, covariates: Floats
    ) -> None:
        self.model = model
        self.is_cox = _ends_in_cox(model)
        self.covariates = covariates
        self.template = marginal.template
        self._risk_sets = marginal.risk_sets
        self.outcome = np.empty(len(cohort), dtype=[("censored", bool), ("duration", float)])
        self.outcome["censored"] = ~cohort.event
        # An event tied with a censoring comes first.
        self.outcome["duration"] = marginal.durations - cohort.event * cohort.tolerance / 2
        self.order = np.lexsort([*covariates.T, marginal.durations, cohort.event])
        if isinstance(model, Pipeline):  # its own steps expect the columns as they are
            self.columns = np.arange(covariates.shape[1])
            self.centre = np.zeros(covariates.shape[1])
        else:  # a Cox model overflows on large means and fails on redundant columns
            self.columns = independent_columns(covariates)
            self.centre = covariates[:, self.columns].mean(axis=0)

    def fit(self, weight: Floats) -> FittedModel:
        """Fit the model for one weight vector."""
        try:
            if len(self.template.knots) == 1 and self.is_cox:
                raise ValueError("nothing tells those who are censored from those who are not")
            if self.is_cox:
                return self._fit_cox(weight).fitted
            return self._fit_other(weight)
        except (ValueError, ArithmeticError) as error:
            raise ValueError(
                f"The censoring model cannot be fitted: {str(error).rstrip('.')}. {self._cause()}"
            ) from error

    def _cause(self) -> str:
        knots = self.template.knots
        if len(knots) == 1:
            since = " after entry" if self.template.clock == "entry" else ""
            return (
                f"All censoring happens at one fixed time, {knots[0]:g}{since}, so it "
                "cannot depend on covariates. Use model=None."
            )
        return (
            f"There are {self._risk_sets.marked.sum():,} censored rows for {len(self.columns)} "
            "columns, and a covariate may decide who is censored first. Use fewer covariates, a "
            "penalty such as CoxPHSurvivalAnalysis(alpha=1), or a CensoringWeighter with "
            "model=None."
        )

    def _fit_cox(self, weight: Floats) -> _CoxFit:
        """Fit a Cox model by our own routine, as scikit-survival's takes no entry or weights."""
        model = cox = clone(self.model)
        features = self.covariates[:, self.columns] - self.centre
        if isinstance(model, Pipeline):
            cox = model[-1]
            if len(model) > 1:
                head = model[:-1]
                features = np.asarray(head.fit_transform(features, self.outcome), dtype=np.float64)
                model = Pipeline([*head.steps, model.steps[-1]])
        scores, centre, loadings = whiten(features)
        likelihood = PartialLikelihood(
            self._risk_sets, scores, weight / weight.mean(), efron=cox.ties == "efron"
        )
        ridge = (loadings.T * cox.alpha) @ loadings + _SLIGHT_RIDGE * np.eye(scores.shape[1])
        slopes, _, outcome, _ = likelihood.maximise(ridge, cox.n_iter)
        # A category that is never censored runs away, and rightly gets no censoring.
        if outcome == "failure":
            raise ValueError("its coefficients do not converge")
        cox.coef_ = loadings @ slopes
        cox.n_features_in_ = features.shape[1]
        if self.template.clock == "origin":
            # This baseline falls to 0 where follow-up closes for everyone at once, as at an age.
            hazard = likelihood.baseline(slopes)
        else:
            hazard = np.append(0.0, likelihood.hazard_by_step(slopes).cumsum())
        template = replace(self.template, hazard=hazard[:, None])
        fitted = FittedModel(model, template, self.columns, self.centre, float(centre @ cox.coef_))
        return _CoxFit(fitted, likelihood, slopes, ridge)

    def influence(self, weight: Floats, wanted: CensoringSlopes, rows: Positions) -> Floats:
        """Carry derivatives in a Cox model's curves for some `rows` to all the log weights."""
        fitted, likelihood, slopes, ridge = self._fit_cox(weight)
        # A step's hazard is part of every later level, so it collects all their derivatives.
        on_jumps = np.cumsum(wanted.on_hazard[:0:-1], axis=0)[::-1]
        if self.template.clock == "origin":
            # That baseline's jump is about -log(1 - h), where h is Breslow's.
            has_survivors = self._risk_sets.n_survivors > 0
            jumps = np.diff(fitted.template.hazard[:, 0])
            on_jumps = on_jumps * (np.exp(jumps) * has_survivors)[:, None]

        by_estimate = [likelihood.hazard_influence(slopes, own) for own in on_jumps.T]
        direct, on_slopes = map(np.column_stack, zip(*by_estimate, strict=True))
        on_slopes += likelihood.columns[rows].T @ wanted.on_log_scale
        _, information = likelihood.derivatives(slopes)
        return direct + likelihood.scores(slopes) @ np.linalg.solve(information + ridge, on_slopes)

    def _fit_other(self, weight: Floats) -> FittedModel:
        rows = self.order
        weight = weight[self.order] / weight.mean()
        options = {}
        if np.ptp(weight) > 1e-12:
            if _honours_weights(self.model):
                options["sample_weight"] = weight
            else:
                # Each row is repeated in proportion to its weight. The rows are sorted, so what
                # one loses to rounding goes to a neighbour much like it.
                copies = np.diff(np.floor(np.cumsum(weight) + _OFFSET), prepend=0)
                rows = np.repeat(rows, copies.astype(np.intp))
        features = self.covariates[rows][:, self.columns] - self.centre
        model = clone(self.model).fit(features, self.outcome[rows], **options)
        return FittedModel(model, self.template, self.columns, self.centre)


def _chunks(features: Floats) -> list[Floats]:
    return np.array_split(features, math.ceil(len(features) / _CHUNK))


def _honours_weights(model: Any) -> bool:
    """Say whether a model's curves follow the `sample_weight` that it is given."""
    from sksurv import ensemble  # slow to import, and needed only with a censoring model

    # scikit-survival's boosting weights its trees, but fits its baseline curve unweighted.
    boosting = (
        ensemble.GradientBoostingSurvivalAnalysis,
        ensemble.ComponentwiseGradientBoostingSurvivalAnalysis,
    )
    return has_fit_parameter(model, "sample_weight") and not isinstance(model, boosting)


def _ends_in_cox(model: Any) -> bool:
    from sksurv.linear_model import CoxPHSurvivalAnalysis  # slow to import

    final = model[-1] if isinstance(model, Pipeline) else model
    is_cox = isinstance(final, CoxPHSurvivalAnalysis)
    return is_cox and not overridden(final, CoxPHSurvivalAnalysis, ["fit", "predict"])


def check_takes_delayed_entry(model: Any) -> None:
    """Refuse a model that cannot be fitted on the origin's clock."""
    if not _ends_in_cox(model):
        raise TypeError(
            "On the origin's clock, censoring has delayed entry, which scikit-survival's models "
            "cannot take. This package makes up for that only for CoxPHSurvivalAnalysis; got "
            f"{model!r}. For flexibility, put transformers such as SplineTransformer before it "
            "in a Pipeline."
        )
