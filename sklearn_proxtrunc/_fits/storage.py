"""Turning a fit into plain data, and back without fitting anything again."""

from functools import singledispatch

from .._bridges.event_solver import LearnerFits, event_solver
from .._bridges.truncation_solver import TruncationBridge, TruncationSolver
from .._censoring.fitting import unpack_censoring
from .._input.columns import RoleColumns
from .._utils.typing import State
from .base import Fit
from .event_bridge import EventBridgeFit, EventBridgeProblem
from .event_totals import SolvedHorizon
from .product_limit import ProductLimitFit, ProductLimitProblem
from .sample import Sample
from .weighting import WeightingFit, WeightingProblem


@singledispatch
def pack_fit(fit: Fit) -> State:
    """Return a batch of one as plain data, from which `unpack_fit` rebuilds it."""
    raise TypeError(f"There is no stored form for a {type(fit).__name__}.")


def unpack_fit(state: State) -> Fit:
    """Undo `pack_fit`."""
    sample = Sample.unpack(state)
    if state["kind"] == "weighting":
        return _unpack_weighting(state, sample)
    if state["kind"] == "event_bridge":
        return _unpack_event_bridge(state, sample)
    return ProductLimitProblem(sample).solve_as_sampled()


@pack_fit.register
def _pack_product_limit(fit: ProductLimitFit) -> State:
    return {"kind": "product_limit", **fit.sample.pack()}


@pack_fit.register
def _pack_weighting(fit: WeightingFit) -> State:
    problem = fit.problem
    return {
        "kind": "weighting",
        **fit.sample.pack(),
        "columns": problem.columns.pack(),
        "learner": fit.learner,
        "case_weights": problem.case_weights,
        "at_exit": fit.bridge.at_exit,
        "censoring": problem.censoring.pack(fit.censoring),
    }


def _unpack_weighting(state: State, sample: Sample) -> Fit:
    cohort = sample.enrolled
    columns = RoleColumns.unpack(state["columns"])
    setup, censoring = unpack_censoring(state["censoring"], cohort, sample.start_time)
    solver = TruncationSolver(state["learner"], sample.cohort, columns, restored=True)
    problem = WeightingProblem(sample, columns, setup, solver, state["case_weights"])
    bridge = TruncationBridge(state["at_exit"], state["learner"])
    return WeightingFit(problem, cohort.weight[:, None], censoring, bridge)


@pack_fit.register
def _pack_event_bridge(fit: EventBridgeFit) -> State:
    problem = fit.problem
    censoring = None
    if problem.censoring is not None and fit.censoring is not None:
        censoring = problem.censoring.pack(fit.censoring)
    return {
        "kind": "event_bridge",
        **fit.sample.pack(),
        "columns": problem.columns.pack(),
        "learner": fit.solver.learner,
        "cuts": fit.solver.schedule.cuts,
        "censoring": censoring,
        "base": None if fit.learner_fits is None else fit.learner_fits.base,
        "solves_sparingly": fit.solves_sparingly,
        "solved": {horizon: tuple(solved) for horizon, solved in fit.solved.items()},
    }


def _unpack_event_bridge(state: State, sample: Sample) -> Fit:
    cohort = sample.enrolled
    columns = RoleColumns.unpack(state["columns"])
    solver = event_solver(state["learner"], sample.cohort, columns, state["cuts"])
    setup = None
    censoring = None
    if state["censoring"] is not None:
        setup, censoring = unpack_censoring(state["censoring"], cohort, sample.start_time)
    problem = EventBridgeProblem(sample, solver, setup)
    learner_fits = None if state["base"] is None else LearnerFits(state["base"])
    fit = EventBridgeFit(problem, solver, cohort.weight[:, None], censoring, learner_fits)
    fit.solves_sparingly = state.get("solves_sparingly", False)
    for horizon, solved in state["solved"].items():
        fit.solved[horizon] = SolvedHorizon(*solved)
    return fit
