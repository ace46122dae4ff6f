"""The page's words: the user's captions and units, no code, and nothing that is one person's."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import pandas as pd

from ..._data.labels import canonical, label_text, list_causes
from ..._data.table import clean_text
from ..._inference.request import Request
from ..._utils.validation import ROW_POINTER, distinct_texts, suggest
from ..robustness_result import VARIANT_NAMES

MIN_PEOPLE = 5  # the page shows no figure of fewer
BY = "\N{MULTIPLICATION SIGN}"  # between the parts of an interaction
_WITHHELD = "[withheld]"
_MAX_LEVELS = 10  # a number is shown as a level only in a column with few values
_QUOTED = r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")(?!\w)"""
_FIRST_SENTENCE = re.compile(rf"(?:{_QUOTED}|.)*?(?:\.(?=\s+[A-Z`])|$)", re.DOTALL)
_CLASS_NAME = r"\b(?:[A-Z]+[a-z]+){2,}\b|\b[A-Z]{2,}[A-Z][a-z]+\b"
_IN_WORDS = {
    "EntryCoxEstimator": "the entry model",
    "KMEstimator": "Kaplan-Meier",
    "NaiveEstimator": "the naive estimator",
    "PLEstimator": "the usual method",
    "PEBEstimator": "PEB",
    "PQBEstimator": "PQB",
    "IPQWEstimator": "IPQW",
}


def in_words(code: str) -> str:
    """Spell out a class's or a parameter's name, as "standard scaler" or "max steps"."""
    if code in _IN_WORDS:
        return _IN_WORDS[code]
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", code)
    return " ".join(word if word.isupper() else word.lower() for word in words)


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """Split at one character, except within brackets or quotes."""
    pieces = [""]
    depth = 0
    for token in re.findall(rf"{_QUOTED}|`[^`]*`|.", text, re.DOTALL):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == separator and not depth:
            pieces.append("")
        else:
            pieces[-1] += token
    return pieces


def _key(value: Any) -> str:
    """Spell a level so that 1, 1.0, "1.0" and True are one."""
    text = clean_text(label_text(canonical(value)))
    with suppress(ValueError):
        return f"{float({'True': '1', 'False': '0'}.get(text, text)):.15g}"
    return text


