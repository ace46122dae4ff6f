"""
A whole cohort paper
====================

Do high free light chains go with earlier death? We answer as a paper would: with multiple
imputation, and a report to hand to a reviewer.

The people and their deaths are real: the Olmsted County study of
:ref:`Dispenzieri et al. <dispenzieri>`, on the time since the blood sample. Their entry times, two
proxies and the missing values are simulated. So we know the truth, which is what the whole cohort
shows.
"""

# %%
# Imposing delayed entry
# ----------------------
# We hide age, and let it play the hidden factor. Older people enter later, and whoever dies first
# is never seen. With your own data, skip this step.
import numpy as np
import pandas as pd

import sklearn_proxtrunc as pt

source, outcome = pt.datasets.load_flchain()
years = outcome["time"] - outcome["entry"]
chains = np.where(source["flc_group"] >= 8, "high", "normal")
people = source[["age", "sex"]].assign(
    chains=pd.Categorical(chains, ["normal", "high"]),
    decile=source["flc_group"],
)
followed = pt.make_outcome(entry=0, time=years, event=outcome["event"])
cohort = pt.datasets.make_plasmode(
    6000, X=people[years > 0], y=followed[years > 0], hidden="age", last_entry=6, random_state=0
)
y = cohort.y
unrecorded = np.random.default_rng(1).random(len(y)) < 0.1 + 0.2 * y["event"]
df = cohort.X.assign(w2=cohort.X["w2"].mask(unrecorded))

# %%
# Missing values and roles
# ------------------------
# ``w1`` reflects age and does not itself cause death, so it is a **truncation proxy**. ``w2``
# reflects age and has no bearing on entry, so it is an **event proxy**. Sex and the light chains
# may act on both, so they are **covariates**. The imputations stand in for the data frame from here
# on. Five keep this example quick; a paper should use the default of twenty.
X = pt.impute(df, y, n_imputations=5, random_state=0)
roles = {"truncation_proxies": "w1", "event_proxies": "w2", "covariates": ["chains", "sex"]}
peb = pt.PEBEstimator(**roles)

# %%
# The report
# ----------
# One call gives each answer with its envelope and verdict. The page also has the follow-up,
# Table 1, the curves, the checks, the sensitivity, and a methods paragraph. Over many draws from
# these people, the correction removes the bias in survival, and most of that in the hazard ratio;
# see :doc:`/validation`.
estimands = {
    "Survival": pt.SurvivalProbability([4, 8]),
    "Hazard ratios": pt.HazardRatio(formula="chains + sex", horizon=10),
}
labels = {"chains": "Light chains", "sex": "Sex", ("sex", "F"): "female", ("sex", "M"): "male"}
report = pt.report(
    peb, X, y, estimands, by="chains", labels=labels, time_unit="years", random_state=0
)
report.save("report.html")
print(report, end="\n\n")
for name, estimand in estimands.items():
    print(f"True {name.lower()}: {cohort.truth(estimand).round(3)}")

# %%
# Going further
# -------------
# Every analysis is also a function of its own, and :doc:`/reporting` shows how to export any
# result. Here a spline shows how the hazard changes over the whole range of the light chains.
spline = "sex + cr(decile, df=3, constraints='center')"
cox = pt.PopulationCoxRegressor(peb, formula=spline, horizon=10)
cox.fit(X, y).plot_effect("decile").ax_.set_xlabel("Decile of the free light chains")
