"""The matrix of a step on the curvature that was read from f, sparse or dense."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ecco_jax._numerics import dense, squares
from ecco_jax._numerics.box import grounded, shorted, zeroed
from ecco_jax._numerics.sparse.entries import Factor
from ecco_jax._numerics.tree import finite
from ecco_jax._parts.protocols import Flow
from ecco_jax._problem.reading.sparsity import Curvature, Sparsity
from ecco_jax._problem.structure import Expansion


class Linearised(NamedTuple):
    """A circuit, f's expansion `here`, and the `loads` of S, which count where it is `exact`."""

    flow: Flow
    here: Expansion
    loads: list[Array]
    exact: Array


class System(NamedTuple):
    """Z/Δt + JᵀW J + S.

    Attributes:
        product: Makes the map from s to the matrix times s.
        factor: Takes the nodes to hold still and a right-hand side. A sparse one also takes
            conductances to add to the diagonal.
        price: The work of a product.
    """

    product: Callable[[], Callable[[Array], Array]]
    factor: Callable[..., Factor]
    price: int


def sparse_system(
    model: Linearised, sparsity: Sparsity, curvature: Curvature, damping: Array
) -> System:
    """The system with a `curvature` that has been paid for."""
    flow, here, loads, exact = model

    def product() -> Callable[[Array], Array]:
        unravel = ravel_pytree(flow.point.x)[1]
        if sparsity.jacobian is None:
            bend = flow.objective.linearize(flow.point.x)
        else:
            bend = here.model(loads, jnp.any(exact))
        return lambda s: finite(ravel_pytree(bend(unravel(s)))[0]) + damping * s

    def factor(held: Array | None, rhs: Array, leak: Array | None = None) -> Factor:
        loaded = damping if leak is None else damping + leak
        return sparsity.factor(curvature, here.weights, shorted(held, loaded), rhs)

    return System(product, factor, 1)


def dense_system(model: Linearised, damping: Array) -> System:
    """The system with every entry formed, which takes a product for each variable."""
    flow, here, loads, exact = model
    x = flow.point.x
    rest = here.plus_second(
        exact,
        lambda first: first + finite(dense.matrix_of(here.second(loads), x)),
        dense.diagonal(damping),
    )
    first, jacobian = dense.matrix_of(here.gauss_newton(), x), here.jacobian

    def product(step: Array) -> Array:
        return jnp.sum((finite(first) + rest) * step[None], axis=1)

    def factor(held: Array | None, rhs: Array) -> Factor:
        if rhs.size > squares.LIMIT:
            solution, solve = dense.solve_and_keep(grounded(held, finite(first) + rest), rhs)
            return Factor(solution, jnp.array(True), solve)
        still = None if held is None else ravel_pytree(x)[1](held.astype(rhs.dtype))
        solve = squares.solver(
            grounded(held, first + rest),
            grounded(held, rest),
            lambda vector: jacobian(zeroed(still, vector)),
            *(functools.partial(here.terms.weigh, here.weights), x, ~exact),
        )
        return Factor(solve(rhs), jnp.array(True), solve)

    return System(lambda: product, factor, 0)
