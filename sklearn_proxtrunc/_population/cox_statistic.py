"""A Cox model's coefficients, as a statistic of one fit."""

import functools
from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._diagnostics.tails import tail_concerns
from .._engine.evidence import Evidence
from .._engine.fitting import LabelledFit
from .._engine.request import Request
from .._engine.resampling import Job
from .._engine.statistic import Derivative, Statistic
from .._estimands.question import TermQuestion
from .._fits.base import Fit
from .._utils.concerns import Concern, PositivityWarning
from .._utils.typing import Floats, Positions
from .._utils.validation import preview
from .cox_model import CoxModel, modelled_sample
from .cox_solver import CoxSolver, Solution
from .cross_check import second_opinion
from .life_table import cell_concerns
from .predictors import FEW_EVENTS, Level, scarce_level_concern, thin_curve_concerns

_NO_EFFECT = 1e-9  # a log hazard ratio this small, for one SD, is round-off


class CoxStatistic(Statistic):
    """The log hazard ratios.

    With `with_drift`, they are followed by the whitened columns' scores for a change over time,
    which the test of proportional hazards takes.
    """

    question: TermQuestion
    usual_name = "the usual Cox model"

    def __init__(self, labelled: LabelledFit, model: CoxModel, *, with_drift: bool = False) -> None:
        question = model.question
        if with_drift:
            drifts = tuple(f"{name} over time" for name in question.names)
            question = replace(question, names=question.names + drifts)
        super().__init__(labelled, question)
        self.model = model
        self._with_drift = with_drift
        sample = modelled_sample(labelled, model.keeps_early_events)
        self.solver = CoxSolver(model, sample, labelled.fit)
        self.sample = self.solver.sample
        self.solution = self.solver.solve(labelled.fit)

        # The partial likelihood's other coefficients survive such trouble, but a table's may not.
        if self.solution.trouble is not None and model.route is not None:
            raise ValueError(self.solution.trouble + _unsteady_bridge_advice(labelled))
        if model.route == "predictions":
            self._refuse_ignored_terms()
        # A life table's few cells can hide a column that decides the order of the observed events.
        self._observed = self.solution if model.route is None else self.solver.solve_as_observed()
        self._n_terms = len(self.solution.coef)

    def _refuse_ignored_terms(self) -> None:
        """Refuse a hazard ratio that is 1 only because the learner pays its column no heed."""
        whitened = self.solver.whitened
        ignored = np.abs(whitened.loadings @ self.solution.coef) * whitened.spreads < _NO_EFFECT
        if ignored.any():
            names = np.array(self.model.terms.names)[ignored].tolist()
            raise ValueError(
                f"The bridge learner predicts the same hazard whatever the value of "
                f"{preview(names)}, so its life table can show no hazard ratio. Use a learner that "
                "models the covariates, such as SieveBridgeRegressor()."
            )

    def values(self) -> Floats:
        """Return the coefficients in the units of the user's columns."""
        return _values(self.solver, self.solution, self._with_drift)

    def job(self) -> Job:
        """Solve the model anew, on each replicate's own life table."""
        must_converge = self.solution.trouble is None
        recipe = functools.partial(_replicate, self.solver, self._with_drift, must_converge)
        return self.labelled.job(recipe, self.n_points, takes_batches=False)

    def why_no_influence(self) -> str | None:
        """Add that predictions are not differentiated."""
        obstacle = super().why_no_influence()
        if obstacle is None and self.model.route == "predictions":
            return "life_table='predictions'"
        return obstacle

    def derivative(self) -> Derivative:
        """Divide each row's score by the information."""
        equation = self.solution.equation
        coef = self.solution.coef
        information = equation.information(coef, np.ones(len(equation.events_by_step)))
        on_coef = equation.scores(coef) @ np.linalg.pinv(information, rcond=0)
        influence = self.sample.for_enrolled(on_coef @ self.solver.whitened.loadings.T)

        doubts = self._usual_doubts()
        horizons = self.question.horizons(coef)[: len(coef)]
        tails = tail_concerns(self.labelled.fit, self.question, horizons, influence)
        for own, tail in zip(doubts, tails, strict=True):
            own += tail
        if not self._with_drift:
            return Derivative(influence, doubts)

        # Taking out the coefficients' own influence allows for their having been fitted.
        rank = _centred_event_rank(self.solver, self.solution)
        on_drift = equation.scores(coef, rank) - on_coef @ equation.information(coef, rank)
        return Derivative(np.hstack([influence, self.sample.for_enrolled(on_drift)]), doubts)

    def uncorrected(self) -> Statistic:
        """Fit the usual model to the same rows."""
        usual = self.labelled.replaced_by(self.labelled.judged.uncorrected)
        return CoxStatistic(usual, self.model._replace(route=None))

    def known_curve_influence(self) -> tuple[Floats, Floats] | None:
        """Return the ends of the life table's cells, if it was made of their influence."""
        table = self.solution.table
        if table is None or table.on_survival is None:
            return None
        return self.solver.ends, table.on_survival

    def cross_check(self, request: Request, std_error: Floats) -> list[list[Concern]]:
        """Set hazard ratios from predictions against those from the influence."""
        concerns = super().cross_check(request, std_error)
        if self.model.route != "predictions":
            return concerns
        n_terms = self._n_terms
        coef = self.values()[:n_terms]
        pose = functools.partial(CoxStatistic, model=self.model._replace(route="influence"))
        units = self.solver.whitened.spreads
        opinion = second_opinion(request, self.labelled, pose, coef, std_error[:n_terms], units)
        if opinion is None:
            return concerns
        for term in np.flatnonzero(opinion.differs).tolist():
            quantity = f"log hazard ratio of {self.question.names[term]!r}"
            concerns[term].append(opinion.concern(quantity, coef[term], opinion.values[term]))
        return concerns

    def curve_concerns(self, request: Request) -> list[Concern]:
        """Return the concerns that touch the model's curves, but not its hazard ratios."""
        if self.model.route is not None:
            return []
        # Thin risk sets set the level of a curve, but do no harm to the partial likelihood.
        of_fit = self.labelled.shared_concerns(request)
        return [concern for concern in of_fit if concern.category is PositivityWarning]

    def shared_concerns(self, request: Request) -> list[Concern]:
        """Add the concerns about the predictors, the life table and the design."""
        harmless = self.curve_concerns(request)
        concerns = [one for one in super().shared_concerns(request) if one not in harmless]
        concerns += [*self.model.coded.concerns, *self._strata_concerns()]
        if self.model.cause is not None:
            concerns += self.sample.causes.concerns()
        if self.model.route is not None:
            concerns += cell_concerns(self.labelled.judged, self.solver.ends)

        n_terms = self._n_terms
        design_df = request.design.degrees_of_freedom(self.labelled.rows)
        if n_terms > design_df:
            message = (
                f"The model has {n_terms} terms, and the design only {design_df:g} degrees of "
                "freedom, so its standard errors are not reliable. Use fewer predictors."
            )
            concerns.append(Concern(UserWarning, message))
        return concerns

    def _strata_concerns(self) -> list[Concern]:
        stratified = self.model.stratified
        if stratified is None:
            return []
        return stratified.concerns + stratified.idle_concerns(self.solver.risk_sets.marked)

    def concerns_by_point(self, request: Request, values: Floats) -> list[list[Concern]]:
        """Object to a coefficient that runs away or is shrunk, or has few events or clusters."""
        concerns = super().concerns_by_point(request, values)
        if self._observed.trouble is not None:
            for term in np.flatnonzero(self._observed.unbounded).tolist():
                concerns[term].append(Concern(ConvergenceWarning, self._observed.trouble))
        elif self.model.route is not None:
            for term, shrinkage in self.solver.coarse_terms(self._observed).items():
                concerns[term].append(_coarse_concern(self.question.names[term], shrinkage))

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
            for concern in request.few_clusters_concerns(self._rows_of(level)):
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
                undefined[level.terms] |= request.in_one_cluster(self._rows_of(level))
        return evidence

    def _rows_of(self, level: Level) -> Positions:
        """Find a level's rows in the whole cohort."""
        enrolled = self.sample.kept[level.members]
        return enrolled if self.labelled.rows is None else self.labelled.rows[enrolled]


