"""One estimator as fitted to one cohort or group: its fit, its concerns and its name."""

import copy
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._core.abilities import Storable, require
from .._core.estimands import Estimand, question_of
from .._core.fit import Cutoff, Fit, Problem
from .._core.question import Question
from .._core.sample import Sample
from .._data.coding import add_columns
from .._data.design import SamplingDesign
from .._data.faults import split_row_concerns
from .._data.table import Table
from .._diagnostics.positivity import start_time_concerns
from .._diagnostics.proxies import residual_concerns
from .._diagnostics.runaway import find_runaway
from .._diagnostics.table import Diagnostics, collect
from .._utils.concerns import Concern, pack_concerns, unpack_concerns
from .._utils.typing import Floats, Positions, State

# This turns one column of the whole cohort's weights into another.
Reweighting = Callable[[Floats], Floats]


class Standardisation(NamedTuple):
    """What a group's estimates owe to having been tilted towards a target's means."""

    description: str
    centred: Floats  # the group's columns less those means
    shares: Floats  # its rows' parts in the tilted population
    precision: Floats  # the inverse of the columns' covariance there
    target_influence: Floats  # of all the cohort's rows on the target's means
    reweighting: Reweighting  # finds the means and the tilts anew for a replicate

    def influence(self, own: Floats, rows: Positions) -> Floats:
        """Add to the influence at a fixed tilt what the rows do by moving the tilt.

        This is equation (19) of docs/methods.md. The result has all the cohort's rows.
        """
        slopes = self.precision @ (self.centred.T @ own)
        influence = self.target_influence @ slopes
        influence[rows] += own - self.shares[:, None] * (self.centred @ slopes)
        return influence


