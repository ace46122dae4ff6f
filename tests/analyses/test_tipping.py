import numpy as np
import pytest

from sklearn_proxtrunc._analyses.sensitivity_result import tipping_points


@pytest.mark.parametrize(
    ("roots", "nearest"), [((0.85, 1.1), 1.1), ((0.95, 1.2), 0.95), ((0.3, 2.5), 2.5)]
)
def test_the_root_nearest_to_one_is_chosen(roots, nearest):
    found = tipping_points(lambda g: np.array([(g - roots[0]) * (g - roots[1])]), 0.0)
    assert found == pytest.approx([nearest], abs=1e-6)
