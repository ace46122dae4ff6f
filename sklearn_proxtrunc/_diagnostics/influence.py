"""Whether a few rows hold most of an estimate's variance, and what sets them apart."""

from collections.abc import Iterator

import numpy as np

from .._bridges.basis import is_continuous
from .._core.estimands import Estimand, question_of
from .._core.fit import Fit
from .._core.question import Question
from .._data.columns import RoleColumns
from .._utils.concerns import Concern, PositivityWarning
from .._utils.typing import Floats, Positions
from .._utils.validation import describe_rows
from .advice import FEWER_COLUMNS, later_start

_N_ROWS = 5
_MAX_SHARE = 0.5
# Chance alone often passes that in a small cohort, so with no cause to name it takes more.
_MAX_UNEXPLAINED_SHARE = 0.75
# Where there are few events or few survivors, a handful of rows rightly hold the variance.
_MIN_COUNT = 50
# A value is extreme if it is this many SDs from the median, the SD being taken from the quartiles.
_EXTREME = 4.0
_QUARTILES_PER_SD = 1.349


def tail_concerns(
    fit: Fit, question: Question, horizons: Floats, influence: Floats
) -> list[list[Concern]]:
    """Object, for each point, if the standard error rests on a few rows.

    Only the first points are judged if `horizons` has fewer.
    """
    concerns: list[list[Concern]] = [[] for _ in question.points]
    if not fit.problem.columns.width:
        return concerns
    sample = fit.sample
    events_so_far = np.append(0, sample.risk_sets.n_marked.cumsum())
    n_events = events_so_far[fit.product_limit.count_steps(horizons)]

    for j in np.flatnonzero(n_events >= _MIN_COUNT).tolist():
        squares = np.square(influence[:, j])
        # Only a row with a fair share can be one of the few, which saves sorting the rest.
        total = squares.sum()
        rows = np.flatnonzero(squares > 0.01 * total)
        rows = rows[np.argsort(-squares[rows])[:_N_ROWS]]
        if squares[rows].sum() <= _MAX_SHARE * total:
            continue
        share = squares[rows].sum() / total
        found = (
            f"{question.locate(j)}, {share:.0%} of the variance comes from "
            f"{describe_rows(np.bincount(sample.enrolled.rows[rows]) > 0)}, so the "
            "estimate is unsteady."
        )
        if remedy := _remedy(fit, rows, squares[rows] / total, horizons[j]):
            concerns[j].append(
                Concern(PositivityWarning, f"{found} {remedy}", "heavy tails", size=share)
            )
    return concerns


def _remedy(fit: Fit, rows: Positions, squares: Floats, horizon: float) -> str | None:
    """Say what sets some enrolled rows apart, and what to do, unless it is chance.

    `squares` are those rows' shares of the variance.
    """
    sample = fit.sample
    analysed = np.isin(rows, sample.kept)
    places = np.searchsorted(sample.kept, rows[analysed])
    shares = squares[analysed] / squares.sum()

    blame = {}
    for name, values in _measurements(fit.problem.columns):
        low, middle, high = np.quantile(values, [0.25, 0.5, 0.75])
        spread = (high - low) / _QUARTILES_PER_SD or values.std()
        distances = np.abs(values[places] - middle) / spread
        blame[name] = float(shares @ (distances > _EXTREME)), float(distances.max(initial=0.0))
    name = max(blame, key=blame.__getitem__, default="")
    if name and blame[name][0] > 1 / 3:
        if name in fit.problem.columns.covariates.coding.curves:
            return (
                f"They lie at the far end of {name.rpartition('[')[0]}, where few people are. "
                "Lower its `df`."
            )
        return (
            f"The column {name!r} is extreme there. Replace it by its normal scores, with "
            "QuantileTransformer(output_distribution='normal')."
        )

    cohort = sample.cohort
    if np.count_nonzero(cohort.time > horizon) < _MIN_COUNT:
        return None
    exits = cohort.time[places]
    early = cohort.event[places] & (cohort.at_risk(exits) < sample.risk_sets.n_at_risk.max() / 5)
    early &= exits < np.median(cohort.time)
    if shares @ early > 1 / 2:
        start = sample.rounded(exits[early].max() + 2 * cohort.tolerance, direction=1)
        return f"They are early events. {later_start(sample, start)}."
    if squares.sum() <= _MAX_UNEXPLAINED_SHARE:
        return None
    return f"The fit makes each stand for very many people. {FEWER_COLUMNS}."


def _measurements(columns: RoleColumns) -> Iterator[tuple[str, Floats]]:
    """Yield the columns that have more than two values."""
    for coding, block, _ in columns:
        for name, values in zip(coding.names, block.T, strict=True):
            if is_continuous(values):
                yield name, values


def curve_tail_concerns(fit: Fit, estimand: Estimand, influence: Floats) -> list[list[Concern]]:
    """Do as `tail_concerns` does, for an estimand of the curve."""
    horizons = np.array([average.horizon for average in fit.averages(estimand)])
    return tail_concerns(fit, question_of(estimand), horizons, influence)
