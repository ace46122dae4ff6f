from types import SimpleNamespace

import numpy as np
import pytest

from sklearn_proxtrunc._engine.tipping import Term, tipping_points


@pytest.mark.parametrize(
    ("roots", "nearest"), [((0.85, 1.1), 1.1), ((0.95, 1.2), 0.95), ((0.3, 2.5), 2.5)]
)
def test_the_root_nearest_to_one_is_chosen(roots, nearest):
    def with_factor(factor):
        value = (factor - roots[0]) * (factor - roots[1])
        return SimpleNamespace(estimate=lambda question: np.array([value]))

    terms = [Term(1.0, SimpleNamespace(with_factor=with_factor), varied=True)]
    found = tipping_points(terms, SimpleNamespace(points=[1]), 0.0)
    assert found == pytest.approx([nearest], abs=1e-6)
