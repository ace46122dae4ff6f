"""Signs that a table does not mean what it seems to: codes, misspellings and split rows."""

import difflib
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._utils.concerns import Concern
from .._utils.typing import Array, Floats, Positions
from .._utils.validation import count_of, preview
from .cohort import Cohort
from .labels import lookalikes
from .table import Table

_MAX_CODES = 3  # as in 997, 998 and 999 for three kinds of missing answer
_MIN_ROWS = 50  # in a smaller table, a lone value or category is to be expected
_LOOKS_LIKE_A_CODE = re.compile(r"-?(9+[6-9]?(\.9+)?|8{2,}|7{2,}|6{3,})|-[178]")
_MIN_LINKS = 5
_MIN_LINKED_SHARE = 1e-4
_MAX_OVERLAPPING = 0.25  # different people can share a rounded measurement
_MIN_ROWS_AT_A_SPLIT = 10
_MAX_COLUMNS_SEARCHED = 30
_N_ROWS_SCREENED = 200
_MIN_RECURRING_SHARE = 0.15
_MAX_ROWS_SEARCHED = 20_000
_MERGE_ROWS = (
    "Merge each person's rows: the first `entry`, the last `time` and `event`, and the columns at "
    "entry."
)


def code_concerns(label: str, values: Floats) -> list[Concern]:
    """Object to a value that stands far from all the rest, as codes for a missing answer do."""
    if len(values) < _MIN_ROWS:
        return []
    # Most columns can be cleared by their extremes alone, which saves sorting them.
    if not any(_could_be_a_code(v, int((values == v).sum())) for v in (values.min(), values.max())):
        return []
    ordered = np.sort(values)
    found = _outlying_codes(ordered, 1) + _outlying_codes(-ordered[::-1], -1)
    if not found:
        return []
    listed = " and ".join(f"{value:g} in {count_of(count, 'row')}" for value, count in found)
    message = (
        f"The column {label!r} has the value {listed}, far from all its other values. If that is "
        "a code for a missing answer, it biases the estimate: make it NaN."
    )
    finding = f"The column {label!r} has a value that may be a code for a missing answer."
    return [Concern(UserWarning, message, "missing code", label, finding=finding)]


def _could_be_a_code(value: float, count: int = 1) -> bool:
    """Say whether a value is repeated, or is one that codebooks favour."""
    # Zero is a true answer for many measurements, however far it is from the rest.
    return value != 0 and (count >= 3 or _LOOKS_LIKE_A_CODE.fullmatch(f"{value:.12g}") is not None)


