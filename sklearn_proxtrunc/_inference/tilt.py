"""Tilting groups' weights until some of their columns have a target's means."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._core.fit import Fit, Problem
from .._models.cox import maximise
from .._utils.linalg import standardise, whiten
from .._utils.typing import Floats, Positions

_MAX_ITERATIONS = 50


class Group(NamedTuple):
    """One group's fit."""

    rows: Positions  # its enrolled rows, in the whole cohort
    fit: Fit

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


def find_tilt(fit: Fit, centred: Floats) -> Tilt:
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

    def derivatives(coef: Floats) -> tuple[Floats, Floats]:
        tilted = tilted_weights(coef)
        mean = tilted @ scores
        return -mean, (scores.T * tilted) @ scores - np.outer(mean, mean)

    coef, _, _ = maximise(derivatives, scores.shape[1], _MAX_ITERATIONS)
    tilted = tilted_weights(coef)
    gaps_in_sds = np.abs(tilted @ own) * standardise(own)[2]
    # Rows that left before the start still inform the censoring curve, and must not dominate it.
    exponent = (centred @ (loadings @ coef)).clip(max=(scores @ coef).max())
    return Tilt(
        multipliers=np.exp(exponent - exponent.max()),
        matched=bool(gaps_in_sds.max() <= 1e-6),
        effective_size=float(1 / (tilted @ tilted)),
        loadings=loadings,
        covariance=derivatives(coef)[1],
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
            label: Group(rows, problem.solve(weights[rows]))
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
