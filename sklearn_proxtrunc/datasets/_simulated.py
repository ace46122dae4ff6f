"""What the simulators share: truncated sampling, the result, and true values."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.estimands import CumulativeIncidence, question_of
from .._data.coding import column_name
from .._data.groups import read_strata
from .._data.outcome import make_outcome
from .._data.table import Table
from .._inference.analysis import AnyEstimand
from .._inference.difference import Difference, question_within
from .._regression.hazard_ratio import HazardRatio
from .._storage.stored import Stored
from .._utils.parallel import RandomState, to_seed
from .._utils.typing import Array, Floats
from .._utils.validation import check_count, check_number, count_of, in_order_of_terms, preview
from ._curves import Mixture, curve_truth, mixture_truth
from ._kinds import require_kinds, rows_where, subgroup_truth, true_coefficients, true_difference
from ._source import usual_model, whole_cohort_coefficients, whole_cohort_values

Draws = dict[str, Floats]


@dataclass(frozen=True, eq=False, repr=False)
class SimulatedCohort(Stored):
    """A simulated cohort, with what a real one would hide.

    Parameters
    ----------
    X : DataFrame
        The measured proxies and covariates.
    y : structured array
        The outcome; see :func:`~sklearn_proxtrunc.make_outcome`.
    survival : callable, default=None
        Maps an array of times to the true P(T > t) in the population before truncation. It is
        needed unless `truths` gives every value that is asked for.
    latent : ndarray of shape (n_samples,), default=None
        The unmeasured factor U.
    event_time : ndarray of shape (n_samples,), default=None
        The event times before censoring.
    incidence : dict, default=None
        For each competing cause, a function from times to its true cumulative incidence.
    population : DataFrame, default=None
        The kinds of people before truncation: their covariates, their ``share`` of the population,
        and their constant event ``rate``; for a cause such as 1, also ``rate_1``. It gives the true
        values of subgroups, differences and hazard ratios.
    source : tuple of DataFrame and structured array, default=None
        The columns and the outcome of a whole cohort with no delayed entry, from which this one was
        drawn. All true values are then that cohort's own.
    truths : callable, default=None
        Maps an estimand to its true value, with one number for each point. Hazard ratios are given
        as ratios, in the order of the terms or as a Series with their names. Where it returns None,
        the value is computed from the other parameters.
    """

    X: pd.DataFrame
    y: Array
    survival: Callable[[Floats], Floats] | None = None
    latent: Floats | None = None
    event_time: Floats | None = None
    incidence: Mapping[Any, Callable[[Floats], Floats]] | None = None
    population: pd.DataFrame | None = None
    source: tuple[pd.DataFrame, Array] | None = None
    truths: Callable[[Any], Any] | None = None

    def truth(self, estimand: AnyEstimand, *, where: Mapping[str, Any] | None = None) -> Any:
        """Compute an estimand's true value.

        Parameters
        ----------
        estimand : estimand
            The quantity. A :class:`~sklearn_proxtrunc.HazardRatio` must name its predictors or its
            formula, and with no horizon it runs to the last follow-up.
        where : dict, default=None
            The covariates' values in a subgroup, such as ``{"x": 1}``. None is everyone.

        Returns
        -------
        float or ndarray
            Shaped as the ``estimate`` of :func:`~sklearn_proxtrunc.bootstrap` is.
        """
        if where is not None:
            return self._subgroup(where)._own_truth(estimand, is_subgroup=True)
        stated = None if self.truths is None else self.truths(estimand)
        if stated is None:
            return self._own_truth(estimand, is_subgroup=False)
        if isinstance(estimand, HazardRatio):
            return _read_ratios(self, estimand, stated).to_numpy()
        return question_within(estimand).shaped(read_truth(estimand, stated))

    def _subgroup(self, where: Mapping[str, Any]) -> "SimulatedCohort":
        if self.source is not None:
            X, y = self.source
            rows = rows_where(X, where)
            return replace(self, source=(X.iloc[rows], y[rows]))
        kinds = require_kinds(self.population, list(where))
        return replace(self, population=kinds.iloc[rows_where(kinds, where)])

    def _own_truth(self, estimand: AnyEstimand, *, is_subgroup: bool) -> Any:
        if isinstance(estimand, HazardRatio):
            return np.exp(_computed_terms(self, estimand).to_numpy())
        of_curve: Any = estimand.estimand if isinstance(estimand, Difference) else estimand
        question = question_of(of_curve)
        if self.source is not None:
            return question.shaped(whole_cohort_values(*self.source, estimand))
        if isinstance(estimand, Difference):
            return question.shaped(true_difference(self.population, estimand, self.X))
        if is_subgroup:
            return question.shaped(subgroup_truth(require_kinds(self.population, []), of_curve))
        if isinstance(estimand, CumulativeIncidence):
            known = self.incidence or {}
            if estimand.cause not in known:
                raise ValueError(
                    f"The true incidence of the cause {estimand.cause!r} is not known; this "
                    f"cohort has it for {list(known)}. Give SimulatedCohort an "
                    "`incidence`, or use the scenario 'competing_risks'."
                )
            return question.shaped(np.asarray(known[estimand.cause](question.points)))
        if self.survival is None:
            raise ValueError(
                f"The true value of {estimand!r} is not known. Give SimulatedCohort a `survival` "
                "function, or `truths` that returns this value."
            )
        if isinstance(self.survival, Mixture):
            return question.shaped(mixture_truth(self.survival, of_curve))
        return question.shaped(curve_truth(self.survival, of_curve))

    def true_log_hazard_ratios(self, predictors: Sequence[str], horizon: float) -> Floats:
        """Fit Cox's model to the whole population, with no truncation or censoring.

        Parameters
        ----------
        predictors : list of str
            The model's covariates.
        horizon : float
            The time up to which the hazard is modelled.

        Returns
        -------
        ndarray of shape (n_predictors,)
            What :class:`~sklearn_proxtrunc.PopulationCoxRegressor` has as ``coef_``.
        """
        names = [predictors] if isinstance(predictors, str) else list(predictors)
        estimand = HazardRatio(names, horizon=check_number("horizon", horizon))
        # A subclass's `truth` may call this method, and so is not called by it.
        stated = None if self.truths is None else self.truths(estimand)
        if stated is not None:
            return np.log(_read_ratios(self, estimand, stated).to_numpy())
        if self.source is not None:
            return _computed_terms(self, estimand).to_numpy()
        kinds = require_kinds(self.population, names)
        return true_coefficients(kinds, kinds[names].to_numpy(dtype=np.float64), horizon)

    def __repr__(self) -> str:
        return f"SimulatedCohort({len(self.y)} subjects)"


def require_named_terms(estimand: HazardRatio) -> None:
    """Refuse a model that would differ from one estimator to the next."""
    if estimand.predictors is None and estimand.formula is None:
        raise ValueError(
            "Each estimator has its own default predictors, so this HazardRatio has no one true "
            "value. Give it `predictors` or a `formula`."
        )


def _read_values(estimand: AnyEstimand, stated: Any, n_points: int) -> Floats:
    values = np.ravel(np.asarray(stated, dtype=np.float64))
    if len(values) != n_points or np.isnan(values).any():
        raise ValueError(
            f"The truth of {estimand!r} must be {count_of(n_points, 'number')}; got "
            f"{preview(values.tolist())}."
        )
    return values


def read_truth(estimand: AnyEstimand, stated: Any) -> Floats:
    """Require one true value for each point of an estimand of the curve, or of a difference."""
    return _read_values(estimand, stated, len(question_within(estimand).points))


def _read_ratios(cohort: SimulatedCohort, estimand: HazardRatio, stated: Any) -> "pd.Series[float]":
    """Match true hazard ratios that a user has stated to the model's terms."""
    require_named_terms(estimand)
    names = list(usual_model(cohort.X, cohort.y, estimand)[1].terms.names)
    stated = in_order_of_terms(stated, names, "The true ratios are labelled")
    ratios = _read_values(estimand, stated, len(names))
    if (ratios <= 0).any():
        raise ValueError(
            f"The true hazard ratios are {preview(ratios.tolist())}. Give the ratios themselves, "
            "which are positive, and not their logarithms."
        )
    return pd.Series(ratios, names)


