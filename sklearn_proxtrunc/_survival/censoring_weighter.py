"""The public face of censoring: a transformer that an estimator can also use."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._data.coding import CodedColumns, code_columns
from .._data.cohort import Cohort, read_cohort
from .._data.columns import read_table
from .._data.outcome import FIELDS, read_outcome
from .._data.roles import Role, select_columns
from .._data.table import Table, input_names, record_features, require_aligned
from .._storage.stored import Stored
from .._utils.concerns import Concern, PositivityWarning, warn
from .._utils.typing import Array, Floats, State
from .._utils.validation import FillsDefaults, check_number, check_option, preview
from .censoring import CensoringFit, CensoringSetup
from .censoring_model import check_takes_delayed_entry
from .follow_up import CLOCKS, MAX_FLOORED_SHARE, FollowUp


class CensoringWeighter(Stored, FillsDefaults, TransformerMixin, BaseEstimator):
    """Inverse-probability-of-censoring weights.

    Its input is the outcome table: ``y`` itself, or a frame that holds ``entry``,
    ``time`` and ``event`` beside other columns. It works alone, in a pipeline, and as
    the `censoring` of :class:`PQBEstimator` and :class:`IPQWEstimator`, or on the origin's
    clock of :class:`PEBEstimator`.

    Parameters
    ----------
    model : estimator, default=None
        A scikit-survival estimator with ``predict_survival_function``, for censoring
        that depends on covariates. None is Kaplan-Meier. ``CoxPHSurvivalAnalysis`` is fitted by
        this package's own routine, and gives intervals from one fit. Any other model that takes no
        weights is fitted to a systematic resample drawn in proportion to them.
    covariates : str, list or callable, default=None
        The columns that `model` uses; by default all but the outcome's. As an
        estimator's `censoring`, they are columns of that estimator's ``X``.
    horizon : float, default=None
        Anyone followed past it counts as observed, with the weight at that time.
        None weights events alone, or in an estimator follows the estimand. In an
        estimator, ``inf`` gives the paper's unadjusted weights.
    min_probability : float, default=0.05
        The floor on the probability of being followed, which caps the weights.
    clock : {"entry", "origin"}, default="entry"
        What is independent of entry and the event. ``"entry"`` is the time from entry to
        censoring. ``"origin"`` is the censoring time itself, which may even precede entry;
        its `model` must be ``CoxPHSurvivalAnalysis``, alone or at the end of a pipeline.
        An estimator whose `censoring` is None chooses the clock from the data.

    Attributes
    ----------
    model_ : estimator or None
        The fitted `model`. Unless it is a ``Pipeline``, it sees the dummy-coded
        covariates centred, and without redundant columns. A Cox model has
        ``coef_`` and ``predict`` only; `follow_up` gives its curves.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names.

    See Also
    --------
    check_assumptions : Its censoring check says which clock fits.

    Examples
    --------
    >>> from sklearn_proxtrunc import CensoringWeighter, make_outcome
    >>> y = make_outcome(entry=0, time=[2, 2, 3, 4], event=[1, 0, 1, 1])
    >>> CensoringWeighter().fit_transform(y).ravel()
    array([1. , 0. , 1.5, 1.5])
    """

    def __init__(
        self,
        *,
        model: Any = None,
        covariates: Role = None,
        horizon: float | None = None,
        min_probability: float = 0.05,
        clock: str = "entry",
    ) -> None:
        self.model = model
        self.covariates = covariates
        self.horizon = horizon
        self.min_probability = min_probability
        self.clock = clock

    def fit(self, X: Any, y: Any = None, sample_weight: ArrayLike | None = None) -> Self:
        """Estimate the distribution of censoring.

        Parameters
        ----------
        X : structured array or frame
            Any covariates. It may hold the outcome too, and may be None if `y` does.
        y : structured array or frame, default=None
            The outcome, unless `X` holds it.
        sample_weight : array-like of shape (n_samples,), default=None
            Sampling weights.

        Returns
        -------
        self : object
            The fitted transformer.
        """
        outcome, name = _find_outcome(X, y)
        require_aligned({"X": X, name: outcome, "sample_weight": sample_weight})
        cohort = read_cohort(outcome, sample_weight, name)
        table = read_table(X, cohort)
        self._outcome_was_y = name == "y"
        setup = self._pose(table, cohort)
        fitted = setup.solve(cohort.weight[:, None])
        warn([*cohort.concerns, *setup.concerns])
        return self._adopt(fitted, table)

    def _pose(
        self, table: Table, cohort: Cohort, start_time: float | None = None
    ) -> CensoringSetup:
        check_option("clock", self.clock, CLOCKS)
        floor = check_number("min_probability", self.min_probability, below=1.0)
        horizon = self.horizon
        if horizon not in (None, np.inf):
            horizon = check_number("horizon", horizon)
        return CensoringSetup(
            cohort,
            floor,
            horizon,
            self.clock,
            start_time,
            self.model,
            self._covariates(table, cohort),
        )

    def _covariates(self, table: Table, cohort: Cohort) -> CodedColumns | None:
        if self.model is None:
            if select_columns("covariates", self.covariates, table):
                raise ValueError(
                    "CensoringWeighter has `covariates` but no `model`, and Kaplan-Meier cannot "
                    "use them. Pass model=CoxPHSurvivalAnalysis(), or leave them out."
                )
            return None
        if not hasattr(self.model, "predict_survival_function"):
            raise TypeError(
                "`model` must be a scikit-survival estimator with predict_survival_function, "
                f"such as CoxPHSurvivalAnalysis(); got {self.model!r}."
            )
        if self.clock == "origin":
            check_takes_delayed_entry(self.model)
        if self.covariates is None:
            positions = [
                p for p in range(table.n_columns) if table.label(p) not in (*FIELDS, "cause")
            ]
        else:
            positions = select_columns("covariates", self.covariates, table)
        if not positions:
            raise ValueError(
                "CensoringWeighter has a `model` but no covariates. Pass a frame that holds "
                "them and name them in `covariates`, or use model=None."
            )
        return code_columns(table, positions, cohort.rows)

    def _pack(self) -> State:
        state = super()._pack()
        if "_fitted" in state:
            state["_fitted"] = self._fitted.pack()
        return state

    def _unpack(self, state: State) -> None:
        super()._unpack(state)
        if "_fitted" in state:
            self._fitted = CensoringFit.unpack(state["_fitted"])

    def _adopt(self, fitted: CensoringFit, table: Table) -> Self:
        record_features(self, table)
        self._fitted = fitted
        self.model_ = None if fitted.model is None else fitted.model.model
        return self

    def follow_up(self, X: Any, y: Any = None) -> FollowUp:
        """Return the function behind time-varying weights, which learners take as `censoring`.

        Parameters
        ----------
        X : structured array or frame
            As in :meth:`fit`.
        y : structured array or frame, default=None
            The outcome, unless `X` holds it.

        Returns
        -------
        callable
            ``f(times)`` is each row's probability of being followed past a time, given
            one time or one for each row. ``f(times, before=True)`` is its left limit.
        """
        check_is_fitted(self)
        outcome, name = _find_outcome(X, y)
        require_aligned({"X": X, name: outcome})
        entry = read_outcome(outcome, name)["entry"].copy()
        table = Table(np.empty((len(entry), 0)) if X is None else X)
        if table.n_rows != len(entry):
            raise ValueError(
                f"X has {table.n_rows} rows but y has {len(entry)}. Filter them together."
            )
        return self._fitted.for_rows(table, entry, np.arange(len(entry)))

    def transform(self, X: Any, y: Any = None) -> Floats:
        """Compute the case weights.

        Parameters
        ----------
        X : structured array or frame
            As in :meth:`fit`.
        y : structured array or frame, default=None
            The outcome, unless `X` holds it. It is needed even for the rows of `fit`.

        Returns
        -------
        ndarray of shape (n_samples, 1)
            The inverse probability of being followed until the event, or past
            `horizon`, and 0 for those censored earlier.
        """
        follow_up = self.follow_up(X, y)
        outcome = read_outcome(*_find_outcome(X, y))
        horizon = np.inf if self.horizon is None else self.horizon
        weights = follow_up.case_weights(outcome["time"], outcome["event"], horizon)
        if (share := follow_up.floored_share(weights[:, 0])) > MAX_FLOORED_SHARE:
            message = (
                f"{share:.0%} of the censoring weights are capped by min_probability="
                f"{follow_up.floor:g}, so late events count for too little. Set an earlier "
                "`horizon`; the weights then say nothing of later times."
            )
            warn([Concern(PositivityWarning, message, "floor")])
        return weights

    def fit_transform(
        self, X: Any, y: Any = None, sample_weight: ArrayLike | None = None
    ) -> Floats:
        """Fit, and compute the same rows' case weights.

        Parameters
        ----------
        X : frame or structured array
            As in :meth:`fit`.
        y : structured array or frame, default=None
            As in :meth:`fit`.
        sample_weight : array-like of shape (n_samples,), default=None
            Sampling weights.

        Returns
        -------
        ndarray of shape (n_samples, 1)
            As from :meth:`transform`.
        """
        self.fit(X, y, sample_weight)
        return self.transform(X, y) if self._outcome_was_y else self.transform(X)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Name the one output column.

        Parameters
        ----------
        input_features : array-like of str, default=None
            Checked against the names seen in `fit`.

        Returns
        -------
        ndarray of str
            ``["censoring_weight"]``.
        """
        input_names(self, input_features)
        return np.array(["censoring_weight"], dtype=object)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True  # in columns that the model does not use
        return tags


