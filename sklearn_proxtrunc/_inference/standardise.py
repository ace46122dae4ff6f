"""Standardising groups: refitting each so that some of its columns have a target's means."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from .._core.abilities import Describing, require
from .._core.fit import Problem
from .._data.coding import code_columns, indicators
from .._data.columns import refuse_outcome
from .._data.labels import find_label
from .._data.roles import Role
from .._estimators.fitted import NamedFit, Standardisation
from .._survival.cox import Evaluation, find_root
from .._utils.concerns import AssumptionWarning, Concern, warn
from .._utils.linalg import standardise, whiten
from .._utils.typing import Floats, Positions, State
from .._utils.validation import describe_rows, join_words
from .columns import choose_columns, refuse_naive
from .estimation import raise_concerns
from .request import Request

_MAX_ITERATIONS = 50
# Groups overlap too little if tilting leaves less than this share of a group's effective size,
# or if more than this share of the target lies beyond all of a group's values.
_MIN_EFFICIENCY = 0.1
_MAX_BEYOND = 0.2
# A few rows are named as the cause if each stands for this share of the target.
_FEW_ROWS = 5
_HEAVY_SHARE = 0.05
_MAX_IMBALANCE = 0.03  # in SDs, between a standardised group's mean and the target's


class Group(NamedTuple):
    """One group's fit."""

    rows: Positions  # its enrolled rows, in the whole cohort
    fit: Describing

    @property
    def analysed(self) -> Positions:
        """The rows of its sample, in the whole cohort."""
        return self.rows[self.fit.sample.kept]


class TargetPopulation(NamedTuple):
    """Each of the whole cohort's rows' part in the population that is standardised to."""

    shares: Floats  # these give the means, and some may be negative
    weights: Floats  # these are the bridge's predictions, which never are


def merge(groups: list[Group], weight: Floats) -> TargetPopulation:
    """Join some groups' populations, each in proportion to its size."""
    sizes = [group.fit.inflation() * weight[group.analysed].sum() for group in groups]
    shares = np.zeros(len(weight))
    weights = np.zeros(len(weight))
    for group, size in zip(groups, sizes, strict=True):
        part = size / sum(sizes)
        shares[group.analysed] = part * group.fit.population_shares()
        weights[group.analysed] = part * group.fit.predicted_shares()
    return TargetPopulation(shares, weights)


class Tilt(NamedTuple):
    """Multipliers exp(c'z) for a group's weights, with c chosen to centre its columns z."""

    multipliers: Floats  # for its enrolled rows
    matched: bool  # whether any tilt could centre them
    effective_size: float
    loadings: Floats  # these whiten the columns
    covariance: Floats  # of the whitened columns, after tilting

    def precision(self) -> Floats:
        """Return the inverse of the columns' own covariance after tilting."""
        return self.loadings @ np.linalg.inv(self.covariance) @ self.loadings.T


def find_tilt(fit: Describing, centred: Floats) -> Tilt:
    """Find the tilt that gives a mean of 0 to some columns of a group's enrolled rows.

    It is found on the bridge's predictions, since negative shares would make it run away.
    """
    weights = fit.population_weights()
    own = centred[fit.sample.kept]
    loadings = whiten(own)[2]
    scores = own @ loadings

    def tilted_weights(coef: Floats) -> Floats:
        exponent = scores @ coef
        tilted = weights * np.exp(exponent - exponent.max())
        return tilted / tilted.sum()

    def evaluate(coef: Floats) -> Evaluation:
        tilted = tilted_weights(coef)
        mean = tilted @ scores
        log_total = float(logsumexp(scores @ coef, b=weights))
        return Evaluation(-log_total, -mean, (scores.T * tilted) @ scores - np.outer(mean, mean))

    coef = find_root(evaluate, scores, _MAX_ITERATIONS).coef
    tilted = tilted_weights(coef)
    gaps_in_sds = np.abs(tilted @ own) * standardise(own)[2]
    # Rows that left before the start still inform the censoring curve, and must not dominate it.
    exponent = (centred @ (loadings @ coef)).clip(max=(scores @ coef).max())
    return Tilt(
        multipliers=np.exp(exponent - exponent.max()),
        matched=bool(gaps_in_sds.max() <= 1e-6),
        effective_size=float(1 / (tilted @ tilted)),
        loadings=loadings,
        covariance=evaluate(coef).information,
    )


