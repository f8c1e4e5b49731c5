"""The model from conjugate gradients, where no matrix is affordable.

The directions start from the gradient plus a random vector, or a symmetric saddle would never
show. The model is minimised along each in turn, so the random part adds nothing to the step. The
iteration cannot converge without meeting every soft or negative direction.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ecco_jax._flags import on
from ecco_jax._machine.convergence.hessian import Site
from ecco_jax._machine.convergence.model import Model, along, empty_model
from ecco_jax._numerics.box import zeroed
from ecco_jax._numerics.devices import scan
from ecco_jax._numerics.krylov import Iterate, conjugate_gradients
from ecco_jax._numerics.tree import PyTree, dot, finite, max_abs, scramble, select, sums, where

# The length of the random part of the first residual, beside the gradient's.
_RANDOM_SHARE = 0.03
# A direction has less than this share of its expected power in a random vector 1 time in 40.
_UNLUCKY = 1e-3


def krylov_model(
    site: Site,
    grad: PyTree,
    held: PyTree | None,
    precondition: Callable[[PyTree], PyTree],
    budget: Array,
) -> Model:
    """The model in the variables that are not `held`, within a `budget` of work."""
    add, noise, product = optax.tree.add_scale, site.noise.level, site.linearize(site.point.x)
    draws = jax.tree.map(lambda draw: 2 * draw - 1, scramble(grad, 0))
    empty, exact = empty_model(grad, noise), site.objective.twice_differentiable()

    eps = site.objective.precision.value
    resolution = 8 * eps if exact else eps**0.5
    size = max_abs(site.sizes)

    def mixed(total: PyTree, share: Array) -> tuple[PyTree, None]:
        vector = zeroed(held, select(share == 1, grad, draws))
        vector = finite(jax.tree.map(lambda leaf: leaf / max_abs(vector), vector))
        image = zeroed(held, precondition(vector))
        return add(total, finite(share * jax.lax.rsqrt(dot(vector, image))), (vector, image)), None

    def visit(carry: tuple[Model, Array], now: Iterate) -> tuple[tuple, PyTree, Array]:
        found, stiffest = carry
        reach = max_abs(now.direction) / size
        unit = jax.tree.map(lambda leaf: leaf / reach, now.direction)
        image, tries = site.difference(unit, product(unit), jnp.ones_like(reach))
        image = finite(image)
        curvature, slope = sums(
            optax.tree.mul(unit, image),
            jax.tree.map(lambda g, p, s, y: g * p + s * y, grad, unit, found.step, image),
        )
        norm = now.norm / reach / reach
        stiffest = jnp.maximum(stiffest, jnp.abs(curvature) / norm)
        floor = resolution * stiffest * norm
        trusted = jnp.abs(curvature) >= floor
        length, gain, probe = along(slope, jnp.where(trusted, curvature, floor), trusted, noise)
        fall = where(trusted, -curvature * probe * probe / 2, 0.0)
        steepest = fall > found.fall * 1.01
        found = Model(
            step=add(found.step, length, unit),
            decrement=found.decrement + gain,
            fall=jnp.maximum(found.fall, fall),
            grad_change=found.grad_change if held is None else add(found.grad_change, length, image),
            probe=add(optax.tree.scale(~steepest, found.probe), probe * (steepest | (found.fall == 0)), unit),
            complete=found.complete & (curvature > 0),
            evaluations=found.evaluations + tries,
            products=found.products + exact,
        )
        return (found, stiffest), zeroed(held, image), curvature * reach

    def converged(found: Model, now: Iterate) -> Array:
        # What is left could not gain more than the noise, even along the softest direction.
        rest = now.power * found.decrement <= resolution * noise
        return (now.power <= _UNLUCKY * _RANDOM_SHARE**2 / optax.tree.size(grad)) & (rest | ~on("rest"))

    def going(carry: tuple[Model, Array], now: Iterate) -> Array:
        found = carry[0]
        affordable = found.evaluations + found.products < budget
        return affordable & (now.power > 0) & jnp.isfinite(now.power) & ~converged(found, now) & (found.complete | on("through"))

    start = scan(mixed, (empty.step,) * 2, jnp.array([1, _RANDOM_SHARE], noise.dtype))[0]
    (found, _), end = conjugate_gradients(
        visit, going, (empty, empty.fall), lambda vector: zeroed(held, precondition(vector)), *start
    )
    return found._replace(complete=found.complete & converged(found, end))
