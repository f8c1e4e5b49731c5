"""Controls choose the capacitors Z in Z dx/dt = -g. A diagonal one holds z = diag Z⁻¹."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from ecco_jax import _linalg
from ecco_jax._checks import check_choice, check_count, check_range
from ecco_jax._devices import filled_like, while_loop
from ecco_jax._objective import Objective, Point
from ecco_jax._secant import Secant
from ecco_jax._tree import PyTree, clip, dot, max_abs, typical_size
from ecco_jax._types import DIAGONAL, STATIC, Control, Scalar, pytree_class

__all__ = [
    "Control",
    "first_order",
    "identity",
    "newton",
    "quasi_newton",
    "relative",
    "second_order",
]


def identity() -> Control:
    """Unit capacitors, Z = I: the uncontrolled gradient flow."""
    return _Identity()


def relative() -> Control:
    """z = X², with X the largest size that each variable has had, so that units do not matter.

    A variable that starts at zero takes the size of the largest one, or 1 if that is more.
    """
    return _Relative()


def second_order(delta: Scalar = 1.0, normalize: str | None = "max") -> Control:
    """The paper's second-order control, z = max(g ⊙ Hg / δ, 1), by one Hessian-vector product.

    Args:
        delta: δ > 0. A large value gives the uncontrolled flow.
        normalize: Divide z by its largest entry ("max"), by its 2-norm ("l2"), or not (None).
    """
    _check_charge_settings(delta, normalize)
    return _SecondOrder(delta, normalize)


def first_order(delta: Scalar = 1.0, normalize: str | None = "max") -> Control:
    """The paper's first-order control, z = sqrt(max(-g ⊙ â / δ, 1)), from gradients alone.

    â = (g - g_prev) / Δt_prev, and z = 1 at the start. Arguments are those of `second_order`.
    """
    _check_charge_settings(delta, normalize)
    return _FirstOrder(delta, normalize)


def newton(memory_limit: int = _linalg.DENSE_MEMORY_LIMIT) -> Control:
    """Z = H, plus a multiple of I where H is not positive definite.

    Args:
        memory_limit: The most bytes that the dense Hessian may take.
    """
    check_count("memory_limit", memory_limit, 1)
    return _Newton(memory_limit)


def quasi_newton(memory: int = 10) -> Control:
    """Coupled capacitors: Z⁻¹ is a limited-memory BFGS operator over a learnt diagonal.

    Args:
        memory: Pairs of a step and its change of gradient to keep. Each takes two vectors.
    """
    check_count("memory", memory, 1)
    return Secant(memory)


def _check_charge_settings(delta: Scalar, normalize: str | None) -> None:
    check_range("delta", delta, 0)
    check_choice("normalize", normalize, ("max", "l2", None))


@pytree_class
class _Identity:
    name: ClassVar = "controls.identity"

    def init(self, objective: Objective, point: Point) -> PyTree:
        return ()

    def update(
        self, objective: Objective, state: PyTree, old: Point, new: Point, time_step: Array
    ) -> PyTree:
        return ()

    def apply(self, state: PyTree, vector: PyTree) -> PyTree:
        return vector


@pytree_class
class _Relative:
    """The state is X, and the fixed unit that keeps X² in range."""

    name: ClassVar = "controls.relative"

    def init(self, objective: Objective, point: Point) -> tuple[PyTree, Array]:
        return typical_size(point.x)

    def update(
        self, objective: Objective, state: PyTree, old: Point, new: Point, time_step: Array
    ) -> tuple[PyTree, Array]:
        sizes, unit = state
        return jax.tree.map(lambda size, x: jnp.maximum(size, jnp.abs(x)), sizes, new.x), unit

    def apply(self, state: PyTree, vector: PyTree) -> PyTree:
        sizes, unit = state
        return jax.tree.map(lambda size, v: (size / unit) ** 2 * v, sizes, vector)


def _unit_gradient(point: Point) -> tuple[PyTree, Array]:
    """g / max|g| and max|g|. Products of the first cannot overflow where those of g would."""
    size = max_abs(point.grad)
    size = jnp.maximum(size, jnp.finfo(size.dtype).tiny)
    return jax.tree.map(lambda g: g / size, point.grad), size


@pytree_class
class _Charge:
    """What the paper's two controls share. The state is z."""

    delta: Scalar
    normalize: str | None = dataclasses.field(metadata=STATIC)

    def apply(self, state: PyTree, vector: PyTree) -> PyTree:
        return optax.tree.mul(state, vector)

    def _truncate(self, power: PyTree, size: Array, exponent: float) -> PyTree:
        """max(power size² / δ, 1) ** exponent, normalised, without forming size²."""
        info = jnp.finfo(size.dtype)
        huge = float(info.max) / 8
        floor = clip(self.delta / size / size, float(info.tiny), huge)
        z = jax.tree.map(lambda p: clip(p, floor, huge) ** exponent, power)
        unit = floor**exponent if self.normalize is None else max_abs(z)
        z = jax.tree.map(lambda leaf: clip(leaf / unit, float(info.tiny), huge), z)
        return optax.tree.scale(jax.lax.rsqrt(dot(z, z)), z) if self.normalize == "l2" else z


