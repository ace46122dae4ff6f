"""The columns that a formula's terms make: as many as the model needs, and none twice."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from ..._utils.typing import Floats, State
from ..coding import MAX_COLUMNS, CodedColumns, Coefficient, by_column
from .evaluation import Evaluator
from .factors import Categories, Columns, Factor
from .parsing import Formula, columns_in, parse
from .precedence import refuse_unclear_precedence

# A block is the product of some factors' columns. It names each by its place, with its coding.
Block = list[tuple[int, str]]


def learn(
    formula: str, coded: CodedColumns, stratifiers: Sequence[str]
) -> tuple[list[Coefficient], State]:
    """Describe a formula's coefficients, and return as plain data all that they learned."""
    parsed = parse(formula)
    refuse_unclear_precedence(formula)
    factors, learned = _evaluate(parsed, coded, [])
    place_of = {key: place for place, key in enumerate(parsed.factors)}
    sources = [tuple(columns_in(expression)) for expression in parsed.factors.values()]
    of_strata = {place for place, own in enumerate(sources) if set(own) <= set(stratifiers)}

    terms = [tuple(map(place_of.__getitem__, term)) for term in parsed.terms]
    spanned: set[frozenset[int]] = {frozenset()}  # the baseline hazard holds any constant
    blocks = [_code_term(term, factors, spanned, of_strata) for term in terms]
    all_blocks = [block for own in blocks for block in own]
    _require_few(sum(_count_columns(block, factors) for block in all_blocks))
    _refuse_ambiguous(terms, factors)

    coefficients = []
    for term, own in zip(terms, blocks, strict=True):
        label = ":".join(factors[place].label for place in term)
        reference = factors[term[0]].reference if len(term) == 1 else ""
        read = tuple(dict.fromkeys(name for place in term for name in sources[place]))
        is_curve = any(factors[place].is_curve for place in term)
        for block in own:
            names = _multiply(block, factors).names
            coefficients += [Coefficient(name, label, reference, read, is_curve) for name in names]
    return coefficients, {"learned": learned, "blocks": all_blocks}


def expand(formula: str, coded: CodedColumns, state: State) -> Floats:
    """Make a formula's columns for some rows, with what it has learned."""
    factors, _ = _evaluate(parse(formula), coded, state["learned"])
    return np.hstack([_multiply(block, factors).values for block in state["blocks"]])


def _evaluate(
    parsed: Formula, coded: CodedColumns, learned: list[State]
) -> tuple[list[Factor], list[State]]:
    evaluator = Evaluator(_with_own_types(coded), len(coded.values), learned)
    return list(map(evaluator.factor, parsed.factors.values())), evaluator.learned


def _with_own_types(coded: CodedColumns) -> dict[str, Any]:
    """Give each validated column its own type again: numbers, booleans or categories."""
    coding = coded.coding
    orders = dict(coding.orders)
    columns: dict[str, Any] = {}
    for name, levels, values in by_column(coded):
        if levels is not None:
            columns[name] = Categories(name, values, list(levels), orders.get(name, ()))
        elif name not in coding.booleans:
            columns[name] = values
        elif np.isin(values, [0, 1]).all():
            columns[name] = values == 1
        else:
            raise ValueError(
                f"The column {name!r} was true or false in `fit`. Pass those here too."
            )
    return columns


def _code_term(
    term: Sequence[int],
    factors: Sequence[Factor],
    spanned: set[frozenset[int]],
    of_strata: set[int],
) -> list[Block]:
    """Choose the columns that a term adds to those before it, and note what is then `spanned`.

    A factor whose columns add up to 1 is the constant, together with its reduced columns. So a
    term is a sum of parts, one for each subset of such factors, and needs only the new parts.
    """
    reducible = [place for place in term if factors[place].sums_to_one]
    always = frozenset(term) - set(reducible)
    _require_few(math.prod(factors[place].width for place in term if place not in of_strata) - 1)
    parts = _parts(term, reducible)
    new = [part for part in parts if part not in spanned]
    spanned.update(parts)

    # The strata's own baselines hold any part that reads only their columns. If that is the whole
    # term it is kept, so that the model refuses it by name.
    is_nested = not set(term) <= of_strata and any(part <= of_strata for part in new)
    if is_nested:
        new = [part for part in new if not part <= of_strata]

    blocks = []
    for reduced, full in _merge_parts(new):
        block = []
        for place in term:
            if place in full or place in always:
                block.append((place, "full"))
            elif place in reduced and is_nested and place not in of_strata:
                block.append((place, "but the last"))  # it is the one that R finds redundant
            elif place in reduced:
                block.append((place, "reduced"))
        blocks.append(block)
    return blocks


