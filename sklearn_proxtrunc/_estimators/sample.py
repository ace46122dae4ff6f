"""The rows that an estimator analyses, and the two stages of every fit."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .._cohort import Cohort
from .._curves import Curve, ProductLimit, Solution
from .._exceptions import Concern
from .._kernels.lanes import WIDTH
from .._typing import Floats

# Up to this many rows, this many vectors of lanes are solved together: enough to share
# the risk sets, and few enough to stay in the processor's cache, or at least in memory.
_BATCH_GROUPS = {1500: 8, 60_000: 4, 120_000: 2, np.inf: 1}


class Sample:
    """The rows still followed at `start_time`, with their product-limit estimator."""

    def __init__(
        self,
        cohort: Cohort,
        start_time: float | None,
        *,
        truncated: bool = True,
        censored: bool = True,
    ) -> None:
        self.kept = cohort.reaching(start_time)
        self.cohort = rows = cohort.take(self.kept)
        self.limit = ProductLimit(
            rows.clock,
            rows.entry_rank if truncated else None,
            rows.time_rank,
            rows.event | (not censored),
            rows.tolerance,
        )
        # Times before the origin are not identified; by the last entry everyone has joined.
        self.origin = max(float(rows.entry[0]), float(start_time or 0))
        self.last_entry = max(float(rows.entry[-1]) if truncated else 0.0, self.origin)
        self.last_time = float(rows.time.max())
        self.complete = bool((self.limit.n_survivors == 0).any())
        self.batch_size = WIDTH * next(g for n, g in _BATCH_GROUPS.items() if len(cohort) <= n)

    def weights(self, weights: Floats) -> Floats:
        """Select this sample's rows from the whole cohort's weights, and scale to mean 1."""
        kept = weights if len(weights) == len(self.kept) else weights[self.kept]
        return kept / kept.mean(axis=0)


class Fit(Solution):
    """A solution that can also judge itself; judgements are for a batch of one."""

    _shape: Curve | None = None

    def __init__(self, sample: Sample, weights: Floats) -> None:
        self.sample, self.weights = sample, sample.weights(weights)
        self.last_time, self.complete = sample.last_time, sample.complete

    @property
    def shape(self) -> Curve:
        """The product-limit curve under the same weights, computed on first use."""
        # Not a cached_property, whose lock before Python 3.12 would make replicates queue.
        if self._shape is None:
            self._shape = self.sample.limit.curve(self.weights)
        return self._shape

    def entrant_weights(self) -> Floats:
        """Weight each row by the number it stands for if truncation is independent."""
        survival = self.shape.levels[self.sample.limit.enter, 0]
        return self.weights[:, 0] / np.maximum(survival, 1e-20)

    @abstractmethod
    def diagnose(self) -> tuple[dict[str, Any], list[Concern]]:
        """Return diagnostics, and the concerns that touch every estimate."""

    def concerns_at(self, horizon: float) -> list[Concern]:
        """Return the concerns that touch only estimates reaching this far."""
        return []

    def supported_horizon(self) -> float:
        """Return the largest horizon that the data support."""
        return self.last_time


class Problem(ABC):
    """All of a fit that does not depend on the weights, so that replicates can share it."""

    sample: Sample
    batched = True  # whether `solve` takes several weight vectors at once

    @abstractmethod
    def solve(self, weights: Floats) -> Fit:
        """Fit for each column of `weights`, whose rows are the whole cohort's."""
