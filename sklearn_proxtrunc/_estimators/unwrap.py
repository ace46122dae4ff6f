"""Finding the estimator inside pipelines and searches."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from itertools import compress, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import clone
from sklearn.compose import make_column_selector
from sklearn.model_selection import PredefinedSplit
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import TargetEncoder
from sklearn.utils.metadata_routing import get_routing_for_object

from .._bridges.folds import takes_groups
from .._core.fit import Problem
from .._data.cohort import Cohort
from .._data.table import Table
from .._utils.concerns import Concern, gathering, warn
from .._utils.typing import Array, Floats, Positions
from .._utils.validation import join_words
from .base import BaseSurvivalEstimator, fitted_of
from .fitted import NamedFit
from .outside import OUTSIDE_CONTRACT, is_outside, overridden_methods, pose_outside, start_and_lag

_SETTINGS_OF_THE_SCORE = (
    "truncation_proxies",
    "event_proxies",
    "covariates",
    "censoring",
    "start_time",
    "entry_lag",
)
_SAME_RANKS = 0.02  # a mean gap in percentile ranks that a scaler's ties or an imputer may leave
_TARGET_ENCODER = (
    "TargetEncoder cannot read a survival outcome. Give the estimator the categories as they are, "
    "or merge rare ones with OneHotEncoder(min_frequency=...)."
)


class ModelOnEstimator(ABC):
    """A model that joins an estimator to an estimand, which the analyses take separately."""

    estimator: Any

    @abstractmethod
    def _estimand(self) -> Any:
        """Return the estimand that its parameters stand for."""


def _is_search(estimator: Any) -> bool:
    return all(hasattr(estimator, name) for name in ("estimator", "refit", "cv"))


def _final_step(estimator: Any) -> Any:
    if isinstance(estimator, Pipeline):
        return _final_step(estimator.steps[-1][1])
    if _is_search(estimator):
        return _final_step(estimator.estimator)
    return estimator


def check_estimator_type(estimator: Any) -> Any:
    """Require an estimator of survival, or pipelines and searches around one, and return it."""
    final = _final_step(estimator)
    if isinstance(final, ModelOnEstimator):
        raise TypeError(_regressor_advice(final, "the analysis"))
    can_be_fitted = hasattr(final, "get_params") and callable(getattr(final, "fit", None))
    # Whether it has a `survival_function_` shows only once it is fitted. These libraries' own
    # estimators have none.
    library = type(final).__module__.partition(".")[0]
    is_other_kind = library in ("sklearn", "sksurv", __name__.partition(".")[0])
    is_ours = isinstance(final, BaseSurvivalEstimator)
    if isinstance(final, type) or not can_be_fitted or (is_other_kind and not is_ours):
        raise TypeError(
            "Expected an instance of one of this package's estimators, such as PLEstimator(), an "
            f"outside estimator, or a Pipeline or search around one; got {final!r}. "
            f"{OUTSIDE_CONTRACT}"
        )
    return final


def require_ours(estimator: Any, analysis: str) -> BaseSurvivalEstimator:
    """Refuse an outside estimator for an analysis that works on a fit's insides."""
    if isinstance(_final_step(estimator), ModelOnEstimator):
        raise TypeError(_regressor_advice(_final_step(estimator), analysis))
    final = check_estimator_type(estimator)
    if not is_outside(final):
        return final
    name = type(final).__name__
    reason = f"{name} is an outside estimator"
    if isinstance(final, BaseSurvivalEstimator):
        methods = join_words([f"`{method}`" for method in overridden_methods(final)])
        reason = f"{name} overrides {methods}, so it counts as an outside estimator"
    raise TypeError(
        f"{reason}, and {analysis} needs the bridge or the risk sets inside one of this package's "
        "own. Use PEBEstimator, PQBEstimator, IPQWEstimator or PLEstimator, with any preprocessing "
        "in a Pipeline. An outside estimator works in bootstrap, compare, compare_groups, "
        "plot_survival and run_study."
    )


def _regressor_advice(regressor: ModelOnEstimator, analysis: str) -> str:
    inner = "PLEstimator()" if regressor.estimator is None else "the regressor's `estimator`"
    return (
        f"{type(regressor).__name__} is a model on top of an estimator, and {analysis} takes the "
        f"estimator itself. Pass {inner}, and wherever an estimand is wanted, pass "
        f"{regressor._estimand()!r}."
    )


