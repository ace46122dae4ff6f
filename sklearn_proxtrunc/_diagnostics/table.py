"""The table of figures that a fitted estimator shows as `diagnostics_`."""

import html
from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from .._core.sample import Sample

_FIELDS = {
    "n_subjects": ("{:,}", "subjects analysed"),
    "n_events": ("{:,}", "events among them"),
    "n_gone_in_lag": ("{:,}", "left out, as they had gone within `entry_lag` of entering"),
    "conditional_on": ("{:g}", "estimates are for those event-free until this time"),
    "effective_sample_size": ("{:,.0f}", "equally weighted subjects worth as much"),
    "max_weight_share": ("{:.1%}", "share of all weight that one subject holds"),
    "n_capped": ("{:,}", "subjects whose weight is at the cap"),
    "entry_overlap": ("{:.0%}", "of the variance of entry is among those at risk together"),
    "floored_share": ("{:.1%}", "censoring weights at the floor"),
    "follow_up_coverage": ("{:.1%}", "subjects who could be followed long enough"),
    "min_risk_set": ("{:,}", "fewest at risk at an event, up to the last entry"),
    "proxy_strength": ("{:,.1f}", "F statistic linking the proxies; below 10 is weak"),
    "proxy_correlation": ("{:.2f}", "between the two kinds of proxy, given the covariates"),
    "bias_kept": ("{:.0%}", "of the bias stays in the estimate; above 25% is warned"),
    "event_score_r2": ("{:.3f}", "held-out R2 of the regressor's score for the event"),
    "entry_score_r2": ("{:.3f}", "held-out R2 of its score for entry; 0 has found nothing"),
    "truncated_share": ("{:.1%}", "of the population had the event before entry"),
}


def describe_figures(figures: Mapping[str, Any]) -> list[tuple[str, str, str]]:
    """Give the name, the value and the meaning of each figure that applies."""
    return [
        (name, style.format(figures[name]), meaning)
        for name, (style, meaning) in _FIELDS.items()
        if figures.get(name) is not None
    ]


class Diagnostics(Bunch):
    """A dictionary with attribute access that prints as a table; None does not apply."""

    def __repr__(self) -> str:
        rows = describe_figures(self)
        return "\n".join(f"{name:<21} {value:>9}  {text}" for name, value, text in rows)

    def _repr_html_(self) -> str:
        rows = describe_figures(self)
        cells = ("".join(f"<td>{html.escape(cell)}</td>" for cell in row) for row in rows)
        return f"<table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>"


def collect(sample: Sample, measured: dict[str, Any]) -> Diagnostics:
    """Add to a fit's own figures those that every fit has."""
    risk_sets = sample.risk_sets
    early = max(int(np.searchsorted(risk_sets.times, sample.last_entry, side="right")), 1)
    sizes = risk_sets.n_at_risk[:early]
    counts = {
        "n_subjects": len(sample.cohort),
        "n_events": int(sample.cohort.event.sum()),
        "n_gone_in_lag": sample.n_gone_in_lag if sample.entry_lag else None,
        "conditional_on": sample.origin,
        "min_risk_set": int(sizes.min()) if len(sizes) else None,
    }
    return Diagnostics(**(dict.fromkeys(_FIELDS) | counts | measured))
