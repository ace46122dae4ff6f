"""
Groups and competing events
===========================

Most papers compare groups, and in ageing cohorts one event often prevents another. Both cohorts
here are simulated.
"""

# %%
# Differences, ratios and a test
# ------------------------------
# Each group is fitted alone, and all are conditional on the same age. The contrasts describe the
# groups. They are not the effect of a treatment.
import matplotlib.pyplot as plt
import numpy as np

import sklearn_proxtrunc as pt

cohort = pt.datasets.make_ageing_cohort(6000, random_state=0)
X, y = cohort.X.assign(genotype=np.where(cohort.X["apoe"], "carrier", "other")), cohort.y
habits = ["education", "heavy_drinker_exam1", "heavy_drinker_exam3", "smoker"]
peb = pt.PEBEstimator(truncation_proxies="grip", event_proxies=habits, covariates="sbp")
groups = pt.compare_groups(peb, X, y, pt.SurvivalProbability([80, 85, 90]), by="genotype")
print(groups.difference("carrier", "other"), "\n")
print(groups.ratio("carrier", "other"), "\n")
print(groups.test_equal())

# %%
# Could the difference be an artefact of truncation? Suppose that the method is right for the
# others, and wrong for the carriers. The tipping point is the factor on the carriers' hazard before
# entry that would erase the difference at 85.
by_factor = pt.sensitivity(
    peb, X, y, pt.SurvivalProbability(85), by="genotype", factors=[0.5, 0.75, 1, 1.5, 2]
)
difference = by_factor.difference("carrier", "other", vary="first")
print(f"Tipping point: {difference.tipping_point(0):.2f}")
difference.plot().ax_.axhline(0, color="black", linestyle=":")

# %%
# Competing events
# ----------------
# With ``make_outcome(..., cause=...)``, ``event`` is true for an event of any cause, and
# :class:`~sklearn_proxtrunc.CumulativeIncidence` asks for one of them. Here frailty drives cause 1
# alone, so that is the cause which product-limit (the Aalen-Johansen estimator) understates.
cohort = pt.datasets.make_cohort(5000, scenario="competing_risks", random_state=0)
estimators = {
    "PQB": pt.PQBEstimator(truncation_proxies="w1", event_proxies="w2", covariates="z"),
    "Aalen-Johansen": pt.PLEstimator(),
}
times = np.linspace(0, 2, 21)
figure, axes = plt.subplots(1, 2, figsize=(10, 4.6), layout="constrained")
for cause, ax in zip((1, 2), axes, strict=True):
    truth = cohort.truth(pt.CumulativeIncidence(times, cause))
    ax.plot(times, truth, "k--", linewidth=1, label="Truth")
    pt.plot_survival(estimators, cohort.X, cohort.y, cause=cause, times=times, ax=ax)
    ax.set(ylim=(0, 0.55), xticks=[0, 0.5, 1, 1.5, 2])
