"""Evaluating a formula's factors, with a known set of functions and operators.

Each means what it does in R. Each also reads one row at a time, or remembers what it learned from
the rows of the fit, so that a term means the same for new people.
"""

import ast
import copy
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ..._utils.typing import Array, Floats, State
from ..._utils.validation import count_of, preview
from ..coding import MAX_COLUMNS
from ..labels import canonical, find_label
from .factors import Categories, Condition, Factor, Numbers
from .knots import choose_knots
from .parsing import function_name, write

_ARITHMETIC: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_LOGIC: dict[type[ast.AST], Callable[..., Any]] = {
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Invert: np.logical_not,
}
_COMPARISONS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_CONSTANTS = {"np.e": np.e, "np.pi": np.pi, "np.inf": np.inf}
# These may go without "np.". With it, so may any of NumPy's functions of single numbers.
_BARE_FUNCTIONS = ("abs", "exp", "exp2", "log", "log2", "log10", "sqrt")
_METHODS = ("abs", "between", "clip", "isin", "round")
_SPLINES = ("bs", "cc", "cr", "cs")
_CURVES = (*_SPLINES, "poly")
_CONTRASTS = {
    **{f"contr.{name}": name for name in ("treatment", "SAS", "sum", "helmert", "poly", "diff")},
    **{name: name.lower() for name in ("Treatment", "Sum", "Helmert", "Poly", "Diff")},
}
_SUMMARIES = {
    *("max", "mean", "median", "min", "percentile", "quantile", "std", "sum", "var"),
    *("nanmax", "nanmean", "nanmedian", "nanmin", "nanstd", "cumsum", "diff", "rank", "shift"),
}
# These are R's, or formulaic's, and are written in another way here.
_ELSEWHERE = {
    "strata": "Name that column in `stratify`",
    "cluster": "Pass that column as `clusters`",
    "ns": "Write a natural spline as cr(x, df=3, constraints='center')",
    "factor": "Write a column of codes as C(x)",
    "ifelse": "Write np.where(condition, a, b)",
    "pmin": "Write np.minimum(a, b)",
    "pmax": "Write np.maximum(a, b)",
    "exp10": "Write I(10 ** x)",
    "standardize": "Write scale(x)",
    "lag": "It would read another subject's row, so leave it out",
}


class Fault(ValueError):
    """What is wrong with an expression, in words that follow its name."""


def _cannot(reason: str) -> Fault:
    return Fault(f"cannot be evaluated, as {reason}.")


