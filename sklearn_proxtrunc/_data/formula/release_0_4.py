"""Evaluating the formula of a model that release 0.4.0 stored, so that it keeps its numbers.

That release had formulaic run the formula as Python code, on columns of floats and of text.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import FormulaicError
from formulaic.transforms.contrasts import C
from formulaic.utils.stateful_transforms import stateful_transform

from ..._utils.typing import Floats, State
from ..._utils.validation import preview
from ..coding import CodedColumns, Coefficient, by_column


def expand_as_stored(
    formula: str, coded: CodedColumns, state: State, coefficients: Sequence[Coefficient]
) -> Floats:
    """Make the columns of a stored model's coefficients."""
    columns = {
        name: values if levels is None else pd.Categorical.from_codes(values, pd.Index(levels))
        for name, levels, values in by_column(coded)
    }
    spec = ModelSpec(
        formula=Formula(formula),
        na_action="ignore",
        output="numpy",
        transform_state=copy.deepcopy(state),
    )
    try:
        with np.errstate(all="ignore"):  # values that are not finite are reported by name
            matrix = spec.get_model_matrix(pd.DataFrame(columns), context={"C": _known_levels})
    except (FormulaicError, ValueError, TypeError) as error:
        raise ValueError(f"The formula {formula!r} cannot be evaluated. {error}") from error

    # The first column is the intercept. A spline that adds up to 1 lost its first piece, in its
    # interactions too, and then the next coefficient names another piece.
    kept: list[int] = []
    lost: list[str] = []
    names = matrix.model_spec.column_names
    for term, places in list(matrix.model_spec.term_indices.items())[1:]:
        first = names[places[0]]
        if len(term.factors) == 1 and coefficients[len(kept)].is_curve:
            piece = first[first.rindex("[") :]
            if not coefficients[len(kept)].name.endswith(piece):
                lost.append(first)
        kept += [place for place in places if not any(name in names[place] for name in lost)]
    return np.asarray(matrix, dtype=np.float64)[:, kept]


@stateful_transform
def _known_levels(
    data: Any, contrasts: Any = None, *, levels: Any = None, _state: Any = None
) -> Any:
    """Stand in for formulaic's C, which would code a level that it never saw as the reference."""
    column = pd.Series(data)
    if levels is None:
        levels = column.astype("category").cat.categories
    known = _state.setdefault("levels", np.asarray(levels, dtype=object).tolist())
    unseen = column[~column.isin(known)].unique().tolist()
    if unseen:
        raise ValueError(f"it has the values {preview(unseen)} beside the levels {preview(known)}")

    # Categories are read as text, so a reference given as a number is looked up by its text.
    base = getattr(contrasts, "base", None)
    if base not in known and str(base) in known:
        contrasts = replace(contrasts, base=str(base))
    return C(column, contrasts, levels=known)
