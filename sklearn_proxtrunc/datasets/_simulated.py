"""What the simulators share: truncated sampling, the result, and true values."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from .._estimands.distribution import Distribution
from .._estimands.estimands import CumulativeIncidence, Estimand, Expectation, Quantile
from .._estimands.question import CurveQuestion
from .._input.outcome import make_outcome
from .._models.cell_cox import CellEquation
from .._models.curves import Curve
from .._models.newton import find_root
from .._utils.parallel import RandomState, to_seed
from .._utils.typing import Array, Floats
from .._utils.validation import check_count, check_number, preview

Draws = dict[str, Floats]
_N_CELLS = 20_000
_N_COX_CELLS = 50


@dataclass(frozen=True, eq=False, repr=False)
class SimulatedCohort:
    """A simulated cohort, with what a real one would hide.

    Parameters
    ----------
    X : DataFrame
        The measured proxies and covariates.
    y : structured array
        The outcome; see :func:`~sklearn_proxtrunc.make_outcome`.
    survival : callable
        Maps an array of times to the true P(T > t) in the population before truncation.
    latent : ndarray of shape (n_samples,), default=None
        The unmeasured factor U.
    event_time : ndarray of shape (n_samples,), default=None
        The event times before censoring.
    incidence : dict, default=None
        For each competing cause, a function from times to its true cumulative incidence.
    population : DataFrame, default=None
        The kinds of people before truncation: their covariates, their ``share`` of the population,
        and their constant event ``rate``. The scenario ``"exposure"`` has it.
    """

    X: pd.DataFrame
    y: Array
    survival: Callable[[Floats], Floats]
    latent: Floats | None = None
    event_time: Floats | None = None
    incidence: Mapping[Any, Callable[[Floats], Floats]] | None = None

    population: pd.DataFrame | None = None

    def truth(self, estimand: Estimand, *, where: Mapping[str, float] | None = None) -> Any:
        """Compute an estimand's true value, by numerical integration.

        Parameters
        ----------
        estimand : estimand
            The quantity.
        where : dict, default=None
            The covariates' values in a subgroup, such as ``{"x": 1}``. None is everyone.

        Returns
        -------
        float or ndarray
            Shaped as the estimators' ``estimate`` shapes it.
        """
        question = CurveQuestion(estimand)
        if where is not None:
            kinds = self._kinds(list(where))
            kinds = kinds[(kinds[list(where)] == list(where.values())).all(axis=1)]
            if kinds.empty:
                raise ValueError(f"Nobody in the population has {dict(where)}.")
            shares = kinds["share"].to_numpy()
            subgroup = Mixture(kinds["rate"].to_numpy(), shares / shares.sum())
            return question.shaped(_truth(subgroup, question))
        if isinstance(estimand, CumulativeIncidence):
            known = self.incidence or {}
            if estimand.cause not in known:
                raise ValueError(
                    f"The true incidence of the cause {estimand.cause!r} is not known; this "
                    f"cohort has it for {list(known)}. Give SimulatedCohort an "
                    "`incidence`, or use the scenario 'competing_risks'."
                )
            return question.shaped(np.asarray(known[estimand.cause](question.points)))
        # A study asks the same of every cohort from a shipped simulator.
        shared = isinstance(self.survival, Mixture) and not isinstance(estimand, Expectation)
        compute = _remembered_truth if shared else _truth
        values = compute(self.survival, question)
        return question.shaped(values.copy())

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
        kinds = self._kinds(names)
        edges = np.linspace(0, check_number("horizon", horizon), _N_COX_CELLS + 1)
        surviving = kinds[["share"]].to_numpy() * np.exp(-np.outer(kinds["rate"], edges))
        at_risk = (surviving[:, :-1] + surviving[:, 1:]) / 2
        events = -np.diff(surviving, axis=1)
        equation = CellEquation(kinds[names].to_numpy(), at_risk, events, np.ones(_N_COX_CELLS))
        return find_root(equation.evaluate, equation.columns, max_iter=100).coef

    def _kinds(self, covariates: list[str]) -> pd.DataFrame:
        if self.population is None or not set(covariates) <= set(self.population):
            raise ValueError(
                f"This cohort does not know its population by {preview(covariates)}. The scenario "
                "'exposure' knows it by 'x' and 'z'."
            )
        return self.population

    def __repr__(self) -> str:
        return f"SimulatedCohort({len(self.y)} subjects)"


class _Population(Distribution):
    complete = True
    last_time = np.inf

    def __init__(self, survival: Callable[[Floats], Floats]) -> None:
        self._survival = survival

    def survival(self, times: Floats) -> Floats:
        return np.asarray(self._survival(times), dtype=np.float64)[:, None]

    def incidence(self, times: Floats, cause: Any) -> Floats:
        raise ValueError("A survival function alone says nothing of causes.")

    def time_at(self, level: float) -> float:
        """Invert the survival function."""

        def excess(time: float) -> float:
            return float(self.survival(np.array([time]))[0, 0]) - level

        upper = next((2.0**k for k in range(64) if level > 0 and excess(2.0**k) < 0), None)
        return np.inf if upper is None else float(brentq(excess, 0.0, upper, xtol=1e-13))

    def distribution(self, horizon: float) -> Curve:
        edges = np.linspace(0, min(horizon, self.time_at(1e-10)), _N_CELLS + 1)
        return Curve((edges[1:] + edges[:-1]) / 2, self.survival(edges), 0.0)

    def whole_curve(self) -> Curve:
        return self.distribution(np.inf)


def _truth(survival: Callable[[Floats], Floats], question: CurveQuestion) -> Floats:
    population = _Population(survival)
    if isinstance(question.estimand, Quantile):
        return np.array([population.time_at(1 - q) for q in question.points])
    return question.evaluate(population)[:, 0]


_remembered_truth = functools.lru_cache(maxsize=32)(_truth)


@dataclass(frozen=True, eq=False)
class Mixture:
    """The survival function of a population in which each hazard is a multiple of a baseline."""

    rates: Floats
    masses: Floats
    baseline: Callable[[Floats], Floats] = np.asarray  # the cumulative hazard at rate 1

    def __call__(self, times: Floats) -> Floats:
        """Average the survival functions."""
        chunks = np.array_split(self.baseline(np.atleast_1d(times)), np.size(times) // 256 + 1)
        return np.concatenate([np.exp(-np.outer(c, self.rates)) @ self.masses for c in chunks])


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