class Evaluator:
    """Evaluates expressions on some rows.

    A column is an array of floats or of booleans, or `Categories`. `learned` has what each call of
    a function such as `scale` has learned, in the order of the calls. If it is empty, they learn
    from these rows.
    """

    def __init__(self, columns: Mapping[str, Any], n_rows: int, learned: list[State]) -> None:
        self.learned = copy.deepcopy(learned)
        self._columns = columns
        self._n_rows = n_rows
        self._n_calls = 0
        self._is_learning = not learned

    def factor(self, expression: ast.expr) -> Factor:
        """Evaluate one of a term's factors."""
        match expression:
            case ast.Call(func=ast.Name(id="I"), args=[inner], keywords=[]):
                expression = inner
        label = write(expression)
        try:
            with np.errstate(all="ignore"):  # values that are not finite are reported by name
                return self._as_factor(label, self._value(expression))
        except Fault as fault:
            raise ValueError(f"The term {label!r} {fault}") from None

    def _as_factor(self, label: str, value: Any) -> Factor:
        if isinstance(value, Factor):
            return value
        values = self._by_row(value)
        if values.dtype == bool:
            return Condition(label, values)
        if values.dtype.kind != "f":
            raise Fault(f"makes categories. Write it as C({label}), so that new rows get the same.")
        return Numbers(label, values[:, None], [""])

    def _by_row(self, value: Any) -> Array:
        if isinstance(value, list) or value is None:
            raise _cannot("it has no value for each row")
        values = np.broadcast_to(value, self._n_rows)
        return values.astype(np.float64) if values.dtype.kind in "iu" else values

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Name(id=name):
                return self._columns[name]
            case ast.Constant(value=value):
                return value
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return list(map(self._constant, items))
            case ast.Attribute() if ast.unparse(node) in _CONSTANTS:
                return _CONSTANTS[ast.unparse(node)]
            case ast.Attribute():
                raise _cannot(f"a name with a full stop needs backticks: `{ast.unparse(node)}`")
            case ast.BinOp(op=ast.BitXor()):
                raise _cannot("a power is written with **, as in I(x**2), and not with ^")
            case ast.BoolOp() | ast.UnaryOp(op=ast.Not()):
                raise _cannot("conditions are joined with &, | and ~, as in I((a > 0) & ~b)")
            case ast.BinOp(left=left, op=operation, right=right):
                return self._operate(operation, left, right)
            case ast.UnaryOp(op=operation, operand=operand):
                return self._operate(operation, operand)
            case ast.Compare():
                return self._compare(node)
            case ast.Call():
                return self._call(node)
        raise _cannot(f"{write(node)!r} is no column, number, operation or function")

    def _constant(self, node: ast.expr) -> Any:
        value = self._value(node)
        if isinstance(value, Factor) or (not isinstance(value, list) and np.ndim(value)):
            raise _cannot(f"{write(node)!r} stands where one fixed value is needed")
        return value

    def _operate(self, operation: ast.AST, *operands: ast.expr) -> Any:
        values = [_numeric(self._value(operand)) for operand in operands]
        if type(operation) in _LOGIC:
            return _as_condition(_LOGIC[type(operation)], values)
        if type(operation) not in _ARITHMETIC:
            raise _cannot("it has an operator other than + - * / // % ** & | and ~")
        return _ARITHMETIC[type(operation)](*values)

    def _compare(self, node: ast.Compare) -> Any:
        sides = [node.left, *node.comparators]
        if len(sides) > 2:
            raise _cannot("each comparison needs brackets of its own, as in I((a > 0) & (b > 0))")
        if type(node.ops[0]) not in _COMPARISONS:
            raise _cannot("a list of values is tested as in x.isin([1, 2])")
        left, right = map(self._value, sides)
        return _compare(_COMPARISONS[type(node.ops[0])], left, right)

    def _call(self, node: ast.Call) -> Any:
        name = function_name(node.func)
        arguments = node.args
        if name is None and isinstance(node.func, ast.Attribute):
            # A column's method is the function of that name, with the column as its first argument.
            arguments = [node.func.value, *arguments]
            name = f".{node.func.attr}"
        if name is None:
            raise _cannot(f"{write(node.func)!r} is not a function")
        keywords = {str(keyword.arg): keyword.value for keyword in node.keywords}
        method = self._find_function(name)
        try:
            inspect.signature(method).bind(*arguments, **keywords)
        except TypeError as error:
            raise _cannot(f"{name.lstrip('.')}() has the wrong arguments: {error}") from None
        return method(*arguments, **keywords)

    def _find_function(self, name: str) -> Callable[..., Any]:
        """Return a function that takes the arguments' expressions."""
        plain = name.removeprefix("np.").removeprefix(".")
        if name == "I":
            return self._value
        if name == "C":
            return self._categories
        if name in (*_CURVES, "center", "scale"):
            return functools.partial(self._transform, name)
        if plain in _SUMMARIES:
            raise Fault(
                "depends on the other rows, so it would mean something else for new people. Use "
                "center(x) or scale(x), write the number itself, or add the term to X as a column."
            )
        is_method = name.startswith(".") and plain in _METHODS
        if is_method or name in _BARE_FUNCTIONS or name.startswith("np."):
            if plain in ("between", "clip", "digitize", "isin", "round", "where"):
                return getattr(self, f"_{plain}")
            function = getattr(np, plain, None)
            if isinstance(function, np.ufunc) and function.nout == 1 and not function.signature:
                return functools.partial(self._apply, function)
        if name in _ELSEWHERE:
            raise Fault(f"uses {name}(), which has no meaning here. {_ELSEWHERE[name]}.")
        raise Fault(
            f"calls {name.lstrip('.')}(), which is not known. It can use log, exp, sqrt, abs, C, "
            "I, cr, bs, poly, center, scale, and NumPy's functions of single numbers, as in "
            "np.minimum(x, 5). Otherwise add the term to X as a column."
        )

    def _apply(self, function: np.ufunc, *arguments: ast.expr) -> Any:
        if len(arguments) != function.nin:
            takes = count_of(function.nin, "argument")
            raise _cannot(f"{function.__name__}() takes {takes}")
        values = [_numeric(self._value(argument)) for argument in arguments]
        try:
            return function(*values)
        except TypeError:
            raise _cannot(f"{function.__name__}() does not take real numbers") from None

    def _between(self, x: ast.expr, left: ast.expr, right: ast.expr) -> Any:
        value = self._value(x)
        above = _compare(np.greater_equal, value, self._value(left))
        return above & _compare(np.less_equal, value, self._value(right))

    def _clip(self, x: ast.expr, lower: Any = None, upper: Any = None) -> Any:
        values = _numeric(self._value(x))
        for limit, keep in ((lower, np.maximum), (upper, np.minimum)):
            bound = None if limit is None else self._value(limit)
            if bound is not None:
                values = keep(values, _numeric(bound))
        return values

    def _digitize(self, x: ast.expr, bins: ast.expr, right: Any = None) -> Any:
        values = _require_finite(_numeric(self._value(x)))
        return np.digitize(values, self._constant(bins), bool(right and self._constant(right)))

    def _isin(self, x: ast.expr, values: ast.expr) -> Any:
        value = self._value(x)
        wanted = self._constant(values)
        if not isinstance(wanted, list) or not wanted:
            raise _cannot("isin() takes a list of values, as in x.isin([1, 2])")
        return np.any([_compare(np.equal, value, one) for one in wanted], axis=0)

    def _round(self, x: ast.expr, decimals: Any = None) -> Any:
        n_decimals = 0 if decimals is None else int(_numeric(self._constant(decimals)))
        return np.round(_numeric(self._value(x)), n_decimals)

    def _where(self, condition: ast.expr, x: ast.expr, y: ast.expr) -> Any:
        holds = _as_condition(np.not_equal, [_numeric(self._value(condition)), 0.0])
        choices = [self._value(x), self._value(y)]
        kinds = {np.asarray(choice).dtype.kind for choice in choices}
        if kinds not in ({"U"}, {"b"}):
            choices = list(map(_numeric, choices))
        return np.where(holds, *choices)

    def _memory(self) -> State:
        """Return what this call has learned, which it may now fill."""
        if self._n_calls == len(self.learned):
            self.learned.append({})
        self._n_calls += 1
        return self.learned[self._n_calls - 1]

    def _transform(self, name: str, x: ast.expr, *arguments: ast.expr, **keywords: ast.expr) -> Any:
        """Centre or scale some numbers, or make a curve of them, by formulaic's function."""
        values = _require_finite(self._by_row(_numeric(self._value(x))))
        function = TRANSFORMS[name]
        given = {keyword: self._constant(value) for keyword, value in keywords.items()}
        try:
            call = inspect.signature(function).bind(
                values, *map(self._constant, arguments), **given
            )
        except TypeError as error:
            raise _cannot(f"{name}() has the wrong arguments: {error}") from None
        if name == "bs":
            call.arguments.setdefault("extrapolation", "extend")  # as R's does
        sizes = [call.arguments.get("df"), call.arguments.get("degree")]
        if any(isinstance(size, int | float) and size > MAX_COLUMNS for size in sizes):
            raise Fault(f"would have more than {MAX_COLUMNS} columns. A curve seldom needs 5.")

        memory = self._memory()
        try:
            if self._is_learning and name in _SPLINES:
                defaults = {key: one.default for key, one in call.signature.parameters.items()}
                memory["arguments"] = choose_knots(name, defaults | call.arguments)
            call.arguments.update(memory.get("arguments", {}))
            made = function(*call.args, **call.kwargs, _state=memory.setdefault("state", {}))
        except (TypeError, ValueError) as error:
            raise Fault(f"cannot be evaluated. {error}") from None
        if name not in _CURVES:
            return np.asarray(made, dtype=np.float64)
        if name == "poly":
            made = dict(enumerate(np.asarray(made).T, start=1))
        matrix = np.column_stack(list(made.values())).astype(np.float64)
        sums_to_one = memory.setdefault("sums to one", np.allclose(matrix.sum(axis=1), 1))
        if self._is_learning:
            _require_enough_values(values, matrix, sums_to_one)
        label = f"{'poly' if name == 'poly' else 'spline'}({write(x)})"
        pieces = [f"[{piece}]" for piece in made]
        return Numbers(label, matrix, pieces, sums_to_one, is_curve=True)

    def _categories(self, data: ast.expr, contrasts: Any = None, *, levels: Any = None) -> Any:
        """Take any values as categories, with the levels that the fit saw."""
        value = self._value(data)
        if isinstance(value, Categories):
            found = value.levels
            codes = value.codes
        elif isinstance(value, Factor):
            raise _cannot("a curve cannot be taken as categories")
        else:
            distinct, codes = np.unique(_require_finite(self._by_row(value)), return_inverse=True)
            found = list(map(_level_name, distinct.tolist()))

        memory = self._memory()
        if self._is_learning:
            memory["levels"] = found
            if levels is not None:
                memory["levels"] = [found[_find_level(found, one)] for one in self._list(levels)]
        known = memory["levels"]
        places = pd.Index(known).get_indexer(pd.Index(found))[codes]
        if (places < 0).any():
            unseen = [found[code] for code in np.unique(codes[places < 0])]
            raise _cannot(f"it has the values {preview(unseen)} beside the levels {preview(known)}")
        kind, base = self._contrasts(contrasts, known)
        if self._is_learning and isinstance(contrasts, ast.Call):
            self._refuse_unclear_reference(contrasts, known, base)
        return Categories(write(data), places, known, base=base, contrasts=kind)

    def _list(self, node: ast.expr) -> list[Any]:
        items = self._constant(node)
        if not isinstance(items, list) or len(set(map(str, items))) < len(items):
            raise _cannot("`levels` must be a list of different values")
        return items

    def _contrasts(self, node: ast.expr | None, levels: list[str]) -> tuple[str, int]:
        """Read the kind of contrasts, and the place of the reference level."""
        if node is None:
            return "treatment", 0
        arguments = []
        if isinstance(node, ast.Call):
            arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
            node = node.func
        kind = _CONTRASTS.get(function_name(node) or "")
        if kind in ("treatment", "SAS") and len(arguments) == 1:
            return "treatment", _find_level(levels, self._constant(arguments[0]))
        if kind is None or arguments:
            raise _cannot(
                "its contrasts are not known. Use contr.treatment(level), contr.sum, "
                "contr.helmert or contr.poly, or add your own contrasts to X as columns"
            )
        if kind == "SAS":
            return "treatment", len(levels) - 1
        return kind, 0

    def _refuse_unclear_reference(self, call: ast.Call, levels: list[str], base: int) -> None:
        """Refuse an argument that names one level here, where R would choose another."""
        name = function_name(call.func)
        for keyword in call.keywords:
            if keyword.arg not in ("base", "reference"):
                raise _cannot(f"{name}() takes only a level, as in contr.treatment('male')")
        if name not in ("contr.treatment", "contr.SAS"):
            return  # R has no function of that name
        for argument in [*call.args, *(keyword.value for keyword in call.keywords)]:
            number = self._constant(argument)
            if isinstance(number, str):
                continue
            if call.keywords and 1 <= number <= len(levels):
                in_r = int(number) - 1  # R's `base` counts the levels from 1
            elif number == len(levels):
                in_r = 0 if name == "contr.treatment" else len(levels) - 1  # R's `n`
            else:
                continue
            if in_r != base:
                raise Fault(
                    f"has {write(call)}, which names the level {levels[base]!r}, but in R would "
                    f"make {levels[in_r]!r} the reference. Put the level that you mean in quotes, "
                    f"as in contr.treatment({levels[in_r]!r})."
                )


