"""Survival from 50 to 90 in NHANES 2003-2006, whose entry times are real, beside US life tables."""

import warnings

import sklearn_proxtrunc as pt
from tests.helpers import read_real

from .common import report

# These are the least and the most of the years 2005 to 2014, for men and for women.
LIFE_TABLES = "0.16 to 0.20 for men, and 0.27 to 0.32 for women"
DESIGN = {"sample_weight": "wt", "clusters": "psu", "strata": "stratum"}
HABITS = ["EducationAdult", "DrinkStatus"]
SHARED = {"truncation_proxies": "MobilityProblem", "start_time": 50}
COVARIATES = ["Gender", "Race"]
COLUMNS = ["MobilityProblem", *HABITS, "SmokeCigs", *COVARIATES]
ESTIMATORS = {
    "PL": pt.PLEstimator(start_time=50),
    "PEB, smoking as an event proxy": pt.PEBEstimator(
        event_proxies=[*HABITS, "SmokeCigs"], covariates=COVARIATES, **SHARED
    ),
    "PEB, smoking left out": pt.PEBEstimator(event_proxies=HABITS, covariates=COVARIATES, **SHARED),
}


def main():
    df = read_real("nhanes_2003_2006").query("entry < time").dropna(subset=COLUMNS)
    print(f"{len(df):,} people. US life tables give {LIFE_TABLES}.")
    for name, estimator in ESTIMATORS.items():
        with warnings.catch_warnings(action="ignore"):
            result = pt.robustness(estimator, df, df, pt.SurvivalProbability(90), **DESIGN)
        row = result.summary().set_index("variant").loc["fitted"]
        note = f"({row['ci_lower']:.2f} to {row['ci_upper']:.2f}), {result.verdict}"
        report(name, row["estimate"], note=note)
    smokes = df["SmokeCigs"].eq("Current").groupby(df["entry"] // 10 * 10).mean()
    print("Current smokers, by decade of age at entry:", smokes.round(2).to_dict())


if __name__ == "__main__":
    main()