@pytree_class
class _SecondOrder(_Charge):
    name: ClassVar = "controls.second_order"
    memoryless: ClassVar = True

    def init(self, objective: Objective, point: Point) -> PyTree:
        unit, size = _unit_gradient(point)
        return self._truncate(optax.tree.mul(unit, objective.hvp(point.x, unit)), size, 1)

    def update(
        self, objective: Objective, state: PyTree, old: Point, new: Point, time_step: Array
    ) -> PyTree:
        return self.init(objective, new)


@pytree_class
class _FirstOrder(_Charge):
    name: ClassVar = "controls.first_order"

    def init(self, objective: Objective, point: Point) -> PyTree:
        return self._truncate(filled_like(point.x), _unit_gradient(point)[1], 0.5)

    def update(
        self, objective: Objective, state: PyTree, old: Point, new: Point, time_step: Array
    ) -> PyTree:
        unit, size = _unit_gradient(new)
        power = jax.tree.map(lambda u, g: u * (g / size - u) / time_step, unit, old.grad)
        return self._truncate(power, size, 0.5)


@pytree_class
class _Newton:
    """The state is the Cholesky factor of Z."""

    name: ClassVar = "controls.newton"
    memoryless: ClassVar = True
    lacks: ClassVar = (DIAGONAL,)
    memory_limit: int = dataclasses.field(metadata=STATIC)

    def init(self, objective: Objective, point: Point) -> Array:
        _linalg.check_dense_size("newton_flow", point.x, self.memory_limit)
        hessian = objective.hessian(point.x)
        objective.charge(products=len(hessian))
        hessian = jnp.where(jnp.isfinite(hessian), hessian, 0)
        eye = jnp.eye(len(hessian), dtype=hessian.dtype)
        # Without curvature, the shift makes a unit time step about as long as x.
        size = max_abs(hessian)
        flat = max_abs(point.grad) / jnp.maximum(max_abs(point.x), 1)
        least = jnp.maximum(jnp.where(size > 0, 1e-6 * size, flat), jnp.finfo(size.dtype).tiny)
        first = jnp.maximum(-2 * jnp.min(jnp.diagonal(hessian)), least)

        def shifted(carry: tuple) -> tuple:
            _, _, shift, tries = carry
            return (
                *_linalg.cholesky(hessian + shift * eye),
                jnp.maximum(4 * shift, first),
                tries + 1,
            )

        # 20 fourfold shifts pass n max|H|, which bounds every eigenvalue.
        start = eye, jnp.array(False), jnp.zeros_like(size), jnp.int32(0)
        return while_loop(lambda c: ~c[1] & (c[3] < 20), shifted, start)[0]

    def update(
        self, objective: Objective, state: Array, old: Point, new: Point, time_step: Array
    ) -> Array:
        return self.init(objective, new)

    def apply(self, state: Array, vector: PyTree) -> PyTree:
        flat, unravel = ravel_pytree(vector)
        return unravel(_linalg.cholesky_solve(state, flat))
