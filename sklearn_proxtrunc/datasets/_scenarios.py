"""The paper's simulation, and variations that each break one of its conditions."""

import functools

import numpy as np
from scipy.stats import norm

from .._utils.parallel import RandomState
from .._utils.typing import Floats
from .._utils.validation import check_option
from ._simulated import Draws, Mixture, SimulatedCohort, enrol

SCENARIOS = (
    "paper",
    "weak_proxies",
    "entry_grid",
    "short_follow_up",
    "censoring_by_z",
    "nonlinear",
)

_LAST_ENTRY = 2.0
_MEAN, _SD = 0.6, 0.45


def make_cohort(
    n_samples: int = 1000, *, scenario: str = "paper", random_state: RandomState = None
) -> SimulatedCohort:
    """Simulate a cohort in which a latent factor drives both entry and the event.

    Parameters
    ----------
    n_samples : int, default=1000
        The number of subjects left after truncation.
    scenario : str, default="paper"
        One of the following; the page on studies defines them.

        - ``"paper"``: the simulation of Wang, Ying and Xu.
        - ``"weak_proxies"``: twice the noise in both proxies.
        - ``"entry_grid"``: entry rounded down to a multiple of 0.25.
        - ``"short_follow_up"``: everyone censored at most 0.5 after entry.
        - ``"censoring_by_z"``: censoring that depends on the covariate.
        - ``"nonlinear"``: entry and event rates quadratic in the covariate.
    random_state : int, RandomState or Generator, default=None
        The source of randomness.

    Returns
    -------
    SimulatedCohort
        Its ``X`` has the truncation proxy ``w1``, the event proxy ``w2`` and the
        covariate ``z``.

    Examples
    --------
    >>> from sklearn_proxtrunc import SurvivalProbability
    >>> from sklearn_proxtrunc.datasets import make_cohort
    >>> round(make_cohort(100).truth(SurvivalProbability(1)), 7)
    0.4632137
    """
    check_option("scenario", scenario, SCENARIOS)
    survival = _true_survival(scenario == "nonlinear")
    return enrol(functools.partial(_draw, scenario), survival, n_samples, random_state)


def _event_rate(nonlinear: bool, z: Floats, u: Floats) -> Floats:
    return 0.1 + 1.5 * z**2 + 0.4 * u if nonlinear else 0.25 + 0.3 * z + 0.6 * u


def _draw(scenario: str, rng: np.random.Generator, n: int) -> Draws:
    nonlinear = scenario == "nonlinear"
    z = rng.uniform(-1, 1, n) if nonlinear else np.maximum(rng.normal(_MEAN, _SD, n), 0)
    u = np.maximum(rng.normal(_MEAN, _SD, n), 0)
    noise = rng.normal(0, 0.5 if scenario == "weak_proxies" else 0.25, (2, n))
    event_time = rng.exponential(1 / _event_rate(nonlinear, z, u))
    entry_rate = 0.05 + 1.5 * z**2 + 0.6 * u if nonlinear else 0.1 + 0.25 * z + u
    entry = np.maximum(_LAST_ENTRY - rng.exponential(1 / entry_rate), 0)
    follow_up = 2 * rng.weibull(2, n)
    if scenario == "entry_grid":
        entry = np.floor(entry / 0.25) * 0.25
    elif scenario == "short_follow_up":
        follow_up = np.minimum(follow_up, 0.5)
    elif scenario == "censoring_by_z":
        follow_up = rng.exponential(1 / (0.1 * np.exp(1.8 * z)))
    return {
        "w1": 1.4 + (0 if nonlinear else 0.3 * z) - 0.9 * u + noise[0],
        "w2": 0.6 - (0 if nonlinear else 0.2 * z) + 0.5 * u + noise[1],
        "z": z,
        "latent": u,
        "entry": entry,
        "event_time": event_time,
        "follow_up": follow_up,
    }


@functools.cache
def _true_survival(nonlinear: bool) -> Mixture:
    nodes, masses = np.polynomial.legendre.leggauss(40)
    half = (_MEAN + 8 * _SD) / 2
    positive = half * (nodes + 1)
    u = np.append(0.0, positive)
    u_masses = np.append(norm.cdf(0, _MEAN, _SD), half * masses * norm.pdf(positive, _MEAN, _SD))
    z, z_masses = (nodes, masses / 2) if nonlinear else (u, u_masses)
    return Mixture(
        _event_rate(nonlinear, z[:, None], u).ravel(), np.outer(z_masses, u_masses).ravel()
    )