class Unwrapped(NamedTuple):
    """What is left of a pipeline or search once its other steps have run."""

    final: Any  # an unfitted copy
    X: Any  # the columns that reach it
    chosen: str = ""  # the parameters that any search chose
    transformers: tuple[str, ...] = ()  # the names of the classes that the columns went through


class Design(NamedTuple):
    """What a pipeline or a search may need of the rows besides `X` and `y`."""

    sample_weight: ArrayLike | None
    clusters: Positions | None
    rows: Positions | None = None  # if the data are a group's, where they stand in the user's


def unwrap(estimator: Any, X: Any, y: Array, design: Design) -> Unwrapped:
    """Find the final estimator, and the columns that reach it.

    Copies of the transformers are fitted here, once. A fitted search gives its choice,
    and one that is not yet fitted is run first.
    """
    if isinstance(estimator, Pipeline):
        if len(estimator) > 1:
            X = _transform(clone(estimator[:-1]), X, y, design)
        inner = unwrap(estimator.steps[-1][1], X, y, design)
        names = [name for _, step in estimator.steps[:-1] for name in _name_steps(step)]
        return inner._replace(transformers=(*names, *inner.transformers))
    if not _is_search(estimator):
        return Unwrapped(clone(estimator), X)

    search = estimator
    if not hasattr(search, "cv_results_"):
        search = _run_search(clone(search), X, y, design)
    if not hasattr(search, "best_params_"):
        raise ValueError("The search chose no candidate. Set its `refit` to one of its scorers.")
    _require_comparable(search, X, y, design)
    best = search.best_params_
    inner = unwrap(_candidate(search, best), X, y, design)
    choices = [" ".join(f"{name}={value!r}".split()) for name, value in best.items()]
    return inner._replace(chosen=", ".join(filter(None, [*choices, inner.chosen])))


def _name_steps(step: Any) -> list[str]:
    """Name a transformer's class, or those of the transformers that it holds."""
    for attribute in ("steps", "transformers", "transformer_list"):
        if hasattr(step, attribute):
            return [name for _, part, *_ in getattr(step, attribute) for name in _name_steps(part)]
    return [] if step is None or isinstance(step, str) else [type(step).__name__]


def _transform(head: Pipeline, X: Any, y: Array, design: Design) -> Any:
    try:
        transformed = head.fit_transform(
            X, y, **_weights_for(head, "fit_transform", design.sample_weight)
        )
    except Exception as error:
        if any(isinstance(part, TargetEncoder) for part in head.get_params().values()):
            error.add_note(_TARGET_ENCODER)
        raise
    warn(_imputer_concerns(head, X))
    return transformed


def _run_search(search: Any, X: Any, y: Array, design: Design) -> Any:
    options = _weights_for(search, "fit", design.sample_weight)
    is_weighted = design.sample_weight is not None and np.ptp(design.sample_weight) > 0
    # Without routing, a search hands its weights to a bare estimator's `fit` and `score`.
    is_bare = isinstance(search.estimator, BaseSurvivalEstimator)
    if is_weighted and is_bare and not get_config()["enable_metadata_routing"]:
        options["sample_weight"] = design.sample_weight
    elif is_weighted and not options:
        message = (
            "The search chose without the sampling weights. Under "
            "sklearn.set_config(enable_metadata_routing=True), give its final estimator "
            "set_fit_request(sample_weight=True) and set_score_request(sample_weight=True)."
        )
        warn([Concern(UserWarning, message, "unweighted search")])
    if takes_groups(search.cv):
        if design.clusters is None:
            raise ValueError(
                f"The search's `cv`, {type(search.cv).__name__}, needs groups. Pass them to the "
                "analysis as `clusters`, or use a splitter such as KFold."
            )
        options["groups"] = design.clusters
    if design.rows is not None:
        search.set_params(cv=_folds_within(search.cv, design.rows))
    return search.fit(X, y, **options)


def _candidate(search: Any, params: Mapping[str, Any]) -> Any:
    return clone(search.estimator).set_params(**clone(params, safe=False))


