"""Multiple imputation that sees the entry and the event."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._data.coding import MAX_COLUMNS, CodedColumns, code_columns
from .._data.cohort import Cohort, read_cohort
from .._data.labels import Causes, code_labels, label_values
from .._data.roles import Role, find_weights, select_columns
from .._data.table import Table, require_aligned
from .._survival.risk_sets import entry_residuals, event_residuals
from .._utils.concerns import Concern, warn, warns_once
from .._utils.linalg import standardise
from .._utils.parallel import RandomState, run_tasks, to_seed
from .._utils.typing import Floats, Positions
from .._utils.validation import check_count, preview
from .chain import Chain, Gappy
from .imputations import Imputations, find_missing, mostly_missing_concerns

_MAX_IMPUTATIONS = 1000
_MAX_CENTRES = 300
_MIN_ROWS_PER_CENTRE = 5  # on average; with fewer, the labels are nearly identifiers


@warns_once
def impute(
    X: Any,
    y: Any,
    *,
    columns: Role = None,
    n_imputations: int = 20,
    sample_weight: ArrayLike | None = None,
    n_jobs: int | None = None,
    random_state: RandomState = None,
) -> Imputations:
    """Fill in missing values several times, so that the analyses can allow for not knowing them.

    Pass the result to any analysis in place of `X`. Each column with gaps is predicted from the
    other columns, and from the entry, the event and the time at risk. Every imputed value is one
    that was observed. This assumes that values are missing at random, given all of those.

    Parameters
    ----------
    X : data frame
        A pandas or polars frame of numbers, booleans, categories and text. Columns of dates,
        identifiers or free text are carried along unused. Make a column of codes, such as centres,
        categorical: up to 300 levels then each get their own mean.
    y : structured array or frame
        The outcome; see :func:`make_outcome`. It must be complete.
    columns : str, list or callable, default=None
        The columns to impute. None is all that have gaps. The complete columns help either way.
    n_imputations : int, default=20
        The number of completed tables.
    sample_weight : str or array-like of shape (n_samples,), default=None
        The sampling weights that the analysis will use.
    n_jobs : int, default=None
        The number of joblib workers. The result does not depend on it.
    random_state : int, RandomState or Generator, default=None
        The source of randomness.

    Returns
    -------
    Imputations
        The completed frames. It prints a summary of what was missing, and has a figure.

    See Also
    --------
    Imputations : It also wraps the frames of another tool.

    Notes
    -----
    The method is chained equations, with predictive mean matching for numbers and logistic
    regression for categories. Closely related columns, such as BMI and weight, are drawn together
    where both are missing. Where there are rows enough, its models let a column's effect on the
    event or on entry depend on each other column. That keeps most of an interaction, but not all.

    Examples
    --------
    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_cohort(2000, random_state=0)
    >>> X = cohort.X.assign(w2=cohort.X["w2"].where(cohort.X.index % 4 > 0))
    >>> filled = pt.impute(X, cohort.y, n_imputations=5, random_state=0)
    >>> peb = pt.PEBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z")
    >>> result = pt.bootstrap(peb, filled, cohort.y, pt.SurvivalProbability(1), refit=False)
    >>> result.conf_int().round(1)
    array([0.4, 0.5])
    """
    count = check_count("n_imputations", n_imputations, 2, _MAX_IMPUTATIONS)
    if not nw.dependencies.is_into_dataframe(X):
        raise TypeError(f"X must be a pandas or polars data frame; got a {type(X).__name__}.")
    sample_weight = find_weights(sample_weight, X)
    cohort = read_cohort(y, sample_weight)
    table = Table(X)
    cohort.check_length(table.n_rows)
    require_aligned({"X": X, "y": y, "sample_weight": sample_weight})

    residuals = np.column_stack([event_residuals(cohort), entry_residuals(cohort)])
    of_outcome = _outcome_columns(cohort, residuals)
    gappy, centres, complete, not_as_groups = _sort_columns(table, columns, cohort)
    known = np.ascontiguousarray(standardise(np.hstack([of_outcome, *centres, *complete]))[0])
    n_plain = sum(block.shape[1] for block in [of_outcome, *centres])
    _check_width([of_outcome, *complete, *(one.features for one in gappy.values())])
    scaled = standardise(cohort.to_input_order(residuals))[0]
    chain = Chain(list(gappy.values()), known, scaled, n_plain, to_seed(random_state))
    donors = {
        position: np.empty((count, len(one.gaps)), np.intp) for position, one in gappy.items()
    }

    def collect(index: int, chosen: list[Positions]) -> None:
        for own, rows in zip(donors.values(), chosen, strict=True):
            own[index] = rows

    if gappy:
        tasks = range(count)
        run = functools.partial(chain.run, chain.plan())
        run_tasks(run, tasks, collect, sizes=[1] * count, label="Imputations", n_jobs=n_jobs)
    frame = X.copy() if isinstance(X, pd.DataFrame) else nw.from_native(X).clone().to_native()
    gaps = {position: one.gaps for position, one in gappy.items()}
    return Imputations._from_donors(frame, count, gaps, donors, not_as_groups)


class _Sorted(NamedTuple):
    """A table's columns, by their part in the imputation."""

    gappy: dict[int, Gappy]
    centres: list[Floats]  # the indicators of each complete column that has very many levels
    complete: list[Floats]
    not_as_groups: dict[str, str]  # how each column was read, if not as categories


