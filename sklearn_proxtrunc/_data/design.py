"""The sampling design: which rows were drawn together, and within which strata."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._utils.concerns import Concern
from .._utils.linalg import sum_by
from .._utils.typing import Floats, Positions
from .._utils.validation import preview
from .cohort import Cohort
from .labels import code_labels, label_values, lookalike_concerns, require_labels, stray_concerns

MIN_DEGREES_OF_FREEDOM = 10  # with fewer, a variance is a rough guess
_FEW_STRATA = 20  # a survey that samples people one by one seldom has so few


@dataclass(frozen=True)
class SamplingDesign:
    """The units that were sampled independently: the rows themselves, or clusters of them.

    A unit stays in the design even if none of its rows is in the cohort, as happens when a
    subpopulation is chosen by weights of 0. That it holds nobody is itself a matter of chance,
    and so is part of the variance. Such units come last.
    """

    clusters: Positions | None = None  # the cluster of each of the cohort's rows
    strata: Positions | None = None  # each unit's stratum
    n_empty: int = 0  # the units that have no row in the cohort

    @property
    def is_simple(self) -> bool:
        """Whether the rows were sampled one by one, from one stratum."""
        return self.clusters is None and self.strata is None

    def n_units(self, n_rows: int) -> int:
        """Count the units, given the size of the cohort."""
        if self.clusters is None:
            return n_rows + self.n_empty
        return int(self.clusters.max()) + 1 + self.n_empty

    def deviations(self, influence: Floats) -> Floats:
        """Turn the rows' influence into the units', whose squares sum to the variance."""
        totals = sum_by(influence, self.clusters)
        if self.n_empty:
            totals = np.vstack([totals, np.zeros((self.n_empty, totals.shape[1]))])
        if self.strata is None:
            return totals
        sizes = np.bincount(self.strata)[:, None]
        # A stratum with one unit has no spread of its own. Its unit is measured from the mean
        # of the whole sample, which is 0, as R's survey.lonely.psu = "adjust" does.
        several = sizes > 1
        means = several * sum_by(totals, self.strata) / sizes
        scale = np.sqrt(sizes / (sizes - several))
        return (totals - means[self.strata]) * scale[self.strata]

    def occupied(self, rows: Positions | None) -> Positions | None:
        """List the clusters that hold some of the cohort's rows, or any of them."""
        if self.clusters is None:
            return None
        return np.unique(self.clusters if rows is None else self.clusters[rows])

    def degrees_of_freedom(self, rows: Positions | None = None) -> float:
        """Count the units less the strata: of the whole design, or those that a group is in."""
        if self.is_simple:
            return math.inf
        n_strata = 1 if self.strata is None else int(self.strata.max()) + 1
        if rows is not None:
            units = rows if self.clusters is None else np.unique(self.clusters[rows])
            if self.strata is not None:
                n_strata = len(np.unique(self.strata[units]))
            return float(max(len(units) - n_strata, 1))
        n_units = self.n_units(0) if self.strata is None else len(self.strata)
        df = n_units - n_strata
        # A subpopulation keeps the design's, unless it is in only a handful of the units.
        n_occupied = n_units - self.n_empty
        if n_occupied <= MIN_DEGREES_OF_FREEDOM:
            df = min(df, n_occupied - 1)
        return float(max(df, 1))

    def in_one_cluster(self, rows: Positions | None = None) -> bool:
        """Say whether some of the cohort's rows, or all of them, share a cluster."""
        occupied = self.occupied(rows)
        return occupied is not None and len(occupied) == 1

    def few_clusters_concerns(self, rows: Positions) -> list[Concern]:
        """Object if a group is in very few clusters."""
        # A group that is in every cluster has nothing to add to the design's own concern.
        fewer = self.degrees_of_freedom(rows) < self.degrees_of_freedom()
        if fewer or self.in_one_cluster(rows):
            return self.concerns(rows)
        return []

    def describe(self) -> str:
        """Say what the intervals allow for, as the end of a sentence."""
        return "" if self.is_simple else f", with {self.count_units()}"

    def count_units(self) -> str:
        """Say how many clusters and strata there are."""
        parts = []
        if self.clusters is not None:
            parts.append(f"{self.n_units(len(self.clusters)):,} clusters")
        if self.strata is not None:
            parts.append(f"{self.strata.max() + 1:,} strata")
        return " in ".join(parts)

    def baseline_concerns(self, *, is_weighted: bool) -> list[Concern]:
        """Object to `strata` that seem meant for a stratified Cox model or log-rank test.

        With neither clusters nor weights the data are no survey's, and they are refused.
        """
        if self.strata is None or self.clusters is not None:
            return []
        n_strata = int(self.strata.max()) + 1
        message = (
            "`strata` names the strata of a survey's sample, and changes only the standard errors. "
            "For a baseline hazard in each, as with R's strata(), name the column in `stratify`."
        )
        if n_strata > 1 and not is_weighted:
            raise ValueError(f"{message} For a survey, also pass its `sample_weight`.")
        if 1 < n_strata <= _FEW_STRATA:
            finding = "The survey's strata change only the standard errors, and share one baseline."
            return [Concern(UserWarning, message, "strata as baselines", finding=finding)]
        return []

    def concerns(self, rows: Positions | None = None) -> list[Concern]:
        """Object if the whole cohort, or a group, is in very few clusters."""
        occupied = self.occupied(rows)
        df = self.degrees_of_freedom(rows)
        if occupied is None or df >= MIN_DEGREES_OF_FREEDOM:
            return []
        if len(occupied) == 1:
            message = (
                "All its subjects are in one cluster, so nothing shows how it would vary between "
                "clusters. It has no standard error, interval or p-value. If only these clusters "
                "are of interest, and they are not a sample, leave `clusters` out."
            )
        elif rows is not None:
            message = (
                f"It is in only {len(occupied)} clusters ({df:g} degrees of freedom), so its "
                "standard error is rough and tends to be too small, as do p-values that rest on "
                "it. Merge it with another group if you can."
            )
        else:
            message = (
                f"There are only {len(occupied)} clusters ({df:g} degrees of freedom), so standard "
                "errors are rough and tend to be too small. If these sites are not a sample, make "
                "them a covariate in place of `clusters`."
            )
        finding = (
            f"The subjects come from only {len(occupied)} clusters, so standard errors and "
            "p-values are rough and tend to be too small."
        )
        if len(occupied) == 1:
            finding = "The subjects are all in one cluster, so there is no interval or p-value."
        subject = "" if rows is None else "in a group"
        return [Concern(UserWarning, message, "few clusters", subject, finding=finding, size=-df)]


