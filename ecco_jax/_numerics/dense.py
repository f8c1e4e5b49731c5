"""Dense matrices: forming one from its products, and solving with a positive definite one.

Solves use Cholesky's factorisation. For a small matrix the call to LAPACK costs more than the
arithmetic, so those use Gauss-Jordan elimination written in JAX, which vectorises over a batch.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from ecco_jax._numerics.devices import scan, vary, varying_axes
from ecco_jax._numerics.tree import PyTree, where

# Up to this size, elimination is unrolled into operations that XLA fuses.
_UNROLL_LIMIT = 4
# Up to this size, it is a loop. Beyond it, Cholesky's factorisation is faster.
_LOOP_LIMIT = 16
# To bound memory, `matrix_of` batches only as many products as keep every array within this size.
_MAX_BATCH_ENTRIES = 2**25
# It always batches at least this many, since smaller batches are slow.
_MIN_BATCH = 16
# The default limit on the bytes of a dense Hessian. It allows 11,585 variables in float64.
DENSE_MEMORY_LIMIT = 2**30


def check_dense_size(name: str, x: PyTree, memory_limit: int) -> None:
    """Refuse a problem whose Hessian alone takes more than `memory_limit` bytes."""
    size = optax.tree.size(x)
    needed = size * sum(leaf.nbytes for leaf in jax.tree.leaves(x))
    if needed > memory_limit:
        raise ValueError(
            f"{name} forms a dense {size:,} x {size:,} Hessian of {needed / 2**30:.3g} GiB, over "
            f"its memory_limit of {memory_limit / 2**30:.3g} GiB. Use method='implicit_cg' or "
            "'quasi_newton', which need O(n) memory, or raise memory_limit."
        )


def matrix_of(product: Callable[[PyTree], PyTree], x: PyTree, rows: Array | None = None) -> Array:
    """The matrix whose row i is `product` of unit vector i, in the order of `ravel_pytree(x)`.

    So it is the transpose of the matrix of `product`. If a square matrix of `rows` is given, those
    take the place of the unit vectors.
    """
    flat, unravel = ravel_pytree(x)
    size = flat.size

    def column(item: Array) -> Array:
        vector = item
        if rows is None:
            vector = (jnp.arange(size, dtype=jnp.int32) == item).astype(flat.dtype)
        return ravel_pytree(product(unravel(vary(vector, varying_axes(x)))))[0]

    batches = 1
    if size > _MIN_BATCH:
        equations = jax.make_jaxpr(product)(x).eqns
        entries = max((out.aval.size for eq in equations for out in eq.outvars), default=1)
        batches = -(-size // max(_MAX_BATCH_ENTRIES // max(entries, 1), _MIN_BATCH))
    batch_size = -(-size // batches)
    items = jnp.arange(size, dtype=jnp.int32) if rows is None else rows
    if batches == 1:
        return jax.vmap(column)(items)
    # The last batch is filled up with repeats.
    items = jnp.concatenate([items, items[: batches * batch_size - size]])
    columns = jax.lax.map(jax.vmap(column), items.reshape(batches, batch_size, *items.shape[1:]))
    return columns.reshape(batches * batch_size, -1)[:size]


def matmul(a: Array, b: Array) -> Array:
    """`a @ b`, at full precision on an accelerator too."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def diagonal(entries: Array) -> Array:
    """`jnp.diag`, as one operation that fuses with its neighbours."""
    index = jnp.arange(entries.size, dtype=jnp.int32)
    return jnp.where(index[:, None] == index[None, :], entries[None, :], 0)


def entry(array: Array, index: Array) -> Array:
    """`array[index]`, without the arithmetic for negative indices."""
    return jax.lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)


def cholesky(matrix: Array) -> tuple[Array, Array]:
    """The lower factor, and whether `matrix` is positive definite."""
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return factor, jnp.all(jnp.diagonal(factor) > 0)


def cholesky_solve(factor: Array, rhs: Array) -> Array:
    """Solve L Lᵀ x = rhs."""
    return jax.scipy.linalg.cho_solve((factor, True), rhs)


