"""Solves of symmetric positive definite systems, dense and matrix-free."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ecco_jax._devices import while_loop
from ecco_jax._tree import PyTree, dot, select, where

# Up to the first size, elimination is unrolled into operations that fuse. Up to the second, it is
# a loop of them under vmap. Beyond that the library's factorisation is faster.
_UNROLL_LIMIT = 4
_BATCH_LIMIT = 16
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


def diagonal(entries: Array) -> Array:
    """`jnp.diag`, as one operation that fuses with its neighbours."""
    index = jnp.arange(entries.size, dtype=jnp.int32)
    return jnp.where(index[:, None] == index[None, :], entries[None, :], 0)


def cholesky(matrix: Array) -> tuple[Array, Array]:
    """The lower factor, and whether `matrix` is positive definite."""
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return factor, jnp.all(jnp.diagonal(factor) > 0)


def cholesky_solve(factor: Array, rhs: Array) -> Array:
    """Solve L Lᵀ x = rhs."""
    return jax.scipy.linalg.cho_solve((factor, True), rhs)


def solve_definite(matrix: Array, rhs: Array) -> tuple[Array, Array]:
    """The solution, and whether `matrix` is positive definite. If not, the solution is NaN."""
    if rhs.size <= _UNROLL_LIMIT:
        table = jnp.concatenate([matrix, rhs[:, None]], axis=1)
        for _ in range(rhs.size):
            table = _eliminate(table)
        solution = table[:, 0]
    else:
        solution = (_solve_small if rhs.size <= _BATCH_LIMIT else _solve_large)(matrix, rhs)
    return solution, ~jnp.isnan(solution[0])


def _eliminate(table: Array) -> Array:
    """One step of Gauss-Jordan elimination on [A | b], whose further axes are a batch.

    It drops the first column and moves the pivot row to the end, so the next pivot is again first.
    The pivots are the squares of the Cholesky diagonal; one that is not positive spreads NaN.
    """
    pivot = table[:1, :1]
    row = table[:1, 1:] / where(pivot > 0, pivot, jnp.nan)
    return jnp.concatenate([table[1:, 1:] - table[1:, :1] * row, row])


def _solve_large(matrix: Array, rhs: Array) -> Array:
    return cholesky_solve(cholesky(matrix)[0], rhs)


_solve_small = jax.custom_batching.custom_vmap(_solve_large)


@_solve_small.def_vmap
def _solve_batch(size: int, batched: list[bool], matrix: Array, rhs: Array) -> tuple[Array, bool]:
    """The library factors a batch one matrix at a time. This vectorises across it."""
    matrix, rhs = (
        jnp.moveaxis(array, 0, -1) if own else jnp.repeat(array[..., None], size, -1)
        for array, own in zip((matrix, rhs), batched, strict=True)
    )

    def sweep(_: Array, table: Array) -> Array:
        return jnp.pad(_eliminate(table), [(0, 0), (0, 1), (0, 0)])

    table = jnp.concatenate([matrix, rhs[:, None]], axis=1)
    return jax.lax.fori_loop(0, len(rhs), sweep, table)[:, 0].T, True


class Krylov(NamedTuple):
    """Where conjugate gradients stopped.

    Attributes:
        x: The approximate solution.
        curvature: xᵀHx.
        products: Products with H that were used.
        definite: False if a direction without positive curvature ended the iteration.
        converged: The residual met the tolerance.
    """

    x: PyTree
    curvature: Array
    products: Array
    definite: Array
    converged: Array


def conjugate_gradients(
    product: Callable[[PyTree], PyTree],
    rhs: PyTree,
    precondition: Callable[[PyTree], PyTree],
    shift: Array | float,
    tolerance: Array | float,
    max_products: Array | int,
) -> Krylov:
    """Solve (H + shift Z) x = rhs from zero, given products with H and with Z⁻¹.

    Z is also the preconditioner. Z times the search direction follows its own recurrence, so Z
    itself is never applied. `tolerance` is relative, in the norm of Z⁻¹. `jax.scipy`'s solver has
    no shift, and reports neither its work nor negative curvature.
    """
    add = optax.tree.add_scale
    zeros, first = optax.tree.zeros_like(rhs), precondition(rhs)
    start = dot(rhs, first)
    goal = tolerance * tolerance * start

    def unfinished(carry: tuple) -> Array:
        result = carry[0]
        return result.definite & ~result.converged & (result.products < max_products)

    def iterate(carry: tuple) -> tuple:
        result, residual, direction, charge, norm, cross = carry
        bent = product(direction)
        bend, stored = dot(direction, bent), dot(direction, charge)
        stiffness = bend + shift * stored
        definite = (stiffness > 0) & jnp.isfinite(stiffness)
        length = norm / stiffness
        residual = add(residual, -length, add(bent, shift, charge))
        scaled = precondition(residual)
        new_norm = dot(residual, scaled)
        ratio = new_norm / norm
        # Directions are conjugate in H + shift Z, so xᵀH direction = -shift xᵀZ direction.
        curvature = result.curvature + length * (length * bend - 2 * shift * cross)
        x, curvature = select(
            definite, (add(result.x, length, direction), curvature), (result.x, result.curvature)
        )
        result = Krylov(x, curvature, result.products + 1, definite, definite & (new_norm <= goal))
        direction, charge = add(scaled, ratio, direction), add(residual, ratio, charge)
        return result, residual, direction, charge, new_norm, ratio * (cross + length * stored)

    nothing = jnp.zeros_like(start)
    result = Krylov(zeros, nothing, jnp.int32(0), jnp.array(True), start == 0)
    return while_loop(unfinished, iterate, (result, rhs, first, rhs, start, nothing))[0]
