"""Opening pickles of format 2, which release 0.2.0 wrote."""

from .._utils.typing import State


def upgrade_format_2(kind: type, old: State) -> State:
    """Turn an object's state in format 2 into its state in format 3."""
    state = dict(old)
    if "_analysis" in state:
        state["_judged"] = state.pop("_analysis")
    if "_checks" in state:
        state["_checks"] = [
            row | {"verdict": "flagged" if row["flagged"] else "passed"} for row in state["_checks"]
        ]
    return state
