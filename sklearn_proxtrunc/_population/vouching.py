"""Which columns a fit can describe in the population."""

from collections.abc import Sequence

from .._engine.fitting import LabelledFit
from .._engine.request import Request
from .._estimators.interface import Fit
from .._input.coding import column_name
from .._input.columns import RoleColumns
from .._input.roles import Role, find_column, select_columns
from .._input.table import Table
from .._utils.validation import preview


def vouched_columns(fit: Fit, roles: Sequence[str]) -> list[str | int]:
    """List the columns that have one of some roles, as their codings name them."""
    columns = fit.problem.columns
    return [column for role in roles for column in getattr(columns, role).coding.columns]


def choose_columns(
    request: Request,
    labelled: LabelledFit,
    table: Table,
    argument: str,
    selection: Role,
    roles: Sequence[str],
) -> list[int]:
    """Resolve an argument to positions in `table`. With a bridge, they must have one of `roles`.

    None selects all that are allowed.
    """
    if not labelled.judged.judge.has_bridge:
        if selection is not None:
            return select_columns(argument, selection, table)
        everything = select_columns(argument, slice(None), table)
        return [place for place in everything if table.label(place) not in request.design_columns]

    fit = labelled.judged.fit
    allowed = vouched_columns(fit, roles)
    if selection is None:
        return [find_column(argument, column, table) for column in allowed]
    positions = select_columns(argument, selection, table)
    for position in positions:
        if position not in allowed and table.label(position) not in allowed:
            raise ValueError(_refusal(fit, argument, table.label(position), roles))
    return positions


def _refusal(fit: Fit, argument: str, name: str, roles: Sequence[str]) -> str:
    own = [
        role
        for role in RoleColumns._fields
        if name in map(column_name, vouched_columns(fit, [role]))
    ]
    if not own:
        reason = "has no role, so the bridge does not make up for those like it who were missed"
        fix = "Add it to the estimator's `covariates`."
    elif own[0] in fit.described_roles:
        reason = f"is among the `{own[0]}`, and only `covariates` can be used here"
        fix = "Make it a covariate, or leave it out."
    else:
        reason = (
            f"is among the `{own[0]}`. The bridge is a function of those, and gets their own "
            "distribution wrong"
        )
        other = "PQBEstimator" if own[0] == "event_proxies" else "PEBEstimator"
        fix = "Make it a covariate, or leave it out."
        if len(roles) > 1:
            fix = f"{other} can describe it."
    allowed = preview(list(map(column_name, vouched_columns(fit, roles))), 12) or "none"
    return f"`{argument}` names {name!r}, which {reason}. {fix} These can be used: {allowed}."
