"""One series of estimates: what every result is made of."""

import dataclasses
import operator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from .._estimands.inversion import Inversion
from .._estimands.question import Question
from .._utils.concerns import Concern, category_names, pack_concerns, unpack_concerns, warn
from .._utils.typing import Floats, Positions, State
from .._utils.validation import check_option, preview
from .limits import METHODS, check_level, percentile_limits, wald_limits
from .uncertainty import Linearised, Refits, Uncertainty


@dataclass(frozen=True)
class Estimates:
    """The estimates at each point of an estimand, with their uncertainty and concerns.

    `labels` places the series on a result's axes, which are the estimator, the group and
    the sensitivity factor. They become the first columns of its table.
    """

    labels: dict[str, Any]
    question: Question
    values: Floats
    uncertainty: Uncertainty
    concerns: list[list[Concern]]
    origin: float
    truncated: bool = True  # false for the baselines that ignore delayed entry
    rows: Positions | None = None  # a group's rows in the whole cohort
    inversion: Inversion | None = None  # for quantiles whose interval comes from one fit
    contrast: str | None = None  # "difference" or "ratio", if it compares two other series

    @property
    def is_probability(self) -> bool:
        """Whether the values are probabilities over time, which make a curve."""
        return self.question.is_probability and not self.contrast

    def limits(self, level: float, method: str, simultaneous: bool) -> Floats:
        """Return the confidence limits at each point."""
        check_level(level)
        check_option("method", method, METHODS)
        if method == "log-log" and not self.is_probability:
            raise ValueError(
                "Log-log intervals are for survival probabilities only, or cumulative incidences. "
                "Use method='wald' or 'percentile'."
            )
        values = self.values
        uncertainty = self.uncertainty
        if self.contrast == "ratio":
            logs = replace(
                self,
                values=np.log(values),
                uncertainty=uncertainty.logarithm(values),
                contrast="difference",
            )
            return np.exp(logs.limits(level, method, simultaneous))
        error = uncertainty.std_error
        critical = float(ndtri(0.5 + level / 2))
        bounded = np.isfinite(error) & np.isfinite(values)
        varying = bounded & (error > 1e-12 * np.abs(values))
        if simultaneous and method != "percentile" and varying.sum() > 1:
            critical = max(critical, uncertainty.band_critical(values, varying, level))
        if self.inversion is not None and (method == "wald" or not bounded.all()):
            return self.inversion.limits(critical)
        limits = wald_limits(
            values, np.where(bounded, critical * error, 0.0), log_log=method == "log-log"
        )
        # A quantile that some replicates never reach has no standard error, but has percentiles.
        by_percentile = ~bounded | (method == "percentile")
        if by_percentile.any():
            limits[by_percentile] = percentile_limits(
                uncertainty.successes(values), level, simultaneous
            )[by_percentile]
        return limits.clip(0, 1) if self.is_probability else limits

    def columns(self, level: float, method: str, simultaneous: bool) -> dict[str, Any]:
        """Return the columns of its summary."""
        lower, upper = self.limits(level, method, simultaneous).T
        return self.labels | {
            self.question.column: self.question.points,
            "estimate": self.values,
            "std_error": self.uncertainty.std_error,
            "ci_lower": lower,
            "ci_upper": upper,
            "conditional_on": self.origin,
            "n_failed": self.uncertainty.n_failed,
            "warning": list(map(category_names, self.concerns)),
        }

    def against(self, other: "Estimates", names: tuple[Any, Any], contrast: str) -> "Estimates":
        """Subtract another series from this one, or divide by it."""
        ratio = contrast == "ratio"
        (first, second) = names
        name = f"{first} {'/' if ratio else '-'} {second}"
        if self.origin != other.origin:
            raise ValueError(
                f"{first!r} is conditional on {self.origin:g} and {second!r} on {other.origin:g}, "
                "so they describe different populations. Give them the same `start_time`."
            )
        both = np.array([self.values, other.values])
        bad = ~((both > 0) & (both < np.inf)).all(axis=0)
        if ratio and bad.any():
            raise ValueError(
                f"{name} has no logarithm at {self.question.column} "
                f"{preview(self.question.points[bad].tolist())}, where an estimate is not "
                "positive and finite. Leave those points out, or use `difference`."
            )
        with np.errstate(invalid="ignore"):  # two infinite quantiles, which are reported below
            values = self.values / other.values if ratio else self.values - other.values
        uncertainty = self.uncertainty.combine(other.uncertainty, self.values, other.values, ratio)
        too_few_left = uncertainty.n_failed and len(uncertainty.successes(values)) < 2
        if np.isnan(values).any() or too_few_left:
            raise ValueError(
                f"{name} is undefined, as neither curve reaches the quantile. Use a lower `q`."
            )
        if uncertainty.n_failed > max(self.uncertainty.n_failed, other.uncertainty.n_failed):
            warn(uncertainty.concerns())
        return replace(
            self,
            labels=self.labels | {"group" if "group" in self.labels else "estimator": name},
            values=values,
            uncertainty=uncertainty,
            concerns=list(map(operator.add, self.concerns, other.concerns)),
            inversion=None,
            contrast=contrast,
        )

    def pack(self) -> State:
        """Return plain data."""
        uncertainty: Any = self.uncertainty
        return vars(self) | {
            "question": self.question.estimand,
            "uncertainty": {
                f.name: getattr(uncertainty, f.name) for f in dataclasses.fields(uncertainty)
            },
            "concerns": list(map(pack_concerns, self.concerns)),
            "inversion": None if self.inversion is None else tuple(self.inversion),
        }

    @classmethod
    def unpack(cls, state: State) -> "Estimates":
        """Undo `pack`."""
        kind = Linearised if "influence" in state["uncertainty"] else Refits
        parts: State = {
            "question": Question(state["question"]),
            "uncertainty": kind(**state["uncertainty"]),
            "concerns": list(map(unpack_concerns, state["concerns"])),
            "inversion": None if state["inversion"] is None else Inversion(*state["inversion"]),
        }
        return cls(**state | parts)