class Retilting:
    """Standardises a replicate: finds its own target's means and tilts, and applies those."""

    def __init__(
        self,
        problems: Mapping[str, tuple[Problem, Positions]],
        columns: Floats,
        in_target: list[str],
        tilted: list[str],
    ) -> None:
        self._problems = {label: problems[label] for label in [*in_target, *tilted]}
        self._columns = columns
        self._in_target = in_target
        self._tilted = tilted

    def __call__(self, weights: Floats) -> Floats:
        """Turn one column of the whole cohort's weights into the tilted ones."""
        groups = {
            label: Group(rows, require(problem.solve(weights[rows]), Describing))
            for label, (problem, rows) in self._problems.items()
        }
        target = merge([groups[label] for label in self._in_target], weights[:, 0])
        means = target.shares @ self._columns
        tilted = weights.copy()
        for label in self._tilted:
            rows, fit = groups[label]
            tilt = find_tilt(fit, self._columns[rows] - means)
            if not tilt.matched:
                raise ValueError(f"The group {label!r} could not be given the target's means.")
            tilted[rows, 0] *= tilt.multipliers
        return tilted


class Standard(NamedTuple):
    """What the groups are to agree on, and whose means they are to take."""

    names: list[str]  # of the numeric columns, and of each level of the others
    columns: Floats  # for all the cohort's rows
    target: str | None  # a group, or None for the whole population
    description: str


class Balance(NamedTuple):
    """Each group's means of the columns, before and after standardising."""

    rows: list[State]

    @staticmethod
    def pool(by_table: Sequence["Balance"]) -> "Balance":
        """Average each figure over the tables."""
        rows = pd.DataFrame([row for balance in by_table for row in balance.rows])
        means = rows.groupby(["group", "term"], sort=False).mean().reset_index()
        return Balance(means.to_dict("records"))


def read_standard(
    request: Request, fits: Sequence[NamedFit], adjust: Role, target: Any
) -> Standard | None:
    """Validate `adjust` and `target`. Every group's fit must be able to describe the columns."""
    if adjust is None:
        if target is not None:
            raise ValueError("`target` says whom to standardise to, so it needs `adjust` too.")
        return None
    if request.groups is None:
        raise ValueError("`adjust` makes groups comparable, so it needs `by` too.")
    table = request.table
    for fitted in fits:
        refuse_naive(fitted, "standardising")
        positions = choose_columns(request, fitted, table, "adjust", adjust, covariates_only=True)
    if not positions:
        raise ValueError("`adjust` is empty. Name the columns to balance, or leave it out.")
    coded = code_columns(table, positions, request.cohort.rows, declared_order=True)
    refuse_outcome("adjust", coded, request.cohort, ["time", "event"])
    warn(coded.concerns)

    whom = "the whole population"
    if target is not None:
        target = find_label(target, request.group_rows, "group")
        whom = f"the group {target!r}"
    terms = list(indicators(coded))
    listed = join_words(list(dict.fromkeys(term.column for term in terms)))
    return Standard(
        names=[term.name for term in terms],
        columns=np.column_stack([term.values for term in terms]),
        target=target,
        description=f"standardised for {listed} to {whom}",
    )


def standardise_groups(
    request: Request,
    fits: Sequence[NamedFit],
    standard: Standard | None,
    wanted: Collection[str] | None = None,
) -> tuple[list[NamedFit], Balance | None]:
    """Refit one estimator's groups, or the `wanted` ones, to a standard; also give the balance."""
    if standard is None:
        return list(fits), None
    by_label = {fitted.labels["group"]: fitted for fitted in fits}
    groups = {label: _group_of(fitted) for label, fitted in by_label.items()}
    in_target = list(groups) if standard.target is None else [standard.target]
    shown = list(groups if wanted is None else wanted)
    # The target keeps its own estimates, which owe nothing to any tilt.
    to_tilt = [label for label in shown if label != standard.target]

    target = merge([groups[label] for label in in_target], request.cohort.weight)
    means = target.shares @ standard.columns
    target_influence = target.shares[:, None] * (standard.columns - means)
    problems = {label: (by_label[label].problem, groups[label].rows) for label in groups}
    retilting = Retilting(problems, standard.columns, in_target, to_tilt)

    standardised = []
    balance = []
    for label in shown:
        fitted = by_label[label]
        group = groups[label]
        centred = standard.columns[group.rows] - means
        precision = np.zeros((len(means), len(means)))
        if label in to_tilt:
            _require_overlap(label, group, standard, target, request.cohort.rows)
            tilt = find_tilt(group.fit, centred)
            _require_match(label, group.fit, standard, centred, tilt, target, request.cohort.rows)
            precision = tilt.precision()
            fitted = fitted.reweighted(tilt.multipliers)

        fit = require(fitted.fit, Describing)
        shares = fitted.sample.for_enrolled(fit.population_shares()[:, None])[:, 0]
        parts = Standardisation(
            standard.description, centred, shares, precision, target_influence, retilting
        )
        standardised.append(replace(fitted, standardised=parts))

        own = standard.columns[group.analysed]
        before = group.fit.predicted_shares() @ own
        after = fit.predicted_shares() @ own
        if label in to_tilt:
            left = _imbalance_concerns(standard, after - means, fit)
            raise_concerns(fitted, left)
        efficiency = _effective_size(fit) / _effective_size(group.fit)
        for place, name in enumerate(standard.names):
            figures = {"target": means[place], "before": before[place], "after": after[place]}
            balance.append({"group": label, "term": name, **figures, "efficiency": efficiency})
    return standardised, Balance(balance)


