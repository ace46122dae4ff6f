"""The paragraph that tells a paper's readers what was done."""

from collections.abc import Iterator, Sequence
from typing import Any

from sklearn.pipeline import Pipeline

from ..._bridges.cox import CoxBridgeRegressor
from ..._bridges.dispatch import behaves_as
from ..._bridges.learned import LearnedBridgeRegressor
from ..._bridges.process import BridgeProcessRegressor
from ..._bridges.sieve import SieveBridgeRegressor
from ..._data.coding import column_name
from ..._estimators.entry_cox import EntryCoxEstimator
from ..._estimators.peb.estimator import PEBEstimator
from ..._estimators.product_limit import KMEstimator, NaiveEstimator, PLEstimator
from ..._estimators.unwrap import check_estimator_type
from ..._estimators.weighting.estimators import IPQWEstimator, PQBEstimator
from ..._imputation.imputations import count_imputed
from ..._regression.hazard_ratio import HazardRatio
from ..._utils.validation import join_words, upper_first
from ..._utils.version import __version__
from .answers import Answer
from .brief import Brief

_WANG = (
    "Wang, Ying and Xu, Proximal survival analysis for dependent left truncation, arXiv:2512.21283"
)
_MACKENZIE = "Mackenzie, International Journal of Biostatistics 8, 2012"
_ESTIMATORS = {
    PEBEstimator: f"the proximal event bridge (PEB), which extends a published method ({_WANG})",
    PQBEstimator: f"the proximal truncation-inducing bridge (PQB; {_WANG})",
    IPQWEstimator: f"inverse probability of truncation weighting (IPQW; {_WANG})",
    EntryCoxEstimator: f"a Cox model of the entry time ({_MACKENZIE})",
    PLEstimator: "the product-limit estimator, which takes entry to be independent of the event",
    KMEstimator: "the Kaplan-Meier estimator, which ignores delayed entry",
    NaiveEstimator: "the exit times' distribution, which ignores delayed entry and censoring",
}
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
_POINTS = {"time": "at time", "horizon": "up to time", "q": "at the probability"}


def write_methods(brief: Brief, answers: Sequence[Answer]) -> str:
    """Describe the estimator, the estimands, the intervals, the checks and the software."""
    found = [answer for answer in answers if answer.series is not None]
    sentences = [
        *_estimator(brief),
        *(_estimand(brief, answer) for answer in found),
        *_intervals(brief, found),
        *_checks(brief, found),
        _software(brief),
    ]
    return " ".join(sentences)


def _estimator(brief: Brief) -> Iterator[str]:
    fitted = brief.fitted
    problem = fitted.problem
    sample = fitted.sample
    final = check_estimator_type(brief.estimator)
    method = next(
        (text for kind, text in _ESTIMATORS.items() if isinstance(final, kind)), brief.name
    )
    yield (
        f"We analysed {len(sample.cohort):,} subjects with {sample.cohort.event.sum():,} events by "
        f"{method}."
    )
    roles = []
    for role, coded in problem.columns._asdict().items():
        names = list(map(column_name, coded.coding.columns))
        if len(names) == 1:
            roles.append(f"the {_ONE_OF_ROLE[role]} was {names[0]}")
        elif names:
            roles.append(f"the {role.replace('_', ' ')} were {join_words(names)}")
    if roles:
        yield upper_first("; ".join(roles)) + "."
    if isinstance(brief.estimator, Pipeline) and len(brief.estimator) > 1:
        steps = [type(step).__name__ for _, step in brief.estimator.steps[:-1]]
        yield f"The columns were first transformed by {join_words(steps)}."
    if problem.has_bridge:
        forms = (text for kind, text in _BRIDGES.items() if behaves_as(problem.learner, kind))
        form = next(forms, "a model of our own")
        yield f"The bridge was {form}: {_one_line(problem.learner)}."
    if problem.has_bridge and problem.cap_weights and problem.columns.width:
        yield "The number of people that one subject could stand for was capped."
    if fitted.chosen:
        yield f"Cross-validation chose {fitted.chosen}."
    if problem.censoring is not None:
        yield f"Censoring weights came from {problem.censoring.describe()}."
    if sample.entry_lag:
        yield f"Each subject's first {sample.entry_lag:g} after entry was left out."
    yield f"Estimates are conditional on being event-free until time {sample.origin:g}."


