"""What a fitted Cox model reports: its table, its tests and its figures."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._data.coding import CodedColumns, column_name, indicators
from .._data.groups import Strata
from .._data.labels import find_label
from .._data.table import Table, check_features
from .._data.terms import Terms
from .._displays.forest import EffectDisplay, ForestDisplay, term_labels
from .._inference.limits import check_level, critical_value, wald_limits
from .._utils.rounding import round_finely
from .._utils.rubin import JointEstimates
from .._utils.typing import Floats, State
from .._utils.validation import join_words
from .._utils.wald import WaldResult, no_test, wald_test

_SHOWN_QUANTILES = (0.01, 0.5, 0.99)
_N_POINTS = 101


class CoxReports:
    """The methods of :class:`PopulationCoxRegressor` that only read its coefficients."""

    # `fit` sets all of these.
    coef_: Floats
    covariance_: Floats
    n_refits_: int
    _coefficients: JointEstimates
    _drift: JointEstimates
    _to_terms: Floats
    _terms: Terms
    _strata: Strata | None
    _typical: State | None
    _warnings: list[str]
    _cause: Hashable
    _title: str
    _can_drift: bool

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the hazard ratios.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level.

        Returns
        -------
        DataFrame
            One row for each ``term``, with ``coef``, ``std_error``, ``hazard_ratio``, ``ci_lower``,
            ``ci_upper`` and ``pvalue``. A number's ratio is for one unit, and a level's is against
            its ``reference``. With clusters or strata, limits and p-values come from t. If
            they come from refits, ``n_refits`` counts those. ``warning`` names the warnings that
            touch a term, and a coefficient that runs away has no interval. Imputations add each
            term's ``df`` and its share of ``missing_information``.
        """
        check_is_fitted(self)
        check_level(level)
        variances = self._coefficients.variances()
        std_error = np.sqrt(variances.total)
        df = variances.df(self._coefficients.design_df)
        limits = wald_limits(self.coef_, critical_value(level, df) * std_error, log_log=False)
        pvalues = [
            wald_test(self.coef_[[j]], self.covariance_[np.ix_([j], [j])], df[j]).pvalue
            for j in range(len(df))
        ]
        with np.errstate(over="ignore"):
            ratio, lower, upper = np.exp([self.coef_, *limits.T])
        table = pd.DataFrame(
            {
                "term": self._terms.names,
                "coef": self.coef_,
                "std_error": std_error,
                "hazard_ratio": ratio,
                "ci_lower": lower,
                "ci_upper": upper,
                "pvalue": pvalues,
                "reference": self._terms.references,
                "warning": self._warnings,
            }
        )
        if self.n_refits_:
            table["n_refits"] = self.n_refits_
        if variances.n_imputations > 1:
            table["df"] = df
            table["missing_information"] = variances.missing_information(
                self._coefficients.design_df
            )
        return table

    def test_terms(self) -> pd.DataFrame:
        """Test each term as a whole, such as all the levels of a category or all of a spline.

        A term that is also in an interaction is tested where the other column is 0, or at its
        reference level.

        Returns
        -------
        DataFrame
            One Wald test for each ``term``, with its ``statistic``, ``df`` and ``pvalue``.
        """
        check_is_fitted(self)
        by_term = self._terms.by_term()
        return _tabulate_tests(
            {term: self._coefficients.take(own).test() for term, own in by_term.items()}
        )

    def hazard_ratio(self, X: Any, reference: Any, *, level: float = 0.95) -> pd.DataFrame:
        """Set some people against one other, which is how to read an interaction or a spline.

        Parameters
        ----------
        X : frame or array-like of shape (n_samples, n_features)
            The people. A frame needs only the model's own columns.
        reference : frame of one row, Series or dict
            The person with whom they are compared.
        level : float, default=0.95
            The confidence level.

        Returns
        -------
        DataFrame
            ``hazard_ratio``, ``ci_lower`` and ``ci_upper``, with one row for each row of `X`.
        """
        check_is_fitted(self)
        check_level(level)
        if isinstance(reference, Mapping | pd.Series):
            reference = pd.DataFrame([dict(reference)])
        table = self._read_people(X)
        one_person = self._read_people(reference)
        if one_person.n_rows != 1:
            raise ValueError(f"`reference` must be one row; got {one_person.n_rows}.")
        self._require_one_stratum(table, one_person)
        gaps = self._terms.apply(table) - self._terms.apply(one_person)
        ratios = self._ratios(gaps, level)
        return ratios.set_axis(X.index) if isinstance(X, pd.DataFrame) else ratios

    def _read_people(self, X: Any) -> Table:
        """Read a frame by its columns' names, and an array by the positions that `fit` saw."""
        table = Table(X)
        if table.names is not None and hasattr(self, "feature_names_in_"):
            return table
        return check_features(self, X)

    def _require_one_stratum(self, table: Table, reference: Table) -> None:
        if self._strata is None:
            return
        needed = set(map(column_name, self._strata.columns))
        if not all(one.names is None or needed <= set(one.names) for one in (table, reference)):
            return
        if (self._strata.locate(table) != self._strata.locate(reference)).any():
            raise ValueError(
                "Some of these people are in another stratum than `reference`. Strata have their "
                "own baseline hazards, so there is no hazard ratio between them. Give everyone the "
                "same stratum, or leave that column out."
            )

    def _ratios(self, gaps: Floats, level: float) -> pd.DataFrame:
        """Estimate the hazard ratio that each row of differences in the terms makes."""
        variances = self._coefficients.variances(gaps)
        critical = critical_value(level, variances.df(self._coefficients.design_df))
        log_ratio = gaps @ self.coef_
        limits = wald_limits(log_ratio, critical * np.sqrt(variances.total), log_log=False)
        with np.errstate(over="ignore"):
            ratios = np.exp(np.column_stack([log_ratio, limits]))
        return pd.DataFrame(ratios, columns=["hazard_ratio", "ci_lower", "ci_upper"])

    def plot_effect(
        self, column: str, ax: Any = None, *, reference: Any = None, level: float = 0.95
    ) -> EffectDisplay:
        """Draw the hazard ratio along a numeric column, as for a spline.

        Parameters
        ----------
        column : str
            A numeric column of the model. The curve covers the middle 98% of its values.
        ax : matplotlib Axes, default=None
            Where to draw; None makes a new figure.
        reference : float or dict, default=None
            The value of `column` at which the ratio is 1. A dict can also set the columns that it
            interacts with. By default numbers are at their medians, and categories at their first
            level.
        level : float, default=0.95
            The confidence level.

        Returns
        -------
        EffectDisplay
            With the numbers as ``table`` and the figure as ``figure_``.
        """
        check_is_fitted(self)
        check_level(level)
        if self._typical is None:
            raise ValueError(
                "This model was stored without the range of its columns. Fit it again to draw it."
            )
        curve = trace_effect(self._terms, self._typical, column, reference)
        table = self._ratios(curve.gaps, level)
        table.insert(0, "value", curve.values)
        warned = [self._warnings[place] for place in self._terms.using(curve.column)]
        table["warning"] = max(warned, key=len)
        title = f"Against {curve.reference};\n{100 * level:g}% confidence intervals"
        return EffectDisplay(table=table, column=curve.column, title=title).plot(ax)

    def plot(self, ax: Any = None, *, level: float = 0.95) -> ForestDisplay:
        """Draw the hazard ratios as a forest, on a log axis. For a spline, use `plot_effect`.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw; None makes a new figure.
        level : float, default=0.95
            The confidence level.

        Returns
        -------
        ForestDisplay
            With the figure as ``figure_`` and the axes as ``ax_``.
        """
        table = self.summary(level).rename(columns={"hazard_ratio": "estimate"})
        # A spline's coefficients mean nothing one by one.
        table = table[[not one.is_curve for one in self._terms.coefficients]].reset_index(drop=True)
        if table.empty:
            raise ValueError("The model holds only splines. Draw one with `plot_effect`.")
        table["label"] = term_labels(table)
        label = "Hazard ratio" if self._cause is None else f"Hazard ratio of cause {self._cause}"
        label += f", with {100 * level:g}% confidence interval"
        return ForestDisplay(table=table, label=label, title=self._title, ratios=True).plot(ax)

    def test_proportional(self, predictor: str | None = None, *, by_term: bool = False) -> Any:
        """Test whether the hazard ratios drift over time.

        It is the score test, with a robust variance, of a trend in the rank of the event time. If
        it rejects, a hazard ratio is an average over the time up to `horizon_`.

        Parameters
        ----------
        predictor : str, default=None
            The one column or term to test. None tests them all together.
        by_term : bool, default=False
            Whether to test each term in turn.

        Returns
        -------
        WaldResult or DataFrame
            ``statistic``, ``df`` and ``pvalue``; with `by_term`, in one row for each ``term``.
        """
        check_is_fitted(self)
        if not self._can_drift:
            raise ValueError(
                "With a Cox bridge, PEB's life table has proportional hazards whatever the data "
                "show, so there is nothing to test. Leave `bridge` unset for the test."
            )
        name = "Test of proportional hazards"
        places = self._terms.by_term()
        if predictor is not None:
            columns = map(column_name, self._terms.coding.columns)
            known = {column: self._terms.using(column) for column in columns} | places
            predictor = find_label(predictor, list(known), "predictor")
            places = {predictor: known[predictor]}
            name += f" for {predictor}"
        if by_term:
            return _tabulate_tests(
                {term: self._test_drift(own, name) for term, own in places.items()}
            )
        return self._test_drift([place for own in places.values() for place in own], name)

    def _test_drift(self, tested: list[int], name: str) -> WaldResult:
        return drift_test(self._coefficients, self._drift, self._to_terms, tested, name)


