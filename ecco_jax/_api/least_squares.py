"""`least_squares`: `minimize` for an objective that is given by its residuals."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ecco_jax._api.keywords import with_advice
from ecco_jax._api.minimize import minimize
from ecco_jax._api.solution import Solution
from ecco_jax._numerics.classes import pytree_class
from ecco_jax._numerics.tree import PyTree, total
from ecco_jax._parts import Scalar
from ecco_jax._problem.partition import is_numeric
from ecco_jax._solvers.plans import AnyMethod


@with_advice
def least_squares(
    residual: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    method: str | AnyMethod = "auto",
    has_aux: bool = False,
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
            aux. The other arguments are those of `minimize`.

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
    return minimize(
        *(_Cost(residual, bool(has_aux)), x0, args),
        method=method,
        has_aux=has_aux,
        gtol=gtol,
        ftol=ftol,
        max_steps=max_steps,
        max_evals=max_evals,
        history=history,
        record_x=record_x,
        progress=progress,
    )


@pytree_class
class _Cost:
    """½‖r‖². As a pytree it is the same to `jit` whenever `residual` is, and compiles once."""

    residual: Callable[..., Any]
    has_aux: bool

    def __call__(self, x: PyTree, *args: Any) -> Any:
        output = self.residual(x, *args)
        if not self.has_aux:
            return _half_sum_of_squares(output)
        if not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError("With has_aux=True, residual must return a pair (residuals, aux).")
        return _half_sum_of_squares(output[0]), output[1]


def _half_sum_of_squares(residuals: PyTree) -> Array:
    parts = []
    for path, leaf in jax.tree.leaves_with_path(residuals):
        if not is_numeric(leaf) or not jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
            found = f"has dtype {jnp.result_type(leaf)}" if is_numeric(leaf) else f"is {leaf!r:.60}"
            raise TypeError(
                f"residual(x){jax.tree_util.keystr(path)} {found}; only floating-point arrays can "
                "be residuals. To return something else beside them, pass has_aux=True."
            )
        # Squares overflow half precision long before the residuals do.
        leaf = jnp.asarray(leaf, jnp.promote_types(jnp.result_type(leaf), jnp.float32))
        parts += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
    if not any(part.size for part in parts):
        raise ValueError("residual returned no numbers, so there is nothing to minimise.")
    return total(jnp.sum(jnp.square(part)) for part in parts) / 2
