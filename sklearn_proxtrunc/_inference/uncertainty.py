"""The sources of uncertainty: refitted replicates, the influence, or an estimator's own word."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._data.design import SamplingDesign
from .._kernels.lanes import WIDTH
from .._utils.concerns import Concern
from .._utils.rubin import Variances
from .._utils.typing import Flags, Floats, Positions, State
from .resampling import draw_multipliers

# A band from the influence takes its width from this many normal draws, with a fixed seed.
_N_BAND_DRAWS = 20_000
_MAX_BAND_POINTS = 1000
ONLY_STATED = (
    "An outside estimator's own `std_error` gives a pointwise Wald interval, and does not say how "
    "estimates vary together. Bands, tests, percentiles and contrasts between estimators need "
    "refit=True."
)


class Uncertainty(ABC):
    """How some estimates vary together."""

    n_replicates: int
    n_failed = 0
    n_imputations = 1
    is_stated = False  # whether it is only the standard errors that an outside estimator gave

    @property
    def n_drawn_refits(self) -> int:
        """How many replicates were refitted to each table; 0 if the influence was used."""
        return 0

    @abstractmethod
    def replicates(self, values: Floats) -> Floats:
        """Return the replicates by row, with NaN for any that failed."""

    @abstractmethod
    def deviations(self) -> Floats:
        """Return a matrix whose cross-products are the covariances of the estimates."""

    @abstractmethod
    def combine(self, other: Any, values: Floats, others: Floats, ratio: bool) -> "Uncertainty":
        """Return the uncertainty of the difference, or the ratio, of two sets of estimates."""

    @abstractmethod
    def logarithm(self, values: Floats) -> "Uncertainty":
        """Return the uncertainty of the estimates' logarithms."""

    @abstractmethod
    def exponential(self, values: Floats) -> "Uncertainty":
        """Return the uncertainty of the estimates' exponentials."""

    def successes(self, values: Floats) -> Floats:
        """Return the replicates that did not fail."""
        replicates = self.replicates(values)
        return replicates[~np.isnan(replicates).any(axis=1)] if self.n_failed else replicates

    def require_interval(self) -> None:  # noqa: B027
        """Raise if there are too few replicates for an interval."""

    def concerns(self) -> list[Concern]:
        """Report any trouble in making the replicates."""
        return []

    @cached_property
    def std_error(self) -> Floats:
        """The standard errors; infinite where a quantile is not always reached."""
        deviations = self.deviations()
        errors = np.sqrt(np.einsum("ij,ij->j", deviations, deviations))
        return np.where(np.isnan(errors), np.inf, errors)

    def band_critical(self, values: Floats, varying: Flags, level: float) -> float:
        """Find how many standard errors hold whole replicates, over the `varying` points."""
        gaps = np.abs(self.successes(values)[:, varying] - values[varying])
        return float(np.quantile((gaps / self.std_error[varying]).max(axis=1), level))


