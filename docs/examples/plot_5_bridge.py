"""
Choosing a bridge in a pipeline
===============================

The default bridge is log-linear, which is right when hazards add up. In this simulated cohort a
covariate acts through its square. The form check notices, and a search finds a better bridge.
"""

# %%
# The check names the trouble
# ---------------------------
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

import sklearn_proxtrunc as pt

cohort = pt.datasets.make_cohort(3000, scenario="nonlinear", random_state=0)
X, y = cohort.X.copy(), cohort.y
X.loc[::50, "w1"] = None  # a few missing values, for the pipeline to fill

peb = pt.PEBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z")
pipeline = Pipeline([("impute", SimpleImputer()), ("peb", peb)]).set_output(transform="pandas")
print(pt.check_assumptions(pipeline, X, y))

# %%
# A search scores the candidates
# ------------------------------
# ``score`` measures how nearly a bridge solves its equation on held-out rows. It is at most 0, and
# higher is better.
bridges = {"linear": pt.BridgeProcessRegressor(), "sieve": pt.SieveBridgeRegressor()}
search = GridSearchCV(pipeline, {"peb__bridge": list(bridges.values())}).fit(X, y)
for name, score in zip(bridges, search.cv_results_["mean_test_score"], strict=True):
    print(f"{name}: {score:.4f}")

# %%
# The choice beside the truth
# ---------------------------
# A fitted search goes wherever an estimator does. The linear bridge still warns, so its markers
# are hollow.
at = pt.SurvivalProbability([0.5, 1, 1.5])
result = pt.compare({"linear": pipeline, "chosen": search}, X, y, at, refit=False)
ax = result.plot().ax_
ax.hlines(cohort.truth(at), [-0.3, 0.7, 1.7], [0.3, 1.3, 2.3], "black", ":", label="truth")
ax.legend(frameon=False)

# %%
# Does anyone carry too much weight?
# ----------------------------------
# A flexible bridge can lean on a few subjects. Here each entrant's weight is on the left, and on
# the right is the share of each estimate that the heaviest subject supplies.
pt.plot_weights(search)
