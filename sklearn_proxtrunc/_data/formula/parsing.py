"""Reading a formula into its terms. formulaic parses it, and nothing in it is ever run."""

import ast
import copy
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from ..._utils.validation import preview, suggest
from ..coding import MAX_COLUMNS

TEXT_OR_QUOTED_NAME = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`([^`]*)`""")
_COLOURS = re.compile(r"\x1b\[[\d;]*m|[⧛⧚]")
_MODULES = ("np", "contr")
_MAX_TERMS = 4 * MAX_COLUMNS  # on the way to the model, as some may yet be removed

Term = tuple[str, ...]  # the keys of the factors that it multiplies


class Formula(NamedTuple):
    """A formula's terms, with main effects first, and the expression of each of their factors.

    In the expressions, a `Name` holds a column's name exactly as it was typed.
    """

    terms: list[Term]
    factors: dict[str, ast.expr]


def parse(formula: str) -> Formula:
    """Read the right-hand side of a formula, and refuse what would be misread."""
    reader = _Reader(formula)
    terms = sorted(reader.read(), key=len)
    used = dict.fromkeys(key for term in terms for key in term)
    return Formula(terms, {key: reader.factors[key] for key in used})


class _Reader:
    """Expands a formula's operators, as R does, into a list of terms."""

    def __init__(self, formula: str) -> None:
        self.factors: dict[str, ast.expr] = {}
        self._formula = formula
        # Whatever is in quotes or backticks goes through the parser as an identifier that nothing
        # else can be, so that no sign inside it is taken for the formula's own.
        self._prefix = "column"
        while self._prefix in formula:
            self._prefix += "x"
        self._quoted: dict[str, ast.expr] = {}

    def read(self) -> list[Term]:
        try:
            plain = TEXT_OR_QUOTED_NAME.sub(self._stand_in, self._formula)
            tree = DefaultFormulaParser(include_intercept=False).get_ast(plain)
            return [] if tree is None else self._terms(tree, is_outermost=True)
        except (FormulaicError, SyntaxError) as error:
            first_line = _COLOURS.sub("", getattr(error, "msg", str(error))).partition("\n")[0]
            reason = first_line.partition(". ")[0].rstrip(". ")
            for stand_in, quoted in self._quoted.items():
                reason = reason.replace(stand_in, write(quoted))
            raise self._refusal(
                f"cannot be read: {reason}. List the terms as in 'x * sex + log(dose)', and put "
                "backticks around a name that has spaces or signs, or is one of Python's keywords"
            ) from None

    def _stand_in(self, match: re.Match[str]) -> str:
        stand_in = f"{self._prefix}{len(self._quoted)}_"
        if match[1] is None:
            self._quoted[stand_in] = ast.Constant(ast.literal_eval(match[0]))
        else:
            self._quoted[stand_in] = ast.Name(match[1])
        return stand_in

    def _refusal(self, fault: str) -> ValueError:
        return ValueError(f"The formula {self._formula!r} {fault}.")

    def _terms(self, node: Any, *, is_outermost: bool = False) -> list[Term]:
        """Expand a part of the formula. Only its outermost sum may name the intercept."""
        if not hasattr(node, "operator"):
            if is_outermost and _is_one(node):
                return []
            return [(self._factor(node),)]

        symbol = node.operator.symbol
        if symbol in ("~", "|"):
            raise ValueError(
                f"`formula` is only the right-hand side, such as 'x * sex'; got {self._formula!r}. "
                "The outcome comes from `y`, and baselines from `stratify`. A condition goes "
                "inside I(), as in I((a > 0) | (b > 0))."
            )
        if symbol == "+":
            parts = [self._terms(part, is_outermost=is_outermost) for part in _summands(node)]
            return self._distinct(itertools.chain(*parts))
        if symbol == "-":
            return self._remove(node.args, is_outermost)
        if symbol in ("**", "^"):
            return self._power(*node.args)
        if symbol not in (":", "*", "/", "in"):
            raise self._refusal(f"uses {symbol!r}, which has no meaning here. Name each term")

        left, right = map(self._terms, node.args)
        if symbol == ":":
            return self._cross(left, right)
        if symbol == "*":
            return self._distinct([*left, *right, *self._cross(left, right)])
        if symbol == "in":
            return self._cross(left, [_union(*right)])
        return self._distinct([*left, *self._cross([_union(*left)], right)])

    def _factor(self, token: Any) -> str:
        expression: ast.expr
        if token.kind.value == "python":
            expression = ast.parse(token.token, mode="eval").body
        elif re.fullmatch(r"[\d.]+(e\d+)?", token.token):
            raise self._refusal(
                f"has {token.token} where a term should be. Outside a function, + - * / and ** "
                "combine terms, and do no arithmetic. Put arithmetic inside I(), as in I(age - 50)"
            )
        else:
            expression = ast.Name(token.token)
        expression = _Unquoted(self._quoted).visit(expression)
        if isinstance(expression, ast.Constant):
            raise self._refusal(
                f"has {write(expression)} where a term should be. A column's name goes in "
                "backticks, and not in quotes"
            )
        key = ast.dump(expression)
        self.factors[key] = expression
        return key

    def _remove(self, operands: Sequence[Any], is_outermost: bool) -> list[Term]:
        *minuend, subtrahend = operands
        if is_outermost and _is_one(subtrahend):
            raise self._refusal(
                "removes the intercept, but a Cox model's baseline always takes its place. Leave "
                "out the '- 1' or the '0 +'. To subtract a number, write it as in I(age - 1)"
            )
        terms = self._terms(minuend[0], is_outermost=is_outermost) if minuend else []
        removed = set(map(frozenset, self._terms(subtrahend)))
        kept = [term for term in terms if frozenset(term) not in removed]
        if len(kept) == len(terms):
            raise self._refusal(
                "removes a term that it does not have. To subtract one column from another, write "
                "it as in I(a - b)"
            )
        return kept

    def _power(self, base: Any, exponent: Any) -> list[Term]:
        terms = self._terms(base)
        order = getattr(exponent, "token", "")
        if len(terms) < 2 or not order.isdigit() or int(order) < 1:
            raise ValueError(
                f"In the formula {self._formula!r}, a power crosses terms with one another, as in "
                "(a + b + c)**2, and does no arithmetic. For a square, write I(x**2)."
            )
        crossed = terms
        for _ in range(min(int(order), len(terms)) - 1):
            crossed = self._cross(crossed, terms)
        return crossed

    def _cross(self, left: Sequence[Term], right: Sequence[Term]) -> list[Term]:
        return self._distinct(_union(first, second) for first in left for second in right)

    def _distinct(self, terms: Iterable[Term]) -> list[Term]:
        found: dict[frozenset[str], Term] = {}
        for term in terms:
            found.setdefault(frozenset(term), term)
            if len(found) > _MAX_TERMS:
                raise self._refusal(
                    f"makes over {_MAX_TERMS:,} terms, and the limit is {MAX_COLUMNS}. Cross fewer "
                    "columns, or only in pairs, as in (a + b + c)**2"
                )
        return list(found.values())


def _summands(node: Any) -> list[Any]:
    """List the parts of a sum. The parser nests it to the left, too deeply to recurse on."""
    later = []
    while hasattr(node, "operator") and node.operator.symbol == "+":
        later += node.args[:0:-1]
        node = node.args[0]
    return [node, *reversed(later)]


def _union(*terms: Term) -> Term:
    return tuple(dict.fromkeys(itertools.chain(*terms)))


def _is_one(node: Any) -> bool:
    return getattr(node, "token", None) == "1"


class _Unquoted(ast.NodeTransformer):
    """Puts back what was in quotes or backticks, and reads Q('name') as that column."""

    def __init__(self, quoted: dict[str, ast.expr]) -> None:
        self._quoted = quoted

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._quoted.get(node.id, node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match self.generic_visit(node):
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                return ast.Name(name)
        return node


def function_name(function: ast.expr) -> str | None:
    """Name a function or a constant, such as "log" or "np.log"; a column's method has no name."""
    match function:
        case ast.Name(id=name):
            return name
        case ast.Attribute(value=ast.Name(id=module), attr=name) if module in _MODULES:
            return f"{module}.{name}"
    return None


def columns_in(node: ast.AST) -> Iterator[str]:
    """Yield the names that an expression reads as columns, and not as functions or contrasts."""
    match node:
        case ast.Name(id=name):
            yield name
        case ast.Attribute() if function_name(node) is None:
            yield ast.unparse(node)  # a name with a full stop, which needed backticks
        case ast.Attribute():
            return
        case ast.Call(func=function, args=arguments, keywords=keywords):
            if isinstance(function, ast.Attribute) and function_name(function) is None:
                yield from columns_in(function.value)
            if function_name(function) == "C":
                arguments = arguments[:1]
                keywords = [one for one in keywords if one.arg == "data"]
            for argument in [*arguments, *keywords]:
                yield from columns_in(argument)
        case _:
            for child in ast.iter_child_nodes(node):
                yield from columns_in(child)


def columns_used(formula: str, available: Sequence[str]) -> list[str]:
    """List the columns that a formula reads, and refuse any name that is not known."""
    factors = parse(formula).factors.values()
    used = list(dict.fromkeys(name for factor in factors for name in columns_in(factor)))
    for name in used:
        if name not in available:
            raise ValueError(
                f"The formula names {name!r}, which is not a column of X.{suggest(name, available)}"
                f" The columns are {preview(available, 12)}. Put backticks around a name that has "
                "spaces or signs."
            )
    return used


class _WithoutModule(ast.NodeTransformer):
    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if function_name(node) == f"np.{node.attr}":
            return ast.Name(node.attr)
        return self.generic_visit(node)


def write(expression: ast.expr) -> str:
    """Write an expression for a reader, with no backticks and no "np."."""
    return ast.unparse(_WithoutModule().visit(copy.deepcopy(expression)))
