"""What an assumption check finds, in figures and in words."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._utils.concerns import AssumptionWarning, Concern

# A very large cohort rejects any model, so a finding must be sizeable as well as significant.
_MAX_PVALUE = 0.01
_MIN_LOG_HAZARD_RATIO = 0.03


class Finding(NamedTuple):
    """A score test, with the size of the effect for the column that stands out most."""

    log_hazard_ratio: float  # for one SD of that column
    std_error: float
    pvalue: float
    column: int = 0

    def figures(self) -> dict[str, float]:
        """Return the hazard ratio with its 95% limits, and the p-value."""
        margins = ndtri(0.975) * self.std_error * np.array([0, -1, 1])
        ratio, lower, upper = np.exp((self.log_hazard_ratio + margins).clip(-20, 20)).tolist()
        return {"hazard_ratio": ratio, "ci_lower": lower, "ci_upper": upper, "pvalue": self.pvalue}

    def describe(self) -> str:
        """Give the size of the effect in words."""
        pvalue = "p < 0.0001" if self.pvalue < 1e-4 else f"p = {self.pvalue:.2g}"
        return f"hazard ratio {self.figures()['hazard_ratio']:.2f} per SD, {pvalue}"

    @property
    def material(self) -> bool:
        """Whether the effect is both significant and large enough to matter."""
        return self.pvalue < _MAX_PVALUE and abs(self.log_hazard_ratio) > _MIN_LOG_HAZARD_RATIO


class Check(NamedTuple):
    """One check's verdict, in figures and in words."""

    name: str
    finding: Finding
    found: str
    advice: str = ""

    @property
    def flagged(self) -> bool:
        """Whether something is wrong; a check gives advice then, and only then."""
        return bool(self.advice)

    @property
    def concerns(self) -> list[Concern]:
        """The warning that a flagged check raises."""
        if not self.flagged:
            return []
        return [Concern(AssumptionWarning, f"{self.found} {self.advice}", f"{self.name} check")]
