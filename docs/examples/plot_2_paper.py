"""
A whole cohort paper
====================

Do high free light chains go with earlier death? We answer as a paper would, with multiple
imputation, Table 1, curves, hazard ratios, how far to trust them, and tables to export.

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
from functools import partial
from pathlib import Path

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
draw = partial(
    pt.datasets.make_plasmode,
    X=people[years > 0],
    y=followed[years > 0],
    hidden="age",
    last_entry=6,
)

cohort = draw(6000, random_state=0)
y = cohort.y
unrecorded = np.random.default_rng(1).random(len(y)) < 0.1 + 0.2 * y["event"]
df = cohort.X.assign(w2=cohort.X["w2"].mask(unrecorded))

# %%
# Missing values, roles and checks
# --------------------------------
# ``w1`` reflects age and does not itself cause death, so it is a **truncation proxy**. ``w2``
# reflects age and has no bearing on entry, so it is an **event proxy**. Sex and the light chains
# may act on both, so they are **covariates**. The imputations stand in for the data frame from here
# on. Five keep this example quick; a paper should use the default of twenty.
X = pt.impute(df, y, n_imputations=5, random_state=0)
print(X, "\n")

roles = {"truncation_proxies": "w1", "event_proxies": "w2", "covariates": ["chains", "sex"]}
peb = pt.PEBEstimator(**roles, bridge=pt.SieveBridgeRegressor())
print(pt.check_assumptions(peb, X, y), "\n")

# %%
# Table 1 and the curves
# ----------------------
# Those who were seen are younger than the population, which shows in ``w1``, and fewer of them have
# high light chains. So product-limit's curve is too high.
baseline = pt.format_table(pt.describe_population(peb, X, y))
print(baseline.to_string(index=False), "\n")

times = np.linspace(0, 12, 13)
curves = pt.plot_survival({"Corrected": peb, "Usual": pt.PLEstimator()}, X, y, times=times)
curves.ax_.plot(times, cohort.truth(pt.SurvivalProbability(times)), "k--", label="Truth")
curves.ax_.set(xlabel="Years since the blood sample", ylim=(0.6, 1.005))
curves.ax_.legend(frameon=False)

# %%
# Hazard ratios, and how far to trust them
# ----------------------------------------
# ``robustness`` sets the corrected model beside the usual one, and gives each ratio an envelope:
# a range that allows for some failures of the assumptions. Its last sentences are for the paper.
ratio = pt.HazardRatio(formula="chains + sex", horizon=10)
trust = pt.robustness(peb, X, y, ratio)
print(trust, f"\n\nThe true ratios are {cohort.truth(ratio).round(2)}.\n")
trust.plot()

# %%
# A spline shows how the hazard changes over the whole range of the light chains.
spline = "sex + cr(decile, df=3, constraints='center')"
cox = pt.PopulationCoxRegressor(peb, formula=spline, horizon=10).fit(X, y)
ratios = pt.format_table(cox)
print(ratios.to_string(index=False), "\n")
cox.plot_effect("decile").ax_.set_xlabel("Decile of the free light chains")

# %%
# Tables for the journal
# ----------------------
# :doc:`/tables` has the recipes for LaTeX, Excel and Word.
Path("tables").mkdir(exist_ok=True)
for name, table in {
    "baseline": baseline,
    "ratios": ratios,
    "trust": pt.format_table(trust),
}.items():
    table.to_html(f"tables/{name}.html", index=False)

# %%
# One draw among many
# -------------------
# In any one draw of the entry times, either method may land nearer the truth by luck. So we repeat
# the draw 40 times, with no missing values. The correction removes the bias in survival. It does
# much less for this hazard ratio, where what it gains in bias it loses in noise.
at = pt.SurvivalProbability(8)
estimators = {"Usual": pt.PLEstimator(), "Corrected": peb}
estimands = {"Survival at 8 years": at, "Log hazard ratio": ratio}
study = pt.run_study(
    estimators, estimands, scenarios={"flchain": draw}, sample_sizes=6000, n_runs=40, n_replicates=0
)
spread = study.summary().query("term != 'sex=M'")
this_draw = []
for estimator in estimators.values():
    this_draw.append(pt.bootstrap(estimator, X, y, at, refit=False).estimate)
    this_draw.append(np.log(pt.bootstrap(estimator, X, y, ratio, refit=False).estimate[0]))
spread["error_in_this_draw"] = this_draw - spread["truth"]
columns = ["estimator", "estimand", "error_in_this_draw", "bias", "sd", "rmse"]
print(spread[columns].round(3).to_string(index=False))
