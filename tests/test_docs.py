"""Every Python snippet in the README and the manual runs, page by page."""

import re

import matplotlib.pyplot as plt
import pytest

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