def _parts(term: Sequence[int], optional: Sequence[int]) -> list[frozenset[int]]:
    """List a term with each subset of some of its factors, from none of them to all."""
    always = frozenset(term) - set(optional)
    return [
        always.union(subset)
        for size in range(len(optional) + 1)
        for subset in combinations(optional, size)
    ]


def _refuse_ambiguous(terms: Sequence[Sequence[int]], factors: Sequence[Factor]) -> None:
    """Refuse a formula such as x:z + x:sex, for which R would fit a smaller model.

    R leaves out a level if the rest of the term stands anywhere inside an earlier one, even where
    that does not make the level redundant.
    """
    in_r = {frozenset[int]()}
    wanted = []
    for index, term in enumerate(terms):
        categories = [place for place in term if isinstance(factors[place], Categories)]
        in_full = [
            place
            for place in categories
            if not any(set(term) - {place} <= set(earlier) for earlier in [(), *terms[:index]])
        ]
        in_r.update(_parts(term, in_full))
        wanted += [(term, part) for part in _parts(term, categories)]
    for term, part in wanted:
        if part not in in_r:
            label = ":".join(factors[place].label for place in term)
            lacking = ":".join(factors[place].label for place in term if place in part)
            raise ValueError(
                f"The formula has {label!r} without {lacking!r}, and programs disagree on what "
                "that means. Add the second term too."
            )


def _merge_parts(parts: Sequence[frozenset[int]]) -> list[tuple[frozenset[int], frozenset[int]]]:
    """Join each part with one that lacks one of its factors, which is then coded in full.

    Return the factors of each joined part that are as they were, and those that are now full.
    """
    merged: list[tuple[frozenset[int], frozenset[int]]] = []
    for kept in parts:
        full: frozenset[int] = frozenset()
        while partners := [
            other
            for other, its in merged
            if its == full and other < kept and len(kept - other) == 1
        ]:
            merged.remove((partners[0], full))
            full |= kept - partners[0]
            kept = partners[0]
        merged.append((kept, full))
    return merged


def _count_columns(block: Block, factors: Sequence[Factor]) -> int:
    widths = [factors[place].width - (coding != "full") for place, coding in block]
    return math.prod(widths)


def _require_few(n_columns: int) -> None:
    if n_columns > MAX_COLUMNS:
        raise ValueError(
            f"The formula would make {n_columns:,} terms or more, and the limit is {MAX_COLUMNS}. "
            "Cross fewer columns, and merge rare categories. For many sites or matched sets, use "
            "`stratify`."
        )


def _multiply(block: Block, factors: Sequence[Factor]) -> Columns:
    """Multiply out a block's columns. Its first factor varies fastest, as in R."""
    parts = []
    for place, coding in block:
        factor = factors[place]
        if factor.sums_to_one and factor.width < 2:
            raise ValueError(
                f"The term {factor.label!r} is the same for everyone, so it has no hazard ratio. "
                "Leave it out of the model."
            )
        parts.append(factor.columns(coding))
    names, values = parts[0]
    for part in parts[1:]:
        names = [f"{first}:{second}" for second in part.names for first in names]
        with np.errstate(invalid="ignore"):  # values that are not finite are reported by name
            values = (part.values[:, :, None] * values[:, None, :]).reshape(len(values), len(names))
    return Columns(names, values)
