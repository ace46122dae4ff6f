"""One call that runs the recommended analyses, and writes them up."""

import html
import numbers
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from ..._data.roles import Role, select_columns
from ..._displays.tables import MARK, wrap
from ..._estimators.unwrap import require_ours
from ..._inference.analysis import AnyEstimand
from ..._inference.difference import Difference, question_within
from ..._inference.fitting import fit_everyone
from ..._inference.request import Request, read_request
from ..._regression.hazard_ratio import HazardRatio
from ..._storage.stored import Stored
from ..._utils.concerns import Kind, gathering, warn, warns_once
from ..._utils.parallel import RandomState, to_seed
from ..._utils.progress import progress
from ..._utils.validation import count_of
from .answers import Answer, answer_part, find_answer, sensitivity_parts
from .baseline import baseline_part, described_columns
from .brief import REFUSALS, Brief, RatioFromStart
from .by_group import group_parts
from .cautions import list_warnings
from .changes import are_telling, changes_part
from .curves import curves_part
from .follow_up import count_subjects, follow_up_part, rows_part
from .groups import screen, tell_left_out
from .methods import write_methods
from .missing import Gaps, find_gaps, missing_part
from .page import Part, render
from .ratios import forest_part, ratio_parts
from .settling import settle
from .trust import checks_part, strength_part
from .wording import Wording

_OWN_HEADINGS = {"Subjects", "Follow-up", "Missing values", "Table 1", "Assumptions", "The weights"}


@warns_once
def report(
    estimator: Any,
    X: Any,
    y: Any,
    estimands: AnyEstimand | Mapping[str, AnyEstimand],
    *,
    by: Any = None,
    columns: Role = None,
    labels: Mapping[Any, str] | None = None,
    time_unit: str | None = None,
    sample_weight: ArrayLike | None = None,
    clusters: Any = None,
    strata: Any = None,
    n_jobs: int | None = None,
    random_state: RandomState = None,
) -> "Report":
    """Run the recommended analyses, and write one page to hand to a reviewer.

    The page has the answers with their envelopes and verdicts, who was followed and for how long,
    the curves, the checks, the sensitivity to what no check can see, and a methods paragraph. It
    points to no individual. A part that cannot be computed says why, and the rest still appears.

    If the estimator has neither a `start_time` nor an `entry_lag`, the report applies those that
    the checks name, and says so first. All the answers share one start, which waits for the last
    group to enter. So, unlike in the other analyses, the usual Cox model too leaves out the events
    before it. A group that is too small to fit is left out of the comparison of groups.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        Any of this package's estimators; copies are fitted.
    X : frame, Imputations or array-like of shape (n_samples, n_features)
        The columns, or None if the estimator uses none.
    y : structured array or frame
        The outcome; see :func:`make_outcome`.
    estimands : estimand, or dict of them by name
        What to estimate, which may include a :class:`HazardRatio` or a :class:`Difference`.
    by : str, list of str or array-like of shape (n_samples,), default=None
        The exposure's groups. Each gets its own curve, its columns in the tables, and its answer
        to every estimand of the curve, with its difference from the first group.
    columns : str, list or callable, default=None
        The columns of Table 1. None is those that the estimator and the estimands name.
    labels : dict, default=None
        Captions: of a column under its name, and of a level under ``(column, value)``. A cause is
        a level of ``"cause"``.
    time_unit : str, default=None
        The clock's unit, such as ``"years of age"``.
    sample_weight : str or array-like of shape (n_samples,), default=None
        Sampling weights, or the name of their column in `X`.
    clusters, strata : str or array-like of shape (n_samples,), default=None
        As for :func:`bootstrap`.
    n_jobs : int, default=None
        The number of joblib workers for any refits. The result does not depend on it.
    random_state : int, RandomState or Generator, default=None
        The source of any random weights. The methods paragraph gives the seed.

    Returns
    -------
    Report
        It prints its answers and any advice, shows the page in a notebook, and can be saved.

    See Also
    --------
    robustness : The answers, with each variant of the envelope.
    format_table : Any one result as a table, to export.

    Examples
    --------
    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(2000, random_state=0)
    >>> peb = pt.PEBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z")
    >>> page = pt.report(peb, cohort.X, cohort.y, pt.SurvivalProbability(1), random_state=0)
    >>> page.save("report.html")
    >>> page.methods[:44]
    'We analysed 2,000 subjects with 1,263 events'
    """
    require_ours(estimator, "report")
    named = {
        name: RatioFromStart(**vars(one)) if isinstance(one, HazardRatio) else one
        for name, one in _name_estimands(estimands).items()
    }
    seed = (
        int(random_state) if isinstance(random_state, numbers.Integral) else to_seed(random_state)
    )
    request = read_request(X, y, sample_weight, clusters, strata, n_jobs=n_jobs, random_state=seed)
    request = request.for_several_analyses()
    splits = _list_splits(request, by, named)
    words = Wording(request, by, labels, time_unit)
    if columns is not None:
        select_columns("columns", columns, request.own_columns)

    # If the estimator cannot be fitted at all, the user needs the error and not a page.
    settled = settle(request, splits, estimator, list(named.values()))
    with gathering():
        fitted = fit_everyone(request, settled.estimator)
    request = screen(request, splits, fitted, fitted.sample.origin)
    grouped = request.grouped_by(by)
    if by is not None and not grouped.group_rows:
        grouped = request
    brief = Brief(settled.estimator, named, seed, request, grouped, fitted, columns, words)
    described = described_columns(brief)
    gaps = find_gaps(brief, described)
    answers, sections = _run(brief, described, gaps)
    if left_out := list(tell_left_out(request, by, words)):
        left_out.append("The answers for everyone still include those subjects.")
        sections["The answer"].insert(0, Part("Groups that are left out", [" ".join(left_out)]))
    changes = settled.changes if are_telling(brief, settled.changes, estimator) else {}
    if changes:
        sections["The answer"].insert(0, changes_part(brief, changes, estimator, answers))

    warnings = list_warnings(brief)
    none = [] if warnings else ["There are none."]
    sections["How far to trust it"].append(Part("Warnings", none, listed=warnings))
    methods = write_methods(brief, changes, answers, gaps)
    sections["Methods"] = [Part("", [methods])]
    # The console gets the troubles of the user's own estimator. Flagged checks are in the summary.
    own = [one.concern for one in brief.record.cautions if one.method == brief.name]
    warn(one for one in own if one.kind != Kind.CHECK or one.group is not None)

    cohort = fitted.sample.cohort
    subtitle = (
        f"{brief.name}, on {count_subjects(request, cohort):,} subjects with "
        f"{cohort.event.sum():,} events. The page lists {count_of(len(warnings), 'warning')}."
    )
    summary = _summarise(subtitle, sections["The answer"], brief.record.advice)
    parts = [part for own in sections.values() for part in own]
    tables = {part.heading: part.table for part in parts if part.table is not None}
    return Report(render(subtitle, sections), methods, summary, tables)


