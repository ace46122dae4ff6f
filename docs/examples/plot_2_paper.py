"""
A whole cohort paper
====================

Do high free light chains go with earlier death? We answer as a paper would: Table 1, curves, how
far to trust them, groups, hazard ratios, and the sentences to report.

The people and their deaths are real: the Olmsted County study of
:ref:`Dispenzieri et al. <dispenzieri>`, on the time since the blood sample. Their entry times and
two proxies are simulated. So we know the truth, which is what the whole cohort shows.
"""

# %%
# Imposing delayed entry
# ----------------------
# We hide age, and let it play the hidden factor. Older people, and those with high light chains,
# enter later, and whoever dies first is never seen. With your own data, skip this step.
import numpy as np
import pandas as pd
from scipy.stats import norm

import sklearn_proxtrunc as pt

source, outcome = pt.datasets.load_flchain()
years = outcome["time"] - outcome["entry"]
source, years, died = source[years > 0], years[years > 0], outcome["event"][years > 0]

rng = np.random.default_rng(0)
frailty = norm.ppf(source["age"].rank() / (len(source) + 1))
high = source["flc_group"].to_numpy() >= 8
rate = (0.05 + 0.45 * norm.cdf(frailty)) * np.where(high, 1.5, 0.8)
entry = np.maximum(6 - rng.exponential(1 / rate), 0)
everyone = pd.DataFrame(
    {
        "sex": source["sex"],
        "chains": pd.Categorical(np.where(high, "high", "normal"), ["normal", "high"]),
        "grip": rng.normal(-frailty, 0.6),
        "marker": rng.normal(frailty, 0.6),
    }
)
everyones_y = pt.make_outcome(entry=0, time=years, event=died)

seen = entry < years
X = everyone[seen]
y = pt.make_outcome(entry=entry[seen], time=years[seen], event=died[seen])
print(f"Of {len(seen):,} real people, {seen.sum():,} live to their simulated entry.\n")

# %%
# Roles, and the checks
# ---------------------
# Grip strength reflects frailty and does not itself cause death, so it is a **truncation proxy**.
# The marker reflects frailty and has no bearing on entry, so it is an **event proxy**. Sex and the
# light chains may act on both, so they are **covariates**.
peb = pt.PEBEstimator(
    truncation_proxies="grip", event_proxies="marker", covariates=["chains", "sex"]
)
checks = pt.check_assumptions(peb, X, y)
print(checks, "\n")
checks.plot()

# %%
# Age multiplies the hazard, so the default bridge has the wrong form. We follow the advice. The
# sieve fits far better, though not perfectly, which the verdict below will say.
peb.set_params(bridge=pt.SieveBridgeRegressor())

# %%
# Table 1
# -------
# Those who were seen are stronger than the population, and fewer have high light chains. In this
# draw of the entry times the correction goes a little too far, here and in all that follows. The
# :doc:`validation page </validation>` repeats such draws.
table = pt.describe_population(peb, X, y).drop(columns="std_error")
table["truth"] = [
    (everyone[column] == level).mean() if level else everyone[column].mean()
    for column, level in zip(table["column"], table["level"], strict=True)
]
print(table.round(2).to_string(index=False), "\n")

# %%
# Survival, and how far to trust it
# ---------------------------------
times = np.linspace(0, 12, 25)
truth = pt.PLEstimator().fit(None, everyones_y)
curves = pt.plot_survival({"PEB": peb, "Product-limit": pt.PLEstimator()}, X, y, times=times)
curves.ax_.plot(times, truth.estimate(pt.SurvivalProbability(times)), "k--", label="Truth")
curves.ax_.set(xlabel="Years since the blood sample", ylim=(0.6, 1.005))
curves.ax_.legend(frameon=False)

at = pt.SurvivalProbability(8)
trust = pt.robustness(peb, X, y, at)
print(trust, f"\n\nThe truth is {truth.estimate(at):.3f}.\n")
trust.plot()

# %%
# Groups
# ------
# Each group is fitted alone. Few of those with high light chains enter early, so a warning says
# that their curve rests on a handful of early deaths. The table makes the groups agree on sex.
by_group = pt.plot_survival(peb, X, y, by="chains", times=times, logrank=True)
by_group.ax_.set_xlabel("Years since the blood sample")
test = pt.logrank_test(peb, X, y, by="chains")
print(test, "\n")
print(pt.compare_groups(peb, X, y, at, by="chains", adjust=["sex"]), "\n")

# %%
# Hazard ratios
# -------------
# With no estimator, the regressor is the usual Cox model with delayed entry.
model = {"predictors": ["chains", "sex"], "horizon": 10}
cox = pt.PopulationCoxRegressor(peb, **model).fit(X, y)
fits = {
    "Usual Cox": pt.PopulationCoxRegressor(**model).fit(X, y),
    "PEB": cox,
    "Truth": pt.PopulationCoxRegressor(**model).fit(everyone, everyones_y),
}
ratios = pd.concat({name: fit.summary().set_index("term") for name, fit in fits.items()})
print(ratios[["hazard_ratio", "ci_lower", "ci_upper"]].round(2), "\n")
print(cox.test_proportional(), "\n")
cox.plot()

# %%
# What to report
# --------------
# Give the roles and your reasons for them, the sentences that ``robustness`` printed, and these.
ratio = ratios.loc["PEB", "chains=high"]
usual = ratios.loc["Usual Cox", "chains=high"]
print(
    "We corrected for dependent left truncation with the proximal event bridge and a sieve\n"
    f"(sklearn-proxtrunc {pt.__version__}). Over ten years, high light chains had a hazard ratio "
    f"of {ratio['hazard_ratio']:.2f}\n(95% interval {ratio['ci_lower']:.2f} to "
    f"{ratio['ci_upper']:.2f}), adjusted for sex, against {usual['hazard_ratio']:.2f} without the "
    "correction."
)
