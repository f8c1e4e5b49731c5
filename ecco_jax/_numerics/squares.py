"""Solves with JᵀW J + M that keep their digits.

Forming JᵀW J squares the condition number, which hides the soft directions of everyday fits in
single precision, and of hard ones in double. Gram-Schmidt on the columns of J does not, but is
slower, so it is the fallback.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ecco_jax._numerics import dense
from ecco_jax._numerics.devices import scan, seldom, vary, varying_axes
from ecco_jax._numerics.sparse.entries import short_sum
from ecco_jax._numerics.tree import PyTree, finite, total, where

# With more variables than this, a pass over J for each is much slower than one product.
LIMIT = 16
# The inverse of the formed matrix serves while rounding spoils less than this share of it.
_SPOILT = 0.03


def solver(
    whole: Array,
    rest: Array,
    jacobian: Callable[[PyTree], list[Array]],
    weigh: Callable[[list[Array]], list[Array]],
    x: PyTree,
    definite: Array,
) -> Callable[[Array], Array]:
    """The map from b to `whole`⁻¹ b, which is NaN unless that is positive definite.

    Args:
        whole: JᵀW J + `rest`, as it was formed.
        rest: M.
        jacobian: The map from v to J v.
        weigh: The map from r to W r.
        x: A vector like v.
        definite: The matrix should be definite, so that only rounding can make it seem otherwise.
    """
    inverse = dense.small_inverse(whole)
    condition = jnp.max(jnp.diagonal(whole) * jnp.diagonal(inverse))
    info = jnp.finfo(whole.dtype)
    # The columns of J may be in range though their squares, or the inverse's entries, are not.
    huge = ~(jnp.trace(whole) < float(info.max) / 1e4)
    poor = huge | definite & ~(condition * float(info.eps) < _SPOILT)
    factors = dense.diagonal(jnp.ones(len(whole), whole.dtype)), inverse
    left, right = seldom(poor, lambda _: _conjugated(jacobian, weigh, rest, x), factors)

    def times(columns: Array, vector: Array) -> Array:
        return total(map(jnp.multiply, columns, vector))

    return lambda rhs: times(left, times(right.T, rhs))


def _along_rows(numbers: Array, rows: Array) -> Array:
    return jnp.expand_dims(numbers, range(1, rows.ndim))


def _row_sums(rows: Array) -> Array:
    return jax.vmap(lambda row: short_sum(row.ravel()))(rows)


def _conjugated(
    jacobian: Callable[[PyTree], list[Array]],
    weigh: Callable[[list[Array]], list[Array]],
    matrix: Array,
    x: PyTree,
) -> tuple[Array, Array]:
    """Rows L and R such that the inverse of JᵀW J + `matrix` is LᵀR."""
    flat, unravel = ravel_pytree(x)
    units = vary(dense.diagonal(jnp.ones(flat.size, flat.dtype)), varying_axes(x))
    images = finite(jax.vmap(lambda unit: jacobian(unravel(unit)))(units))
    # Each variable gets a unit in which its column is near 1, so that no square leaves the range.
    tops = [_row_sums(jnp.abs(a)) for a in images]
    size = functools.reduce(jnp.maximum, tops, jnp.sqrt(jnp.abs(jnp.diagonal(matrix))))
    rows = jax.tree.map(lambda a: a / _along_rows(size, a), (units, matrix, images))

    def sweep(carry: tuple, place: Array) -> tuple[tuple, tuple[Array, Array]]:
        """Take the last direction out of all, and measure the next against what is left."""
        rows, last, shares = carry
        rows = jax.tree.map(lambda a, b: a - _along_rows(shares, a) * b[None], rows, last)
        row = jax.tree.map(lambda a: jax.lax.dynamic_index_in_dim(a, place, keepdims=False), rows)
        pairs = zip([rows[0], *rows[2]], [row[1], *weigh(row[2])], strict=True)
        inner = total(_row_sums(a * b[None]) for a, b in pairs)
        pivot = jax.lax.dynamic_index_in_dim(inner, place, keepdims=False)
        pivot = where(pivot > 0, pivot, jnp.nan)
        # The shares are carried, or XLA would compute them again for each entry that they scale.
        return (rows, row, inner / pivot), (row[0], pivot)

    start = rows, jax.tree.map(lambda a: a[0], rows), jnp.zeros_like(flat)
    _, (basis, pivots) = scan(sweep, start, jnp.arange(flat.size, dtype=jnp.int32))
    return basis, basis / pivots[:, None]