def solve_definite(matrix: Array, rhs: Array) -> Array:
    """The solution, which is NaN unless `matrix` is positive definite."""
    if rhs.size <= _UNROLL_LIMIT:
        table = jnp.concatenate([matrix, rhs[:, None]], axis=1)
        for _ in range(rhs.size):
            table = _eliminate(table)[:, :-1]
        return table[:, 0]
    if rhs.size <= _LOOP_LIMIT:
        return _invert_small(matrix, rhs)[:, 0]
    return cholesky_solve(cholesky(matrix)[0], rhs)


def factor_definite(matrix: Array) -> tuple[Callable[[Array], Array], Array]:
    """A function that solves with `matrix`, and whether that is positive definite."""
    if len(matrix) > _LOOP_LIMIT:
        factor, definite = cholesky(matrix)
        return lambda rhs: cholesky_solve(factor, rhs), definite
    inverse = _invert_small(matrix, jnp.zeros_like(matrix[0]))[:, 1:]
    return lambda rhs: matmul(inverse, rhs), inverse[-1, -1] > 0


def small_inverse(matrix: Array) -> Array:
    """The inverse of a small `matrix`, or NaN if that is not positive definite."""
    if len(matrix) > _UNROLL_LIMIT:
        return _invert_small(matrix, jnp.zeros_like(matrix[0]))[:, 1:]
    for _ in range(len(matrix)):
        matrix = _eliminate(matrix)
    return matrix


def _eliminate(table: Array) -> Array:
    """One step of Gauss-Jordan elimination on the table [A | b].

    It drops the first column, appends a column of the inverse, and moves the pivot row to the end.
    So the next pivot is again first, and n steps leave [A⁻¹b | A⁻¹]. The pivots are the squares of
    the Cholesky diagonal. One that is not positive makes the result NaN.
    """
    pivot = table[:1, :1]
    row = jnp.concatenate([table[:1, 1:], jnp.ones_like(pivot)], axis=1)
    row = row / where(pivot > 0, pivot, jnp.nan)
    rest = jnp.concatenate([table[1:, 1:], jnp.zeros_like(table[1:, :1])], axis=1)
    return jnp.concatenate([rest - table[1:, :1] * row, row])


def _gauss_jordan(matrix: Array, rhs: Array) -> Array:
    """[A⁻¹b | A⁻¹], by a loop that eliminates in the table [b | A]. Trailing axes are a batch."""
    table = jnp.concatenate([rhs[:, None], matrix], axis=1)

    def sweep(table: Array, index: Array) -> tuple[Array, None]:
        # Slices are overwritten, since a `where` on every entry would prevent vectorisation.
        row, column = _slice(table, index, 0), _slice(table, index + 1, 1)
        pivot = _slice(row, index + 1, 1)
        row = _set_slice(row, jnp.ones_like(pivot), index + 1, 1) / where(pivot > 0, pivot, jnp.nan)
        rest = _set_slice(table, jnp.zeros_like(column), index + 1, 1) - column * row
        return _set_slice(rest, row, index, 0), None

    return scan(sweep, table, jnp.arange(len(table), dtype=jnp.int32))[0]


def _slice(array: Array, index: Array, axis: int) -> Array:
    return jax.lax.dynamic_index_in_dim(array, index, axis, allow_negative_indices=False)


def _set_slice(array: Array, values: Array, index: Array, axis: int) -> Array:
    return jax.lax.dynamic_update_index_in_dim(
        array, values, index, axis, allow_negative_indices=False
    )


@jax.custom_batching.custom_vmap
def _invert_small(matrix: Array, rhs: Array) -> Array:
    """[A⁻¹b | A⁻¹]."""
    return _gauss_jordan(matrix, rhs)


@_invert_small.def_vmap
def _invert_batch(size: int, batched: list[bool], matrix: Array, rhs: Array) -> tuple[Array, bool]:
    """The batching rule. It puts the batch on the last axis, along which a CPU vectorises."""
    matrix, rhs = (
        jnp.moveaxis(array, 0, -1) if is_batched else jnp.repeat(array[..., None], size, -1)
        for array, is_batched in zip((matrix, rhs), batched, strict=True)
    )
    return jnp.moveaxis(_gauss_jordan(matrix, rhs), -1, 0), True
