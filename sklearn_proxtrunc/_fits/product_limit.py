"""Estimates from the product-limit curve."""

from .._estimands.curves import Curve
from .._input.cohort import Cohort
from .._input.columns import no_columns
from .._utils.typing import Floats, State
from .base import Fit, Problem, Sample


class ProductLimitProblem(Problem):
    """A sample with no columns."""

    def __init__(self, sample: Sample) -> None:
        self.sample, self.columns = sample, no_columns(len(sample.cohort))

    def solve(self, weights: Floats) -> "ProductLimitFit":
        """Defer the curve until it is asked for."""
        return ProductLimitFit(self, weights)


class ProductLimitFit(Fit):
    """The product-limit curve of the sample's risk sets."""

    kind = "product_limit"

    def survival(self, times: Floats) -> Floats:
        """Read the curve."""
        return self.product_limit.at(times)

    def distribution(self, horizon: float) -> Curve:
        """Cut the curve at `horizon`."""
        return self.product_limit.until(horizon)

    def _solve_curve(self) -> Curve:
        """Return the curve."""
        return self.product_limit

    def pack(self) -> State:
        """Add what the risk sets ignore."""
        return super().pack() | {
            "truncated": self.sample.truncated,
            "censored": self.sample.censored,
        }

    @classmethod
    def unpack(cls, state: State, cohort: Cohort) -> Fit:
        """Undo `pack`."""
        options = {name: state[name] for name in ("truncated", "censored")}
        sample = Sample(cohort, state["start_time"], **options)
        return cls(ProductLimitProblem(sample), cohort.weight[:, None])
