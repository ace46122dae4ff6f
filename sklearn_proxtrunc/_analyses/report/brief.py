"""What one report is about."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ..._data.roles import Role
from ..._estimators.entry_cox import EntryCoxProblem
from ..._estimators.fitted import NamedFit
from ..._estimators.product_limit import PLEstimator
from ..._inference.analysis import AnyEstimand
from ..._inference.request import Request

# These are the errors by which an analysis refuses some data, or a figure lacks matplotlib.
REFUSALS = (TypeError, ValueError, ImportError)
TITLES = {"product_limit": "Usual method", "entry_cox": "Entry model", "envelope": "Envelope"}


@dataclass(frozen=True)
class Brief:
    """The arguments of `report`, with the estimator as fitted to the first table."""

    estimator: Any
    estimands: dict[str, AnyEstimand]
    seed: int
    request: Request  # for everyone; it keeps the fits, which the analyses then share
    grouped: Request  # the same, split by `by`
    fitted: NamedFit
    columns: Role

    @property
    def name(self) -> str:
        """What the page calls the user's estimator."""
        if self.is_usual:
            return TITLES["product_limit"]
        if isinstance(self.fitted.problem, EntryCoxProblem):
            return TITLES["entry_cox"]
        return str(self.fitted.labels["estimator"])

    def title(self, variant: str) -> str:
        """Say what the page calls one of the variants of `robustness`."""
        return self.name if variant == "fitted" else TITLES[variant]

    @cached_property
    def usual(self) -> PLEstimator:
        """Product-limit, for the same rows."""
        sample = self.fitted.sample
        return PLEstimator(start_time=sample.start_time, entry_lag=sample.entry_lag)

    @property
    def is_usual(self) -> bool:
        """Whether the user's estimator is product-limit itself."""
        return self.fitted.problem.is_product_limit and self.fitted.sample.truncated


def why_not(what: str, error: Exception) -> str:
    """Say that a part is missing, and pass on the reason."""
    return " ".join([f"{what} could not be computed. {error}", *getattr(error, "__notes__", [])])
