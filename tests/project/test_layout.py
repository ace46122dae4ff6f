"""The map of the code in CONTRIBUTING.md, and the public surface."""

import ast
import graphlib
import re

import pytest

import sklearn_proxtrunc as pt

from ..helpers import ROOT

PACKAGE = ROOT / "sklearn_proxtrunc"
FOLDERS = [path.parent for path in sorted(PACKAGE.glob("*/__init__.py"))]


def test_imports_point_down_the_map():
    table = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8")
    table = table.partition("## Map of the code")[2].partition("### Two calls")[0]
    order = [
        name
        for row in re.findall(r"^\| (`.*?) \|", table, re.M)
        for name in re.findall(r"`(\w+)", row)
    ]
    assert sorted(order) == sorted(folder.name for folder in FOLDERS)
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


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_no_modules_of_a_folder_import_one_another_in_a_circle(folder):
    """Imports made only for type checking, or inside a function, count too."""
    imports = {}
    for path in folder.rglob("*.py"):
        imports[path.with_suffix("")] = {
            path.parents[node.level - 1].joinpath(*node.module.split("."))
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(node, ast.ImportFrom) and node.level
        }
    assert set(graphlib.TopologicalSorter(imports).static_order()) >= set(imports)


def test_the_tests_mirror_the_package():
    tested = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert tested == {folder.name.lstrip("_") for folder in FOLDERS} | {"project"}
    assert not list((ROOT / "tests").glob("test_*.py"))


def private_names(folder):
    """Return the private attributes that a folder defines, and those it reads from others."""
    defined, used = set(), set()
    for path in folder.rglob("*.py"):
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
        allowed = {"_asdict", "_fields", "_make", "_replace"}
        if folder.name == "_storage":
            allowed |= {"_model", "_penalty", "_settled", "_truncated"}
        assert used - defined <= allowed, folder.name


@pytest.mark.parametrize("module", [pt, pt.datasets])
def test_public_names_are_deliberate_and_in_the_reference(module):
    public = {name for name in vars(module) if not name.startswith("_")} - {"datasets"}
    assert public == set(module.__all__) - {"datasets"}
    assert public <= set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
