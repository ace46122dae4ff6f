"""Mackenzie's estimator, which puts the entry time in a Cox model and so needs no proxies.

docs/methods.md has its equations, under "The entry model".
"""

import copy
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri, softmax
from scipy.stats import rankdata

from .._bridges.score_test import RowScores
from .._core.abilities import Differentiable, Storable
from .._core.estimands import Average, Estimand
from .._core.fit import Fit, Problem
from .._core.question import Question
from .._core.sample import Sample
from .._data.cohort import Cohort
from .._data.columns import RoleColumns, no_columns, read_roles
from .._data.roles import Role
from .._data.table import Table
from .._diagnostics.advice import largest_move, probe_times
from .._diagnostics.assumptions import Assessment
from .._diagnostics.censoring_check import check_censoring_before_entry
from .._diagnostics.check import Check, Finding
from .._diagnostics.positivity import describe_weights, weight_concerns
from .._diagnostics.score_tests import ONSET_SHARES, BridgeFindings, Tester, summarise
from .._survival.cap import cap_multiple
from .._survival.cox import MAX_LOG_RISK, CoxCurves, Slopes
from .._survival.curves import Curve
from .._utils.concerns import Concern, PositivityWarning
from .._utils.linalg import divide_or_zero, standardise, sum_by, whiten
from .._utils.typing import Flags, Floats, Positions, State
from .._utils.validation import check_flag, check_option, count_of, point_to
from .base import BaseSurvivalEstimator
from .checked_fit import CheckedFit
from .peb.fit import EventBridgeProblem

# Each row has its own curve, so a level of the population's costs a pass over the rows. A curve is
# solved at as many event times as this many evaluations allow, and is interpolated in between.
_CURVE_BUDGET = 2_000_000
_MIN_KNOTS = 128
_BLOCK_SIZE = 50_000  # evaluations at a time, which stay in the processor's cache
_N_CAUSE_CELLS = 32

_MAX_CAP_MOVE = 0.05  # of survival
_MIN_ENTRY_OVERLAP = 0.2
# A curve has collapsed if it keeps less than this share of product-limit's survival, or of its
# risk, and is also this far from it.
_COLLAPSED_SHARE = 0.5
_COLLAPSED_GAP = 0.1
_NO_LIFE_TABLE = (
    "EntryCoxEstimator estimates the population's curve only, so it gives no hazard ratio, "
    "Table 1 or standardised groups. For those, use PEBEstimator, which needs no proxies if it "
    "is given `covariates` alone, or PLEstimator. To compare groups by this estimator, use "
    "Difference or compare_groups without `adjust`."
)


class EntryCoxProblem(Problem):
    """A sample, with the columns of its Cox model: the entry time, and then the covariates."""

    allows_for_dependence = True
    factor_meaning = EventBridgeProblem.factor_meaning

    def __init__(self, sample: Sample, columns: RoleColumns, link: str, cap_weights: bool) -> None:
        self.sample = sample
        self.columns = columns
        self.link = link
        self.cap_weights = cap_weights
        cohort = sample.cohort
        self.entry = cohort.entry
        if link == "ranks":
            self.entry = ndtri(rankdata(cohort.entry_rank) / (len(cohort) + 1))
        self.entry_varies = bool(cohort.entry_rank[0] < cohort.entry_rank[-1])
        terms = np.column_stack([self.entry, columns.covariates.values])
        self.whitened, _, self.loadings = whiten(terms)

    @property
    def n_slopes(self) -> int:
        """Those of the entry time and the covariates."""
        return self.whitened.shape[1]

    def solve(self, weights: Floats) -> "EntryCoxFit":
        """Fit the Cox model."""
        return EntryCoxFit(self, weights)

    def fit_model(self, counted: Flags, weight: Floats) -> CoxCurves:
        """Fit Cox's model to the events of the `counted` rows."""
        # An exit without weight must not count among the ties that Efron's method splits.
        risk_sets = self.sample.risk_sets_for(counted & (weight > 0))
        return CoxCurves(risk_sets, self.whitened, weight, self.sample.risk_sets.times)

    def rebuilt(self, sample: Sample, columns: RoleColumns, learner: Any) -> "EntryCoxProblem":
        """Pose the same model for other rows."""
        return EntryCoxProblem(sample, columns, self.link, self.cap_weights)

    def why_no_influence(self) -> str | None:
        """Give no reason, as the influence has a closed form."""
        return None

    def life_table_route(self, wanted: str | None) -> str | None:
        """Refuse hazard ratios, whose bias this model was found not to remove."""
        raise TypeError(_NO_LIFE_TABLE)

    def with_factor(self, factor: float) -> Problem:
        """Multiply everyone's hazard before their own entry."""
        scaled = copy.copy(self)
        scaled.factor = factor
        scaled.builds_on = self.builds_on or self
        return scaled

    def solve_from(self, plain: Fit) -> "EntryCoxFit":
        """Share the plain solution's Cox model, on which a factor has no bearing."""
        assert isinstance(plain, EntryCoxFit)
        return EntryCoxFit(self, plain.enrolled_weights, plain.model)


