"""Conjugate gradients, for systems that are known only by their products."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from ecco_jax._numerics.devices import filled_like, while_loop
from ecco_jax._numerics.tree import PyTree, dot, select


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
    zeros, first = filled_like(rhs), precondition(rhs)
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
