"""Running estimators over a grid of scenarios and sample sizes."""

import functools
import inspect
import math
import os
from collections.abc import Collection, Hashable, Mapping, Sequence
from contextlib import closing
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from .._estimators.unwrap import holds_search
from .._inference.analysis import AnyEstimand
from .._inference.difference import Difference
from .._inference.fitting import check_named
from .._inference.limits import check_level
from .._inference.resampling import check_replicates
from .._regression.hazard_ratio import HazardRatio
from .._utils.concerns import Concern, warn
from .._utils.parallel import RandomState, run_tasks, to_seed
from .._utils.validation import check_count, check_option, preview
from ..datasets import SCENARIOS, make_cohort
from ..datasets._simulated import require_named_terms
from .analysis import Inference, curve_question
from .cache import Records, RunCache
from .fingerprint import fingerprint, holds_users_code
from .plan import Cell, Outcome, Pair, Plan, Scenario, Simulator, Task
from .result import StudyResult, is_reserved

_MAX_ROWS = 2_000_000  # of `runs`; a study of this size takes up to 4 GB


def run_study(
    estimators: Mapping[str, Any],
    estimand: AnyEstimand | Mapping[str, AnyEstimand],
    *,
    scenarios: str | Sequence[str] | Mapping[str, str | Simulator] = "paper",
    sample_sizes: int | Sequence[int] = 1000,
    sweep: Mapping[str, Sequence[Any]] | None = None,
    n_runs: int = 100,
    n_replicates: int = 200,
    refit: bool | None = None,
    level: float = 0.95,
    cache: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    random_state: RandomState = 0,
) -> StudyResult:
    """Measure estimators on simulated cohorts, by scenario and sample size.

    All estimators see the same cohorts and bootstrap weights. A run that fails is
    recorded, and reported in one warning at the end; the study goes on.

    Parameters
    ----------
    estimators : dict
        Estimators, pipelines or searches by name, outside estimators included. A search is run anew
        on each cohort.
    estimand : estimand or dict
        What to estimate, or several estimands by name, which share each fit. A
        :class:`HazardRatio` is measured on the log scale.
    scenarios : str, list of str or dict, default="paper"
        Names from :func:`~sklearn_proxtrunc.datasets.make_cohort`, or a dict whose
        values are such names or functions ``f(n_samples, random_state=seed)`` that
        return a :class:`~sklearn_proxtrunc.datasets.SimulatedCohort`.
    sample_sizes : int or list of int, default=1000
        The cohorts' sizes.
    sweep : dict, default=None
        Values to pass to every scenario as a keyword, such as ``{"proxy_noise": [0.25, 0.5, 1]}``.
        Several keywords are crossed. Each becomes a column of the result, against which it can be
        plotted. All the values share their seeds.
    n_runs : int, default=100
        The number of cohorts for each scenario and size. The result's ``runs`` may have up to
        2,000,000 rows.
    n_replicates : int, default=200
        Bootstrap replicates in each run. With 0 there are no standard errors or coverage.
    refit : bool, default=None
        As for :func:`bootstrap`. False takes each run's intervals from one fit, and None does so
        for the estimators that allow it.
    level : float, default=0.95
        The level of the Wald intervals.
    cache : path, default=None
        A folder for finished runs. A stopped or enlarged study reuses those whose
        cohort, settings and numerical libraries, and the code of your own learners, are unchanged.
    n_jobs : int, default=None
        The number of joblib workers. They are processes, unless you choose another backend with
        ``joblib.parallel_config``. The estimates depend on neither choice.
    random_state : int, RandomState or Generator, default=0
        The source of all cohorts and weights. To resume, it must be the same.

    Returns
    -------
    StudyResult
        Every run, and a summary.

    See Also
    --------
    datasets.make_cohort : The scenarios.
    datasets.make_plasmode : Scenarios made of your own cohort.

    Examples
    --------
    >>> import sklearn_proxtrunc as pt
    >>> estimators = {"KM": pt.KMEstimator(), "PL": pt.PLEstimator()}
    >>> study = pt.run_study(estimators, pt.SurvivalProbability(1), n_runs=20)
    >>> study.summary()[["estimator", "bias", "sd"]].round(2)
      estimator  bias    sd
    0        KM  0.27  0.02
    1        PL  0.08  0.02
    """
    check_named(estimators)
    check_level(level)
    estimands = _read_estimands(estimand)
    n_points = sum(map(_count_points, estimands.values()))
    if n_replicates != 0:
        check_replicates(n_replicates, n_points)  # the estimands share their refits
    sizes = [check_count("sample_sizes", n, 1) for n in dict.fromkeys(np.ravel(sample_sizes))]
    n_runs = check_count("n_runs", n_runs, 1)
    named = _read_scenarios(scenarios)
    swept = _read_sweep(sweep)
    if not sizes or not named:
        raise ValueError("`scenarios` and `sample_sizes` must each hold at least one value.")
    _check_rows(
        {
            "runs": n_runs,
            "scenarios": len(named),
            "settings of the sweep": math.prod(map(len, swept.values())),
            "sizes": len(sizes),
            "estimators": len(estimators),
            "points": n_points,
        }
    )
    for argument, names in (
        ("estimators", estimators),
        ("scenarios", named),
        ("estimand", estimands),
    ):
        _check_distinct(argument, names)
    simulators = _cross(named, swept)
    runs = range(n_runs)
    inference = Inference(n_replicates, None if refit is None else bool(refit), level)
    seed = to_seed(random_state)
    plan = Plan(estimators, simulators, estimands, inference, seed, is_cached=cache is not None)

    finished = _run_missing(plan, list(product(simulators, sizes, runs)), cache, n_jobs)
    table = _tabulate(plan, sizes, runs, finished)
    labels = {key: _describe(one) for key, one in estimands.items()}
    result = StudyResult(table, labels.get(None) or labels, level)
    failures = enumerate(result._failures())
    warn(Concern(UserWarning, note, "failed runs", str(place)) for place, note in failures)
    return result


