"""Variations on a judged fit: the same rows under another assumption, bridge or weighting."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace

from .._bridges.dispatch import with_deeper_bend
from .._bridges.event_solver import event_solver
from .._bridges.process import BridgeProcessRegressor
from .._bridges.sieve import SieveBridgeRegressor
from .._diagnostics.entry_check import adjust_for_entry
from .._diagnostics.statistics import MAX_SIEVE_COLUMNS
from .._fits.base import Fit, Problem
from .._fits.event_bridge import EventBridgeProblem
from .._fits.product_limit import ProductLimitProblem
from .._fits.sample import Sample
from .._input.coding import add_columns
from .._input.columns import no_columns
from .._utils.typing import Floats, Positions
from .judged_fit import JudgedFit


def fit_variant(problem: Problem) -> JudgedFit:
    """Fit a variation on a problem, with only the concerns that are its own."""
    return _judge(problem.solve_as_sampled())


def _judge(fit: Fit) -> JudgedFit:
    variant = JudgedFit(fit, [])
    _, variant.fit_concerns = variant.judge.diagnose()
    return variant


def as_product_limit(judged: JudgedFit) -> JudgedFit:
    """Fit product-limit to the same rows."""
    return fit_variant(ProductLimitProblem(judged.sample))


def as_flexible(judged: JudgedFit) -> JudgedFit:
    """Fit the default sieve to the same rows and roles."""
    return fit_variant(judged.problem.with_learner(SieveBridgeRegressor()))


def as_deeper(judged: JudgedFit) -> JudgedFit:
    """Fit the sieve with the deeper bend."""
    return fit_variant(judged.problem.with_learner(with_deeper_bend(judged.problem.learner)))


def given_covariates(
    sample: Sample, columns: Mapping[str, Floats], curves: Sequence[str]
) -> JudgedFit:
    """Fit PEB with no proxies, which assumes of entry what the usual Cox model does."""
    roles = no_columns(len(sample.cohort))
    roles = roles._replace(covariates=add_columns(roles.covariates, columns, curves))
    has_room = roles.width <= MAX_SIEVE_COLUMNS
    learner = SieveBridgeRegressor() if has_room else BridgeProcessRegressor()
    return fit_variant(EventBridgeProblem(sample, event_solver(learner, sample.cohort, roles)))


def as_default_event_bridge(judged: JudgedFit) -> JudgedFit | None:
    """Fit PEB with its default bridge to the same rows and roles, if that has an influence."""
    problem = judged.problem
    censoring = problem.censoring
    if censoring is not None and censoring.marginal.template.clock != "origin":
        censoring = None  # PEB needs no weights for censoring after entry
    if censoring is not None and censoring.has_model:
        return None
    solver = event_solver(BridgeProcessRegressor(), judged.sample.cohort, problem.columns)
    return fit_variant(EventBridgeProblem(judged.sample, solver, censoring))


def with_covariates(
    judged: JudgedFit, columns: Mapping[str, Floats], curves: Sequence[str]
) -> JudgedFit:
    """Fit again with those of some named columns that the covariates do not hold already."""
    problem = judged.problem
    covariates = add_columns(problem.columns.covariates, columns, curves)
    if covariates is problem.columns.covariates:
        return judged
    roles = problem.columns._replace(covariates=covariates)
    variant = fit_variant(problem.rebuilt(problem.sample, roles, copy.copy(problem.learner)))

    # The faults of the input still stand, but what was wrong with the other bridge may not.
    _, of_old_bridge = judged.judge.diagnose()
    of_input = [concern for concern in judged.fit_concerns if concern not in of_old_bridge]
    variant.fit_concerns = of_input + variant.fit_concerns
    return variant


def entry_adjusted(judged: JudgedFit, clusters: Positions | None) -> JudgedFit | None:
    """Allow for the link that the entry check finds, if that check applies."""
    link = judged.checks(clusters).link
    if link is None:
        return None
    adjusted = JudgedFit(adjust_for_entry(judged.fit, link), judged.fit_concerns)
    adjusted.judge = judged.judge
    return adjusted


def with_factor(judged: JudgedFit, factor: float) -> JudgedFit:
    """Fit again under a sensitivity factor."""
    if factor == 1:
        return judged
    problem = judged.problem.with_factor(factor)
    if problem.builds_on is judged.problem:
        return _in_place_of(judged, problem.solve_from(judged.fit))
    return _in_place_of(judged, problem.solve_as_sampled())


def reweighted(judged: JudgedFit, multipliers: Floats) -> JudgedFit:
    """Fit again, with each enrolled row's sampling weight multiplied by a number."""
    cohort = judged.sample.enrolled
    weight = cohort.weight * multipliers
    problem = judged.problem.with_cohort(replace(cohort, weight=weight / weight.mean()))
    return _in_place_of(judged, problem.solve_as_sampled())


def _in_place_of(judged: JudgedFit, fit: Fit) -> JudgedFit:
    """Judge a variant that builds on a fit, and so shares its concerns."""
    variant = _judge(fit)
    variant.fit_concerns = judged.fit_concerns + variant.fit_concerns
    return variant
