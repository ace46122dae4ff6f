"""
A simulation study
==================

One cohort can be lucky. :func:`~sklearn_proxtrunc.run_study` measures bias, error and coverage over
many simulated ones, and gives every estimator the same cohorts.
"""

# %%
# Three estimators in three scenarios
# -----------------------------------
# The first scenario is the paper's. In the second, nobody is followed for long. In the third, entry
# itself changes the hazard, which breaks the assumption behind every estimator here.
import sklearn_proxtrunc as pt

roles = {"truncation_proxies": "w1", "event_proxies": "w2", "covariates": "z"}
study = pt.run_study(
    {"PQB": pt.PQBEstimator(**roles), "PEB": pt.PEBEstimator(**roles), "PL": pt.PLEstimator()},
    pt.SurvivalProbability(1),
    scenarios=["paper", "short_follow_up", "entry_affects_event"],
    sample_sizes=2000,
    n_runs=60,
    refit=False,
)
study.plot()

# %%
# Did the wrong answers warn?
# ---------------------------
# ``n_warned`` counts the runs, of 60, that raised a warning. PQB always knows when follow-up is too
# short. In the third scenario PQB and PEB agree and are both wrong, and at this size the entry
# check notices in only about half the cohorts. PL is a baseline, and never raises
# ``AssumptionWarning``.
columns = ["scenario", "estimator", "bias", "rmse", "coverage", "n_warned"]
print(study.summary()[columns].round(3).to_string(index=False))
