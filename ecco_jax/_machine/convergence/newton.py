"""Newton's step and decrement, and the directions of least curvature, from a dense Hessian.

Curvature that is too small to resolve is raised to the resolution, so that a null direction adds
nothing to the decrement but the noise of its slope. Where f has no curvature at all, a step is as
long as x.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ecco_jax._machine.convergence.hessian import Hessian, Work
from ecco_jax._numerics.box import zeroed
from ecco_jax._numerics.dense import diagonal, times
from ecco_jax._numerics.devices import filled_like, while_loop
from ecco_jax._numerics.tree import PyTree, finite, scramble, select, where

# An eigenvalue within this factor of the resolution has no correct digit.
UNRESOLVED = 10


class Newton(NamedTuple):
    """What the quadratic model of f says.

    Attributes:
        step: Newton's step, with |H| for H, and no curvature below the resolution.
        decrement: gᵀH⁻¹g / 2 on the same terms: what that step should gain.
        grad_change: H times the step.
        soft_step: Newton's step with the curvature below the resolution as it was measured.
        probe: A direction of negative curvature, or else of little, with |sᵀH s| near 1.
        negative: Whether `probe` curves down.
        saddle: Whether it does by more than the √resolution that a gradient within the noise gives
            a curved null direction.
        complete: Whether every direction was seen.
        work: What it took.
    """

    step: PyTree
    decrement: Array
    grad_change: PyTree
    soft_step: PyTree
    probe: PyTree
    negative: Array
    saddle: Array
    complete: Array
    work: Work


def blank_newton(x: PyTree, noise: Array) -> Newton:
    """Zeros, for a loop to start from."""
    zeros, no = filled_like(x), jnp.array(False)
    return Newton(
        step=zeros,
        decrement=jnp.zeros_like(noise),
        grad_change=zeros,
        soft_step=zeros,
        probe=zeros,
        negative=no,
        saddle=no,
        complete=no,
        work=Work(evaluations=jnp.int32(0), products=jnp.int32(0)),
    )


def by_eigenvectors(
    hessian: Hessian, grad: PyTree, held: PyTree | None, sizes: PyTree, noise: Array
) -> Newton:
    """The model in the variables that are not `held`, from the whole Hessian.

    Where an eigenvalue is unresolved, the Hessian is measured again along the eigenvectors, each
    scaled to unit curvature. A product along a soft direction is accurate beside its own size, so
    the second pass resolves what the first could not, as in CholeskyQR2 (Fukaya et al., 2014).
    """
    (grad, unravel), size = ravel_pytree(zeroed(held, grad)), ravel_pytree(sizes)[0]
    fixed = None if held is None else ravel_pytree(held)[0]
    columns = None if fixed is None else fixed[None]
    # Beside a pole, a product with a vector of the usual size would overflow.
    size = jnp.minimum(size, noise / hessian.resolution / jnp.abs(grad))

    def measure(carry: tuple[Newton, Array, Array]) -> tuple[Newton, Array, Array]:
        found, basis, passes = carry
        first, free = passes == 0, zeroed(columns, basis)
        images, work = hessian.times_rows(free)
        images = finite(images)
        matrix = times(free, zeroed(columns, images).T)
        if fixed is not None:
            # A held variable gets unit curvature, so that it is no null direction.
            held_part = (basis - free) / size[None]
            matrix += times(held_part, held_part.T)
        flat = jnp.maximum(jnp.abs(times(basis, grad)), noise) / hessian.resolution
        whitening, values = _whitening(matrix, where(first, flat, 1.0), hessian.resolution)
        basis = times(whitening, basis)
        slopes, unresolved = times(basis, grad), jnp.abs(values) < UNRESOLVED
        # x would drift along a null direction for no gain.
        wanted = jnp.where(first & unresolved & (slopes * slopes < noise), 0, slopes)
        step, negative = zeroed(fixed, -times(wanted, basis)), values[0] < -UNRESOLVED
        probe = jnp.where(negative, basis[0], times(2 * scramble(grad, 0) - 1, basis))
        new = Newton(
            step=step,
            decrement=jnp.sum(slopes * slopes) / 2,
            grad_change=times(step / size, images),
            soft_step=step,
            probe=zeroed(fixed, probe),
            negative=negative,
            saddle=values[0] < -(hessian.resolution**-0.5),
            complete=jnp.array(True),
            work=found.work.plus(work),
        )
        found = select(first, new, found)._replace(soft_step=step, work=new.work)
        return found, basis, jnp.where(jnp.any(unresolved), passes + 1, 2)

    start = blank_newton(grad, noise), diagonal(size), jnp.int32(0)
    found = while_loop(lambda carry: carry[2] < 2, measure, start)[0]
    vectors = "step", "grad_change", "soft_step", "probe"
    return found._replace(**{name: unravel(getattr(found, name)) for name in vectors})


def _whitening(matrix: Array, flat: Array, resolution: float) -> tuple[Array, Array]:
    """Rows W such that W `matrix` Wᵀ is diagonal with entries of size 1, or less if unresolved.

    The second result has the eigenvalues, over the least that is resolved. The matrix is first
    scaled to entries of at most 1, with `flat` for the diagonal entry of a row of zeros.
    """
    entries = jnp.abs(matrix)
    own = jnp.diagonal(entries)
    larger = jnp.maximum(jnp.maximum(own[:, None], own[None]), entries)
    own = jnp.max(entries * finite(entries / larger), axis=1)
    units = jax.lax.rsqrt(jnp.where(own > 0, own, flat))
    values, axes = jnp.linalg.eigh(units[:, None] * matrix * units[None])
    floor = resolution * jnp.maximum(jnp.max(jnp.abs(values)), 1)
    lengths = jax.lax.rsqrt(jnp.maximum(jnp.abs(values), floor))
    return lengths[:, None] * axes.T * units[None], values / floor
