"""Survival analysis under dependent left truncation, as scikit-learn estimators."""

from . import datasets
from ._analyses import score_predictions as _score_predictions
from ._analyses.bootstrap import BootstrapResult, bootstrap
from ._analyses.check_assumptions import AssumptionResult, check_assumptions
from ._analyses.check_bridge_learner import check_bridge_learner
from ._analyses.compare import ComparisonResult, compare, compare_groups
from ._analyses.conditional_kendall_tau import KendallResult, conditional_kendall_tau
from ._analyses.describe_population import describe_population
from ._analyses.format_table import format_table
from ._analyses.logrank_test import logrank_test
from ._analyses.plot_bridge import plot_bridge, plot_weights
from ._analyses.plot_survival import plot_survival
from ._analyses.report.report import Report, report
from ._analyses.robustness import robustness
from ._analyses.robustness_result import RobustnessResult
from ._analyses.score_predictions import make_risk_scorer, score_predictions
from ._analyses.score_result import ScoreResult
from ._analyses.sensitivity import sensitivity
from ._analyses.sensitivity_result import SensitivityResult
from ._bridges.cox import CoxBridgeRegressor
from ._bridges.learned import LearnedBridgeRegressor
from ._bridges.process import BridgeProcessRegressor
from ._bridges.sieve import SieveBridgeRegressor
from ._core.estimands import (
    CumulativeIncidence,
    Expectation,
    Quantile,
    RestrictedMean,
    SurvivalProbability,
)
from ._data.cohort import numbers_at_risk
from ._data.outcome import make_outcome
from ._diagnostics import table as _diagnostics_table
from ._displays.bridge import BridgeDisplay, WeightsDisplay
from ._displays.calibration import CalibrationDisplay
from ._displays.comparison import ComparisonDisplay, SensitivityDisplay
from ._displays.forest import AssumptionDisplay, EffectDisplay, ForestDisplay
from ._displays.imputation import ImputationDisplay
from ._displays.study import StudyDisplay
from ._displays.survival import SurvivalDisplay
from ._estimators import survival_function as _survival_function
from ._estimators.entry_cox import EntryCoxEstimator
from ._estimators.peb.estimator import PEBEstimator
from ._estimators.product_limit import KMEstimator, NaiveEstimator, PLEstimator
from ._estimators.residualizer import Residualizer
from ._estimators.weighting.estimators import IPQWEstimator, PQBEstimator
from ._imputation.imputations import Imputations
from ._imputation.impute import impute
from ._inference.difference import Difference
from ._regression.hazard_ratio import HazardRatio
from ._regression.hazard_regressor import PopulationHazardRegressor
from ._regression.regressor import PopulationCoxRegressor
from ._storage import format_1 as _format_1
from ._storage import stored as _stored
from ._study.result import StudyResult
from ._study.runner import run_study
from ._survival import follow_up as _follow_up
from ._survival.censoring_weighter import CensoringWeighter
from ._utils.concerns import AssumptionWarning, PositivityWarning, WeakProxyWarning
from ._utils.version import __version__ as __version__
from ._utils.wald import WaldResult

__all__ = [
    "AssumptionDisplay",
    "AssumptionResult",
    "AssumptionWarning",
    "BootstrapResult",
    "BridgeDisplay",
    "BridgeProcessRegressor",
    "CalibrationDisplay",
    "CensoringWeighter",
    "ComparisonDisplay",
    "ComparisonResult",
    "CoxBridgeRegressor",
    "CumulativeIncidence",
    "Difference",
    "EffectDisplay",
    "EntryCoxEstimator",
    "Expectation",
    "ForestDisplay",
    "HazardRatio",
    "IPQWEstimator",
    "ImputationDisplay",
    "Imputations",
    "KMEstimator",
    "KendallResult",
    "LearnedBridgeRegressor",
    "NaiveEstimator",
    "PEBEstimator",
    "PLEstimator",
    "PQBEstimator",
    "PopulationCoxRegressor",
    "PopulationHazardRegressor",
    "PositivityWarning",
    "Quantile",
    "Report",
    "Residualizer",
    "RestrictedMean",
    "RobustnessResult",
    "ScoreResult",
    "SensitivityDisplay",
    "SensitivityResult",
    "SieveBridgeRegressor",
    "StudyDisplay",
    "StudyResult",
    "SurvivalDisplay",
    "SurvivalProbability",
    "WaldResult",
    "WeakProxyWarning",
    "WeightsDisplay",
    "bootstrap",
    "check_assumptions",
    "check_bridge_learner",
    "compare",
    "compare_groups",
    "conditional_kendall_tau",
    "datasets",
    "describe_population",
    "format_table",
    "impute",
    "logrank_test",
    "make_outcome",
    "make_risk_scorer",
    "numbers_at_risk",
    "plot_bridge",
    "plot_survival",
    "plot_weights",
    "report",
    "robustness",
    "run_study",
    "score_predictions",
    "sensitivity",
]

# Users are handed objects of these classes and may store them, so pickles need lasting names.
_Diagnostics = _diagnostics_table.Diagnostics
_FollowUp = _follow_up.FollowUp
_RiskScorer = _score_predictions.RiskScorer
_SurvivalFunction = _survival_function.SurvivalFunction
_stored.publish(globals())
_format_1.register_old_names(globals())
