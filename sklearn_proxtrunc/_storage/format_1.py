"""Opening pickles of format 1, which release 0.1.0 wrote, and finding all the old names.

Those files name private classes in modules that have since moved or gone. Each such name
resolves to an inert record, and the upgrade copies from the records what format 2 holds.
"""

import sys
import types
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from .._utils.typing import State

_PACKAGE = __name__.partition(".")[0]

_OLD_NAMES = {
    "_bridges.design": "Design Process",
    "_bridges.process": "BridgeProblem",
    "_bridges.schedule": "EventSchedule",
    "_censoring.follow_up": "KaplanMeierCensoring",
    "_censoring.model": "FittedModel ModelCensoring",
    "_censoring.weighter": "CensoringProblem FittedCensoring",
    "_cohort": "Cohort numbers_at_risk",
    "_curves": "Curve ProductLimit",
    "_estimands": "Expectation Quantile RestrictedMean SurvivalProbability",
    "_estimators.base": "_SurvivalFunction",
    "_estimators.columns": "Columns",
    "_estimators.diagnostics": "Diagnostics",
    "_estimators.event_bridge_fit": "EventBridgeFit EventBridgeProblem",
    "_estimators.overlap": "Gaps",
    "_estimators.product_limit": "_ProductLimitFit _ProductLimitProblem",
    "_estimators.sample": "Sample",
    "_estimators.weighting_fit": "FittedBridge WeightingFit WeightingProblem",
    "_exceptions": "Concern PositivityWarning WeakProxyWarning",
    "_inference.bootstrap": "bootstrap compare",
    "_inference.kendall": "KendallResult conditional_kendall_tau",
    "_inference.replicates": "RandomWeights Replicates",
    "_inference.results": "BootstrapResult ComparisonResult Outcome",
    "_kernels.layout": "Steps",
    "_kernels.step": "Rule",
    "_outcome": "make_outcome",
    "_plotting": "plot_bridge plot_survival plot_weights",
    "_preprocessing": "Residualizer",
    "_roles": "Coding",
    "_testing": "check_bridge_learner",
}
# Pickles also named public classes by their modules in 0.1.0, and public functions up to 0.4.0.
_MOVED = {
    "_analyses.compare_groups": "compare_groups",
    "_analyses.plot_weights": "plot_weights",
    "_bridges.testing": "check_bridge_learner",
    "_censoring.follow_up": "FollowUp",
    "_censoring.weighter": "CensoringWeighter",
    "_displays.weights": "WeightsDisplay",
    "_estimators.event_bridge": "PEBEstimator",
    "_estimators.weighting": "IPQWEstimator PQBEstimator",
    "_figures.plot_bridge": "plot_bridge",
    "_figures.plot_survival": "plot_survival",
    "_figures.plot_weights": "plot_weights",
    "_inference.assumptions": "check_assumptions",
    "_inference.bootstrap": "compare_groups",
    "_inference.figures": "plot_bridge plot_survival plot_weights",
    "_inference.sensitivity": "sensitivity",
    "_input.cohort": "numbers_at_risk",
    "_input.outcome": "make_outcome",
}
_NAMED_TUPLES = {"Concern", "FittedBridge", "Gaps", "Rule", "Steps"}


class _Record:
    """Holds the attributes of an object whose class no longer exists."""


class _TupleRecord(tuple[Any, ...]):
    """Holds the fields of a named tuple whose class no longer exists."""

    def __new__(cls, *fields: Any) -> Self:
        return super().__new__(cls, fields)


def register_old_names(published: Mapping[str, Any]) -> None:
    """Let pickle find each old name: as today's class of that name, or else as a record."""
    for path, names in [*_OLD_NAMES.items(), *_MOVED.items()]:
        full = f"{_PACKAGE}.{path}"
        module = sys.modules.setdefault(full, types.ModuleType(full))
        for name in names.split():
            record = _TupleRecord if name in _NAMED_TUPLES else _Record
            target = published.get(name, published.get(f"_{name}", record))
            if vars(module).setdefault(name, target) is not target:
                raise ImportError(f"{path}.{name} is reserved for old pickles. Rename it.")


def upgrade_format_1(kind: type, old: State) -> State:
    """Turn an object's attributes in format 1 into its state in format 2."""
    state = {name: value for name, value in old.items() if name != "_sklearn_version"}
    bases = {base.__name__ for base in kind.__mro__}
    if "BaseSurvivalEstimator" in bases:
        return _estimator(state, bases)
    if "BaseBridgeRegressor" in bases and "_process" in state:
        state |= {"_process": vars(state["_process"]), "_horizon": None}
    elif "CensoringWeighter" in bases:
        state["clock"] = "entry"
        if "_fitted" in state:
            state["_fitted"] = _censoring(state["_fitted"])
    elif "FollowUp" in bases:
        state["start"] = state.pop("entry")
    elif "SurvivalFunction" in bases:
        state["_analysis"] = _analysis(state.pop("_fit"), [])
    elif "BootstrapResult" in bases:
        return _result({None: state["_outcome"]})
    elif "ComparisonResult" in bases:
        return _result(state["_by_name"])
    return state


