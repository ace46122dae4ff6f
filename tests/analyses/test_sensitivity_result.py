import numpy as np
import pytest

import sklearn_proxtrunc as pt

from ..helpers import AT_ONE, assert_close


@pytest.mark.parametrize(
    ("vary", "on_first", "on_second"), [("first", 2, 1), ("second", 1, 2), ("both", 2, 2)]
)
def test_a_differences_table_varies_the_group_that_was_named(cohort, vary, on_first, on_second):
    by = np.where(cohort.X["z"] > 0.6, "high", "low")
    result = pt.sensitivity(pt.PLEstimator(), None, cohort.y, AT_ONE, by=by, factors=[1, 2])
    each = result.summary().set_index(["group", "factor"])["estimate"]
    gaps = result.difference("high", "low", vary=vary).summary().set_index("factor")["estimate"]
    assert_close(gaps[2], each["high", on_first] - each["low", on_second], 1e-12)
