"""The fit from which every estimator's own derives, if it is to have warnings and checks."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any

from .._core.fit import Cutoff, Fit
from .._core.question import Question
from .._data.labels import label_text
from .._diagnostics.assumptions import Assessment, Checks, assess, run_cause_checks, run_checks
from .._diagnostics.check import Check
from .._diagnostics.positivity import (
    Breaks,
    describe_weights,
    entrant_weights,
    find_breaks,
    late_entrant_concerns,
    rising_by_point,
    risk_set_concerns,
)
from .._diagnostics.score_tests import Tester
from .._diagnostics.subgroups import Gaps, find_emptied_subgroup, find_gaps
from .._utils.concerns import Concern
from .._utils.typing import Floats, Positions
from .entry_adjusted import adjust_for_entry


class CheckedFit(Fit):
    """A fit that is judged by its risk sets, and whose assumptions the data can contradict."""

    def diagnose(self) -> tuple[dict[str, Any], list[Concern]]:
        """Describe the entrants' weights, and check the first risk sets."""
        measured = describe_weights(entrant_weights(self), self.weight.sum())
        if self.sample.truncated:
            return measured, risk_set_concerns(self.sample, self.breaks)
        return measured | {"truncated_share": None}, []

    def first_cutoff(self) -> Cutoff | None:
        """Look for a time with nobody at risk, before the bulk of the cohort has entered."""
        if self.breaks.first is None and self.problem.has_bridge:
            return find_emptied_subgroup(self.sample, self.problem.columns)
        if not self.sample.truncated or self.breaks.first is None:
            return None
        (concern,) = risk_set_concerns(self.sample, self.breaks, self.problem.n_slopes)
        return Cutoff(self.breaks.first, concern.message, concern.start)

    def concerns_at(self, horizon: float) -> list[Concern]:
        """Object if the estimate reaches past a time at which nobody is at risk."""
        # Product-limit looks only backwards, so late entrants leave its earlier values alone.
        beyond = horizon > self.supported_horizon() + self.sample.cohort.tolerance
        if beyond and self.sample.truncated:
            return late_entrant_concerns(self.sample, self.breaks)
        return []

    def curve_concerns(self, question: Question, values: Floats) -> list[list[Concern]]:
        """Return each point's concerns about the curve as a whole, such as that it rises."""
        return rising_by_point(self, question, values)

    def supported_horizon(self) -> float:
        """Stop where the risk set runs empty before some have entered."""
        if self.sample.truncated and self.breaks.after is not None:
            return self.breaks.after
        return self.sample.last_time

    def overlap_concerns(self) -> list[Concern]:
        """Object to risk sets that are too thin for a bridge, which looks both ways in time."""
        early = risk_set_concerns(self.sample, self.breaks, self.problem.n_slopes)
        return early + late_entrant_concerns(self.sample, self.breaks)

    @cached_property
    def breaks(self) -> Breaks:
        """The times at which nobody is at risk."""
        return find_breaks(self.sample.cohort)

    @cached_property
    def gaps(self) -> Gaps:
        """The absences of subgroups."""
        return find_gaps(self, self.problem.columns)

    def tester(self, clusters: Positions | None) -> Tester:
        """Return the score tests of the event bridge, which with no columns is product-limit."""
        return Tester(self, clusters)

    def censoring_check(self, tester: Tester) -> Check | None:
        """Check censoring, if the fit assumes anything of it that the data can contradict."""
        return None

    @cached_property
    def _known_checks(self) -> dict[Hashable, Checks]:
        return {}

    def checks(self, clusters: Positions | None, cause: Hashable = None) -> Checks:
        """Run the assumption checks, only once; `clusters` labels the enrolled rows.

        A link with one cause can hide in the hazard of all, so a `cause` adds checks of its own.
        """
        key = None if clusters is None else clusters.tobytes(), cause
        if key in self._known_checks:
            return self._known_checks[key]
        if cause is None:
            tester = self.tester(clusters)
            found = run_checks(tester, self.censoring_check(tester), clusters, adjust_for_entry)
        else:
            of_all, link = self.checks(clusters)
            found = Checks(of_all + self.cause_checks(clusters, cause), link)
        self._known_checks[key] = found
        return found

    def cause_checks(self, clusters: Positions | None, cause: Hashable) -> list[Check]:
        """Check one cause's hazard, unless it has all the events or none."""
        sample = self.sample
        if sample.has_cause(cause).sum() in (0, sample.cohort.event.sum()):
            return []
        causes = sample.causes
        code = causes.find(cause)
        cohort = replace(sample.enrolled, event=causes.codes == code)
        fit = require_checks(self.problem.with_cohort(cohort).solve_as_sampled())
        name = label_text(causes.labels[code])
        return run_cause_checks(fit.tester(clusters), name, len(causes.labels))

    def assess(self, clusters: Positions | None, cause: Hashable = None) -> Assessment:
        """Return the checks, with all that can be said of them."""
        return assess(self.tester(clusters), self.checks(clusters, cause).checks)

    def warned_checks(self, clusters: Positions | None, cause: Hashable) -> list[Check]:
        """Return all the checks."""
        return self.checks(clusters, cause).checks


def require_checks(fit: Fit) -> CheckedFit:
    """Refuse a fit whose assumptions cannot be checked."""
    if not isinstance(fit, CheckedFit):
        raise TypeError(
            "There are no checks of this estimator's assumptions. PEBEstimator, PQBEstimator, "
            "IPQWEstimator, EntryCoxEstimator and PLEstimator have them."
        )
    return fit
