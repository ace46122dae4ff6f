"""The paragraph that tells a paper's readers what was done.

Each sentence reads the fit, an answer or the record, and never the user's arguments alone.
"""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from ..._bridges.cox import CoxBridgeRegressor
from ..._bridges.dispatch import behaves_as
from ..._bridges.learned import LearnedBridgeRegressor
from ..._bridges.process import BridgeProcessRegressor
from ..._bridges.sieve import SieveBridgeRegressor
from ..._data.coding import column_name
from ..._data.labels import canonical
from ..._estimators.entry_cox import EntryCoxProblem
from ..._estimators.peb.fit import EventBridgeProblem
from ..._imputation.imputations import count_imputed, is_from_impute
from ..._inference.estimates import Estimates
from ..._regression.hazard_ratio import HazardRatio
from ..._regression.model import counted_events
from ..._utils.validation import join_words, upper_first
from ..._utils.version import __version__
from .answers import Answer, describe_gap, describe_quantity, describe_span
from .brief import Brief
from .cells import are_early
from .follow_up import count_subjects
from .missing import Gaps, list_counts
from .settling import Change
from .terms import name_term
from .wording import in_words, split_outside_brackets

_WANG = (
    "Wang, Ying and Xu, Proximal survival analysis for dependent left truncation, arXiv:2512.21283"
)
_MACKENZIE = "Mackenzie, International Journal of Biostatistics 8, 2012"
_BRIDGES = {
    BridgeProcessRegressor: "log-linear in its columns",
    SieveBridgeRegressor: "log-linear in a flexible basis of its columns (a sieve)",
    LearnedBridgeRegressor: "a sieve, with two cross-fitted scores from a regressor",
    CoxBridgeRegressor: "a Cox model",
}
_ONE_OF_ROLE = {
    "truncation_proxies": "truncation proxy",
    "event_proxies": "event proxy",
    "covariates": "covariate",
}


def write_methods(
    brief: Brief, changes: dict[str, Change], answers: Sequence[Answer], gaps: Gaps
) -> str:
    """Describe the estimator, the estimands, the intervals, the checks and the software."""
    found = [answer for answer in answers if answer.by_method]
    sentences = [
        *_cohort(brief, changes),
        *_estimator(brief, found),
        *(sentence for answer in found for sentence in _estimand(brief, answer)),
        *_intervals(brief, found),
        *_imputations(brief, gaps),
        *_checks(brief, found),
        *_software(brief, found),
    ]
    return " ".join(sentences)


def _cohort(brief: Brief, changes: dict[str, Change]) -> Iterator[str]:
    sample = brief.fitted.sample
    words = brief.words
    yield (
        f"We analysed {count_subjects(brief.request, sample.cohort):,} subjects with "
        f"{sample.cohort.event.sum():,} events, who were event-free until "
        f"{words.times([sample.origin])}."
    )
    if sample.entry_lag:
        yield f"Each subject's first {words.length(sample.entry_lag)} after entry was left out."
    chosen = [{"start_time": "start", "entry_lag": "length"}[name] for name in sorted(changes)]
    if chosen:
        yield f"That {' and that '.join(chosen)} came from checks of these data."


def _is_used(brief: Brief, answers: Sequence[Answer]) -> bool:
    """Say whether anything on the page is by the user's estimator, and not only by Cox's model."""
    record = brief.record
    own = [answer.by_method["fitted"] for answer in answers if "fitted" in answer.by_method]
    if brief.fitted.problem.is_product_limit:
        own = [series for series in own if not series.question.is_ratio]
    return bool(own) or record.has_curves or record.has_population_table


def _method(brief: Brief) -> str:
    problem = brief.fitted.problem
    if isinstance(problem, EntryCoxProblem):
        entry = (
            "the normal scores of the entry time" if problem.link == "ranks" else "the entry time"
        )
        return f"a Cox model that was linear in {entry} ({_MACKENZIE})"
    if isinstance(problem, EventBridgeProblem):
        return f"the proximal event bridge (PEB), which extends a published method ({_WANG})"
    if problem.has_bridge and problem.columns.has_proxies:
        return f"the proximal truncation-inducing bridge (PQB; {_WANG})"
    if problem.has_bridge:
        return f"inverse probability of truncation weighting (IPQW; {_WANG})"
    if problem.sample.truncated:
        return "the product-limit estimator, which takes entry to be independent of the event"
    if problem.sample.censored:
        return "the Kaplan-Meier estimator, which ignores delayed entry"
    return "the exit times' distribution, which ignores delayed entry and censoring"


