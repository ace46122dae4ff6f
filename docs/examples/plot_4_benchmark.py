"""
A benchmark on real people
==========================

Which estimator works on people like yours? We take real patients from the Worcester Heart Attack
Study, which scikit-survival ships, and simulate their entry times. Then we set an estimator from
another package beside ours.
"""

# %%
# An outside estimator
# --------------------
# Anything with ``fit`` and ``survival_function_`` can take part. This one is scikit-survival's
# Kaplan-Meier curve with delayed entry.
from functools import partial

from sklearn.base import BaseEstimator
from sksurv.datasets import load_whas500
from sksurv.functions import StepFunction
from sksurv.nonparametric import kaplan_meier_estimator

import sklearn_proxtrunc as pt


class TheirCurve(BaseEstimator):
    def fit(self, X, y):
        times, survival = kaplan_meier_estimator(y["event"], y["time"], time_enter=y["entry"])
        self.survival_function_ = StepFunction(times, survival)
        return self


roles = {"truncation_proxies": "w1", "event_proxies": "w2", "covariates": "gender"}
estimators = {
    "scikit-survival": TheirCurve(),
    "PEB, linear": pt.PEBEstimator(**roles, bridge=pt.BridgeProcessRegressor()),
    "PEB, splines": pt.PEBEstimator(**roles),
}

# %%
# The scenarios
# -------------
# Age is hidden, and older patients enter later. Two made-up proxies reflect it, well in one
# scenario and poorly in the other. The truth is the whole study's survival at three years.
X, y = load_whas500()
patients = partial(pt.datasets.make_plasmode, X=X, y=y, hidden="age", last_entry=365)
scenarios = {
    "good proxies": partial(patients, proxy_noise=0.6),
    "poor proxies": partial(patients, proxy_noise=2),
}
study = pt.run_study(
    estimators,
    pt.SurvivalProbability(1095),
    scenarios=scenarios,
    sample_sizes=[500, 1000, 2000],
    n_runs=20,  # use hundreds for real work
    n_replicates=0,
)

# %%
# What a methods paper reports
# ----------------------------
# Every estimator saw the same cohorts, so each RMSE can be set against the baseline's in pairs.
# The outside estimator's bias does not shrink as the cohort grows.
table = study.summary(baseline="scikit-survival").query("n_samples == 2000")
columns = ["scenario", "estimator", "bias", "rmse", "rmse_ratio", "rmse_ratio_mcse", "n_warned"]
print(table[columns].round(3).to_string(index=False))
study.plot(against="n_samples")

# %%
# What does that accuracy cost? Each line runs through the three sizes.
study.plot(against="seconds")
