"""Any result as a frame of text that can go straight into a paper."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._displays.tables import (
    MARK,
    JournalTable,
    journal_table,
    label_columns,
    write_intervals,
    write_number,
    write_pvalue,
    write_share,
)
from .._estimators.unwrap import fitted_final
from .._regression.regressor import PopulationCoxRegressor
from .._utils.validation import check_count, decimals_for
from .._utils.wald import WaldResult
from .conditional_kendall_tau import KendallResult

_HAZARD_RATIO = "Hazard ratio (95% CI)"


def format_table(result: Any, *, digits: int | None = None) -> pd.DataFrame:
    """Write a result as a journal prints it, such as "1.38 (0.89 to 2.14)" and "<0.001".

    Export the frame with pandas, and pass ``index=False``. A dagger marks a row that carries a
    warning, which the result's own ``summary()`` names.

    Parameters
    ----------
    result : result, fitted regressor or DataFrame
        What any analysis returns, a fitted :class:`PopulationCoxRegressor`, or a table from
        :func:`describe_population` or from one of the regressor's methods.
    digits : int, default=None
        The decimals of estimates. None suits them to the intervals, with at least two for ratios.

    Returns
    -------
    DataFrame
        Text only. Intervals are 95% ones, unless a table was made at another level.

    See Also
    --------
    describe_population : The baseline table.

    Examples
    --------
    >>> import sklearn_proxtrunc as pt
    >>> from sksurv.datasets import load_whas500
    >>> X, y = load_whas500()
    >>> X["sex"] = X["gender"].map({"0": "male", "1": "female"}).astype(str)
    >>> y = pt.make_outcome(entry=0, time=y["lenfol"], event=y["fstat"])
    >>> cox = pt.PopulationCoxRegressor(formula="sex + age").fit(X, y)
    >>> print(pt.format_table(cox).to_string(index=False))
          Term Hazard ratio (95% CI)      p
    sex=female      1.00 (reference)
      sex=male   1.07 (0.81 to 1.41)   0.64
           age   1.07 (1.06 to 1.08) <0.001
    """
    if digits is not None:
        digits = check_count("digits", digits, 0, 16)
    result = fitted_final(result)
    if isinstance(result, PopulationCoxRegressor):
        table = _model_table(result, digits)
    elif isinstance(result, pd.DataFrame):
        table = _frame_table(result, digits)
    elif isinstance(result, WaldResult):
        table = _tests_table(pd.DataFrame([result._asdict()]), digits)
    elif isinstance(result, KendallResult):
        tau = write_number(result.statistic, 2 if digits is None else digits)
        table = pd.DataFrame({"Kendall's tau": [tau], "p": [write_pvalue(result.pvalue)]})
    elif isinstance(result, JournalTable):
        table = journal_table(result, digits)
    else:
        raise TypeError(
            "`result` must be what an analysis returned, or a fitted PopulationCoxRegressor; got a "
            f"{type(result).__name__}. For an estimator, format what `bootstrap` returns."
        )
    return table.astype(str).reset_index(drop=True)


def _model_table(model: PopulationCoxRegressor, digits: int | None) -> pd.DataFrame:
    """List each term's reference level and its ratios. A spline gets one row, with its test."""
    check_is_fitted(model)
    summary = model.summary()
    ratios = write_intervals(summary, "hazard_ratio", digits, ratios=True)
    joint = model.test_terms().set_index("term")["pvalue"]
    one = write_number(1.0, 2 if digits is None else digits)
    rows = []
    for term, places in model._terms.by_term().items():
        first = model._terms.coefficients[places[0]]
        if first.is_curve:
            mark = MARK if summary["warning"][places].any() else ""
            rows.append((term, f"curve, {len(places)} df{mark}", write_pvalue(joint[term])))
            continue
        if first.reference:
            rows.append((f"{term}={first.reference}", f"{one} (reference)", ""))
        for place in places:
            rows.append(
                (summary["term"][place], ratios[place], write_pvalue(summary["pvalue"][place]))
            )
    return pd.DataFrame(rows, columns=["Term", _HAZARD_RATIO, "p"])


def _frame_table(frame: pd.DataFrame, digits: int | None) -> pd.DataFrame:
    columns = set(frame)
    if {"column", "level", "sample", "population", "n", "n_subjects", "sd"} <= columns:
        return baseline_table(frame, digits, _name_row, str)
    if {"statistic", "df", "pvalue"} <= columns:
        return _tests_table(frame, digits)
    for estimate, heading in (("hazard_ratio", "Hazard ratio"), ("estimate", "Estimate")):
        if {estimate, "ci_lower", "ci_upper"} <= columns:
            ratios = estimate == "hazard_ratio" or "term" in columns
            table = label_columns(frame)
            if table.empty:
                table = pd.DataFrame({"Row": frame.index.astype(str)})
            table[f"{heading} (CI)"] = write_intervals(frame, estimate, digits, ratios=ratios)
            if "pvalue" in columns:
                table["p"] = frame["pvalue"].map(write_pvalue).to_numpy()
            return table
    raise ValueError(
        "This frame is not one that the package made, or has lost some of its columns. Pass the "
        "result itself, or the whole table from describe_population."
    )