def _numeric(value: Any) -> Any:
    """Return numbers. A condition counts as 0 or 1, so that a sum of conditions is a count."""
    if isinstance(value, Categories):
        raise _cannot(
            f"{value.label!r} holds categories, and not numbers. Compare it with a level, as in "
            "I(x == 'a'), or make the column numeric"
        )
    if isinstance(value, Factor):
        raise _cannot("a curve has several columns, and so must be a factor by itself")
    if isinstance(value, list) or np.asarray(value).dtype.kind not in "biuf":
        raise _cannot("it has text or a list where a number is needed")
    return np.asarray(value, dtype=np.float64)


def _require_finite(values: Array) -> Array:
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise Fault(
            "is NaN or infinite in some rows, as the logarithm of 0 is. Correct those values, or "
            "change the term, as in log(x + 1)."
        )
    return values


def _require_enough_values(values: Floats, pieces: Floats, sums_to_one: bool) -> None:
    """Refuse a curve that the fit's values cannot settle."""
    n_needed = pieces.shape[1] if sums_to_one else pieces.shape[1] + 1
    if len(np.unique(values)) < n_needed or not pieces.any(axis=0).all():
        raise Fault(
            "has too few different values for so many pieces, in all or between its knots. Lower "
            "its `df` or `degree`, give it fewer `knots`, or take the values as categories by C(x)."
        )


