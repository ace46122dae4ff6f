"""What the tests of several things at once return."""

import html
import math
from typing import NamedTuple

from .._utils.validation import count_of, describe_pvalue
from .._utils.wald import ChiSquared


class _Figures(NamedTuple):
    statistic: float
    df: int
    pvalue: float


class WaldResult(_Figures):
    """The result of a test. It prints as a sentence, and unpacks as its three figures.

    Attributes
    ----------
    statistic : float
        The statistic, which in a large sample is chi-squared if the hypothesis holds.
    df : int
        Its degrees of freedom.
    pvalue : float
        The p-value. With clusters or strata it comes from F, on the design's degrees of freedom.
    """

    # These defaults also serve results that were stored as the three figures alone.
    _name = "Wald test that all entries agree"
    _design_df = math.inf

    def __repr__(self) -> str:
        if math.isnan(self.pvalue):
            return f"{self._name}: there is no p-value."
        freedom = count_of(self.df, "degree")
        figures = f"chi-squared = {self.statistic:.2f} on {freedom} of freedom"
        if math.isfinite(self._design_df) and self.df:
            left = self._design_df - self.df + 1
            f_ratio = self.statistic * left / (self.df * self._design_df)
            figures = f"F = {f_ratio:.2f} on {self.df} and {left:g} degrees of freedom"
        return f"{self._name}: {figures}, {describe_pvalue(self.pvalue)}."

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self))}</p>"


def named_test(name: str, test: ChiSquared) -> WaldResult:
    """Wrap a test with the words that say what it tested."""
    result = WaldResult(test.statistic, test.df, test.pvalue)
    result._name = name
    result._design_df = test.design_df
    return result
