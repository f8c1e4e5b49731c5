"""From the stopping settings that a user passes to checked `Limits`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ecco_jax._machine.stopping import Limits
from ecco_jax._numerics.checks import check_range
from ecco_jax._problem.objective import UNLIMITED
from ecco_jax._solvers.interface import Solver


def make_limits(
    method: Solver, gtol: Any, ftol: Any, max_steps: Any, max_evals: Any = None
) -> Limits:
    """Check the stopping settings, and fill in the default number of steps."""
    given = {"gtol": gtol, "ftol": ftol, "max_steps": max_steps, "max_evals": max_evals}
    for name, value in given.items():
        if value is not None:
            check_range(name, value, 0, ends="[]")
    if max_steps is None:
        max_steps = method.default_steps()
    max_evals = None if max_evals is None else _count("max_evals", max_evals)
    return Limits(gtol, ftol, _count("max_steps", max_steps), max_evals)


def _count(name: str, limit: Any) -> Any:
    if isinstance(limit, jax.core.Tracer):
        return jnp.asarray(limit, jnp.int32)
    limit = min(float(limit), UNLIMITED)
    if limit % 1:
        raise ValueError(f"{name} must be a whole number; got {limit}.")
    return np.int32(limit)
