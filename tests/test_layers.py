"""Imports point one way, down the table in docs/code.md."""

import ast
import collections
import re
import sys
import tomllib
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "ecco_jax"
# The subpackages and top-level modules, from the bottom up. Those that share a layer may not
# import each other.
LAYERS = [
    {"_unstable"},
    {"_format", "_numerics"},
    {"_problem", "problems"},
    {"_parts"},
    {"controls", "integrators", "steppers"},
    {"_machine"},
    {"_interior"},
    {"_solvers"},
    {"_api"},
    {"_scipy", "_optax", "circuit", "plot"},
    {"methods", "_renamed"},
    {"__init__"},
    {"__main__"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}


def imported(nodes):
    """Each dotted name that these nodes import, split at the dots, with `__init__` appended."""
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "Relative imports would hide from this test."
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                yield [*(prefix + alias.name).split("."), "__init__"]


def imported_subpackages(path):
    names = imported(ast.walk(ast.parse(path.read_text("utf-8"))))
    return (name[1] for name in names if name[0] == "ecco_jax")


@pytest.mark.parametrize("subpackage", sorted(HEIGHT))
def test_a_subpackage_imports_only_from_below(subpackage):
    files = [*PACKAGE.glob(f"{subpackage}.py"), *PACKAGE.glob(f"{subpackage}/**/*.py")]
    assert files
    for path in files:
        others = set(imported_subpackages(path)) - {subpackage}
        assert {other for other in others if HEIGHT[other] >= HEIGHT[subpackage]} == set(), path
        assert "problems" not in others or HEIGHT[subpackage] > HEIGHT["_api"], path


def test_every_subpackage_has_a_layer():
    assert {
        path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")
    } == set(HEIGHT)


def test_only_the_fence_names_what_is_not_public():
    unstable = re.compile(
        r"jax\.(_src|core|experimental|extend|interpreters|lib)\b|dis\.|.*\.manual_axis_type"
    )
    for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("_unstable/*.py")):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        names = [ast.unparse(node) for node in nodes if isinstance(node, ast.Attribute)]
        names += map(".".join, imported(nodes))
        assert list(filter(unstable.match, names)) == [], path


def test_no_class_name_is_defined_twice():
    nodes = (n for path in PACKAGE.rglob("*.py") for n in ast.parse(path.read_text("utf-8")).body)
    names = collections.Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_pyproject_declares_what_is_imported():
    project = tomllib.loads((PACKAGE.parent / "pyproject.toml").read_text("utf-8"))["project"]
    names = lambda lines: {re.match(r"\w+", line)[0] for line in lines}
    extras = project["optional-dependencies"]
    always, anywhere = set(), set()
    for path in PACKAGE.rglob("*.py"):
        tree = ast.parse(path.read_text("utf-8"))
        always.update(name[0] for name in imported(tree.body))
        anywhere.update(name[0] for name in imported(ast.walk(tree)))
    own = {"ecco_jax", *sys.stdlib_module_names}
    assert always - own == names(project["dependencies"])
    assert anywhere - always - own <= names([*extras["plot"], *extras["progress"], *extras["grid"]])
