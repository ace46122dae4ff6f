"""Leaving out the groups that cannot be reported, so that the others still are."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._estimators.fitted import NamedFit
from ..._inference.request import Request
from ..._utils.validation import join_words
from .wording import MIN_PEOPLE, Wording

_PEOPLE_PER_COLUMN = 2  # a group's own fit needs this many more


class Exclusion(NamedTuple):
    """Some groups that are left out for one reason."""

    by: Any
    labels: frozenset[str]
    reason: str


@dataclass(frozen=True, eq=False)
class ScreenedRequest(Request):
    """A request that passes over some groups, whichever analysis splits it.

    Their members still count among everyone.
    """

    exclusions: tuple[Exclusion, ...] = ()

    def grouped_by(self, by: Any) -> "ScreenedRequest":
        """Split the cohort, and keep the groups that are not left out."""
        grouped = super().grouped_by(by)
        assert isinstance(grouped, ScreenedRequest)
        if by is None or grouped.groups is None:
            return grouped
        gone = self.left_out(by)
        rows = {label: own for label, own in grouped.group_rows.items() if label not in gone}
        return replace(grouped, groups=grouped.groups._replace(rows=rows))

    def left_out(self, by: Any) -> set[str]:
        """Give the labels of the groups that are left out of one way to split the cohort."""
        return {label for one in self.exclusions if one.by is by for label in one.labels}

    def only(self, label: str) -> "ScreenedRequest":
        """Keep one of the request's groups."""
        others = Exclusion(self.by, frozenset(self.group_rows) - {label}, "")
        return replace(self, exclusions=(*self.exclusions, others)).grouped_by(self.by)


def measure_groups(request: Request, by: Any, fitted: NamedFit) -> pd.DataFrame:
    """Count each group's analysed people, and find its first entry, in its worst imputation."""
    sample = fitted.sample
    people = request.people[sample.cohort.rows]
    sizes = []
    firsts = []
    for table in request.grouped_by(by).tables():
        members = {label: np.isin(sample.kept, rows) for label, rows in table.group_rows.items()}
        entry = sample.cohort.entry
        sizes.append({label: len(pd.unique(people[own])) for label, own in members.items()})
        firsts.append({label: entry[own].min(initial=np.inf) for label, own in members.items()})
    return pd.DataFrame(
        {"n_people": pd.DataFrame(sizes).fillna(0).min(), "first_entry": pd.DataFrame(firsts).max()}
    )


def screen(
    request: Request, splits: Iterable[Any], fitted: NamedFit, latest: float
) -> ScreenedRequest:
    """Leave out the groups that are too small for a fit, or that enter after the `latest` start."""
    needed = MIN_PEOPLE + _PEOPLE_PER_COLUMN * fitted.problem.columns.width
    exclusions = []
    for by in splits:
        groups = measure_groups(request, by, fitted)
        is_small = groups["n_people"] < needed
        reasons = {
            f"fewer than {needed} subjects to analyse": is_small,
            "nobody who had entered by the start": ~is_small & (groups["first_entry"] > latest),
        }
        exclusions += [
            Exclusion(by, frozenset(groups.index[flags]), reason)
            for reason, flags in reasons.items()
            if flags.any()
        ]
    given: Mapping[str, Any] = {one.name: getattr(request, one.name) for one in fields(Request)}
    return ScreenedRequest(**given, exclusions=tuple(exclusions))


def tell_left_out(request: ScreenedRequest, by: Any, words: Wording) -> Iterator[str]:
    """Say which groups are left out, and why."""
    for exclusion in request.exclusions:
        if exclusion.by is not by:
            continue
        whole = replace(request, exclusions=()).grouped_by(by)
        # A label that only one person has could be their own words.
        names = [
            f"“{words.group(whole, label)}”"
            for label, rows in whole.group_rows.items()
            if label in exclusion.labels
            and len(pd.unique(request.people[request.cohort.rows[rows]])) > 1
        ]
        count = len(exclusion.labels)
        listed = f" ({join_words(names)})" if len(names) == count else ""
        said = f"One group{listed} is" if count == 1 else f"{count} groups{listed} are"
        yield f"{said} left out of the comparison of groups, for having {exclusion.reason}."