def _outlying_codes(ordered: Floats, sign: int) -> list[tuple[float, int]]:
    """Find the largest few values, with their counts, if they look like codes."""
    found = []
    end = len(ordered)
    for _ in range(_MAX_CODES):
        start = int(np.searchsorted(ordered, ordered[end - 1]))
        value = float(sign * ordered[start])
        count = end - start
        end = start
        if end < len(ordered) / 2 or not _could_be_a_code(value, count):
            break
        found.append((value, count))
        # The low end is trimmed, as it may hold codes of its own.
        gap = ordered[end] - ordered[end - 1]
        spread = ordered[end - 1] - ordered[end // 20]
        if count > 1 and _could_be_a_code(value):
            lone_negative = sign < 0 and value < 0 <= -ordered[end - 1]
            far = gap > 2 * spread > 0 or (lone_negative and _varied(ordered[:end]))
        else:
            far = gap > 4 * spread and _varied(ordered[:end])
        if far:
            return found
    return []


def _varied(ordered: Floats) -> bool:
    """Tell a measurement from a short scale, whose steps may honestly be uneven."""
    return bool(np.count_nonzero(np.diff(ordered)) >= 10)


def level_concerns(label: str, values: Array, declared: bool) -> list[Concern]:
    """Object to categories that look the same, and to those with one member."""
    counts = Counter(values.tolist())
    concerns = []
    alike = sorted(level for same in lookalikes(counts) for level in same)
    if alike and not declared:
        message = (
            f"The column {label!r} has {preview(alike)}, which count as different categories. "
            "Spell them alike if they are the same, or else make the column categorical."
        )
        concerns.append(Concern(UserWarning, message, "lookalike categories", label))
    common = [level for level, count in counts.items() if count > 1]
    lone = []
    if len(values) >= _MIN_ROWS:
        lone = sorted(set(counts) - {*common, *alike})
    for level in lone:
        close = difflib.get_close_matches(level, common, n=1, cutoff=0.7)
        if close or not declared:
            message = (
                f"In the column {label!r}, the category {level!r} has one member, so its effect "
                "cannot be estimated. Correct it if it is a stray spelling"
                f"{f' of {close[0]!r}' if close else ''}, or else merge it with another."
            )
            concerns.append(Concern(UserWarning, message, "lone category", f"{label}={level}"))
    return concerns


def split_row_concerns(table: Table, cohort: Cohort, *, counts_entrants: bool) -> list[Concern]:
    """Object if rows that end in censoring carry on as other rows.

    If the clusters show whose they are, the usual analyses are right, and a method that
    `counts_entrants` is refused.
    """
    ending = _ending_at_an_entry(cohort)
    if not len(ending):
        return []
    if clusters_are_people(cohort):
        if counts_entrants:
            raise ValueError(
                "Within `clusters`, rows are censored just when the next one enters, so one "
                "person's follow-up is split over several rows. This estimator would count each as "
                f"a new entrant. {_MERGE_ROWS} Only the usual analyses, with PLEstimator, take "
                "such rows."
            )
        return []

    # Where follow-up was split at common times, exactly as many enter at each as leave.
    entering = np.bincount(cohort.entry_rank, minlength=len(cohort.clock))
    leaving = np.bincount(cohort.time_rank[ending], minlength=len(cohort.clock))
    n_links = int(leaving[(leaving == entering) & (leaving >= _MIN_ROWS_AT_A_SPLIT)].sum())
    if n_links <= len(ending) / 2 or n_links < 2 * _MIN_ROWS_AT_A_SPLIT:
        identities = _candidate_identities(table, cohort, ending)
        n_links = max((_count_links(codes, cohort, ending) for codes in identities), default=0)
    if not n_links:
        return []
    message = (
        f"At least {n_links:,} rows are censored just when a matching row enters, so follow-up "
        f"seems split over several rows, which count as different people. {_MERGE_ROWS}"
    )
    return [Concern(UserWarning, message, "split rows")]


def _ending_at_an_entry(cohort: Cohort) -> Positions:
    """Find the rows that are censored just when another enters, unless there are only a few."""
    entering = np.bincount(cohort.entry_rank, minlength=len(cohort.clock))
    ending = np.flatnonzero(~cohort.event & (entering[cohort.time_rank] > 0))
    # Among millions of rows a few times meet by chance, and a few split rows would do no harm.
    return ending if len(ending) >= max(_MIN_LINKS, _MIN_LINKED_SHARE * len(cohort)) else ending[:0]


def clusters_are_people(cohort: Cohort) -> bool:
    """Say whether each cluster is one person, whose follow-up is split over several rows."""
    if cohort.clusters is None:
        return False
    ending = _ending_at_an_entry(cohort)
    return bool(len(ending) and _count_links(cohort.clusters, cohort, ending, named=True))


def _candidate_identities(table: Table, cohort: Cohort, ending: Positions) -> Iterator[Positions]:
    """Yield codes that might tell people apart: each varied column's, and then all of theirs."""
    # A few of the ending rows, and those who enter just then, clear most columns.
    few = ending[:: len(ending) // _N_ROWS_SCREENED + 1]
    entrants = np.flatnonzero(np.isin(cohort.entry_rank, cohort.time_rank[few], kind="table"))
    screened = cohort.rows[np.append(few, entrants)]
    together = np.zeros(len(cohort), dtype=np.intp)
    n_varied = 0
    for position in range(min(table.n_columns, _MAX_COLUMNS_SEARCHED)):
        try:
            codes = pd.factorize(table.column(position, screened)[0])[0]
            if np.isin(codes[: len(few)], codes[len(few) :]).mean() < _MIN_RECURRING_SHARE:
                continue
            codes = pd.factorize(table.column(position, cohort.rows)[0])[0]
        except (TypeError, ValueError):  # a column with no role may hold anything
            continue
        # Only a column with many values, such as an identifier or a measurement, will do.
        if codes.max() >= len(codes) / 50:
            yield codes
            together = pd.factorize(together * (codes.max() + 2) + codes + 1)[0]
            n_varied += 1
    if n_varied > 1:
        yield together


def _could_be_people(codes: Positions, cohort: Cohort) -> bool:
    """Say whether rows that share a code seldom overlap in time, as one person's never do."""
    known = np.flatnonzero(codes >= 0)
    rows = known[np.argsort(codes[known], kind="stable")]  # the cohort is sorted by entry
    same_code = codes[rows[1:]] == codes[rows[:-1]]
    overlapping = cohort.entry_rank[rows[1:]] < cohort.time_rank[rows[:-1]]
    return bool((same_code & overlapping).sum() <= _MAX_OVERLAPPING * same_code.sum())


def _count_links(
    codes: Positions, cohort: Cohort, ending: Positions, *, named: bool = False
) -> int:
    """Count the `ending` rows whose code recurs in a row that enters just then.

    Codes that the user has `named` need not beat chance, which links many rows too where all
    were split at the same times.
    """
    starts = (codes * len(cohort.clock) + cohort.entry_rank)[codes >= 0]
    rows = ending[:: len(ending) // _MAX_ROWS_SEARCHED + 1]
    own = codes[rows] * len(cohort.clock) + cohort.time_rank[rows]
    # Pairing each value with another row's exit shows how many links chance would make.
    shuffled = np.roll(codes[rows], len(rows) // 2) * len(cohort.clock) + cohort.time_rank[rows]
    matched = pd.Series(np.append(own, shuffled)).isin(starts).to_numpy()
    links, by_chance = matched.reshape(2, -1).sum(axis=1)
    convincing = links >= max(_MIN_LINKS, 0.3 * len(rows)) and (named or links > 4 * by_chance)
    return int(links) if convincing and _could_be_people(codes, cohort) else 0