def _one_line(value: Any) -> str:
    return " ".join(repr(value).split())


def _estimand(brief: Brief, answer: Answer) -> str:
    series = answer.series
    assert series is not None
    question = series.question
    label = question.label[0].lower() + question.label[1:]
    if not question.is_ratio:
        points = join_words([f"{point:g}" for point in question.points])
        said = f"the {label} {_POINTS[question.column]} {points}"
        if series.contrast:
            said = f"the difference in {said}, between the groups {series.labels['group']}"
        if series.standardised:
            said += f", {series.standardised}"
        return f"We estimated {said}."

    ratio = answer.estimand
    assert isinstance(ratio, HazardRatio)
    terms = join_words(question.names)
    said = f"the {label} for {terms} by Cox's model up to time {question.horizon:g}"
    if ratio.formula is not None:
        said += f", with the formula {ratio.formula}"
    if ratio.stratify is not None:
        said += f", stratified by {ratio.stratify!r}"
    if brief.fitted.problem.has_bridge and "fitted" in answer.tables:
        route = brief.fitted.problem.life_table_route(ratio.life_table)
        said += f", on the population's life table from the bridge's {route}"
    return f"We estimated {said}."


def _intervals(brief: Brief, answers: Sequence[Answer]) -> Iterator[str]:
    n_refits = max((answer.series.n_refits for answer in answers if answer.series), default=0)
    source = "each subject's influence on the estimate"
    if n_refits:
        source = f"{n_refits} refits under random weights, where one fit could not give them"
    design = brief.request.design
    sampling = [] if brief.request.sample_weight is None else ["sampling weights"]
    sampling += [] if design.is_simple else [design.count_units()]
    allowed = "take subjects to be independent"
    if sampling:
        allowed = f"allow for {join_words(sampling)}"
    yield f"Wald 95% intervals come from {source}, and {allowed}."
    if (imputations := brief.request.imputations) is None:
        yield "No values were imputed."
    else:
        names = list(count_imputed(imputations))
        of_columns = f" in {join_words(names)}" if names else ""
        yield (
            f"Missing values{of_columns} were imputed {len(imputations)} times, and the results "
            "pooled by Rubin's rules."
        )


def _checks(brief: Brief, answers: Sequence[Answer]) -> Iterator[str]:
    if not any(answer.trust for answer in answers):
        return
    rival = ""
    if any("entry_cox" in one.tables for one in answers):
        rival = f", among them a Cox model of the entry time that needs no proxies ({_MACKENZIE})"
    yield (
        "We checked the assumptions by score tests, and report an envelope, which spans the "
        f"intervals of variants that relax them{rival}."
    )
    yield "We varied what is assumed of the time before entry by factors from 0.5 to 2."


def _software(brief: Brief) -> str:
    problem = brief.fitted.problem
    is_regularised = problem.sweep is not None and not problem.sweep.plan.rule.published
    has_ratios = any(isinstance(one, HazardRatio) for one in brief.estimands.values())
    has_influence = not problem.why_no_influence()
    ours = {
        "PEB": isinstance(check_estimator_type(brief.estimator), PEBEstimator),
        "the regularised bridge": is_regularised,
        "the corrected hazard ratios": problem.has_bridge and has_ratios,
        "the correction's intervals from one fit": problem.has_bridge and has_influence,
        "the population's Table 1": problem.has_bridge,
        "the entry model's ranks, covariates and capped weights": brief.fitted.sample.truncated,
    }
    extensions = [name for name, is_used in ours.items() if is_used]
    extensions += ["the checks", "the envelope", "the sensitivity analysis"]
    return (
        f"We used sklearn-proxtrunc {__version__} for Python, with the random seed {brief.seed}. "
        f"{upper_first(join_words(extensions))} are that package's extensions, and have not been "
        "peer reviewed."
    )
