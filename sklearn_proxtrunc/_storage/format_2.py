"""Opening pickles of format 2, which release 0.2.0 wrote."""

import numpy as np

from .._utils.typing import Positions, State


def upgrade_format_2(kind: type, old: State) -> State:
    """Turn an object's state in format 2 into its state in format 3."""
    state = dict(old)
    if "_analysis" in state:
        state["_judged"] = state.pop("_analysis")
    if "_checks" in state:
        state["_checks"] = [
            row | {"verdict": "flagged" if row["flagged"] else "passed"} for row in state["_checks"]
        ]
    if "_terms" in state:
        state["_terms"] = {
            key: [(sign, fit, varied, _rows(fit, state)) for sign, fit, varied in terms]
            for key, terms in state["_terms"].items()
        }
    return state


def _rows(judged: State, result: State) -> Positions | None:
    """Find a group's rows in a sensitivity result's whole cohort."""
    own = judged["fit"]["cohort"]["rows"]
    everyone = result["_weights"]["cohort"]["rows"]
    if len(own) == len(everyone):
        return None
    return np.flatnonzero(np.isin(everyone, own))
