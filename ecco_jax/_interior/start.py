"""The first iterate: the scales of f and c, a point inside the bounds, and the multipliers.

Multipliers are estimated by least squares. What those leave unexplained is a distance from the
conditions of optimality. If that is small the start is *warm*, and the barrier begins that small.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecco_jax._interior.barrier import Barrier
from ecco_jax._interior.direction import compliance
from ecco_jax._interior.scaling import LARGEST, SMALLEST, first_scales
from ecco_jax._interior.state import Damping, InteriorState, NoiseSamples, Scales, Watch
from ecco_jax._machine.convergence.zero import tolerance
from ecco_jax._numerics.devices import while_loop
from ecco_jax._numerics.kkt import KKT
from ecco_jax._numerics.matrices import absolute
from ecco_jax._numerics.tree import clip, hash_uniform, max_abs, norm, where, zero_nonfinite
from ecco_jax._problem.lagrangian import Lagrangian
from ecco_jax._problem.objective import Point

# A cold start has gaps of at least this. For a bound that is relative to its size, or to the range.
PUSH = 0.01
# The funnel starts at this multiple of θ, and at no less than the second number.
FUNNEL_MARGIN, _MIN_FUNNEL = 1.25, 100
# A start is warm within this distance.
_WARM = 0.1
# x has diverged once it has grown by this factor, or is the largest number to this power.
_DIVERGED, _DIVERGED_POWER = 1e20, 0.4


class _Estimate(NamedTuple):
    """A point, its unscaled `constraints`, and the least-squares `duals` there.

    Attributes:
        size: That of the scaled objective's derivatives.
        distance: How far the point is from meeting the conditions of optimality, in units of x.
    """

    point: Point
    constraints: Array
    scales: Scales
    duals: Array
    size: Array
    distance: Array


def fresh_watch(limit: Array) -> Watch:
    """A `Watch` that has seen no step."""
    unknown, zero = jnp.full_like(limit, jnp.inf), jnp.int32(0)
    return Watch(
        error=unknown,
        shortfall=jnp.zeros_like(limit),
        stationary=jnp.array(False),
        centred=jnp.array(False),
        mark=unknown,
        idle=zero,
        failures=zero,
        limit=limit,
        cause=zero,
    )


def first_iterate(problem: Lagrangian, barrier: Barrier, x0: Array) -> tuple[Point, InteriorState]:
    """The point and the state from which a solve begins."""
    least = tolerance(problem.eps)
    if barrier.box is None:
        estimate = _estimate(problem, barrier, x0)
        distance = estimate.distance
    else:
        # The first pass looks at x0, barely inside its bounds. The second is at the real start.
        def look(carry: tuple[Array, _Estimate, Array, Array]) -> tuple[object, ...]:
            x, _, distance, passes = carry
            estimate = _estimate(problem, barrier, x)
            distance = where(passes == 0, estimate.distance, distance)
            _, wanted = _centred(estimate, distance, least)
            pushes = where(distance < _WARM, clip(wanted, least, PUSH), PUSH)
            return _inside(barrier, x0, *barrier.sides(pushes)), estimate, distance, passes + 1

        shapes = jax.eval_shape(lambda x: _estimate(problem, barrier, x), x0)
        blank = jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), shapes)
        carry = _inside(barrier, x0, least, least), blank, blank.distance, jnp.int32(0)
        _, estimate, distance, _ = while_loop(lambda carry: carry[3] < 2, look, carry)

    point, c, warm = estimate.point, estimate.scales.rows * estimate.constraints, distance < _WARM
    mu, wanted = _centred(estimate, distance, least)
    slacks = where(warm, jnp.maximum(c, barrier.rows(wanted)), jnp.maximum(jnp.abs(c), PUSH))
    gaps = barrier.corrected(barrier.distances(point.x, slacks), point.x, c, problem.eps)
    duals = barrier.masked(jnp.maximum(estimate.duals, mu / gaps), estimate.duals)
    zero, violations = jnp.zeros_like(mu), barrier.violations(estimate.constraints)
    no_rows = jnp.zeros_like(c)
    largest = float(jnp.finfo(c.dtype).max) ** _DIVERGED_POWER
    return point, InteriorState(
        constraints=estimate.constraints,
        gaps=gaps,
        duals=where(warm, duals, barrier.present.astype(c.dtype)),
        barrier=where(warm, mu, 1.0),
        funnel=jnp.maximum(FUNNEL_MARGIN * norm(barrier.residuals(c, gaps)), _MIN_FUNNEL),
        restoring=zero,
        best_violation=jnp.stack([norm(violations), jnp.max(violations)]),
        scales=estimate.scales,
        damping=Damping(floor=zero, last=zero),
        noise=NoiseSamples(zero, no_rows, jnp.zeros_like(x0), no_rows, no_rows),
        watch=fresh_watch(jnp.minimum(_DIVERGED * jnp.maximum(max_abs(x0), 1), largest)),
    )


def _inside(barrier: Barrier, x: Array, low: Array | float, high: Array | float) -> Array:
    """`x`, pushed off its lower and upper bounds by these shares."""
    assert barrier.box is not None
    lower, upper = barrier.box
    down, up = (clip(jnp.abs(zero_nonfinite(side)), 1.0, jnp.inf) for side in barrier.box)
    down, up = jnp.minimum(down, upper - lower), jnp.minimum(up, upper - lower)
    return jnp.clip(x, lower + low * down, upper - high * up)


def _centred(estimate: _Estimate, distance: Array, least: float) -> tuple[Array, Array]:
    """μ for a warm start, and its least gaps, which are larger where the multiplier is weak."""
    distance = jnp.maximum(distance, least**0.5)
    mu = estimate.size * distance**2
    return mu, mu / jnp.maximum(estimate.duals, estimate.size * distance)


def _estimate(problem: Lagrangian, barrier: Barrier, x: Array) -> _Estimate:
    point, constraints = problem.evaluate(x)
    x, free, ones = point.x, barrier.free, jnp.ones_like(constraints)
    jacobian = problem.jacobian(x).scaled(ones, free)
    slopes, grad = absolute(jacobian).times(free), where(free > 0, point.grad, 0.0)
    across = free * (1 + hash_uniform(x, 0))
    curved = jax.jvp(jax.grad(lambda x: problem.outputs(x)[0]), (x,), (across,))[1]
    curvature = max_abs(zero_nonfinite(curved))
    scales = first_scales(x, max_abs(grad), curvature, slopes, constraints, tolerance(problem.eps))
    objective, rows = scales.objective, scales.rows
    size = clip(objective * jnp.maximum(max_abs(grad), curvature), SMALLEST, LARGEST)

    # Minimise |∇f - Jᵀy - z|² + Σ (t z)². The first part of the solution is that residual.
    jacobian, c = jacobian.scaled(rows, free), rows * constraints
    gaps = clip(barrier.distances(x, c), tolerance(problem.eps), 1 / tolerance(problem.eps))
    weights = barrier.masked(1 / gaps**2)
    system = KKT(
        hessian=problem.zero_hessian(x),
        jacobian=jacobian,
        primal=1 + jnp.add(*barrier.sides(weights)),
        dual=barrier.rows(barrier.masked(gaps**2)),
        stiffness=jnp.ones_like(x),
        compliance=compliance(jacobian, jnp.ones_like(x)),
    )
    solution, solved = problem.solve(system, jnp.concatenate([objective * grad, 0 * ones]))
    residual, y = jnp.split(where(solved, solution, jnp.nan), [len(x)])
    duals = barrier.with_rows(weights * barrier.join(residual, -residual, y), y)
    misplaced = barrier.masked(jnp.maximum(-duals, duals * gaps))
    outside = barrier.violations(c) / jnp.maximum(rows * slopes, problem.eps)
    distance = jnp.maximum(
        jnp.maximum(max_abs(residual), jnp.max(misplaced)) / size, max_abs(outside)
    )
    return _Estimate(
        point=point,
        constraints=constraints,
        scales=scales,
        duals=zero_nonfinite(duals),
        size=size,
        distance=distance,
    )
