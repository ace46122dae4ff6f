"""Opening pickles of format 5, which release 0.5.0 wrote.

That release had other defaults. Each is written in here, so that a stored object keeps its numbers.
"""

import importlib
import sys
import unicodedata
from typing import Any

import numpy as np

from .._utils.typing import State

_CONCERNS = ("concerns", "_curve_concerns")
# Releases up to 0.2.0 solved the steps of a grid as they did any others.
_EXACT_RULE = {"min_tied": 5}
_FEW_KNOTS = {"n_outlining": 16, "stride": 16}
_ALL_KNOTS = {"n_outlining": sys.maxsize, "stride": 1}
_EVENT_FACTOR = "who have not yet entered have g times the hazard of like people in the study"
_ENTRY_FACTOR = (
    "who have had the event have g times the reverse-time entry hazard of like survivors"
)


def upgrade_format_5(kind: type, old: State) -> State:
    """Turn an object's state in format 5 into its state in format 6."""
    state = _throughout(old)
    bases = {base.__name__ for base in kind.__mro__}
    if "_fitted" in state and "CensoringWeighter" not in bases:
        state["_fitted"] = _fitted(state["_fitted"])

    if "_series" in state:
        state |= _result(state["_series"], state["_weights"])
    if "_checks" in state:
        state["_checks"] = [row | {"kind": row["check"].split()[0]} for row in state["_checks"]]

    if "BaseBridgeEstimator" in bases:
        state = _with_old_defaults(state, "PEBEstimator" in bases)
    elif "BaseProcessRegressor" in bases:
        state |= _penalty(state)
    elif "BaseCurveRegressor" in bases:
        state |= _risk_model(state, "PopulationHazardRegressor" in bases)
    elif "Report" in bases:
        state["_tables"] = {}
    elif "ScoreResult" in bases:
        state["_from_entry"] = False
    elif "RiskScorer" in bases:
        state |= {"cause": None, "from_entry": False}
    elif "SensitivityResult" in bases:
        state = _without_fits(state)
    return state


def _throughout(value: Any, is_concerns: bool = False) -> Any:
    """Upgrade the concerns and the codings, which can be anywhere in a state."""
    if type(value) is dict and value.keys() >= {"columns", "levels", "names"}:
        # Releases up to 0.3.0 folded superscripts and ligatures, and later ones tried that too.
        levels = [level for own in value["levels"] for level in own or ()]
        is_folded = all(unicodedata.is_normalized("NFKC", level) for level in levels)
        return value | {"normal_form": "NFKC" if is_folded else "NFC"}
    if type(value) is dict:
        return {key: _throughout(own, key in _CONCERNS) for key, own in value.items()}
    if type(value) is list:
        return [_throughout(item, is_concerns) for item in value]
    if is_concerns:
        # A concern that had no kind is a kind of its own.
        category, message, kind, subject = (*value, "", "")[:4]
        return category, message, kind or message, subject
    return value


def _with_old_defaults(old: State, is_event_bridge: bool) -> State:
    package = importlib.import_module(__name__.partition(".")[0])
    state = old | {"cap_weights": False}
    settings = {}
    if is_event_bridge:
        settings = {name: state.pop(name) for name in ("shrinkage", "max_steps")}
    if state["bridge"] is None:
        state["bridge"] = package.BridgeProcessRegressor(**settings)
    if state["censoring"] is None:
        state["censoring"] = package.CensoringWeighter()
    return state


def _penalty(learner: State) -> State:
    """Record the settings as the values that were used, since there was no ceiling."""
    shrinkage = 0.0 if learner.get("method") == "published" else learner["shrinkage"]
    alpha = learner.get("alpha", 0.0)
    used: State = {"_penalty": (float(shrinkage), float(alpha))}
    if "times_" in learner:
        used["shrinkage_"] = shrinkage
    if "times_" in learner and "alpha" in learner:
        used["alpha_"] = alpha
    return used


def _risk_model(old: State, has_regressor: bool) -> State:
    """It had no limits on its times. Its regressors were of one hazard, and were not shrunk."""
    added: State = {"_start": 0.0, "_earliest": 0.0}
    if not has_regressor:
        return added | {"_reach": None}
    added["cause"] = None
    if "regressors_" not in old:
        return added
    ones = np.ones(len(old["correction_"]))
    return added | {
        "_start": float(old["_hazard"][3][0]),
        "_cause": None,
        "_rivals": (),
        "_takes_gaps": False,
        "_cause_shares": ones[None],
        "_factors": old["_factors"][:, None],
        "_learned": [[(regressor, ones, 0.0, 1.0)] for regressor in old["regressors_"]],
    }


def _fitted(old: State) -> State:
    fit = {"cap_weights": False} | old["fit"]
    if fit["kind"] == "event_bridge":
        fit["rule"] = _EXACT_RULE if getattr(fit["learner"], "_fine", False) else {}
        if hasattr(fit["base"], "_penalty"):
            # A subclass of one of our learners is fitted anew for each horizon.
            fit["learner"]._settled = tuple(fit["base"]._penalty)
        fit |= _FEW_KNOTS if fit.pop("solves_sparingly") else _ALL_KNOTS
    return old | {"fit": fit, "cutoff": None}


def _result(by_key: dict[Any, State], weights: State) -> State:
    """Give each series its own rows, which were the random weights' to keep."""
    cohort = weights.pop("cohort")
    follow_up = cohort["time"] - cohort["entry"]
    for series in by_key.values():
        rows = series.pop("rows", None)
        own = {
            name: values[rows]
            for name, values in cohort.items()
            if rows is not None and isinstance(values, np.ndarray)
        }
        series["followed"] = cohort | own
        is_gone = follow_up <= series["entry_lag"] + cohort["tolerance"]
        series["n_gone_in_lag"] = int(is_gone.sum())
    kept = {name: cohort[name] for name in ("weight", "rows", "n_input")}
    return {"_series": by_key, "_weights": weights | kept}


def _without_fits(old: State) -> State:
    """Drop a sensitivity result's fits, whose tipping points then follow the stored estimates."""
    state = dict(old)
    # Format 2 and format 3 had another name for them.
    targets = state.pop("_targets", None) or state.pop("_terms")
    meaning = _ENTRY_FACTOR if _holds_weighting_fit(targets) else _EVENT_FACTOR
    return state | {
        "_targets": {key: [] for key in targets},
        "_factor_meaning": meaning,
        "_request": None,
    }


def _holds_weighting_fit(value: Any) -> bool:
    if isinstance(value, dict):
        return value.get("kind") == "weighting" or _holds_weighting_fit(list(value.values()))
    return isinstance(value, list | tuple) and any(map(_holds_weighting_fit, value))