def _estimator(brief: Brief, answers: Sequence[Answer]) -> Iterator[str]:
    if not _is_used(brief, answers):
        return
    fitted = brief.fitted
    problem = fitted.problem
    yield f"Survival was estimated by {_method(brief)}."
    roles = []
    for role, coded in problem.columns._asdict().items():
        names = [brief.words.column(column_name(column)) for column in coded.coding.columns]
        if len(names) == 1:
            roles.append(f"the {_ONE_OF_ROLE[role]} was {names[0]}")
        elif names:
            roles.append(f"the {role.replace('_', ' ')} were {join_words(names)}")
    if roles:
        yield upper_first("; ".join(roles)) + "."
    if fitted.transformers:
        steps = join_words(list(map(in_words, dict.fromkeys(fitted.transformers))))
        yield f"The columns first went through these transformations: {steps}."
    if problem.has_bridge and problem.columns.width:
        yield f"The bridge was {_bridge(problem.learner)}."
    if isinstance(problem, EntryCoxProblem) or (problem.has_bridge and problem.columns.width):
        capped = "was capped" if problem.cap_weights else "had no cap"
        yield f"The number of people that one subject could stand for {capped}."
    if fitted.chosen:
        yield f"Cross-validation chose {_choices(fitted.chosen, fitted.transformers)}."
    if problem.censoring is not None:
        yield f"Censoring weights came from {problem.censoring.describe(brief.words.column)}."


def _bridge(learner: Any) -> str:
    """Give a learner's form, and any of its settings that are not the defaults."""
    kind = next((kind for kind in _BRIDGES if behaves_as(learner, kind)), None)
    if kind is None:
        return f"fitted by a learner of our own ({in_words(type(learner).__name__)})"
    defaults = kind().get_params(deep=False)
    given = learner.get_params(deep=False)
    settings = [
        f"{name}={given[name]!r}" for name in defaults if repr(given[name]) != repr(defaults[name])
    ]
    return _BRIDGES[kind] + (f", with {_without_code(', '.join(settings))}" if settings else "")


def _choices(chosen: str, transformers: Sequence[str]) -> str:
    """Turn "peb__bridge__alpha=3" into "3 for the bridge's setting “alpha”"."""
    owners = {"bridge": "bridge", "censoring": "censoring model"}
    owners |= {name.lower(): in_words(name) for name in transformers}
    choices = []
    for choice in split_outside_brackets(chosen, ","):
        path, _, value = choice.strip().partition("=")
        *steps, name = path.split("__")
        whose = f"{owners[steps[-1]]}'s " if steps and steps[-1] in owners else ""
        value = {"True": "“on”", "False": "“off”"}.get(value) or _without_code(value)
        choices.append(f"{value} for the {whose}setting “{in_words(name)}”")
    return join_words(choices)


def _without_code(settings: str) -> str:
    """Turn "max_steps=16" into "max steps 16"."""
    words = re.sub(r"(?<![\d.])[A-Za-z_]\w*", lambda found: in_words(found[0]), settings)
    words = words.replace("()", "").replace("(", " (").replace("=", " ").replace("'", "")
    return " ".join(words.split())


def _estimand(brief: Brief, answer: Answer) -> Iterator[str]:
    series = answer.series
    question = series.question
    if question.is_ratio:
        yield from _hazard_ratio(brief, answer)
        return
    words = brief.words
    place = f"at the share {join_words([f'{point:g}' for point in question.points])}"
    if not question.is_quantile:
        if are_early(series).all():
            return
        times = words.times(question.points[~are_early(series)].tolist())
        place = f"at {times}" if question.is_probability else f"up to {times}"
    said = f"the {describe_quantity(brief, series)} {place}"
    if series.contrast:
        said = f"the difference in {said}, as {describe_gap(brief, answer)}"
    if "fitted" not in answer.by_method:
        said += ", by the usual method alone"
    yield f"We estimated {said}."
    if question.cause is not None:
        yield _competing(brief, answer)
    if groups := brief.record.groups.get(answer.name):
        listed = join_words([f"“{name}”" for name in groups])
        yield f"We also estimated it separately by {words.grouping(brief.grouped)}, for {listed}."


def _competing(brief: Brief, answer: Answer) -> str:
    labels = brief.fitted.sample.causes.labels
    own = canonical(answer.series.question.cause)
    others = join_words([f"“{brief.words.cause(label)}”" for label in labels if label != own])
    said = f"Events of {others} were competing events" if others else "No other cause competed"
    if brief.is_usual or "product_limit" in answer.by_method:
        said += ", and the usual estimate was Aalen-Johansen's"
    return f"{said}."


