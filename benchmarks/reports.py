"""Reports on real cohorts beside R's figures, and the start and the lag that a report chooses.

The pages are written to build/reports.
"""

import functools
import io
import re
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import sklearn_proxtrunc as pt
from tests.helpers import NHANES_ROLES, nhanes_with_roles, read_real

from .common import AT_ONE, ROLES, repeat, report, report_mean, run_parts

FOLDER = Path("build", "reports")


def real_calls():
    """Yield each cohort's name and table, its estimator, its estimands, its exposure and design."""
    at = pt.SurvivalProbability([75, 80])
    for name, by, design in [
        (
            "nhanes_2003_2006",
            "Gender",
            {"sample_weight": "wt", "clusters": "psu", "strata": "stratum"},
        ),
        ("nhanes_2011_2014", "diabetes", {"sample_weight": "wtmec2yr"}),
    ]:
        peb = pt.PEBEstimator(**NHANES_ROLES[name])
        ratios = pt.HazardRatio([by, "BMI" if by == "Gender" else "male"])
        yield name, nhanes_with_roles(name), peb, {"Survival": at, "Ratios": ratios}, by, design
    estimands = {
        "Miscarriage": pt.CumulativeIncidence(20, "spontaneous"),
        "Ratios": pt.HazardRatio("group", cause="spontaneous"),
    }
    yield "abortion", read_real("abortion"), pt.PLEstimator(), estimands, "group", {}
    mgus = read_real("mgus2").dropna(subset=["hgb", "mspike"])
    peb = pt.PEBEstimator(covariates=["sex", "hgb", "mspike"])
    yield "mgus2", mgus, peb, {"Survival": at, "Ratios": pt.HazardRatio()}, "sex", {}
    channing = read_real("channing").query("entry <= time")
    estimands = {"Survival": pt.SurvivalProbability([960, 1020]), "Ratios": pt.HazardRatio("sex")}
    yield "channing", channing, pt.PLEstimator(), estimands, "sex", {}


R_FIGURES = """
suppressMessages(library(survival))
a <- commandArgs(TRUE); d <- read.csv(a[1])
start <- as.numeric(a[2]); times <- as.numeric(a[-(1:2)])
d <- d[d$time > d$entry & d$time >= start, ]
for (g in sort(unique(d$group))) {
  own <- d[d$group == g, ]
  fit <- survfit(Surv(entry, time, factor(status, 0:2)) ~ 1, own,
                 weights = weight, id = seq_len(nrow(own)))
  p <- summary(fit, times = times)$pstate
  write.table(data.frame(g, times, p[, 1], p[, 2], sum(own$time - pmax(own$entry, start))),
              sep = ",", col.names = FALSE, row.names = FALSE)
}
"""


def in_r(table, by, weight, estimand, start, lag):
    """Return each group's usual estimates and person-time."""
    cause = getattr(estimand, "cause", None)
    is_rival = cause is not None and table["cause"] != cause
    given = pd.DataFrame(
        {
            "entry": table["entry"] + lag,
            "time": table["time"],
            "status": table["event"] * (1 + is_rival),
            "group": table[by],
            "weight": 1 if weight is None else table[weight],
        }
    ).round(6)
    with tempfile.TemporaryDirectory() as folder:
        given.to_csv(Path(folder, "rows.csv"))
        times = map(str, np.ravel(estimand.times))
        command = ["Rscript", "-e", R_FIGURES, f"{folder}/rows.csv", str(start), *times]
        text = subprocess.run(command, capture_output=True, check=True).stdout
    found = pd.read_csv(io.BytesIO(text), names=["group", "time", "alive", "cases", "followed"])
    return found["alive" if cause is None else "cases"], found.groupby("group")["followed"].first()


def setting(page, name):
    found = re.search(rf"{name}=([\d.]*\d)", " ".join(re.findall("The report set.*", repr(page))))
    return float(found[1]) if found else 0.0


def first_numbers(cells):
    return np.array([float(cell.split()[0].replace(",", "")) for cell in cells])


def real_cohorts():
    FOLDER.mkdir(parents=True, exist_ok=True)
    for name, table, estimator, estimands, by, design in real_calls():
        with warnings.catch_warnings(action="ignore"):
            page = pt.report(estimator, table, table, estimands, by=by, **design)
        page.save(FOLDER / f"{name}.html")
        start, lag = setting(page, "start_time"), setting(page, "entry_lag")
        n_warnings = int(re.search(r"lists (\d+) warning", repr(page))[1])
        report(f"{name}: warnings", n_warnings, 0, 5, f"start {start:g}, lag {lag:g}")
        report(
            "    parts that are missing", page._repr_html_().count("could not be computed"), 0, 0
        )

        heading, estimand = next(iter(estimands.items()))
        estimates, followed = in_r(table, by, design.get("sample_weight"), estimand, start, lag)
        cells = page.tables[f"{heading}, by {by}"]["Usual method"]
        half = 0.5 * 10.0 ** -len(cells[0].split()[0].partition(".")[2])
        gap = np.abs(first_numbers(cells) - estimates).max()
        report("    the usual estimates' largest gap to R's", gap, 0, half + 1e-9)
        own = page.tables["Follow-up"].set_index("Follow-up").loc["Person-time"].iloc[1:]
        report("    that of person-time", np.abs(first_numbers(own) - followed).max(), 0, 0.051)


def settled(scenario, size, seed):
    """Say whether the report changed the start or the lag, and whether its envelope covers."""
    if scenario == "ageing":
        cohort = pt.datasets.make_ageing_cohort(size, random_state=seed)
        at = pt.SurvivalProbability(80)
        roles = {"truncation_proxies": "grip", "event_proxies": ["education", "smoker"]}
        peb = pt.PEBEstimator(**roles, covariates=["apoe", "sbp"])
    else:
        cohort = pt.datasets.make_cohort(size, scenario=scenario, random_state=seed)
        at = AT_ONE
        peb = pt.PEBEstimator(**ROLES)
    page = pt.report(peb, cohort.X, cohort.y, {"S": at})
    start = float(re.search(r"event-free until time ([\d.]*\d)", page.methods)[1])
    truth = cohort.truth(at) / cohort.truth(pt.SurvivalProbability(start))
    lower, upper = map(float, page.tables["S"]["Envelope"][0].split(" to "))
    return "The report set" in repr(page), lower <= truth <= upper


def own_advice():
    changed, covered = repeat(functools.partial(settled, "healthy_volunteers", 5000), 100).T
    report_mean("healthy_volunteers: the envelope covers", covered, 0.85, 1)
    report_mean("    the lag was set", changed)
    for scenario in ("paper", "proportional_hazards", "ageing"):
        changed, _ = repeat(functools.partial(settled, scenario, 2000), 100).T
        report_mean(f"{scenario}: the start or the lag was changed", changed, 0, 0.05)


if __name__ == "__main__":
    run_parts(real_cohorts, own_advice)
