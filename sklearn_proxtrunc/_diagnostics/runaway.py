"""A bridge that has run away for so many rows that no cap can hold it."""

from typing import Any

import numpy as np

from .._core.fit import Cutoff, Fit
from .._utils.concerns import gathering
from .advice import FEWER_COLUMNS, later_start
from .positivity import LEAST_COVERAGE, entrant_weights

# In simulations the population was never much over twice as large as product-limit makes it.
_MAX_INFLATION = 5
_MAX_CAPPED_SHARE = 0.01
_SHARES_ENTERED = (0.1, 0.25, 0.5)  # by each of the starts that are tried


def _has_run_away(fit: Fit, measured: dict[str, Any]) -> bool:
    """Say whether the cap acts widely, and the population still dwarfs product-limit's."""
    if measured.get("n_capped", 0) <= _MAX_CAPPED_SHARE * len(fit.sample.cohort):
        return False
    # Where follow-up is too short, it is the censoring weights that are wrong, and that is said.
    if measured.get("follow_up_coverage", 1.0) < LEAST_COVERAGE:
        return False
    usually_seen = fit.weight.sum() / entrant_weights(fit).sum()
    return bool(_MAX_INFLATION * (1 - measured["truncated_share"]) < usually_seen)


def _safe_start(fit: Fit) -> float | None:
    """Find a start from which the bridge no longer runs away, if one of a few does."""
    sample = fit.sample
    starts = np.unique(np.quantile(sample.cohort.entry, _SHARES_ENTERED, method="lower"))
    for entry in starts[starts > sample.origin].tolist():
        start = sample.rounded(entry, direction=1)
        try:
            with gathering():
                later = fit.problem.with_start(start).solve_as_sampled()
                if not _has_run_away(later, later.diagnose()[0]):
                    return start
        except ValueError:
            break
    return None


def find_runaway(fit: Fit, measured: dict[str, Any]) -> Cutoff | None:
    """Refuse every time if the bridge has run away; `measured` are the fit's diagnostics."""
    if not _has_run_away(fit, measured):
        return None
    start = _safe_start(fit)
    way_out = f"{FEWER_COLUMNS}, or use EntryCoxEstimator"
    if start is not None:
        way_out = later_start(fit.sample, start)
    message = (
        f"The bridge has run away: it makes these subjects stand for over {_MAX_INFLATION} times "
        "as many people as the usual analysis does, so its estimates mean nothing. "
        f"{way_out}."
    )
    return Cutoff(fit.sample.origin, message, start)