def _find_outcome(X: Any, y: Any) -> tuple[Any, str]:
    """Return the argument that holds the outcome, and its name. `X` comes first if it has one."""
    names = [] if X is None else Table(X).names or []
    missing = [field for field in FIELDS if field not in names]
    if not missing:
        return X, "X"
    if y is None:
        raise ValueError(
            "A censoring weight depends on the row's own outcome, which CensoringWeighter does not "
            f"keep from `fit`, and X lacks {preview(missing)}. Pass the outcome as `y` in this "
            "call, or put its columns in X, as a pipeline's `transform` needs."
        )
    return y, "y"


def pose_censoring(
    weighter: Any, table: Table, cohort: Cohort, start_time: float | None
) -> CensoringSetup:
    """Set up an estimator's `censoring` for these rows."""
    if not isinstance(weighter, CensoringWeighter):
        raise TypeError(
            f"`censoring` must be a CensoringWeighter; got {weighter!r}. Wrap a survival "
            "model as CensoringWeighter(model=..., covariates=[...])."
        )
    setup = weighter._pose(table, cohort, start_time)
    setup.weighter = weighter
    return setup


def fitted_weighter(setup: CensoringSetup, fitted: CensoringFit, table: Table) -> CensoringWeighter:
    """Return a copy of an estimator's `censoring` that holds what the estimator fitted."""
    weighter: CensoringWeighter = clone(setup.weighter)
    return weighter._adopt(fitted, table)