def drift_test(
    coefficients: JointEstimates,
    drift: JointEstimates,
    to_terms: Floats,
    tested: list[int],
    name: str,
) -> WaldResult:
    """Test that some coefficients do not change over time, from the whitened columns' scores."""
    if np.isnan(np.diag(coefficients.covariance)[tested]).any():
        return no_test(name)
    # An orthonormal basis of the tested terms keeps nearly collinear ones apart.
    basis, _ = np.linalg.qr(to_terms[:, tested])
    return drift.times(basis).test(name)


def _tabulate_tests(tests: Mapping[str, WaldResult]) -> pd.DataFrame:
    rows = [(term, *test) for term, test in tests.items()]
    return pd.DataFrame(rows, columns=["term", "statistic", "df", "pvalue"])


class EffectCurve(NamedTuple):
    """A column's values, and how the terms at each differ from the reference person's."""

    column: str
    values: Floats
    gaps: Floats
    reference: str  # that person, in words


def describe_typical(coded: CodedColumns) -> State:
    """Give each column of categories its first level, and each number its range and median."""
    typical: State = {}
    for term in indicators(coded):
        if term.level is None:
            low, middle, high = np.quantile(term.values, _SHOWN_QUANTILES, method="lower")
            # They are rounded inwards, as a term such as log(x) may not exist beyond the data.
            directions = (low, 1), (middle, 0), (high, -1)
            rounded = [round_finely(value, high - low, way) for value, way in directions]
            typical[term.column] = np.array(rounded).clip(rounded[0], rounded[-1])
        else:
            typical.setdefault(term.column, term.level)
    return typical


