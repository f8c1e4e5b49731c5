"""The problem linearised at one iterate, and the rounding that limits how well it can be solved.

All of it is scaled. The noise is estimated from the sizes of the terms, and also measured, as in
`_machine/convergence/noise.py`. Here the solver's own short steps serve as the samples.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ecco_jax._interior.barrier import Barrier
from ecco_jax._interior.state import InteriorState
from ecco_jax._machine.convergence.zero import tolerance
from ecco_jax._numerics.matrices import Matrix, absolute
from ecco_jax._numerics.tree import max_abs, norm, sums, where, zero_nonfinite
from ecco_jax._problem.lagrangian import Lagrangian
from ecco_jax._problem.objective import Point

# The rounding of a sum is taken as this many times eps times the sizes of its terms.
_ROUNDING = 4
# The measured noise is a few samples, so the true one may be this many times as large.
_SAMPLE_MARGIN = 4
# A sample counts for this much less with each step, since the noise falls as the terms do.
NOISE_DECAY = 0.5


def curvature_tolerance(eps: float) -> float:
    """A curvature above minus this share of the stiffness counts as zero.

    Beside a valley of minima it is of the order of √eps. The floor is a few times the rounding of
    the condensed matrix in float64.
    """
    return max(4e-6, eps**0.5)


class LocalModel(NamedTuple):
    """The linearised problem. While restoring, f and its derivatives count as zero.

    Attributes:
        value: f.
        residuals: r, as in `Barrier.residuals`.
        row_errors: What a Newton step should remove from the rows. That is r, unless restoring.
        dual_errors: The gradient of the Lagrangian, with the bounds' terms.
        exact: Whether H was finite. If not, those entries are zero, and no success may rest on it.
        stiffness: For each variable, the typical size of a curvature that would matter.
        sampled: The measured part of `row_noise`.
        row_noise: The noise of each row.
        row_tolerance: The violation that each row may keep.
        dual_noise: The rounding of `dual_errors`.
        noise: That of f, with what the noise of the rows is worth at their multipliers.
        resolution: The least change of f that its slopes can show. It ignores a constant in f.
    """

    value: Array
    grad: Array
    jacobian: Matrix
    hessian: Matrix
    residuals: Array
    row_errors: Array
    dual_errors: Array
    exact: Array
    stiffness: Array
    sampled: Array
    row_noise: Array
    row_tolerance: Array
    dual_noise: Array
    noise: Array
    resolution: Array


def deviation(change: Array, from_start: Array, from_end: Array) -> Array:
    """How far a `change` lies outside those that the slopes at the two ends of its step predict.

    It is zero wherever the slope is monotone along the step, even across a kink.
    """
    low, high = jnp.minimum(from_start, from_end), jnp.maximum(from_start, from_end)
    return jnp.maximum(jnp.maximum(low - change, change - high), 0)


def objective_weight(state: InteriorState) -> Array:
    """The factor of the user's f."""
    return where(state.restoring > 0, 0.0, state.scales.objective)


def linearise(
    problem: Lagrangian, barrier: Barrier, point: Point, state: InteriorState
) -> LocalModel:
    """The model at `point`."""
    x, scales, eps, free = point.x, state.scales, problem.eps, barrier.free
    weight, y = objective_weight(state), barrier.rows(state.duals)
    value, grad = weight * point.value.astype(x.dtype), where(free > 0, weight * point.grad, 0.0)
    c = scales.rows * state.constraints
    jacobian = problem.jacobian(x).scaled(scales.rows, free)
    hessian = problem.hessian(x, weight, scales.rows * y).scaled(free, free)
    exact = jnp.all(jnp.isfinite(hessian.values))
    hessian = hessian._replace(values=zero_nonfinite(hessian.values))
    residuals = barrier.residuals(c, state.gaps)

    abs_jacobian, abs_hessian, size = absolute(jacobian), absolute(hessian), jnp.abs(x)
    row_terms = abs_jacobian.times(size) + jnp.abs(c)
    curved_terms = abs_hessian.times(size)
    dual_terms = jnp.abs(grad) + abs_jacobian.transposed_times(jnp.abs(y))
    samples = state.noise
    seen = deviation(samples.change, samples.expected, jacobian.times(samples.step))
    sampled = jnp.minimum(jnp.maximum(seen, NOISE_DECAY * samples.rows), eps**0.5 * row_terms)
    row_noise = jnp.maximum(_ROUNDING * eps * row_terms, _SAMPLE_MARGIN * sampled)
    # A row that is small for any x of this size gets a tolerance that is as small.
    row_size = row_terms + scales.length * abs_jacobian.times(free)
    row_tolerance = row_noise + tolerance(eps) * jnp.minimum(scales.rows, row_size)

    sloped, curved = sums(dual_terms * size, curved_terms * size)
    # While restoring, the merit is half of yᵀr.
    restoring = state.restoring > 0
    level = where(restoring, jnp.sum(jnp.abs(y * residuals)), jnp.abs(value))
    # Where f tends to zero it has no rounding of its own. This floor is in the user's units, unless
    # f was smaller than that at the start.
    negligible = where(restoring, level, jnp.minimum(scales.objective, 1))
    resolution = eps * norm(dual_terms * size) + tolerance(eps) ** 2 * negligible
    estimated = _ROUNDING * eps * (level + _ROUNDING * eps * curved)
    measured = jnp.minimum(samples.value, eps**0.5 * (level + sloped) + eps * curved)
    noise = resolution + eps * sloped + jnp.maximum(estimated, _SAMPLE_MARGIN * measured)
    noise += jnp.sum(jnp.abs(y) * row_noise)

    # A variable that enters linearly has no curvature, so the forces set a scale too. A multiplier
    # counts only where it acts, or one huge one would hide the curvature of every variable.
    length = jnp.maximum(size, 1)
    driving = where(restoring, max_abs(y), max_abs(grad))
    force = jnp.maximum(driving, dual_terms + jnp.add(*barrier.sides(state.duals)))
    flat = resolution / length / curvature_tolerance(eps)
    return LocalModel(
        value=value,
        grad=grad,
        jacobian=jacobian,
        hessian=hessian,
        residuals=residuals,
        row_errors=residuals + state.restoring * y,
        dual_errors=grad - jacobian.transposed_times(y) - barrier.force(state.duals),
        exact=exact,
        stiffness=abs_hessian.times(free) + (force + flat) / length,
        sampled=sampled,
        row_noise=row_noise,
        row_tolerance=row_tolerance,
        dual_noise=_ROUNDING * eps * (dual_terms + curved_terms),
        noise=noise,
        resolution=resolution,
    )
