import numpy as np
import pytest
from scipy.stats import norm

import sklearn_proxtrunc as pt

from .. import oracle
from ..helpers import assert_close, outcome


@pytest.mark.parametrize("data", ["cohort", "tied"])
def test_matches_the_matrix_of_pairs(request, data):
    y = request.getfixturevalue(data).y
    tau, variance = oracle.kendall(y)
    expected = tau, variance**0.5, 2 * norm.sf(abs(tau) / variance**0.5)
    assert_close(pt.conditional_kendall_tau(y), expected, 1e-12)


def test_no_truncation_has_no_variance(cohort):
    with pytest.warns(UserWarning, match="are NaN"):
        result = pt.conditional_kendall_tau(outcome(0, cohort.y["time"], cohort.y["event"]))
    assert result.statistic == 0
    assert np.isnan(result.pvalue)


def test_no_comparable_pair():
    with pytest.raises(ValueError, match="3 subjects and 0 such pairs"):
        pt.conditional_kendall_tau(outcome([0, 2, 4], [1, 3, 5], [1, 1, 1]))