def _tests_table(tests: pd.DataFrame, digits: int | None) -> pd.DataFrame:
    table = label_columns(tests)
    table["Chi-squared"] = [
        write_number(one, 2 if digits is None else digits) for one in tests["statistic"]
    ]
    table["df"] = tests["df"].astype(str).to_numpy()
    table["p"] = tests["pvalue"].map(write_pvalue).to_numpy()
    return table


def _name_row(column: str, level: str, is_share: bool) -> str:
    return f"{column}={level}" if level else column


def baseline_table(
    figures: pd.DataFrame,
    digits: int | None,
    name_row: Callable[[str, str, bool], str],
    name_group: Callable[[str], str],
) -> pd.DataFrame:
    """Put the groups side by side, each with its sample and its population."""
    figures = _binary_as_shares(figures)
    groups = _split_groups(figures)
    first = groups[0][1]
    names = [
        name_row(column, level, is_share) + (", n (%)" if is_share else ", mean (SD)")
        for column, level, is_share in first[["column", "level", "is_share"]].to_numpy()
    ]
    table = pd.DataFrame({"Characteristic": names})
    decimals = [decimals_for([sd]) if digits is None else digits for sd in first["sd"]]

    # With no bridge the population is the sample, and would only repeat it.
    known = figures["population"].notna()
    is_corrected = not np.allclose(figures["population"][known], figures["sample"][known])
    for label, rows in groups:
        sample = f"{name_group(label)}: sample" if label else "Sample"
        population = f"{name_group(label)}: population" if label else "Population"
        records = list(zip(rows.to_dict("records"), decimals, strict=True))
        heading = f"{sample} (n = {rows['n_subjects'].iloc[0]:,})"
        table[heading] = [_sample_cell(row, own, digits) for row, own in records]
        if is_corrected:
            table[population] = [_population_cell(row, own, digits) for row, own in records]

    if len(groups) == 2 and "std_difference" in figures:
        table = table.assign(**_difference_cells(first, groups[1][1], is_corrected))
    if figures["n_missing"].any():
        missing = np.sum([rows["n_missing"].to_numpy() for _, rows in groups], axis=0)
        repeated = first["column"].duplicated().to_numpy()
        table["Missing"] = np.where(repeated, "", [f"{count:,}" for count in missing])
    return table


def _split_groups(figures: pd.DataFrame) -> list[tuple[Any, pd.DataFrame]]:
    """Give every group its rows in the first group's order, however the table was sorted."""
    if "group" not in figures:
        return [("", figures)]
    keyed = figures.set_axis(pd.MultiIndex.from_frame(figures[["column", "level"]], names=[0, 1]))
    groups = list(keyed.groupby("group", sort=False))
    order = groups[0][1].index
    if any(set(rows.index) != set(order) for _, rows in groups):
        raise ValueError(
            "The groups do not all have the same rows, so they cannot stand side by side. Drop a "
            "`column` or a `level` from every group, or from none."
        )
    return [(label, rows.loc[order].reset_index(drop=True)) for label, rows in groups]


def _difference_cells(
    first: pd.DataFrame, second: pd.DataFrame, is_corrected: bool
) -> dict[str, list[str]]:
    """Write the standardised differences, as the group on the left less the one on the right."""
    columns = {"sample": "std_difference"}
    if is_corrected:
        columns["population"] = "population_std_difference"
    cells = {}
    for mean, column in columns.items():
        heading = f"Standardised difference: {mean}" if is_corrected else "Standardised difference"
        differences = np.copysign(first[column], first[mean] - second[mean])
        cells[heading] = [write_number(value, 2) for value in differences]
    return cells


def _binary_as_shares(figures: pd.DataFrame) -> pd.DataFrame:
    """Mark the levels as shares, and with them the columns that hold 0 and 1 in every group."""
    figures = figures.assign(is_share=figures["level"] != "")
    if "n_ones" in figures:
        is_binary = figures["n_ones"].notna().groupby(figures["column"]).transform("all")
        figures["is_share"] |= is_binary
        figures["n"] = np.where(is_binary, figures["n_ones"], figures["n"]).astype(int)
    return figures


def _mean_and_sd(mean: float, sd: float, decimals: int) -> str:
    if np.isnan(sd):
        return write_number(mean, decimals)
    return f"{write_number(mean, decimals)} ({write_number(sd, decimals)})"


def _sample_cell(row: Any, decimals: int, digits: int | None) -> str:
    if not row["is_share"] or np.isnan(row["sample"]):
        return _mean_and_sd(row["sample"], row["sd"], decimals)
    return f"{row['n']:,} ({write_share(row['sample'], digits)})"


def _population_cell(row: Any, decimals: int, digits: int | None) -> str:
    if not row["is_share"]:
        cell = _mean_and_sd(row["population"], row["population_sd"], decimals)
    else:
        cell = write_share(row["population"], digits)
    return cell + MARK if row["warning"] else cell
