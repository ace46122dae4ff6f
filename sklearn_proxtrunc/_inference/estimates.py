"""One series of estimates: what every result is made of."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from .._core.question import Question
from .._data.at_risk import AtRisk
from .._data.cohort import Cohort
from .._diagnostics.assumptions import pool_concerns
from .._survival.curves import Inversion
from .._utils.concerns import Concern, category_names, pack_concerns, unpack_concerns, warn
from .._utils.typing import Flags, Floats, State
from .._utils.validation import check_option
from .evidence import Evidence, lacks_std_error
from .limits import (
    METHODS,
    allow_for_df,
    bounded_log_log_limits,
    check_level,
    critical_value,
    exact_limits,
    percentile_limits,
    wald_limits,
)
from .resampling import RandomWeights
from .uncertainty import Pooled, Uncertainty, pack_uncertainty, unpack_uncertainty


@dataclass(frozen=True)
class Estimates:
    """The estimates at each point of an estimand, with their uncertainty and concerns.

    `labels` places the series on a result's axes, which are the estimator, the group and
    the sensitivity factor. They become the first columns of its table.
    """

    labels: dict[str, Any]
    question: Question
    values: Floats
    uncertainty: Uncertainty
    concerns: list[list[Concern]]
    origin: float
    entry_lag: float
    df: float
    weights: RandomWeights  # those of its replicates
    truncated: bool = True  # false for the baselines that ignore delayed entry
    followed: Cohort | AtRisk | None = None  # those behind a curve; once stored, their counts alone
    n_gone_in_lag: int = 0  # in the whole cohort
    inversion: Inversion | None = None  # for quantiles whose interval comes from one fit
    contrast: str | None = None  # "difference" or "ratio", if it compares two other series
    evidence: Evidence | None = None  # without it, no point is known to lack a standard error
    standardised: str | None = None  # to whom and for what, in words
    grouped_by: str = ""  # the name of the groups' column, if it has one
    censoring: str = ""  # what any censoring weights come from, in words

    @property
    def is_probability(self) -> bool:
        """Whether the values are probabilities over time, which make a curve."""
        return self.question.is_probability and not self.contrast

    @property
    def is_ratio(self) -> bool:
        """Whether the values are ratios, whose intervals are made on the log scale."""
        if self.contrast is None:
            return self.question.is_ratio
        return self.contrast == "ratio"

    @cached_property
    def at_risk(self) -> AtRisk:
        """The numbers at risk, for probabilities over time."""
        assert self.followed is not None
        if isinstance(self.followed, AtRisk):
            return self.followed
        cohort = self.followed.lagged(self.entry_lag)
        if not self.truncated:
            cohort = replace(cohort, entry=np.full(len(cohort), cohort.entry[0]))
        return AtRisk.of(cohort)

    @property
    def n_refits(self) -> int:
        """How many refitted replicates stand behind the intervals; 0 if one fit does."""
        uncertainty = self.uncertainty
        if not uncertainty.n_drawn_refits:
            return 0
        return (uncertainty.n_replicates - uncertainty.n_failed) // uncertainty.n_imputations

    @property
    def point_df(self) -> Any:
        """The degrees of freedom of the intervals; with imputations, each point has its own."""
        if isinstance(self.uncertainty, Pooled):
            return self.uncertainty.variances.df(self.df)
        return self.df

    def by_imputation(self) -> list["Estimates"]:
        """Return the series of each completed table, or else this one alone."""
        pooled = self.uncertainty
        if not isinstance(pooled, Pooled):
            return [self]
        series = []
        for part, values in zip(pooled.parts, pooled.by_imputation, strict=True):
            if pooled.exponentiated:
                series.append(
                    replace(self, values=np.exp(values), uncertainty=part.exponential(values))
                )
            else:
                series.append(replace(self, values=values, uncertainty=part))
        return series

    @property
    def std_error_undefined(self) -> Flags:
        """Whether, at each point, the data cannot show how the estimate varies."""
        if self.evidence is None:
            return np.zeros(len(self.values), dtype=bool)
        return self.evidence.std_error_undefined

    @property
    def has_exact_limits(self) -> bool:
        """Whether any point has exact limits in place of a standard error."""
        return self.evidence is not None and bool(np.isfinite(self.evidence.n_effective).any())

    @property
    def std_error(self) -> Floats:
        """The standard errors, with NaN where there is none."""
        errors = self.uncertainty.std_error.copy()
        if self.evidence is not None:
            errors[lacks_std_error(self.evidence, errors)] = np.nan
        return errors

    def covariance(self) -> Floats:
        """Return the estimates' covariance, with NaN for those that have no standard error."""
        deviations = self.uncertainty.deviations()
        covariance = deviations.T @ deviations
        lacking = np.isnan(self.std_error)
        covariance[lacking] = np.nan
        covariance[:, lacking] = np.nan
        return covariance

    def logarithm(self) -> "Estimates":
        """Return the logarithms of ratios."""
        uncertainty = self.uncertainty.logarithm(self.values)
        return replace(self, values=np.log(self.values), uncertainty=uncertainty)

    def exponential(self) -> "Estimates":
        """Return the ratios of which these are the logarithms."""
        return replace(
            self,
            question=replace(self.question, is_ratio=True),
            values=np.exp(self.values),
            uncertainty=self.uncertainty.exponential(self.values),
        )

    @staticmethod
    def pool(series: Sequence["Estimates"]) -> "Estimates":
        """Join one series from each table by Rubin's rules, with ratios on the log scale."""
        first = series[0]
        if any(not np.array_equal(one.question.points, first.question.points) for one in series):
            raise ValueError(
                "The imputations do not all have the same levels or terms, so they cannot be "
                "pooled. Merge rare categories."
            )
        parts = [one.logarithm() if first.is_ratio else one for one in series]
        by_imputation = np.array([part.values for part in parts])
        uncertainty = Pooled(
            tuple(part.uncertainty for part in parts), by_imputation, first.is_ratio
        )
        values = by_imputation.mean(axis=0)

        by_point = zip(*(one.concerns for one in series), strict=True)
        concerns = list(map(pool_concerns, by_point))
        evidence = [one.evidence for one in series if one.evidence is not None]
        return replace(
            first,
            values=np.exp(values) if first.is_ratio else values,
            uncertainty=uncertainty,
            concerns=concerns,
            inversion=None,
            df=min(one.df for one in series),
            evidence=Evidence.pool(evidence) if evidence else None,
        )

    def limits(self, level: float, method: str, simultaneous: bool) -> Floats:
        """Return the confidence limits at each point."""
        check_level(level)
        check_option("method", method, METHODS)
        if method == "log-log" and not self.is_probability:
            raise ValueError(
                "Log-log intervals are for survival probabilities only, or cumulative incidences. "
                "Use method='wald' or 'percentile'."
            )
        if self.is_ratio:
            # A ratio that the data do not bound has no upper limit.
            with np.errstate(over="ignore"):
                limits = np.exp(self.logarithm()._plain_limits(level, method, simultaneous))
        else:
            limits = self._plain_limits(level, method, simultaneous)
        if self.evidence is None:
            return limits

        undefined = self.std_error_undefined
        limits[undefined] = exact_limits(
            self.values[undefined], self.evidence.n_effective[undefined], level
        )
        collapsed = limits[:, 0] == limits[:, 1]
        if self.contrast:
            # Where one quantile is never reached, nothing bounds the contrast on either side.
            limits[collapsed & np.isinf(limits[:, 0])] = np.nan
        collapsed &= np.isfinite(limits[:, 0]) & (self.uncertainty.std_error > 0)
        if self.question.is_quantile and collapsed.any():
            message = (
                "A quantile's interval has no width at this level, because the curve passes both "
                "limits in one step. That shows how coarse the times are, and not certainty."
            )
            warn([Concern(UserWarning, message, "coarse times")])
        return limits

    def _plain_limits(self, level: float, method: str, simultaneous: bool) -> Floats:
        values = self.values
        error = self.uncertainty.std_error
        bounded = np.isfinite(error) & np.isfinite(values)
        varying = bounded & (error > 1e-12 * np.abs(values))
        critical = critical_value(level, self.point_df)
        if simultaneous and method != "percentile" and varying.sum() > 1:
            for_band = self.uncertainty.band_critical(values, varying, level)
            critical = np.maximum(critical, allow_for_df(for_band, self.point_df))
        if self.inversion is not None and (method == "wald" or not bounded.all()):
            return self.inversion.limits(critical)
        error = np.where(bounded, error, 0.0)
        if method == "log-log" and self.evidence is not None:
            limits = bounded_log_log_limits(values.clip(0, 1), error, critical)
        else:
            limits = wald_limits(values, critical * error, log_log=method == "log-log")

        # A quantile that some replicates never reach has no standard error, but has percentiles.
        by_percentile = ~bounded | (method == "percentile")
        if by_percentile.any():
            if np.isfinite(self.df):
                # With few clusters, go as far into the tails as t does.
                level = 2 * float(ndtr(critical_value(level, self.df))) - 1
            percentiles = percentile_limits(self.uncertainty.successes(values), level, simultaneous)
            limits[by_percentile] = percentiles[by_percentile]
        return limits.clip(0, 1) if self.is_probability else limits

    def columns(self, level: float, method: str, simultaneous: bool) -> dict[str, Any]:
        """Return the columns of its summary."""
        lower, upper = self.limits(level, method, simultaneous).T
        columns = self.labels | {
            self.question.column: self.question.points,
            "estimate": self.values,
            "std_error": self.std_error,
            "ci_lower": lower,
            "ci_upper": upper,
            **self.question.notes(),
            "conditional_on": self.origin,
            "n_failed": self.uncertainty.n_failed,
            "warning": list(map(category_names, self.concerns)),
        }
        if "group" in self.labels and self.evidence is not None:
            columns["n_subjects"] = self.evidence.n_subjects
            columns["n_events"] = self.evidence.n_events
            if self.evidence.n_events_of_cause is not None:
                columns["n_events"] = self.evidence.n_events_of_cause
                columns["n_events_all_causes"] = self.evidence.n_events
            columns["n_at_risk"] = self.evidence.n_at_risk
        if isinstance(self.uncertainty, Pooled):
            columns["df"] = self.point_df
            columns["missing_information"] = self.uncertainty.variances.missing_information(self.df)
        elif np.isfinite(self.df):
            columns["df"] = int(self.df)
        return columns

    def pack(self) -> State:
        """Return plain data. The random weights are left to the result, whose series share them."""
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        del state["weights"]
        counts = None
        if self.is_probability:
            counts = tuple(self.at_risk.thinned(self.question.points))
        # A message has been raised already, and can point to a row.
        unworded = [[one._replace(message="", subject="") for one in own] for own in self.concerns]
        return state | {
            "question": vars(self.question),
            "followed": counts,
            "uncertainty": pack_uncertainty(self.uncertainty),
            "concerns": list(map(pack_concerns, unworded)),
            "inversion": None if self.inversion is None else tuple(self.inversion),
            "evidence": None if self.evidence is None else tuple(self.evidence),
        }

    @classmethod
    def unpack(cls, state: State, weights: RandomWeights) -> "Estimates":
        """Undo `pack`."""
        parts: State = {
            "question": Question(**state["question"]),
            "weights": weights,
            "uncertainty": unpack_uncertainty(state["uncertainty"]),
            "concerns": list(map(unpack_concerns, state["concerns"])),
        }
        if isinstance(state["followed"], tuple):
            parts["followed"] = AtRisk(*state["followed"])
        elif state["followed"] is not None:  # files up to format 5 hold the rows
            parts["followed"] = Cohort.unpack(state["followed"])
        if state["inversion"] is not None:
            parts["inversion"] = Inversion(*state["inversion"])
        if state["evidence"] is not None:
            parts["evidence"] = Evidence(*state["evidence"])
        return cls(**state | parts)
