"""The map of the code in CONTRIBUTING.md, and the public surface."""

import ast
import re

import pytest

import sklearn_proxtrunc as pt

from .helpers import ROOT

PACKAGE = ROOT / "sklearn_proxtrunc"


def test_imports_point_down_the_map():
    table = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8")
    order = [
        name
        for row in re.findall(r"^\| (`.*?) \|", table, re.M)
        for name in re.findall(r"`(\w+)", row)
    ]
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        if parts == ("__init__",):
            continue
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                assert order.index(node.module.split(".")[0]) > order.index(parts[0]), (
                    path,
                    node.module,
                )


@pytest.mark.parametrize("module", [pt, pt.datasets])
def test_public_names_are_deliberate_and_in_the_reference(module):
    public = {name for name in vars(module) if not name.startswith("_")} - {"datasets"}
    assert public == set(module.__all__) - {"datasets"}
    assert public <= set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
