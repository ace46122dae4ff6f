"""
When the proxies are not good enough: flchain
=============================================

What share of people alive at 60 reach 80? The free light chain study of Olmsted County
(:ref:`Dispenzieri et al. <dispenzieri>`) enrolled residents at any age over 50, so on the age scale
its entry really is delayed. Nothing here is simulated, and nobody knows the truth.

This cohort has no good event proxy. The example shows how that looks, and what to report then.
"""

# %%
# Is there a problem to solve?
# ----------------------------
# We take those who entered between 60 and 80, and the result is about people like them.
# Product-limit assumes that at a given age, it does not matter when someone entered.
import numpy as np

import sklearn_proxtrunc as pt

X, y = pt.datasets.load_flchain(min_age=60, max_age=80)
followed = y["time"] > y["entry"]
X, y = X[followed].copy(), y[followed]
print(pt.check_assumptions(pt.PLEstimator(), X, y), "\n")

# %%
# Blood was often drawn because someone was unwell, so the first months after entry are unlike the
# rest. No proxy mends that. We leave out each person's first year, and a link remains.
plain = pt.PLEstimator(entry_lag=1)
table = pt.check_assumptions(plain, X, y).summary()
print(table[["check", "hazard_ratio", "ci_lower", "ci_upper", "verdict"]].round(2), "\n")

# %%
# Roles
# -----
# Suppose that the hidden factor is general ill health.
#
# - The light chains reflect it, and we take them not to cause death. They were measured at entry
#   and drift with age, so they can only be **truncation proxies**. The same goes for creatinine.
# - That leaves one candidate for an **event proxy**: an earlier diagnosis of monoclonal gammopathy.
#   It is rare, and says little of general health.
chains = ["kappa", "lambda"]
X[chains] = np.log(X[chains])
X = pt.Residualizer(columns=chains, on="age").fit_transform(X)
peb = pt.PEBEstimator(
    truncation_proxies=chains,
    event_proxies="mgus",
    covariates="sex",
    entry_lag=1,
)

at = pt.SurvivalProbability(80)
trust = pt.robustness(peb, X, y, at)
print(trust, "\n")
trust.plot()

# %%
# What to report
# --------------
# The proxies did not shrink the link between entry and death, so nothing shows that the corrected
# estimate is the better one. Do not try roles until one passes. Report product-limit, say that its
# assumption failed, give the envelope, and show what a departure before entry would do.
sensitivity = pt.sensitivity(plain, X, y, at, factors=[0.5, 0.75, 1, 1.5, 2])
print(sensitivity)
sensitivity.plot()
