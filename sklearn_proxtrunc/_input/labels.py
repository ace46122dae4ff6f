"""Labels that sort rows into clusters, strata or groups."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._utils.concerns import Concern
from .._utils.linalg import sum_by
from .._utils.typing import Floats, Positions
from .._utils.validation import describe_rows, preview
from .cohort import Cohort
from .table import category_order, clean_text, decode_arrow, is_categorical, to_array

_MIN_DEGREES_OF_FREEDOM = 10  # clusters less strata; with fewer, a variance is a rough guess
_MAX_GROUPS = 60
_MAX_NUMERIC_GROUPS = 20


def _read_labels(name: str, labels: Any, cohort: Cohort) -> tuple[Positions, list[Any]]:
    """Code the labels of the cohort's rows; return the codes and the label behind each.

    Codes follow the cohort's own order, so they do not depend on the order of the user's rows.
    """
    values = to_array(labels)
    if values.ndim != 1:
        raise ValueError(
            f"`{name}` must be a column's name, or one label for each row; got shape "
            f"{values.shape}."
        )
    cohort.check_length(len(values), f"`{name}`")
    # Nullable integers and dates keep their own form, so that a label 1 does not print as 1.0.
    if values.dtype.kind in "fmM" and not isinstance(labels, np.ndarray):
        values = np.asarray(decode_arrow(labels), dtype=object)
    codes, found = pd.factorize(values[cohort.rows])
    spellings = found.tolist()
    # Text that differs only in padding or in Unicode form is one label.
    keys = [clean_text(label) if isinstance(label, str) else label for label in spellings]
    missing = (codes < 0) | np.isin(codes, [code for code, key in enumerate(keys) if key == ""])
    if missing.any():
        raise ValueError(
            f"`{name}` is missing in {describe_rows(np.bincount(cohort.rows[missing]) > 0)}. Give "
            "those rows a label, or drop them from X and y."
        )
    merged = pd.factorize(pd.Series(keys, dtype=object))[0]
    # The commonest spelling comes last here, and so names the label.
    names = {merged[code]: spellings[code] for code in np.bincount(codes).argsort().tolist()}
    return merged[codes], [names[code] for code in range(len(names))]


@dataclass(frozen=True)
class SamplingDesign:
    """The units that were sampled independently: the rows themselves, or clusters of them."""

    clusters: Positions | None = None  # each row's cluster
    strata: Positions | None = None  # each unit's stratum

    def deviations(self, influence: Floats) -> Floats:
        """Turn the rows' influence into the units', whose squares sum to the variance."""
        totals = sum_by(influence, self.clusters)
        if self.strata is None:
            return totals
        sizes = np.bincount(self.strata)[:, None]
        centred = totals - (sum_by(totals, self.strata) / sizes)[self.strata]
        return centred * np.sqrt(sizes / (sizes - 1))[self.strata]

    def describe(self) -> str:
        """Say what the intervals allow for, as the end of a sentence."""
        counts = {"clusters": self.clusters, "strata": self.strata}
        parts = [
            f"{codes.max() + 1:,} {name}" for name, codes in counts.items() if codes is not None
        ]
        return f", with {' in '.join(parts)}" if parts else ""

    @property
    def concerns(self) -> list[Concern]:
        """Object if there are very few clusters."""
        if self.clusters is None:
            return []
        count = int(self.clusters.max()) + 1
        if count - (1 if self.strata is None else self.strata.max() + 1) >= _MIN_DEGREES_OF_FREEDOM:
            return []
        message = (
            f"There are only {count} clusters, so standard errors are rough and tend to be too "
            "small, and tests have little power. If these are the only sites of interest, and "
            "not a sample of sites, make them a covariate and leave `clusters` out. If the "
            "labels start anew in each stratum, pass `strata`."
        )
        return [Concern(UserWarning, message)]


def read_design(clusters: Any, strata: Any, cohort: Cohort) -> SamplingDesign:
    """Validate the labels of a clustered or stratified sample."""
    units = None if clusters is None else _read_labels("clusters", clusters, cohort)[0]
    if strata is None:
        if units is not None and not units.any():
            raise ValueError(
                "`clusters` puts all rows in one cluster, and a variance needs several. Label the "
                "units that were sampled independently, or leave `clusters` out."
            )
        return SamplingDesign(units)
    layers, names = _read_labels("strata", strata, cohort)
    if units is not None:
        # Surveys often number their clusters anew in each stratum.
        units, pairs = pd.factorize(units * len(names) + layers)
        layers = pairs % len(names)
    if lonely := [names[code] for code in np.flatnonzero(np.bincount(layers) == 1)]:
        raise ValueError(
            f"The {'stratum' if len(lonely) == 1 else 'strata'} {preview(lonely)} "
            f"{'has' if len(lonely) == 1 else 'each have'} only one "
            f"{'row' if units is None else 'cluster'}, which gives no variance. Merge each such "
            "stratum with a similar one."
        )
    return SamplingDesign(units, layers)


def read_groups(column: Any, cohort: Cohort) -> dict[str, Positions]:
    """Find each group's rows in the cohort. Groups keep their categorical order, or are sorted."""
    codes, names = _read_labels("by", column, cohort)
    numeric = not is_categorical(column) and all(isinstance(name, numbers.Real) for name in names)
    if len(names) > (_MAX_NUMERIC_GROUPS if numeric else _MAX_GROUPS):
        raise ValueError(
            f"`by` has {len(names):,} different values ({preview(names, 3)}), so it looks "
            "continuous, or like an identifier. Cut it into a few groups, as with pandas.qcut, "
            "and pass those as categories."
        )
    if len(set(map(str, names))) < len(names):
        raise ValueError(
            f"`by` has different labels that print alike: {preview(names)}. Give them one type."
        )
    if len(names) < 2:
        raise ValueError(f"`by` puts all rows in one group, {names[0]!r}. At least two are needed.")
    declared = {str(name): place for place, name in enumerate(category_order(column))}
    order = sorted(
        range(len(names)),
        key=lambda code: (
            declared.get(str(names[code]), 0),
            names[code] if numeric else str(names[code]),
        ),
    )
    return {str(names[code]): np.flatnonzero(codes == code) for code in order}
