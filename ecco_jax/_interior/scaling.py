"""The factors that bring f and each constraint to the size that the method's constants expect."""

import jax.numpy as jnp
from jax import Array

from ecco_jax._interior.state import Scales
from ecco_jax._numerics.tree import clip, max_abs, safe_min, where
from ecco_jax._problem.objective import Point

# A gradient is scaled only if it lies outside this range, and only as far as its edge.
SMALLEST, LARGEST = 0.1, 100


def _factor(size: Array) -> Array:
    known = (size > safe_min(size.dtype)) & (size < jnp.inf)
    return where(known, clip(size, SMALLEST, LARGEST) / size, 1.0)


def first_scales(
    x: Array, slope: Array, curvature: Array, row_slopes: Array, c: Array, least: float
) -> Scales:
    """From the sizes of the derivatives at `x`. An x below `least` says nothing of its scale.

    A gradient may be small only because x is near a stationary point. So it is scaled up only if
    the curvature of f, or the value of the row, is small too.
    """
    return Scales(
        objective=_factor(jnp.maximum(slope, jnp.minimum(curvature, 1))),
        rows=_factor(jnp.maximum(row_slopes, jnp.minimum(jnp.abs(c), 1))),
        length=where(max_abs(x) > least, jnp.minimum(max_abs(x), 1), 1.0),
    )


def updated_scales(scales: Scales, point: Point) -> Scales:
    """After a step to `point`. If f was scaled up for a plateau, that is undone as it is left."""
    most = clip(LARGEST / max_abs(point.grad), 1.0, jnp.inf)
    return scales._replace(
        objective=jnp.minimum(scales.objective, most),
        length=clip(max_abs(point.x), scales.length, 1.0),
    )
