"""What the quadratic model of f says, as a sum over directions that are conjugate in it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ecco_jax._flags import on
from ecco_jax._numerics.devices import filled_like
from ecco_jax._numerics.tree import PyTree, where

# A curvature that is not trusted may be this many times less than was measured.
_DOUBT = 64
# A probe goes as far as should change f by this many times its noise, so that a cubic term shows.
_PROBE_ENERGY = 1000
# A step of less than this share of the size of x is no drift.
NEAR = 0.25


class Model(NamedTuple):
    """The sum over the directions so far.

    Attributes:
        step: Newton's step, with |H| for H.
        decrement: gᵀH⁻¹g / 2: what that step should gain.
        grad_change: H times the step.
        probe: A step along the steepest negative curvature; or else along all the slight ones.
        fall: What negative curvature should gain along it.
        complete: Whether every direction was seen.
        evaluations: The work in differences of gradients.
        products: That in JAX's products.
    """

    step: PyTree
    decrement: Array
    grad_change: PyTree
    probe: PyTree
    fall: Array
    complete: Array
    evaluations: Array
    products: Array


def empty_model(x: PyTree, noise: Array) -> Model:
    """The sum over no direction."""
    zeros, zero, none = filled_like(x), jnp.zeros_like(noise), jnp.int32(0)
    return Model(zeros, zero, zeros, zeros, zero, jnp.array(True), none, none)


def along(
    slope: Array, curvature: Array, trusted: Array | bool, noise: Array, near: Array | float = NEAR
) -> tuple[Array, Array, Array]:
    """The step, the gain and the probe along directions that are each as long as x.

    Rounding grows with x, so a gain counts only so far as it comes within that length. A direction
    with no gain above the noise is a null one, along which x is to move only if that is `near`.
    """
    steep, downhill = jnp.abs(slope), where(slope > 0, -1.0, jnp.ones_like(slope))
    farthest = float(jnp.finfo(slope.dtype).eps) ** -0.75
    length = where((curvature == 0) & on("unit"), 1.0, jnp.fmin(steep / jnp.abs(curvature), farthest))
    gain = steep * jnp.minimum(where(trusted | ~on("trust"), length, _DOUBT * length), 1) / 2
    wanted = trusted & (length < near) | (gain > where(on("thresh"), 0.25, 1+0*noise) * noise)
    probe = jnp.sqrt(_PROBE_ENERGY * noise / jnp.abs(curvature))
    probe = where(curvature < 0, jnp.clip(probe, near, farthest), jnp.minimum(probe, near))
    probe = where(trusted, probe, near)
    return where(wanted, downhill * length, 0.0), where(wanted, gain, 0.0), downhill * probe