def _hazard_ratio(brief: Brief, answer: Answer) -> Iterator[str]:
    assert isinstance(answer.estimand, HazardRatio)
    series = answer.series
    words = brief.words
    is_corrected = "fitted" in answer.by_method and brief.fitted.problem.has_bridge
    model = answer.model
    sample = brief.fitted.sample
    horizon = series.question.horizon
    assert model is not None
    assert horizon is not None

    terms = join_words([name_term(model.terms, term, words) for term in model.terms.by_term()])
    said = f"We estimated the {describe_quantity(brief, series)} for {terms} by Cox's model"
    if model.stratified is not None:
        columns = [words.column(column_name(one)) for one in model.stratified.strata.columns]
        said += f", stratified by {join_words(columns)}"
    if is_corrected:
        route = brief.fitted.problem.life_table_route(answer.estimand.life_table)
        said += f", on the population's life table from the bridge's {route}"
    elif series.truncated:
        said += ", with delayed entry and Efron's method for ties"
    yield f"{said}."
    yield (
        f"That model had {count_subjects(brief.request, sample.cohort):,} subjects and "
        f"{counted_events(sample, model.cause, horizon).sum():,} events, "
        f"{describe_span(brief, series)}."
    )
    if answer.name in brief.record.crude:
        yield "Crude ratios came from models of one term each."
    if answer.name in brief.record.drift:
        yield "We tested proportional hazards by a score test of a trend in the rank of time."


def _all_series(answers: Sequence[Answer]) -> list[Estimates]:
    return [series for answer in answers for series in answer.by_method.values()]


def _intervals(brief: Brief, answers: Sequence[Answer]) -> Iterator[str]:
    counts = {series.n_refits for series in _all_series(answers)}
    if not counts:
        return
    sources = ["each subject's influence on the estimate"] if 0 in counts else []
    if max(counts):
        sources.append(f"{max(counts)} refits under random weights")
    design = brief.request.design
    sampling = [] if brief.request.sample_weight is None else ["sampling weights"]
    sampling += [] if design.is_simple else [design.count_units()]
    allowed = f"allow for {join_words(sampling)}" if sampling else "take subjects to be independent"
    yield f"Wald 95% intervals come from {' or '.join(sources)}, and {allowed}."


def _imputations(brief: Brief, gaps: Gaps) -> Iterator[str]:
    imputations = brief.request.imputations
    if gaps.filled:
        yield (
            f"Missing values in {list_counts(brief, gaps.filled)} were filled in once by a "
            "transformation, and then taken as known."
        )
    if not gaps.is_traced:
        yield "The transformations were given missing values, and may have filled them in."
    if imputations is None:
        if gaps.is_traced and not gaps.filled:
            yield "No values were imputed."
        return
    names = list(map(brief.words.column, count_imputed(imputations)))
    of_columns = f" in {join_words(names)}" if names else ""
    said = f"Missing values{of_columns} were imputed {len(imputations)} times"
    if is_from_impute(imputations):
        said += (
            " by chained equations, with predictive mean matching for numbers and logistic "
            "regression for categories, given the other columns, the entry time and the event"
        )
    else:
        said += ", by a model from outside this software"
    yield f"{said}. The results were pooled by Rubin's rules."


def _checks(brief: Brief, answers: Sequence[Answer]) -> Iterator[str]:
    record = brief.record
    if record.checks:
        yield f"We checked these assumptions: {join_words(list(record.checks))}."
    enveloped = [name for one in answers if one.trust for name in one.trust._enveloped]
    if set(enveloped) - {"fitted"}:
        rival = ""
        if "entry_cox" in enveloped:
            rival = (
                f", among them a Cox model of the entry time that needs no proxies ({_MACKENZIE})"
            )
        yield f"The envelope spans the intervals of variants that relax the assumptions{rival}."
    if record.factors:
        factors = join_words([f"{factor:g}" for factor in sorted(record.factors)])
        yield (
            "In a sensitivity analysis, we varied the assumption about those who had not yet "
            f"entered, by factors of {factors}."
        )


def _software(brief: Brief, answers: Sequence[Answer]) -> Iterator[str]:
    problem = brief.fitted.problem
    record = brief.record
    has_bridge = problem.has_bridge and _is_used(brief, answers)
    corrected = [one.series for one in answers if has_bridge and "fitted" in one.by_method]
    ours = {
        "PEB": has_bridge and isinstance(problem, EventBridgeProblem),
        "the regularised bridge": has_bridge
        and problem.sweep is not None
        and not problem.sweep.plan.rule.published,
        "the corrected hazard ratios": any(series.question.is_ratio for series in corrected),
        "the correction's intervals from one fit": any(not one.n_refits for one in corrected),
        "the population's Table 1": record.has_population_table,
        "the checks": bool(record.checks),
        "the envelope": any(answer.trust for answer in answers),
        "the sensitivity analysis": bool(record.factors),
    }
    yield f"We used sklearn-proxtrunc {__version__} for Python, with the random seed {brief.seed}."
    if extensions := [name for name, is_used in ours.items() if is_used]:
        listed = join_words(extensions)
        yield f"These are that package's extensions, and have not been peer reviewed: {listed}."
