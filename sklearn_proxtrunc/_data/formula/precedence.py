"""Refusing operators that R would group in one way, and formulaic or Python in another.

The parsers forget brackets, so this reads the text. It sees one pair of brackets at a time, in
outline: "x" stands for any operand, "^" for a power, "<" for a comparison, and "%" for // too.
"""

import re
from collections.abc import Iterator

from .parsing import TEXT_OR_QUOTED_NAME

_OUTLINE = {
    r"(\d\.?[eE][-+]\d|[\w.])+": "x",
    r"\s": "",
    r"\*\*": "^",
    r"//": "%",
    r"[<>=!]=|>": "<",
}
_OPERAND = r"[-+~]*x+([:^][-+~]*x+)*"  # with whatever binds to it more tightly than * does

_BETWEEN_TERMS = {
    r"%[^x%]+%": (
        "has an operator such as %/% between terms, where only %in% has a meaning. Put arithmetic "
        "inside I(), as in I(a // b)"
    ),
    rf"[*/]{_OPERAND}%": (
        "has %in% after * or /, and programs disagree on which comes first. Write a * (b %in% c), "
        "as R reads it, or else (a * b) %in% c"
    ),
    r"(?!\+\+)[-+*/:^%][-+]": (
        "has a sign straight after another operator, and programs disagree on what that means. "
        "Write one operator between terms, as in a * b - a:b"
    ),
}
_INSIDE_FUNCTIONS = {
    r"<[^,]*[&|]|[&|][^,]*<": (
        "has a comparison beside & or |, and R and Python disagree on which comes first. Give each "
        "comparison brackets of its own, as in I((a > 0) & (b > 0))"
    ),
    rf"~{_OPERAND}[-+*/%<]": (
        "has ~ before arithmetic or a comparison, and R and Python disagree on how much it "
        "negates. Give what is negated brackets of its own, as in I((~a) * b) or I(~(a > b))"
    ),
    rf"[*/]{_OPERAND}%": (
        "has % or // after * or /, and R and Python disagree on which comes first. Write "
        "a * (b % c), as R reads it, or else (a * b) % c"
    ),
}


def refuse_unclear_precedence(formula: str) -> None:
    """Refuse a formula that parses, but that needs more brackets to have one meaning."""
    for outline, is_inside_function in _outlines(formula):
        faults = _INSIDE_FUNCTIONS if is_inside_function else _BETWEEN_TERMS
        for pattern, fault in faults.items():
            if re.search(pattern, outline):
                raise ValueError(f"The formula {formula!r} {fault}.")


def _outlines(formula: str) -> Iterator[tuple[str, bool]]:
    """Outline each pair of brackets and then the whole, and say which are inside a function."""
    text = TEXT_OR_QUOTED_NAME.sub("x", formula)
    for pattern, sign in _OUTLINE.items():
        text = re.sub(pattern, sign, text)
    outlines = [""]
    inside_function = [False]
    for sign in text:
        if sign in "([{":
            # formulaic reads {a + b} as I(a + b).
            opens_function = outlines[-1].endswith("x") or sign == "{"
            inside_function.append(inside_function[-1] or opens_function)
            outlines.append("")
        elif sign in ")]}":
            yield outlines.pop(), inside_function.pop()
            outlines[-1] += "x"
        else:
            outlines[-1] += sign
    yield outlines[0], False
