"""
Five-year risks from today's age
================================

What is a 70-year-old's risk of dying of a circulatory disease within five years, when death from
another cause may come first? The people are real: the Olmsted County study of
:ref:`Dispenzieri et al. <dispenzieri>`, who entered at the age of their blood sample.
"""

# %%
# The cohort
# ----------
# Age is the clock. Few entered after 95, and the model cannot reach five years past them.
import numpy as np
import pandas as pd
import sksurv.datasets
from sklearn.model_selection import train_test_split

import sklearn_proxtrunc as pt

source, followed = sksurv.datasets.load_flchain()
cohort = source[["sex", "kappa", "lambda"]].assign(
    entry=source["age"],
    time=source["age"] + followed["futime"] / 365.25,
    event=followed["death"],
    cause=np.where(source["chapter"] == "Circulatory", "circulatory", "other"),
)
cohort = cohort.query("entry < time and entry <= 95")
train, test = train_test_split(cohort, test_size=0.4, random_state=0)

# %%
# Train and predict
# -----------------
# Each person's risk counts from their own age. High light chains raise it at every age.
models = {
    name: pt.PopulationHazardRegressor(predictors=predictors, cause="circulatory").fit(train, train)
    for name, predictors in {"Sex": "sex", "With light chains": ["sex", "kappa", "lambda"]}.items()
}
people = pd.DataFrame({"age": [60, 70, 80] * 2, "sex": "M", "kappa": [1.2] * 3 + [3.0] * 3})
people["lambda"] = 1.2 * people["kappa"]
risks = models["With light chains"].predict_cumulative_incidence(
    people, times=5, conditional_after=people["age"]
)
print(people.assign(risk=risks.round(3)).to_string(index=False))

# %%
# Validate
# --------
# The test rows are scored from their own entry. Both models know each person's age, which does most
# of the work, so their paired difference is what shows the worth of the light chains.
scores = pt.score_predictions(
    pt.PLEstimator(), test, test, models, times=5, cause="circulatory", from_entry=True
)
shown = ["Model", "Brier score (95% CI)", "AUC (95% CI)", "Observed less predicted (95% CI)"]
for result in (scores, scores.difference("With light chains", "Sex")):
    print(pt.format_table(result, digits=3)[shown].to_string(index=False))

# %%
# The calibration sets the observed incidence against the predicted, in ten groups of people.
scores.plot()
