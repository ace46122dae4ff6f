"""A simulated stand-in for the paper's application, whose data are not public."""

import functools

import numpy as np
from scipy.special import expit, roots_genlaguerre, roots_hermitenorm

from .._utils.parallel import RandomState
from .._utils.typing import Floats
from ._curves import Mixture
from ._simulated import Draws, SimulatedCohort, enrol

_FIRST_ENTRY = 71.3
_ENTRY_RANGE = 12.0
_FRAILTY_SHAPE = 3.0  # a gamma distribution with mean 1
_APOE_SHARE = 0.206
_SBP_MEAN = 149.63
_SBP_SD = 22.0
_AGEING = 0.1  # the Gompertz slope, per year

# Each binary event proxy's intercept and slope on frailty, on the logit scale.
_HABITS = {
    "education": (-0.06, -1.6),
    "heavy_drinker_exam1": (-3.15, 1.35),
    "heavy_drinker_exam3": (-2.75, 1.35),
    "smoker": (-0.37, 1.6),
}


def make_ageing_cohort(
    n_samples: int = 1930, *, random_state: RandomState = None
) -> SimulatedCohort:
    """Simulate an ageing cohort shaped like the application of Wang, Ying and Xu.

    People enter from age 71.3 and about 18% are censored. Unmeasured frailty brings
    both later entry and an earlier event. The columns' distributions follow the paper's
    summary of the Honolulu Asia Aging Study, but all effects are invented: it says
    nothing about that study. True values are conditional on reaching 71.3.

    Parameters
    ----------
    n_samples : int, default=1930
        The number of subjects left after truncation.
    random_state : int, RandomState or Generator, default=None
        The source of randomness.

    Returns
    -------
    SimulatedCohort
        Its ``X`` has the truncation proxy ``grip`` (already a residual on age); the event
        proxies ``education``, ``heavy_drinker_exam1``, ``heavy_drinker_exam3`` and
        ``smoker``; and the covariates ``apoe``, ``sbp`` and ``heart_rate``.

    See Also
    --------
    make_cohort : The paper's simulation, and variations.

    References
    ----------
    The columns follow the application of :ref:`Wang, Ying and Xu <wang>`.

    Examples
    --------
    >>> import sklearn_proxtrunc as pt
    >>> cohort = pt.datasets.make_ageing_cohort(random_state=0)
    >>> cohort.X.shape
    (1930, 8)
    >>> cohort.truth(pt.SurvivalProbability([80, 90])).round(2)
    array([0.61, 0.17])
    """
    return enrol(_draw, _true_survival(), n_samples, random_state)


def _event_rate(frailty: Floats, apoe: Floats, sbp: Floats) -> Floats:
    """The hazard at the first entry age."""
    return (
        0.006 + 0.026 * frailty + 0.008 * apoe + 0.003 * np.exp((sbp - _SBP_MEAN) / (3 * _SBP_SD))
    )


def _gompertz(ages: Floats) -> Floats:
    return np.expm1(_AGEING * np.clip(ages - _FIRST_ENTRY, 0, 200)) / _AGEING


def _draw(rng: np.random.Generator, n: int) -> Draws:
    frailty = rng.gamma(_FRAILTY_SHAPE, 1 / _FRAILTY_SHAPE, n)
    apoe = (rng.random(n) < _APOE_SHARE).astype(np.float64)
    sbp = rng.normal(_SBP_MEAN, _SBP_SD, n)
    waiting = rng.exponential(1 / _event_rate(frailty, apoe, sbp))
    # Entry has an additive hazard on reversed time, so that the log-linear bridge exists.
    before_last = rng.exponential(1 / (0.03 + 0.15 * frailty + 0.02 * apoe))
    return {
        "grip": -7.5 * (frailty - 0.868) + rng.normal(0, 4.23, n),
        **{
            name: (rng.random(n) < expit(intercept + slope * frailty)).astype(np.float64)
            for name, (intercept, slope) in _HABITS.items()
        },
        "apoe": apoe,
        "sbp": sbp,
        "heart_rate": rng.normal(31.17 + 0.45 * frailty, 4.68),
        "latent": frailty,
        "entry": _FIRST_ENTRY + np.maximum(_ENTRY_RANGE - before_last, 0),
        "event_time": _FIRST_ENTRY + np.log1p(_AGEING * waiting) / _AGEING,
        "follow_up": 28.5 * rng.weibull(1.5, n),
    }


@functools.cache
def _true_survival() -> Mixture:
    gamma, gamma_masses = roots_genlaguerre(60, _FRAILTY_SHAPE - 1)
    normal, normal_masses = roots_hermitenorm(12)
    grid = np.meshgrid(
        gamma / _FRAILTY_SHAPE, [0.0, 1.0], _SBP_MEAN + _SBP_SD * normal, indexing="ij"
    )
    masses = np.einsum("i,j,k", gamma_masses, [1 - _APOE_SHARE, _APOE_SHARE], normal_masses).ravel()
    return Mixture(_event_rate(*grid).ravel(), masses / masses.sum(), _gompertz)
