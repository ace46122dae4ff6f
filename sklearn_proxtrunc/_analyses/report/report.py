"""One call that runs the recommended analyses, and writes them up."""

import html
import numbers
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from ..._data.roles import Role
from ..._displays.tables import MARK, wrap
from ..._estimators.unwrap import require_ours
from ..._inference.analysis import AnyEstimand
from ..._inference.difference import Difference, question_within
from ..._inference.fitting import fit_everyone
from ..._inference.request import read_request
from ..._regression.hazard_ratio import HazardRatio
from ..._storage.stored import Stored
from ..._utils.concerns import Kind, gathering, merge, warn, warns_once
from ..._utils.parallel import RandomState, to_seed
from ..._utils.progress import progress
from ..._utils.validation import count_of
from .answers import Answer, answer_part, find_answer, forest_part, sensitivity_part
from .brief import Brief
from .methods import write_methods
from .page import Part, render
from .people import baseline_part, curves_part, described_columns, missing_part, rows_part
from .trust import checks_part, rivals_concerns, strength_part, warnings_part
from .withholding import make_withholder

_HOW_TO_READ = (
    "The usual method takes entry to be independent of the event: it is product-limit, or Cox's "
    "model with delayed entry. The entry model corrects by the entry time itself, with no proxies. "
    "The envelope spans the intervals of several variants, each of which allows for one way in "
    f"which the assumptions could fail. {MARK} marks a figure that carries a warning, or whose "
    "checks are flagged."
)


@warns_once
def report(
    estimator: Any,
    X: Any,
    y: Any,
    estimands: AnyEstimand | Mapping[str, AnyEstimand],
    *,
    by: Any = None,
    columns: Role = None,
    sample_weight: ArrayLike | None = None,
    clusters: Any = None,
    strata: Any = None,
    n_jobs: int | None = None,
    random_state: RandomState = None,
) -> "Report":
    """Run the recommended analyses, and write one page to hand to a reviewer.

    The page has the answers with their envelopes and verdicts, who was analysed, the curves, the
    checks, the sensitivity to what no check can see, and a methods paragraph. It holds no
    individual's row. A part that cannot be computed says why, and the rest still appears.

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
        Groups for Table 1 and the curves. The estimands are still of everyone.
    columns : str, list or callable, default=None
        The columns of Table 1. None is those that the estimator and the estimands name.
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
        It prints its answers, shows the page in a notebook, and can be saved.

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
    named = _name_estimands(estimands)
    seed = (
        int(random_state) if isinstance(random_state, numbers.Integral) else to_seed(random_state)
    )
    request = read_request(X, y, sample_weight, clusters, strata, n_jobs=n_jobs, random_state=seed)
    request = request.for_several_analyses()
    with gathering() as raised:
        # If the estimator cannot be fitted at all, the user needs the error and not a page.
        fitted = fit_everyone(request, estimator)
        brief = Brief(estimator, named, seed, request, request.grouped_by(by), fitted, columns)
        answers, sections = _run(brief)

    # The whole cohort's checks have their own table.
    raised = [one for one in raised if one.kind != Kind.CHECK or one.group is not None]
    warn(raised)
    concerns = raised + rivals_concerns(answers)
    sections["How far to trust it"].append(warnings_part(concerns))
    methods = write_methods(brief, answers)
    sections["Methods"] = [Part("", [methods])]
    cohort = fitted.sample.cohort
    subtitle = f"{brief.name}, on {len(cohort):,} subjects with {cohort.event.sum():,} events."
    text = _summarise(subtitle, sections["The answer"][: len(answers)], len(merge(concerns)))
    withhold = make_withholder(request)
    return Report(render(subtitle, sections, withhold), withhold(methods), withhold(text))


def _name_estimands(estimands: Any) -> dict[str, AnyEstimand]:
    given = estimands if isinstance(estimands, Mapping) else {None: estimands}
    if not given or not all(isinstance(one, AnyEstimand) for one in given.values()):
        raise TypeError(
            "`estimands` must be one estimand, such as SurvivalProbability(5), or a dict of at "
            f"least one by name; got {estimands!r}."
        )
    if isinstance(estimands, Mapping):
        return {str(name): estimand for name, estimand in estimands.items()}
    if isinstance(estimands, HazardRatio):
        return {"Hazard ratios": estimands}
    prefix = "Difference: " if isinstance(estimands, Difference) else ""
    return {prefix + question_within(estimands).label: estimands}


def _run(brief: Brief) -> tuple[list[Answer], dict[str, list[Part]]]:
    """Compute each part in the order of the page, and count them off as progress."""
    with progress(2 * len(brief.estimands) + 3, "Report") as advance:
        answers = []
        for name, estimand in brief.estimands.items():
            answers.append(find_answer(brief, name, estimand))
            advance(1)
        columns = described_columns(brief)
        people = [rows_part(brief), missing_part(brief, columns), baseline_part(brief, columns)]
        advance(1)

        questions = [answer.series.question for answer in answers if answer.series]
        causes = dict.fromkeys([None, *(one.cause for one in questions if one.is_probability)])
        figures = [curves_part(brief, cause) for cause in causes]
        figures += [
            forest_part(brief, one) for one in answers if one.series and one.series.is_ratio
        ]
        advance(1)

        trust = [checks_part(brief, answers), strength_part(brief), _introduce_sensitivity(brief)]
        advance(1)
        for answer in answers:
            trust.append(sensitivity_part(brief, answer))
            advance(1)
    return answers, {
        "The answer": [
            *(answer_part(brief, one) for one in answers),
            Part("", notes=[_HOW_TO_READ]),
        ],
        "Who was analysed": people,
        "Figures": figures,
        "How far to trust it": trust,
    }


def _introduce_sensitivity(brief: Brief) -> Part:
    said = (
        "No data show how people fare before they enter. A factor g means that those "
        f"{brief.fitted.problem.factor_meaning}. The estimate itself has g = 1. Where another "
        f"factor carries {MARK}, `sensitivity` gives its warning."
    )
    return Part("What no check can see", [said])


def _summarise(subtitle: str, answers: Sequence[Part], n_warnings: int) -> str:
    """Write the answers for a terminal."""
    blocks = [f"{subtitle} The page lists {count_of(n_warnings, 'warning')}."]
    for part in answers:
        lines = [part.heading, *map(wrap, part.paragraphs)]
        if part.table is not None:
            lines.insert(1, part.table.to_string(index=False, max_rows=12))
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks)


class Report(Stored):
    """A finished page, which holds none of the data; :func:`report` makes it.

    Attributes
    ----------
    methods : str
        A paragraph of plain text for a paper's methods section.
    """

    def __init__(self, page: str, methods: str, summary: str) -> None:
        self._page = page
        self._summary = summary
        self.methods = methods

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