def _require_comparable(search: Any, X: Any, y: Array, design: Design) -> None:
    """Refuse a search whose candidates' scores measure different equations."""
    if getattr(search, "scoring", None) is not None:
        return
    candidates = [_candidate(search, params) for params in search.cv_results_["params"]]
    finals = list(map(_final_step, candidates))
    if not any(isinstance(final, BaseSurvivalEstimator) for final in finals):
        return
    differing = [
        f"`{name}`"
        for name in _SETTINGS_OF_THE_SCORE
        if len({_spell(getattr(final, name, None)) for final in finals}) > 1
    ]
    if len(set(map(type, finals))) > 1:
        differing = ["class"]
    scored = compress(candidates, np.isfinite(search.cv_results_["mean_test_score"]))
    if not differing and not _pass_on_the_same_columns(scored, X, y, design):
        differing = ["columns after the pipeline's steps"]
    if not differing:
        return
    raise ValueError(
        f"The search's candidates differ in their {join_words(differing)}, so their scores cannot "
        "be compared, and its choice may be the most biased one. Search only over the bridge and "
        "its settings. Choose the rest from knowledge of the cohort, and use `compare` to set "
        "estimators side by side."
    )


def _transformers(estimator: Any) -> list[Any]:
    """List the steps that come before the final estimator."""
    if isinstance(estimator, Pipeline):
        *head, last = (step for _, step in estimator.steps)
        return [step for step in head if step not in (None, "passthrough")] + _transformers(last)
    return _transformers(estimator.estimator) if _is_search(estimator) else []


def _pass_on_the_same_columns(candidates: Iterable[Any], X: Any, y: Array, design: Design) -> bool:
    """Say whether some pipelines differ only in their columns' scales, which a score ignores."""
    heads = {repr(steps): steps for steps in map(_transformers, candidates)}
    if len(heads) < 2:
        return True

    def ranks_after(steps: list[Any]) -> Floats:
        with gathering():  # only the chosen candidate's warnings concern the user
            table = Table(_transform(make_pipeline(*steps), X, y, design) if steps else X)
        columns = [table.column(position)[0] for position in range(table.n_columns)]
        # Labels may have no order, so they are numbered as they come.
        coded = [one if one.dtype.kind in "biuf" else pd.factorize(one)[0] for one in columns]
        return pd.DataFrame(dict(enumerate(coded))).rank(pct=True).fillna(0.5).to_numpy()

    return all(
        a.shape == b.shape and (np.abs(a - b).mean(axis=0) < _SAME_RANKS).all()
        for a, b in pairwise(map(ranks_after, heads.values()))
    )


def _spell(setting: Any) -> str:
    """Write a setting so that one column, alone or in a list, is the same role."""
    if isinstance(setting, str):
        setting = [setting]
    if isinstance(setting, list | tuple):
        return repr(sorted(map(repr, setting)))
    if isinstance(setting, make_column_selector):
        return repr(vars(setting))
    return repr(setting)


def holds_search(estimator: Any) -> bool:
    """Say whether an estimator is a search, or a pipeline that ends in one."""
    if isinstance(estimator, Pipeline):
        return holds_search(estimator.steps[-1][1])
    return _is_search(estimator)


def _folds_within(cv: Any, rows: Positions) -> Any:
    """Cut down folds that list the user's rows, so that they list a group's own."""
    if isinstance(cv, PredefinedSplit):
        cv = list(cv.split())
    if hasattr(cv, "split") or not np.iterable(cv):
        return cv
    folds = []
    for fold in cv:
        parts = [np.asarray(part) for part in fold]
        train, test = (part[rows] if part.dtype == bool else np.isin(rows, part) for part in parts)
        if not (train.any() and test.any()):
            raise ValueError(
                "One of the folds in the search's `cv` leaves this group no rows to fit or to "
                "test. Use a splitter such as KFold, or fit the search to everyone first."
            )
        folds.append((np.flatnonzero(train), np.flatnonzero(test)))
    return folds


