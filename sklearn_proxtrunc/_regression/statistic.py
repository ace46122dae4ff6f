"""A Cox model's coefficients, as a statistic of one fit."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._core.abilities import Differentiable, Tabulating, require
from .._core.fit import Fit
from .._core.sample import Sample
from .._data.coding import add_columns
from .._data.columns import no_columns
from .._diagnostics.influence import tail_concerns
from .._estimators.checked_fit import CheckedFit
from .._estimators.fitted import NamedFit
from .._estimators.peb.fit import pose_event_bridge
from .._estimators.product_limit import uncorrected
from .._inference.estimates import Estimates
from .._inference.evidence import Evidence
from .._inference.request import Request
from .._inference.resampling import Recipe
from .._inference.statistic import Influence, Statistic
from .._utils.concerns import Concern, PositivityWarning
from .._utils.typing import Floats, Positions
from .._utils.validation import preview
from .cross_check import second_opinion
from .entry_adjusted import EntryAdjustedCox
from .life_table import cell_concerns
from .model import CoxModel, modelled_sample
from .predictors import FEW_EVENTS, Level, scarce_level_concern, thin_curve_concerns
from .solver import CoxSolver, LifeTableSolver, Solution

_MAX_LOG_RATIO = 300.0  # beyond this, the square of a ratio overflows
_NO_EFFECT = 1e-9  # a log hazard ratio this small, for one SD, is round-off
# Four times, at these shares of the events, stand for an average over all of them.
_MIDDLES_OF_QUARTERS = (0.125, 0.375, 0.625, 0.875)


class LogRatios(Statistic):
    """Log hazard ratios, which are reported as ratios."""

    is_logarithm = True

    def combine(self, series: Sequence[Estimates]) -> Estimates:
        """Turn the logarithms into ratios."""
        (logs,) = series
        reach = np.abs(logs.values) + 5 * np.nan_to_num(logs.std_error)
        if reach.max() > _MAX_LOG_RATIO:
            raise ValueError(
                f"The hazard ratio for one unit of {logs.question.names[reach.argmax()]!r} is too "
                "far from 1 to compute. Give that column smaller units, so that it varies by "
                "about 1."
            )
        return logs.exponential()


class CoxStatistic(LogRatios):
    """The log hazard ratios of a settled model, which is solved when they are first needed.

    With `with_drift`, they are followed by the whitened columns' scores for a change over time,
    which the test of proportional hazards takes.
    """

    usual_name = "the usual Cox model"

    def __init__(self, fitted: NamedFit, model: CoxModel, with_drift: bool) -> None:
        question = model.question
        if with_drift:
            drifts = [f"{name} over time" for name in question.names]
            question = replace(question, points=np.append(question.points, drifts))
        super().__init__(fitted, question)
        self.model = model
        self._with_drift = with_drift
        self._n_terms = len(model.terms.names)

    @functools.cached_property
    def solver(self) -> CoxSolver:
        """All of the model that does not depend on the weights."""
        return CoxSolver(self.model, modelled_sample(self.fitted, self.model.keeps_early_events))

    @property
    def sample(self) -> Sample:
        """The rows that the model describes."""
        return self.solver.sample

    @functools.cached_property
    def solution(self) -> Solution:
        """The model's root, for the cohort's own weights."""
        return self.solver.solve(self.fitted.fit)

    @functools.cached_property
    def _observed(self) -> Solution:
        """The usual model's root, which shows any coefficient that the data do not bound."""
        return self.solution

    def solve(self, request: Request) -> list[Statistic]:
        """Solve the model, and refuse it if its ratios would mean nothing."""
        factor = self.fitted.labels.get("factor", 1)
        try:
            with self.fitted.noting_errors():
                self._require_usable(self.solution)
        except ValueError as error:
            if factor != 1:
                error.add_note(f"This came from the factor {factor:g}. Try one nearer to 1.")
            raise
        return [self]

    def _require_usable(self, solution: Solution) -> None:
        """Accept any root, as the partial likelihood's other coefficients survive a runaway."""

    def values(self) -> Floats:
        """Return the coefficients in the units of the user's columns."""
        return _values(self.solver, self.solution, self._with_drift)

    def recipe(self) -> Recipe:
        """Solve the model anew, on each replicate's own weights or life table."""
        must_converge = self.solution.trouble is None
        return functools.partial(_replicate, self.solver, self._with_drift, must_converge)

    def derivative(self) -> Influence:
        """Divide each row's score by the information."""
        equation = self.solution.equation
        coef = self.solution.coef
        emphases = [np.ones(len(equation.events_by_step))]
        if self._with_drift:
            emphases.append(_centred_event_rank(self.solver, self.solution))
        scores = self._scores(emphases)
        on_coef = scores[0] @ np.linalg.pinv(equation.information(coef, emphases[0]), rcond=0)
        influence = on_coef @ self.solver.whitened.loadings.T

        horizons = self.question.horizons(coef)[: len(coef)]
        doubts = tail_concerns(self.fitted.fit, self.question, horizons, influence)
        if not self._with_drift:
            return Influence(influence, doubts)

        # Taking out the coefficients' own influence allows for their having been fitted.
        on_drift = scores[1] - on_coef @ equation.information(coef, emphases[1])
        return Influence(np.hstack([influence, on_drift]), doubts)

    def _scores(self, emphases: list[Floats]) -> list[Floats]:
        """Return the enrolled rows' shares of the equation, under each emphasis on its steps."""
        equation, _, coef, *_ = self.solution
        return [self.sample.for_enrolled(equation.scores(coef, one)) for one in emphases]

    def uncorrected(self) -> Statistic:
        """Fit the usual model to the same rows."""
        return self.with_fits(uncorrected)

    def curve_concerns(self, request: Request) -> list[Concern]:
        """Return the concerns that touch the model's curves, but not its hazard ratios."""
        return []

    def _life_table_concerns(self) -> list[Concern]:
        return []

    def shared_concerns(self, request: Request) -> list[Concern]:
        """Add the concerns about the predictors, the life table and the design."""
        harmless = self.curve_concerns(request)
        concerns = [one for one in super().shared_concerns(request) if one not in harmless]
        concerns += [*self.model.coded.concerns, *self._strata_concerns()]
        if self.model.cause is not None:
            concerns += self.sample.causes.concerns()
        concerns += self._life_table_concerns()

        n_terms = self._n_terms
        design_df = request.design.degrees_of_freedom(self.fitted.rows)
        if n_terms > design_df:
            message = (
                f"The model has {n_terms} terms, and the design only {design_df:g} degrees of "
                "freedom, so its standard errors are not reliable. Use fewer predictors."
            )
            concerns.append(Concern(UserWarning, message, "many terms"))
        return concerns

    def _strata_concerns(self) -> list[Concern]:
        stratified = self.model.stratified
        if stratified is None:
            return []
        return stratified.concerns + stratified.idle_concerns(self.solver.risk_sets.marked)

    def concerns_by_point(self, request: Request, values: Floats) -> list[list[Concern]]:
        """Object to a coefficient that runs away, or has few events or clusters."""
        concerns = super().concerns_by_point(request, values)
        if self._observed.trouble is not None:
            for term in np.flatnonzero(self._observed.unbounded).tolist():
                concerns[term].append(
                    Concern(ConvergenceWarning, self._observed.trouble, "no convergence")
                )

        marked = self.solver.risk_sets.marked
        scarce = [one for one in self.solver.levels if 0 < one.members[marked].sum() < FEW_EVENTS]
        for term in {term for level in scarce for term in level.terms}:
            concerns[term].append(scarce_level_concern([level.name for level in scarce]))

        for term, concern in thin_curve_concerns(self.model.terms, int(marked.sum())).items():
            concerns[term].append(concern)

        if request.design.clusters is None:
            return concerns
        for level in self.solver.levels:
            about = f"The level {level.name!r}"
            for concern in request.design.few_clusters_concerns(self._rows_of(level)):
                for term in level.terms:
                    concerns[term].append(concern._replace(about=about, group=level.name))
        return concerns

    def evidence(self, request: Request, values: Floats, std_error: Floats) -> Evidence:
        """Give no standard error to a runaway, or to a level that is all in one cluster."""
        evidence = super().evidence(request, values, std_error)
        undefined = evidence.std_error_undefined[: self._n_terms]
        undefined |= self._observed.unbounded
        if request.design.clusters is not None:
            for level in self.solver.levels:
                undefined[level.terms] |= request.design.in_one_cluster(self._rows_of(level))
        return evidence

    def _rows_of(self, level: Level) -> Positions:
        """Find a level's rows in the whole cohort."""
        enrolled = self.sample.kept[level.members]
        return enrolled if self.fitted.rows is None else self.fitted.rows[enrolled]

    def with_fits(self, change: Callable[[NamedFit], NamedFit]) -> "CoxStatistic":
        """Fit the same model to another fit's life table, or to product-limit's risk sets."""
        fitted = change(self.fitted)
        route = fitted.problem.life_table_route(self.model.route)
        return cox_statistic(fitted, self.model._replace(route=route))

    def entry_adjusted(self, request: Request, checked: CheckedFit) -> Statistic | None:
        """Measure the link with entry along the model's terms, and move them by it."""
        risk_sets = self.solver.risk_sets
        events = risk_sets.n_marked * self.solver.event_emphasis()
        times = np.quantile(
            risk_sets.times, _MIDDLES_OF_QUARTERS, method="inverted_cdf", weights=events
        )
        link = checked.tester(None).entry_slopes(self.solver.whitened.columns, times)
        if link is None:
            return None
        return EntryAdjustedCox(self, self.solver, link)