@dataclass(frozen=True)
class Refits(Uncertainty):
    """Estimates made anew under random weights."""

    values: Floats
    errors: list[str]

    @property
    def n_replicates(self) -> int:  # type: ignore[override]
        """The number of replicates, with those that failed."""
        return len(self.values)

    @property
    def n_failed(self) -> int:  # type: ignore[override]
        """The number of replicates that failed."""
        return int(np.isnan(self.values).any(axis=1).sum())

    @property
    def n_drawn_refits(self) -> int:
        """All the replicates."""
        return len(self.values)

    def replicates(self, values: Floats) -> Floats:
        """Return the refitted estimates."""
        return self.values

    def deviations(self) -> Floats:
        """Centre and scale the replicates."""
        successes = self.successes(self.values)
        with np.errstate(invalid="ignore"):  # an infinite replicate gives NaN
            return (successes - successes.mean(axis=0)) / np.sqrt(len(successes) - 1)

    def combine(self, other: Any, values: Floats, others: Floats, ratio: bool) -> "Refits":
        """Work replicate by replicate; one with no difference, or no positive ratio, has failed."""
        with np.errstate(invalid="ignore", divide="ignore"):
            combined = self.values / other.values if ratio else self.values - other.values
        if ratio:
            combined[~((combined > 0) & (combined < np.inf))] = np.nan
        return Refits(combined, self.errors or other.errors)

    def logarithm(self, values: Floats) -> "Refits":
        """Take each replicate's logarithm."""
        return Refits(np.log(self.values), self.errors)

    def exponential(self, values: Floats) -> "Refits":
        """Take each replicate's exponential."""
        return Refits(np.exp(self.values), self.errors)

    def _describe_failures(self) -> tuple[str, str]:
        cause = f"The first error was {self.errors[0]}" if self.errors else "They had no estimate."
        return f"of {len(self.values)} bootstrap replicates", cause

    def require_interval(self) -> None:
        """Raise if fewer than two replicates are left."""
        if len(self.values) - self.n_failed < 2:
            of_all, cause = self._describe_failures()
            raise ValueError(f"{self.n_failed} {of_all} failed, so there is no interval. {cause}")

    def concerns(self) -> list[Concern]:
        """Report failed and infinite replicates; raise if too few are left for an interval."""
        self.require_interval()
        of_all, cause = self._describe_failures()
        concerns = []
        if self.n_failed:
            message = (
                f"{self.n_failed} {of_all} failed and are left out, so the intervals may be too "
                f"narrow. {cause}"
            )
            concerns.append(Concern(UserWarning, message, "failed replicates"))
        n_infinite = np.isinf(self.successes(self.values)).any(axis=1).sum()
        if n_infinite:
            message = (
                f"In {n_infinite} {of_all} the curve never reaches the quantile, so its standard "
                "error is infinite, and its interval is made of the replicates' percentiles."
            )
            concerns.append(Concern(UserWarning, message, "infinite replicates"))
        return concerns


@dataclass(frozen=True)
class Linearised(Uncertainty):
    """The influence of each sampled unit, from which replicates are drawn only if wanted.

    A group holds only its own `units`, so that many groups take no more memory than one cohort.
    """

    influence: Floats
    seed: int
    n_replicates: int
    units: Positions | None = None  # None is all of them
    shifts: Floats | None = None  # those of the replicates, once the units have been condensed

    @property
    def own_units(self) -> Positions:
        """The unit that each row of the influence belongs to."""
        return np.arange(len(self.influence)) if self.units is None else self.units

    @cached_property
    def _shifts(self) -> Floats:
        return draw_shifts([self])[0] if self.shifts is None else np.nan_to_num(self.shifts)

    def replicates(self, values: Floats) -> Floats:
        """Move the estimates along the influence."""
        return values + self._shifts

    def deviations(self) -> Floats:
        """Return the influence itself."""
        return self.influence

    def combine(self, other: Any, values: Floats, others: Floats, ratio: bool) -> "Linearised":
        """Apply the delta method."""

        def join(own: Floats, theirs: Floats) -> Floats:
            return (own - theirs * values / others) / others if ratio else own - theirs

        shifts = None if self.shifts is None else join(self.shifts, other.shifts)
        if self.units is None or other.units is None:
            influence = join(self.influence, other.influence)
            return replace(self, units=None, influence=influence, shifts=shifts)
        units = np.union1d(self.units, other.units)
        influence = join(self.spread_over(units), other.spread_over(units))
        return replace(self, units=units, influence=influence, shifts=shifts)

    def spread_over(self, units: Positions) -> Floats:
        """Give the influence a row for each of some sorted units, among which are its own."""
        spread = np.zeros((len(units), self.influence.shape[1]))
        spread[units.searchsorted(self.own_units)] = self.influence
        return spread

    def logarithm(self, values: Floats) -> "Linearised":
        """Apply the delta method."""
        return self._times(1 / values)

    def exponential(self, values: Floats) -> "Linearised":
        """Apply the delta method."""
        return self._times(np.exp(values))

    def _times(self, slopes: Floats) -> "Linearised":
        shifts = None if self.shifts is None else self.shifts * slopes
        return replace(self, influence=self.influence * slopes, shifts=shifts)

    def band_critical(self, values: Floats, varying: Flags, level: float) -> float:
        """Simulate normal errors with the estimates' correlations, which is cheap and precise."""
        if varying.sum() > _MAX_BAND_POINTS:
            return super().band_critical(values, varying, level)
        return normal_band_critical(self.influence.T @ self.influence, varying, level)