def _read_estimands(given: Any) -> dict[Hashable, AnyEstimand]:
    estimands = {None: given}
    if isinstance(given, Mapping):
        if not given or None in given:
            raise ValueError("A dict of estimands needs at least one, and each must have a name.")
        estimands = dict(given)
    for estimand in estimands.values():
        if isinstance(estimand, HazardRatio):
            require_named_terms(estimand)
    return dict(estimands.items())


def _count_points(estimand: AnyEstimand) -> int:
    """Count an estimand's points. A hazard ratio's terms are unknown until a cohort is made."""
    question = curve_question(estimand)
    return 1 if question is None else len(question.points)


def _check_rows(counts: Mapping[str, int]) -> None:
    """Refuse at once a study whose table of runs would not fit in memory."""
    n_rows = math.prod(counts.values())
    if n_rows > _MAX_ROWS:
        factors = " times ".join(f"{n:,} {name}" for name, n in counts.items() if n > 1)
        raise ValueError(
            f"A study of {factors} has {n_rows:,} rows of results, and the limit is "
            f"{_MAX_ROWS:,}. Ask for fewer, or split it into several studies."
        )


def _check_distinct(argument: str, labels: Collection[Hashable]) -> None:
    """Refuse labels such as 1 and "1", whose runs a figure would draw as one series."""
    by_text: dict[str, Hashable] = {}
    for label in labels:
        first = by_text.setdefault(str(label), label)
        if first is not label:
            raise ValueError(
                f"`{argument}` has both {first!r} and {label!r}, which tables and figures cannot "
                "tell apart. Change one of them."
            )


def _describe(estimand: AnyEstimand) -> str:
    question = curve_question(estimand)
    if question is None:
        return "Log hazard ratio"
    if isinstance(estimand, Difference):
        return f"Difference in {question.label[0].lower()}{question.label[1:]}"
    return question.label


