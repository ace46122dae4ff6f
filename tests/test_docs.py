"""Every Python snippet in the README, the manual and the docstrings runs."""

import doctest
import re

import matplotlib.pyplot as plt
import pytest

import sklearn_proxtrunc as pt

from .helpers import ROOT

PAGES = {
    path.name: snippets
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (
        snippets := re.findall(
            r"^```python\n(.*?)^```", path.read_text(encoding="utf-8"), re.M | re.S
        )
    )
}


@pytest.mark.parametrize("page", PAGES)
def test_snippets_run_without_surprise_warnings(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": __name__}
    for snippet in PAGES[page]:
        exec(compile(snippet, page, "exec"), namespace)
    plt.close("all")
    assert namespace["pt"].__name__ == "sklearn_proxtrunc"


PUBLIC = {name: getattr(m, name) for m in (pt, pt.datasets) for name in m.__all__}


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if callable(value)])
def test_docstring_examples_give_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    report = []
    for test in doctest.DocTestFinder().find(PUBLIC[name], name, module=False, globs={}):
        runner.run(test, out=report.append)
    plt.close("all")
    assert not runner.failures, "".join(report)
