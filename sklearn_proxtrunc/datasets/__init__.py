"""Simulated cohorts with known truth, and one real cohort."""

from ._ageing import make_ageing_cohort
from ._flchain import load_flchain
from ._plasmode import make_plasmode
from ._scenarios import SCENARIOS, make_cohort
from ._simulated import SimulatedCohort

__all__ = [
    "SCENARIOS",
    "SimulatedCohort",
    "load_flchain",
    "make_ageing_cohort",
    "make_cohort",
    "make_plasmode",
]
