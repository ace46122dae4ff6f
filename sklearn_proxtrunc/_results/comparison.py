"""What `compare` and `compare_groups` return."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any

import pandas as pd

from .._engine.contrasts import agreement_test, contrast, varying_label
from .._engine.estimates import Estimates
from .._engine.resampling import RandomWeights
from .._input.labels import find_label
from .._utils.typing import State
from .._utils.wald import WaldResult
from .._utils.warn import warns_once
from .base import PlottedResult
from .bootstrap import BootstrapResult


class ComparisonResult(PlottedResult, Mapping[str, BootstrapResult]):
    """Each estimator's or group's :class:`BootstrapResult` by name.

    :func:`compare` and :func:`compare_groups` make it.
    """

    # This default also serves results that were stored before groups could be standardised.
    _balance: list[State] | None = None

    def __init__(
        self,
        series: Mapping[Any, Estimates],
        weights: RandomWeights,
        balance: list[State] | None = None,
    ) -> None:
        super().__init__(series, weights)
        self._balance = balance

    def __getitem__(self, name: Any) -> BootstrapResult:
        name = self._find(name)
        return BootstrapResult({name: self._series[name]}, self._weights)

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
        return BootstrapResult({None: self._contrast(first, second, "difference")}, self._weights)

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
        return BootstrapResult({None: self._contrast(first, second, "ratio")}, self._weights)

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
        return ComparisonResult(pairs, self._weights)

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