def _weights_for(consumer: Any, method: str, sample_weight: ArrayLike | None) -> dict[str, Any]:
    """Pass the weights on only where metadata routing asks for them."""
    if sample_weight is None or not get_config()["enable_metadata_routing"]:
        return {}
    wanted = get_routing_for_object(consumer).consumes(method, ["sample_weight"])
    return dict.fromkeys(wanted, sample_weight)


def without_rows(estimator: Any) -> Any:
    """Copy an estimator's parameters alone, for storing. A fitted search leaves its choice."""
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        return clone(estimator).set_params(**{name: without_rows(last)})
    if _is_search(estimator) and hasattr(estimator, "best_params_"):
        return without_rows(_candidate(estimator, estimator.best_params_))
    return clone(estimator, safe=False)


def with_settings(estimator: Any, settings: Mapping[str, Any]) -> Any:
    """Copy an estimator, and set parameters of the final one. A fitted search keeps its choice."""
    changed = without_rows(estimator)
    _final_step(changed).set_params(**settings)
    return changed


def with_final(estimator: Any, final: Any) -> Any:
    """Put another estimator behind copies of the steps that come before an estimator's own."""
    steps = _transformers(without_rows(estimator))
    return make_pipeline(*steps, final) if steps else final


def fitted_final(estimator: Any) -> Any:
    """Return the last step of a fitted pipeline, or the choice of a fitted search."""
    while isinstance(estimator, Pipeline) or hasattr(estimator, "best_estimator_"):
        estimator = estimator[-1] if isinstance(estimator, Pipeline) else estimator.best_estimator_
    return estimator


def different_rows_concerns(estimators: Mapping[Any, Any]) -> list[Concern]:
    """Object if estimators come fitted to different rows, as one fit for each group would."""
    finals = {name: fitted_final(estimator) for name, estimator in estimators.items()}
    cohorts = {
        name: fitted_of(final).sample.enrolled
        for name, final in finals.items()
        if hasattr(final, "diagnostics_") and not is_outside(final)
    }
    for (first, a), (second, b) in pairwise(cohorts.items()):
        if not (np.array_equal(a.entry, b.entry) and np.array_equal(a.time, b.time)):
            message = (
                f"{first!r} and {second!r} were fitted to different rows, but those fits are not "
                "used: each estimator is refitted to all the rows given here. To compare groups "
                "of people, use compare_groups(estimator, X, y, estimand, by=...)."
            )
            return [Concern(UserWarning, message, "different rows")]
    return []


def fit_final(
    estimator: Any, table: Table, cohort: Cohort, start_time: float | None = None
) -> NamedFit:
    """Fit an unwrapped estimator's method to validated rows, without warning.

    A `start_time` takes the place of the estimator's own, so the estimator must be a copy.
    """
    has_own_start = start_and_lag(estimator)[0] is not None
    if start_time is not None and isinstance(estimator, BaseSurvivalEstimator):
        estimator.start_time = start_time
    if is_outside(estimator):
        problem: Problem = pose_outside(estimator, table, cohort, start_time)
    else:
        problem = estimator._pose(table, cohort)
    fitted, _ = NamedFit.solve(problem, table, has_own_start)
    return fitted


def _imputer_concerns(head: Pipeline, X: Any) -> list[Concern]:
    """Object if one of scikit-learn's imputers, in some fitted steps, was given gaps to fill."""
    for place, (_, step) in enumerate(head.steps):
        parts = [step, *step.get_params().values()] if hasattr(step, "get_params") else []
        names = sorted(type(part).__name__ for part in parts if _is_imputer(part))
        if not names:
            continue
        given = head[:place].transform(X) if place else X
        if isinstance(step, Pipeline):
            if concerns := _imputer_concerns(step, given):
                return concerns
        elif _has_gaps(given):
            message = (
                f"{names[0]} cannot see the entry or the event, so the values that it fills in "
                "bias the estimates, and the intervals take them as known. Pass impute(X, y) in "
                "place of X."
            )
            return [Concern(UserWarning, message, "blind imputer")]
    return []


def _is_imputer(part: Any) -> bool:
    kind = type(part)
    return kind.__module__.startswith("sklearn.impute") and kind.__name__.endswith("Imputer")


def _has_gaps(X: Any) -> bool:
    table = Table(X)
    return any(pd.isna(table.column(position)[0]).any() for position in range(table.n_columns))
