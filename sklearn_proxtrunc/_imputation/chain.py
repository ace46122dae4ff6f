"""One imputation by chained equations."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components
from sklearn import config_context
from sklearn.linear_model import LogisticRegression, Ridge

from .._utils.linalg import standardise
from .._utils.progress import check_cancelled
from .._utils.typing import Flags, Floats, Positions

_N_ROUNDS = 5
_N_DONORS = 5
_MIN_DONORS_PER_FEATURE = 20  # with fewer, the products would add mostly noise
_RIDGE = 1e-2  # on standardised columns, so slight that it only settles collinear ones
# Each round forgets all but the square of a correlation of its start, so at this one five rounds
# leave under 1%.
_CLOSE = 0.6
_MIN_PAIRS = 10
_MAX_PATTERNS = 8


class Gappy(NamedTuple):
    """A column with gaps."""

    features: Floats  # each row's standardised number, or the indicators of its level
    levels: Positions | None  # each row's level, if it holds categories
    donors: Positions  # the rows whose values may fill the gaps
    gaps: Positions


class Step(NamedTuple):
    """One model's draw, for some of a column's gaps."""

    place: int  # of the column
    which: Positions  # among its gaps
    unseen: Positions  # the other columns that it must not read, as they are drawn after it


class Chain(NamedTuple):
    """The columns with gaps, and all that is known of everyone."""

    columns: list[Gappy]
    known: Floats  # the outcome's columns, the indicators of any centres, and the complete columns
    residuals: Floats  # of the event and of entry, standardised
    n_plain: int  # the first so many known columns get no products with those
    seed: int

    @property
    def blocks(self) -> list[Positions]:
        """Where each column with gaps stands in the design, after the known ones."""
        widths = [self.known.shape[1], *(column.features.shape[1] for column in self.columns)]
        return [np.arange(start, end) for start, end in pairwise(np.cumsum(widths))]

    def design(self) -> Floats:
        """Put all the columns side by side, with 0 in the gaps."""
        return np.hstack([self.known, *(column.features for column in self.columns)])

    def run(self, steps: Sequence[Step], index: int) -> list[Positions]:
        """Choose, for each gap in each column, the row whose value fills it."""
        rng = np.random.default_rng([self.seed, index])
        design = self.design()
        blocks = self.blocks
        chosen = [rng.choice(column.donors, len(column.gaps)) for column in self.columns]
        for column, block, rows in zip(self.columns, blocks, chosen, strict=True):
            design[np.ix_(column.gaps, block)] = column.features[rows]

        # With one such column there is nothing for another round to learn from.
        for _ in range(_N_ROUNDS if len(self.columns) > 1 else 1):
            for place, which, unseen in steps:
                check_cancelled()
                column = self.columns[place]
                column = column._replace(gaps=column.gaps[which])
                left_out = np.concatenate([blocks[other] for other in (place, *unseen)])
                others = self._with_products(np.delete(design, left_out, 1), len(column.donors))
                # The inputs were checked once, and checking them for every model would take longer
                # than fitting it does.
                with config_context(assume_finite=True, skip_parameter_validation=True):
                    rows = _draw(column, others, rng)
                chosen[place][which] = rows
                design[np.ix_(column.gaps, blocks[place])] = column.features[rows]
        return chosen

    def plan(self) -> list[Step]:
        """List the draws of one round.

        Columns that nearly decide one another, as BMI and weight do, would each keep the other at
        its random start wherever both are missing. So they are drawn together: in such a row, the
        first does not see the second, and the second then follows the first.
        """
        is_missing = np.zeros((len(self.known), len(self.columns)), dtype=bool)
        for place, column in enumerate(self.columns):
            is_missing[column.gaps, place] = True
        _, families = connected_components(self._closely_related(is_missing), directed=False)

        steps = []
        for place, column in enumerate(self.columns):
            later = np.flatnonzero(families == families[place])
            later = later[later > place]
            in_gaps = is_missing[np.ix_(column.gaps, later)]
            patterns, kind, counts = np.unique(
                in_gaps, axis=0, return_inverse=True, return_counts=True
            )
            # Each pattern takes a model of its own. A rare one borrows the commonest pattern that
            # hides no observed column from it.
            common = patterns[np.argsort(-counts, kind="stable")[:_MAX_PATTERNS]]
            common = np.vstack([common, np.zeros(len(later), dtype=bool)])
            is_within = (common[None, :, :] <= patterns[:, None, :]).all(axis=2)
            used = np.argmax(is_within * (1 + common.sum(axis=1)), axis=1)[kind.ravel()]
            for pattern in np.unique(used):
                steps.append(Step(place, np.flatnonzero(used == pattern), later[common[pattern]]))
        return steps

    def _closely_related(self, is_missing: Flags) -> Flags:
        """Flag the pairs of columns that are strongly correlated, alone or given all the others."""
        design = self.design()
        blocks = self.blocks
        gappy = np.concatenate(blocks)
        with_gaps = design[:, gappy]
        for place, block in enumerate(blocks):
            with_gaps[np.ix_(is_missing[:, place], block - gappy[0])] = np.nan
        strength = pd.DataFrame(with_gaps).corr(min_periods=_MIN_PAIRS).abs().fillna(0).to_numpy()

        complete = design[~is_missing.any(axis=1)]
        if len(complete) > 2 * design.shape[1]:
            scores = standardise(complete)[0]
            precision = np.linalg.inv(scores.T @ scores + _RIDGE * np.eye(design.shape[1]))
            scale = np.sqrt(np.diag(precision))
            partial = np.abs(precision / np.outer(scale, scale))
            strength = np.maximum(strength, partial[np.ix_(gappy, gappy)])
        places = [block - gappy[0] for block in blocks]
        by_pair = [[strength[np.ix_(a, b)].max(initial=0) for a in places] for b in places]
        return np.array(by_pair) > _CLOSE

    def _with_products(self, others: Floats, n_donors: int) -> Floats:
        """Add each column times each residual, if there are rows enough.

        A column's effect on the event or on entry may depend on the other columns. Imputations
        that ignored this would weaken the very differences that a hazard ratio is corrected for.
        """
        columns = others[:, self.n_plain :]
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
