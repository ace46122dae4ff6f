"""
Why delayed entry biases a curve
================================

A cohort enrols only those who have not yet had the event. This example simulates one in which
hidden frailty makes people both enter later and die sooner, so that we can see who goes missing,
and compare each estimator with the truth.
"""

# %%
# Who goes missing
# ----------------
# The simulator reveals each subject's frailty, which a real study cannot measure. Frailer people
# enter later. So at early times, those under observation are healthier than the population, and
# the early deaths of the frail are never seen.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import sklearn_proxtrunc as pt

cohort = pt.datasets.make_cohort(10_000, random_state=0)
X, y = cohort.X, cohort.y

frailty = pd.qcut(cohort.latent, 3, labels=["low", "middle", "high"])
entered = pd.Series(y["entry"] < 0.5).groupby(frailty, observed=True).mean()
print("Share who have entered by time 0.5, by frailty:", entered.round(2).to_dict())

# %%
# Three answers
# -------------
# Kaplan-Meier ignores entry, and so counts years in which nobody enrolled could have died.
# Product-limit counts people only once they have entered, but takes them to be like those who have
# not. The proximal estimator uses two noisy measures of frailty, ``w1`` and ``w2``, to find out how
# they differ.
estimators = {
    "Kaplan-Meier": pt.KMEstimator(),
    "Product-limit": pt.PLEstimator(),
    "Proximal (PQB)": pt.PQBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z"),
}
at = pt.SurvivalProbability(1)
print(pt.compare(estimators, X, y, at))
print(f"Truth: {cohort.truth(at):.4f}")

# %%
# The problem in one picture
# --------------------------
# On the left are 40 people from a population like this one. On the right, only the proximal curve
# follows the truth.
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")

rng, level = np.random.default_rng(0), np.linspace(0, 1.6, 40)
death = rng.exponential(1 / (0.43 + 0.6 * level))
entry = np.maximum(2 - rng.exponential(1 / (0.25 + level)), 0)
seen = entry < death
left.hlines(level[seen], 0, entry[seen], "#0072B2", ":", linewidth=1, label="not yet enrolled")
left.hlines(level[seen], entry[seen], death[seen], "#0072B2", label="under observation")
left.hlines(level[~seen], 0, death[~seen], "#D55E00", label="died before entry")
left.scatter(death, level, 14, np.where(seen, "#0072B2", "#D55E00"), marker="x", linewidths=1)
left.set(
    xlim=(0, 3), ylim=(-0.05, 2.0), xlabel="Time", ylabel="Hidden frailty, low to high", yticks=[]
)
left.legend(loc="upper right", frameon=False, fontsize="small")
left.set_title("The frail enter later, or never", fontsize="medium")

times = np.linspace(0, 2.5, 51)
curve = pt.SurvivalProbability(times)
for (name, estimator), colour in zip(
    estimators.items(), ["#CC79A7", "#E69F00", "#0072B2"], strict=True
):
    right.plot(times, estimator.fit(X, y).estimate(curve), color=colour, linewidth=2, label=name)
right.plot(times, cohort.truth(curve), "k--", linewidth=1.2, label="Truth")
right.set(xlabel="Time", ylabel="Survival probability", xlim=(0, 2.5), ylim=(0, 1.02))
right.legend(frameon=False)
right.set_title("So the usual curves are too high (simulated)", fontsize="medium")
for panel in (left, right):
    panel.spines[["top", "right"]].set_visible(False)
