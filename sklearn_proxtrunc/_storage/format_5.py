"""Opening pickles of format 5, which release 0.5.0 wrote.

That release had other defaults. Each is written in here, so that a stored object keeps its numbers.
"""

import importlib
import sys
import unicodedata
from typing import Any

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

    if "_checks" in state:
        state["_checks"] = [row | {"kind": row["check"].split()[0]} for row in state["_checks"]]

    if "BaseBridgeEstimator" in bases:
        state = _with_old_defaults(state, "PEBEstimator" in bases)
    elif "BaseProcessRegressor" in bases:
        state |= _penalty(state)
    elif "SensitivityResult" in bases:
        state |= _sensitivity(state["_targets"])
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


def _fitted(old: State) -> State:
    fit = {"cap_weights": False} | old["fit"]
    if fit["kind"] == "event_bridge":
        fit["rule"] = _EXACT_RULE if getattr(fit["learner"], "_fine", False) else {}
        if hasattr(fit["base"], "_penalty"):
            # A subclass of one of our learners is fitted anew for each horizon.
            fit["learner"]._settled = tuple(fit["base"]._penalty)
        fit |= _FEW_KNOTS if fit.pop("solves_sparingly") else _ALL_KNOTS
    return old | {"fit": fit, "cutoff": None}


def _sensitivity(targets: dict[Any, list[State]]) -> State:
    """Drop the fits behind hazard ratios, whose cells had other weights than they have today.

    Their tipping points then follow the stored estimates.
    """
    first = next(iter(targets.values()))[0]
    statistic = first.get("first", first)
    is_weighting = statistic["fitted"]["fit"]["kind"] == "weighting"
    kept = {
        key: [] if "model" in statistic else list(map(_target, own)) for key, own in targets.items()
    }
    return {"_targets": kept, "_factor_meaning": _ENTRY_FACTOR if is_weighting else _EVENT_FACTOR}


def _target(old: State) -> State:
    if "first" not in old:
        return old | {"fitted": _fitted(old["fitted"])}
    return old | {
        "first": _target(old["first"]),
        "second": _target(old["second"]),
        "other_groups": list(map(_fitted, old["other_groups"])),
    }
