"""Ways out that several warnings offer, each worded with what it costs."""

import decimal

import numpy as np

from .._core.sample import Sample

NARROWER_ENTRY = (
    "A narrower entry range changes the population to those who would have entered in it, who "
    "may be healthier or frailer than the rest"
)
FEWER_COLUMNS = "give fewer columns a role, which adjusts for less"


def later_start(sample: Sample, time: float) -> str:
    """Advise a `start_time`, and say what it leaves."""
    kept = np.count_nonzero(sample.cohort.time >= time - sample.cohort.tolerance)
    return (
        f"Set start_time={time:.10g} or later: that keeps {kept:,} of {len(sample.cohort):,} "
        "subjects, and estimates survival only among those who reach that time"
    )


def earlier_horizon(time: float) -> str:
    """Advise a horizon. The number is rounded down, so that typing it in is safe."""
    with decimal.localcontext(prec=6, rounding=decimal.ROUND_DOWN):
        shown = float(+decimal.Decimal(f"{time:.13g}"))
    return f"an earlier horizon (up to {shown:g}), giving up later times"
