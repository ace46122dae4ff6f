"""Figures that say how far to trust a fit, and the concerns they raise."""

import html
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from .._exceptions import Concern, PositivityWarning, WeakProxyWarning
from .._linalg import orthonormalise, standardise
from .._typing import Floats, Positions
from .sample import Sample

_THIN_RISK_SET = 10
_THIN_PER_COLUMN = 5
_FULL_RISK_SET = 50
_MAX_WEIGHT_SHARE = 0.1
_MAX_WEIGHT_RATIO = 10  # a small cohort has large shares even when its weights are equal
_MIN_PROXY_STRENGTH = 10.0  # the usual rule of thumb for a first-stage F statistic

_FIELDS = {
    "n_subjects": ("{:,}", "subjects analysed"),
    "n_events": ("{:,}", "events among them"),
    "conditional_on": ("{:g}", "estimates are for those event-free until this time"),
    "effective_sample_size": ("{:,.0f}", "equally weighted subjects worth as much"),
    "max_weight_share": ("{:.1%}", "share of all weight that one subject holds"),
    "floored_share": ("{:.1%}", "censoring weights at the floor"),
    "follow_up_coverage": ("{:.1%}", "subjects who could be followed long enough"),
    "min_risk_set": ("{:,}", "fewest at risk at an event, up to the last entry"),
    "proxy_strength": ("{:,.1f}", "F statistic linking the proxies; below 10 is weak"),
    "truncated_share": ("{:.1%}", "of the population had the event before entry"),
}


class Diagnostics(Bunch):
    """A dictionary with attribute access that prints as a table; None does not apply."""

    def _rows(self) -> list[tuple[str, str, str]]:
        return [
            (name, style.format(self[name]), meaning)
            for name, (style, meaning) in _FIELDS.items()
            if self.get(name) is not None
        ]

    def __repr__(self) -> str:
        return "\n".join(f"{name:<21} {value:>9}  {text}" for name, value, text in self._rows())

    def _repr_html_(self) -> str:
        cells = ("".join(f"<td>{html.escape(cell)}</td>" for cell in row) for row in self._rows())
        return f"<table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>"


def collect(sample: Sample, measured: dict[str, Any]) -> Diagnostics:
    """Add to a fit's own figures those that every fit has."""
    limit = sample.limit
    early = max(int(np.searchsorted(limit.times, sample.last_entry, side="right")), 1)
    sizes = (limit.n_marked + limit.n_survivors)[:early]
    counts = {
        "n_subjects": len(sample.cohort),
        "n_events": int(sample.cohort.event.sum()),
        "conditional_on": sample.origin,
        "min_risk_set": int(sizes.min()) if len(sizes) else None,
    }
    return Diagnostics(**(dict.fromkeys(_FIELDS) | counts | measured))


def describe_weights(final: Floats, observed: float) -> dict[str, Any]:
    """Summarise weights that scale an observed total up to the whole population."""
    shares = final / final.sum()
    return {
        "effective_sample_size": float(1 / np.square(shares).sum()),
        "max_weight_share": float(shares.max()),
        "truncated_share": max(0.0, float(1 - observed / final.sum())),
    }


def dominant_rows(final: Floats, sampling: Floats) -> tuple[Positions, Floats]:
    """Find each column's heaviest row, and its share if that is enough to decide an estimate.

    The share is 0 otherwise, and where the user's own weights explain it.
    """
    rows, shares = final.argmax(axis=0), final.max(axis=0) / final.sum(axis=0)
    allowed = np.maximum(_MAX_WEIGHT_SHARE, _MAX_WEIGHT_RATIO * sampling[rows] / len(final))
    return rows, np.where(shares > allowed, shares, 0.0)


def weight_concerns(sample: Sample, final: Floats, sampling: Floats, way_out: str) -> list[Concern]:
    """Object if a single subject decides every estimate."""
    (row,), (share,) = dominant_rows(final[:, None], sampling)
    if not share:
        return []
    message = (
        f"One subject (row {sample.cohort.rows[row]}) holds {share:.0%} of the weight, so the "
        "estimate and its interval are not reliable. Look for extreme values in that row, and "
        f"transform skewed columns. Otherwise {way_out}."
    )
    return [Concern(PositivityWarning, message)]


