"""Three ways to solve with the Hessian at a minimiser, where it may be singular."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from ecco_jax._numerics import dense, semidefinite
from ecco_jax._numerics.box import on_face, shorted
from ecco_jax._numerics.devices import while_loop
from ecco_jax._numerics.semidefinite import CLEARLY_NEGATIVE, Solved
from ecco_jax._numerics.sparse.entries import Factor
from ecco_jax._numerics.tree import PyTree, dot, dtype_of, explicitly_sharded, max_abs, scramble
from ecco_jax._problem.objective import Objective
from ecco_jax._problem.reading.sparsity import Curvature, Sparsity
from ecco_jax._solvers.findings import Reader

_DENSE_LIMIT = 256
_MOST_REFINEMENTS = 1000
_Product = Callable[[PyTree], PyTree]


class Inverse(NamedTuple):
    """A way to solve with H.

    Attributes:
        units: A typical curvature for each variable.
        solve: Takes `(rhs, floor, slack)`, as `semidefinite.by_conjugate_gradients` does.
    """

    units: PyTree
    solve: Callable[[PyTree, float, float], Solved]


def inverse_hessian(
    objective: Objective, x: PyTree, reader: Reader, held: PyTree | None
) -> Inverse:
    """Dense if x is small; else by the factor that `auto` would use, if there is one.

    The rows and columns of variables that are `held` count as zero.
    """
    product = on_face(held, objective.linearize(x))
    if optax.tree.size(x) <= _DENSE_LIMIT and not explicitly_sharded(x):
        return _dense(product, x)
    if isinstance(sparsity := reader.read(objective, x).sparsity, Sparsity):
        return _sparse(objective, product, x, sparsity, held)
    return _matrix_free(product, x, objective.precision.value)


def _dense(product: _Product, x: PyTree) -> Inverse:
    units, solve_flat = semidefinite.by_eigenvectors(dense.matrix_of(product, x))
    unravel = ravel_pytree(x)[1]

    def solve(rhs: PyTree, floor: float, slack: float) -> Solved:
        solution, residual, finished = solve_flat(ravel_pytree(rhs)[0], floor)
        return Solved(unravel(solution), unravel(residual), finished)

    return Inverse(unravel(units), solve)


def _sparse(
    objective: Objective, product: _Product, x: PyTree, sparsity: Sparsity, held: PyTree | None
) -> Inverse:
    assert objective.structure is not None
    here, still = objective.structure.expand(x), None if held is None else ravel_pytree(held)[0]
    (flat, unravel), eps = ravel_pytree(x), objective.precision.value
    loads = here.terms.weigh(here.weights, here.values.residuals)
    curvature = here.curvature(sparsity, loads, jnp.array(True))
    # The diagonal leaves out what comes through a long sum, and that may be all there is.
    typical = semidefinite.positive_sizes(max_abs(product(scramble(x, 0))) / flat.size)
    units, factor = _damped_factor(
        lambda damping: sparsity.factor(
            curvature, here.weights, shorted(still, damping), jnp.ones_like(flat)
        ),
        semidefinite.positive_sizes(_diagonal(sparsity, curvature), typical),
        eps,
    )

    def precondition(vector: PyTree) -> PyTree:
        return unravel(factor.solve(ravel_pytree(vector)[0]))

    def solve(rhs: PyTree, floor: float, slack: float) -> Solved:
        # Forming JᵀJ and damping it cost digits, and products with the true Hessian win them back.
        solved = semidefinite.by_conjugate_gradients(
            *(product, on_face(held, precondition), unravel(units), rhs),
            goal=eps**0.8,
            floor=floor,
            slack=slack,
            max_products=_MOST_REFINEMENTS,
        )
        return solved._replace(finished=solved.finished & jnp.all(factor.passive))

    return Inverse(unravel(units), solve)


def _diagonal(sparsity: Sparsity, curvature: Curvature) -> Array:
    """The diagonal of JᵀW J, plus the size of that of S."""
    lifted, (_, rows, columns) = sparsity.lifted, sparsity.second.colouring
    own = np.flatnonzero(rows == columns).astype(np.int32)
    diagonal = jnp.zeros_like(curvature.second, shape=(lifted.size + 2 * lifted.sums,))
    diagonal = diagonal.at[rows[own]].add(jnp.abs(curvature.second[own]))
    if sparsity.jacobian is not None:
        diagonal = diagonal.at[sparsity.jacobian.colouring.columns].add(curvature.jacobian**2)
    return diagonal[: lifted.size]


def _damped_factor(
    factor: Callable[[Array], Factor], diagonal: Array, eps: float
) -> tuple[Array, Factor]:
    """The units of curvature, and the factor with the least damping that is safely definite."""
    light = max(eps**0.5, 1e-6)
    # The first is negative: a matrix that survives it needs none. The last two are for a diagonal
    # that holds noise, and damp all variables alike.
    shares = np.array([-16 * eps, *2 * [light, max(CLEARLY_NEGATIVE, 4 * light)]], diagonal.dtype)

    def rung(index: Array) -> tuple[Array, Array]:
        return jnp.asarray(shares)[index], jnp.where(index < 3, diagonal, jnp.max(diagonal))

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        share, units = rung(index := carry[0] + 1)
        return index, jnp.all(factor(share * units).passive)

    def failed(carry: tuple[Array, Array]) -> Array:
        return ~carry[1] & (carry[0] < len(shares) - 1)

    share, units = rung(while_loop(failed, attempt, (jnp.int32(-1), jnp.max(diagonal) < 0))[0])
    return units, factor(jnp.maximum(share, 0) * units)


def _matrix_free(product: _Product, x: PyTree, eps: float) -> Inverse:
    units = jax.tree.map(lambda _: jnp.ones((), dtype_of(x)), x)

    def solve(rhs: PyTree, floor: float, slack: float) -> Solved:
        solved = semidefinite.by_conjugate_gradients(
            *(product, lambda vector: vector, units, rhs),
            goal=eps**0.8,
            floor=floor,
            slack=slack,
            max_products=min(20 * optax.tree.size(x), 100_000),
        )
        # The recurrence's residual keeps falling after the true one has stopped.
        error = optax.tree.sub(optax.tree.add(product(solved.x), solved.residual), rhs)
        accurate = dot(error, error) <= eps**0.8 * dot(rhs, rhs)
        return solved._replace(finished=solved.finished & accurate)

    return Inverse(units, solve)
