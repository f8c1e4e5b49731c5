"""Implicit integrators: the linearised step (Z/Δt + θH) s = -g, dense and matrix-free."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from ecco_jax import _format
from ecco_jax._numerics import dense
from ecco_jax._numerics.box import grounded, zeroed
from ecco_jax._numerics.checks import check_count, check_range
from ecco_jax._numerics.classes import STATIC, pytree_class
from ecco_jax._numerics.dense import DENSE_MEMORY_LIMIT
from ecco_jax._numerics.devices import when
from ecco_jax._numerics.krylov import Krylov, conjugate_gradients
from ecco_jax._numerics.tree import PyTree, clip, dot, dtype_of, finite, max_abs, select, sums
from ecco_jax._parts.protocols import Flow, Integrator, Proposal, Scalar
from ecco_jax._parts.traits import Feature, Traits
from ecco_jax._problem.objective import whole_gradient
from ecco_jax.integrators._diodes import Model, Settled, settle

# The size of the disturbance that tips a solve off a ridge, relative to the gradient.
NUDGE = 1e-4


@_format.stored_as(_format.Dense)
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
    """See `implicit`."""

    theta: Scalar
    memory_limit: int = dataclasses.field(metadata=STATIC)

    @property
    def traits(self) -> Traits:
        return Traits(
            name="integrators.implicit",
            summary="dense implicit steps",
            needs=(Feature.DIAGONAL,),
            lacks=(Feature.ERROR, Feature.EULER),
            memory_limit=self.memory_limit,
            bulky=True,
        )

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
        if objective.box is None:
            step, passive = dense.solve_definite(matrix, -push)
            # The linear system gives the matrix times s without another product.
            valid, bent = passive, -push
        else:
            step, passive, valid, push = _within_bounds(flow, matrix, push)
            bent = dense.times(matrix, step)

        end = when(valid, lambda _: objective.at(objective.moved(x, unravel(step))), flow.point)
        objective.charge(valid.astype(jnp.int32), state.stale.astype(jnp.int32) * grad.size)
        change = ravel_pytree(optax.tree.sub(whole_gradient(end), whole_gradient(flow.point)))[0]
        energy, stored, curvature = sums(bent * step, damping * step * step, change * step)
        slope = -energy if objective.box is None else jnp.sum(push * step)
        secant = matrix - _outer(bent, energy) + _outer(change, curvature)
        return Proposal(
            end,
            DenseState(
                jnp.where(curvature > 0, secant, hessian), jnp.array(True), jnp.array(False)
            ),
            predicted=(energy - stored) / (2 * self.theta) + slope,
            valid=valid,
            retry_state=DenseState(hessian, jnp.array(False), ~passive),
        )


def _within_bounds(flow: Flow, matrix: Array, push: Array) -> tuple[Array, Array, Array, Array]:
    """The step; whether `matrix` is definite; whether the model falls; and the model's gradient."""
    objective, point = flow.objective, flow.point
    assert objective.box is not None
    held = ravel_pytree(objective.held(point))[0]

    def solve(held: Array, rhs: Array, _: object = None) -> tuple[Array, int]:
        return dense.solve_definite(grounded(held, matrix), rhs)[0], 0

    first = solve(held, zeroed(held, -push))[0]
    push = jnp.where(held, ravel_pytree(whole_gradient(point))[0], push)
    room = objective.box.flat(point.x).room(ravel_pytree(point.x)[0])
    model = Model(room, push, lambda step: dense.times(matrix, step), solve, price=0)
    settled, passive = settle(model, first, held, most=1), ~jnp.isnan(first[0])
    return settled.step, passive, passive & settled.falls, push


def _spread(grad: Array, z: Array) -> Array:
    """A gradient whose entries all carry as much power as the largest of `grad` does."""
    root = jnp.sqrt(z)
    return jnp.max(jnp.abs(grad) * root) / root


def _outer(vector: Array, divisor: Array) -> Array:
    return vector[:, None] * (vector / divisor)[None, :]


@pytree_class
class KrylovImplicit:
    """See `implicit_cg`. The state is the next solve's tolerance."""

    traits: ClassVar = Traits(
        name="integrators.implicit_cg",
        summary="matrix-free implicit steps",
        lacks=(Feature.ERROR, Feature.EULER),
    )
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

        def solve(held: PyTree | None, rhs: PyTree, spent: Array | int) -> Krylov:
            return conjugate_gradients(
                lambda vector: zeroed(held, finite_product(vector)),
                rhs,
                lambda vector: zeroed(held, flow.apply(vector)),
                *(shift, state, jnp.minimum(most, allowance - spent)),
            )

        rhs, held = optax.tree.scale(-1 / self.theta, point.grad), objective.held(point)
        most, allowance = min(self.max_products, 2 * optax.tree.size(rhs)), objective.allowance - 1
        shift = 1 / (self.theta * time_step)
        result = solve(held, rhs, 0)
        valid, products = result.definite | (result.products > 1), result.products
        if objective.box is not None:
            settled = self._settled(flow, result, finite_product, solve)
            curvature = jnp.where(settled.stopped, settled.energy, result.curvature)
            result = result._replace(x=settled.step, curvature=curvature)
            valid, products = valid & settled.falls, products + settled.products
        end = objective.at(objective.moved(point.x, result.x))
        objective.charge(1, products)
        # Solve more tightly as the gradient falls faster, which makes convergence superlinear.
        tolerance = clip(max_abs(end.grad) / max_abs(point.grad), 1e-3, 0.1)
        return Proposal(
            end,
            select(result.definite, tolerance, state),
            predicted=dot(whole_gradient(point), result.x) + result.curvature / 2,
            valid=valid,
        )

    def _settled(
        self,
        flow: Flow,
        first: Krylov,
        product: Callable[[PyTree], PyTree],
        solve: Callable[[PyTree, PyTree, Array], Krylov],
    ) -> Settled:
        objective, point = flow.objective, flow.point
        assert objective.box is not None

        def again(held: PyTree, rhs: PyTree, spent: Array) -> tuple[PyTree, Array]:
            result = solve(held, rhs, first.products + spent + 1)
            return result.x, result.products

        grad = optax.tree.scale(1 / self.theta, whole_gradient(point))
        model = Model(objective.box.room(point.x), grad, product, again)
        most = objective.allowance - 1 - first.products
        return settle(model, first.x, objective.held(point), most)


def implicit(theta: Scalar = 1.0, memory_limit: int = DENSE_MEMORY_LIMIT) -> Integrator:
    """One linearised implicit step, (Z/Δt + θH) s = -g, with a dense Hessian.

    Args:
        theta: θ in [½, 1]. 1 is backward Euler, which turns into Newton's method as Δt grows;
            ½ is the trapezoidal rule.
        memory_limit: The most bytes that the Hessian may take. A solve holds about four such.
    """
    check_range("theta", theta, 0.5, 1, "[]")
    check_count("memory_limit", memory_limit, 1)
    return DenseImplicit(theta, memory_limit)


def implicit_cg(theta: Scalar = 1.0, max_products: int = 250) -> Integrator:
    """The step of `implicit` by conjugate gradients, preconditioned by Z, in O(n) memory.

    Args:
        theta: As in `implicit`.
        max_products: The most Hessian-vector products in one trial.
    """
    check_range("theta", theta, 0.5, 1, "[]")
    check_count("max_products", max_products, 1)
    return KrylovImplicit(theta, max_products)
