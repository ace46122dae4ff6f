"""Real people with imposed entry times, whose truth is their whole cohort's own."""

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import rankdata
from sksurv.functions import StepFunction
from sksurv.util import check_y_survival

from .._data.coding import code_columns
from .._data.cohort import Cohort, make_sorted_cohort
from .._data.outcome import make_outcome, read_outcome
from .._data.roles import find_column
from .._data.table import Table
from .._survival.risk_sets import event_risk_sets
from .._utils.concerns import Concern, warn, warns_once
from .._utils.parallel import RandomState, to_seed
from .._utils.typing import Array, Floats, Positions
from .._utils.validation import check_count, check_number
from ._simulated import SimulatedCohort

# On reversed time, in units of the range of entry, these are the healthiest person's rate of entry
# and what the frailest has beyond that.
_BASE_RATE = 0.3
_FRAILTY_RATE = 2.7
_MAX_CENSORED_FIRST = 0.05
_MIN_SEEN = 0.01


@warns_once
def make_plasmode(
    n_samples: int,
    *,
    X: Any,
    y: Any,
    hidden: str,
    last_entry: float,
    dependence: float = 1,
    proxy_noise: float | None = 0.6,
    random_state: RandomState = None,
) -> SimulatedCohort:
    """Impose delayed entry on your own cohort, to see which estimator works on people like yours.

    People are drawn with replacement from a cohort that has no delayed entry. One column is hidden,
    and those with high values of it are made to enter later. Whoever has gone by their entry is
    never seen. The truth is what the whole cohort shows.

    Parameters
    ----------
    n_samples : int
        The number of subjects left after truncation.
    X : frame of shape (n_people, n_features)
        The whole cohort's columns.
    y : structured array or frame
        Its outcome, with one entry time for everyone. scikit-survival's pairs of event and time
        are taken to start at 0.
    hidden : str
        The column that plays the hidden factor, such as age. It must be a number, or have two
        levels, and only its ranks are used.
    last_entry : float
        The latest entry time. Few people should be censored before it.
    dependence : float, default=1
        It multiplies the hidden column's effect on entry. At 0, entry is independent.
    proxy_noise : float or None, default=0.6
        The SD of the noise in two made-up proxies, ``w1`` and ``w2``, beside the hidden column's SD
        of 1. None adds no proxies, so that you can try real ones.
    random_state : int, RandomState or Generator, default=None
        The source of randomness.

    Returns
    -------
    SimulatedCohort
        Its ``X`` has the other columns and any proxies, and its ``latent`` the normal scores of the
        hidden column.

    See Also
    --------
    make_cohort : Cohorts that are simulated throughout.

    Notes
    -----
    Entry is `last_entry` less an exponential time, and no earlier than the start. With p the hidden
    column's rank as a share, that time's rate is (0.3 + 2.7 `dependence` p) over the range of
    entry.

    Examples
    --------
    The old die sooner, and here enter later, so product-limit is too high.

    >>> import sklearn_proxtrunc as pt
    >>> from sksurv.datasets import load_whas500
    >>> X, y = load_whas500()
    >>> cohort = pt.datasets.make_plasmode(
    ...     20_000, X=X, y=y, hidden="age", last_entry=365, random_state=0
    ... )
    >>> at = pt.SurvivalProbability(1000)
    >>> round(pt.PLEstimator().fit(None, cohort.y).estimate(at), 1), round(cohort.truth(at), 1)
    (0.7, 0.6)
    """
    n_samples = check_count("n_samples", n_samples, 1)
    outcome = _read_source_outcome(y)
    cohort = make_sorted_cohort(outcome, None)
    table = Table(X)
    cohort.check_length(table.n_rows)
    if table.names is None:
        raise TypeError("X must be a data frame, so that `hidden` can name one of its columns.")
    start = float(cohort.entry[0])
    span = _read_span(start, check_number("last_entry", last_entry), cohort)
    position = find_column("hidden", hidden, table)
    latent = _normal_scores(table, position, cohort.rows)
    rates = (
        _BASE_RATE + _FRAILTY_RATE * check_number("dependence", dependence) * ndtr(latent)
    ) / span
    warn([*cohort.concerns, *_censoring_concerns(cohort, rates, last_entry)])

    rng = np.random.default_rng(to_seed(random_state))
    drawn, entry = _enrol(rng, cohort, rates, last_entry, n_samples)
    people = table.to_pandas().drop(columns=table.label(position))
    columns = people.iloc[cohort.rows[drawn]].reset_index(drop=True)
    if proxy_noise is not None:
        if {"w1", "w2"} & set(people):
            raise ValueError(
                "X has a column named 'w1' or 'w2', as the made-up proxies are. Rename it, or pass "
                "proxy_noise=None."
            )
        noise = rng.normal(0, check_number("proxy_noise", proxy_noise), (2, n_samples))
        columns = columns.assign(w1=latent[drawn] + noise[0], w2=latent[drawn] + noise[1])

    seen = outcome[cohort.rows[drawn]]
    seen["entry"] = entry
    followed = np.sort(cohort.rows)
    source = people.iloc[followed], outcome[followed]
    return SimulatedCohort(columns, seen, _kaplan_meier(cohort), latent[drawn], source=source)


