"""The free light chain study, on the age scale."""

import pandas as pd
import sksurv.datasets

from .._data.outcome import make_outcome
from .._utils.typing import Array


def load_flchain(*, min_age: float = 50, max_age: float = 101) -> tuple[pd.DataFrame, Array]:
    """Load the Olmsted County study of serum free light chains, with age as the clock.

    The data are those of Dispenzieri et al. (2012), read from scikit-survival's copy.
    Entry is the age at the blood sample, in whole years, and the event is death. Three
    of the 7,874 people died on the day of entry; estimators drop them, with a warning.

    Parameters
    ----------
    min_age, max_age : float, default=50 and 101
        Keep those who entered between these ages, both included.

    Returns
    -------
    X : DataFrame
        ``age``, ``sex``, ``sample_year``, ``kappa``, ``lambda``, ``flc_group``,
        ``creatinine`` (partly missing) and ``mgus``. The cause of death is left out.
    y : structured array
        The outcome; see :func:`~sklearn_proxtrunc.make_outcome`.

    References
    ----------
    :ref:`Dispenzieri et al. <dispenzieri>` describe the study.

    Examples
    --------
    >>> from sklearn_proxtrunc.datasets import load_flchain
    >>> X, y = load_flchain(min_age=70, max_age=79)
    >>> len(y)
    1623
    """
    table, outcome = sksurv.datasets.load_flchain()
    table = table.rename(columns={"sample.yr": "sample_year", "flc.grp": "flc_group"})
    table = table.astype({"sample_year": int, "flc_group": int})
    kept = table["age"].between(min_age, max_age).to_numpy()
    if not kept.any():
        raise ValueError(
            f"Nobody entered between {min_age} and {max_age}; ages run from 50 to 101."
        )
    columns = ["age", "sex", "sample_year", "kappa", "lambda", "flc_group", "creatinine", "mgus"]
    X = table.loc[kept, columns].reset_index(drop=True)
    outcome = outcome[kept]
    exit_age = X["age"] + outcome["futime"] / 365.25
    return X, make_outcome(entry=X["age"], time=exit_age, event=outcome["death"])