def _list_splits(request: Request, by: Any, estimands: Mapping[str, AnyEstimand]) -> list[Any]:
    """List each `by` that splits the cohort somewhere in the report, and refuse a faulty one."""
    request.grouped_by(by)
    splits = [] if by is None else [by]
    for estimand in estimands.values():
        if isinstance(estimand, Difference) and not any(estimand.by is one for one in splits):
            with suppress(*REFUSALS):  # its own part says why
                request.grouped_by(estimand.by)
                splits.append(estimand.by)
    return splits


def _name_estimands(estimands: Any) -> dict[str, AnyEstimand]:
    given = estimands if isinstance(estimands, Mapping) else {None: estimands}
    if not given or not all(isinstance(one, AnyEstimand) for one in given.values()):
        raise TypeError(
            "`estimands` must be one estimand, such as SurvivalProbability(5), or a dict of at "
            f"least one by name; got {estimands!r}."
        )
    if isinstance(estimands, Mapping):
        if taken := _OWN_HEADINGS.intersection(map(str, estimands)):
            raise ValueError(f"The page has a table called {min(taken)!r}. Rename that estimand.")
        return {str(name): estimand for name, estimand in estimands.items()}
    if isinstance(estimands, HazardRatio):
        return {"Hazard ratios": estimands}
    prefix = "Difference: " if isinstance(estimands, Difference) else ""
    question = question_within(estimands)
    return {
        prefix + (question.label if question.cause is None else "Cumulative incidence"): estimands
    }


