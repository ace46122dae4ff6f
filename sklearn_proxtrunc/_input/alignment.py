"""Noticing inputs whose rows are the same people in different orders."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import pandas as pd

from .._utils.concerns import Concern


def alignment_concerns(inputs: Mapping[str, Any]) -> list[Concern]:
    """Object if two pandas inputs have the same index labels, but not in the same order."""
    indexes = {
        name: given.index
        for name, given in inputs.items()
        if isinstance(given, pd.Series | pd.DataFrame)
    }
    for first, second in combinations(indexes, 2):
        if _is_reordering(indexes[first], indexes[second]):
            message = (
                f"`{first}` and `{second}` have the same index labels in different orders, but "
                "rows are matched by position, so each row may join two different people. If the "
                f"labels identify people, put `{second}` in the order of `{first}`, with "
                "`.loc`. If the positions are right, call .reset_index(drop=True) on both."
            )
            return [Concern(UserWarning, message)]
    return []


def _is_reordering(first: pd.Index, second: pd.Index) -> bool:
    if len(first) != len(second) or first.equals(second):
        return False
    if first.nlevels != second.nlevels:
        return False
    return bool(first.isin(second).all() and second.isin(first).all())