def _tabulate(
    plan: Plan, sizes: list[int], runs: range, finished: Mapping[tuple[Cell, Pair], Records]
) -> pd.DataFrame:
    """Make one row for each point of each run, with the columns that name it first."""
    questions = {key: curve_question(estimand) for key, estimand in plan.estimands.items()}
    rows = []
    for scenario, size, name, key, run in product(
        plan.scenarios, sizes, plan.estimators, questions, runs
    ):
        cell = {"scenario": scenario.name, **dict(scenario.swept)}
        cell |= {"n_samples": size, "estimator": name, "estimand": key}
        records = finished[(scenario, size, run), (name, key)]
        question = questions[key]
        if question is not None:
            points = zip(question.points, records, strict=True)
            records = [record | {question.column: point} for point, record in points]
        rows += [cell | {"run": run} | record for record in records]
    table = pd.DataFrame(rows)

    of_points = ["term" if one is None else one.column for one in questions.values()]
    swept = [keyword for keyword, _ in next(iter(plan.scenarios)).swept]
    first = ["scenario", *swept, "n_samples", "estimator", "estimand", *dict.fromkeys(of_points)]
    table = table[first + [column for column in table if column not in first]]
    if None in questions:
        table = table.drop(columns="estimand")
    if not any(map(holds_search, plan.estimators.values())):
        table = table.drop(columns="chosen")
    return table


def _read_scenarios(scenarios: Any) -> dict[str, Simulator]:
    if not isinstance(scenarios, Mapping):
        scenarios = {name: name for name in np.ravel(scenarios).tolist()}
    simulators = {}
    for name, simulator in scenarios.items():
        if not callable(simulator):
            check_option("scenarios", simulator, SCENARIOS)
            simulator = functools.partial(make_cohort, scenario=simulator)
        simulators[name] = simulator
    return simulators


def _read_sweep(sweep: Any) -> dict[str, list[Hashable]]:
    if sweep is None:
        return {}
    if not isinstance(sweep, Mapping):
        raise TypeError(
            f"`sweep` must be a dict, such as {{'proxy_noise': [0.25, 1]}}; got {sweep!r}."
        )
    values_of = {}
    for keyword, given in sweep.items():
        if is_reserved(str(keyword)) or keyword == "random_state":
            raise ValueError(
                f"`sweep` cannot vary {keyword!r}, as the study itself uses that name. Sizes "
                "belong in `sample_sizes`; give any other setting a new name."
            )
        values = np.asarray(given, dtype=object)
        if values.ndim != 1 or not len(values) or not all(map(np.isscalar, values)):
            raise ValueError(
                f"`sweep` needs a list of numbers or strings for {keyword!r}; got {given!r}. To "
                "vary anything else, give `scenarios` a dict of functions."
            )
        values_of[keyword] = list(dict.fromkeys(values.tolist()))
        _check_distinct("sweep", values_of[keyword])
    return values_of


def _cross(
    simulators: Mapping[str, Simulator], sweep: Mapping[str, list[Hashable]]
) -> dict[Scenario, Simulator]:
    """Make a scenario of each simulator with each combination of the swept values."""
    crossed: dict[Scenario, Simulator] = {}
    for name, simulator in simulators.items():
        try:
            signature = inspect.signature(simulator)
            signature.bind_partial(**sweep)
        except TypeError as error:
            raise TypeError(
                f"The scenario {name!r} cannot be swept, as it {error}. Give its function that "
                "parameter, or leave it out of `sweep`."
            ) from None
        size = next(iter(signature.parameters.values()), None)
        if size and size.name in sweep and size.kind is size.POSITIONAL_OR_KEYWORD:
            raise ValueError(
                f"`sweep` cannot vary {size.name!r}, which is the size of the scenario {name!r}. "
                "Sizes belong in `sample_sizes`."
            )
        for values in product(*sweep.values()):
            keywords = dict(zip(sweep, values, strict=True))
            crossed[Scenario(name, tuple(keywords.items()))] = functools.partial(
                simulator, **keywords
            )
    return crossed


