"""Survival analysis under dependent left truncation, as scikit-learn estimators."""

from . import datasets
from ._bridges.cox import CoxBridgeRegressor
from ._bridges.process import BridgeProcessRegressor
from ._bridges.sieve import SieveBridgeRegressor
from ._censoring.weighter import CensoringWeighter
from ._cohort import numbers_at_risk
from ._displays.bridge import BridgeDisplay
from ._displays.comparison import ComparisonDisplay
from ._displays.study import StudyDisplay
from ._displays.survival import SurvivalDisplay
from ._displays.weights import WeightsDisplay
from ._estimands import Expectation, Quantile, RestrictedMean, SurvivalProbability
from ._estimators.event_bridge import PEBEstimator
from ._estimators.product_limit import KMEstimator, NaiveEstimator, PLEstimator
from ._estimators.weighting import IPQWEstimator, PQBEstimator
from ._exceptions import PositivityWarning, WeakProxyWarning
from ._inference.bootstrap import bootstrap, compare
from ._inference.kendall import KendallResult, conditional_kendall_tau
from ._inference.results import BootstrapResult, ComparisonResult
from ._outcome import make_outcome
from ._plotting import plot_bridge, plot_survival, plot_weights
from ._preprocessing import Residualizer
from ._study.result import StudyResult
from ._study.runner import run_study
from ._testing import check_bridge_learner

__version__ = "0.1.0"

__all__ = [
    "BootstrapResult",
    "BridgeDisplay",
    "BridgeProcessRegressor",
    "CensoringWeighter",
    "ComparisonDisplay",
    "ComparisonResult",
    "CoxBridgeRegressor",
    "Expectation",
    "IPQWEstimator",
    "KMEstimator",
    "KendallResult",
    "NaiveEstimator",
    "PEBEstimator",
    "PLEstimator",
    "PQBEstimator",
    "PositivityWarning",
    "Quantile",
    "Residualizer",
    "RestrictedMean",
    "SieveBridgeRegressor",
    "StudyDisplay",
    "StudyResult",
    "SurvivalDisplay",
    "SurvivalProbability",
    "WeakProxyWarning",
    "WeightsDisplay",
    "bootstrap",
    "check_bridge_learner",
    "compare",
    "conditional_kendall_tau",
    "datasets",
    "make_outcome",
    "numbers_at_risk",
    "plot_bridge",
    "plot_survival",
    "plot_weights",
    "run_study",
]
