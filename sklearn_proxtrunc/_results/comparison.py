"""What `compare` and `compare_groups` return."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._engine.estimates import Estimates
from .._engine.uncertainty import Refits
from .._utils.concerns import Concern, warn
from .._utils.linalg import wald_test
from .._utils.validation import suggest
from .base import PlottedResult
from .bootstrap import BootstrapResult

# A test on refitted replicates needs about this many of them for each degree of freedom.
_REPLICATES_PER_DF = 10


class WaldResult(NamedTuple):
    """The result of :meth:`ComparisonResult.test_equal`."""

    statistic: float
    """The Wald statistic, which is chi-squared if all entries agree."""
    df: int
    """Its degrees of freedom."""
    pvalue: float
    """The p-value."""


class ComparisonResult(PlottedResult, Mapping[str, BootstrapResult]):
    """Each estimator's or group's :class:`BootstrapResult` by name.

    :func:`compare` and :func:`compare_groups` make it.
    """

    def __getitem__(self, name: str) -> BootstrapResult:
        if name not in self._series:
            kind = "group" if "group" in self._first.labels else "estimator"
            raise KeyError(f"No {kind} is named {name!r}.{suggest(str(name), map(str, self))}")
        return BootstrapResult({name: self._series[name]}, self._weights)

    def __iter__(self) -> Iterator[str]:
        return iter(self._series)

    def __len__(self) -> int:
        return len(self._series)

    def difference(self, first: str, second: str) -> BootstrapResult:
        """Subtract one entry from another.

        Parameters
        ----------
        first, second : str
            The entries' names.

        Returns
        -------
        BootstrapResult
            `first` minus `second`, with a standard error that allows for their correlation.
        """
        return BootstrapResult({None: self._contrast(first, second, "difference")}, self._weights)

    def ratio(self, first: str, second: str) -> BootstrapResult:
        """Divide one entry by another.

        Parameters
        ----------
        first, second : str
            The entries' names.

        Returns
        -------
        BootstrapResult
            `first` over `second`. Its Wald intervals are made on the log scale, and its
            ``std_error`` is that of the ratio itself.
        """
        return BootstrapResult({None: self._contrast(first, second, "ratio")}, self._weights)

    def _contrast(self, first: str, second: str, kind: str) -> Estimates:
        return self[first]._first.against(self[second]._first, (first, second), kind)

    def test_equal(self) -> WaldResult:
        """Test that all entries agree at all points of the estimand.

        Returns
        -------
        WaldResult
            ``statistic``, ``df`` and ``pvalue``. Points that add nothing, such as times
            before any event, do not count towards ``df``.
        """
        if len(self) < 2:
            raise ValueError(
                "A test needs at least two entries. Pass more estimators to `compare`."
            )
        first, *rest = self
        gaps = [self._contrast(other, first, "difference") for other in rest]
        values = np.concatenate([gap.values for gap in gaps])
        if self.refit:
            replicates = np.hstack([gap.uncertainty.replicates(gap.values) for gap in gaps])
            deviations = Refits(replicates, []).deviations()
        else:
            deviations = np.hstack([gap.uncertainty.deviations() for gap in gaps])
        if not (np.isfinite(values).all() and np.isfinite(deviations).all()):
            raise ValueError(
                "A curve does not always reach the quantile, so there is no test. Use a lower `q`."
            )
        # A spread this small beside the estimates is round-off, as when two entries are the same.
        deviations = deviations * (
            np.abs(deviations).max(axis=0) > 1e-12 * np.abs(self._first.values).max()
        )
        result = WaldResult(*wald_test(values, deviations.T @ deviations))
        if result.df > 1 and len(deviations) < _REPLICATES_PER_DF * result.df:
            units, more = (
                ("replicates", ", or raise `n_replicates`") if self.refit else ("sampled units", "")
            )
            message = (
                f"The test has {result.df} degrees of freedom and only {len(deviations)} {units}, "
                "so its p-value is too small. Test at fewer points, or compare restricted "
                f"means{more}."
            )
            warn([Concern(UserWarning, message)])
        return result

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
