"""The test of `root`: whether each residual is zero to its noise, at the end of a solve."""

import jax
import jax.numpy as jnp
from jax import Array

from ecco_jax._machine.status import Status, first_match
from ecco_jax._numerics.devices import scan, when_rarely
from ecco_jax._numerics.tree import PyTree, hash_uniform, max_abs, select, where, zero_nonfinite
from ecco_jax._problem.objective import Objective, Point, unprojected

# The moves of each kind. With fewer, the terms of some residual too often cancel in all of them.
_SAMPLES = 4
# A move that rounding could make is 1 to 2 times this many eps of x.
_ULPS = 4
# A solve ends once f has fallen by eps², so a multiple root is left with about eps of the first
# residual. This many times that counts as zero.
_MULTIPLE_ROOT = 16


def tolerance(eps: float) -> float:
    """What an equation or constraint of size 1 may be off by: 1e-8, or 7.6e-6 in float32."""
    return max(1e-8, 64 * eps)


def root_status(objective: Objective, point: Point, x0: PyTree, status: Array) -> Array:
    """The `status` of a solve that ended at `point`, as that of a search for a zero."""
    invalid = (status == Status.NONFINITE) | (status == Status.INVALID_BOUNDS)
    ended = (status != Status.RUNNING) & ~invalid

    def judged(status: Array) -> Array:
        return first_match(
            (_is_zero(objective, point, x0), Status.CONVERGED),
            (status == Status.CONVERGED, Status.INFEASIBLE),
            otherwise=status,
        )

    return when_rarely(ended, judged, status)


def _is_zero(objective: Objective, point: Point, x0: PyTree) -> Array:
    """Each residual may be as large as its change when x moves by rounding.

    It may also be as large as `tolerance`, if a move of that share of the scale of x changes it as
    much. So an equation that is small for every x is not met for that reason alone.
    """
    residuals = point.aux.residuals
    eps = max(objective.precision.value, *jax.tree.leaves(objective.precision.x))
    least = tolerance(eps)
    length = jnp.minimum(jnp.maximum(max_abs(point.x), max_abs(x0)), 1)
    length = where(length > 0, length, 1.0)

    # The samples alternate between the two kinds, and the last is x0. So f is compiled once.
    def sample(allowed: Array, index: Array) -> tuple[Array, None]:
        rounding, first = index % 2 == 0, index == 2 * _SAMPLES

        def moved(x: Array, draw: Array) -> Array:
            size = jnp.where(rounding, _ULPS * eps * jnp.abs(x), least * (jnp.abs(x) + length))
            return x + size * (2 * draw - 1 + jnp.sign(2 * draw - 1))

        x = select(first, x0, jax.tree.map(moved, point.x, hash_uniform(point.x, index)))
        new = zero_nonfinite(unprojected(objective.at(x)).aux.residuals - residuals)
        change = jnp.where(rounding, jnp.abs(new), jnp.minimum(jnp.abs(new), least))
        multiple = _MULTIPLE_ROOT * eps * jnp.minimum(max_abs(new), 1)
        return jnp.maximum(allowed, jnp.where(first, multiple, change)), None

    given = jnp.broadcast_to(point.aux.zero, residuals.shape).astype(residuals.dtype)
    allowed, _ = scan(sample, given, jnp.arange(2 * _SAMPLES + 1, dtype=jnp.int32))
    return jnp.all(jnp.abs(residuals) <= allowed)