def trace_effect(terms: Terms, typical: State, column: str, reference: Any) -> EffectCurve:
    """Vary one column of a typical person, of whom `reference` may change some values."""
    column = find_label(column, list(typical), "column")
    if isinstance(typical[column], str):
        raise ValueError(
            f"{column!r} holds categories, so it has no curve. Its hazard ratios are in `summary` "
            "and `plot`."
        )
    person = {name: own if isinstance(own, str) else own[1] for name, own in typical.items()}
    if reference is not None:
        changes = reference if isinstance(reference, Mapping) else {column: reference}
        person |= {find_label(name, list(typical), "column"): changes[name] for name in changes}

    low, _, high = typical[column]
    values = np.linspace(low, high, _N_POINTS)
    people = pd.DataFrame(person | {column: np.append(values, person[column])})
    # The columns are found by name here, whatever their positions were in X.
    by_name = replace(terms.coding, columns=tuple(map(column_name, terms.coding.columns)))
    matrix = replace(terms, coding=by_name).apply(Table(people))

    partners = {name for place in terms.using(column) for name in terms.coefficients[place].sources}
    shown = [column, *(name for name in person if name in partners and name != column)]
    words = join_words([f"{name} = {_write(person[name])}" for name in shown])
    return EffectCurve(column, values, matrix[:-1] - matrix[-1], words)


def _write(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:.4g}"