class Wording:
    """How the page calls columns, levels, groups and times."""

    def __init__(self, request: Request, by: Any, labels: Any, time_unit: Any) -> None:
        table = request.own_columns
        self._values = {
            table.label(place): table.column(place)[0] for place in range(table.n_columns)
        }
        self._people = request.people
        self._causes = list_causes(request.cohort)
        self._lone: dict[str, set[str]] = {}
        known = dict(self._values)
        if request.cohort.causes is not None:
            known.setdefault("cause", request.cohort.causes)
        if isinstance(getattr(by, "name", None), str):
            known.setdefault(by.name, by)
        self._columns, self._levels = _read_labels(labels, known)
        if time_unit is not None and not isinstance(time_unit, str):
            raise TypeError(f"`time_unit` must be text, such as 'years of age'; got {time_unit!r}.")
        self._unit = (time_unit or "").strip()

    def column(self, name: str) -> str:
        """Return a column's caption."""
        return self._columns.get(name, name)

    def level(self, column: str, value: Any) -> str:
        """Return a level's caption."""
        if (column, _key(value)) in self._levels:
            return self._levels[column, _key(value)]
        if _key(value) in self._held_by_one(column):
            return _WITHHELD
        return re.sub(r"^(-?\d+)\.0$", r"\1", label_text(value))

    def cause(self, label: Any) -> str:
        """Return a cause's caption."""
        return self._levels.get(("cause", _key(label)), label_text(label))

    def group(self, grouped: Request, label: str) -> str:
        """Name a group. A bare number says nothing, so it comes with its column."""
        columns = grouped.named_columns(grouped.by) or [grouped.named_groups]
        parts = label.split(", ") if len(columns) > 1 else [label]
        if len(parts) != len(columns):
            return label
        names = []
        for column, part in zip(columns, parts, strict=True):
            name = self.level(column, part)
            is_bare = re.fullmatch(r"[-\d.]+|True|False", name)
            names.append(f"{self.column(column) or 'Group'} = {name}" if is_bare else name)
        return ", ".join(names)

    def grouping(self, grouped: Request) -> str:
        """Say what the groups are of."""
        columns = grouped.named_columns(grouped.by) or [grouped.named_groups or "group"]
        return " and ".join(map(self.column, columns))

    def term(self, name: str, reference: str = "") -> str:
        """Name a model's coefficient, as "Light chains: high against normal"."""
        pieces = split_outside_brackets(name, ":")
        if len(pieces) > 1 and not reference and all(map(self._names_a_column, pieces)):
            return self.product(pieces)
        caption, level = self._caption_and_level(name, reference)
        return f"{caption}: {level}" if level else caption

    def product(self, pieces: Sequence[str]) -> str:
        """Name an interaction's coefficient, with each part's level in brackets."""
        parts = map(self._caption_and_level, pieces)
        return f" {BY} ".join(
            f"{caption} ({level})" if level else caption for caption, level in parts
        )

    def expression(self, text: str) -> str:
        """Put captions in the place of the columns in a piece of a formula."""
        text = text.replace("`", "")
        if text in self._values or not self._columns:
            return self.column(text)
        columns = "|".join(map(re.escape, sorted(self._columns, key=len, reverse=True)))
        return re.sub(rf"(?<!\w)({columns})(?!\w)", lambda found: self.column(found[0]), text)

    def _names_a_column(self, text: str) -> bool:
        return any(column in text for column in self._values)

    def _caption_and_level(self, name: str, reference: str = "") -> tuple[str, str]:
        name = name.replace("`", "")
        for column in sorted(self._values, key=len, reverse=True):
            if name == column and {(column, "0"), (column, "1")} <= set(self._levels):
                name = f"{column}=1"
                reference = "0"
            if name.startswith(f"{column}="):
                against = f" against {self.level(column, reference)}" if reference else ""
                return self.column(column), self.level(column, name[len(column) + 1 :]) + against
        return self.expression(name) + (f" against {reference}" if reference else ""), ""

    @property
    def time_heading(self) -> str:
        """The heading of a column or an axis of times."""
        return f"Time ({self._unit})" if self._unit else "Time"

    @property
    def length_unit(self) -> str:
        """The unit of a length of time, which for "years of age" is "years"."""
        return re.split(r" (?:of|since|from|after) ", self._unit)[0]

    def times(self, values: Sequence[float]) -> str:
        """Write some times, as "4 and 8 weeks" or "time 4"."""
        *first, last = (distinct_texts(values)[value] for value in values)
        listed = f"{', '.join(first)} and {last}" if first else last
        if self._unit:
            return f"{listed} {self._unit}"
        return f"times {listed}" if first else f"time {listed}"

    def length(self, value: float) -> str:
        """Write a length of time."""
        unnamed = "unit of time" if value == 1 else "units of time"
        return f"{value:g} {self.length_unit or unnamed}"

    def finding(self, message: str) -> str:
        """Turn a message for the console into one for the page.

        Its first sentence says what is wrong, and the rest is advice for the programmer.
        """
        first = _FIRST_SENTENCE.match(message)
        assert first is not None
        return self.plain(first[0])

    def plain(self, text: str) -> str:
        """Put captions and words in the place of code, and take out whatever points to a person."""
        text = re.sub(rf"{_QUOTED}|`[^`]*`|{_CLASS_NAME}", self._reword, ROW_POINTER.sub("", text))
        text = re.sub(
            r"\b(start_time|entry_lag)=", lambda found: f"a {in_words(found[1])} of ", text
        )
        for cause in self._causes:
            text = re.sub(
                rf"\bcause {re.escape(label_text(cause))}(?=[):])",
                f"cause “{self.cause(cause)}”".replace("\\", r"\\"),
                text,
            )
        text = re.sub(r"\bproduct-limit\b", "the usual method", text)
        # The checks' messages give these lengths of time as bare numbers.
        lengths = r"(?<=first )[\d.e+-]+(?= after entry)|(?<=one SD \()[\d.e+-]+(?=\) later)"
        text = re.sub(lengths, lambda found: self.length(float(found[0])), text)
        if self._unit:
            times = r"\b(at|until|before|past|to|from) time (\d+(?:\.\d+)?)"
            text = re.sub(
                times,
                lambda found: f"{found[1]} {found[2]} {self._unit}",
                text,
                flags=re.IGNORECASE,
            )
        return text[:1].upper() + text[1:]

    def _reword(self, found: re.Match[str]) -> str:
        token = found[0]
        if token.startswith("`"):
            return in_words(token)
        if token[0] not in "'\"":
            return self.column(token) if token in self._values else in_words(token)
        text = token[1:-1]
        if text in VARIANT_NAMES and text not in self._values:
            return f"“{VARIANT_NAMES[text].lower()}”"
        is_private = text not in self._values and any(
            _key(text) in self._held_by_one(column)
            for column, values in self._values.items()
            if values.dtype == object
        )
        return _WITHHELD if is_private else f"“{self.term(text)}”"

    def _held_by_one(self, column: str) -> set[str]:
        """Find the levels of a column that only one person has."""
        if column not in self._lone and column in self._values:
            values = pd.Series(self._values[column]).dropna()
            texts = values.astype(str)
            if self._values[column].dtype != object and values.nunique() > _MAX_LEVELS:
                texts = texts[:0]
            held = pd.DataFrame({"text": texts, "person": self._people[texts.index]})
            counts = held.drop_duplicates()["text"].value_counts()
            self._lone[column] = set(map(_key, counts.index[counts == 1]))
        return self._lone.get(column, set())


def _read_labels(
    labels: Any, known: Mapping[str, Any]
) -> tuple[dict[str, str], dict[tuple[str, str], str]]:
    """Validate the captions, and split them into the columns' and the levels'."""
    if labels is not None and not isinstance(labels, Mapping):
        raise TypeError(
            "`labels` must be a dict, such as {'sbp': 'Blood pressure', ('sex', 'F'): 'Women'}; "
            f"got a {type(labels).__name__}."
        )
    columns = {}
    levels = {}
    for key, caption in (labels or {}).items():
        is_level = isinstance(key, tuple) and len(key) == 2
        name = key[0] if is_level else key
        name = f"x{name}" if isinstance(name, int) else name
        if name not in known:
            raise ValueError(
                f"`labels` names the column {name!r}, which X does not have."
                + suggest(str(name), known)
            )
        if not isinstance(caption, str):
            raise TypeError(
                f"The caption of {key!r} must be text; got {caption!r}. A level's key is the pair "
                f"({name!r}, value)."
            )
        if not is_level:
            columns[name] = caption
            continue
        present = set(map(_key, pd.Series(known[name]).dropna().unique()))
        if _key(key[1]) not in present:
            raise ValueError(
                f"`labels` names the value {key[1]!r}, which nobody has in the column {name!r}."
                + suggest(_key(key[1]), present)
            )
        levels[name, _key(key[1])] = caption
    return columns, levels
