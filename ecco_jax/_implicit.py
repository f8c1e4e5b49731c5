"""Implicit integrators: the linearised step (Z/Δt + θH) s = -g, dense and matrix-free."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from ecco_jax import _linalg
from ecco_jax._devices import when
from ecco_jax._tree import PyTree, clip, dot, dtype_of, max_abs, select
from ecco_jax._types import DIAGONAL, ERROR, EULER, STATIC, Flow, Proposal, Scalar, pytree_class


class DenseState(NamedTuple):
    """The Hessian, kept across rejections, and whether the point has moved since."""

    hessian: Array
    stale: Array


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
        _linalg.check_dense_size("implicit", x, self.memory_limit)
        size = optax.tree.size(x)
        return DenseState(jnp.zeros((size, size), dtype_of(x)), jnp.array(True))

    def propose(self, flow: Flow, state: DenseState, time_step: Array) -> Proposal:
        objective, x = flow.objective, flow.point.x
        grad, unravel = ravel_pytree(flow.point.grad)

        def refresh() -> Array:
            hessian = objective.hessian(x)
            return jnp.where(jnp.isfinite(hessian), hessian, 0)

        hessian = when(state.stale, lambda _: refresh(), state.hessian)
        objective.charge(products=state.stale.astype(jnp.int32) * grad.size)
        damping = 1 / (time_step * ravel_pytree(flow.apply(optax.tree.ones_like(x)))[0])
        step, passive = _linalg.solve_definite(self.theta * hessian + jnp.diag(damping), -grad)
        step = jnp.where(passive, step, 0)
        # The linear system gives sᵀHs without another product.
        half = 0.5 / self.theta
        predicted = jnp.sum(step * ((1 - half) * grad - half * damping * step))
        return Proposal(
            objective.evaluate(optax.tree.add(x, unravel(step))),
            DenseState(hessian, jnp.array(True)),
            predicted=predicted,
            valid=passive,
            retry_state=DenseState(hessian, jnp.array(False)),
        )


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
        objective, point = flow.objective, flow.point
        product = objective.linearize(point.x)

        def finite_product(vector: PyTree) -> PyTree:
            # Where the Hessian is NaN it counts as zero, which leaves a first-order step.
            return jax.tree.map(lambda v: jnp.where(jnp.isfinite(v), v, 0), product(vector))

        rhs = optax.tree.scale(-1 / self.theta, point.grad)
        most = min(self.max_products, 2 * optax.tree.size(rhs))
        shift = 1 / (self.theta * time_step)
        result = _linalg.conjugate_gradients(finite_product, rhs, flow.apply, shift, state, most)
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