def _as_condition(test: Callable[..., Any], values: Sequence[Any]) -> Any:
    """Test some numbers. NaN would pass as true or false in silence, so it is refused."""
    if any(np.isnan(value).any() for value in values):
        raise Fault(
            "tests a value that is NaN in some rows, as the logarithm of a negative number is. "
            "Correct those values, or change the term."
        )
    return test(*values)


def _compare(test: Callable[..., Any], left: Any, right: Any) -> Any:
    if not isinstance(left, Categories) and not isinstance(right, Categories):
        return _as_condition(test, [_numeric(left), _numeric(right)])
    column = left if isinstance(left, Categories) else right
    if test not in (np.equal, np.not_equal) and not column.order:
        raise _cannot(
            f"the categories of {column.label!r} have no order. Make it an ordered categorical, "
            "or list the levels, as in x.isin(['a', 'b'])"
        )
    return test(_places(left, column), _places(right, column))


def _places(value: Any, column: Categories) -> Any:
    """Find a level's place, or each row's, among all the levels of a column."""
    levels = list(column.order or column.levels)
    if not isinstance(value, Categories):
        if isinstance(value, Factor | list) or np.ndim(value):
            raise _cannot(f"{column.label!r} holds categories, and is compared with numbers")
        return _find_level(levels, np.asarray(value).item())
    if tuple(value.order) != tuple(column.order) or not set(value.levels) <= set(levels):
        raise _cannot(f"{column.label!r} and {value.label!r} have different levels")
    return np.array(list(map(levels.index, value.levels)))[value.codes]


def _find_level(levels: list[str], wanted: Any) -> int:
    """Find a level by its text, or by the number that it stands for."""
    spellings = [wanted]
    if wanted in (0, 1):
        spellings += [int(wanted), bool(wanted)]
    for spelling in spellings:
        with suppress(KeyError):
            return levels.index(find_label(spelling, levels, "level"))
    raise _cannot(f"{wanted!r} is not among the levels, which are {preview(levels, 12)}")


def _level_name(value: Any) -> str:
    """Write a value as it was typed, so that different numbers never look alike."""
    return str(canonical(value))
