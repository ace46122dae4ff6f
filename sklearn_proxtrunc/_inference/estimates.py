"""One series of estimates: what every result is made of."""

from dataclasses import dataclass
from typing import Any

from .._estimands.estimands import SurvivalProbability
from .._estimands.question import Question
from .._utils.concerns import Concern, category_names, pack_concerns, unpack_concerns
from .._utils.typing import Floats, State
from .intervals import confidence_limits, standard_error
from .resampling import Replicates


@dataclass(frozen=True)
class Estimates:
    """The estimates at each point of an estimand, with their uncertainty and concerns.

    `labels` places the series on the result's axes, such as the estimator, and becomes
    the first columns of its table.
    """

    labels: dict[str, Any]
    question: Question
    values: Floats
    replicates: Replicates
    concerns: list[list[Concern]]
    origin: float
    truncated: bool = True  # false for the baselines that ignore delayed entry
    contrast: str | None = None  # "difference" if it compares two other series

    @property
    def is_survival(self) -> bool:
        """Whether the values are survival probabilities."""
        return isinstance(self.question.estimand, SurvivalProbability) and not self.contrast

    def limits(self, level: float, method: str, simultaneous: bool) -> Floats:
        """Return the confidence limits at each point."""
        if method == "log-log" and not self.is_survival:
            raise ValueError(
                "Log-log intervals are for survival probabilities only. Use method='wald' or "
                "'percentile'."
            )
        limits = confidence_limits(
            self.values, self.replicates.successes, level, method, simultaneous
        )
        return limits.clip(0, 1) if self.is_survival else limits

    def columns(self, level: float, method: str, simultaneous: bool) -> dict[str, Any]:
        """Return the columns of its summary."""
        lower, upper = self.limits(level, method, simultaneous).T
        return self.labels | {
            self.question.column: self.question.points,
            "estimate": self.values,
            "std_error": standard_error(self.replicates.successes),
            "ci_lower": lower,
            "ci_upper": upper,
            "conditional_on": self.origin,
            "n_failed": self.replicates.n_failed,
            "warning": list(map(category_names, self.concerns)),
        }

    def pack(self) -> State:
        """Return plain data."""
        return vars(self) | {
            "question": self.question.estimand,
            "replicates": vars(self.replicates),
            "concerns": list(map(pack_concerns, self.concerns)),
        }

    @classmethod
    def unpack(cls, state: State) -> "Estimates":
        """Undo `pack`."""
        parts = {
            "question": Question(state["question"]),
            "replicates": Replicates(**state["replicates"]),
            "concerns": list(map(unpack_concerns, state["concerns"])),
        }
        return cls(**state | parts)
