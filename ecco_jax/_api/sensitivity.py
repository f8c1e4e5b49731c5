"""Derivatives of a solve, by the implicit function theorem.

At a minimiser g(x, θ) = 0, so H dx = -(∂g/∂θ) dθ and df = (∂f/∂θ) dθ. Nothing of the path is kept.
Where the theorem does not apply, the derivative is NaN.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from ecco_jax._numerics import dense
from ecco_jax._numerics.krylov import conjugate_gradients
from ecco_jax._numerics.tree import (
    PyTree,
    dot,
    dtype_of,
    explicitly_sharded,
    max_abs,
    scramble,
    where,
)
from ecco_jax._problem.objective import Objective, Point
from ecco_jax._problem.reading.sparsity import Sparsity
from ecco_jax._problem.tracing import Problem
from ecco_jax._solvers.auto import Auto

_DENSE_LIMIT = 256
_MOST_REFINEMENTS = 50
_Solver = Callable[[PyTree], tuple[PyTree, Array]]


def zero_tangent(tree: PyTree) -> PyTree:
    """The tangent of something that does not vary."""

    def zero(leaf: Array) -> Array:
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            return jnp.zeros_like(leaf)
        return jax.custom_derivatives.zero_from_primal(leaf)

    return jax.tree.map(zero, tree)


def _dense_solver(objective: Objective, x: PyTree) -> _Solver:
    hessian = objective.hessian(x)
    factor, definite = dense.cholesky(hessian)
    # A pivot that cancels down to rounding marks a singular matrix, whatever the scale of x.
    share = jnp.diagonal(factor) ** 2 / jnp.diagonal(hessian)
    regular = definite & jnp.all(share > 16 * objective.precision.value * len(hessian) ** 0.5)

    def solve(rhs: PyTree) -> tuple[PyTree, Array]:
        flat, unravel = ravel_pytree(rhs)
        return unravel(dense.cholesky_solve(factor, flat)), regular

    return solve


def _sparse_solver(objective: Objective, x: PyTree, sparsity: Sparsity) -> _Solver:
    assert objective.structure is not None
    here, product = objective.structure.expand(x), objective.linearize(x)
    flat, unravel = ravel_pytree(x)
    loads = here.terms.weigh(here.weights, here.values.residuals)
    curvature = here.curvature(sparsity, loads, jnp.array(True))
    factor = sparsity.factor(curvature, here.weights, jnp.zeros_like(flat), jnp.ones_like(flat))

    def precondition(vector: PyTree) -> PyTree:
        return unravel(factor.solve(ravel_pytree(vector)[0]))

    def solve(rhs: PyTree) -> tuple[PyTree, Array]:
        # Forming JᵀJ costs digits, and products with the true Hessian win them back.
        size, eps = max_abs(rhs), objective.precision.value
        size = where(size > 0, size, 1.0)
        rhs = optax.tree.scale(1 / size, rhs)
        result = conjugate_gradients(product, rhs, precondition, 0, eps**0.7, _MOST_REFINEMENTS)
        return optax.tree.scale(size, result.x), jnp.all(factor.passive) & result.converged

    return solve


def _krylov_solver(objective: Objective, x: PyTree) -> _Solver:
    product, eps = objective.linearize(x), objective.precision.value
    most = min(20 * optax.tree.size(x), 100_000)

    def solve(rhs: PyTree) -> tuple[PyTree, Array]:
        size = max_abs(rhs)
        size = where(size > 0, size, 1.0)
        rhs = optax.tree.scale(1 / size, rhs)
        result = conjugate_gradients(product, rhs, lambda v: v, 0, eps**0.8, most)
        # The recurrence's residual keeps falling after the true one has stopped.
        residual = optax.tree.sub(product(result.x), rhs)
        accurate = dot(residual, residual) <= eps**0.8 * dot(rhs, rhs)
        return optax.tree.scale(size, result.x), result.converged & accurate

    return solve


def _solver(objective: Objective, x: PyTree, auto: Auto) -> _Solver:
    """A way to solve with the Hessian: by the factor that `auto` would use, if there is one."""
    if optax.tree.size(x) <= _DENSE_LIMIT and not explicitly_sharded(x):
        return _dense_solver(objective, x)
    if isinstance(sparsity := auto.read(objective, x).sparsity, Sparsity):
        return _sparse_solver(objective, x, sparsity)
    return _krylov_solver(objective, x)


def _isolated(objective: Objective, point: Point, solve: _Solver) -> Array:
    """Whether the Hessian at the exact minimiser is positive definite.

    At the computed one, a singular Hessian shows only as a small eigenvalue of chance size. So find
    the weakest directions by one solve, and require their curvature to outlast a Newton step.
    """
    noise = jax.tree.map(lambda share: 2 * share - 1, scramble(point.x, 0))
    weak, solved = solve(noise)
    newton, also_solved = solve(point.grad)
    before = dot(weak, noise)
    after = dot(weak, objective.linearize(optax.tree.sub(point.x, newton))(weak))
    return solved & also_solved & (jnp.abs(after - before) <= 0.1 * before)


def point_tangent(
    problem: Problem,
    point: Point,
    success: Array,
    constants: list[Array],
    tangents: list[Array],
    auto: Auto,
) -> Point:
    """How the minimiser `point` moves when the problem's `constants` move by `tangents`.

    `auto` gives the limits within which the Hessian may be factored.
    """
    fixed = jax.lax.stop_gradient(point)
    frozen = problem.objective(fixed.x, jax.lax.stop_gradient(constants))
    if not frozen.twice_differentiable():
        raise TypeError(
            "The derivative of a solve needs second derivatives, and JAX cannot differentiate fun "
            "twice. Give fun a custom_jvp, or wrap the solve's inputs in jax.lax.stop_gradient."
        )
    solver = _solver(frozen, fixed.x, auto)
    trusted = success & _isolated(frozen, fixed, solver)

    def solve(_: object, rhs: PyTree) -> PyTree:
        solution, solved = solver(rhs)
        # Zero stays zero, so an output that a loss does not use cannot poison its gradient.
        spoilt = where(max_abs(rhs) == 0, jnp.zeros((), dtype_of(rhs)), jnp.nan)
        return jax.tree.map(lambda leaf: jnp.where(trusted & solved, leaf, spoilt), solution)

    # The transposable product lets derivatives of any order see how H varies.
    def product(vector: PyTree) -> PyTree:
        return jax.jvp(lambda x: problem.gradient(x, constants), (point.x,), (vector,))[1]

    _, pull = jax.jvp(lambda c: problem.gradient(point.x, c), (constants,), (tangents,))
    dx = jax.lax.custom_linear_solve(product, optax.tree.scale(-1, pull), solve, symmetric=True)
    _, (dvalue, _) = jax.jvp(lambda c: problem.call(point.x, c), (constants,), (tangents,))
    _, (_, daux) = jax.jvp(problem.call, (point.x, constants), (dx, tangents))
    guard = where(success, jnp.ones_like(point.value), jnp.nan)
    dgrad = optax.tree.scale(0, dx)
    return Point(dx, dvalue * guard, dgrad, daux)
