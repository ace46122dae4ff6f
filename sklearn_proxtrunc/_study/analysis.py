"""One estimator's records for one simulated cohort."""

import functools
import time
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from .._core.question import Question
from .._estimators.fitted import NamedFit
from .._estimators.unwrap import holds_search
from .._inference.analysis import (
    AnyEstimand,
    estimate_solved,
    pose_targets,
    read_estimand,
)
from .._inference.difference import Difference, question_within
from .._inference.estimates import Estimates
from .._inference.fitting import fit_each
from .._inference.request import Request, read_request
from .._inference.statistic import Statistic, Target
from .._regression.hazard_ratio import HazardRatio
from .._regression.statistic import LifeTableCox
from .._utils.concerns import Concern, category_names, gathering
from .._utils.typing import Floats
from .._utils.validation import preview
from ..datasets import SimulatedCohort
from ..datasets._simulated import read_truth, true_terms
from .cache import Records

_INTACT = 0.99  # a true survival above this changes too little by being conditioned on

BLANK_RECORD: dict[str, Any] = dict.fromkeys(
    ["truth", "estimate", "std_error", "ci_lower", "ci_upper"], np.nan
) | {"n_failed_replicates": 0, "warning": "", "error": "", "seconds": np.nan, "chosen": ""}


class Inference(NamedTuple):
    """How each run's intervals are made."""

    n_replicates: int
    refit: bool | None
    level: float


class Truth(NamedTuple):
    """An estimand and its true values, which for hazard ratios are their logarithms."""

    estimand: AnyEstimand
    values: Floats
    terms: tuple[str, ...] = ()


def curve_question(estimand: AnyEstimand) -> Question | None:
    """Return the question whose points an estimand has; those of a hazard ratio are its terms."""
    if isinstance(estimand, HazardRatio):
        return None
    return question_within(estimand)


def find_truth(cohort: SimulatedCohort, estimand: AnyEstimand) -> Truth:
    """Ask a cohort for an estimand's true values."""
    if not isinstance(estimand, HazardRatio):
        return Truth(estimand, read_truth(estimand, cohort.truth(estimand)))
    terms = true_terms(cohort, estimand)
    return Truth(estimand, terms.to_numpy(), tuple(terms.index))


def failure(error: Exception, estimand: AnyEstimand, terms: tuple[str, ...] = ()) -> Records:
    """Record an error at each point."""
    record = BLANK_RECORD | {"error": f"{type(error).__name__}: {error}"}
    question = curve_question(estimand)
    if question is None:
        return [record | {"term": term} for term in terms or [""]]
    return [record] * len(question.points)


