"""
Learners compared
=================

The *bridge* is the model that corrects for delayed entry, and a *learner* fits it. In this
simulated cohort the covariates act through interactions, which the usual learners cannot follow.
We plug in two scikit-learn regressors, and let a search choose without knowing the truth.
"""

# %%
# The candidates
# --------------
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_proxtrunc as pt

cohort = pt.datasets.make_cohort(5000, scenario="interactions", random_state=0)
X, y = cohort.X, cohort.y
roles = {
    "truncation_proxies": "w1",
    "event_proxies": "w2",
    "covariates": ["z", "z1", "z2", "z3", "z4", "z5"],
}
neighbours = make_pipeline(StandardScaler(), KNeighborsRegressor(60))
bridges = {
    "Linear": pt.BridgeProcessRegressor(),
    "Splines": pt.SieveBridgeRegressor(),
    "Neighbours": pt.LearnedBridgeRegressor(neighbours),
    "Boosting": pt.LearnedBridgeRegressor(),
}

# %%
# A search scores them
# --------------------
# ``score`` measures how nearly a bridge solves its equation on held-out rows. It is at most 0, and
# higher is better. It tells the regressors from the usual learners, but barely from each other.
grid = {"bridge": list(bridges.values())}
search = GridSearchCV(pt.PEBEstimator(**roles), grid, cv=3).fit(X, y)
for name, score in zip(bridges, search.cv_results_["mean_test_score"], strict=True):
    print(f"{name}: {score:.4f}")

# %%
# Their estimates beside the truth
# --------------------------------
# A hollow marker carries a warning. An interval shows only the noise, and not the bias of a learner
# that has missed part of the covariates' effect.
estimators = {name: pt.PEBEstimator(**roles, bridge=bridge) for name, bridge in bridges.items()}
at = pt.SurvivalProbability([0.5, 1, 1.5])
ax = pt.compare(estimators, X, y, at).plot().ax_
ax.hlines(cohort.truth(at), [-0.4, 0.6, 1.6], [0.4, 1.4, 2.4], "black", ":", label="Truth")
ax.legend(frameon=False)

# %%
# Does anyone carry too much weight?
# ----------------------------------
# A flexible bridge can lean on a few subjects. A fitted search goes wherever an estimator does.
# Each entrant's weight is on the left, and on the right is the share of each estimate that the
# heaviest subject supplies.
pt.plot_weights(search)
