"""What each of a model's ratios compares, where it holds, and whether it may be shown."""

import re
from typing import NamedTuple

import pandas as pd

from ..._data.coding import Coefficient
from ..._data.terms import Terms
from ..._regression.model import CoxModel
from ..._regression.predictors import list_levels
from ..._utils.typing import Positions
from ..._utils.validation import join_words
from .wording import BY, MIN_PEOPLE, Wording, split_outside_brackets


class Row(NamedTuple):
    """One coefficient, as the page shows it."""

    name: str
    caption: str
    condition: str  # under which its ratio holds, if another term reads the same column
    is_withheld: bool

    @property
    def label(self) -> str:
        """Its caption, with any condition."""
        return f"{self.caption}, {self.condition}" if self.condition else self.caption


def describe_rows(model: CoxModel, people: Positions, words: Wording) -> list[Row]:
    """Describe each coefficient; `people` has a code for the person in each of the model's rows."""
    terms = model.terms
    of_few = {
        place
        for level in list_levels(model.coded, terms, model.values)
        if 0 < len(pd.unique(people[level.members])) < MIN_PEOPLE
        for place in level.terms
    }
    return [
        Row(one.name, _caption(terms, one, words), _condition(terms, one, words), place in of_few)
        for place, one in enumerate(terms.coefficients)
    ]


def name_term(terms: Terms, term: str, words: Wording) -> str:
    """Name a whole term, which may have several coefficients."""
    return f" {BY} ".join(map(words.expression, _factors(terms, term)))


def _factors(terms: Terms, term: str) -> list[str]:
    return [term] if terms.formula is None else split_outside_brackets(term, ":")


def _reference(terms: Terms, factor: str) -> str:
    return next((one.reference for one in terms.coefficients if one.term == factor), "")


def _pieces(terms: Terms, coefficient: Coefficient) -> dict[str, str]:
    """Split a coefficient's name by its factors, as a level can have a colon of its own."""
    factors = _factors(terms, coefficient.term)
    found = re.fullmatch(":".join(f"({re.escape(one)}.*?)" for one in factors), coefficient.name)
    return dict(zip(factors, found.groups(), strict=True)) if found else {}


def _caption(terms: Terms, coefficient: Coefficient, words: Wording) -> str:
    pieces = list(_pieces(terms, coefficient).values())
    if len(pieces) > 1:
        return words.product(pieces)
    return words.term(coefficient.name, coefficient.reference)


def _condition(terms: Terms, own: Coefficient, words: Wording) -> str:
    """Say where a ratio holds: a part of an interaction, only where the other parts are 0."""
    factors = set(_factors(terms, own.term))
    baselines = {}
    fixed = {}
    for other in terms.coefficients:
        others = _factors(terms, other.term)
        shares_column = set(own.sources) & set(other.sources)
        if factors < set(others):
            for factor in others:
                if factor not in factors:
                    baselines[factor] = _baseline(terms, other, factor, words)
        elif len(factors) == len(others) == 1 and other.term != own.term and shares_column:
            fixed[other.term] = words.expression(other.term)
    said = [f"where {join_words(list(baselines.values()))}"] if baselines else []
    said += [f"with {join_words(list(fixed.values()))} held fixed"] if fixed else []
    return ", ".join(said)


def _baseline(terms: Terms, product: Coefficient, factor: str, words: Wording) -> str:
    """Say at which value of one of its factors a product drops out."""
    caption = words.expression(factor)
    if reference := _reference(terms, factor):
        return f"{caption} is {words.level(factor, reference)}"
    if _pieces(terms, product).get(factor) != factor:
        return f"{caption} is at its baseline"
    return f"{caption} is {words.level(factor, 0)}"
