"""Rules that several steppers share."""

import jax.numpy as jnp
from jax import Array

from ecco_jax._numerics.tree import (
    clip,
)
from ecco_jax._parts import Scalar, Trial


def bounded(time_step: Array) -> Array:
    info = jnp.finfo(time_step.dtype)
    return clip(time_step, 16 * float(info.tiny), float(info.max) ** 0.9)


def leaps(trial: Trial) -> Array:
    """Whether f fell by more than the slope at either end allows, so that the step hid something.

    The flow would never cross a pole, as that of x + 1/x, and a step must not either.
    """
    steepest = jnp.minimum(trial.slope, trial.end_slope)
    return (trial.slope < 0) & (trial.change < 1.001 * steepest - 1000 * trial.resolution)


def decreases(trial: Trial, c: Scalar) -> Array:
    """The stability test. A step that points uphill earns no right to raise f."""
    return trial.valid & (trial.change <= c * jnp.minimum(trial.slope, 0))
