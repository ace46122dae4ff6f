import gc
import re

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

from sklearn_proxtrunc._estimators.checked_fit import CheckedFit
from sklearn_proxtrunc._utils import concerns
from sklearn_proxtrunc.datasets import make_cohort

from .helpers import ESTIMATORS, make_estimator

matplotlib.use("Agg")


def pytest_collection_finish():
    # The imported libraries hold millions of objects, which every collection would search again.
    gc.freeze()


@pytest.fixture(scope="session")
def cohort():
    return make_cohort(800, random_state=0)


@pytest.fixture(scope="session")
def tied():
    """A cohort with heavy ties among entries, events and censorings."""
    cohort = make_cohort(1500, scenario="entry_grid", random_state=0)
    cohort.y["time"] = np.ceil(cohort.y["time"] * 8) / 8
    return cohort


@pytest.fixture(params=ESTIMATORS)
def estimator(request):
    return make_estimator(request.param)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(autouse=True)
def short_warnings(monkeypatch):
    """Hold every warning that any test raises to fewer than 50 words."""
    write = concerns.write_paragraph

    def checked(raised):
        for concern in raised:
            # What follows these words is a count of imputations, or a quoted error.
            own = re.split("This arose in|first with|first error", concern.message)[0]
            assert len(own.split()) < 50, f"{len(own.split())} words: {own}"
        return write(raised)

    monkeypatch.setattr(concerns, "write_paragraph", checked)


@pytest.fixture
def unchecked(monkeypatch):
    """Skip the checks of assumptions, which change no number and are slow in a large cohort."""
    monkeypatch.setattr(CheckedFit, "warned_checks", lambda *_, **__: [])
