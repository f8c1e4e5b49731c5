"""Solves of symmetric positive definite systems, dense and matrix-free."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ecco_jax._devices import while_loop
from ecco_jax._tree import PyTree, dot, select

# Up to this size elimination is written as array operations, which fuse and vectorise across a
# vmap batch. A library factorisation does neither.
UNROLL_LIMIT = 12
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


def cholesky(matrix: Array) -> tuple[Array, Array]:
    """The lower factor, and whether `matrix` is positive definite."""
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return factor, jnp.all(jnp.diagonal(factor) > 0)


def cholesky_solve(factor: Array, rhs: Array) -> Array:
    """Solve L Lᵀ x = rhs."""
    return jax.scipy.linalg.cho_solve((factor, True), rhs)


def solve_definite(matrix: Array, rhs: Array) -> tuple[Array, Array]:
    """The solution, and whether `matrix` is positive definite. If not, the solution is junk."""
    size = rhs.size
    if size > UNROLL_LIMIT:
        factor, definite = cholesky(matrix)
        return cholesky_solve(factor, rhs), definite
    # Gauss-Jordan elimination. Its pivots are the squares of the Cholesky factor's diagonal.
    rows = jnp.arange(size, dtype=jnp.int32)[:, None]
    table, definite = jnp.concatenate([matrix, rhs[:, None]], axis=1), jnp.array(True)
    for k in range(size):
        pivot = table[k, 0]
        row = table[k : k + 1, 1:] / pivot
        table = jnp.where(rows == k, row, table[:, 1:] - table[:, :1] * row)
        definite &= pivot > 0
    return table[:, 0], definite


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
