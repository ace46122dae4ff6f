"""Reading a formula with formulaic, and naming the columns that it makes.

formulaic takes a fifth of a second to import, so only a model with a formula loads this module.
"""

import ast
import copy
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import FormulaicError
from formulaic.formula import SimpleFormula
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import C
from formulaic.utils.stateful_transforms import stateful_transform

from .._utils.typing import Floats, State
from .._utils.validation import preview, suggest
from .coding import Coefficient

_ROUND_OFF = 1e-8
_QUOTED = re.compile(r"`([^`]*)`")
_COLOURS = re.compile(r"\x1b\[[\d;]*m|[⧛⧚]")
_CURVE = re.compile(r"(bs|cc|cr|cs|poly)\((?:x=)?(.*?)(?:, (?:\w+=|\d).*)?\)")
_CATEGORY = re.compile(r"C\((.*?)(?:, (?:contr|levels|Treatment|Sum|Poly|Helmert|Diff).*)?\)")
# These are terms in R's formulas, and settings here.
_SETTINGS = {
    "strata": "Name that column in `stratify`",
    "cluster": "Pass that column as `clusters`",
    "ns": "Write a natural spline as cr(x, df=3, constraints='center')",
    "factor": "Write a column of codes as C(x)",
    "lag": "It would read another subject's row, so leave it out",
}


def parse(formula: str) -> SimpleFormula:
    """Read the right-hand side of a formula, and refuse what would be misread."""
    try:
        parsed = Formula(formula)
    except (FormulaicError, SyntaxError) as error:
        first_line = _COLOURS.sub("", str(error)).partition("\n")[0]
        reason = first_line.partition(". ")[0].rstrip(". ")
        raise ValueError(
            f"The formula {formula!r} cannot be read: {reason}. List the terms as in 'x * sex + "
            "log(dose)', and put backticks around a name with spaces or signs."
        ) from None
    if not isinstance(parsed, SimpleFormula):
        raise ValueError(
            f"`formula` is only the right-hand side, such as 'x * sex'; got {formula!r}. The "
            "outcome comes from `y`, and baselines from `stratify`."
        )
    if "1" not in map(str, parsed):
        raise ValueError(
            f"The formula {formula!r} removes the intercept, but a Cox model's baseline always "
            "takes its place. Leave out the '- 1' or the '0 +'."
        )
    _refuse_bare_power(formula)
    return parsed


def _refuse_bare_power(formula: str) -> None:
    """Catch x^2, which a formula reads as x crossed with itself, and so as plain x."""
    outside = _QUOTED.sub("name", formula)
    while (shorter := re.sub(r"\w\([^()]*\)|\{[^{}]*\}", "name", outside)) != outside:
        outside = shorter
    if re.search(r"\w\s*(\^|\*\*)", outside):
        raise ValueError(
            f"In the formula {formula!r}, a power crosses a term with itself, which adds nothing. "
            "For a square, write I(x**2)."
        )


def columns_used(formula: str, available: Sequence[str]) -> list[str]:
    """List the columns that a formula reads, and refuse any name that is not known."""
    used: dict[str, None] = {}
    for term in parse(formula):
        for factor in term.factors:
            used |= dict.fromkeys(_names_in(factor, available))
    return list(used)


def _names_in(factor: Any, available: Sequence[str]) -> list[str]:
    if factor.eval_method.value == "literal":
        return []
    names = [factor.expr]
    if factor.eval_method.value == "python":
        names = _QUOTED.findall(factor.expr)
        nodes = list(ast.walk(ast.parse(_QUOTED.sub("0", factor.expr), mode="eval")))
        called = [node.func for node in nodes if isinstance(node, ast.Call)]
        names += re.findall(r"\bQ\('([^']*)'\)", factor.expr)
        for node in nodes:
            if not isinstance(node, ast.Name):
                continue
            if node in called:
                _check_function(node.id)
            elif node.id in available or node.id not in TRANSFORMS:
                names.append(node.id)
    for name in names:
        if name not in available:
            raise ValueError(
                f"The formula names {name!r}, which is not a column of X.{suggest(name, available)}"
                f" The columns are {preview(available, 12)}."
            )
    return names


def _check_function(name: str) -> None:
    if name in _SETTINGS:
        raise ValueError(
            f"The formula uses {name}(), which has no meaning here. {_SETTINGS[name]}."
        )
    if name not in TRANSFORMS and name not in ("abs", "min", "max", "list", "range"):
        raise ValueError(
            f"The formula calls {name}(), which is not known. It can use log, exp, C, I, cr, bs, "
            "poly, center, scale, and NumPy's functions as in np.sqrt(x)."
        )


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


class Expansion(NamedTuple):
    """A formula's columns for some rows."""

    values: Floats
    coefficients: list[Coefficient]
    state: State  # the knots, centres and levels that its functions learned, as plain data


