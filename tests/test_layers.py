"""Imports point one way, down the table in docs/code.md."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "ecco_jax"
# From the bottom up. Those that share a layer may not import each other.
LAYERS = [
    {"_numerics", "_format"},
    {"_launch", "_problem", "problems"},
    {"_parts"},
    {"controls", "integrators", "steppers"},
    {"_machine"},
    {"_solvers"},
    {"_api"},
    {"_scipy", "_optax", "circuit", "plot"},
    {"methods", "_renamed"},
    {"__init__"},
    {"__main__"},
]
HEIGHT = {room: height for height, rooms in enumerate(LAYERS) for room in rooms}


def imported_rooms(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "Relative imports would hide from this test."
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, room, *_ = [*(prefix + alias.name).split("."), "__init__"]
                if package == "ecco_jax":
                    yield room


@pytest.mark.parametrize("room", sorted(HEIGHT))
def test_a_room_imports_only_from_below(room):
    files = [*PACKAGE.glob(f"{room}.py"), *PACKAGE.glob(f"{room}/**/*.py")]
    assert files
    for path in files:
        others = set(imported_rooms(path)) - {room}
        assert {other for other in others if HEIGHT[other] >= HEIGHT[room]} == set(), path
        assert "problems" not in others or HEIGHT[room] > HEIGHT["_api"], path


def test_every_room_has_a_layer():
    assert {
        path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")
    } == set(HEIGHT)
