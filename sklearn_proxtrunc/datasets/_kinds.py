"""True values in a population that is a table of kinds of people, each with a constant hazard."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import root
from scipy.special import softmax

from .._core.estimands import Estimand, question_of
from .._data.labels import find_label, label_text
from .._data.roles import select_columns
from .._data.table import Table
from .._inference.difference import Difference
from .._survival.cell_cox import CellEquation, Fates
from .._survival.cox import find_root
from .._utils.linalg import whiten
from .._utils.typing import Floats, Positions
from .._utils.validation import preview
from ._curves import Mixture, mixture_truth

_N_COX_CELLS = 50


def require_kinds(population: pd.DataFrame | None, covariates: Sequence[Any]) -> pd.DataFrame:
    """Refuse covariates by which the population is not known."""
    if population is not None and set(covariates) <= set(population):
        return population
    known = []
    if population is not None:
        known = [name for name in population if not str(name).startswith(("share", "rate"))]
    raise ValueError(
        f"This cohort does not know its population by {preview(covariates)}, so there is no true "
        f"value. It knows it by {preview(known) or 'no column'}; the scenario 'exposure' has 'x' "
        "and 'z'. Your own scenario can give SimulatedCohort a `population`."
    )


def rows_where(table: pd.DataFrame, where: Mapping[str, Any]) -> Positions:
    """Find the rows of a subgroup."""
    rows = np.flatnonzero((table[list(where)] == list(where.values())).all(axis=1))
    if not len(rows):
        raise ValueError(f"Nobody in the population has {dict(where)}.")
    return rows


def _rates_of_cause(kinds: pd.DataFrame, cause: Hashable) -> Floats:
    column = "rate" if cause is None else f"rate_{cause}"
    if column not in kinds:
        raise ValueError(
            f"The true hazard of the cause {cause!r} is not known, as the cohort's `population` "
            f"has no column {column!r}."
        )
    return kinds[column].to_numpy(dtype=np.float64)


def subgroup_truth(kinds: pd.DataFrame, estimand: Estimand) -> Floats:
    """Compute an estimand for some kinds of people, whose shares need not add up to 1."""
    rates = _rates_of_cause(kinds, None)
    shares = kinds["share"].to_numpy(dtype=np.float64) / kinds["share"].sum()
    question = question_of(estimand)
    if question.cause is None:
        return mixture_truth(Mixture(rates, shares), estimand)
    destined = shares * _rates_of_cause(kinds, question.cause) / rates
    return destined.sum() - Mixture(rates, destined)(question.points)


def true_difference(population: pd.DataFrame | None, estimand: Difference, X: Any) -> Floats:
    """Subtract one group's true value from another's, after any standardising."""
    by = [estimand.by] if isinstance(estimand.by, str) else list(estimand.by)
    adjust = []
    if estimand.adjust is not None:
        table = Table(X)
        adjust = list(map(table.label, select_columns("adjust", estimand.adjust, table)))
    kinds = require_kinds(population, by + adjust)
    groups = {label_text(label): members for label, members in kinds.groupby(by)}
    target = kinds
    if estimand.target is not None:
        target = groups[find_label(estimand.target, groups, "group")]

    values = []
    for label in estimand.groups:
        members = groups[find_label(label, groups, "group")]
        if adjust:
            members = _tilted(members, target, adjust)
        values.append(subgroup_truth(members, estimand.estimand))
    return values[0] - values[1]


def _tilted(members: pd.DataFrame, target: pd.DataFrame, adjust: list[str]) -> pd.DataFrame:
    """Multiply the shares by exp(c'z), with c chosen to give the target's means."""
    means = np.average(target[adjust], axis=0, weights=target["share"])
    centred = members[adjust].to_numpy(dtype=np.float64) - means
    log_shares = np.log(members["share"].to_numpy(dtype=np.float64))

    def shares(coef: Floats) -> Floats:
        return softmax(log_shares + centred @ coef)

    found = root(lambda coef: shares(coef) @ centred, np.zeros(len(adjust)))
    if np.abs(found.fun).max() > 1e-8:
        raise ValueError(f"No reweighting gives a group the target's means of {preview(adjust)}.")
    return members.assign(share=shares(found.x))


def true_coefficients(
    kinds: pd.DataFrame,
    values: Floats,
    horizon: float,
    cause: Hashable = None,
    strata: Positions | None = None,
) -> Floats:
    """Solve Cox's equation for some columns, with no truncation or censoring."""
    rates = _rates_of_cause(kinds, None)
    edges = np.linspace(0, horizon, _N_COX_CELLS + 1)
    surviving = kinds[["share"]].to_numpy() * np.exp(-np.outer(rates, edges))
    events = -np.diff(surviving, axis=1)
    of_cause = events * (_rates_of_cause(kinds, cause) / rates)[:, None]
    fates = Fates(surviving[:, 1:], of_cause, events - of_cause)
    weights = np.ones((1 if strata is None else strata.max() + 1, _N_COX_CELLS))
    columns, _, loadings = whiten(values)
    equation = CellEquation(columns, fates, weights, strata)
    return loadings @ find_root(equation.evaluate, columns, max_iter=100).coef