class UsualCox(CoxStatistic):
    """The model with delayed entry, by its partial likelihood."""

    def curve_concerns(self, request: Request) -> list[Concern]:
        """Set aside thin risk sets, which set a curve's level but do the likelihood no harm."""
        of_fit = self.fitted.shared_concerns(request.design)
        return [concern for concern in of_fit if concern.category is PositivityWarning]

    def with_factor(self, factor: float) -> Statistic:
        """Refuse, as it assumes nothing of the time before entry."""
        predictors = list(self.model.terms.coding.columns)
        raise TypeError(
            "The usual Cox model describes people only after they have entered, so a factor has "
            f"nothing to vary. PEBEstimator(covariates={predictors}) also takes entry to be "
            "independent given the predictors, and it does take a factor."
        )

    def fit_to_check(self) -> Fit:
        """Fit PEB with no proxies, and with the terms as its covariates.

        Product-limit assumes that entry is independent, but this model only that it is so given
        the predictors, as that bridge does.
        """
        roles = no_columns(len(self.sample.cohort))
        covariates = add_columns(roles.covariates, self.model.as_covariates(), self.model.curves)
        roles = roles._replace(covariates=covariates)
        return pose_event_bridge(self.sample, roles).solve_as_sampled()


class LifeTableCox(CoxStatistic):
    """The model on the population's life table, as the influence gives it."""

    @functools.cached_property
    def solver(self) -> LifeTableSolver:
        """All of the model that does not depend on the weights."""
        self.fitted.require_linked(self.model.horizon)
        return LifeTableSolver(self.model, self.fitted.sample, self.fitted.fit)

    @functools.cached_property
    def _observed(self) -> Solution:
        """The usual model's root, as a few cells can hide a column that orders the events."""
        return self.solver.observed

    def _require_usable(self, solution: Solution) -> None:
        """Refuse a runaway, which a life table's other coefficients may not survive."""
        if solution.trouble is not None:
            raise ValueError(solution.trouble + _unsteady_bridge_advice(self.fitted))

    def known_curve_influence(self) -> tuple[Floats, Floats] | None:
        """Return the ends of the life table's cells, whose influence either route has found."""
        fit = self.fitted.fit
        if fit.problem.why_no_influence():
            return None
        return self.solver.ends, require(fit, Differentiable).survival_influence(self.solver.ends)

    def _life_table_concerns(self) -> list[Concern]:
        return cell_concerns(self.fitted, self.solver.ends)


