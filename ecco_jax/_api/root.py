"""`root`: least squares that succeeds only at a zero."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ecco_jax._api.keywords import with_advice
from ecco_jax._api.minimize import minimize
from ecco_jax._api.solution import Solution
from ecco_jax._numerics.settings import check_range
from ecco_jax._numerics.tree import PyTree
from ecco_jax._parts.protocols import Scalar
from ecco_jax._problem.losses import LeastSquaresCost
from ecco_jax._solvers.settings import resolve
from ecco_jax._solvers.solver import Solver


@with_advice
def root(
    residual: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    method: str | Solver = "auto",
    has_aux: bool = False,
    bounds: Any = None,
    covariance: bool = False,
    absolute_sigma: bool = False,
    gtol: Scalar | None = None,
    ftol: Scalar | None = None,
    max_steps: int | Array | None = None,
    max_evals: int | Array | None = None,
    history: int = 0,
    record_x: bool = False,
    progress: bool = False,
) -> Solution:
    """Find an x at which r = `residual(x, *args)` is zero, starting from `x0`.

    It minimises f = ½‖r‖², and succeeds only if each residual is then zero to its noise. At any
    other minimum of f the status is `INFEASIBLE`. There may be more residuals than variables, or
    fewer.

    Args:
        gtol: Also count a residual as zero if it is within this. It does not end a solve sooner.
            The other arguments are those of `least_squares`.

    Returns:
        A `Solution`, whose `violation` is max|r|, and whose `fun` and `grad` are those of f.

    >>> import ecco_jax as ecco
    >>> crossing = lambda p, a: (p[0] ** 2 + p[1] ** 2 - 1, p[0] + p[1] - a)
    >>> [ecco.Status(int(ecco.root(crossing, [1.0, 0.0], (a,)).status)).name for a in (0.0, 3.0)]
    ['CONVERGED', 'INFEASIBLE']
    """
    if not callable(residual):
        raise TypeError(f"residual must be a function residual(x, *args); got {residual!r:.60}.")
    if gtol is not None:
        check_range("gtol", gtol, 0, ends="[]")
    # As an array it is traced, so that a new value does not recompile.
    zero = gtol if isinstance(gtol, jax.Array) else np.float64(gtol or 0)
    cost = LeastSquaresCost(
        residual=residual,
        scale=None,
        loss="linear",
        has_aux=bool(has_aux),
        zero=zero,
        absolute_sigma=bool(absolute_sigma),
    )
    return minimize(
        cost,
        x0,
        args,
        method=resolve(method).for_roots(),
        has_aux=True,
        bounds=bounds,
        covariance=covariance,
        ftol=ftol,
        max_steps=max_steps,
        max_evals=max_evals,
        history=history,
        record_x=record_x,
        progress=progress,
    )