def _group_of(fitted: NamedFit) -> Group:
    assert fitted.rows is not None
    return Group(fitted.rows, require(fitted.fit, Describing))


def _effective_size(fit: Describing) -> float:
    shares = fit.predicted_shares()
    return float(1 / (shares @ shares))


def _imbalance_concerns(standard: Standard, gaps: Floats, fit: Describing) -> list[Concern]:
    """Object if refitting under the tilt has moved a group's means clearly off the target's.

    A bridge of the right form predicts the same for a person however the sample is tilted.
    """
    in_sds = np.abs(gaps) * standardise(standard.columns)[2]
    by_chance = 2 / np.sqrt(_effective_size(fit))
    if in_sds.max() <= max(_MAX_IMBALANCE, by_chance):
        return []
    worst = int(in_sds.argmax())
    message = (
        f"After standardising, its mean of {standard.names[worst]!r} is still {in_sds[worst]:.2f} "
        "SD from the target's, so some confounding remains. Report `balance()`."
    )
    return [Concern(AssumptionWarning, message, "imbalance")]


def _require_overlap(
    label: str, group: Group, standard: Standard, target: TargetPopulation, rows: Positions
) -> None:
    """Refuse a target that has kinds of people whom a group lacks."""
    for name, values in zip(standard.names, standard.columns.T, strict=True):
        own = values[group.analysed]
        is_beyond = (values < own.min()) | (values > own.max())
        beyond = float(target.weights @ is_beyond)
        # By chance alone, about two in every n values lie beyond the range of n others.
        allowed = 0.0 if np.ptp(own) == 0 else _MAX_BEYOND + 2 / len(own)
        if beyond > allowed:
            fault = f"{beyond:.0%} of the target have values of {name!r} that it lacks"
            raise ValueError(_no_overlap(label, fault, rows, target.weights * is_beyond))


def _require_match(
    label: str,
    fit: Describing,
    standard: Standard,
    centred: Floats,
    tilt: Tilt,
    target: TargetPopulation,
    rows: Positions,
) -> None:
    """Refuse a tilt that misses the target, or reaches it through a few subjects."""
    if tilt.matched and tilt.effective_size >= _MIN_EFFICIENCY * _effective_size(fit):
        return
    own = centred[fit.sample.kept]
    gaps_in_sds = np.abs(fit.predicted_shares() @ own) * standardise(own)[2]
    furthest = standard.names[gaps_in_sds.argmax()]
    fault = f"its mean of {furthest!r} could be matched only by a few of its subjects, if at all"
    raise ValueError(_no_overlap(label, fault, rows, target.weights))


def _no_overlap(label: str, fault: str, rows: Positions, shares: Floats) -> str:
    """Say what to do. `shares` are the parts of the target at fault, by the user's `rows`."""
    heaviest = np.argsort(-shares)[:_FEW_ROWS]
    heaviest = heaviest[shares[heaviest] > _HEAVY_SHARE]
    if shares[heaviest].sum() > min(shares.sum() / 2, _MAX_BEYOND):
        return (
            f"The group {label!r} does not overlap the target: {fault}. That is because the bridge "
            f"makes {describe_rows(np.bincount(rows[heaviest]) > 0)} stand for "
            f"{shares[heaviest].sum():.0%} of the target. Look for extreme values or very late "
            f"entry there, and transform skewed columns."
        )
    return (
        f"The group {label!r} does not overlap the target: {fault}. Keep only the rows in the "
        "range that the groups share, merge rare categories, choose another `target`, or leave "
        "that column out of `adjust`."
    )