def _run(
    brief: Brief, columns: list[Any], gaps: Gaps
) -> tuple[list[Answer], dict[str, list[Part]]]:
    """Compute each part in the order of the page, and count them off as progress."""
    with progress(2 * len(brief.estimands) + 3, "Report") as advance:
        answers = []
        results = []
        for name, estimand in brief.estimands.items():
            answer = find_answer(brief, name, estimand)
            answers.append(answer)
            results.append(answer_part(brief, answer))
            if isinstance(estimand, HazardRatio):
                results += ratio_parts(brief, answer)
            elif brief.grouped.by is not None and not isinstance(estimand, Difference):
                results += group_parts(brief, answer)
            advance(1)
        people = [rows_part(brief), follow_up_part(brief), missing_part(brief, gaps)]
        people.append(baseline_part(brief, columns))
        advance(1)

        found = [answer for answer in answers if answer.by_method]
        questions = [answer.series.question for answer in found]
        causes = dict.fromkeys([None, *(one.cause for one in questions if one.is_probability)])
        figures = [curves_part(brief, cause) for cause in causes]
        figures += [forest_part(brief, answer) for answer in found if answer.series.is_ratio]
        advance(1)

        trust = [checks_part(brief, answers), strength_part(brief)]
        advance(1)
        varied = []
        for answer in found:
            varied += sensitivity_parts(brief, answer)
            advance(1)
        if brief.record.factors:
            trust.append(_introduce_sensitivity(brief))
    return answers, {
        "The answer": [*results, _how_to_read(answers)],
        "Who was analysed": people,
        "Figures": figures,
        "How far to trust it": trust + varied,
    }


def _how_to_read(answers: Sequence[Answer]) -> Part:
    """Explain the columns that the page has."""
    shown = {variant for answer in answers for variant in answer.by_method}
    said = [
        "The usual method allows for delayed entry, but takes it to be independent of the event."
    ]
    if "entry_cox" in shown:
        said.append("The entry model corrects by the entry time itself, with no proxies.")
    if any(answer.trust for answer in answers):
        said.append(
            "The envelope spans the intervals of several variants, each of which allows for one "
            "way in which the assumptions could fail. It can be wide where the verdict is "
            "“supported”, which means only that no check found trouble."
        )
    return Part("", notes=[" ".join([*said, f"{MARK} marks a figure that carries a warning."])])


def _introduce_sensitivity(brief: Brief) -> Part:
    said = (
        "No data show how people fare before they enter. A factor g means that those "
        f"{brief.fitted.problem.factor_meaning}. The estimate itself has g = 1. Far from 1, it "
        "can be unsteady."
    )
    return Part("What no check can see", [said])


def _summarise(subtitle: str, answers: Sequence[Part], advice: Sequence[str]) -> str:
    """Write the answers for a terminal, and then what the programmer could do."""
    blocks = [subtitle]
    for part in answers:
        lines = [part.heading, *map(wrap, part.paragraphs)]
        if part.table is not None:
            lines.insert(1, part.table.to_string(index=False, max_rows=12))
        if part.heading:
            blocks.append("\n".join(lines))
    if advice:
        blocks.append("\n".join(wrap(one, hanging=True) for one in dict.fromkeys(advice)))
    return "\n\n".join(blocks)


class Report(Stored):
    """A finished page, which holds none of the data; :func:`report` makes it.

    Attributes
    ----------
    methods : str
        A paragraph of plain text for a paper's methods section.
    """

    def __init__(
        self, page: str, methods: str, summary: str, tables: Mapping[str, pd.DataFrame]
    ) -> None:
        self._page = page
        self._summary = summary
        self._tables = {heading: table.to_dict("list") for heading, table in tables.items()}
        self.methods = methods

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Each table as a frame of text, under its heading on the page."""
        return {heading: pd.DataFrame(columns) for heading, columns in self._tables.items()}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the page as one HTML file, which needs no network and no script.

        Parameters
        ----------
        path : str or path-like
            Where to write. For a PDF, print the page from a browser.
        """
        if Path(path).suffix.lower() in (".pdf", ".doc", ".docx"):
            raise ValueError(
                f"A report is HTML, so it cannot be saved as {Path(path).name!r}. Save it as "
                "'.html', and print that from a browser or open it in a word processor."
            )
        Path(path).write_text(self._page, encoding="utf-8")

    def __repr__(self) -> str:
        return self._summary

    def _repr_html_(self) -> str:
        # A frame keeps the page's styles out of the notebook's.
        size = "width: 100%; height: 40rem; border: 0"
        return f'<iframe title="Report" style="{size}" srcdoc="{html.escape(self._page)}"></iframe>'
