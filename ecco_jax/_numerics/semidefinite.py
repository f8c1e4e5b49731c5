"""Solves with a matrix that is positive semidefinite up to small errors.

Each leaves out the directions that have no curvature, and returns the part of the right-hand side
that it could not account for. Only the caller can tell whether that part is noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ecco_jax._numerics import dense
from ecco_jax._numerics.devices import filled_like, while_loop
from ecco_jax._numerics.tree import PyTree, dot, select, where

# A matrix that is this far from definite, with ones on its diagonal, had noise there to begin with.
CLEARLY_NEGATIVE = 1e-3
_Map = Callable[[PyTree], PyTree]


class Solved(NamedTuple):
    """A solution `x`, its `residual` b - A x, and whether the method came to a `finished` end."""

    x: PyTree
    residual: PyTree
    finished: Array


def positive_sizes(diagonal: Array, otherwise: Array | float = 1.0) -> Array:
    """|`diagonal`|, with its largest entry for any that is zero; `otherwise` if all are."""
    sizes, tiny = jnp.abs(diagonal), float(jnp.finfo(diagonal.dtype).tiny)
    top = jnp.max(sizes)
    return jnp.where(sizes > tiny, sizes, where(top > tiny, top, otherwise))


def by_eigenvectors(matrix: Array) -> tuple[Array, Callable[[Array, float], Solved]]:
    """The curvature that is taken as each variable's unit, and a function of `(rhs, floor)`.

    A direction counts as flat if its curvature in those units is under `floor` times the largest.
    One that curves down as much as a variable does by itself is kept: in its own units, a variable
    on a plateau looks like that, however slight its curvature.
    """

    def scaled(units: Array) -> Array:
        root = jax.lax.rsqrt(units)
        return root[:, None] * matrix * root[None, :]

    units = positive_sizes(jnp.diagonal(matrix))
    margin = dense.diagonal(CLEARLY_NEGATIVE + 2 * (jnp.diagonal(matrix) < 0).astype(units.dtype))
    units = jnp.where(dense.cholesky(scaled(units) + margin)[1], units, jnp.max(units))
    curvatures, axes = jnp.linalg.eigh(scaled(units))
    root = jnp.sqrt(units)

    def solve(rhs: Array, floor: float) -> Solved:
        parts = dense.times(rhs / root, axes)
        curved = (curvatures > floor * jnp.abs(curvatures[-1])) | (curvatures < -0.5)
        moves = where(curved, parts / where(curved, curvatures, 1.0), 0.0)
        residual = dense.times(axes, where(curved, 0.0, parts))
        return Solved(dense.times(axes, moves) / root, residual * root, jnp.array(True))

    return units, solve


class _Search(NamedTuple):
    now: Solved
    best: Solved
    least: Array  # the squared size of the best residual
    direction: PyTree
    norm: Array
    stiffest: Array
    products: Array


def by_conjugate_gradients(
    product: _Map,
    precondition: _Map,
    units: PyTree,
    rhs: PyTree,
    *,
    goal: float,
    floor: float,
    slack: float,
    max_products: int,
) -> Solved:
    """The iterate with the least residual. Past it, the iterates run off along a flat direction.

    Args:
        units: A typical curvature for each variable, in which sizes are measured.
        goal: The relative residual to stop at.
        floor: A direction counts as flat if its curvature is under this share of the largest.
        slack: A flat direction ends the search if the relative residual has been under this.
    """
    add, start = optax.tree.add_scale, squared_size(rhs, units)

    def unfinished(search: _Search) -> Array:
        return ~search.now.finished & (search.products < max_products)

    def iterate(search: _Search) -> _Search:
        direction, bent = search.direction, product(search.direction)
        bend = dot(direction, bent)
        curvature = bend / dot(direction, optax.tree.mul(units, direction))
        stiffest = jnp.maximum(search.stiffest, curvature)
        flat = (curvature <= floor * stiffest) & (search.least <= slack * slack * start)
        usable = (bend > 0) & jnp.isfinite(bend) & ~flat
        length = search.norm / bend
        residual = add(search.now.residual, -length, bent)
        size, scaled = squared_size(residual, units), precondition(residual)
        norm = dot(residual, scaled)
        now = Solved(
            add(search.now.x, length, direction), residual, ~usable | (size <= goal * goal * start)
        )
        best, least = select(usable & (size < search.least), (now, size), search[1:3])
        direction = add(scaled, norm / search.norm, direction)
        return _Search(now, best, least, direction, norm, stiffest, search.products + 1)

    zero, first = Solved(filled_like(rhs), rhs, start == 0), precondition(rhs)
    search = _Search(zero, zero, start, first, dot(rhs, first), jnp.zeros_like(start), jnp.int32(0))
    search = while_loop(unfinished, iterate, search)
    return search.best._replace(finished=search.now.finished)


def squared_size(load: PyTree, units: PyTree) -> Array:
    """The squared size of a right-hand side or a residual, whatever the scale of each variable."""
    return dot(load, optax.tree.div(load, units))
