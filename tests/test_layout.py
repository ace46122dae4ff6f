"""The map of the code in CONTRIBUTING.md, and the public surface."""

import ast
import re

import pytest

import sklearn_proxtrunc as pt

from .helpers import ROOT

PACKAGE = ROOT / "sklearn_proxtrunc"


def test_imports_point_down_the_map():
    table = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8")
    assert len([path for path in PACKAGE.iterdir() if path.name != "__pycache__"]) <= 16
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


def private_names(folder):
    """Return the private attributes that a folder defines, and those it reads from others."""
    defined, used = set(), set()
    for path in folder.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.FunctionDef):
                defined.add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined.add(node.id)
            elif isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                own = ast.unparse(node.value) in ("self", "super()")
                (defined if own else used).add(node.attr)
    return defined, used


def test_no_folder_reaches_into_the_private_members_of_another():
    for folder in filter(lambda path: path.is_dir(), PACKAGE.iterdir()):
        defined, used = private_names(folder)
        # The migration reads the records of old classes, and `_replace` is a named tuple's.
        allowed = {"_fields", "_make", "_replace"}
        if folder.name == "_utils":
            allowed |= {"_model", "_truncated"}
        assert used - defined <= allowed, folder.name


def test_inference_knows_estimators_only_through_their_interface():
    for path in [*(PACKAGE / "_inference").glob("*.py"), *(PACKAGE / "_study").glob("*.py")]:
        imported = re.findall(r"from \.\.(_estimators|_fits)\.(\w+)", path.read_text("utf-8"))
        assert set(imported) <= {("_estimators", "interface")}, path


@pytest.mark.parametrize("module", [pt, pt.datasets])
def test_public_names_are_deliberate_and_in_the_reference(module):
    public = {name for name in vars(module) if not name.startswith("_")} - {"datasets"}
    assert public == set(module.__all__) - {"datasets"}
    assert public <= set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
