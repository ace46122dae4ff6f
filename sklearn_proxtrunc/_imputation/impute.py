"""Multiple imputation that sees the entry and the event."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._data.coding import MAX_COLUMNS, CodedColumns, code_columns
from .._data.cohort import Cohort, read_cohort
from .._data.labels import Causes
from .._data.roles import Role, select_columns
from .._data.table import Table, alignment_concerns
from .._survival.risk_sets import entry_residuals, event_residuals
from .._utils.concerns import Concern, warn, warns_once
from .._utils.linalg import standardise
from .._utils.parallel import RandomState, run_tasks, to_seed
from .._utils.typing import Floats, Positions
from .._utils.validation import check_count, preview
from .chain import Chain, Gappy
from .imputations import Imputations, find_missing, mostly_missing_concerns

_MAX_IMPUTATIONS = 1000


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
        identifiers or free text are carried along unused.
    y : structured array or frame
        The outcome; see :func:`make_outcome`. It must be complete.
    columns : str, list or callable, default=None
        The columns to impute. None is all that have gaps. The complete columns help either way.
    n_imputations : int, default=20
        The number of completed tables.
    sample_weight : array-like of shape (n_samples,), default=None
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
    regression for categories. Where there are rows enough, its models let a column's effect on the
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
    cohort = read_cohort(y, sample_weight)
    table = Table(X)
    cohort.check_length(table.n_rows)
    warn(alignment_concerns({"X": X, "y": y, "sample_weight": sample_weight}))

    residuals = np.column_stack([event_residuals(cohort), entry_residuals(cohort)])
    of_outcome = _outcome_columns(cohort, residuals)
    gappy, known = _sort_columns(table, columns, cohort, of_outcome)
    scaled = standardise(cohort.to_input_order(residuals))[0]
    chain = Chain(list(gappy.values()), known, scaled, of_outcome.shape[1], to_seed(random_state))
    donors = {
        position: np.empty((count, len(one.gaps)), np.intp) for position, one in gappy.items()
    }

    def collect(index: int, chosen: list[Positions]) -> None:
        for own, rows in zip(donors.values(), chosen, strict=True):
            own[index] = rows

    if gappy:
        tasks = range(count)
        run_tasks(chain.run, tasks, collect, sizes=[1] * count, label="Imputations", n_jobs=n_jobs)
    frame = X.copy() if isinstance(X, pd.DataFrame) else nw.from_native(X).clone().to_native()
    gaps = {position: one.gaps for position, one in gappy.items()}
    return Imputations._from_donors(frame, count, gaps, donors)


def _sort_columns(
    table: Table, columns: Role, cohort: Cohort, of_outcome: Floats
) -> tuple[dict[int, Gappy], Floats]:
    """Read the columns to impute, and join the complete ones to the outcome's."""
    everything = range(table.n_columns)
    wanted = everything if columns is None else select_columns("columns", columns, table)
    gappy = {}
    known = [of_outcome]
    unusable = []
    for position in everything:
        missing = find_missing(table.column(position)[0])
        if missing.any() and position not in wanted:
            continue
        observed = np.flatnonzero(~missing)
        donors = np.intersect1d(observed, cohort.rows)
        if not len(donors):
            raise ValueError(
                f"Nothing is observed in the column {table.label(position)!r}, so it cannot be "
                "imputed. Drop it from X, or name the others in `columns`."
            )
        try:
            coded = code_columns(table, [position], observed)
        except (TypeError, ValueError):
            if columns is not None and position in wanted:
                raise
            if missing.any():
                unusable.append(table.label(position))
            continue
        if missing.any():
            gappy[position] = _read_gappy(coded, observed, donors, np.flatnonzero(missing))
            warn(coded.concerns)
            warn(mostly_missing_concerns(table.label(position), missing.mean()))
        else:
            known.append(coded.values)

    if unusable:
        message = (
            f"The gaps in {preview(unusable)} were left, as those columns hold dates, identifiers, "
            "free text, numbers as text or infinite values. Name one in `columns` to see which."
        )
        warn([Concern(UserWarning, message)])
    width = sum(block.shape[1] for block in known) + sum(
        one.features.shape[1] for one in gappy.values()
    )
    if width > MAX_COLUMNS:
        raise ValueError(
            f"The imputation models would have {width} columns, and the limit is {MAX_COLUMNS}. "
            "Keep in X only the columns of the analysis, and those that predict the missing ones."
        )
    return gappy, np.ascontiguousarray(standardise(np.hstack(known))[0])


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
