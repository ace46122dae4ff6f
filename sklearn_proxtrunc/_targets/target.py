"""A target: what one series of a result estimates, in a form that can be varied and stored."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._engine.contrasts import contrast
from .._engine.estimates import Estimates
from .._engine.estimation import estimate_each
from .._engine.fitting import LabelledFit
from .._engine.request import Request
from .._engine.statistic import CurveStatistic, Statistic
from .._estimands.question import CurveQuestion, TermQuestion
from .._estimators.variants import with_factor
from .._population.cox_model import CoxModel
from .._population.cox_statistic import CoxStatistic
from .._population.outside_ratios import OutsideModel, OutsideRatios
from .._population.standardise import Standard, standardise_groups
from .._utils.concerns import Concern
from .._utils.typing import Floats, State

_MAX_LOG_RATIO = 300.0  # beyond this, the square of a ratio overflows


class Part(NamedTuple):
    """One fit, and what is asked of it."""

    labelled: LabelledFit
    asked: CurveQuestion | CoxModel | OutsideModel
    varied: bool = True  # whether a sensitivity factor applies to it

    def statistic(self, labelled: LabelledFit) -> Statistic:
        """Ask it of this fit, or of a variant."""
        if isinstance(self.asked, CurveQuestion):
            return CurveStatistic(labelled, self.asked)
        if isinstance(self.asked, OutsideModel):
            return OutsideRatios(labelled, self.asked)
        with labelled.noting_errors():
            return CoxStatistic(labelled, self.asked)

    def pack(self) -> State:
        """Return plain data."""
        assert not isinstance(self.asked, OutsideModel)
        return {"fit": self.labelled.pack(), "asked": self.asked.pack(), "varied": self.varied}

    @classmethod
    def unpack(cls, state: State) -> "Part":
        """Undo `pack`."""
        stored = state["asked"]
        asked = CoxModel.unpack(stored) if isinstance(stored, dict) else CurveQuestion(stored)
        return cls(LabelledFit.unpack(state["fit"]), asked, state["varied"])


@dataclass(frozen=True)
class Target:
    """The estimate of one part, or that of the first of two parts less the second's."""

    parts: tuple[Part, ...]
    standard: Standard | None = None  # to which both groups are tilted
    other_groups: tuple[LabelledFit, ...] = ()  # these only help to make up that standard
    factor: float | None = None  # the sensitivity factor, if the result shows one

    @property
    def _is_of_models(self) -> bool:
        """Whether its parts are hazard ratios, whose statistics are their logarithms."""
        return not isinstance(self.parts[0].asked, CurveQuestion)

    @property
    def is_ratio(self) -> bool:
        """Whether its values are hazard ratios, and not differences of them."""
        return self._is_of_models and len(self.parts) == 1

    def statistics(self, request: Request) -> list[Statistic]:
        """Fit whatever the factor and the standard change, and return each part's statistic."""
        if self.standard is None:
            fits = [self._scaled(part.labelled, part.varied) for part in self.parts]
        else:
            fits = self._standardised(request)
        try:
            return [part.statistic(own) for part, own in zip(self.parts, fits, strict=True)]
        except ValueError as error:
            if self.factor not in (None, 1):
                error.add_note(f"This came from the factor {self.factor:g}. Try one nearer to 1.")
            raise

    def _scaled(self, labelled: LabelledFit, varied: bool = True) -> LabelledFit:
        if self.factor is None or not varied:
            return labelled
        with labelled.noting_errors():
            return labelled.replaced_by(with_factor(labelled.judged, self.factor))

    def _standardised(self, request: Request) -> list[LabelledFit]:
        fits = [*(part.labelled for part in self.parts), *self.other_groups]
        wanted = [part.labelled.labels["group"] for part in self.parts]
        if fits[0].problem.is_product_limit:
            # Product-limit's population is the sample, whatever the factor.
            tilted, _ = standardise_groups(request, fits, self.standard, wanted)
            return list(map(self._scaled, tilted))
        scaled = list(map(self._scaled, fits))
        return standardise_groups(request, scaled, self.standard, wanted)[0]

    def combine(self, series: Sequence[Estimates]) -> Estimates:
        """Turn the estimates of its statistics into its own."""
        if self._is_of_models:
            series = list(map(_as_hazard_ratios, series))
        combined = series[0]
        if len(series) == 2:
            first, second = series
            names = first.labels["group"], second.labels["group"]
            combined = contrast(first, second, names, "difference")
        if self.factor is None:
            return combined
        return replace(combined, labels=combined.labels | {"factor": self.factor})

    def values(self, request: Request) -> Floats:
        """Estimate, with no interval and no warning."""
        return self._join([statistic.values() for statistic in self.statistics(request)])

    def values_with_concerns(self, request: Request) -> tuple[Floats, list[list[Concern]]]:
        """Estimate with no interval, and return each point's concerns."""
        by_part = []
        concerns: list[list[Concern]] = []
        for statistic in self.statistics(request):
            by_part.append(statistic.values())
            shared = statistic.shared_concerns(request)
            own = statistic.concerns_by_point(request, by_part[-1])
            earlier = concerns or [[] for _ in own]
            concerns = [before + shared + more for before, more in zip(earlier, own, strict=True)]
        return self._join(by_part), concerns

    def _join(self, by_part: list[Floats]) -> Floats:
        if self._is_of_models:
            by_part = list(np.exp(by_part))
        if len(by_part) == 1:
            return by_part[0]
        with np.errstate(invalid="ignore"):  # two quantiles that are never reached
            return by_part[0] - by_part[1]

    def pack(self) -> State:
        """Return plain data, for a target that has no factor."""
        return {
            "parts": [part.pack() for part in self.parts],
            "standard": None if self.standard is None else tuple(self.standard),
            "other_groups": [labelled.pack() for labelled in self.other_groups],
        }

    @classmethod
    def unpack(cls, state: State) -> "Target":
        """Undo `pack`."""
        return cls(
            parts=tuple(map(Part.unpack, state["parts"])),
            standard=None if state["standard"] is None else Standard(*state["standard"]),
            other_groups=tuple(map(LabelledFit.unpack, state["other_groups"])),
        )


def estimate_targets(request: Request, targets: Sequence[Target]) -> list[Estimates]:
    """Estimate each target under the same random weights, and raise the warnings."""
    statistics = [statistic for target in targets for statistic in target.statistics(request)]
    remaining = iter(estimate_each(request, statistics))
    return [target.combine([next(remaining) for _ in target.parts]) for target in targets]


def _as_hazard_ratios(logs: Estimates) -> Estimates:
    assert isinstance(logs.question, TermQuestion)
    reach = np.abs(logs.values) + 5 * np.nan_to_num(logs.std_error)
    if reach.max() > _MAX_LOG_RATIO:
        raise ValueError(
            f"The hazard ratio for one unit of {logs.question.names[reach.argmax()]!r} is too far "
            "from 1 to compute. Give that column smaller units, so that it varies by about 1."
        )
    return replace(
        logs,
        question=replace(logs.question, quantity="Hazard ratio", ratios=True),
        values=np.exp(logs.values),
        uncertainty=logs.uncertainty.exponential(logs.values),
    )
