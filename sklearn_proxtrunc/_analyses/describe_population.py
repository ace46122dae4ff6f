"""A paper's Table 1: who was seen, and whom they stand for."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._engine.estimation import linearise, raise_concerns
from .._engine.fitting import LabelledFit, fit_everyone
from .._engine.limits import check_level, critical_value, wald_limits
from .._engine.request import Request
from .._input.coding import Indicator, code_columns, indicators
from .._input.roles import Role, find_column
from .._population.life_table import population_shares, require_life_table
from .._population.vouching import choose_columns
from .._utils.concerns import Concern, PositivityWarning
from .._utils.typing import Floats
from .._utils.validation import preview


def describe_population(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    columns: Role = None,
    level: float = 0.95,
    sample_weight: ArrayLike | None = None,
    clusters: Any = None,
    strata: Any = None,
) -> pd.DataFrame:
    """Estimate the columns' means in the population, before truncation thinned it.

    PEB can describe its covariates and truncation proxies, PQB its covariates and event proxies,
    and IPQW its covariates. PL takes any column, and gives the sample's own means. This analysis is
    the package's extension, not the paper's.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        As for :func:`bootstrap`. A column that keeps its name through a pipeline is shown in the
        units that it has in `X`, unless it has missing values there.
    X : frame or array-like of shape (n_samples, n_features)
        The columns.
    y : structured array or frame
        The outcome; see :func:`make_outcome`.
    columns : str, list or callable, default=None
        The columns to describe. None is all that the estimator can.
    level : float, default=0.95
        The confidence level.
    sample_weight : array-like of shape (n_samples,), default=None
        Sampling weights.
    clusters, strata : str or array-like of shape (n_samples,), default=None
        As for :func:`bootstrap`.

    Returns
    -------
    DataFrame
        One row for each numeric ``column``, whose ``level`` is empty, and for each level of the
        others. ``sample`` is the mean or share among those analysed, under the sampling weights.
        ``population`` is that among all who were event-free at the start, with its ``std_error``,
        ``ci_lower`` and ``ci_upper``.

    See Also
    --------
    PopulationCoxRegressor : Hazard ratios in the same population.

    Examples
    --------
    In this simulated population the true means are 0.62 and 1.03.

    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(20_000, random_state=0)
    >>> peb = pt.PEBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z")
    >>> table = pt.describe_population(peb, cohort.X, cohort.y)
    >>> table[["column", "sample", "population"]].round(2)
      column  sample  population
    0      z    0.56        0.62
    1     w1    1.15        1.03
    """
    check_level(level)
    request = Request(X, y, sample_weight, clusters, strata)
    labelled = fit_everyone(request, estimator)
    require_life_table(labelled, "describing the population")
    fit = labelled.judged.fit
    terms, concerns = _read_terms(request, labelled, columns)

    values = np.column_stack([term.values for term in terms])
    shares = population_shares(fit)
    means = shares @ values
    influence = fit.sample.for_enrolled(shares[:, None] * (values - means))
    std_error = linearise(request, labelled, influence).std_error
    margin = critical_value(level, request.design.degrees_of_freedom()) * std_error
    limits = wald_limits(means, margin, log_log=False)
    is_share = np.isin(values, [0, 1]).all(axis=0)
    limits[is_share] = limits[is_share].clip(0, 1)

    concerns += labelled.shared_concerns(request) + _range_concerns(terms, means)
    raise_concerns(request, [labelled], [concerns])
    return pd.DataFrame(
        {
            "column": [term.column for term in terms],
            "level": [term.level or "" for term in terms],
            "sample": np.average(values, axis=0, weights=fit.weights[:, 0]),
            "population": means,
            "std_error": std_error,
            "ci_lower": limits[:, 0],
            "ci_upper": limits[:, 1],
        }
    )


def _read_terms(
    request: Request, labelled: LabelledFit, selection: Role
) -> tuple[list[Indicator], list[Concern]]:
    """Code the chosen columns, each from the user's own table if it is there whole."""
    assert labelled.source is not None
    fit = labelled.judged.fit
    rows = fit.sample.cohort.rows
    reached = labelled.source.table
    positions = choose_columns(
        request, labelled, reached, "columns", selection, fit.described_roles
    )
    if not positions:
        raise ValueError("There is no column to describe. Give the estimator some `covariates`.")

    terms: list[Indicator] = []
    concerns: list[Concern] = []
    for position in positions:
        table = reached
        if reached.names is not None and reached.label(position) in (request.table.names or []):
            original = find_column("columns", reached.label(position), request.table)
            if not pd.isna(request.table.column(original, rows)[0]).any():
                table = request.table
                position = original
        coded = code_columns(table, [position], rows, declared_order=True)
        terms += indicators(coded)
        concerns += coded.concerns
    return terms, concerns


def _range_concerns(terms: list[Indicator], means: Floats) -> list[Concern]:
    """Object to a mean that negative shares have carried past all of a column's values."""
    impossible = [
        term.name
        for term, mean in zip(terms, means, strict=True)
        if np.ptp(term.values) > 0 and not term.values.min() <= mean <= term.values.max()
    ]
    if not impossible:
        return []
    message = (
        f"The population's mean of {preview(impossible)} is outside the range of its values, so "
        "too few subjects show it. Merge rare categories."
    )
    return [Concern(PositivityWarning, message)]
