"""What one report is about, and how it calls the other analyses."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

from ..._estimators.fitted import Fitted
from ..._estimators.product_limit import PLEstimator
from ..._inference.analysis import AnyEstimand
from ..._inference.request import Request

_Result = TypeVar("_Result")
# These are the errors by which an analysis refuses some data, or a figure lacks matplotlib.
REFUSALS = (TypeError, ValueError, ImportError)


@dataclass(frozen=True)
class Job:
    """The arguments of `report`, with the estimator as fitted to the first table."""

    estimator: Any
    X: Any
    y: Any
    estimands: dict[str, AnyEstimand]
    by: Any
    design: dict[str, Any]  # the weights, clusters and strata, as they were given
    n_jobs: int | None
    seed: int
    request: Request  # for everyone; it keeps the fits, which the analyses then share
    grouped: Request  # the same, split by `by`
    fitted: Fitted

    @property
    def name(self) -> str:
        """What the page calls the user's estimator."""
        label: str = self.fitted.labels["estimator"]
        return {"EntryCox": "Entry model", "PL": "Usual method"}.get(label, label)

    @cached_property
    def usual(self) -> PLEstimator:
        """Product-limit, for the same rows."""
        sample = self.fitted.sample
        return PLEstimator(start_time=sample.start_time, entry_lag=sample.entry_lag)

    @property
    def is_usual(self) -> bool:
        """Whether the user's estimator is product-limit itself."""
        return self.fitted.problem.is_product_limit and self.fitted.sample.truncated

    def run(
        self, analysis: Callable[..., _Result], estimator: Any, *more: Any, **options: Any
    ) -> _Result:
        """Call an analysis under the design, with intervals from one fit wherever it has them."""
        options |= {"refit": None, "n_jobs": self.n_jobs, "random_state": self.seed}
        return analysis(estimator, self.X, self.y, *more, **self.design, **options)


def why_not(what: str, error: Exception) -> str:
    """Say that a part is missing, and pass on the reason."""
    return " ".join([f"{what} could not be computed. {error}", *getattr(error, "__notes__", [])])