def risk_set_concerns(sample: Sample, n_columns: int = 0) -> list[Concern]:
    """Object if the risk set empties, or nearly so, before everyone has entered."""
    cohort, limit = sample.cohort, sample.limit
    sizes = limit.n_marked + limit.n_survivors
    # Thin means small for the model, and far smaller than the risk sets that follow.
    later = np.maximum.accumulate(sizes[::-1])[::-1]
    thin = sizes < min(_THIN_RISK_SET + _THIN_PER_COLUMN * n_columns, _FULL_RISK_SET)
    thin &= later >= np.maximum(_FULL_RISK_SET, 5 * sizes)
    # Someone censored at t is known to outlive t, and so links up with an entrant at t.
    reach = np.maximum.accumulate(cohort.time + ~cohort.event * cohort.tolerance / 2)[:-1]
    gaps = reach[reach <= cohort.entry[1:]]
    if not len(gaps) and not thin.any():
        return []
    times = np.concatenate([cohort.entry, cohort.time])
    last = max(gaps.max(initial=0.0), limit.times[thin].max(initial=0.0))
    start = f"start_time={times[times > last + cohort.tolerance].min():.10g}"
    if len(gaps):
        message = (
            f"Nobody is left at risk at time {gaps[0]:g}, although others enter later, so the "
            f"data cannot link the curve before that time to the curve after it. Set {start} or "
            "later, to estimate survival among those who reach it."
        )
    else:
        first = np.flatnonzero(thin)[sizes[thin].argmin()]
        message = (
            f"The event at time {limit.times[first]:g} has only {sizes[first]} at risk, so a "
            f"handful of early entrants set the level of the whole curve. Set {start} or later, "
            "to estimate survival among those who reach it."
        )
    return [Concern(PositivityWarning, message)]


def judge_proxies(blocks: Sequence[Floats], weight: Floats) -> tuple[dict[str, Any], list[Concern]]:
    """Measure the link between the two kinds of proxies, given the covariates.

    The strength is the F statistic of their first canonical correlation, which for
    one truncation proxy is the usual first-stage F.
    """
    truncation, event, covariates = blocks
    if not truncation.shape[1] and not event.shape[1]:
        return {}, []
    scores = standardise(np.concatenate([covariates, truncation, event], axis=1))[0]
    scores -= weight @ scores / weight.sum()
    covariance = (scores.T * weight) @ scores / weight.sum()
    skip, split = covariates.shape[1], covariates.shape[1] + truncation.shape[1]
    left = orthonormalise(covariance, range(split))[:, skip:]
    right = orthonormalise(covariance, [*range(skip), *range(split, len(covariance))])
    n_left, n_right = int(left.any(axis=0).sum()), int(right[:, skip:].any(axis=0).sum())
    strength = 0.0
    if n_left and n_right:
        links = left.T @ covariance @ right[:, skip:]
        explained = np.linalg.norm(links, 2 if min(n_left, n_right) > 1 else None) ** 2
        freedom = weight.sum() ** 2 / (weight @ weight) - right.any(axis=0).sum() - 1
        odds = explained / max(1 - explained, 1e-12)
        strength = max(float(odds * freedom / (n_left + n_right - 1)), 0.0)
    if strength >= _MIN_PROXY_STRENGTH:
        return {"proxy_strength": strength}, []
    message = (
        "The truncation proxies and the event proxies are barely related once the covariates are "
        f"accounted for (F = {strength:.1f}; at least {_MIN_PROXY_STRENGTH:g} is wanted), so the "
        "estimate is noisy and keeps the bias from the latent factor. Choose proxies of both kinds "
        "that reflect the same factor, or move them to `covariates` and give up adjusting for it."
    )
    return {"proxy_strength": strength}, [Concern(WeakProxyWarning, message)]
