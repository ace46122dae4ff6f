"""
One whole analysis: flchain
===========================

What share of people alive at 60 reach 80, and 85? The free light chain study of Olmsted County
(:ref:`Dispenzieri et al. <dispenzieri>`) enrolled residents at any age over 50, so on the age scale
its entry is delayed. We go from roles, through checks and sensitivity, to what to report.

The roles here illustrate the method. They are not a validated model of these data.
"""

# %%
# The cohort
# ----------
# We take those who entered between 60 and 80 and have a creatinine value, and the result is about
# people like them. The bridge is exponential in its columns, so long-tailed ones get a logarithm.
import warnings

import numpy as np

import sklearn_proxtrunc as pt

X, y = pt.datasets.load_flchain(min_age=60, max_age=80)
kept = X["creatinine"].notna().to_numpy() & (y["time"] > y["entry"])
X, y = X[kept].copy(), y[kept]
chains = ["kappa", "lambda"]
X[[*chains, "creatinine"]] = np.log(X[[*chains, "creatinine"]])
print(f"flchain: {len(y):,} of the {len(kept):,} who entered at 60 to 80 are analysed.\n")

# %%
# Is there a problem to solve?
# ----------------------------
# Product-limit assumes that at a given age, it does not matter when someone entered. Here it does.
plain = pt.check_assumptions(pt.PLEstimator(), X, y).summary()
print("Product-limit, for entering one SD later:")
print(plain.set_index("check")[["hazard_ratio", "ci_lower", "ci_upper", "flagged"]].round(2), "\n")

# %%
# Roles
# -----
# Suppose that the hidden factor is general ill health.
#
# - The light chains are markers of it, which we take not to cause death themselves. They drift
#   with age, so they can only be **truncation proxies**. For those, removing the drift is safe.
# - Creatinine reflects it too, and poor kidney function does harm. It is the **event proxy**, and
#   stays as measured. That assumes that age has no direct effect on it, which is our weakest link.
# - Sex may act on both, so it is a **covariate**.
#
# Entry spans 20 years and follow-up at most 14, which is too short for PQB. We use PEB.
X = pt.Residualizer(columns=chains, on="age").fit_transform(X)
peb = pt.PEBEstimator(truncation_proxies=chains, event_proxies="creatinine", covariates="sex")
checks = pt.check_assumptions(peb, X, y)
print(checks, "\n")
checks.plot()

# %%
# Nothing is flagged, but look at the last interval. It is so wide that it includes the unadjusted
# hazard ratio: the check has lost its power, and has not shown that the proxies did their job.
#
# The estimate
# ------------
at = pt.SurvivalProbability([80, 85])
estimators = {"PEB": peb, "Product-limit": pt.PLEstimator()}
result = pt.compare(estimators, X, y, at, refit=False)
print(result, "\n")
pt.plot_survival(estimators, X, y, times=np.arange(60, 91)).ax_.set_xlabel("Age")

# %%
# Part of the gap opens in the first year, when only the 60-year-olds are at risk, and so does much
# of the band. A later ``start_time`` would give up those ages for a steadier answer.
#
# Other roles
# -----------
# The data cannot choose the roles, so try the other splits that could be defended, and show them
# all. A flagged check counts against a split; an unflagged one does not prove it.
splits = {
    "chains | creatinine": {},
    "the same, with the sieve": {"bridge": pt.SieveBridgeRegressor()},
    "chains | sample year": {"event_proxies": "sample_year"},
    "no proxies": {"truncation_proxies": [], "event_proxies": []},
}
others = {name: pt.PEBEstimator(**peb.get_params() | change) for name, change in splits.items()}
with warnings.catch_warnings(action="ignore", category=pt.AssumptionWarning):  # it is in the table
    table = pt.compare(others, X, y, pt.SurvivalProbability(80), refit=False).summary()
print("Survival to 80 under other roles (truncation proxies | event proxies):")
print(table.set_index("estimator")[["estimate", "ci_lower", "ci_upper", "warning"]].round(2), "\n")

# %%
# What no check can see
# ---------------------
# PEB assumes that people who have not yet entered fare as like people in the study do. The factor
# multiplies their hazard. The tipping point is the factor that would make product-limit right.
sensitivity = pt.sensitivity(peb, X, y, pt.SurvivalProbability(80), factors=[0.6, 0.8, 1, 1.25])
tipping_point = sensitivity.tipping_point(result["Product-limit"].estimate[0])
print(sensitivity, f"\nTipping point: {tipping_point:.2f}\n")
sensitivity.plot()

# %%
# What to report
# --------------
# Give the population, the roles and why, both estimates, the checks, the other splits, and the
# sensitivity. Here the proxies suggest that product-limit is too hopeful, but do not establish it.
gap = result.difference("PEB", "Product-limit").summary().iloc[0]
report = {
    "PEB less product-limit, at 80": "{estimate:.2f} ({ci_lower:.2f} to {ci_upper:.2f})".format(
        **gap
    ),
    "Range over the roles tried": "{:.2f} to {:.2f}".format(*table["estimate"].agg(["min", "max"])),
    "Checks flagged": f"{checks.summary()['flagged'].sum()} of {len(checks.summary())}",
    "Software": f"sklearn-proxtrunc {pt.__version__}, PEB with the linear bridge",
}
for name, value in report.items():
    print(f"{name}: {value}")
