"""Running an analysis on each imputation, and pooling what it finds. One table passes through."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from .._utils.concerns import Concern
from .._utils.progress import progress
from .._utils.validation import preview
from .._utils.warn import gathering, warn
from .estimates import Estimates
from .evidence import Evidence
from .request import Request
from .settled import Settled, StartAgain
from .uncertainty import Pooled

_Found = TypeVar("_Found")
_QUOTED = re.compile(r"'[^' ]+'")
_NUMBER = re.compile(r"\d[\d,.]*")


def for_each_table(request: Request, analyse: Callable[[Request], _Found]) -> list[_Found]:
    """Analyse each completed table, and raise each warning once with how often it arose."""
    if request.imputations is None:
        return [analyse(request)]
    settled = Settled()
    while True:
        try:
            found, raised = _analyse_all(request, analyse, settled)
        except StartAgain:
            continue
        warn(_counted(raised))
        return found


def _analyse_all(
    request: Request, analyse: Callable[[Request], _Found], settled: Settled
) -> tuple[list[_Found], list[list[Concern]]]:
    assert request.imputations is not None
    found = []
    raised = []
    with progress(len(request.imputations), "Imputations") as advance:
        for index, frame in enumerate(request.imputations):
            settled.rewind()
            with gathering() as concerns:
                try:
                    own = request.for_table(frame, settled)
                    found.append(analyse(own))
                except (TypeError, ValueError) as error:
                    if index:
                        error.add_note(f"This came from the imputation at position {index}.")
                    raise
            request.random_weights = own.random_weights
            raised.append(concerns)
            advance(1)
    return found, raised


def _kind_of(concern: Concern) -> tuple[Any, ...]:
    """Tell one trouble from another, whatever figures each imputation gives it."""
    names = tuple(_QUOTED.findall(concern.message))
    return (
        concern.category,
        concern.about,
        concern.trouble or (_NUMBER.sub("#", concern.message), names),
    )


def _counted(raised: Sequence[list[Concern]]) -> list[Concern]:
    first: dict[tuple[Any, ...], Concern] = {}
    counts: Counter[tuple[Any, ...]] = Counter()
    for concerns in raised:
        for concern in concerns:
            first.setdefault(_kind_of(concern), concern)
        counts.update(set(map(_kind_of, concerns)))
    counted = []
    for kind, concern in first.items():
        how_often = "all" if counts[kind] == len(raised) else f"{counts[kind]} of the"
        message = f"{concern.message} This arose in {how_often} {len(raised)} imputations."
        counted.append(concern._replace(message=message))
    return counted


def estimate_pooled(
    request: Request, analyse: Callable[[Request], Sequence[Estimates]]
) -> list[Estimates]:
    """Pool each of the series that an analysis gives for every table."""
    return pool_each(for_each_table(request, analyse))


def pool_each(by_table: Sequence[Sequence[Estimates]]) -> list[Estimates]:
    """Pool the tables' first series, then their second, and so on."""
    groups = [[series.labels.get("group") for series in own] for own in by_table]
    if any(own != groups[0] for own in groups):
        rare = set().union(*groups) - set(groups[0]).intersection(*groups)
        raise ValueError(
            f"The groups {preview(sorted(map(str, rare)))} occur in only some of the "
            "imputations, so they cannot be pooled. Merge them with others."
        )
    return [pool(series) for series in zip(*by_table, strict=True)]


def pool(series: Sequence[Estimates]) -> Estimates:
    """Join one series from each table by Rubin's rules, with ratios on the log scale."""
    first = series[0]
    if len(series) == 1:
        return first
    if any(not np.array_equal(one.question.points, first.question.points) for one in series):
        raise ValueError(
            "The imputations do not all have the same levels or terms, so they cannot be pooled. "
            "Merge rare categories."
        )
    parts = [one.logarithm() if first.is_ratio else one for one in series]
    by_imputation = np.array([part.values for part in parts])
    uncertainty = Pooled(tuple(part.uncertainty for part in parts), by_imputation, first.is_ratio)
    values = by_imputation.mean(axis=0)

    concerns = []
    for by_table in zip(*(one.concerns for one in series), strict=True):
        kinds = {_kind_of(concern): concern for own in by_table for concern in own}
        concerns.append(list(kinds.values()))
    return replace(
        first,
        values=np.exp(values) if first.is_ratio else values,
        uncertainty=uncertainty,
        concerns=concerns,
        inversion=None,
        df=min(one.df for one in series),
        evidence=_mean_evidence([one.evidence for one in series]),
    )


def _mean_evidence(by_table: list[Any]) -> Evidence | None:
    """Average the counts, which differ if the groups' labels were imputed."""
    if by_table[0] is None:
        return None

    def mean_count(name: str) -> Any:
        counts = [getattr(evidence, name) for evidence in by_table]
        return None if counts[0] is None else np.mean(counts, axis=0).round().astype(np.intp)

    return Evidence(
        n_subjects=int(mean_count("n_subjects")),
        n_events=int(mean_count("n_events")),
        n_at_risk=mean_count("n_at_risk"),
        n_events_so_far=mean_count("n_events_so_far"),
        std_error_undefined=np.any([evidence.std_error_undefined for evidence in by_table], axis=0),
        n_effective=np.mean([evidence.n_effective for evidence in by_table], axis=0),
        n_events_of_cause=mean_count("n_events_of_cause"),
    )