def _estimator(state: State, bases: set[str]) -> State:
    if "PEBEstimator" in bases:
        state |= {"bridge": None, "censoring": None}
        if (fit := state.get("_solution")) is not None:
            state["censoring_"] = None
            _, event_proxies, covariates = fit.problem.columns.codings
            state["bridge_columns_"] = np.array(
                event_proxies.names + covariates.names, dtype=object
            )
            state["weights_"] = np.zeros(fit.sample.cohort.n_input)
            state["weights_"][fit.sample.cohort.rows] = fit.final[:, 0] / fit.final.sum()
    if "_solution" in state:
        state["_analysis"] = _analysis(state.pop("_solution"), state.pop("_concerns"))
        state["diagnostics_"] = dict(state["diagnostics_"])
        del state["_problem"]
        state.pop("_columns", None)
    return state


def _concerns(concerns: Any) -> list[tuple[str, str]]:
    return [(category.__name__, message) for category, message in concerns]


def _cohort(cohort: Any) -> State:
    names = "entry", "time", "event", "weight", "rows", "n_input", "tolerance"
    state = {name: getattr(cohort, name) for name in names}
    return state | {"concerns": _concerns(cohort.concerns), "causes": None}


def _coded(coding: Any, values: Any) -> State:
    return {"coding": vars(coding), "values": values}


def _censoring(fitted: Any) -> State:
    model = fitted.model
    return {
        "curves": fitted.curves,
        "model": None if model is None else vars(model),
        "coding": None if model is None else vars(fitted.coding),
    }


def _analysis(fit: Any, concerns: Any) -> State:
    """Keep the rows that were analysed, and the parts that were fitted to them."""
    sample = fit.sample
    package = sys.modules[_PACKAGE]
    state = {"cohort": _cohort(sample.cohort), "start_time": sample.origin}
    if hasattr(fit, "_truncated"):
        censored = bool((sample.limit.marked == sample.cohort.event).all())
        state |= {"kind": "product_limit", "truncated": fit._truncated, "censored": censored}
        return {"fit": state, "concerns": _concerns(concerns)}
    problem = fit.problem
    state["columns"] = list(map(_coded, problem.columns.codings, problem.columns.blocks))
    if hasattr(problem, "schedule"):
        # The limit on the steps was not kept, but the grid that it produced was.
        learner = package.BridgeProcessRegressor(shrinkage=problem.shrinkage)
        learner._unpack({"_fine": True, "_penalty": (problem.shrinkage, 0.0)})
        state |= {"kind": "event_bridge", "learner": learner, "cuts": problem.schedule.cuts}
        return {
            "fit": state | {"censoring": None, "base": None, "solved": {}},
            "concerns": _concerns(concerns),
        }
    state |= {
        "kind": "weighting",
        "learner": problem.learner if fit.bridge[1] is None else fit.bridge[1],
        "case_weights": problem.case_weights,
        "at_exit": fit.bridge[0],
        "censoring": {"horizon": problem.censoring.horizon, "fitted": _censoring(fit.censoring)},
    }
    # Rows that left before `start_time` informed the censoring curve, but were not kept.
    if len(fit.censoring.curves.start) == len(sample.kept):
        state["censoring"]["rows"] = None
    else:
        state["censoring"]["rows"] = sample.kept
    model = problem.censoring._model
    state["censoring"]["covariates"] = None if model is None else model.covariates
    return {"fit": state, "concerns": _concerns(concerns)}


def _result(outcomes: Mapping[Any, Any]) -> State:
    weights = next(iter(outcomes.values())).weights
    return {
        "_weights": {"cohort": _cohort(weights.cohort), "seed": weights.seed, "design": {}},
        "_series": {
            key: {
                "labels": {"estimator": outcome.name},
                "question": outcome.estimand,
                "values": outcome.values,
                "uncertainty": vars(outcome.draws),
                "inversion": None,
                "concerns": list(map(_concerns, outcome.concerns)),
                "origin": outcome.origin,
                "truncated": outcome.name not in ("KM", "Naive"),
                "contrast": "difference" if outcome.is_difference else None,
            }
            for key, outcome in outcomes.items()
        },
    }