class Analysis:
    """A cohort that has been read once, for all of a study's estimators."""

    def __init__(self, cohort: SimulatedCohort, inference: Inference, seed: int) -> None:
        self._cohort = cohort
        self._inference = inference
        self._seed = seed

    def run(self, estimator: Any, truths: Mapping[Hashable, Truth]) -> dict[Hashable, Records]:
        """Estimate some estimands, from one fit for all those that have the same groups."""
        if holds_search(estimator):
            estimator = clone(estimator)  # one that is already fitted must choose anew
        families: dict[str | None, dict[Hashable, Truth]] = {}
        for key, truth in truths.items():
            by = repr(truth.estimand.by) if isinstance(truth.estimand, Difference) else None
            families.setdefault(by, {})[key] = truth

        records = {}
        for family in families.values():
            started = time.perf_counter()
            # A search would repeat, for every fold, what the `warning` column records.
            with gathering():
                found = self._run_family(estimator, family)
            seconds = time.perf_counter() - started
            for key, own in found.items():
                records[key] = [record | {"seconds": seconds} for record in own]
        return records

    @functools.cached_property
    def _request(self) -> Request:
        return read_request(
            self._cohort.X,
            self._cohort.y,
            n_replicates=self._inference.n_replicates or 2,
            refit=self._inference.refit,
            n_jobs=1,
            random_state=self._seed,
            shows_replicates=False,
        )

    def _run_family(
        self, estimator: Any, truths: Mapping[Hashable, Truth]
    ) -> dict[Hashable, Records]:
        def failed(error: Exception, key: Hashable) -> Records:
            return failure(error, truths[key].estimand, truths[key].terms)

        try:
            request = read_estimand(self._request, next(iter(truths.values())).estimand)
            fits = fit_each(request, estimator)
        except Exception as error:
            return {key: failed(error, key) for key in truths}

        # Estimands can share their refits too. If that fails, each is tried alone, so that one
        # estimand's error is not recorded against the others.
        refits = self._inference.refit
        if refits is None:
            refits = fits[0].problem.why_no_influence() is not None
        if len(truths) > 1 and self._inference.n_replicates and refits:
            with suppress(Exception):
                return self._estimate(request, fits, truths)
        records: dict[Hashable, Records] = {}
        for key, truth in truths.items():
            try:
                records |= self._estimate(request, fits, {key: truth})
            except Exception as error:
                records[key] = failed(error, key)
        return records

    def _estimate(
        self, request: Request, fits: list[NamedFit], truths: Mapping[Hashable, Truth]
    ) -> dict[Hashable, Records]:
        targets = []
        statistics = []
        of_posing = []
        for truth in truths.values():
            with gathering() as concerns:
                (target,) = pose_targets(request, fits, truth.estimand)
                statistics.append(target.solve(request))
            targets.append(target)
            of_posing.append(
                request.input_concerns() + concerns + self._late_start_concerns(target)
            )
        if self._inference.n_replicates:
            found = list(map(self._with_intervals, estimate_solved(request, targets, statistics)))
        else:
            found = list(map(functools.partial(_without_intervals, request), targets, statistics))

        chosen = "; ".join(dict.fromkeys(fitted.chosen for fitted in fits))
        records = {}
        for key, shared, target, (columns, by_point) in zip(
            truths, of_posing, targets, found, strict=True
        ):
            columns |= self._truth_columns(truths[key], target)
            columns["warning"] = [category_names(shared + own) for own in by_point]
            lists = [np.asarray(column).tolist() for column in columns.values()]
            rows = [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]
            records[key] = [BLANK_RECORD | row | {"chosen": chosen} for row in rows]
        return records

    def _with_intervals(self, series: Estimates) -> tuple[dict[str, Any], list[list[Concern]]]:
        limits = series.limits(self._inference.level, "wald", simultaneous=False)
        if series.is_ratio:
            series = series.logarithm()
            with np.errstate(divide="ignore"):
                limits = np.log(limits)
        columns = {
            "estimate": series.values,
            "std_error": series.std_error,
            "ci_lower": limits[:, 0],
            "ci_upper": limits[:, 1],
            "n_failed_replicates": np.full(len(limits), series.uncertainty.n_failed),
        }
        return columns, series.concerns

    def _late_start_concerns(self, target: Target) -> list[Concern]:
        """Object to a curve that starts after the true one has begun to fall."""
        start = target.fits[0].sample.start_time
        survival = self._cohort.survival
        # A truth that is stated without a curve is taken to be for the estimator's own start.
        if not start or target.is_logarithm or survival is None:
            return []
        if survival(np.array([start]))[0] > _INTACT:
            return []
        message = f"The estimate is conditional on time {start:g}, and the truth is not."
        return [Concern(UserWarning, message, "late start")]

    def _truth_columns(self, truth: Truth, target: Target) -> dict[str, Any]:
        estimand = truth.estimand
        if not isinstance(estimand, HazardRatio):
            return {"truth": truth.values}
        question = target.question
        if question.names != truth.terms:
            raise ValueError(
                f"The model has the terms {preview(question.names)}, but the truth has "
                f"{preview(truth.terms)}. A pipeline must keep the predictors as they are."
            )
        # A bridge that is given no horizon chooses its own, and is judged by the truth up to that.
        if estimand.horizon is None and isinstance(target, LifeTableCox):
            truth = find_truth(self._cohort, replace(estimand, horizon=question.horizon))
        return {"truth": truth.values, "term": truth.terms}


def _without_intervals(
    request: Request, target: Target, statistics: Sequence[Statistic]
) -> tuple[dict[str, Any], list[list[Concern]]]:
    by_statistic = []
    by_point: list[list[Concern]] = [[] for _ in target.question.points]
    for statistic in statistics:
        values = statistic.values()
        by_statistic.append(values)
        shared = statistic.shared_concerns(request)
        for so_far, own in zip(by_point, statistic.concerns_by_point(request, values), strict=True):
            so_far += shared + own
    return {"estimate": target.combine_values(by_statistic)}, by_point