def _sort_columns(table: Table, columns: Role, cohort: Cohort) -> _Sorted:
    """Read the columns to impute, and the complete ones that help."""
    everything = range(table.n_columns)
    wanted = everything if columns is None else select_columns("columns", columns, table)
    gappy = {}
    centres = []
    complete = []
    not_as_groups = {}
    unusable = []
    for position in everything:
        missing = find_missing(table.column(position)[0])
        if missing.any() and position not in wanted:
            continue
        observed = np.flatnonzero(~missing)
        donors = np.sort(cohort.rows[~missing[cohort.rows]])
        if not len(donors):
            raise ValueError(
                f"Nothing is observed in the column {table.label(position)!r}, so it cannot be "
                "imputed. Drop it from X, or name the others in `columns`."
            )
        try:
            coded = code_columns(table, [position], observed)
        except (TypeError, ValueError):
            if missing.any() and columns is not None:
                raise
            if missing.any():
                unusable.append(table.label(position))
            elif (indicators := _read_centres(table, position, cohort)) is not None:
                centres.append(indicators)
            else:
                not_as_groups[table.label(position)] = "skipped it"
            continue
        if coded.coding.levels[0] is None and len(np.unique(coded.values)) > 2:
            not_as_groups[table.label(position)] = "read it as a number"
        if missing.any():
            gappy[position] = _read_gappy(coded, observed, donors, np.flatnonzero(missing))
            warn(coded.concerns)
            warn(mostly_missing_concerns(table.label(position), missing.mean()))
        else:
            complete.append(coded.values)

    if unusable:
        message = (
            f"The gaps in {preview(unusable)} were left, as those columns hold dates, identifiers, "
            "free text, numbers as text or infinite values. Name one in `columns` to see which."
        )
        warn([Concern(UserWarning, message, "gaps left")])
    return _Sorted(gappy, centres, complete, not_as_groups)


def _read_centres(table: Table, position: int, cohort: Cohort) -> Floats | None:
    """Give each level an indicator, in a column with more of them than a role could have."""
    codes, levels = code_labels(label_values("X", table.native(position), cohort))
    if (codes < 0).any() or len(levels) > min(_MAX_CENTRES, len(codes) / _MIN_ROWS_PER_CENTRE):
        return None
    return (codes[:, None] == np.arange(1, len(levels))).astype(np.float64)


def _check_width(blocks: Sequence[Floats]) -> None:
    width = sum(block.shape[1] for block in blocks)
    if width > MAX_COLUMNS:
        raise ValueError(
            f"The imputation models would have {width} columns, and the limit is {MAX_COLUMNS}. "
            "Keep in X only the columns of the analysis, and those that predict the missing ones."
        )


def _read_gappy(
    coded: CodedColumns, observed: Positions, donors: Positions, gaps: Positions
) -> Gappy:
    n_rows = len(observed) + len(gaps)
    values = coded.values
    features = np.zeros((n_rows, values.shape[1]))
    features[observed] = standardise(values)[0]

    levels = np.zeros(n_rows, np.intp)
    if coded.coding.levels[0] is not None:
        levels[observed] = values @ np.arange(1, values.shape[1] + 1)
        return Gappy(features, levels, donors, gaps)
    distinct, levels[observed] = np.unique(values[:, 0], return_inverse=True)
    # A column with two values is a category, whatever its type.
    return Gappy(features, levels if len(distinct) <= 2 else None, donors, gaps)


def _outcome_columns(cohort: Cohort, residuals: Floats) -> Floats:
    """Give each of the user's rows its event and its entry, with the hazard of each that it met."""
    entered_late = cohort.entry_rank > cohort.entry_rank[0]
    parts = [
        cohort.event,
        cohort.event - residuals[:, 0],
        entered_late,
        entered_late - residuals[:, 1],
        cohort.weight,
    ]
    if cohort.causes is not None:
        causes = Causes(cohort)
        parts += [causes.codes == code for code in range(1, len(causes.labels))]
    return cohort.to_input_order(np.column_stack(parts).astype(np.float64))
