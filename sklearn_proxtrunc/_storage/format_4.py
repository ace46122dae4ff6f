"""Opening pickles of format 4, which release 0.4.0 wrote.

That release read a missing setting as its old default, and stored such objects again as it had
found them. So those defaults are filled in here, and not in the earlier steps.
"""

import math
from typing import Any

import numpy as np

from .._utils.typing import State

_NO_COLUMNS = [
    {"coding": {"columns": (), "levels": (), "names": ()}, "values": np.empty((0, 0))}
] * 3
_OLD_FIT = {
    "entry_lag": 0.0,
    "truncated": True,
    "censored": True,
    "columns": _NO_COLUMNS,
    "solves_sparingly": False,  # such a fit solves all its knots, and so keeps its numbers
}
_NEW_DIAGNOSTICS = dict.fromkeys(["n_capped", "entry_overlap", "proxy_correlation", "bias_kept"])
_OLD_SERIES = {"df": math.inf, "evidence": None, "entry_lag": 0.0}
# Each estimand's argument, its column in a table, and its label.
_ESTIMANDS = {
    "SurvivalProbability": ("times", "time", "Survival probability"),
    "CumulativeIncidence": ("times", "time", "Cumulative incidence of"),
    "RestrictedMean": ("horizon", "horizon", "Restricted mean"),
    "Quantile": ("q", "q", "Quantile"),
    "Expectation": ("horizon", "horizon", "Expectation"),
}


def upgrade_format_4(kind: type, old: State) -> State:
    """Turn an object's state in format 4 into its state in format 5."""
    state = dict(old)
    bases = {base.__name__ for base in kind.__mro__}
    if "_judged" in state:
        state["_fitted"] = _fitted(state.pop("_judged"))
    if "_series" in state:
        state["_series"] = {key: _series(series) for key, series in state["_series"].items()}
        state["_weights"] = {"counts": False} | state["_weights"]
    if "_checks" in state:
        state["_checks"] = [{"ran_on": ""} | row for row in state["_checks"]]

    if "BaseSurvivalEstimator" in bases:
        state.setdefault("entry_lag", 0)
        if "diagnostics_" in state:
            state["diagnostics_"] = _NEW_DIAGNOSTICS | state["diagnostics_"]
    elif "BaseProcessRegressor" in bases:
        state.setdefault("_fine", True)  # the grid of releases up to 0.2.0
        if "regressors_" in state:
            state["_given_names"] = None  # they were fitted to arrays
    elif "PopulationCoxRegressor" in bases and "_terms" in state:
        state["_terms"] = _terms(state["_terms"])
    elif "Imputations" in bases:
        state["_not_as_groups"] = {}
    elif "ComparisonResult" in bases:
        state.setdefault("_balance", None)
    elif "RobustnessResult" in bases and "_verdict" not in state:
        # Release 0.3.0 stored no verdict, so it is reached on opening, from the concerns' causes.
        state["_verdict"] = None
        for series in state["_series"].values():
            series["concerns"] = [list(map(_with_cause, own)) for own in series["concerns"]]
    return state


def _fitted(judged: State) -> State:
    return {"fit": _OLD_FIT | judged["fit"], "concerns": judged["concerns"]}


def _terms(old: State) -> State:
    """Mark a formula's state as formulaic's, which then evaluates it as it did."""
    return old | {"state": {"formulaic": old["state"]}}


def _series(old: State) -> State:
    return _OLD_SERIES | old | {"question": _question(old["question"])}


def _question(old: Any) -> State:
    """Describe an estimand of the curve, or a model's terms, as plain data."""
    if isinstance(old, dict):
        cause = old["of_cause"]
        return {
            "label": old["quantity"] if cause is None else f"{old['quantity']} of cause {cause}",
            "column": "term",
            "points": np.array(old["names"], dtype=object),
            "cause": cause,
            "is_ratio": old["ratios"],
            "horizon": old["horizon"],
            "references": old["references"],
        }
    name = next(base.__name__ for base in type(old).__mro__ if base.__name__ in _ESTIMANDS)
    argument, column, label = _ESTIMANDS[name]
    points = getattr(old, argument)
    cause = getattr(old, "cause", None)
    if cause is not None:
        label += f" {cause}" if isinstance(cause, str) else f" cause {cause}"
    return {
        "label": label,
        "column": column,
        "points": np.array(points, dtype=np.float64, ndmin=1),
        "cause": cause,
        "is_scalar": not isinstance(points, tuple),
        "is_probability": column == "time",
    }


def _with_cause(concern: tuple[str, ...]) -> tuple[str, ...]:
    category, message, *_ = concern
    if "has no correlation at all with entry" in message:
        return category, message, "residual proxy"
    return concern