def read_design(clusters: Any, strata: Any, cohort: Cohort) -> tuple[SamplingDesign, list[Concern]]:
    """Validate the labels of a clustered or stratified sample."""
    if clusters is None and strata is None:
        return SamplingDesign(), []
    # The cohort's rows come first, so that codes do not depend on the order of the user's rows.
    left_out = np.ones(cohort.n_input, dtype=bool)
    left_out[cohort.rows] = False
    rows = np.append(cohort.rows, np.flatnonzero(left_out))

    concerns = []
    labelled = np.ones(len(rows), dtype=bool)
    read = {}
    for name, column in {"clusters": clusters, "strata": strata}.items():
        if column is not None:
            read[name] = code_labels(label_values(name, column, cohort)[rows])
            require_labels(name, read[name], cohort.rows)
            concerns += lookalike_concerns(name, read[name])
            if name == "clusters":  # a lone stratum has its own warning
                concerns += stray_concerns(name, read[name])
            # A row with neither a weight nor a label was never part of the survey.
            labelled &= read[name].codes >= 0

    units = np.arange(labelled.sum()) if clusters is None else read["clusters"].codes[labelled]
    layers = None
    if strata is not None:
        # Surveys often number their clusters anew in each stratum.
        names = read["strata"].names
        units, pairs = pd.factorize(units * len(names) + read["strata"].codes[labelled])
        layers, present = pd.factorize(pairs % len(names))
        lonely = [names[code] for code in present[np.bincount(layers) == 1]]
        concerns += _lonely_concerns(lonely, "row" if clusters is None else "cluster")
    if clusters is not None and not units.any():
        raise ValueError(
            "`clusters` puts all rows in one cluster, and a variance needs several. Label the "
            "units that were sampled independently, or leave `clusters` out."
        )

    own = units[: len(cohort)]
    n_occupied = int(own.max()) + 1
    if layers is not None:
        layers[n_occupied:] = np.sort(layers[n_occupied:])
    n_empty = int(units.max()) + 1 - n_occupied
    return SamplingDesign(None if clusters is None else own, layers, n_empty), concerns


def _lonely_concerns(lonely: list[Any], unit: str) -> list[Concern]:
    if not lonely:
        return []
    if len(lonely) == 1:
        subject = f"The stratum {preview(lonely)} has"
    else:
        subject = f"The strata {preview(lonely)} each have"
    message = (
        f"{subject} only one {unit}, which is measured against the whole sample, as R's "
        "survey.lonely.psu='adjust' does. That overstates the variance. Give rows outside a "
        "subpopulation a `sample_weight` of 0, and do not drop them."
    )
    finding = f"{subject} only one {unit}, which overstates the variance."
    return [Concern(UserWarning, message, "lonely strata", finding=finding)]
