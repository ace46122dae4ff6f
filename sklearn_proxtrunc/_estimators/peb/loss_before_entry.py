"""What hangs on whether censoring can prevent entry, which no data can show.

Those who were lost before they could enter leave no rows. So a cohort in which loss follows the
origin's clock looks the same whether or not that loss starts before entry.
"""

from ..._bridges.sieve import SieveBridgeRegressor
from ..._core.sample import Sample
from ..._data.columns import RoleColumns
from ..._diagnostics.advice import move_between
from ..._survival.censoring import CensoringSetup
from ..._utils.concerns import AssumptionWarning, Concern, Kind
from .fit import pose_event_bridge

_MAX_MOVE = 0.025
_N_STEPS = 128  # enough to measure a move


def loss_before_entry_concerns(
    sample: Sample, columns: RoleColumns, chosen: CensoringSetup
) -> list[Concern]:
    """Object if the chosen weights allow for loss before entry, and much depends on that."""
    if chosen.marginal.template.clock != "origin":
        return []
    weighted, unweighted = (
        pose_event_bridge(sample, columns, SieveBridgeRegressor(max_steps=_N_STEPS), censoring)
        for censoring in (chosen, None)
    )
    move = move_between(weighted.solve_as_sampled(), unweighted.solve_as_sampled())
    if move.size <= _MAX_MOVE:
        return []
    message = (
        "Censoring follows the origin's clock, so the estimate takes it that some people were lost "
        "before they could enter. No data can confirm that. If nobody was, use PEBEstimator with "
        f"censoring=CensoringWeighter(), which would {move.describe()}."
    )
    return [Concern(AssumptionWarning, message, Kind.LOSS_BEFORE_ENTRY)]
