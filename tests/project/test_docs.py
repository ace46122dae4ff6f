"""Every Python snippet in the README, the manual and the docstrings runs."""

import doctest
import re
import runpy
import warnings
import zipfile
from pathlib import Path

import docx
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import sklearn_proxtrunc as pt

from ..helpers import ROOT

# A text block straight after a snippet is what that snippet prints.
SNIPPET = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.M | re.S)
PAGES = {
    path.name: snippets
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (snippets := SNIPPET.findall(path.read_text(encoding="utf-8")))
}

pytestmark = pytest.mark.filterwarnings("error::sklearn_proxtrunc.AssumptionWarning")


@pytest.mark.parametrize("page", PAGES)
def test_snippets_print_what_is_shown_and_do_not_warn(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": __name__}
    for snippet, shown in PAGES[page]:
        exec(compile(snippet, page, "exec"), namespace)
        printed = capsys.readouterr().out
        assert not shown or printed.split() == shown.split()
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


def test_every_function_estimator_and_estimand_has_an_example():
    made_for_the_user = ("Result", "Display", "Warning", "Cohort", "Report")
    lacking = [
        name
        for name, value in PUBLIC.items()
        if callable(value) and not name.endswith(made_for_the_user) and ">>>" not in value.__doc__
    ]
    assert not lacking


def smaller(simulate):
    return lambda size, **options: simulate(min(size, 1200), **options)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "docs" / "examples").glob("*.py")), ids=lambda p: p.stem
)
def test_each_example_runs_and_draws(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Small studies and cohorts try the same code as large ones. `make docs` runs them in full.
    run_study = pt.run_study
    for name in ("make_cohort", "make_plasmode"):
        monkeypatch.setattr(pt.datasets, name, smaller(getattr(pt.datasets, name)))
    monkeypatch.setattr(
        pt, "run_study", lambda *given, **options: run_study(*given, **options | {"n_runs": 3})
    )
    with warnings.catch_warnings():
        # Some examples show these on purpose.
        warnings.simplefilter("ignore", pt.AssumptionWarning)
        warnings.simplefilter("ignore", pt.PositivityWarning)
        warnings.simplefilter("ignore", pt.WeakProxyWarning)  # as the cohorts are cut down
        runpy.run_path(str(path))
    assert plt.get_fignums()


def test_the_readmes_prose_can_be_read_in_a_diff():
    lines = (ROOT / "README.md").read_text(encoding="utf-8").splitlines()
    assert not [line for line in lines if len(line) > 100]


def test_the_citation_file_has_todays_version():
    assert f"\nversion: {pt.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page", sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]), ids=lambda page: page.name
)
def test_links_lead_somewhere_in_a_checkout(page):
    broken = []
    for link in re.findall(r"\]\((?!http)([^)\s]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        is_built = "gallery" in name or "generated" in name
        if is_built or not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_the_recipes_for_exporting_keep_awkward_labels_as_text(tmp_path, monkeypatch, cohort):
    monkeypatch.chdir(tmp_path)
    X = pd.DataFrame({"a_b": np.resize(["<5", "=high", "5% & over"], 800), "=sum": cohort.X["z"]})
    namespace = {"pt": pt, "peb": None, "X": X, "y": cohort.y}
    (recipes,) = (snippet for snippet, _ in PAGES["reporting.md"] if "to_csv" in snippet)
    exec(recipes, namespace)

    terms = ["a_b=5% & over", "a_b=<5", "a_b==high", "=sum"]
    assert pd.read_csv("ratios.csv")["Term"].tolist() == terms
    assert [row.cells[0].text for row in docx.Document("ratios.docx").tables[0].rows[1:]] == terms
    assert "<td>a_b=&lt;5</td>" in Path("ratios.html").read_text()
    assert r"a\_b=5\% \& over &" in Path("ratios.tex").read_text()
    with zipfile.ZipFile("ratios.xlsx") as workbook:
        assert b"<f>" not in workbook.read("xl/worksheets/sheet1.xml")
        assert b">=sum<" in workbook.read("xl/sharedStrings.xml")
