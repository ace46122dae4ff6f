"""The fit from which every estimator's own derives, if it is to have warnings and checks."""

from typing import Any

from .._core.fit import Fit
from .._core.question import Question
from .._diagnostics.assumptions import Assessment, Checks, assess, run_checks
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
from .._diagnostics.subgroups import Gaps, find_gaps
from .._utils.concerns import Concern
from .._utils.lazy import lazy
from .._utils.typing import Floats, Positions


class CheckedFit(Fit):
    """A fit that is judged by its risk sets, and whose assumptions the data can contradict."""

    # This says why the checks may leave no link between entry and the event to allow for.
    why_no_link = "that takes events among people who entered at different times"

    def diagnose(self) -> tuple[dict[str, Any], list[Concern]]:
        """Describe the entrants' weights, and check the first risk sets."""
        measured = describe_weights(entrant_weights(self), self.weight.sum())
        if self.sample.truncated:
            return measured, risk_set_concerns(self.sample, self.breaks)
        return measured | {"truncated_share": None}, []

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

    def overlap_concerns(self, n_columns: int) -> list[Concern]:
        """Object to risk sets that are too thin for a bridge, which looks both ways in time."""
        early = risk_set_concerns(self.sample, self.breaks, n_columns)
        return early + late_entrant_concerns(self.sample, self.breaks)

    @lazy
    def breaks(self) -> Breaks:
        """The times at which nobody is at risk."""
        return find_breaks(self.sample)

    @lazy
    def gaps(self) -> Gaps:
        """The absences of subgroups."""
        return find_gaps(self, self.problem.columns)

    def tester(self, clusters: Positions | None) -> Tester:
        """Return the score tests of the event bridge, which with no columns is product-limit."""
        return Tester(self, clusters)

    def censoring_check(self, tester: Tester) -> Check | None:
        """Check censoring, if the fit assumes anything of it that the data can contradict."""
        return None

    @lazy
    def _checks_by_clusters(self) -> dict[bytes, Checks]:
        return {}

    def _find_checks(self, clusters: Positions | None) -> Checks:
        """Run the assumption checks; `clusters` labels the enrolled rows."""
        tester = self.tester(clusters)
        return run_checks(tester, self.censoring_check(tester), clusters)

    def checks(self, clusters: Positions | None) -> Checks:
        """Return the assumption checks, which are run only once."""
        key = b"" if clusters is None else clusters.tobytes()
        if key not in self._checks_by_clusters:
            self._checks_by_clusters[key] = self._find_checks(clusters)
        return self._checks_by_clusters[key]

    def assess(self, clusters: Positions | None) -> Assessment:
        """Return the checks, with all that can be said of them."""
        return assess(self.tester(clusters), self.checks(clusters).checks)

    def warned_checks(self, clusters: Positions | None = None) -> list[Check]:
        """Return all the checks."""
        return self.checks(clusters).checks


def require_checks(fit: Fit) -> CheckedFit:
    """Refuse a fit whose assumptions cannot be checked."""
    if not isinstance(fit, CheckedFit):
        raise TypeError(
            "There are no checks of this estimator's assumptions. PEBEstimator, PQBEstimator, "
            "IPQWEstimator, EntryCoxEstimator and PLEstimator have them."
        )
    return fit