class _Cell(NamedTuple):
    """What happens to each row between two cuts."""

    surviving: Floats  # at both ends
    hazard: Floats  # of all the causes, by their own models
    share: Floats  # one cause's part of that

    @property
    def risk(self) -> Floats:
        """Each row's chance of an event of any cause."""
        return self.surviving[:, 0] - self.surviving[:, 1]


class EntryCoxFit(CheckedFit, Differentiable, Storable):
    """The mean of the rows' curves, each weighted by the number of people that it stands for."""

    kind = "entry_cox"
    why_not_describing = _NO_LIFE_TABLE
    problem: EntryCoxProblem
    _by_cause: list[CoxCurves] | None = None

    def __init__(
        self, problem: EntryCoxProblem, weights: Floats, model: CoxCurves | None = None
    ) -> None:
        super().__init__(problem, weights)
        # A Cox model's curve never reaches 0, even where product-limit's does.
        self.complete = False
        risk_sets = self.sample.risk_sets
        self.model = model or problem.fit_model(risk_sets.marked, self.weight)
        self._entry_cuts = risk_sets.enter[:, None]
        # One over a row's survival to its entry is the number of people that it stands for.
        self.log_sizes = self._hazards(self.model, self._entry_cuts)[:, 0]
        self.log_cap = MAX_LOG_RISK
        if problem.cap_weights:
            log_median = logsumexp(self.log_sizes[self._middle_rows], b=0.5)
            multiple = cap_multiple(np.count_nonzero(self.weight))
            self.log_cap = min(log_median + np.log(multiple), MAX_LOG_RISK)
        self.sizes = self.weight * np.exp(np.minimum(self.log_sizes, self.log_cap))
        self.shares = self.sizes / self.sizes.sum()
        self._events_by_cell: dict[tuple[int, int, int], float] = {}

    @cached_property
    def _middle_rows(self) -> Positions:
        """The two rows whose mean is the median size, which for an odd number are the same."""
        rows = np.flatnonzero(self.weight)
        places = [(len(rows) - 1) // 2, len(rows) // 2]
        return rows[np.argpartition(self.log_sizes[rows], places)[places]]

    # The estimates. An array of `cuts` has either one row, or one for each subject.

    def _hazards(self, model: CoxCurves, cuts: Positions) -> Floats:
        """Return each row's cumulative hazard at some cuts, under the sensitivity factor."""
        hazards = model.hazards(cuts)
        if self.problem.factor != 1:
            before_entry = np.minimum(cuts, self._entry_cuts)
            hazards += (self.problem.factor - 1) * model.hazards(before_entry)
        return hazards

    def _blocks(self, n_cuts: int) -> Iterator[slice]:
        size = max(_BLOCK_SIZE // len(self.shares), 1)
        return (slice(first, first + size) for first in range(0, n_cuts, size))

    def _levels(self, cuts: Positions, shares: Floats) -> Floats:
        """Average the rows' survival at some cuts."""
        levels = np.empty(len(cuts))
        for block in self._blocks(len(cuts)):
            levels[block] = shares @ np.exp(-self._hazards(self.model, cuts[None, block]))
        # The shares add up to 1 only to within round-off.
        return np.where(cuts == 0, 1.0, np.minimum(levels, 1.0))

    def _cuts(self, times: Floats | float) -> Positions:
        return self.product_limit.count_steps(times)

    def survival(self, times: Floats) -> Floats:
        """Average the rows' curves, exactly."""
        cuts, places = np.unique(self._cuts(times), return_inverse=True)
        return self._levels(cuts, self.shares)[places, None]

    def _knots(self, last_cut: int) -> Positions:
        count = max(_CURVE_BUDGET // len(self.shares), _MIN_KNOTS)
        return self.sample.risk_sets.thin(np.arange(last_cut + 1), count)

    def distribution(self, horizon: float) -> Curve:
        """Solve the curve at its knots, and let it follow the baseline hazard in between."""
        risk_sets = self.sample.risk_sets
        falling = Curve(risk_sets.times, -self.model.baseline[:, None], risk_sets.tolerance)
        falling = falling.until(horizon)
        knots = self._knots(len(falling.times))
        return falling.through(knots, self._levels(knots, self.shares)[:, None])

    def _solve_curve(self) -> Curve:
        return self.distribution(np.inf)

    # Python 3.11's `cached_property` has one lock for all fits, at which replicates would queue.
    @property
    def _cause_models(self) -> list[CoxCurves]:
        """A Cox model for each cause, in the order of their codes."""
        if self._by_cause is None:
            sample = self.sample
            codes = sample.causes.codes[sample.kept]
            self._by_cause = [
                self.problem.fit_model(codes == code, self.weight)
                for code in range(len(sample.causes.labels))
            ]
        return self._by_cause

    @cached_property
    def _cell_edges(self) -> Positions:
        risk_sets = self.sample.risk_sets
        return risk_sets.thin(np.arange(len(risk_sets.times) + 1), _N_CAUSE_CELLS)

    def _cells_until(self, time: float) -> Iterator[tuple[int, int]]:
        cut = int(self._cuts(time))
        return pairwise([*self._cell_edges[self._cell_edges < cut].tolist(), cut])

    def _cell(self, start: int, end: int, code: int) -> _Cell:
        ends = np.array([[start, end]])
        by_cause = [np.diff(self._hazards(model, ends))[:, 0] for model in self._cause_models]
        hazard = np.sum(by_cause, axis=0)
        surviving = np.exp(-self._hazards(self.model, ends))
        return _Cell(surviving, hazard, divide_or_zero(by_cause[code], hazard))

    def _events_in(self, start: int, end: int, code: int) -> float:
        """Return the share of the population that has one cause's event in a cell."""
        key = start, end, code
        if key not in self._events_by_cell:
            cell = self._cell(*key)
            self._events_by_cell[key] = float(self.shares @ (cell.risk * cell.share))
        return self._events_by_cell[key]

    def incidence(self, times: Floats, cause: Hashable) -> Floats:
        """Share out each row's risk by its hazards of the causes, which then add up to it."""
        code = self.sample.causes.find(cause)
        totals = [
            sum(self._events_in(start, end, code) for start, end in self._cells_until(time))
            for time in times
        ]
        return np.array(totals, dtype=np.float64)[:, None]

    # The influence goes back through the same steps. A name such as `on_hazards` holds the
    # derivative of an estimate in those hazards, and `Slopes` collects them for one Cox model.

    def influence(self, averages: Sequence[Average]) -> Floats:
        """Differentiate through the rows' shares, the coefficients and the baseline."""
        influence = np.empty((len(self.shares), len(averages)))
        for point, average in enumerate(averages):
            slopes = self.model.slopes()
            through_causes: Floats | float = 0.0
            if average.cause is None:
                by_row = self._back_through_curve(average, slopes)
            else:
                by_row, through_causes = self._back_through_causes(average, slopes)
            on_log_sizes = self.shares * (by_row - self.shares @ by_row)
            self._back_through_sizes(on_log_sizes, slopes)
            influence[:, point] = on_log_sizes + slopes.influence() + through_causes
        return self.sample.for_enrolled(influence)

    def _back_through_hazards(self, cuts: Positions, on_hazards: Floats, slopes: Slopes) -> None:
        slopes.add(cuts, on_hazards)
        if self.problem.factor != 1:
            before_entry = np.minimum(cuts, self._entry_cuts)
            slopes.add(before_entry, (self.problem.factor - 1) * on_hazards)

    def _back_through_sizes(self, on_log_sizes: Floats, slopes: Slopes) -> None:
        capped = self.log_sizes > self.log_cap
        on_hazards = np.where(capped, 0.0, on_log_sizes)
        if self.log_cap < MAX_LOG_RISK:
            # A capped row's size moves with the median, and not with its own hazard.
            parts = softmax(self.log_sizes[self._middle_rows])
            np.add.at(on_hazards, self._middle_rows, parts * on_log_sizes[capped].sum())
        self._back_through_hazards(self._entry_cuts, on_hazards[:, None], slopes)

    def _back_through_levels(
        self, cuts: Positions, on_levels: Floats, slopes: Slopes
    ) -> tuple[Floats, Floats]:
        """Return each row's own sum of survival times `on_levels`, and the levels themselves."""
        by_row = np.zeros(len(self.shares))
        levels = np.empty(len(cuts))
        for block in self._blocks(len(cuts)):
            surviving = np.exp(-self._hazards(self.model, cuts[None, block]))
            by_row += surviving @ on_levels[block]
            levels[block] = self.shares @ surviving
            on_hazards = surviving * np.outer(self.shares, -on_levels[block])
            self._back_through_hazards(cuts[None, block], on_hazards, slopes)
        return by_row, levels

    def _back_through_curve(self, average: Average, slopes: Slopes) -> Floats:
        """Return each row's own value of an average, up to a constant."""
        times = self.product_limit.until(average.horizon).times
        on_levels = np.diff(np.append(average.func(times), average.beyond))
        if not on_levels[:-1].any():
            # It is survival at one time, which is not interpolated.
            on_last = np.array([on_levels.sum()])
            return self._back_through_levels(np.array([len(times)]), on_last, slopes)[0]

        knots = self._knots(len(times))
        cuts = np.arange(1, len(times) + 1)
        after = np.searchsorted(knots, cuts)
        baseline = self.model.baseline
        widths = np.diff(baseline[knots])[after - 1]
        nearness = divide_or_zero(baseline[knots[after]] - baseline[cuts], widths)

        def to_knots(by_cut: Floats) -> Floats:
            to_earlier = sum_by(by_cut * nearness, after - 1, len(knots))
            return to_earlier + sum_by(by_cut * (1 - nearness), after, len(knots))

        by_row, levels = self._back_through_levels(knots, to_knots(on_levels), slopes)
        # The baseline also decides where a level lies between the two knots around it.
        on_places = on_levels * divide_or_zero(np.diff(levels)[after - 1], widths)
        slopes.on_baselines[:, cuts] += on_places
        slopes.on_baselines[:, knots] -= to_knots(on_places)
        return by_row

    def _back_through_causes(self, average: Average, slopes: Slopes) -> tuple[Floats, Floats]:
        """Return each row's own incidence, and its influence through the causes' models."""
        wanted = self.sample.causes.find(average.cause)
        by_cause = [model.slopes() for model in self._cause_models]
        by_row = np.zeros(len(self.shares))
        for start, end in self._cells_until(average.horizon):
            ends = np.array([[start, end]])
            cell = self._cell(start, end, wanted)
            by_row += cell.risk * cell.share
            on_hazards = cell.surviving * np.outer(self.shares * cell.share, [-1, 1])
            self._back_through_hazards(ends, on_hazards, slopes)
            per_hazard = divide_or_zero(self.shares * cell.risk, cell.hazard)
            for code, own in enumerate(by_cause):
                if own.models[0].baseline[end] > own.models[0].baseline[start]:
                    on_increase = per_hazard * ((code == wanted) - cell.share)
                    self._back_through_hazards(ends, np.outer(on_increase, [-1, 1]), own)
        return by_row, np.sum([own.influence() for own in by_cause], axis=0)

    # How far it can be trusted.

    def diagnose(self) -> tuple[dict[str, Any], list[Concern]]:
        """Check the risk sets, the model, the weights and the curve that they give."""
        measured = describe_weights(self.sizes, self.weight.sum())
        measured["n_capped"] = int(np.count_nonzero(self.log_sizes > self.log_cap))
        concerns = self.overlap_concerns()
        concerns += _runaway_concerns(self.problem, self.model, "The Cox model")
        if self.problem.entry_varies and self.model.has_events:
            measured["entry_overlap"] = overlap = self._entry_overlap()
            concerns += _short_follow_up_concerns(overlap)
        if measured["n_capped"] and self.problem.cap_weights:
            concerns += self._cap_concerns(measured["n_capped"])
        # A sensitivity factor is meant to take the curve far from product-limit's.
        if self.problem.factor == 1:
            concerns += self._collapse_concerns()
        concerns += weight_concerns(self.sample, self.sizes, self.weight, brief=bool(concerns))
        return measured, concerns + self.gaps.early

    def link_changes(self, clusters: Positions | None) -> bool:
        """Say whether the data contradict its one hazard ratio for entry."""
        finding = self.tester(clusters).test_drift()
        return finding is not None and finding.material

    def _entry_overlap(self) -> float:
        """Find what share of the variance of entry lies within the risk sets of the events."""
        entry = self.problem.entry - np.average(self.problem.entry, weights=self.weight)
        moments = self.weight[:, None] * np.vander(entry, 3, increasing=True)
        survivors, events = self.sample.risk_sets.tally(moments)
        size, total, squares = (survivors + events).T
        variances = squares / size - (total / size) ** 2
        within = np.average(variances, weights=events[:, 0])
        return max(float(within / np.average(entry**2, weights=self.weight)), 0.0)

    def _cap_concerns(self, n_capped: int) -> list[Concern]:
        """Object if the curve would be far from where it is without the cap."""
        times = probe_times(self.sample)
        cuts = self._cuts(times)
        uncapped = softmax(np.log(self.weight) + self.log_sizes)
        move = largest_move(times, self._levels(cuts, self.shares), self._levels(cuts, uncapped))
        if move.size <= _MAX_CAP_MOVE:
            return []
        row = self.sample.cohort.rows[self.log_sizes.argmax()]
        remedy = (
            f"Use the normal scores of any column that is extreme in the heaviest {point_to(row)}."
        )
        if self.problem.link == "linear":
            remedy = "If the entry times are skewed, use link='ranks'."
        message = (
            "The cap on the weights decides the answer: lifting it from "
            f"{count_of(n_capped, 'subject')} would {move.describe()}. {remedy}"
        )
        return [Concern(PositivityWarning, message, "cap")]

    def _collapse_concerns(self) -> list[Concern]:
        """Object if the model takes away most of product-limit's survival, or most of its risk."""
        times = probe_times(self.sample)
        own = self.survival(times)[:, 0]
        usual = self.product_limit.at(times)[:, 0]
        collapsed = (own < _COLLAPSED_SHARE * usual) | (1 - own < _COLLAPSED_SHARE * (1 - usual))
        gaps = np.abs(own - usual) * collapsed
        worst = gaps.argmax()
        if gaps[worst] <= _COLLAPSED_GAP:
            return []
        message = (
            f"The entry model puts survival at time {times[worst]:.10g} at {own[worst]:.2f}, where "
            f"product-limit has {usual[worst]:.2f}. So large a correction is nearly all "
            "extrapolation. Set any `entry_lag` that `check_assumptions` names."
        )
        return [Concern(PositivityWarning, message, "collapse")]

    def concerns_at(self, horizon: float) -> list[Concern]:
        """Object if the estimate at `horizon` misses a subgroup."""
        return self.gaps.at(horizon)

    def curve_concerns(self, question: Question, values: Floats) -> list[list[Concern]]:
        """Object to a cause's model that has run away. The curve itself cannot rise."""
        concerns = []
        if question.cause is not None:
            for label, model in zip(self.sample.causes.labels, self._cause_models, strict=True):
                name = f"The Cox model of the cause {label!r}"
                concerns += _runaway_concerns(self.problem, model, name)
        return [list(concerns) for _ in values]

    def supported_horizon(self) -> float:
        """Also stop where a subgroup is no longer followed."""
        return min(super().supported_horizon(), self.gaps.horizon)

    def tester(self, clusters: Positions | None) -> "_CoxTester":
        """Return the score tests of its own Cox model."""
        return _CoxTester(self, clusters)

    def censoring_check(self, tester: Tester) -> Check | None:
        """Look for censoring before entry, for which it has no weights."""
        return check_censoring_before_entry(tester, "the entry model", "PEBEstimator")

    def assess(self, clusters: Positions | None, cause: Hashable = None) -> Assessment:
        """Add the doubt that no check can lift."""
        doubt = "nothing can show that the link with entry also held before people entered"
        # It removes the link by assumption, so all that the data can show is that there is one.
        tester = self.tester(clusters)
        link = tester.entry_given(np.empty((len(tester.rows), 0)))
        is_favoured = link is not None and link.material
        return super().assess(clusters, cause)._replace(doubt=doubt, is_favoured=is_favoured)

    def pack(self) -> State:
        """Add the settings."""
        return super().pack() | {"link": self.problem.link, "cap_weights": self.problem.cap_weights}

    @classmethod
    def restore(cls, sample: Sample, columns: RoleColumns, state: State) -> Fit:
        """Fit the Cox model anew."""
        problem = EntryCoxProblem(sample, columns, state["link"], state["cap_weights"])
        return problem.solve_as_sampled()


def _runaway_concerns(problem: EntryCoxProblem, model: CoxCurves, name: str) -> list[Concern]:
    """Name the column whose coefficient the data do not bound."""
    if model.runaway is None:
        return []
    covariates = problem.columns.covariates
    spreads = np.append(problem.entry.std(), covariates.values.std(axis=0))
    column = np.abs(problem.loadings @ model.runaway * spreads).argmax()
    term = ["the entry time", *map(repr, covariates.coding.names)][column]
    message = (
        f"{name} has no finite coefficient for {term}, as happens where some kind of subject has "
        "no events. The interval leaves out that uncertainty. Merge rare categories or causes."
    )
    return [Concern(PositivityWarning, message, "runaway", name)]


def _short_follow_up_concerns(overlap: float) -> list[Concern]:
    """Object if those who are at risk together all entered at about the same time."""
    if overlap >= _MIN_ENTRY_OVERLAP:
        return []
    message = (
        "Follow-up is too short to tell the effect of entry from that of time: those who are at "
        f"risk together show only {overlap:.0%} of the variance of entry. Use "
        "PEBEstimator, which needs no long follow-up."
    )
    return [Concern(PositivityWarning, message, "short follow-up", size=1 - overlap)]


class _CoxTester(Tester):
    """The score tests of the entry model, which stands where the others have an event bridge."""

    def __init__(self, fit: EntryCoxFit, clusters: Positions | None) -> None:
        super().__init__(fit, clusters)
        self._tested = fit
        if len(self.rows) < len(fit.shares):
            problem = fit.problem.rebuilt(Sample(self.cohort, None), self.columns, None)
            self._tested = problem.solve(self.weights)

    def test_bridges(self) -> BridgeFindings:
        """Test the hazard alone, as there is no bridge."""
        return self.test_hazard()

    def test_hazard(self) -> BridgeFindings:
        """Test the onset, and proportionality in place of the link that the model has fitted."""
        windows = self._windows(ONSET_SHARES)
        onset, window = self._onset(self._window_scores(windows), windows)
        return BridgeFindings(None, None, onset, window, None, [], self.test_drift())

    def _window_scores(self, windows: list[float]) -> list[RowScores]:
        entry = self.cohort.entry
        return [RowScores(*self._tested.model.score_until(entry + window)) for window in windows]

    def test_drift(self) -> Finding | None:
        """Score the product of entry and the rank of time, both in SDs."""
        if not self._tested.problem.entry_varies or not self._tested.model.has_events:
            return None
        counts = self.risk_sets.n_marked
        ranks = counts.cumsum() - counts / 2
        _, mean, inverse_sd = standardise(np.repeat(ranks, counts)[:, None])
        scores = self._tested.model.score_drift((ranks - mean) * inverse_sd, column=0)
        return summarise(RowScores(*scores), self.clusters) or self._untested()

    def _surviving(self, times: Floats) -> Floats:
        fit = self._tested
        cuts = np.append(0, fit.product_limit.count_steps(times))
        sizes = fit.sizes / fit.weight
        return sizes[:, None] * np.exp(-fit.model.hazards(cuts[None]))


class EntryCoxEstimator(BaseSurvivalEstimator):
    """Mackenzie's estimator, which corrects for dependent entry and needs no proxies.

    If a hidden factor drives both entry and the event, the entry time is itself a measure of that
    factor. This estimator puts it in a Cox model, and assumes that its hazard ratio also held
    before people entered. Each subject then stands for those like them who did not live to enter.
    It fails in other ways than :class:`PEBEstimator` does, so the two are worth comparing.

    Parameters
    ----------
    covariates : str, list or callable, default=None
        Any columns that predict the event, chosen as in :class:`PQBEstimator`. None is no
        columns, and ``X`` may then be None.
    link : {"ranks", "linear"}, default="ranks"
        How the entry time goes into the model: as the normal scores of its ranks, which suits
        skewed entry times, or as it is.
    cap_weights : bool, default=True
        Whether to cap the number of people that one subject stands for, at the median of those
        numbers times sqrt(n) / 2. Without the cap, one extreme row can take the curve to 0.
    start_time : float, default=None
        Condition on being event-free until this time, T >= `start_time`.
    entry_lag : float, default=0
        Move every entry this much later, and leave out those who have gone by then. Use it
        where the hazard just after entry is unusual, as among volunteers.
    estimand : estimand, default=None
        What `predict` returns.

    Attributes
    ----------
    entry_coef_ : float
        The log hazard ratio for one unit of the entry time's normal score, or with
        ``link="linear"`` of the entry time itself. It is positive if late entrants are frailer.
    diagnostics_ : Bunch
        Figures that say how far to trust the fit; it prints as a table.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    See Also
    --------
    PEBEstimator : A correction by proxies, which also gives hazard ratios.
    PLEstimator : No correction for dependent entry.

    Notes
    -----
    It estimates the curve and what follows from it, and refuses :class:`HazardRatio`. Survival
    probabilities are exact. Beyond about 2,000 subjects, means and quantiles come from a curve
    that is solved at 128 or more event times, and interpolated in between.

    References
    ----------
    The estimator is :ref:`Mackenzie's <mackenzie>`. The covariates, the ranks, the cap, the causes
    and the checks are this package's extensions.

    Examples
    --------
    In this simulated cohort, a hidden factor makes product-limit too high.

    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(5000, random_state=0)
    >>> at = pt.SurvivalProbability(1)
    >>> rival = pt.EntryCoxEstimator(covariates=["w1", "w2", "z"]).fit(cohort.X, cohort.y)
    >>> round(rival.estimate(at), 2), round(cohort.truth(at), 2)
    (0.45, 0.46)
    >>> round(pt.PLEstimator().fit(None, cohort.y).estimate(at), 2)
    0.53
    """

    def __init__(
        self,
        *,
        covariates: Role = None,
        link: str = "ranks",
        cap_weights: bool = True,
        start_time: float | None = None,
        entry_lag: float = 0,
        estimand: Estimand | None = None,
    ) -> None:
        self.covariates = covariates
        self.link = link
        self.cap_weights = cap_weights
        self.start_time = start_time
        self.entry_lag = entry_lag
        self.estimand = estimand

    def _prepare(self, table: Table, cohort: Cohort) -> Problem:
        check_option("link", self.link, ["ranks", "linear"])
        cap_weights = check_flag("cap_weights", self.cap_weights)
        sample = Sample(cohort, self.start_time, self.entry_lag)
        if self.covariates is None:
            columns = no_columns(len(sample.cohort))
        else:
            columns = read_roles(table, sample.cohort, None, None, self.covariates)
        return EntryCoxProblem(sample, columns, self.link, cap_weights)

    def _publish(self, fit: EntryCoxFit, table: Table) -> None:
        self.entry_coef_ = float(fit.problem.loadings[0] @ fit.model.coef)