def _run_missing(
    plan: Plan, cohorts: list[Cell], folder: str | os.PathLike[str] | None, n_jobs: int | None
) -> dict[tuple[Cell, Pair], Records]:
    """Return every run's records, computing those that the cache lacks."""
    finished: dict[tuple[Cell, Pair], Records] = {}
    first_cohorts: dict[Cell, str] = {}
    pairs = list(product(plan.estimators, plan.estimands))
    settings = {pair: plan.settings(pair) for pair in pairs if plan.is_cached}
    digests = {pair: fingerprint(values) for pair, values in settings.items()}
    # A user's code may call helpers that no fingerprint sees. Its first run in each cell is
    # therefore always computed, and the cell's other runs are stored under that run's results.
    probed = [pair for pair, values in settings.items() if holds_users_code(values)]

    def prefix(cohort: Cell, pair: Pair) -> str:
        scenario, size, run = cohort
        digest = digests[pair]
        if pair in probed:
            digest = fingerprint((digest, _rounded(finished[(scenario, size, 0), pair])))
        return f"{digest}/{size}/{run}/"

    def collect(task: Task, outcome: Outcome) -> None:
        cohort = task[:3]
        if outcome.cohort is not None:
            first_cohorts[cohort] = outcome.cohort
        to_keep = {}
        for pair, records in outcome.records.items():
            finished[cohort, pair] = records
            digest = outcome.digests.get(pair[1])
            is_probe = task.run == 0 and pair in probed
            # Failures are not kept: the cause may have been the machine's.
            if digest is None or digest in task.cached[pair] or is_probe or records[0]["error"]:
                continue
            to_keep[prefix(cohort, pair) + digest] = records
        cache.put(to_keep)

    def run(tasks: list[Task]) -> None:
        tasks = [task for task in tasks if task.cached]
        ones = [1] * len(tasks)
        run_tasks(plan.run, tasks, collect, sizes=ones, label="Cohorts", n_jobs=n_jobs, prefer=None)

    def cached(cohort: Cell) -> dict[Pair, dict[str, Records]]:
        left = [pair for pair in pairs if (cohort, pair) not in finished]
        if not plan.is_cached:
            return {pair: {} for pair in left}
        return {pair: stored(prefix(cohort, pair)) for pair in left}

    with closing(RunCache(folder)) as cache:
        # All scenarios have the same prefixes, so a copy for each would square a sweep's memory.
        stored = functools.cache(cache.starting_with)
        first_runs = [(scenario, size, 0) for scenario, size, number in cohorts if number == 0]
        run([Task(*cohort, {pair: {} for pair in probed}) for cohort in first_runs])
        run([Task(*cohort, cached(cohort)) for cohort in cohorts])
    warn(_repeat_concerns(first_cohorts))
    return finished


def _rounded(records: Records) -> list[str]:
    """Print records, less their times, to few enough digits that round-off does not show."""
    values = [value for record in records for name, value in record.items() if name != "seconds"]
    return [f"{value:.9g}" if isinstance(value, float) else str(value) for value in values]


def _repeat_concerns(digests: Mapping[Cell, str]) -> list[Concern]:
    """Object to scenarios whose first two cohorts are the same."""
    repeated = [
        scenario.name
        for (scenario, size, run), digest in digests.items()
        if run == 1 and digests.get((scenario, size, 0)) == digest
    ]
    if not repeated:
        return []
    message = (
        f"The scenario {preview(list(dict.fromkeys(repeated)))} gave the same cohort for different "
        "seeds, so its runs repeat one another, and their SD, coverage and Monte Carlo errors mean "
        "nothing. Let it draw from the `random_state` that it is passed."
    )
    return [Concern(UserWarning, message, "repeated cohorts")]