def draw_shifts(parts: Sequence[Linearised]) -> list[Floats]:
    """Find what each replicate's multipliers, which are those of a refit, add to the estimates."""
    first = parts[0]
    influences = [np.nan_to_num(part.influence) for part in parts]
    # A unit's multiplier does not depend on how many units follow it.
    n_units = max(int(part.own_units.max(initial=0)) for part in parts) + 1
    batch_size = WIDTH * max(1, 2**17 // n_units)
    shifts = [np.empty((first.n_replicates, own.shape[1])) for own in influences]
    for start in range(0, first.n_replicates, batch_size):
        batch = range(start, min(start + batch_size, first.n_replicates))
        moves = draw_multipliers(first.seed, n_units, batch) - 1
        for part, influence, own in zip(parts, influences, shifts, strict=True):
            own[batch.start : batch.stop] = moves[part.own_units].T @ influence
    return shifts


@dataclass(frozen=True)
class Stated(Uncertainty):
    """An outside estimator's own standard errors, which say nothing of how estimates covary."""

    stated: Floats
    n_replicates = 0
    is_stated = True

    @cached_property
    def std_error(self) -> Floats:
        """The standard errors, as they were given."""
        return self.stated

    def replicates(self, values: Floats) -> Floats:
        """Refuse, as there are none."""
        raise ValueError(ONLY_STATED)

    def deviations(self) -> Floats:
        """Refuse, as the covariances are not known."""
        raise ValueError(ONLY_STATED)

    def combine(self, other: Any, values: Floats, others: Floats, ratio: bool) -> "Stated":
        """Apply the delta method to two groups, which are independent."""
        if ratio:
            return Stated(np.hypot(self.stated, other.stated * values / others) / others)
        return Stated(np.hypot(self.stated, other.stated))

    def logarithm(self, values: Floats) -> "Stated":
        """Apply the delta method."""
        return Stated(self.stated / values)

    def exponential(self, values: Floats) -> "Stated":
        """Apply the delta method."""
        return Stated(self.stated * np.exp(values))


def normal_band_critical(covariance: Floats, varying: Flags, level: float) -> float:
    """Find how many standard errors hold all of some correlated normal errors at once."""
    covariance = covariance[np.ix_(varying, varying)]
    errors = np.sqrt(np.diag(covariance))
    variances, axes = np.linalg.eigh(covariance / np.outer(errors, errors))
    # This root is unique, so the result does not hang on the signs of the eigenvectors.
    root = axes * np.sqrt(variances.clip(0)) @ axes.T
    draws = np.random.default_rng(0).standard_normal((_N_BAND_DRAWS, len(errors))) @ root
    return float(np.quantile(np.abs(draws).max(axis=1), level))


@dataclass(frozen=True)
class Pooled(Uncertainty):
    """The uncertainty within each of several imputations, and that between them.

    Ratios are pooled as logarithms, which `exponentiated` then turns back.
    """

    parts: tuple[Uncertainty, ...]
    by_imputation: Floats  # the estimates, with a row for each part
    exponentiated: bool = False

    @property
    def n_imputations(self) -> int:  # type: ignore[override]
        """The number of completed tables."""
        return len(self.parts)

    @property
    def n_replicates(self) -> int:  # type: ignore[override]
        """The number of replicates, over all the tables."""
        return sum(part.n_replicates for part in self.parts)

    @property
    def n_failed(self) -> int:  # type: ignore[override]
        """The number of those that failed."""
        return sum(part.n_failed for part in self.parts)

    @property
    def is_stated(self) -> bool:  # type: ignore[override]
        """Whether the tables' own uncertainty is."""
        return self.parts[0].is_stated

    @property
    def n_drawn_refits(self) -> int:
        """Those of any one table."""
        return self.parts[0].n_drawn_refits

    @cached_property
    def variances(self) -> Variances:
        """The two parts of each estimate's variance, on the scale on which they are pooled."""
        within = np.array([part.std_error for part in self.parts]) ** 2
        return Variances.of(self.by_imputation, within)

    @property
    def _scale(self) -> Floats:
        pooled = self.by_imputation.mean(axis=0)
        return np.exp(pooled) if self.exponentiated else np.ones(len(pooled))

    @cached_property
    def std_error(self) -> Floats:
        """The standard errors by Rubin's rules."""
        return self._scale * np.sqrt(np.nan_to_num(self.variances.total, nan=np.inf, posinf=np.inf))

    def replicates(self, values: Floats) -> Floats:
        """Stack the tables' replicates, whose spread then holds both kinds of uncertainty."""
        stacked = np.vstack(
            [part.replicates(own) for part, own in zip(self.parts, self.by_imputation, strict=True)]
        )
        return np.exp(stacked) if self.exponentiated else stacked

    def deviations(self) -> Floats:
        """Stack the tables' own deviations on those between the tables."""
        count = self.n_imputations
        with np.errstate(invalid="ignore"):  # a quantile that is never reached
            between = self.by_imputation - self.by_imputation.mean(axis=0)
        blocks = [part.deviations() / np.sqrt(count) for part in self.parts]
        blocks.append(between * np.sqrt((1 + 1 / count) / (count - 1)))
        return np.vstack(blocks) * self._scale

    def combine(self, other: Any, values: Floats, others: Floats, ratio: bool) -> Uncertainty:
        """Refuse, as a contrast is made within each table and pooled afterwards."""
        raise NotImplementedError("Contrast each imputation, and pool the results.")

    def logarithm(self, values: Floats) -> Uncertainty:
        """Go back to the scale on which ratios were pooled."""
        assert self.exponentiated
        return replace(self, exponentiated=False)

    def exponential(self, values: Floats) -> Uncertainty:
        """Turn pooled logarithms into ratios."""
        return replace(self, exponentiated=True)

    def band_critical(self, values: Floats, varying: Flags, level: float) -> float:
        """Simulate normal errors with the pooled estimates' correlations."""
        deviations = self.deviations()
        return normal_band_critical(deviations.T @ deviations, varying, level)


def pack_uncertainty(uncertainty: Any) -> State:
    """Return plain data."""
    state = {field.name: getattr(uncertainty, field.name) for field in fields(uncertainty)}
    if "parts" in state:
        state["parts"] = list(map(pack_uncertainty, state["parts"]))
    return state


def unpack_uncertainty(state: State) -> Uncertainty:
    """Undo `pack_uncertainty`."""
    if "parts" in state:
        parts = tuple(map(unpack_uncertainty, state["parts"]))
        return Pooled(parts, state["by_imputation"], state["exponentiated"])
    if "stated" in state:
        return Stated(**state)
    return Linearised(**state) if "influence" in state else Refits(**state)


def joint_covariance(parts: Sequence[Uncertainty]) -> Floats:
    """Return the covariance of several sets of estimates."""
    blocks = []
    for part in parts:
        if isinstance(part, Refits):
            blocks.append(part.values)
        elif isinstance(part, Linearised) and part.units is not None:
            n_rows = len(part.units)
            shape = int(part.units.max(initial=0)) + 1, n_rows
            placing = sparse.csc_array((np.ones(n_rows), part.units, np.arange(n_rows + 1)), shape)
            blocks.append(placing @ sparse.csc_array(part.influence))
        else:
            blocks.append(part.deviations())
    if sparse.issparse(blocks[0]):
        n_units = max(block.shape[0] for block in blocks)
        for block in blocks:
            block.resize((n_units, block.shape[1]))
        deviations = sparse.hstack(blocks, format="csc")
        return (deviations.T @ deviations).toarray()
    deviations = np.hstack(blocks)
    if isinstance(parts[0], Refits):
        deviations = Refits(deviations, []).deviations()
    return deviations.T @ deviations


def describe_source(uncertainty: Uncertainty | None, *, always: bool) -> str:
    """Say where intervals come from, to follow the word "intervals".

    One fit is the ordinary source, so a figure or a sentence names only refits, unless `always`.
    """
    source = " from one fit's influence" if always else ""
    if uncertainty is None:
        return source
    if uncertainty.is_stated:
        source = " from the estimator's own standard errors"
    if uncertainty.n_drawn_refits:
        source = f" from {uncertainty.n_drawn_refits} replicates, each refitted"
    return source + describe_imputations(uncertainty.n_imputations)


def describe_imputations(count: int) -> str:
    """Say that several tables were pooled, as the end of a sentence."""
    return f", pooled over {count} imputations" if count > 1 else ""


def describe_design(design: SamplingDesign, dfs: Iterable[float]) -> str:
    """Say what intervals allow for, as the end of a sentence."""
    finite = sorted({int(df) for df in dfs if np.isfinite(df)})
    if not finite:
        return design.describe()
    count = f"{finite[0]:,}" if len(finite) == 1 else f"{finite[0]:,} to {finite[-1]:,}"
    return f"{design.describe()} (t on {count} degrees of freedom)"
