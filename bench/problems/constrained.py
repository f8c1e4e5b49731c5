"""CUTEst's constrained problems and systems of equations, as sif2jax has them.

Each is imported alone, when it is asked for. Its precision is JAX's default at that time, so one
process should keep to one precision.
"""

import ast
import functools
import importlib
import importlib.util
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bench.problems.cutest import register

# Each subpackage of sif2jax.cutest, and its list of problems.
_CONSTRAINED = (
    ("_constrained_minimisation", "constrained_minimisation_problems"),
    ("_quadratic_problems", "constrained_quadratic_problems"),
)
_EQUATIONS = (("_nonlinear_equations", "nonlinear_equations_problems"),)

# sif2jax gives the inequalities of these as c <= 0, against its own convention.
_REVERSED = re.compile(
    "CANTILVR|CHACONN[12]|CSFI[12]|DEMYMALO|DIPIGRI|GOFFIN|MAKELA[1-4]|PENTAGON|POLAK[1-6]"
    "|ZECEVIC[24]|HAIFA[MS]|MINMAXBD|OPTPRLOC"
)
_NO_BOUND = 1e19  # SIF writes 1e20 for infinity, and IPOPT reads anything from here on as that.

Function = Callable[..., Array]  # Of a vector x, and the problem's args.


class Problem(NamedTuple):
    """Minimise `objective` of a vector, with `equalities` == 0 and `inequalities` >= 0."""

    objective: Function
    x0: np.ndarray
    equalities: Function | None = None
    inequalities: Function | None = None
    bounds: tuple[np.ndarray, np.ndarray] | None = None
    args: tuple[Any, ...] = ()

    def keywords(self) -> dict[str, Any]:
        """Those of `ecco.minimize`."""
        return {name: getattr(self, name) for name in ("equalities", "inequalities", "bounds")}

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds, infinite if there are none."""
        return self.bounds or (np.full(self.x0.size, -np.inf), np.full(self.x0.size, np.inf))

    def rows(self, x: Array, *args: Any) -> Array:
        """The equalities, and then the inequalities."""
        parts = [each(x, *args) for each in (self.equalities, self.inequalities) if each]
        return jnp.concatenate(parts or [x[:0]])

    def counts(self) -> tuple[int, ...]:
        """The numbers of equalities and of inequalities."""
        both = self.equalities, self.inequalities
        return tuple(jax.eval_shape(each, self.x0, *self.args).size if each else 0 for each in both)


@functools.cache
def _modules(lists: tuple[tuple[str, str], ...]) -> dict[str, tuple[str, str]]:
    """The subpackage and module of each listed problem, read from the source without running it."""
    folder = Path(register("sif2jax.cutest").__path__[0])
    found = {}
    for package, listing in lists:
        body = ast.parse((folder / package / "__init__.py").read_text(encoding="utf-8")).body
        imports = [node for node in body if isinstance(node, ast.ImportFrom)]
        homes = {alias.name: node.module for node in imports for alias in node.names}
        for node in body:
            if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == listing:
                listed = [call.func.id for call in node.value.elts]
                found |= {name: (package, homes[name]) for name in listed}
    return found


def _instance(name: str) -> Any:
    package, module = (_modules(_EQUATIONS) | _modules(_CONSTRAINED))[name]
    package = f"sif2jax.cutest.{package}"
    loaded, x64 = package in sys.modules, jax.config.jax_enable_x64
    register(package)
    try:
        return getattr(importlib.import_module(f"{package}.{module}"), name)()
    finally:
        jax.config.update("jax_enable_x64", x64)  # Importing LISWET switches it on.
        if not loaded:  # Others may want to import the whole subpackage.
            del sys.modules[package]


def is_hock_schittkowski(name: str) -> bool:
    """Whether a problem, or the one that a variant is made from, is of the family for tuning."""
    return re.match(r"HS\d", name) is not None


def names(pattern: str = "") -> list[str]:
    r"""The constrained problems that match a regular expression, such as `^HS\d`."""
    return sorted(name for name in _modules(_CONSTRAINED) if re.search(pattern, name))


def systems(pattern: str = "") -> list[str]:
    """The systems of equations that match a regular expression. Their objective is constant."""
    return sorted(name for name in _modules(_EQUATIONS) if re.search(pattern, name))


@functools.lru_cache(maxsize=1)
def load(name: str) -> Problem:
    """One problem, from its standard start, which may be outside its bounds."""
    source, dtype = _instance(name), jnp.result_type(float)
    args, x0 = source.args, np.asarray(source.y0, dtype)

    def side(index: int, sign: int) -> Function | None:
        def function(x: Array) -> Array:
            leaves = jax.tree.leaves(source.constraint(x)[index])
            flat = jnp.concatenate([jnp.ravel(leaf) for leaf in leaves] or [x[:0]]).astype(x.dtype)
            return flat if sign > 0 else -flat

        return function if jax.eval_shape(function, x0).size else None

    def bound(values: Any) -> np.ndarray:
        values = np.broadcast_to(np.asarray(values, dtype), x0.shape)
        return np.where(abs(values) < _NO_BOUND, values, np.copysign(np.inf, values)).astype(dtype)

    bounds = source.bounds
    return Problem(
        lambda x: jnp.asarray(source.objective(x, args), x.dtype).reshape(()),
        x0,
        side(0, 1),
        side(1, -1 if _REVERSED.fullmatch(name) else 1),
        None if bounds is None else tuple(map(bound, bounds)),
    )
