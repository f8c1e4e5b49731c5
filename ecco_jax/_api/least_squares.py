"""`least_squares`: `minimize` for an objective that is given by its residuals."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ecco_jax._api.keywords import with_advice
from ecco_jax._api.minimize import minimize
from ecco_jax._api.solution import Solution
from ecco_jax._numerics.settings import check_choice, check_range
from ecco_jax._numerics.tree import PyTree
from ecco_jax._parts.protocols import Scalar
from ecco_jax._problem.losses import LOSSES, LeastSquaresCost
from ecco_jax._solvers.solver import Solver


@with_advice
def least_squares(
    residual: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    method: str | Solver = "auto",
    has_aux: bool = False,
    loss: str = "linear",
    f_scale: Scalar = 1.0,
    bounds: Any = None,
    equalities: Callable[..., Any] | None = None,
    inequalities: Callable[..., Any] | None = None,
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
    """Find a local minimum of f = ½‖r‖², where r = `residual(x, *args)`, starting from `x0`.

    Args:
        residual: Returns any pytree of real or complex arrays; with `has_aux`, a pair of that and
            aux.
        loss: As in SciPy, "linear", "soft_l1", "huber", "cauchy" or "arctan". For that ρ,
            f = ½ Σ C² ρ(r² / C²), where C is `f_scale`.
        f_scale: The size from which a residual counts as an outlier.
        covariance: Also give the covariance and the standard errors, as SciPy's `curve_fit` does:
            (JᵀJ)⁻¹ times the variance that the residuals show. Rows that are masked to zero do not
            count. A robust loss gets Huber's estimate, which differs from SciPy's.
        absolute_sigma: Each residual has been divided by its true standard deviation, so take that
            variance as 1. The other arguments are those of `minimize`.

    Returns:
        A `Solution`, whose `fun` and `grad` are those of f.

    >>> import jax.numpy as jnp
    >>> import ecco_jax as ecco
    >>> t = jnp.linspace(0, 1, 20)
    >>> decay = lambda p, y: p[0] * jnp.exp(-p[1] * t) - y
    >>> sol = ecco.least_squares(decay, jnp.ones(2), args=(5 * jnp.exp(-3 * t),))
    >>> print(sol.success, sol.x.round(3))
    True [5. 3.]
    """
    if not callable(residual):
        raise TypeError(f"residual must be a function residual(x, *args); got {residual!r:.60}.")
    check_choice("loss", loss, list(LOSSES))
    check_range("f_scale", f_scale, 0)
    # As an array, the scale is traced, so that a new value does not recompile.
    scale = f_scale if isinstance(f_scale, jax.Array) else np.float64(f_scale)
    cost = LeastSquaresCost(
        residual=residual,
        scale=None if loss == "linear" else scale,
        loss=loss,
        has_aux=bool(has_aux),
        absolute_sigma=bool(absolute_sigma),
    )
    return minimize(
        cost,
        x0,
        args,
        method=method,
        has_aux=has_aux,
        bounds=bounds,
        equalities=equalities,
        inequalities=inequalities,
        covariance=covariance,
        gtol=gtol,
        ftol=ftol,
        max_steps=max_steps,
        max_evals=max_evals,
        history=history,
        record_x=record_x,
        progress=progress,
    )
