"""The difference between two groups, as an estimand and as what is estimated for it."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from .._core.estimands import Estimand, question_of
from .._core.question import Question
from .._data.labels import find_label
from .._data.roles import Role
from .._estimators.fitted import NamedFit
from .._utils.typing import Floats
from .analysis import ColumnEstimand
from .contrasts import contrast
from .estimates import Estimates
from .request import Request
from .standardise import Standard, read_standard, standardise_groups
from .statistic import CurveStatistic, Statistic, Target


@dataclass(frozen=True)
class Difference(ColumnEstimand):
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
    [-0.183 -0.107]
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

    def _read(self, request: Request) -> Request:
        if request.groups is not None:
            raise ValueError(
                "A Difference names its own groups, so it cannot be split by `by` too. To compare "
                "it across a second column, cross the two: pass its own `estimand`, with "
                "by=[first, second], to compare_groups."
            )
        request.check_size(self.estimand)
        request = request.grouped_by(self.by)
        self._find_pair(request)
        return request

    def _find_pair(self, request: Request) -> list[str]:
        pair = [find_label(label, request.group_rows, "group") for label in self.groups]
        if pair[0] == pair[1]:
            raise ValueError(f"`groups` names {pair[0]!r} twice. Name two different groups.")
        return pair

    def _pose(self, request: Request, fits: Sequence[NamedFit]) -> list[Target]:
        by_label = {fitted.labels["group"]: fitted for fitted in fits}
        first, second = (
            CurveStatistic(by_label.pop(label), self.estimand) for label in self._find_pair(request)
        )
        standard = read_standard(request, fits, self.adjust, self.target)
        if standard is None:
            return [GroupDifference(first, second)]
        return [GroupDifference(first, second, standard, tuple(by_label.values()))]


@dataclass
class GroupDifference(Target):
    """One group's statistic less another's."""

    first: Statistic
    second: Statistic
    standard: Standard | None = None  # to which both groups are tilted
    other_groups: tuple[NamedFit, ...] = ()  # these only help to make up that standard
    varied: tuple[bool, bool] = (True, True)  # which of the two a sensitivity factor applies to
    factor: float | None = None

    def __post_init__(self) -> None:
        self.question = self.first.question

    @property
    def fits(self) -> list[NamedFit]:
        """The two groups' fits."""
        return [self.first.fitted, self.second.fitted]

    def solve(self, request: Request) -> list[Statistic]:
        """Apply the factor and the standard, and return the two groups' statistics."""
        if self.standard is None:
            fits = list(map(self._under_factor, self.fits, self.varied))
        else:
            fits = self._standardised(request)
        first = self.first.with_fits(lambda _: fits[0])
        second = self.second.with_fits(lambda _: fits[1])
        return first.solve(request) + second.solve(request)

    def _under_factor(self, fitted: NamedFit, is_varied: bool = True) -> NamedFit:
        if self.factor is None or not is_varied:
            return fitted
        return fitted.with_factor(self.factor)

    def _standardised(self, request: Request) -> list[NamedFit]:
        fits = [*self.fits, *self.other_groups]
        wanted = [fitted.labels["group"] for fitted in self.fits]
        if fits[0].problem.is_product_limit:
            # Product-limit's population is the sample, whatever the factor.
            tilted, _ = standardise_groups(request, fits, self.standard, wanted)
            return list(map(self._under_factor, tilted))
        varied = list(map(self._under_factor, fits))
        tilted, _ = standardise_groups(request, varied, self.standard, wanted)
        return tilted

    def combine(self, series: Sequence[Estimates]) -> Estimates:
        """Subtract the second group's estimates from the first's."""
        first = self.first.combine(series[:1])
        second = self.second.combine(series[1:])
        names = first.labels["group"], second.labels["group"]
        gap = contrast(first, second, names, "difference")
        if self.factor is None:
            return gap
        return replace(gap, labels=gap.labels | {"factor": self.factor})

    def combine_values(self, values: Sequence[Floats]) -> Floats:
        """Subtract the second group's values from the first's."""
        with np.errstate(invalid="ignore"):  # two quantiles that are never reached
            return self.first.as_reported(values[0]) - self.second.as_reported(values[1])

    def with_fits(self, change: Callable[[NamedFit], NamedFit]) -> "GroupDifference":
        """Change every group's fit."""
        return replace(
            self,
            first=self.first.with_fits(change),
            second=self.second.with_fits(change),
            other_groups=tuple(map(change, self.other_groups)),
        )

    def with_factor(self, factor: float) -> "GroupDifference":
        """Note the factor, which `solve` applies before or after any standardising."""
        return replace(self, factor=factor)


def question_within(estimand: Any) -> Question:
    """Describe an estimand of the curve, or the one that a difference is of."""
    return question_of(estimand.estimand if isinstance(estimand, Difference) else estimand)
