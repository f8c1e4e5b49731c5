"""Solves with JᵀW J + M that never form JᵀW J.

Forming it squares the condition number, which in single precision hides the soft directions of
everyday fits. Gram-Schmidt on the columns of J does not.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ecco_jax._numerics.devices import scan, vary, varying_axes
from ecco_jax._numerics.tree import PyTree, finite, total, where

# With more variables than this, a pass over J for each is much slower than one product.
LIMIT = 16


def solver(
    jacobian: Callable[[PyTree], list[Array]],
    weigh: Callable[[list[Array]], list[Array]],
    matrix: Array,
    x: PyTree,
) -> Callable[[Array], Array]:
    """The map from b to (JᵀW J + `matrix`)⁻¹ b, which is NaN unless that is positive definite."""
    flat, unravel = ravel_pytree(x)
    index = jnp.arange(flat.size, dtype=jnp.int32)
    units = vary((index[:, None] == index[None, :]).astype(flat.dtype), varying_axes(x))
    images = finite(jax.vmap(lambda unit: jacobian(unravel(unit)))(units))
    # Each variable gets a unit in which its column is near 1, so that no square leaves the range.
    tops = [jnp.max(jnp.abs(a), tuple(range(1, a.ndim)), initial=0) for a in images]
    size = functools.reduce(jnp.maximum, tops, jnp.sqrt(jnp.abs(jnp.sum(units * matrix, 1))))
    rows = jax.tree.map(
        lambda a: a / jnp.expand_dims(size, range(1, a.ndim)), (units, matrix, images)
    )

    def sweep(rows: tuple, place: Array) -> tuple[tuple, tuple[Array, Array]]:
        """Take one direction out of all, so that what is left of them is conjugate to it."""
        first = jax.tree.map(lambda a: jax.lax.dynamic_index_in_dim(a, place, keepdims=False), rows)
        loads = [first[1], *weigh(first[2])]
        pairs = zip([rows[0], *rows[2]], loads, strict=True)
        inner = total(jnp.sum(a * b[None], tuple(range(1, a.ndim))) for a, b in pairs)
        pivot = jax.lax.dynamic_index_in_dim(inner, place, keepdims=False)
        pivot = where(pivot > 0, pivot, jnp.nan)

        def reduced(stack: Array, row: Array) -> Array:
            return stack - jnp.expand_dims(inner / pivot, range(1, stack.ndim)) * row[None]

        return jax.tree.map(reduced, rows, first), (first[0], pivot)

    _, (basis, pivots) = scan(sweep, rows, index)
    return lambda rhs: jnp.sum(basis * (jnp.sum(basis * rhs[None], 1) / pivots)[:, None], 0)
