"""Derivatives of a solve, by the implicit function theorem.

At a minimiser g(x, θ) = 0, so H dx = -(∂g/∂θ) dθ and df = (∂f/∂θ) dθ. Nothing of the path is kept.
H may be singular, so each right-hand side is judged by itself. If it pushes along a direction in
which f is flat, the derivative is NaN.
"""

import functools
import math

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ecco_jax._api.inverses import inverse_hessian
from ecco_jax._numerics.semidefinite import squared_size
from ecco_jax._numerics.tree import PyTree, dot, finite, max_abs, select, total, where
from ecco_jax._problem.objective import Objective, Point
from ecco_jax._problem.tracing import Problem
from ecco_jax._solvers.auto import Auto

# In machine epsilons, the share of the largest curvature that rounding can give a flat direction;
# and the share under which a Newton step would follow the noise of the gradient.
_ROUNDING = 4
_NOISY = 1000
# By how much the curvature along a solution may change between x and the exact minimiser.
_MOST_DRIFT = 0.1
# The largest share of a right-hand side that may be put down to x's distance from that minimiser.
_MOST_LEFT = 0.03


def zero_tangent(tree: PyTree) -> PyTree:
    """The tangent of something that does not vary."""

    def zero(leaf: Array) -> Array:
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            return jnp.zeros_like(leaf)
        return jax.custom_derivatives.zero_from_primal(leaf)

    return jax.tree.map(zero, tree)


class _Response:
    """Solves H u = b at a computed minimiser, and tells whether u would hold at the exact one.

    There a flat direction has no curvature, and here it has a little, of chance size and sign. So
    u is tried again at `nearer`, a Newton step on.
    """

    def __init__(self, objective: Objective, point: Point, success: Array, auto: Auto) -> None:
        self._eps = objective.precision.value
        self._inverse = inverse_hessian(objective, point.x, auto)
        self._slope = max_abs(point.grad)
        grad = _divided(point.grad, self._slope)
        newton = self._inverse.solve(grad, _NOISY * self._eps, math.inf).x
        nearer = optax.tree.add_scale(point.x, -self._slope, finite(newton))
        inside = jnp.isfinite(max_abs(objective.evaluate(nearer).grad))
        self.nearer, self._trusted = select(inside, nearer, point.x), success & inside
        self._product = objective.linearize(self.nearer)

    def solve(self, noise: float, _: object, loads: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        """u or NaN, from b and its change on the way to `nearer`. That change is passed through.

        Rounding may have left a share `noise` of b along the flat directions.
        """
        size = max_abs(loads[0])
        rhs, change = _divided(loads, size)
        solution, residual, finished = self._inverse.solve(
            rhs, _ROUNDING * self._eps, self._eps**0.4
        )
        drift = optax.tree.add(optax.tree.sub(self._product(solution), rhs), residual)
        whole, left, moved = (
            jnp.sqrt(squared_size(each, self._inverse.units)) for each in (rhs, residual, drift)
        )
        balanced = left <= noise * whole + jnp.minimum(10 * moved, _MOST_LEFT * whole)
        # If the loss is f itself, b is what the solve left of g, and may be noise throughout.
        balanced |= (size < 8 * self._slope) & (self._slope < 8 * size)
        # Where f levels off or has a quartic minimum, b may fade just as the curvature does.
        gained, followed = dot(solution, drift), dot(solution, change)
        steady = jnp.minimum(jnp.abs(gained), jnp.abs(gained - followed))
        good = self._trusted & finished & balanced & (steady <= _MOST_DRIFT * dot(solution, rhs))
        # Zero stays zero, so an output that a loss does not use cannot poison its gradient.
        spoilt = where(size == 0, jnp.zeros_like(size), jnp.nan)
        return jax.tree.map(lambda leaf: jnp.where(good, size * leaf, spoilt), solution), loads[1]


def _divided(tree: PyTree, size: Array) -> PyTree:
    return jax.tree.map(lambda leaf: leaf / where(size > 0, size, 1.0), tree)


def _tied(tree: PyTree) -> PyTree:
    """`tree`, with each leaf depending on all. JAX cannot transpose a solve for only some.

    A second derivative solves for changes of the solve's input, of its product and of its output's
    cotangent, so each of the three is tied.
    """
    nothing = total(jnp.sum(0 * leaf) for leaf in jax.tree.leaves(tree))
    return jax.tree.map(lambda leaf: leaf + nothing, tree)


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
    fixed, held = jax.lax.stop_gradient((point, constants))
    frozen = problem.objective(fixed.x, held)
    if not frozen.twice_differentiable():
        raise TypeError(
            "The derivative of a solve needs second derivatives, and JAX cannot differentiate fun "
            "twice. Give fun a custom_jvp, or wrap the solve's inputs in jax.lax.stop_gradient."
        )
    response, eps = _Response(frozen, fixed, success, auto), frozen.precision.value

    def load(x: PyTree, constants: list[Array]) -> PyTree:
        pull = jax.jvp(lambda c: problem.gradient(x, c), (constants,), (tangents,))[1]
        return optax.tree.scale(-1, pull)

    # The transposable product lets derivatives of any order see how H varies.
    def product(pair: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        bent = jax.jvp(lambda x: problem.gradient(x, constants), (point.x,), pair[:1])[1]
        return _tied((bent, pair[1]))

    change = optax.tree.sub(load(response.nearer, held), load(fixed.x, held))
    # A tangent's load is small along any weak direction, so little of it may be dropped. A
    # cotangent is not, and is often the small sum of large terms.
    forward, backward = (functools.partial(response.solve, eps**power) for power in (0.7, 0.4))
    loads = _tied((load(point.x, constants), change))
    dx, _ = _tied(jax.lax.custom_linear_solve(product, loads, forward, backward, symmetric=True))
    _, (dvalue, _) = jax.jvp(lambda c: problem.call(point.x, c), (constants,), (tangents,))
    _, (_, daux) = jax.jvp(problem.call, (point.x, constants), (dx, tangents))
    guard = where(success, jnp.ones_like(point.value), jnp.nan)
    dgrad = optax.tree.scale(0, dx)
    return Point(dx, dvalue * guard, dgrad, daux)
