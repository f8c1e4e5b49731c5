"""The unconstrained CUTEst problems (Gould, Orban and Toint), as the sif2jax package has them."""

import functools
import importlib
import importlib.util
import sys
from typing import Any

import jax
import jax.numpy as jnp

from bench.harness.interface import Problem


@functools.cache
def _catalogue() -> dict[str, Any]:
    """The problems by name, which drops the entries that sif2jax lists twice.

    `import sif2jax` spends minutes on constrained problems. Registering its two outer packages
    without running them lets the unconstrained subpackage load alone, in a second.
    """
    for package in ("sif2jax", "sif2jax.cutest"):
        if package not in sys.modules:
            if (spec := importlib.util.find_spec(package)) is None:
                raise SystemExit("CUTEst needs sif2jax: pip install '.[bench]'")
            sys.modules[package] = importlib.util.module_from_spec(spec)
    module = importlib.import_module("sif2jax.cutest._unconstrained_minimisation")
    return {problem.name: problem for problem in module.unconstrained_minimisation_problems}


def names(above: int, up_to: int) -> list[str]:
    """The problems with `above` < n <= `up_to` variables."""
    sizes = {name: jax.eval_shape(lambda p=p: p.y0).size for name, p in _catalogue().items()}
    return sorted(name for name, n in sizes.items() if above < n <= up_to)


@functools.lru_cache(maxsize=1)
def load(name: str) -> Problem:
    """One problem, from its standard start."""
    problem = _catalogue()[name]
    args = problem.args
    return Problem(lambda x: problem.objective(x, args), jnp.asarray(problem.y0, jnp.float64))