def _read_source_outcome(y: Any) -> Array:
    fields = getattr(getattr(y, "dtype", None), "names", None) or ()
    if len(fields) == 2 and "entry" not in fields:
        event, time = check_y_survival(y, allow_all_censored=True)
        return make_outcome(entry=0, time=time, event=event)
    return read_outcome(y)


def _read_span(start: float, last_entry: float, cohort: Cohort) -> float:
    """Return the range of entry, and refuse a source whose own curve could not be the truth."""
    if cohort.entry[-1] > start:
        raise ValueError(
            f"The source has delayed entry of its own, from {start:g} to {cohort.entry[-1]:g}, so "
            "its curve may be biased and cannot serve as the truth. Measure time from each "
            "person's baseline: make_outcome(entry=0, time=time - entry, event=event)."
        )
    if not start < last_entry < cohort.time.max():
        raise ValueError(
            f"`last_entry` must lie between the source's start, {start:g}, and its last follow-up, "
            f"{cohort.time.max():g}; got {last_entry:g}."
        )
    return last_entry - start


def _normal_scores(table: Table, position: int, rows: Positions) -> Floats:
    values = code_columns(table, [position], rows, declared_order=True).values
    if values.shape[1] != 1 or np.ptp(values) == 0:
        raise ValueError(
            f"`hidden` must rank the people, but {table.label(position)!r} is constant or has more "
            "than two categories. Name a column of numbers."
        )
    return ndtri(rankdata(values[:, 0]) / (len(values) + 1))


def _chance_of_entering(cohort: Cohort, rates: Floats, last_entry: float) -> Floats:
    return np.exp(-rates * (last_entry - cohort.time).clip(0))


def _censoring_concerns(cohort: Cohort, rates: Floats, last_entry: float) -> list[Concern]:
    """Object if censoring, and not only the event, would keep many people from entering."""
    kept_out = np.mean((1 - _chance_of_entering(cohort, rates, last_entry)) * ~cohort.event)
    if kept_out <= _MAX_CENSORED_FIRST:
        return []
    censored = np.sort(cohort.time[~cohort.event])
    safe = censored[int(_MAX_CENSORED_FIRST * len(cohort))]
    message = (
        f"{kept_out:.0%} of the source are censored before the entry time that they would draw. "
        "Estimators take the people whom they never see to have had the event, so even a sound one "
        f"will miss the truth. Choose a `last_entry` of {safe:.4g} or less."
    )
    return [Concern(UserWarning, message, "censored source")]


def _enrol(
    rng: np.random.Generator, cohort: Cohort, rates: Floats, last_entry: float, n_samples: int
) -> tuple[Positions, Floats]:
    """Draw people and their entry times, until enough have entered before their exit."""
    share_seen = max(_chance_of_entering(cohort, rates, last_entry).mean(), _MIN_SEEN)
    people = np.empty(0, np.intp)
    entries = np.empty(0)
    while len(people) < n_samples:
        drawn = rng.integers(
            len(cohort), size=int(1.1 * (n_samples - len(people)) / share_seen) + 50
        )
        entry = np.maximum(last_entry - rng.exponential(1 / rates[drawn]), cohort.entry[0])
        seen = entry < cohort.time[drawn] - cohort.tolerance
        people = np.append(people, drawn[seen])
        entries = np.append(entries, entry[seen])
    return people[:n_samples], entries[:n_samples]


def _kaplan_meier(cohort: Cohort) -> StepFunction:
    curve = event_risk_sets(cohort).curve(cohort.weight[:, None])
    times = np.unique([0.0, *curve.times, cohort.time.max()])
    return StepFunction(times, curve.at(times)[:, 0])
