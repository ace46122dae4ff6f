"""Several estimators, or several groups, under the same random weights."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from .._core.estimands import Estimand
from .._data.labels import find_label
from .._data.roles import Role
from .._estimators.unwrap import different_rows_concerns
from .._inference.analysis import (
    AnyEstimand,
    estimate,
    estimate_targets,
    pool_tables,
    pose_targets,
    read_estimand,
)
from .._inference.contrasts import agreement_test, contrast, varying_label
from .._inference.estimates import Estimates
from .._inference.fitting import check_named, fit_each
from .._inference.request import Request, read_request
from .._inference.standardise import Balance, read_standard, standardise_groups
from .._regression.hazard_ratio import HazardRatio
from .._utils.concerns import warn, warns_once
from .._utils.parallel import RandomState
from .._utils.typing import State
from .._utils.wald import WaldResult
from .bootstrap import BootstrapResult
from .results import PlottedResult


@warns_once
def compare(
    estimators: Mapping[str, Any],
    X: Any,
    y: Any,
    estimand: AnyEstimand,
    *,
    n_replicates: int = 200,
    refit: bool | None = None,
    sample_weight: ArrayLike | None = None,
    clusters: Any = None,
    strata: Any = None,
    n_jobs: int | None = None,
    random_state: RandomState = None,
) -> "ComparisonResult":
    """Estimate a quantity by several estimators, so that they can be subtracted.

    Parameters
    ----------
    estimators : dict
        Estimators, pipelines or searches by name, as for :func:`bootstrap`.
    X : frame, Imputations or array-like of shape (n_samples, n_features)
        The columns, or None if no estimator uses any.
    y : structured array or frame
        The outcome; see :func:`make_outcome`.
    estimand : estimand
        What to estimate, such as :class:`SurvivalProbability`, :class:`HazardRatio` or
        :class:`Difference`.
    n_replicates : int, default=200
        The number of replicates.
    refit : bool, default=None
        As for :func:`bootstrap`. None uses one fit where it can, and the result says which.
    sample_weight : str or array-like of shape (n_samples,), default=None
        Sampling weights, or the name of their column in `X`.
    clusters : str or array-like of shape (n_samples,), default=None
        Labels, or the name of a column of `X`, for rows that were sampled together, such
        as families, centres or a survey's primary sampling units.
    strata : str or array-like of shape (n_samples,), default=None
        The strata within which clusters were sampled; cluster labels need be unique only
        within a stratum. To analyse a subpopulation, keep every row and give the rest weight 0.
    n_jobs : int, default=None
        The number of joblib workers. The result does not depend on it.
    random_state : int, RandomState or Generator, default=None
        The source of the random weights.

    Returns
    -------
    ComparisonResult
        The results by name, with a table, a figure and differences.

    See Also
    --------
    bootstrap : One estimator.
    compare_groups : Groups of people, rather than estimators.

    Examples
    --------
    The proxies take this much off product-limit's estimate.

    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(5000, random_state=0)
    >>> pqb = pt.PQBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z")
    >>> estimators, at = {"PQB": pqb, "PL": pt.PLEstimator()}, pt.SurvivalProbability(1)
    >>> result = pt.compare(estimators, cohort.X, cohort.y, at)
    >>> result.difference("PQB", "PL").conf_int().round(2)
    array([-0.12, -0.05])
    """
    check_named(estimators)
    warn(different_rows_concerns(estimators))
    request = read_request(
        X,
        y,
        sample_weight,
        clusters,
        strata,
        n_replicates=n_replicates,
        refit=refit,
        n_jobs=n_jobs,
        random_state=random_state,
    )
    series = estimate(request, estimators, estimand)
    return ComparisonResult(dict(zip(estimators, series, strict=True)))


@warns_once
def compare_groups(
    estimator: Any,
    X: Any,
    y: Any,
    estimand: Estimand | HazardRatio,
    *,
    by: Any,
    adjust: Role = None,
    target: Any = None,
    n_replicates: int = 200,
    refit: bool | None = None,
    sample_weight: ArrayLike | None = None,
    clusters: Any = None,
    strata: Any = None,
    n_jobs: int | None = None,
    random_state: RandomState = None,
) -> "ComparisonResult":
    """Estimate a quantity in each group, so that the groups can be contrasted.

    Each group is fitted alone, and all are conditional on the same time: the latest of
    their first entries, or the estimator's `start_time` if that is later. A contrast
    describes the groups. With `adjust`, it describes them as if they agreed on the means of some
    columns. It is the effect of a treatment only if that removes all confounding.

    Parameters
    ----------
    estimator : estimator, Pipeline or search
        As for :func:`bootstrap`. A pipeline's transformers are fitted to each group, and
        so is a search, unless it has been fitted already.
    X : frame, Imputations or array-like of shape (n_samples, n_features)
        The columns, or None if the estimator uses none.
    y : structured array or frame
        The outcome; see :func:`make_outcome`.
    estimand : estimand
        What to estimate in each group. A :class:`HazardRatio` makes a subgroup analysis.
    by : str, list of str or array-like of shape (n_samples,)
        The groups' labels, or the name of a column of `X`, which may also have a role. Several
        names give a group for each combination.
    adjust : str or list of str, default=None
        Columns to standardise for. With a bridge, they must be among the estimator's
        `covariates`. The result's ``balance()`` shows their means before and after. Refits
        standardise each replicate anew.
    target : str or label, default=None
        The group to standardise to. None is the whole population.
    n_replicates : int, default=200
        The number of replicates.
    refit : bool, default=None
        As for :func:`bootstrap`. None uses one fit where it can, and the result says which.
    sample_weight : str or array-like of shape (n_samples,), default=None
        Sampling weights, or the name of their column in `X`.
    clusters, strata : str or array-like of shape (n_samples,), default=None
        As for :func:`bootstrap`. A cluster may span several groups.
    n_jobs : int, default=None
        The number of joblib workers. The result does not depend on it.
    random_state : int, RandomState or Generator, default=None
        The source of the random weights.

    Returns
    -------
    ComparisonResult
        The results by each label's text, in the categories' order or else sorted. The label
        itself also finds a group.

    See Also
    --------
    logrank_test : One test of the groups' whole curves.
    plot_survival : With `by`, it draws the groups' curves.
    sensitivity : With `by`, it shows what would erase a difference.

    Examples
    --------
    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_ageing_cohort(4000, random_state=0)
    >>> habits = ["education", "heavy_drinker_exam1", "heavy_drinker_exam3", "smoker"]
    >>> roles = {"truncation_proxies": "grip", "event_proxies": habits}
    >>> pqb, at = pt.PQBEstimator(**roles), pt.SurvivalProbability(85)
    >>> by = cohort.X["apoe"].map({0: "other", 1: "carrier"})
    >>> groups = pt.compare_groups(pqb, cohort.X, cohort.y, at, by=by)
    >>> groups.summary()[["group", "estimate", "std_error"]].round(2)
         group  estimate  std_error
    0  carrier      0.29       0.03
    1    other      0.38       0.02
    >>> groups.ratio("carrier", "other").conf_int().round(2)
    array([0.62, 0.97])
    """
    if by is None:
        raise ValueError("`by` must be a column's name, or one label for each row; got None.")
    request = read_request(
        X,
        y,
        sample_weight,
        clusters,
        strata,
        by=by,
        n_replicates=n_replicates,
        refit=refit,
        n_jobs=n_jobs,
        random_state=random_state,
    )
    request = read_estimand(request, estimand)

    def analyse(table: Request) -> tuple[dict[str, Estimates], Balance | None]:
        fits = fit_each(table, estimator)
        fits, balance = standardise_groups(table, fits, read_standard(table, fits, adjust, target))
        series = estimate_targets(table, pose_targets(table, fits, estimand))
        return {one.labels["group"]: one for one in series}, balance

    by_group, balance = pool_tables(request, analyse)
    return ComparisonResult(by_group, None if balance is None else balance.rows)


class ComparisonResult(PlottedResult, Mapping[str, BootstrapResult]):
    """Each estimator's or group's :class:`BootstrapResult` by name.

    :func:`compare` and :func:`compare_groups` make it.
    """

    def __init__(self, series: Mapping[Any, Estimates], balance: list[State] | None = None) -> None:
        super().__init__(series)
        self._balance = balance

    # A mapping would compare its entries, which are made anew each time that they are read.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __getitem__(self, name: Any) -> BootstrapResult:
        name = self._find(name)
        return BootstrapResult({name: self._series[name]})

    def _find(self, name: Any) -> Any:
        if name in self._series:
            return name
        return find_label(name, self._series, varying_label(self._series.values()))

    def __iter__(self) -> Iterator[str]:
        return iter(self._series)

    def __len__(self) -> int:
        return len(self._series)

    def difference(self, first: Any, second: Any) -> BootstrapResult:
        """Subtract one entry from another.

        Parameters
        ----------
        first, second : str or label
            The entries' names. A group may also be given by its label, such as 0 or a tuple.

        Returns
        -------
        BootstrapResult
            `first` minus `second`, with a standard error that allows for their correlation.
        """
        return BootstrapResult({None: self._contrast(first, second, "difference")})

    def ratio(self, first: Any, second: Any) -> BootstrapResult:
        """Divide one entry by another.

        Parameters
        ----------
        first, second : str or label
            The entries' names. A group may also be given by its label, such as 0 or a tuple.

        Returns
        -------
        BootstrapResult
            `first` over `second`. Its Wald intervals are made on the log scale, and its
            ``std_error`` is that of the ratio itself.
        """
        return BootstrapResult({None: self._contrast(first, second, "ratio")})

    def _contrast(self, first: Any, second: Any, kind: str) -> Estimates:
        names = self._find(first), self._find(second)
        return contrast(self._series[names[0]], self._series[names[1]], names, kind)

    def test_equal(self) -> WaldResult:
        """Test that all entries agree at all points of the estimand.

        Returns
        -------
        WaldResult
            ``statistic``, ``df`` and ``pvalue``. Points that add nothing, such as times
            before any event, do not count towards ``df``. Nor, with a warning, do those at which
            an entry has no standard error; if no point is left, the p-value is NaN.
        """
        if len(self) < 2:
            raise ValueError(
                "A test needs at least two entries. Pass more estimators to `compare`."
            )
        return agreement_test(self._series)

    @warns_once
    def differences(self) -> "ComparisonResult":
        """Subtract each entry from those named before it.

        Returns
        -------
        ComparisonResult
            Every pair's :meth:`difference`, under names such as ``"PQB - IPQW"``.
        """
        if len(self) < 2:
            raise ValueError("Differences need at least two estimators. Pass more to `compare`.")
        pairs = {f"{a} - {b}": self._contrast(a, b, "difference") for a, b in combinations(self, 2)}
        return ComparisonResult(pairs)

    def balance(self) -> pd.DataFrame:
        """Tabulate the means of the columns in `adjust`, before and after standardising.

        Returns
        -------
        DataFrame
            One row for each ``group`` and ``term``, with the mean in the ``target``, and under the
            group's weights ``before`` and ``after``. ``efficiency`` is the share of the group's
            effective size that standardising leaves.
        """
        if self._balance is None:
            raise ValueError("The groups were not standardised. Pass `adjust` to `compare_groups`.")
        return pd.DataFrame(self._balance)

    def _appendix(self) -> tuple[str, pd.DataFrame] | None:
        if self._balance is None:
            return None
        return "Means before and after standardising:", self.balance()