class PredictedCox(LifeTableCox):
    """The model on the life table that the bridge predicts."""

    def _require_usable(self, solution: Solution) -> None:
        """Also refuse a ratio that is 1 only because the learner pays its column no heed."""
        super()._require_usable(solution)
        whitened = self.solver.whitened
        ignored = np.abs(whitened.loadings @ solution.coef) * whitened.spreads < _NO_EFFECT
        if ignored.any():
            names = np.array(self.model.terms.names)[ignored].tolist()
            raise ValueError(
                f"The bridge learner predicts the same hazard whatever the value of "
                f"{preview(names)}, so its life table can show no hazard ratio. Use a learner that "
                "models the covariates, as the default does."
            )

    def why_no_influence(self) -> str | None:
        """Ask the fit whether its predictions can be differentiated."""
        lacking = (
            None if isinstance(self.fitted.fit, Tabulating) else "this estimator's predictions"
        )
        return super().why_no_influence() or lacking

    def _scores(self, emphases: list[Floats]) -> list[Floats]:
        """Add what each row does to everyone's predictions, by moving the bridge."""
        fitted = self.fitted
        is_checked = fitted.is_reported and fitted.problem.factor == 1  # against the influence
        scores = self.solver.predicted_scores(
            fitted.fit, self.solution, np.array(emphases), with_survival=is_checked
        )
        return np.hsplit(scores, len(emphases))

    def cross_check(self, request: Request, std_error: Floats) -> list[list[Concern]]:
        """Set hazard ratios from predictions against those from the influence."""
        concerns = super().cross_check(request, std_error)
        if not self.fitted.is_reported:
            return concerns
        n_terms = self._n_terms
        coef = self.values()[:n_terms]
        pose = functools.partial(cox_statistic, model=self.model._replace(route="influence"))
        units = self.solver.whitened.spreads
        opinion = second_opinion(request, self.fitted, pose, coef, std_error[:n_terms], units)
        if opinion is None:
            return concerns
        for term in np.flatnonzero(opinion.differs).tolist():
            quantity = f"log hazard ratio of {self.question.names[term]!r}"
            concerns[term].append(opinion.concern(quantity, coef[term], opinion.values[term]))
        return concerns