def _unsteady_bridge_advice(labelled: LabelledFit) -> str:
    """Tell of a fit that rests on a few subjects, whose warning an error would cut off."""
    for concern in labelled.judged.fit_concerns:
        if concern.category is PositivityWarning:
            return f" But the bridge itself is unsteady, so mend that first. {concern.message}"
    return ""


def _coarse_concern(name: str, shrinkage: float) -> Concern:
    message = (
        f"Some values of {name!r} bring the event on faster than the life table's cells of time "
        f"can follow, which shrinks its log hazard ratio by about {shrinkage:.0%}. If the column "
        "is skewed, use its logarithm. Otherwise shorten the cells, with an earlier `horizon`."
    )
    return Concern(PositivityWarning, message)


def _replicate(solver: CoxSolver, with_drift: bool, must_converge: bool, fit: Fit) -> Floats:
    solution = solver.solve(fit)
    if must_converge and solution.trouble is not None:
        raise ValueError(solution.trouble)
    return _values(solver, solution, with_drift)[:, None]


def _values(solver: CoxSolver, solution: Solution, with_drift: bool) -> Floats:
    coef = solver.whitened.loadings @ solution.coef
    if not with_drift:
        return coef
    equation = solution.equation
    drift = equation.scores(solution.coef, _centred_event_rank(solver, solution)).sum(axis=0)
    return np.append(coef, drift)


def _centred_event_rank(solver: CoxSolver, solution: Solution) -> Floats:
    """Return the share of the events that have passed at each step, less a half."""
    order = solver.time_order(solution)
    events = np.bincount(order, solution.equation.events_by_step)
    return ((np.cumsum(events) - events / 2) / events.sum() - 0.5)[order]
