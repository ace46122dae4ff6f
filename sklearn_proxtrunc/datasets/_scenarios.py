"""The paper's simulation, and variations that each break one of its conditions."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

from .._utils.parallel import RandomState
from .._utils.typing import Floats
from .._utils.validation import check_number, check_option
from ._curves import Mixture
from ._simulated import Draws, SimulatedCohort, enrol

SCENARIOS = (
    "paper",
    "weak_proxies",
    "entry_grid",
    "short_follow_up",
    "censoring_by_z",
    "nonlinear",
    "proportional_hazards",
    "two_factors",
    "entry_affects_event",
    "drifting_proxy",
    "closing_date",
    "censoring_before_entry",
    "competing_risks",
    "healthy_volunteers",
    "exposure",
    "interactions",
    "fading",
)

_LAST_ENTRY = 2.0
_MEAN = 0.6
_SD = 0.45
_PROXY_NOISE = {"weak_proxies": 0.5, "proportional_hazards": 0.6, "fading": 0.6}
_FADES_AT = 0.7
_FADED_RATE = 0.5
_N_RATES = 2000  # a mixture over three variables is merged into this many event rates


def make_cohort(
    n_samples: int = 1000,
    *,
    scenario: str = "paper",
    proxy_noise: float | None = None,
    dependence: float = 1,
    random_state: RandomState = None,
) -> SimulatedCohort:
    """Simulate a cohort in which a hidden factor drives both entry and the event.

    Parameters
    ----------
    n_samples : int, default=1000
        The number of subjects left after truncation.
    scenario : str, default="paper"
        One of the following; the page on scenarios defines them.

        - ``"paper"``: the simulation of Wang, Ying and Xu.
        - ``"weak_proxies"``: twice the noise in both proxies.
        - ``"entry_grid"``: entry rounded down to a multiple of 0.25.
        - ``"short_follow_up"``: everyone censored at most 0.5 after entry.
        - ``"censoring_by_z"``: censoring that depends on the covariate.
        - ``"nonlinear"``: entry and event rates quadratic in the covariate.
        - ``"proportional_hazards"``: a factor that multiplies both rates.
        - ``"two_factors"``: a second factor, which no proxy reflects.
        - ``"entry_affects_event"``: an event rate that rises with the entry time.
        - ``"drifting_proxy"``: an event proxy that rises with the entry time.
        - ``"closing_date"``: censoring between times 2 and 3, whenever one entered.
        - ``"censoring_before_entry"``: censoring that can also prevent entry.
        - ``"competing_risks"``: events of the causes 1 and 2.
        - ``"healthy_volunteers"``: 70% of those within 0.2 of their event stay away.
        - ``"exposure"``: a binary covariate ``x``, which raises the event rate and delays entry.
        - ``"interactions"``: six covariates, of which two pairs act only together.
        - ``"fading"``: a factor that stops acting on the event before most people enter.
    proxy_noise : float, default=None
        The SD of the noise in both proxies. None is the scenario's own, which is 0.25 in most.
    dependence : float, default=1
        It multiplies the hidden factor's effect on entry. At 0, the factor causes no bias.
    random_state : int, RandomState or Generator, default=None
        The source of randomness.

    Returns
    -------
    SimulatedCohort
        Its ``X`` has the truncation proxy ``w1``, the event proxy ``w2`` and the
        covariate ``z``, and in ``"exposure"`` also ``x``. ``"interactions"`` has five more
        covariates, ``z1`` to ``z5``.

    See Also
    --------
    make_ageing_cohort : A simulated cohort on the age scale.

    References
    ----------
    The scenario ``"paper"`` is that of :ref:`Wang, Ying and Xu <wang>`.

    Examples
    --------
    >>> from sklearn_proxtrunc import SurvivalProbability
    >>> from sklearn_proxtrunc.datasets import make_cohort
    >>> round(make_cohort(100).truth(SurvivalProbability(1)), 7)
    0.4632137
    """
    check_option("scenario", scenario, SCENARIOS)
    if proxy_noise is None:
        proxy_noise = _PROXY_NOISE.get(scenario, 0.25)
    proxy_noise = check_number("proxy_noise", proxy_noise)
    dependence = check_number("dependence", dependence)
    draw = functools.partial(_draw, scenario, proxy_noise=proxy_noise, dependence=dependence)

    if scenario == "fading":  # its hazards are not constant, so it has no table of kinds
        return enrol(draw, _fading_survival, n_samples, random_state)

    # The true event times owe nothing to entry, except in the one scenario where it acts on them.
    acting = dependence if scenario == "entry_affects_event" else 1.0
    incidence = _true_incidence() if scenario == "competing_risks" else None
    cohort = enrol(draw, _true_survival(scenario, acting), n_samples, random_state, incidence)
    if scenario == "interactions":  # its grid has the covariates' joint effect, and not themselves
        return cohort
    return replace(cohort, population=_kinds(scenario, acting).copy())


def _first_cause_rate(u: Floats) -> Floats:
    return 0.05 + 0.7 * u


def _rates(
    scenario: str, z: Floats, u: Floats, v: Floats, dependence: float = 1.0
) -> tuple[Floats, Floats]:
    """Return the event rate, and the rate of entry on reversed time.

    `v` is the second factor, or the exposure, in the scenarios that have one. In "interactions",
    `z` is the covariates' joint effect.
    """
    on_entry = dependence * u
    if scenario == "exposure":
        return 0.1 + 0.5 * z + 0.9 * u + 0.3 * v, 0.1 + 0.25 * z + on_entry * (0.3 + 1.2 * v)
    if scenario == "interactions":
        return 0.1 + 0.6 * z + 0.5 * u, 0.05 + 0.7 * z + 0.7 * on_entry
    if scenario == "nonlinear":
        return 0.1 + 1.5 * z**2 + 0.4 * u, 0.05 + 1.5 * z**2 + 0.6 * on_entry
    if scenario == "proportional_hazards":
        return 0.5 * np.exp(0.3 * z + 0.6 * u), 0.6 * np.exp(0.3 * z + 0.6 * on_entry)
    if scenario == "fading":
        return _FADED_RATE * np.exp(0.3 * z + 0.8 * u), 0.6 * np.exp(0.6 * on_entry)
    event = 0.25 + 0.3 * z + 0.6 * u
    entry = 0.1 + 0.25 * z + on_entry
    if scenario == "two_factors":
        return event + 0.8 * v - 0.2, entry + v
    if scenario == "competing_risks":
        return _first_cause_rate(u) + 0.3 + 0.2 * z, entry
    return event, entry


def _joint_effect(z: Floats) -> Floats:
    """Add the effects of two pairs of covariates; neither of the first pair has one alone."""
    same_sign = z[0] * z[1] > 0
    both_high = (z[2] > 0.3) & (z[3] > -0.3)
    return 1.2 * same_sign + 0.8 * both_high


def _draw(
    scenario: str,
    rng: np.random.Generator,
    n: int,
    *,
    proxy_noise: float = 0.25,
    dependence: float = 1.0,
) -> Draws:
    def positive() -> Floats:
        return np.maximum(rng.normal(_MEAN, _SD, n), 0)

    covariates = None
    if scenario in ("proportional_hazards", "fading"):
        z, u = rng.normal(size=(2, n))
        in_proxies = 0.0 if scenario == "fading" else z
        noise = rng.normal(0, proxy_noise, (2, n))
        w1 = 0.3 * in_proxies - u + noise[0]
        w2 = -0.2 * in_proxies + u + noise[1]
    else:
        if scenario == "interactions":
            covariates = rng.uniform(-1, 1, (6, n))
            z = _joint_effect(covariates)
        elif scenario == "nonlinear":
            z = rng.uniform(-1, 1, n)
        else:
            z = positive()
        in_proxies = 0.0 if scenario in ("nonlinear", "interactions") else z
        u = positive()
        noise = rng.normal(0, proxy_noise, (2, n))
        w1 = 1.4 + 0.3 * in_proxies - 0.9 * u + noise[0]
        w2 = 0.6 - 0.2 * in_proxies + 0.5 * u + noise[1]
    v = positive() if scenario == "two_factors" else np.zeros(n)
    if scenario == "exposure":
        v = rng.integers(2, size=n).astype(np.float64)
    event_rate, entry_rate = _rates(scenario, z, u, v, dependence)
    event_time = rng.exponential(1 / event_rate)
    entry = np.maximum(_LAST_ENTRY - rng.exponential(1 / entry_rate), 0)
    people = {"w1": w1, "w2": w2, "z": z, "latent": u, "entry": entry, "event_time": event_time}
    people["follow_up"] = 2 * rng.weibull(2, n)
    if covariates is not None:
        # Every scenario has a column z, so that one estimator can run through them all.
        people |= dict(zip(["z", "z1", "z2", "z3", "z4", "z5"], covariates, strict=True))
    match scenario:
        case "entry_grid":
            people["entry"] = np.floor(entry / 0.25) * 0.25
        case "short_follow_up":
            people["follow_up"] = np.minimum(people["follow_up"], 0.5)
        case "censoring_by_z":
            people["follow_up"] = rng.exponential(1 / (0.1 * np.exp(1.8 * z)))
        case "entry_affects_event":
            people["event_time"] = event_time / np.exp(0.3 * entry)
        case "drifting_proxy":
            people["w2"] = w2 + 0.15 * entry
        case "closing_date":
            people["follow_up"] = rng.uniform(2, 3, n) - entry
        case "censoring_before_entry":
            people["follow_up"] = rng.uniform(0, 3, n) - entry
        case "exposure":
            people["x"] = v
        case "healthy_volunteers":
            stays_away = (event_time - entry < 0.2) & (rng.random(n) < 0.7)
            people["follow_up"][stays_away] = 0.0
        case "fading":
            # The hazard that is left at the change passes at everyone's common rate.
            later = _FADES_AT + (event_time - _FADES_AT) * event_rate / _FADED_RATE
            people["event_time"] = np.where(event_time < _FADES_AT, event_time, later)
        case "competing_risks":
            people["cause"] = np.where(rng.random(n) < _first_cause_rate(u) / event_rate, 1, 2)
    return people


def _population(scenario: str) -> tuple[Floats, Floats, Floats, Floats]:
    """Return quadrature points for Z, U and the second factor, and their probabilities."""
    nodes, masses = np.polynomial.legendre.leggauss(40)
    half = (_MEAN + 8 * _SD) / 2
    positive = half * (nodes + 1)
    z = u = (
        np.append(0.0, positive),
        np.append(norm.cdf(0, _MEAN, _SD), half * masses * norm.pdf(positive, _MEAN, _SD)),
    )
    v = u if scenario == "two_factors" else (np.zeros(1), np.ones(1))
    if scenario == "exposure":
        v = np.array([0.0, 1.0]), np.array([0.5, 0.5])
    elif scenario == "interactions":
        both_high = 0.35 * 0.65
        z = np.array([0.0, 1.2, 0.8, 2.0]), np.repeat([1 - both_high, both_high], 2) / 2
    elif scenario == "nonlinear":
        z = nodes, masses / 2
    elif scenario == "proportional_hazards":
        nodes, masses = np.polynomial.hermite_e.hermegauss(40)
        z = u = nodes, masses / masses.sum()
    grid = [axis.ravel() for axis in np.meshgrid(z[0], u[0], v[0], indexing="ij")]
    return grid[0], grid[1], grid[2], np.einsum("i,j,k", z[1], u[1], v[1]).ravel()


@functools.lru_cache(maxsize=32)
def _kinds(scenario: str, dependence: float) -> pd.DataFrame:
    """Tabulate the kinds of people, with their shares of the population and their event rates."""
    z, u, v, masses = _population(scenario)
    rates, entry_rates = _rates(scenario, z, u, v, dependence)
    if scenario == "entry_affects_event":
        nodes, widths = np.polynomial.legendre.leggauss(20)
        entries = (nodes + 1) * _LAST_ENTRY / 2
        entry_rates = entry_rates[:, None]
        density = entry_rates * np.exp(-entry_rates * (_LAST_ENTRY - entries))
        chances = np.hstack(
            [np.exp(-entry_rates * _LAST_ENTRY), density * widths * _LAST_ENTRY / 2]
        )
        rates = np.outer(rates, np.exp(0.3 * np.append(0.0, entries))).ravel()
        masses = (masses[:, None] * chances).ravel()
        z = z.repeat(chances.shape[1])
    kinds = {"z": z, "share": masses, "rate": rates}
    if scenario == "exposure":
        kinds = {"x": v, **kinds}
    if scenario == "competing_risks":
        kinds |= {"rate_1": _first_cause_rate(u), "rate_2": rates - _first_cause_rate(u)}
    return pd.DataFrame(kinds)


@functools.lru_cache(maxsize=32)
def _true_survival(scenario: str, dependence: float) -> Mixture:
    kinds = _kinds(scenario, dependence)
    rates = kinds["rate"].to_numpy()
    masses = kinds["share"].to_numpy()
    if len(rates) > _N_RATES:
        bins = np.unique((rates * _N_RATES / rates.max()).astype(np.intp), return_inverse=True)[1]
        merged = np.bincount(bins, masses).astype(np.float64)
        rates = np.bincount(bins, masses * rates) / merged
        masses = merged
    return Mixture(rates, masses)


def _fading_survival(times: Floats) -> Floats:
    """Mix the early rates, whose logarithm is normal, and go on at the common one."""
    nodes, masses = np.polynomial.hermite_e.hermegauss(40)
    early = Mixture(_FADED_RATE * np.exp(np.hypot(0.3, 0.8) * nodes), masses / masses.sum())
    since = np.maximum(times - _FADES_AT, 0)
    return early(np.minimum(times, _FADES_AT)) * np.exp(-_FADED_RATE * since)


@functools.cache
def _true_incidence() -> dict[Any, Callable[[Floats], Floats]]:
    z, u, v, masses = _population("competing_risks")
    rates = _rates("competing_risks", z, u, v)[0]
    first = _first_cause_rate(u) / rates
    return {
        cause: functools.partial(_incidence, Mixture(rates, masses * share))
        for cause, share in {1: first, 2: 1 - first}.items()
    }


def _incidence(destined: Mixture, times: Floats) -> Floats:
    """Subtract those still event-free from all who are destined for a cause."""
    return destined.masses.sum() - destined(times)