@dataclass(eq=False)
class NamedFit:
    """A fit for the cohort's own weights, with its place among those that a result holds.

    A fitted estimator holds one too. It returns concerns, and never warns.
    """

    solution: Fit | State  # one from a stored file is rebuilt when it is first needed
    concerns: list[Concern]  # those that were found while fitting
    name: str | None = None  # what messages call it, unless it is alone
    labels: State = field(default_factory=dict)  # the first columns of its rows in a result
    rows: Positions | None = None  # a group's rows in the whole cohort
    table: Table | None = None  # the columns that reached the estimator, through any pipeline
    chosen: str = ""  # the parameters that a search chose for it
    transformers: tuple[str, ...] = ()  # the classes that its columns went through, by name
    is_imputed: bool = False  # whether its table is one of several, whose checks are pooled
    checked: Fit | None = None  # whose assumption checks apply, if not its own
    standardised: Standardisation | None = None
    is_reported: bool = True  # false for a fit that only serves to judge another
    cutoff: Cutoff | None = None  # past which it refuses to estimate

    @classmethod
    def solve(
        cls, problem: Problem, table: Table, has_own_start: bool
    ) -> tuple["NamedFit", Diagnostics]:
        """Fit a problem with its cohort's own weights, and diagnose the result."""
        sample = problem.sample
        concerns = split_row_concerns(
            table, sample.enrolled, counts_entrants=problem.allows_for_dependence
        )
        fit = problem.solve_as_sampled()
        measured, of_fit = fit.diagnose()
        concerns += problem.columns.concerns + residual_concerns(
            problem.columns, table, sample.enrolled
        )
        concerns += start_time_concerns(sample) + of_fit
        # Someone who has chosen a start gets the curve across any gap, as in R.
        cutoff = None if has_own_start else fit.first_cutoff()
        if cutoff is None:
            cutoff = find_runaway(fit, measured)
        return cls(fit, concerns, cutoff=cutoff), collect(sample, measured)

    @property
    def fit(self) -> Fit:
        """The solution for the cohort's own weights."""
        if isinstance(self.solution, dict):
            self.solution = Storable.unpack(self.solution)
        return self.solution

    @property
    def problem(self) -> Problem:
        """All of the fit that does not depend on the weights."""
        return self.fit.problem

    @property
    def sample(self) -> Sample:
        """The rows that were analysed."""
        return self.fit.sample

    def estimate(self, estimand: Estimand) -> Floats:
        """Return one estimate for each point."""
        values = self.fit.estimate(estimand)[:, 0]
        if np.isnan(values).any():
            raise ValueError(
                f"{estimand!r} cannot be estimated: nobody with a positive weight had the "
                "event or was followed that far. Ask for an earlier horizon."
            )
        if self.cutoff is not None:
            self.require_linked(question_of(estimand).horizons(values).max())
        return values

    def require_linked(self, horizon: float) -> None:
        """Refuse a time past an empty risk set, or any time if the bridge has run away."""
        if self.cutoff is not None and horizon >= self.cutoff.time - self.sample.cohort.tolerance:
            raise ValueError(self.cutoff.message)

    def clusters(self, design: SamplingDesign) -> Positions | None:
        """Return the cluster of each of its rows."""
        if design.clusters is None or self.rows is None:
            return design.clusters
        return design.clusters[self.rows]

    def shared_concerns(self, design: SamplingDesign, cause: Hashable = None) -> list[Concern]:
        """Return the concerns that touch all of its estimates, or all of those about a `cause`."""
        checked = self.checked or self.fit
        concerns = list(self.concerns)
        for check in checked.warned_checks(self.clusters(design), cause):
            if self.is_imputed:
                concerns.append(check.as_concern()._replace(to_pool=(self.name, check)))
            else:
                concerns += check.concerns
        if self.rows is not None:
            concerns += design.few_clusters_concerns(self.rows)
        return concerns

    def concerns_by_point(self, question: Question, values: Floats) -> list[list[Concern]]:
        """Return the concerns that touch each estimate of the curve alone."""
        of_curve = self.fit.curve_concerns(question, values)
        horizons = question.horizons(values).tolist()
        of_causes = [] if question.cause is None else self.sample.causes.concerns()
        return [
            of_causes + self.fit.concerns_at(horizon) + own
            for horizon, own in zip(horizons, of_curve, strict=True)
        ]

    def noting_errors(self) -> AbstractContextManager[None]:
        """Note on any error that it came from this fit."""
        return noting_errors(self.name, self.labels.get("group"))

    def with_fit(self, fit: Fit, concerns: list[Concern]) -> "NamedFit":
        """Put a variant in the fit's place. The plain fit's assumption checks still apply."""
        return replace(self, solution=fit, concerns=concerns, checked=self.checked or self.fit)

    def with_variant(self, name: str, pose: Callable[[Problem], Problem]) -> "NamedFit":
        """Fit the same rows in another way, once; it has only the concerns that are its own."""
        variants = self.fit.variants
        if name not in variants:
            fit = pose(self.problem).solve_as_sampled()
            variants[name] = fit, fit.diagnose()[1]
        return self.with_fit(*variants[name])

    def with_factor(self, factor: float) -> "NamedFit":
        """Fit again under a sensitivity factor."""
        fitted = replace(self, labels=self.labels | {"factor": factor}, solution=self.fit)
        if factor == 1:
            return fitted
        with self.noting_errors():
            problem = self.problem.with_factor(factor)
            if problem.builds_on is self.problem:
                fit = problem.solve_from(self.fit)
            else:
                fit = problem.solve_as_sampled()
            return fitted.with_fit(fit, self.concerns + fit.diagnose()[1])

    def reweighted(self, multipliers: Floats) -> "NamedFit":
        """Fit again, with each enrolled row's sampling weight multiplied by a number."""
        cohort = self.sample.enrolled
        weight = cohort.weight * multipliers
        with self.noting_errors():
            problem = self.problem.with_cohort(replace(cohort, weight=weight / weight.mean()))
            fit = problem.solve_as_sampled()
            return self.with_fit(fit, self.concerns + fit.diagnose()[1])

    def with_covariates(self, columns: Mapping[str, Floats], curves: Sequence[str]) -> "NamedFit":
        """Fit again with those of some named columns that the covariates do not hold already."""
        problem = self.problem
        covariates = add_columns(problem.columns.covariates, columns, curves)
        if covariates is problem.columns.covariates:
            return self
        roles = problem.columns._replace(covariates=covariates)
        fit = problem.rebuilt(problem.sample, roles, copy.copy(problem.learner)).solve_as_sampled()
        # The faults of the input still stand, but what was wrong with the other bridge may not.
        _, of_old_bridge = self.fit.diagnose()
        of_input = [concern for concern in self.concerns if concern not in of_old_bridge]
        return replace(self, solution=fit, concerns=of_input + fit.diagnose()[1], checked=None)

    def pack(self) -> State:
        """Return a plain fit as plain data."""
        fit = self.solution
        return {
            "fit": fit if isinstance(fit, dict) else require(fit, Storable).pack(),
            "concerns": pack_concerns(self.concerns),
            "cutoff": None if self.cutoff is None else tuple(self.cutoff),
        }

    @classmethod
    def unpack(cls, state: State) -> "NamedFit":
        """Undo `pack`."""
        concerns = unpack_concerns(state["concerns"])
        cutoff = None if state["cutoff"] is None else Cutoff(*state["cutoff"])
        return cls(state["fit"], concerns, cutoff=cutoff)


def furthest_first(by_point: list[list[Concern]], horizons: Floats) -> list[Concern]:
    """List concerns so that each trouble is told as it stands at its furthest horizon."""
    return [
        concern for point in np.argsort(-horizons, kind="stable") for concern in by_point[point]
    ]


@contextmanager
def noting_errors(name: Any = None, group: str | None = None) -> Iterator[None]:
    """Note on any error which group, or else which named estimator, it came from."""
    try:
        yield
    except Exception as error:
        if group is not None:
            error.add_note(f"This came from the group {group!r}.")
        elif name is not None:
            error.add_note(f"This came from the estimator named {name!r}.")
        raise
