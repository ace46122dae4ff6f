"""Each sentence of the methods paragraph is held against what was run, and no page shows code."""

import html
import re
from collections import defaultdict

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_proxtrunc as pt
from sklearn_proxtrunc._inference import estimation
from sklearn_proxtrunc._regression.statistic import CoxStatistic

from ..helpers import AT_ONE, make_estimator

pytestmark = pytest.mark.filterwarnings("ignore")

COHORT = pt.datasets.make_cohort(700, scenario="competing_risks", random_state=0)
Y = COHORT.y
ROWS = np.arange(700)
X = COHORT.X.assign(arm=np.where((ROWS % 2) & (Y["entry"] > 0.3), "late", "early"))
SIEVE = pt.SieveBridgeRegressor(max_steps=16)
SCALED = make_pipeline(StandardScaler(), make_estimator("PEB", bridge=SIEVE))
ESTIMATORS = {
    "PL": pt.PLEstimator(),
    "PL from 0.6": pt.PLEstimator(start_time=0.6),
    "PL from 0": pt.PLEstimator(start_time=0),
    "KM": pt.KMEstimator(),
    "PEB": make_estimator("PEB", bridge=SIEVE, entry_lag=0.05),
    "PQB": make_estimator("PQB", bridge=pt.BridgeProcessRegressor(), cap_weights=False),
    "entry": pt.EntryCoxEstimator(link="linear", cap_weights=False),
    "Cox bridge": pt.PEBEstimator(covariates="z", bridge=pt.CoxBridgeRegressor()),
    "search": GridSearchCV(
        SCALED.set_output(transform="pandas"), {"pebestimator__bridge__alpha": [3]}, cv=2
    ),
}
ESTIMANDS = {
    "survival": AT_ONE,
    "incidence": pt.CumulativeIncidence(1.5, 1),
    "ratio": pt.HazardRatio(formula="z + I(z > 0.5)", horizon=2),
    "gap": pt.Difference(AT_ONE, by=X["arm"], groups=("late", "early")),
}
DESIGNS = {
    "plain": {},
    "groups": {"by": ROWS % 2},
    "survey": {"sample_weight": 1 + ROWS % 3, "clusters": ROWS // 10, "strata": ROWS // 100},
    "imputed": {},
    "supplied": {},
}
CASES = [
    *((name, estimand, "plain") for name in list(ESTIMATORS)[:7] for estimand in ESTIMANDS),
    *(
        ("PEB", estimand, design)
        for estimand in ("survival", "ratio")
        for design in list(DESIGNS)[1:]
    ),
    ("Cox bridge", "survival", "plain"),
    ("search", "survival", "plain"),
]


@pytest.fixture
def ran(monkeypatch):
    """Note every statistic that gets an interval, by its kind, with its series."""
    seen = defaultdict(list)
    original = estimation._weigh_evidence

    def noting(request, statistic, series):
        kind = "ratio" if isinstance(statistic, CoxStatistic) else type(statistic).__name__
        seen[kind].append((statistic, series))
        return original(request, statistic, series)

    monkeypatch.setattr(estimation, "_weigh_evidence", noting)
    return seen


@pytest.mark.parametrize(("name", "estimand", "design"), CASES)
def test_the_methods_say_what_was_run_and_nothing_else(name, estimand, design, ran):
    given = X[["w1", "w2", "z"]]
    if design in ("imputed", "supplied"):
        given = pt.impute(given.assign(w2=X["w2"].mask(ROWS % 9 == 0)), Y, n_imputations=2)
    if design == "supplied":
        given = pt.Imputations(list(given))
    report = pt.report(ESTIMATORS[name], given, Y, {"A": ESTIMANDS[estimand]}, **DESIGNS[design])

    everything = [one for own in ran.values() for one in own]
    problems = [statistic.fitted.problem for statistic, _ in everything]
    # The figure is always of the user's estimator.
    drawn = next(one for one, _ in ran["CurveStatistic"] if one.n_points > 5).fitted
    sample = drawn.sample
    ratios = [one for one, _ in ran["ratio"]]
    has_proxies = drawn.problem.columns.has_proxies
    has_bridge = drawn.problem.has_bridge
    is_entry_model = type(drawn.problem).__name__ == "EntryCoxProblem"
    has_rival = not is_entry_model and any("EntryCox" in type(one).__name__ for one in problems)
    has_refits = any(series.n_refits for _, series in everything)
    has_envelope = "Envelope" in report.tables["A"]

    fits = [statistic.fitted for statistic, _ in everything]
    has_variants = any(not fitted.is_reported and fitted.checked is not None for fitted in fits)
    has_variants |= any("Adjusted" in type(statistic).__name__ for statistic, _ in everything)

    def n(text):
        return int(text.replace(",", ""))

    def cox_rows(subjects, events, start):
        cox = ratios[0]
        found = len(cox.sample.cohort), cox.solver.risk_sets.marked.sum(), cox.sample.origin
        return np.allclose(found, (n(subjects), n(events), float(start)))

    def everyone(subjects, events, start):
        kept = Y["time"] >= float(start)
        kept &= Y["time"] > Y["entry"] + sample.entry_lag
        is_counted = (n(subjects), n(events)) == (kept.sum(), Y["event"][kept].sum())
        return is_counted and np.isclose(float(start), sample.origin)

    # Each pattern has whether it must be there, and any test of its figures.
    claims = {
        r"We analysed (\S+) subjects with (\S+) events, who .* until time (\S+)": everyone,
        r"Each subject's first 0.05 units of time after entry was left out": sample.entry_lag > 0,
        r"That start came from checks of these data": "The report set start_time" in repr(report),
        r"Survival was estimated by the product-limit .*": name.startswith("PL"),
        r"Survival was estimated by the Kaplan-Meier .*": name == "KM",
        r"Survival was estimated by the proximal event .*": "Event" in type(drawn.problem).__name__,
        r"Survival was estimated by the proximal truncation.*": name == "PQB",
        r"Survival .* a Cox model that was linear in the entry time .*": is_entry_model,
        r"The truncation proxy was w1; the event proxy was w2; the covariate was z": has_proxies,
        r"The covariate was z": name == "Cox bridge",
        r"The columns first went through these transformations: standard scaler": name == "search",
        r"Cross-validation chose 3 for the bridge's setting “alpha”": name == "search",
        r"The bridge was .* \(a sieve\), with (alpha 3, )?max steps 16": name in ("PEB", "search"),
        r"The bridge was log-linear in its columns": name == "PQB",
        r"The bridge was a Cox model": name == "Cox bridge",
        r"The number of people .* was capped": drawn.problem.cap_weights,
        r"The number of people .* had no cap": name in ("PQB", "entry"),
        r"Censoring weights came from .*": drawn.problem.censoring is not None,
        r"We estimated the survival probability at time 1": estimand == "survival",
        r"We also estimated it separately by group, for “Group = 0” and “Group = 1”": design
        == "groups"
        and estimand != "ratio",
        r"We estimated the cumulative incidence of the cause “1” at time 1.5": estimand
        == "incidence",
        r"Events of “2” were competing events(, and .* Aalen-Johansen's)?": estimand == "incidence",
        r"We estimated the hazard ratio .* with delayed entry .*": bool(ratios)
        and not has_bridge
        and name != "KM",
        r"We estimated the hazard ratio .* by Cox's model": bool(ratios) and name == "KM",
        r"We estimated the hazard ratio .* from the bridge's (predictions|influence)": bool(ratios)
        and has_bridge,
        r"Crude ratios came from .*": any(one.n_points == 1 for one in ratios),
        r"We tested proportional hazards .*": any(
            one._with_drift for one in ratios if hasattr(one, "_with_drift")
        ),
        r"Wald 95% intervals come from each subject's influence .*": not has_refits,
        r"Wald 95% intervals come from 200 refits .*": has_refits,
        r"No values were imputed": design not in ("imputed", "supplied"),
        r"Missing values in w2 were imputed 2 times by chained equations.*": design == "imputed",
        r"Missing values in w2 were imputed 2 times, by a model from outside.*": design
        == "supplied",
        r"The results were pooled by Rubin's rules": design in ("imputed", "supplied"),
        r"We checked these assumptions: .*": "Assumptions" in report.tables,
        r"The envelope spans .* assumptions": has_variants and not has_rival,
        r"The envelope spans .* among them a Cox model of the entry time .*": has_rival,
        r"In a sensitivity analysis, .* factors of 0.5 and 2": any(
            one.factor != 1 for one in problems
        ),
        r"We used sklearn-proxtrunc .*": True,
        r"These are that package's extensions, .*": True,
    }
    if ratios:
        claims[r"That model had (\S+) subjects and (\S+) events, from time (\S+) to time 2"] = (
            cox_rows
        )
    if estimand == "gap":
        claims[r"We estimated the difference in .* as “late” less “early”"] = True
    assert {one.sample.origin for one, _ in everything} == {sample.origin}

    sentences = re.split(r"(?<=\.) (?=[A-Z])", report.methods)
    told = set()
    for sentence in sentences:
        matches = [found for claim in claims if (found := re.fullmatch(f"{claim}[.]", sentence))]
        assert len(matches) == 1, sentence
        claim = matches[0].re.pattern.removesuffix("[.]")
        holds = claims[claim]
        assert holds(*matches[0].groups()) if callable(holds) else holds, sentence
        told.add(claim)
    assert told == {claim for claim, holds in claims.items() if holds}
    assert ("allow for sampling weights and 70 clusters in 7 strata" in report.methods) == (
        design == "survey"
    )
    assert ("the sensitivity analysis" in sentences[-1]) == any(one.factor != 1 for one in problems)
    assert ("the envelope" in sentences[-1]) == has_envelope

    page = html.unescape(html.unescape(report._repr_html_()))
    words = re.sub(r"<[^>]*>", " ", page[page.index("<body>") :])
    assert not re.findall(
        r"`|\w+Estimator|\w+Regressor|\w+Scaler|[a-z]+_[a-z]+|\w=\w|\(row \d", words
    )
    assert ("Counts are unweighted" in words) == (design == "survey")
