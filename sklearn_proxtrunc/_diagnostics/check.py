"""What an assumption check finds, in figures and in words."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri, stdtr, stdtrit

from .._utils.concerns import AssumptionWarning, Concern, Kind
from .._utils.typing import State

# A very large cohort rejects any model, so a finding must be sizeable as well as significant.
MAX_PVALUE = 0.01
_MIN_LOG_HAZARD_RATIO = 0.03
# A check whose interval reaches a threefold change could not have found trouble.
VAGUE_HAZARD_RATIO = 3
_VAGUE_LOG_HAZARD_RATIO = float(np.log(VAGUE_HAZARD_RATIO))
_LARGEST_SHOWN = 10_000

_Z = float(ndtri(0.975))  # half a 95% interval, in standard errors

OWN_BRIDGE = "the fitted bridge"
NO_BRIDGE_USED = "no bridge"
# This stands for the hazard ratio in a check's words, which then serve a pooled finding too.
RATIO = "<ratio>"


class Finding(NamedTuple):
    """A score test, with the size of the effect for the column that stands out most."""

    log_hazard_ratio: float  # for one unit of that column, which is one SD unless it is 0 or 1
    std_error: float
    pvalue: float
    column: int = 0
    n_tested: int = 1  # the columns or windows that the p-value allows for

    @classmethod
    def from_t(cls, log_hazard_ratio: float, std_error: float, df: float) -> "Finding":
        """Test an estimate by t. The error is widened, so that a normal interval is that of t."""
        pvalue = float(2 * stdtr(df, -abs(log_hazard_ratio) / std_error))
        return cls(log_hazard_ratio, std_error * float(stdtrit(df, 0.975)) / _Z, pvalue)

    def _critical_value(self) -> float:
        """Widen the interval for the choice of a column, so that it holds 1 just if p >= 0.05."""
        if self.n_tested == 1 or self.z == 0:
            return _Z
        as_if_alone = -ndtri(self.pvalue / 2)
        # Scheffé's value allows for every choice, so no more is ever needed.
        most = float(np.sqrt(chdtri(self.n_tested, 0.05)))
        least = _Z if self.z > _Z else 0.0
        return float(np.clip(_Z * self.z / max(as_if_alone, 1e-9), least, most))

    @property
    def effective_std_error(self) -> float:
        """The standard error with which a plain 95% interval is as wide as this finding's."""
        return self.std_error * self._critical_value() / _Z

    def figures(self) -> dict[str, float]:
        """Return the hazard ratio with its 95% limits, and the p-value."""
        margin = self._critical_value() * self.std_error
        margins = np.array([0, -margin, margin])
        ratio, lower, upper = np.exp((self.log_hazard_ratio + margins).clip(-20, 20)).tolist()
        return {"hazard_ratio": ratio, "ci_lower": lower, "ci_upper": upper, "pvalue": self.pvalue}

    def describe(self) -> str:
        """Write the hazard ratio with its interval."""
        ratio, lower, upper, _ = self.figures().values()
        texts = [
            f"over {_LARGEST_SHOWN:,}" if one > _LARGEST_SHOWN else f"{one:,.2f}"
            for one in (ratio, lower, upper)
        ]
        return "{} ({} to {})".format(*texts)

    @property
    def is_known(self) -> bool:
        """Whether the test could be computed."""
        return bool(np.isfinite([self.log_hazard_ratio, self.std_error, self.pvalue]).all())

    @property
    def is_vague(self) -> bool:
        """Whether it is too uncertain to show that there is no trouble."""
        if not self.is_known:
            return True
        reach = abs(self.log_hazard_ratio) + self._critical_value() * self.std_error
        return reach >= _VAGUE_LOG_HAZARD_RATIO

    @property
    def z(self) -> float:
        """The size of the effect, in standard errors."""
        return abs(self.log_hazard_ratio / self.std_error)

    @property
    def material(self) -> bool:
        """Whether the effect is both significant and large enough to matter."""
        return self.pvalue < MAX_PVALUE and abs(self.log_hazard_ratio) > _MIN_LOG_HAZARD_RATIO

    def shrinks(self, before: "Finding") -> bool:
        """Say whether this effect is nearer to none than another, and clearly apart from it."""
        if abs(self.log_hazard_ratio) >= abs(before.log_hazard_ratio):
            return False
        return abs(self.log_hazard_ratio - before.log_hazard_ratio) > _Z * self.std_error


UNTESTED = Finding(np.nan, np.nan, np.nan)


class Check(NamedTuple):
    """One check's verdict, in figures and in words."""

    name: str
    finding: Finding
    words: str  # what was found, with `RATIO` in place of the finding's figures
    verdict: str = "passed"  # or "inconclusive", or "flagged"
    advice: str = ""
    ran_on: str = OWN_BRIDGE
    cause: str | None = None  # whose hazard it tests, if not that of any event
    lag: float | None = None  # the `entry_lag` that it advises

    @classmethod
    def of_nothing_found(cls, name: str, finding: Finding, words: str) -> "Check":
        """Pass a check that found nothing, unless it could not have found anything."""
        if not finding.is_known:
            return cls(name, finding, "The data are too thin to test it.", "inconclusive")
        return cls(name, finding, words, "inconclusive" if finding.is_vague else "passed")

    @property
    def title(self) -> str:
        """Its name, with any cause."""
        return self.name if self.cause is None else f"{self.name} (cause {self.cause})"

    @property
    def found(self) -> str:
        """What was found, with the figures."""
        found = self.words.replace(RATIO, self.finding.describe())
        if self.verdict == "inconclusive" and self.finding.is_known and self.finding.is_vague:
            return f"{found} The test is too imprecise to rule out trouble."
        return found

    @property
    def flagged(self) -> bool:
        """Whether the data contradict the assumption."""
        return self.verdict == "flagged"

    def row(self) -> State:
        """Return its row of the checks' table."""
        return {
            "kind": self.name,
            "check": self.title,
            **self.finding.figures(),
            "flagged": self.flagged,
            "finding": self.found,
            "advice": self.advice,
            "verdict": self.verdict,
            "ran_on": self.ran_on,
        }

    @property
    def concerns(self) -> list[Concern]:
        """The warning that a flagged check raises."""
        return [self.as_concern()] if self.flagged else []

    def as_concern(self) -> Concern:
        """Return the warning that it would raise if it were flagged."""
        message = f"{self.found} {self.advice}"
        if self.cause is not None:
            message = f"For the cause {self.cause}: {message}"
        size = abs(self.finding.log_hazard_ratio)
        return Concern(AssumptionWarning, message, Kind.CHECK, self.title, size=size)
