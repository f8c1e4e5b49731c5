"""CUTEst's unconstrained and bounded problems (Gould, Orban and Toint), as sif2jax has them."""

import functools
import importlib
import importlib.util
import sys
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bench.harness.interface import Problem

# Each subpackage of sif2jax.cutest, and its list of problems.
_LISTS = {
    False: [("_unconstrained_minimisation", "unconstrained_minimisation_problems")],
    True: [
        ("_bounded_minimisation", "bounded_minimisation_problems"),
        ("_quadratic_problems", "bounded_quadratic_problems"),
    ],
}


def register(package: str) -> ModuleType:
    """A package of sif2jax, put in `sys.modules` without being run.

    `import sif2jax` spends minutes on its problems. This lets a part of it load alone.
    """
    if package not in sys.modules:
        if parent := package.rpartition(".")[0]:
            register(parent)
        if (spec := importlib.util.find_spec(package)) is None:
            raise SystemExit("CUTEst needs sif2jax: pip install '.[bench]'")
        sys.modules[package] = module = importlib.util.module_from_spec(spec)
        if not parent:  # Some modules take a base class from the outermost package.
            bases = vars(importlib.import_module("sif2jax._problem"))
            vars(module).update({k: v for k, v in bases.items() if "Abstract" in k})
    return sys.modules[package]


@functools.cache
def _catalogue(bounded: bool) -> dict[str, Any]:
    """The problems by name, which drops the entries that sif2jax lists twice."""
    register("sif2jax.cutest")
    modules = {
        name: importlib.import_module(f"sif2jax.cutest.{own}") for own, name in _LISTS[bounded]
    }
    return {problem.name: problem for name in modules for problem in getattr(modules[name], name)}


def names(above: int, up_to: int, bounded: bool = False) -> list[str]:
    """The problems with `above` < n <= `up_to` variables."""
    sizes = {name: jax.eval_shape(lambda p=p: p.y0).size for name, p in _catalogue(bounded).items()}
    return sorted(name for name, n in sizes.items() if above < n <= up_to)


@functools.lru_cache(maxsize=1)
def load(name: str, bounded: bool = False) -> Problem:
    """One problem, from its standard start, or the nearest point within its bounds."""
    problem = _catalogue(bounded)[name]
    args, x0, bounds = problem.args, np.asarray(problem.y0, float), None
    if bounded:
        bounds = tuple(
            np.broadcast_to(np.asarray(side, float), x0.shape) for side in problem.bounds
        )
        x0 = np.clip(x0, *bounds)
    return Problem(lambda x: problem.objective(x, args), jnp.asarray(x0), bounds=bounds)
