"""Implicit integrators: the linearised step (Z/Δt + θH) s = -g, dense and matrix-free."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from ecco_jax._numerics import dense
from ecco_jax._numerics.classes import STATIC, pytree_class
from ecco_jax._numerics.devices import when
from ecco_jax._numerics.krylov import conjugate_gradients
from ecco_jax._numerics.tree import PyTree, clip, dot, dtype_of, finite, max_abs, select, sums
from ecco_jax._parts import DIAGONAL, ERROR, EULER, Flow, Proposal, Scalar
from ecco_jax._problem.objective import Point

# The size of the disturbance that tips a solve off a ridge, relative to the gradient.
NUDGE = 1e-4


class DenseState(NamedTuple):
    """What the dense step keeps between trials.

    Attributes:
        hessian: The Hessian here; or, if `stale`, a secant estimate to use where it has no value.
        stale: The point has moved since the Hessian was formed.
        indefinite: The last trial showed the Hessian to have a negative eigenvalue.
    """

    hessian: Array
    stale: Array
    indefinite: Array


@pytree_class
class DenseImplicit:
    """See `ecco_jax.integrators.implicit`."""

    name: ClassVar = "integrators.implicit"
    needs: ClassVar = (DIAGONAL,)
    lacks: ClassVar = (ERROR, EULER)
    theta: Scalar
    memory_limit: int = dataclasses.field(metadata=STATIC)

    def init(self, flow: Flow) -> DenseState:
        x = flow.point.x
        dense.check_dense_size("implicit", x, self.memory_limit)
        size = optax.tree.size(x)
        return DenseState(jnp.zeros((size, size), dtype_of(x)), jnp.array(True), jnp.array(False))

    def propose(self, flow: Flow, state: DenseState, time_step: Array) -> Proposal:
        objective, x = flow.objective, flow.point.x
        grad, unravel = ravel_pytree(flow.point.grad)

        def refresh(estimate: Array) -> Array:
            hessian = objective.hessian(x)
            return jnp.where(jnp.isfinite(hessian), hessian, estimate)

        hessian = when(state.stale, refresh, state.hessian)
        z = ravel_pytree(flow.apply(optax.tree.ones_like(x)))[0]
        damping = 1 / (time_step * z)
        matrix = self.theta * hessian + dense.diagonal(damping)
        # On a plane of symmetry the flow runs into a saddle. Thermal noise would tip a circuit off.
        noise = np.sin(np.arange(1.0, grad.size + 1) ** 2).astype(grad.dtype) * NUDGE
        push = grad + jnp.where(state.indefinite, noise * _spread(grad, z), 0)
        step, passive = dense.solve_definite(matrix, -push)

        def evaluate(_: Point) -> Point:
            return objective.recounted().evaluate(optax.tree.add(x, unravel(step)))

        end = when(passive, evaluate, flow.point)
        objective.charge(passive.astype(jnp.int32), state.stale.astype(jnp.int32) * grad.size)
        change = ravel_pytree(end.grad)[0] - grad
        work, stored, curvature = sums(-push * step, damping * step * step, change * step)
        # The linear system gives sᵀHs, and the matrix times s for BFGS, without another product.
        predicted = (work - stored) / (2 * self.theta) - work
        secant = matrix - _outer(push, work) + _outer(change, curvature)
        return Proposal(
            end,
            DenseState(
                jnp.where(curvature > 0, secant, hessian), jnp.array(True), jnp.array(False)
            ),
            predicted=predicted,
            valid=passive,
            retry_state=DenseState(hessian, jnp.array(False), ~passive),
        )


def _spread(grad: Array, z: Array) -> Array:
    """A gradient whose entries all carry as much power as the largest of `grad` does."""
    root = jnp.sqrt(z)
    return jnp.max(jnp.abs(grad) * root) / root


def _outer(vector: Array, divisor: Array) -> Array:
    return vector[:, None] * (vector / divisor)[None, :]


@pytree_class
class KrylovImplicit:
    """See `ecco_jax.integrators.implicit_cg`. The state is the next solve's tolerance."""

    name: ClassVar = "integrators.implicit_cg"
    lacks: ClassVar = (ERROR, EULER)
    theta: Scalar
    max_products: int = dataclasses.field(metadata=STATIC)

    def init(self, flow: Flow) -> Array:
        return jnp.asarray(0.1, dtype_of(flow.point.x))

    def propose(self, flow: Flow, state: Array, time_step: Array) -> Proposal:
        return self.solve(flow, state, time_step, flow.objective.linearize(flow.point.x))

    def solve(
        self, flow: Flow, state: Array, time_step: Array, product: Callable[[PyTree], PyTree]
    ) -> Proposal:
        """The step, with `product` for the Hessian's."""
        objective, point = flow.objective, flow.point

        def finite_product(vector: PyTree) -> PyTree:
            # Where the Hessian is NaN it counts as zero, which leaves a first-order step.
            return finite(product(vector))

        rhs = optax.tree.scale(-1 / self.theta, point.grad)
        most = jnp.minimum(
            min(self.max_products, 2 * optax.tree.size(rhs)), objective.allowance - 1
        )
        shift = 1 / (self.theta * time_step)
        result = conjugate_gradients(finite_product, rhs, flow.apply, shift, state, most)
        objective.charge(products=result.products)
        end = objective.evaluate(optax.tree.add(point.x, result.x))
        # Solve more tightly as the gradient falls faster, which makes convergence superlinear.
        tolerance = clip(max_abs(end.grad) / max_abs(point.grad), 1e-3, 0.1)
        return Proposal(
            end,
            select(result.definite, tolerance, state),
            predicted=dot(point.grad, result.x) + result.curvature / 2,
            valid=result.definite | (result.products > 1),
        )