def cox_statistic(fitted: NamedFit, model: CoxModel, *, with_drift: bool = False) -> CoxStatistic:
    """Return the statistic that takes a model's way to the life table."""
    kinds = {None: UsualCox, "influence": LifeTableCox, "predictions": PredictedCox}
    return kinds[model.route](fitted, model, with_drift)


def _unsteady_bridge_advice(fitted: NamedFit) -> str:
    """Tell of a fit that rests on a few subjects, whose warning an error would cut off."""
    for concern in fitted.concerns:
        if concern.category is PositivityWarning:
            return f" But the bridge itself is unsteady, so mend that first. {concern.message}"
    return ""


def _replicate(solver: CoxSolver, with_drift: bool, must_converge: bool, fit: Fit) -> Floats:
    solution = solver.solve(fit)
    if must_converge and solution.trouble is not None:
        raise ValueError(solution.trouble)
    return _values(solver, solution, with_drift)[:, None]


def _values(solver: CoxSolver, solution: Solution, with_drift: bool) -> Floats:
    coef = solver.whitened.loadings @ solution.coef
    if not with_drift:
        return coef
    drift = solution.equation.total_score(solution.coef, _centred_event_rank(solver, solution))
    return np.append(coef, drift)


def _centred_event_rank(solver: CoxSolver, solution: Solution) -> Floats:
    """Return the share of the events that have passed at each step, less a half."""
    order = solver.time_order(solution)
    events = np.bincount(order, solution.equation.events_by_step)
    return ((np.cumsum(events) - events / 2) / events.sum() - 0.5)[order]
