"""The estimands that read the columns of X, and so are asked of an analysis."""

import numbers
from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .._input.roles import Role
from .._utils.validation import check_number, check_option
from .estimands import Estimand


@dataclass(frozen=True)
class HazardRatio:
    """The hazard ratios of Cox's model in the population, one for each term.

    It is the model of :class:`PopulationCoxRegressor`, as something that :func:`bootstrap`,
    :func:`compare`, :func:`robustness` and the other analyses can estimate. With
    :class:`PLEstimator` it is the usual Cox model with delayed entry. Estimates and limits are
    ratios, and Wald intervals are made on the log scale.

    Parameters
    ----------
    predictors : str, list or callable, default=None
        The columns whose hazard ratios are wanted. With a bridge they must be among the
        estimator's `covariates`, and None is all of those. With PL, None is all of ``X``.
    formula : str, default=None
        In place of `predictors`, the right-hand side of a formula, such as ``"x * sex"``. With a
        bridge, its terms join the covariates. A formula is code, so use only one that you trust.
    stratify : str or list of str, default=None
        Columns whose levels each have a baseline hazard of their own, as with R's ``strata()``.
    horizon : float, default=None
        Model the hazard up to this time. None is all follow-up for PL, and with a bridge the last
        time that is well supported. Give one when you compare estimators.
    cause : str or number, default=None
        Model the hazard of this cause, among competing ones. None is that of any event.
    life_table : {"influence", "predictions"}, default=None
        How a bridge gives the population's life table, to which the model is fitted. The influence
        gives intervals from one fit. Predictions work with any learner and are less noisy, but
        they show only the effects that the bridge's form allows, and their intervals take refits.
        None is the influence where the fit has one. PL needs no life table, and ignores this.

    See Also
    --------
    PopulationCoxRegressor : The same model, with predictions and a test of proportional hazards.
    Difference : A contrast between two groups that needs no model.

    Examples
    --------
    In this simulated cohort the true hazard ratio of `x` is 1.35, and the usual model understates
    it.

    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(20_000, scenario="exposure", random_state=0)
    >>> peb = pt.PEBEstimator(truncation_proxies="w1", event_proxies="w2", covariates=["x", "z"])
    >>> estimators = {"Usual": pt.PLEstimator(), "Corrected": peb}
    >>> ratio = pt.HazardRatio(["x", "z"], horizon=2)
    >>> table = pt.compare(estimators, cohort.X, cohort.y, ratio, refit=False).summary()
    >>> table.query("term == 'x'")[["estimator", "estimate"]].round(1)
       estimator  estimate
    0      Usual       1.2
    2  Corrected       1.4
    """

    predictors: Role = None
    _: KW_ONLY
    formula: str | None = None
    stratify: Role = None
    horizon: float | None = None
    cause: Hashable = None
    life_table: str | None = None

    def __post_init__(self) -> None:
        if self.formula is not None and not isinstance(self.formula, str):
            raise TypeError(f"`formula` must be text, such as 'x * sex'; got {self.formula!r}.")
        if self.formula is not None and self.predictors is not None:
            raise ValueError("Give `predictors` or `formula`, but not both.")
        if self.horizon is not None:
            object.__setattr__(self, "horizon", check_number("horizon", self.horizon))
        if not isinstance(self.cause, str | bytes | numbers.Real | np.bool_ | None):
            raise TypeError(f"`cause` must be one number or one label; got {self.cause!r}.")
        if self.life_table is not None:
            check_option("life_table", self.life_table, ["influence", "predictions"])

    def __repr__(self) -> str:
        given = [f"{name}={value!r}" for name, value in vars(self).items() if value is not None]
        return f"HazardRatio({', '.join(given)})"


@dataclass(frozen=True)
class Difference:
    """The difference that being in one group, and not in another, makes to an estimand.

    It is what ``compare_groups(...).difference(*groups)`` gives, as something that
    :func:`bootstrap`, :func:`compare` and :func:`sensitivity` can estimate. Each group is fitted
    alone, and all are conditional on the same time.

    Parameters
    ----------
    estimand : estimand
        What to estimate in each group, such as :class:`SurvivalProbability`.
    by : str, list of str or array-like of shape (n_samples,)
        The groups' labels, or the name of a column of ``X``, as for :func:`compare_groups`.
    groups : pair of labels
        The result is the first group's estimate less the second's.
    adjust : str or list of str, default=None
        Columns to standardise both groups for. With a bridge, they must be among the estimator's
        `covariates`.
    target : str or label, default=None
        The group to standardise to. None is the whole population.

    See Also
    --------
    compare_groups : Each group's own estimate, and every contrast between them.
    HazardRatio : A contrast that is adjusted by a model.

    Examples
    --------
    In this simulated cohort, `x` truly lowers survival to time 1 by 0.108. Product-limit's interval
    misses that.

    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(20_000, scenario="exposure", random_state=0)
    >>> peb = pt.PEBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z")
    >>> gap = pt.Difference(pt.SurvivalProbability(1), by="x", groups=(1, 0))
    >>> for estimator in (pt.PLEstimator(), peb):
    ...     print(pt.bootstrap(estimator, cohort.X, cohort.y, gap, refit=False).conf_int().round(3))
    [-0.08  -0.046]
    [-0.175 -0.104]
    """

    estimand: Estimand
    _: KW_ONLY
    by: Any
    groups: tuple[Any, Any]
    adjust: Role = None
    target: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.estimand, Estimand):
            raise TypeError(
                "A Difference is of a SurvivalProbability, RestrictedMean, Quantile, Expectation "
                f"or CumulativeIncidence; got {self.estimand!r}. To contrast two groups' hazard "
                "ratios, pass the HazardRatio to compare_groups."
            )
        if self.by is None:
            raise ValueError("`by` must be a column's name, or one label for each row; got None.")
        # A set has no order, so it could not say which group is subtracted.
        is_listed = np.iterable(self.groups) and not isinstance(self.groups, str | set | frozenset)
        if not is_listed or len(self.groups) != 2:
            raise ValueError(
                "`groups` must be a pair of labels, such as ('treated', 'control'); got "
                f"{self.groups!r}."
            )
        object.__setattr__(self, "groups", tuple(self.groups))
        if self.target is not None and self.adjust is None:
            raise ValueError("`target` says whom to standardise to, so it needs `adjust` too.")


AnyEstimand = Estimand | HazardRatio | Difference
