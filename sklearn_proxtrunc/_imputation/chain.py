"""One imputation by chained equations."""

from typing import NamedTuple

import numpy as np
from sklearn import config_context
from sklearn.linear_model import LogisticRegression, Ridge

from .._utils.progress import check_cancelled
from .._utils.typing import Floats, Positions

_N_ROUNDS = 5
_N_DONORS = 5
_MIN_DONORS_PER_FEATURE = 20  # with fewer, the products would add mostly noise
_RIDGE = 1e-2  # on standardised columns, so slight that it only settles collinear ones


class Gappy(NamedTuple):
    """A column with gaps."""

    features: Floats  # each row's standardised number, or the indicators of its level
    levels: Positions | None  # each row's level, if it holds categories
    donors: Positions  # the rows whose values may fill the gaps
    gaps: Positions


class Chain(NamedTuple):
    """The columns with gaps, and all that is known of everyone."""

    columns: list[Gappy]
    known: Floats  # the outcome's columns, and then the complete ones
    residuals: Floats  # of the event and of entry, standardised
    n_of_outcome: int
    seed: int

    def run(self, index: int) -> list[Positions]:
        """Choose, for each gap in each column, the row whose value fills it."""
        rng = np.random.default_rng([self.seed, index])
        design = np.hstack([self.known, *(column.features for column in self.columns)])
        ends = self.known.shape[1] + np.cumsum(
            [column.features.shape[1] for column in self.columns]
        )
        blocks = [
            slice(end - column.features.shape[1], end)
            for column, end in zip(self.columns, ends, strict=True)
        ]
        chosen = [rng.choice(column.donors, len(column.gaps)) for column in self.columns]
        for column, block, rows in zip(self.columns, blocks, chosen, strict=True):
            design[column.gaps, block] = column.features[rows]

        # With one such column there is nothing for another round to learn from.
        for _ in range(_N_ROUNDS if len(self.columns) > 1 else 1):
            for place, (column, block) in enumerate(zip(self.columns, blocks, strict=True)):
                check_cancelled()
                others = self._with_products(np.delete(design, block, axis=1), len(column.donors))
                # The inputs were checked once, and checking them for every model would take longer
                # than fitting it does.
                with config_context(assume_finite=True, skip_parameter_validation=True):
                    chosen[place] = _draw(column, others, rng)
                design[column.gaps, block] = column.features[chosen[place]]
        return chosen

    def _with_products(self, others: Floats, n_donors: int) -> Floats:
        """Add each column times each residual, if there are rows enough.

        A column's effect on the event or on entry may depend on the other columns. Imputations
        that ignored this would weaken the very differences that a hazard ratio is corrected for.
        """
        columns = others[:, self.n_of_outcome :]
        if n_donors < _MIN_DONORS_PER_FEATURE * (others.shape[1] + 2 * columns.shape[1]):
            return others
        return np.hstack([others, *(columns * residual[:, None] for residual in self.residuals.T)])


def _draw(column: Gappy, others: Floats, rng: np.random.Generator) -> Positions:
    # Fitting to a resample carries the model's own uncertainty into the imputations.
    resample = rng.choice(column.donors, len(column.donors))
    if column.levels is None:
        return _match_means(column, others, resample, rng)
    return _draw_levels(column, column.levels, others, resample, rng)


def _match_means(
    column: Gappy, others: Floats, resample: Positions, rng: np.random.Generator
) -> Positions:
    """Take, for each gap, one of the few people whose predicted value is nearest to its own."""
    model = Ridge(alpha=_RIDGE).fit(others[resample], column.features[resample, 0])
    predicted = model.predict(others)
    candidates = resample[np.argsort(predicted[resample], kind="stable")]
    wanted = predicted[column.gaps]

    # The nearest donors all lie within a window around each gap's place among the candidates.
    n_donors = min(_N_DONORS, len(candidates))
    width = min(2 * n_donors, len(candidates))
    tied = [np.searchsorted(predicted[candidates], wanted, side) for side in ("left", "right")]
    first = (rng.integers(tied[0], tied[1] + 1) - n_donors).clip(0, len(candidates) - width)
    window = candidates[first[:, None] + np.arange(width)]
    nearest = np.argsort(np.abs(predicted[window] - wanted[:, None]), axis=1, kind="stable")
    everyone = np.arange(len(wanted))
    return window[everyone, nearest[everyone, rng.integers(n_donors, size=len(wanted))]]


def _draw_levels(
    column: Gappy, levels: Positions, others: Floats, resample: Positions, rng: np.random.Generator
) -> Positions:
    """Draw each gap's level from its predicted chances, and take someone who has that level."""
    seen, first_with_each = np.unique(levels[resample], return_index=True)
    examples = resample[first_with_each]
    if len(seen) == 1:
        return examples.repeat(len(column.gaps))
    rows, counts = np.unique(resample, return_counts=True)
    model = LogisticRegression(tol=1e-3, max_iter=1000)
    chances = model.fit(others[rows], levels[rows], counts).predict_proba(others[column.gaps])
    below = chances.cumsum(axis=1)[:, :-1] < rng.random((len(chances), 1))
    return examples[below.sum(axis=1)]
