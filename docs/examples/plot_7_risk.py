"""
Tune, test and calibrate a risk model
=====================================

Who will be alive in eight years? The people and their deaths are real: the Olmsted County study of
:ref:`Dispenzieri et al. <dispenzieri>`. Their entry times and two proxies are simulated, so we can
also see how each model does in the whole study, with nobody missing.
"""

# %%
# Two cohorts with delayed entry
# ------------------------------
# We split the people in two, and hide their age. Older people enter later, and whoever dies first
# is never seen.
import numpy as np
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, GroupKFold, train_test_split

import sklearn_proxtrunc as pt

source, outcome = pt.datasets.load_flchain()
years = outcome["time"] - outcome["entry"]
people = source[["age", "sex"]].join(np.log(source[["kappa", "lambda"]]))[years > 0]
followed = pt.make_outcome(entry=0, time=years, event=outcome["event"])[years > 0]
X_train, X_test, y_train, y_test = train_test_split(people, followed, test_size=0.5, random_state=0)
train, test = (
    pt.datasets.make_plasmode(3500, X=X, y=y, hidden="age", last_entry=6, random_state=seed)
    for seed, (X, y) in enumerate([(X_train, y_train), (X_test, y_test)])
)

# %%
# Tune
# ----
# The search scores each candidate by its held-out log-likelihood. A simulated cohort can draw one
# person twice, so the folds keep such copies together. The correction then sets the level of risk.
predictors = ["sex", "kappa", "lambda"]
boosting = pt.PopulationHazardRegressor(predictors=predictors, n_cells=5, horizon=10)
grid = {"regressor__max_depth": [1, 3], "regressor__max_iter": [30, 100]}
person = train.X.groupby(predictors, observed=True).ngroup()
search = GridSearchCV(boosting, grid, cv=GroupKFold(3)).fit(train.X, train.y, groups=person)
print(search.best_params_)

roles = {"truncation_proxies": "w1", "event_proxies": "w2", "covariates": predictors}
peb = pt.PEBEstimator(**roles)
models = {}
for name, estimator in {
    "Ignoring entry": pt.KMEstimator(),
    "Usual": None,
    "Corrected": peb,
}.items():
    model = clone(search.best_estimator_).set_params(estimator=estimator)
    models[name] = model.fit(train.X, train.y)

# %%
# Test and calibrate
# ------------------
# The models rank people alike, and differ in their level.
scores = pt.score_predictions(peb, test.X, test.y, models, times=8)
print(pt.format_table(scores, digits=3).drop(columns="Brier skill (95% CI)").to_string(index=False))
scores.plot()

# %%
# Was that right?
# ---------------
# The test half of the study has no delayed entry, so there the usual scores are the truth. The
# models do not read the proxies, but they expect the columns that they were fitted with.
#
# Ignoring entry put survival 0.06 too high, and both other models are within 0.01. The test cohort
# above was an unlucky draw, in which too few died, so its intervals miss the true level. That
# happens in about one draw of 15.
everyone = X_test.assign(w1=0.0, w2=0.0)[train.X.columns]
truth = pt.score_predictions(pt.PLEstimator(), everyone, y_test, models, times=8)
print(truth.summary().pivot(index="model", columns="metric", values="estimate").round(3))
