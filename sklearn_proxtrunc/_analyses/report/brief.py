"""What one report is about, and the record of what has been run for it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from ..._data.roles import Role
from ..._estimators.entry_cox import EntryCoxProblem
from ..._estimators.fitted import NamedFit
from ..._estimators.product_limit import PLEstimator
from ..._estimators.unwrap import with_final
from ..._inference.analysis import AnyEstimand
from ..._inference.request import Request
from ..._regression.hazard_ratio import HazardRatio
from ..._utils.concerns import Concern, gathering
from .groups import ScreenedRequest
from .wording import Wording

# These are the errors by which an analysis refuses some data, or a figure lacks matplotlib.
REFUSALS = (TypeError, ValueError, ImportError)
TITLES = {"product_limit": "Usual method", "entry_cox": "Entry model", "envelope": "Envelope"}
_SOME_GROUP = "one of the groups compared"


class RatioFromStart(HazardRatio):
    """Hazard ratios whose usual model leaves out the events before the start, as a bridge does."""

    _keeps_early_events = False


class Caution(NamedTuple):
    """A concern, with where on the page it applies."""

    concern: Concern
    part: str
    method: str
    group: str  # or nothing, for the whole cohort


def of_some_group(concerns: list[Concern]) -> list[Concern]:
    """Mark a difference's concerns, which do not say which group they are of, as not everyone's."""
    return [one._replace(group=one.group or _SOME_GROUP) for one in concerns]


@dataclass
class Record:
    """What the parts have run. Each adds to it once it has succeeded, and the methods read it."""

    cautions: list[Caution] = field(default_factory=list)
    advice: list[str] = field(default_factory=list)  # for the programmer
    checks: dict[str, None] = field(default_factory=dict)  # their kinds, in order
    factors: set[float] = field(default_factory=set)  # of the sensitivity analysis
    groups: dict[str, list[str]] = field(default_factory=dict)  # that each answer was found for
    crude: set[str] = field(default_factory=set)  # the answers that have crude ratios too
    drift: set[str] = field(default_factory=set)  # and those whose proportionality was tested
    has_curves: bool = False
    has_population_table: bool = False


@dataclass(frozen=True)
class Brief:
    """The arguments of `report`, with the estimator as fitted to the first table."""

    estimator: Any
    estimands: dict[str, AnyEstimand]
    seed: int
    request: ScreenedRequest  # for everyone; it keeps the fits, which the analyses then share
    grouped: ScreenedRequest  # the same, split by `by`
    fitted: NamedFit
    columns: Role
    words: Wording
    record: Record = field(default_factory=Record)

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
    def methods(self) -> dict[str, Any]:
        """Product-limit for the same rows, and the user's estimator, by their variants' names."""
        sample = self.fitted.sample
        usual = PLEstimator(start_time=sample.start_time, entry_lag=sample.entry_lag)
        return ({} if self.is_usual else {"product_limit": usual}) | {"fitted": self.estimator}

    @cached_property
    def ratio_methods(self) -> dict[str, Any]:
        """The same for hazard ratios, whose usual model needs the columns from any pipeline."""
        return {
            variant: one if variant == "fitted" else with_final(self.estimator, one)
            for variant, one in self.methods.items()
        }

    @property
    def is_usual(self) -> bool:
        """Whether the user's estimator is product-limit itself."""
        return self.fitted.problem.is_product_limit and self.fitted.sample.truncated

    def note(
        self, concerns: list[Concern], part: str, variant: str, grouped: Request | None = None
    ) -> None:
        """Keep some concerns, with where they apply."""
        grouped = grouped or self.grouped
        for concern in concerns:
            group = concern.group or ""
            if grouped.groups is not None and group in grouped.group_rows:
                group = self.words.group(grouped, group)
            elif group not in ("", _SOME_GROUP):  # a level of a model's term
                group = f"the level “{self.words.term(group)}”"
            self.record.cautions.append(Caution(concern, part, self.title(variant), group))

    @contextmanager
    def noting(
        self, part: str, variant: str = "fitted", grouped: Request | None = None
    ) -> Iterator[None]:
        """Keep the concerns that some work raises, unless it fails and so is not on the page."""
        with gathering() as concerns:
            yield
        self.note(concerns, part, variant, grouped)

    def why_not(self, what: str, error: Exception) -> str:
        """Say that a part is missing, and why. The whole message is kept for the programmer."""
        failure = f"{what} could not be computed."
        self.record.advice.append(" ".join([failure, str(error), *getattr(error, "__notes__", [])]))
        return f"{failure} {self.words.finding(str(error))}"
