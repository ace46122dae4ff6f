"""Runs the compiled backward pass over a finished sweep."""

import numpy as np

from .._kernels.adjoint import Gradients, Tilts, carry_back, seed_path
from .._kernels.lanes import WIDTH, aligned_zeros
from .._kernels.step_derivative import allocate_derivative
from .._utils.typing import Floats, Positions
from .sweeper import Sweeper, bursts


class BackwardPass:
    """Carries derivatives in B back to the weights of a sweep for one weight vector.

    Each of the `n_estimates` has a lane. If the sweep had several lanes, they correspond.
    """

    def __init__(self, sweeper: Sweeper, n_estimates: int) -> None:
        self._sweeper, self._n = sweeper, n_estimates
        lanes = -(-n_estimates // WIDTH), WIDTH
        self._gradients = Gradients(
            aligned_zeros(*sweeper.path.shape[:2], *lanes),
            aligned_zeros(len(sweeper.weights), *lanes),
            aligned_zeros(len(sweeper.censoring.knots), *lanes),
        )

    def _view(self, lanes: Floats) -> Floats:
        return lanes.reshape(*lanes.shape[:-2], -1)[..., : self._n]

    @property
    def path(self) -> Floats:
        """The derivatives in B at each position, which the caller may add to before `run`."""
        return self._view(self._gradients.path)

    @property
    def by_knot(self) -> Floats:
        """After `run`, the derivatives in the cumulative hazard of censoring at each knot."""
        return self._view(self._gradients.censoring)

    def add_terms(self, positions: Positions, terms: Floats) -> None:
        """Add terms that are proportional to each row's weight and to its bridge at a position."""
        rows, columns = self._gradients.rows, self._sweeper.columns.values
        self._view(rows)[:] = terms
        seed_path(columns, positions.astype(np.uint32), rows, self._gradients.path)

    def run(self) -> Floats:
        """Return the derivatives in each row's log weight, with shape ``(n_rows, n_estimates)``."""
        sweeper = self._sweeper
        hazard = np.ascontiguousarray(sweeper.censoring.hazard[:, :1, 0])
        kept = (aligned_zeros(len(sweeper.weights), WIDTH) for _ in range(2))
        tilts = Tilts(np.ascontiguousarray(sweeper.weights), hazard, *kept)
        work = allocate_derivative(sweeper.columns.values.shape[1])
        burst = max(1, sweeper.burst * sweeper.path.shape[2] // (4 * self._gradients.path.shape[2]))
        for rule, begin, end in sweeper.runs:
            inputs = sweeper.steps, sweeper.subjects, sweeper.censoring, rule, sweeper.lane_anchors
            for start, stop in bursts(end, begin, burst, "Influence"):
                carry_back(
                    *inputs,
                    start,
                    stop,
                    sweeper.scratch,
                    work,
                    tilts,
                    sweeper.path,
                    self._gradients,
                )
        return self._view(self._gradients.rows)
