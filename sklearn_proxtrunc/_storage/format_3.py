"""Opening pickles of format 3, which release 0.3.0 wrote."""

import numpy as np

from .._utils.typing import State

_NEW_REGRESSOR_SETTINGS = {
    "formula": None,
    "stratify": None,
    "life_table": None,
    "refit": None,
    "n_replicates": 200,
    "n_jobs": None,
    "random_state": None,
}


def upgrade_format_3(kind: type, old: State) -> State:
    """Turn an object's state in format 3 into its state in format 4."""
    state = dict(old)
    bases = {base.__name__ for base in kind.__mro__}
    if "PopulationCoxRegressor" in bases:
        return _regressor(state)
    return state


def _regressor(state: State) -> State:
    state = _NEW_REGRESSOR_SETTINGS | state
    if "coef_" in state:
        # A model with a bridge always took the influence, and its title names the estimator.
        usual = state["_title"].startswith(("By PL ", "By KM "))
        state["life_table_"] = None if usual else "influence"
        state["n_refits_"] = 0
        # Its warnings were not kept, and its scores of drift were the terms' own.
        state["_warnings"] = [""] * len(state["coef_"])
        state["_to_terms"] = np.eye(len(state["coef_"]))
        design_df = state.pop("_design_df")
        state["_coefficients"] = state["coef_"][None], state["covariance_"], design_df
        scores, covariance = state["_drift"]
        state["_drift"] = scores[None], covariance, design_df
        state["_can_drift"] = True

        # It had plain columns, and one baseline, which was stored as a running sum.
        state["_terms"] = _plain_terms(state.pop("_coding"))
        state["_strata"] = None
        state["_typical"] = None
        jumps = np.diff(state.pop("_hazard"), prepend=0.0)
        state["_baseline"] = np.zeros(len(jumps), np.intp), state["unique_times_"], jumps
    return state


def _plain_terms(coding: State) -> State:
    """Give each coded column a coefficient: its name, term, reference level and sources."""
    names = iter(coding["names"])
    coefficients = []
    for column, levels in zip(coding["columns"], coding["levels"], strict=True):
        term = column if isinstance(column, str) else f"x{column}"
        references = [""] if levels is None else [levels[0]] * (len(levels) - 1)
        coefficients += [(next(names), term, reference, (term,)) for reference in references]
    return {"coding": coding, "coefficients": coefficients, "formula": None, "state": {}}
