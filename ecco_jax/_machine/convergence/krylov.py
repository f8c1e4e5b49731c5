"""Newton's step and decrement by conjugate gradients, where no matrix is affordable."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ecco_jax._machine.convergence.hessian import Hessian, reach
from ecco_jax._machine.convergence.newton import UNRESOLVED, Newton, blank_newton
from ecco_jax._numerics.box import zeroed
from ecco_jax._numerics.devices import while_loop
from ecco_jax._numerics.tree import PyTree, dot, finite, max_abs, scramble, select, sums, where

# The length of the random part of the first residual, beside the gradient's.
_RANDOM_SHARE = 0.03
# A direction has less than this share of its expected power in a random vector 1 time in 40.
_UNLUCKY = 1e-3


class _Krylov(NamedTuple):
    """`power` is rᵀM r and `norm` is pᵀM⁻¹p, for the residual r and the direction p.

    `stiffest` is the largest pᵀH p / `norm` so far. The `soft` fields belong to `found.probe`.
    """

    found: Newton
    residual: PyTree
    direction: PyTree
    power: Array
    norm: Array
    stiffest: Array
    soft_slope: Array
    soft_merit: Array
    going: Array


def by_conjugate_gradients(
    hessian: Hessian,
    grad: PyTree,
    held: PyTree | None,
    sizes: PyTree,
    noise: Array,
    precondition: Callable[[PyTree], PyTree],
    budget: Array,
) -> Newton:
    """The model in the variables that are not `held`, within a `budget` of work.

    The directions start from the gradient plus a random vector, or a symmetric saddle would never
    show. The model is minimised along each in turn, so the random part adds nothing to the step.
    The iteration cannot converge without meeting every soft or negative direction.
    """
    add, scale, grad = optax.tree.add_scale, optax.tree.scale, zeroed(held, grad)

    def normalised(vector: PyTree, length: float) -> tuple[PyTree, PyTree]:
        vector = finite(jax.tree.map(lambda leaf: leaf / max_abs(vector), vector))
        image = zeroed(held, precondition(vector))
        return finite(scale(length * jax.lax.rsqrt(dot(vector, image)), (vector, image)))

    draws = zeroed(held, jax.tree.map(lambda draw: 2 * draw - 1, scramble(grad, 0)))
    residual, direction = optax.tree.add(normalised(grad, 1), normalised(draws, _RANDOM_SHARE))
    goal = _UNLUCKY * _RANDOM_SHARE**2 / optax.tree.size(grad)

    def iterate(state: _Krylov) -> _Krylov:
        found, direction = state.found, state.direction
        raw, work = hessian.times(direction)
        image = zeroed(held, raw)
        curvature, slope = sums(
            optax.tree.mul(direction, image),
            jax.tree.map(lambda g, p, s, y: g * p + s * y, grad, direction, found.step, image),
        )
        sound, extent = jnp.isfinite(curvature), reach(direction, sizes)
        curvature, slope = select(sound, (curvature, slope), (0 * extent, dot(grad, direction)))
        stiffest = jnp.maximum(state.stiffest, jnp.abs(curvature) / state.norm)
        floor = where(
            stiffest > 0,
            hessian.resolution * stiffest * state.norm,
            jnp.maximum(jnp.abs(slope), noise * extent) * extent,
        )
        length = -slope / jnp.maximum(jnp.abs(curvature), floor)
        gain, negative = -slope * length / 2, curvature < -UNRESOLVED * floor
        length = jnp.where((jnp.abs(curvature) < UNRESOLVED * floor) & (gain < noise), 0, length)
        # Keep the direction that curves down, or else the one where the floor costs the most gain.
        unit = jax.lax.rsqrt(jnp.maximum(jnp.abs(curvature), hessian.resolution * floor))
        left = slope * unit + length / unit
        promise = jnp.abs(left)
        merit = where(negative, jnp.inf, promise * jnp.minimum(promise, 1 / (unit * extent)))
        softer = merit >= state.soft_merit
        residual = add(state.residual, -state.power / curvature, image)
        scaled = zeroed(held, precondition(residual))
        power, decrement = dot(residual, scaled), found.decrement + gain
        # What is left could not gain more than the noise, even along the softest direction.
        converged = (power <= goal) & (power * decrement <= hessian.resolution * noise)
        grad_change = found.grad_change
        if held is not None:
            grad_change = add(grad_change, length, finite(raw))
        found = Newton(
            step=add(found.step, length, direction),
            decrement=decrement,
            grad_change=grad_change,
            soft_step=found.soft_step,
            probe=select(softer, scale(unit, direction), found.probe),
            negative=negative,
            saddle=curvature < -floor * hessian.resolution**-0.5,
            complete=converged & (curvature > 0),
            work=found.work.plus(work),
        )
        ratio = power / state.power
        return _Krylov(
            found,
            residual,
            direction=add(scaled, ratio, direction),
            power=power,
            norm=power + ratio * ratio * state.norm,
            stiffest=stiffest,
            soft_slope=jnp.where(softer, left, state.soft_slope),
            soft_merit=jnp.where(softer, merit, state.soft_merit),
            going=(curvature > 0) & (power > 0) & ~converged & (found.work.total < budget),
        )

    power, zero = dot(residual, direction), jnp.zeros_like(noise)
    blank = blank_newton(grad, noise)._replace(complete=power == 0)
    start = _Krylov(blank, residual, direction, power, power, zero, zero, zero, power > 0)
    end = while_loop(lambda state: state.going, iterate, start)
    return end.found._replace(soft_step=add(end.found.step, -end.soft_slope, end.found.probe))