def expand(formula: str, frame: pd.DataFrame, state: State | None = None) -> Expansion:
    """Evaluate a formula, with the `state` that it learned from other rows if there is one."""
    spec = ModelSpec(
        formula=parse(formula),
        na_action="ignore",
        output="numpy",
        transform_state=copy.deepcopy(state or {}),
    )
    try:
        with np.errstate(all="ignore"):  # values that are not finite are reported by name
            matrix = spec.get_model_matrix(frame, context={"C": _known_levels})
        values = np.asarray(matrix, dtype=np.float64)
    except (FormulaicError, ValueError, TypeError) as error:
        raise ValueError(f"The formula {formula!r} cannot be evaluated. {error}") from error
    spec = matrix.model_spec

    coefficients = []
    for term, places in spec.term_indices.items():
        names = [spec.column_names[place] for place in places]
        coefficients += _describe_term(term, names, spec, list(frame))
    # The first column is the intercept, whose place the baseline hazard takes.
    return Expansion(values[:, 1:], coefficients[1:], spec.transform_state)


def refuse_summaries(formula: str, frame: pd.DataFrame, learned: Expansion) -> None:
    """Refuse a term such as x - x.mean(), which would take another mean for any new rows."""
    if not np.isfinite(learned.values).all():
        return  # such values have an error of their own
    rows: set[int] = set()
    seen = set()
    for coefficient, column in zip(learned.coefficients, learned.values.T, strict=True):
        is_plain = set(coefficient.term.split(":")) <= set(frame)
        if not is_plain and coefficient.term not in seen:
            rows |= {int(column.argmin()), int(column.argmax())}
        seen.add(coefficient.term)

    # A term's extreme rows are the surest to change when each is evaluated alone.
    tolerance = _ROUND_OFF * np.abs(learned.values).max(axis=0)
    for row in sorted(rows):
        alone = expand(formula, frame.iloc[[row]], learned.state).values[0]
        agrees = np.abs(alone - learned.values[row]) <= tolerance
        if not agrees.all():
            raise ValueError(
                f"The term {learned.coefficients[agrees.argmin()].term!r} depends on the other "
                "rows, so it would mean something else for new people. Use center(x) or scale(x), "
                "write the number itself, or add the term to X as a column."
            )


def _describe_term(
    term: Any, raw_names: list[str], spec: ModelSpec, available: list[str]
) -> list[Coefficient]:
    """Give a term's columns names such as "sex=male:age", in place of formulaic's."""
    expressions = [factor.expr for factor in term.factors]
    sources = [name for factor in term.factors for name in _names_in(factor, available)]
    levels = {expression: _levels_of(expression, spec, available) for expression in expressions}
    label = ":".join(map(_label, expressions))
    is_curve = any(map(_CURVE.fullmatch, expressions))

    names = []
    shown_levels = []
    for raw_name in raw_names:
        parts = []
        for expression, field in _split_name(raw_name, expressions):
            level = levels[expression].get(field.removeprefix("T."))
            if level is not None:
                parts.append(f"{_label(expression)}={level}")
                shown_levels.append(level)
            else:
                parts.append(_label(expression) + (f"[{field}]" if field else ""))
        names.append(":".join(parts))

    reference = ""
    left_out = [level for level in levels[expressions[0]].values() if level not in shown_levels]
    if len(expressions) == 1 and len(left_out) == 1:
        (reference,) = left_out
    own_sources = tuple(dict.fromkeys(sources))
    return [Coefficient(name, label, reference, own_sources, is_curve) for name in names]


def _levels_of(expression: str, spec: ModelSpec, available: list[str]) -> dict[str, str]:
    """Map formulaic's text for each of a factor's levels to ours; a number has none."""
    _, encoder = spec.encoder_state.get(expression, (None, {}))
    levels = encoder.get("categories", [])
    if levels and expression not in available and not expression.startswith("C("):
        raise ValueError(
            f"The term {expression!r} makes categories. Write it as C({expression}), so that new "
            "rows get the same levels."
        )
    return {
        str(level): f"{level:g}" if isinstance(level, float) else str(level) for level in levels
    }


def _split_name(name: str, expressions: list[str]) -> list[tuple[str, str]]:
    """Split one of formulaic's names into each factor and the field in its brackets."""
    any_factor = "|".join(map(re.escape, sorted(expressions, key=len, reverse=True)))
    pattern = rf"({any_factor})(?:\[(.*?)\])?(?::(?={any_factor})|$)"
    return re.findall(pattern, name, re.DOTALL)


def _label(expression: str) -> str:
    """Shorten a factor to what a reader needs."""
    if category := _CATEGORY.fullmatch(expression):
        expression = category[1]
    elif curve := _CURVE.fullmatch(expression):
        expression = f"{'poly' if curve[1] == 'poly' else 'spline'}({curve[2]})"
    elif expression.startswith("I(") and expression.endswith(")"):
        expression = expression[2:-1]
    return _QUOTED.sub(r"\1", expression).replace("np.", "")
