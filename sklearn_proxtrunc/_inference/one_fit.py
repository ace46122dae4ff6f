"""Uncertainty from one fit: the rows' influence, summed as the sampling design requires."""

from dataclasses import replace

import numpy as np

from .._estimators.fitted import NamedFit
from .._survival.curves import Inversion
from .._utils.concerns import Concern
from .._utils.typing import Floats
from .request import Request
from .statistic import Statistic
from .uncertainty import Linearised

_UNREACHED = (
    "The curve never reaches the quantile, so it and its standard error are infinite. Use a "
    "lower `q`."
)


def from_one_fit(
    request: Request, statistic: Statistic
) -> tuple[Linearised, Inversion | None, list[list[Concern]]]:
    """Return the uncertainty that the influence gives, and each point's doubts about it."""
    influence, doubts, inversion = statistic.influence
    doubts = list(map(list, doubts or [[]] * statistic.n_points))
    uncertainty = linearise(request, statistic.fitted, influence)
    if inversion is None:
        return uncertainty, None, doubts

    # So far this is the uncertainty of survival at each quantile. The curve's slope there
    # turns it into that of the quantile itself.
    inversion = inversion._replace(errors=uncertainty.std_error)
    slopes = inversion.slopes()
    for point in np.flatnonzero(np.isnan(slopes)):
        doubts[point].append(Concern(UserWarning, _UNREACHED, "quantile not reached"))
    return replace(uncertainty, influence=uncertainty.influence * slopes), inversion, doubts


def linearise(request: Request, fitted: NamedFit, influence: Floats) -> Linearised:
    """Turn the influence of a fit's own rows into that of the whole cohort's sampled units."""
    design = request.design
    rows = fitted.rows
    seed = request.random_weights(refit=False).seed
    if rows is not None and fitted.standardised is not None:
        # Every row moves the target's means, so the influence is no longer the group's alone.
        influence = fitted.standardised.influence(influence, rows)
        rows = None
    if rows is None:
        return Linearised(design.deviations(influence), seed, request.n_replicates)
    if design.is_simple:
        return Linearised(influence, seed, request.n_replicates, rows)
    for_everyone = np.zeros((len(request.cohort), influence.shape[1]))
    for_everyone[rows] = influence
    deviations = design.deviations(for_everyone)
    own_units = rows if design.clusters is None else design.clusters[rows]
    units = np.union1d(own_units, np.flatnonzero(deviations.any(axis=1)))
    return Linearised(deviations[units], seed, request.n_replicates, units)