def true_terms(cohort: SimulatedCohort, estimand: HazardRatio) -> "pd.Series[float]":
    """Return the true log hazard ratios by name."""
    if cohort.truths is not None or type(cohort).truth is not SimulatedCohort.truth:
        return _read_ratios(cohort, estimand, cohort.truth(estimand)).map(np.log)
    return _computed_terms(cohort, estimand)


def _computed_terms(cohort: SimulatedCohort, estimand: HazardRatio) -> "pd.Series[float]":
    """Fit the model to the population, with the knots and levels of the cohort's rows."""
    require_named_terms(estimand)
    _, model = usual_model(cohort.X, cohort.y, estimand)
    terms = model.terms
    if cohort.source is not None:
        return pd.Series(whole_cohort_coefficients(*cohort.source, estimand, terms), terms.names)

    needed = list(terms.coding.columns)
    if model.stratified is not None:
        needed += model.stratified.strata.columns
    kinds = require_kinds(cohort.population, list(map(column_name, needed)))
    table = Table(kinds)
    stratified = read_strata(estimand.stratify, table, np.arange(len(kinds)))
    strata = None if stratified is None else stratified.codes
    horizon = model.horizon if estimand.horizon is None else estimand.horizon
    coef = true_coefficients(kinds, terms.apply(table), horizon, estimand.cause, strata)
    return pd.Series(coef, terms.names)


def enrol(
    draw: Callable[[np.random.Generator, int], Draws],
    survival: Callable[[Floats], Floats],
    n_samples: int,
    random_state: RandomState,
    incidence: Mapping[Any, Callable[[Floats], Floats]] | None = None,
) -> SimulatedCohort:
    """Draw from a population until `n_samples` people have entered before their event.

    `draw` returns the columns, and ``latent``, ``entry``, ``event_time``, ``follow_up`` and
    perhaps ``cause``. A negative follow-up means censoring before entry, and so no entry.
    """
    rng = np.random.default_rng(to_seed(random_state))
    batches = []
    needed = check_count("n_samples", n_samples, 1)
    while needed:
        people = draw(rng, min(2 * needed + 50, 2**18))
        entered = (people["entry"] < people["event_time"]) & (people["follow_up"] > 0)
        seen = np.flatnonzero(entered)[:needed]
        batches.append({name: values[seen] for name, values in people.items()})
        needed -= len(seen)
    columns = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
    latent, entry, event_time = (columns.pop(name) for name in ("latent", "entry", "event_time"))
    lost = entry + columns.pop("follow_up")
    event = event_time <= lost
    cause = columns.pop("cause") * event if "cause" in columns else None
    y = make_outcome(entry=entry, time=np.minimum(event_time, lost), event=event, cause=cause)
    return SimulatedCohort(pd.DataFrame(columns), y, survival, latent, event_time, incidence)
