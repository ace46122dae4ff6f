"""Who was analysed, and for how long they were followed."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ..._data.cohort import Cohort, read_cohort, read_weights
from ..._data.labels import list_causes
from ..._data.outcome import make_outcome
from ..._displays.tables import write_number
from ..._inference.request import Request
from ..._survival.risk_sets import event_risk_sets
from ..._utils.typing import Flags
from ..._utils.validation import decimals_for, upper_first
from .brief import Brief
from .page import Part
from .wording import MIN_PEOPLE


def count_subjects(request: Request, cohort: Cohort) -> int:
    """Count people, of whom one may have several rows."""
    return len(pd.unique(request.people[cohort.rows]))


def rows_part(brief: Brief) -> Part:
    """Count the rows that were given, and those that each step left out."""
    request = brief.request
    sample = brief.fitted.sample
    n_given = request.cohort.n_input
    n_weighted = np.count_nonzero(read_weights(request.sample_weight, n_given))
    lag = brief.words.length(sample.entry_lag)
    left_out = {
        "Left out: a sampling weight of 0": n_given - n_weighted,
        "Left out: no follow-up, as the exit equals the entry": n_weighted - len(request.cohort),
        f"Left out: gone within {lag} of entry": sample.n_gone_in_lag,
        f"Left out: gone before the start, at {brief.words.times([sample.origin])}": (
            len(request.cohort) - sample.n_gone_in_lag - len(sample.cohort)
        ),
    }
    counts = {
        "Rows given": n_given,
        **{reason: count for reason, count in left_out.items() if count},
        "Analysed": len(sample.cohort),
    }
    cells = [f"{count:,}" for count in counts.values()]
    return Part("Subjects", table=pd.DataFrame({"Rows": list(counts), "Number": cells}))


def follow_up_part(brief: Brief) -> Part:
    """Tabulate the person-time, the events and their rates, for everyone and for each group."""
    sample = brief.fitted.sample
    if count_subjects(brief.request, sample.cohort) < MIN_PEOPLE:
        return Part("Follow-up", [f"It is not shown for fewer than {MIN_PEOPLE} subjects."])
    # Where the groups were imputed, each table has its own.
    by_table = [
        {name: _figures(brief, members) for name, members in _columns(brief, table).items()}
        for table in brief.grouped.tables()
    ]
    figures = {name: pd.DataFrame([own[name] for own in by_table]).mean() for name in by_table[0]}
    rows = _rows(brief, next(iter(figures.values())))
    table = pd.DataFrame({"Follow-up": [row for row, _ in rows]})
    for name, own in figures.items():
        table[name] = [write(own) for _, write in rows]
    notes = [
        f"Time counts from each subject's entry, or from {brief.words.times([sample.origin])} if "
        "that is later. Potential follow-up is by the reverse Kaplan-Meier method."
    ]
    if sample.entry_lag:
        notes[0] += f" The first {brief.words.length(sample.entry_lag)} after entry is left out."
    if brief.request.sample_weight is not None:
        notes[0] += " These figures are unweighted."
    return Part("Follow-up", table=table, notes=notes)


def _columns(brief: Brief, table: Request) -> dict[str, Flags]:
    """Flag the analysed rows of everyone, and then of each group."""
    kept = brief.fitted.sample.kept
    if table.by is None:
        return {"All": np.ones(len(kept), dtype=bool)}
    groups = {
        brief.words.group(table, label): np.isin(kept, rows)
        for label, rows in table.group_rows.items()
    }
    # A total with a group that is left out would give its figures away by subtraction.
    total = "These groups" if brief.request.left_out(table.by) else "All"
    return {total: np.logical_or.reduce(list(groups.values()))} | groups


def _figures(brief: Brief, members: Flags) -> "pd.Series[float]":
    sample = brief.fitted.sample
    cohort = sample.cohort
    lengths = (cohort.time - cohort.entry.clip(sample.origin)).clip(0)
    rows = pd.DataFrame({"length": lengths, "event": cohort.event})[members]
    people = rows.groupby(brief.request.people[cohort.rows[members]]).sum()
    figures = {
        "subjects": len(people),
        "time": people["length"].sum(),
        "any": people["event"].sum(),
    }
    for code, _ in enumerate(list_causes(sample.enrolled)):
        figures[f"cause {code}"] = np.count_nonzero(
            sample.causes.codes[sample.kept][members] == code
        )
    quartiles = people["length"].quantile([0.25, 0.5, 0.75])
    figures |= dict(zip(["low", "median", "high"], quartiles, strict=True))
    return pd.Series(figures | {"potential": _median_until_lost(people[people["length"] > 0])})


def _median_until_lost(people: pd.DataFrame) -> float:
    if people.empty:
        return np.nan
    lost = read_cohort(make_outcome(entry=0, time=people["length"], event=people["event"] == 0))
    return float(event_risk_sets(lost).curve(lost.weight[:, None]).quantile(0.5)[0])


def _rows(
    brief: Brief, everyone: "pd.Series[float]"
) -> list[tuple[str, Callable[["pd.Series[float]"], str]]]:
    """List each row's name, and the function that writes its cell. All share their decimals."""
    unit = brief.words.length_unit
    person_time = f"person-{unit}" if unit else "units of person-time"
    in_units = f", {unit}" if unit else ""
    digits = max(decimals_for([everyone["median"]]), 1)
    per = 1000 if 1000 * everyone["any"] >= everyone["time"] else 100_000

    def length(value: float) -> str:
        return "not reached" if np.isinf(value) else write_number(value, digits)

    def rows_of(key: str, name: str) -> list[tuple[str, Callable[["pd.Series[float]"], str]]]:
        def rate(own: "pd.Series[float]") -> str:
            return write_number(per * own[key] / own["time"], 1) if own["time"] else ""

        return [(name, lambda own: f"{own[key]:,.0f}"), (f"{name} per {per:,} {person_time}", rate)]

    rows = [
        ("Subjects", lambda own: f"{own['subjects']:,.0f}"),
        (upper_first(person_time) if unit else "Person-time", lambda own: f"{own['time']:,.1f}"),
        *rows_of("any", "Events"),
    ]
    for code, cause in enumerate(list_causes(brief.fitted.sample.enrolled)):
        rows += rows_of(f"cause {code}", f"Events of the cause “{brief.words.cause(cause)}”")
    return [
        *rows,
        (
            f"Median follow-up{in_units} (quartiles)",
            lambda own: f"{length(own['median'])} ({length(own['low'])} to {length(own['high'])})",
        ),
        (f"Median potential follow-up{in_units}", lambda own: length(own["potential"])),
    ]
