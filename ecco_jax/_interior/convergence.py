"""When to lower the barrier, and when to stop.

Success needs a feasible point at which the multipliers balance the gradient, no direction along the
constraints curves down, and the *error* is within the noise of f. The error is the Newton decrement
plus Σ t z, which together bound how much lower f can be nearby.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ecco_jax._interior.barrier import Barrier
from ecco_jax._interior.direction import NewtonSystem
from ecco_jax._interior.model import LocalModel
from ecco_jax._interior.search import Search
from ecco_jax._interior.state import InteriorState, Watch
from ecco_jax._numerics.tree import clip, max_abs, norm, where
from ecco_jax._parts.protocols import Scalar

# μ falls while the conditions of optimality at μ hold to this multiple of it,
_CENTRED = 30
# to this share of itself or this power, whichever is less,
_BARRIER_SHARE, _BARRIER_POWER = 0.2, 1.75
# up to this many times in one step.
_MAX_REDUCTIONS = 3
# It also falls after a whole step whose decrement is below this share of it. That test needs no
# units, and is met where noise or a flat direction keeps the errors large.
_ON_PATH = 0.1
# If the gaps cut a step to less than this, μ was too low for the distance still to go. So Σ t z is
# then raised to the second number times the fall of f that the step missed.
_CUT, _SHORTFALL = 0.5, 0.1
# Where the multipliers average more than this, their errors are taken relative to that.
_LARGE_DUALS = 100
# The last μ leaves Σ t z at this share of the resolution, or each t z at this share of `gtol`.
_LAST_BARRIER = 0.25
# However small `gtol` is, the last μ is at least this share of what it would be without one.
# Rounding keeps each gap t from zero, so a lower μ would force z ≈ μ/t below its true value.
_LOWEST_BARRIER = 1e-6
# The multipliers must balance the gradient to this share of its terms. If they did not, H would not
# be the curvature along the constraints.
_BALANCE = 1e-3
# Steps go on below the noise of f while each leaves less than this share of the error.
_FAST = 0.25
# A step is slow if it is cut to this length while infeasible, or is short and gains nothing,
_SLOW_LENGTH = 0.1
# and does not bring the violation or the error below this share of its last mark.
_PROGRESS = 0.9
# So many slow steps block the solve, as do so many searches in a row that fail.
_MAX_IDLE, _MAX_FAILURES = 10, 6
# Multipliers of this size show constraints that nearly conflict.
_HUGE_DUALS = 1e8
# Restoration is only for a violation of this many times the tolerance.
_CLEARLY = 10


class Verdict(NamedTuple):
    """The finding at the point from which a search began.

    Attributes:
        converged: It is a minimum: of f, or while restoring, of the violation.
        stalled: The steps make no progress.
        blocked: They cannot lower a violation, so f should be switched off.
    """

    converged: Array
    stalled: Array
    blocked: Array
    watch: Watch


def lowered_barrier(
    barrier: Barrier, model: LocalModel, state: InteriorState, gtol: Scalar | None
) -> Array:
    """μ for the next step."""
    products, restoring = state.gaps * state.duals, state.restoring > 0
    relative = jnp.maximum(jnp.mean(jnp.abs(state.duals)) / _LARGE_DUALS, 1)
    rows = jnp.max(jnp.abs(model.row_errors) - model.row_noise)
    error = jnp.maximum(
        jnp.max(jnp.abs(model.dual_errors) - model.dual_noise) / relative,
        rows / where(restoring, state.restoring, 1.0),
    )
    count = jnp.maximum(jnp.sum(barrier.present, dtype=error.dtype), 1)
    least = model.resolution / count
    if gtol is not None:
        least = clip(gtol * state.scales.objective, _LOWEST_BARRIER * least, least)
    highest = jnp.max(barrier.masked(products, state.barrier))
    lowest = jnp.min(barrier.masked(products, state.barrier))
    mu = state.barrier
    for reduction in range(_MAX_REDUCTIONS):
        off_centre = jnp.maximum(highest - mu, mu - lowest) / relative
        centred = jnp.maximum(error, off_centre) <= _CENTRED * mu
        centred |= state.watch.centred & (reduction == 0)
        lower = jnp.minimum(_BARRIER_SHARE * mu, mu**_BARRIER_POWER)
        mu = where(centred, jnp.minimum(jnp.maximum(lower, _LAST_BARRIER * least), mu), mu)
    return jnp.maximum(mu, jnp.minimum(_SHORTFALL * state.watch.shortfall / count, 1))


def judge(
    barrier: Barrier,
    model: LocalModel,
    system: NewtonSystem,
    search: Search,
    x: Array,
    state: InteriorState,
    gtol: Scalar | None,
) -> Verdict:
    """The verdict on `x`, from the `search` that began there."""
    watch, restoring, new = state.watch, state.restoring > 0, search.latest
    violations = barrier.violations(state.scales.rows * state.constraints)
    feasible = jnp.all(violations <= model.row_tolerance)
    settled = jnp.all(
        jnp.abs(model.row_errors) <= model.row_tolerance + _BALANCE * max_abs(model.residuals)
    )
    rows_met = where(restoring, settled, feasible)
    terms = model.stiffness * jnp.maximum(jnp.abs(x), 1)
    balanced = jnp.all(jnp.abs(model.dual_errors) <= _BALANCE * terms + model.dual_noise)
    decrement, products = system.decrement(search.newton), barrier.masked(state.gaps * state.duals)
    error = decrement + jnp.sum(products)
    last_barrier = state.barrier * jnp.sum(barrier.present, dtype=error.dtype) <= model.resolution
    finished = (error <= model.resolution) | last_barrier & (error >= _FAST * watch.error)
    optimal = balanced & (error <= model.noise) & finished
    stationary = rows_met & balanced & (decrement <= model.noise)
    if gtol is not None:
        largest = jnp.maximum(max_abs(model.dual_errors), jnp.max(products))
        within = largest <= gtol * state.scales.objective
        optimal, stationary = where(restoring, optimal, within), stationary | rows_met & within
    converged = rows_met & optimal & model.exact & system.is_convex(search.newton)

    clearly = jnp.any(jnp.abs(model.residuals) > _CLEARLY * model.row_tolerance) & ~restoring
    measure = where(rows_met, error, norm(model.row_errors))
    slow = new.short & ~new.gains | ~new.accepted | clearly & (new.length <= _SLOW_LENGTH)
    progress = ~slow | (measure < _PROGRESS * watch.mark)
    missed = jnp.maximum(-jnp.sum(model.grad * search.newton.x) * (1 - new.length), 0)
    watch = watch._replace(
        error=error,
        shortfall=where((search.trials == 1) & (new.length < _CUT), missed, 0.0),
        stationary=stationary,
        centred=stationary | (new.length == 1) & (decrement <= _ON_PATH * state.barrier),
        mark=where(progress, measure, watch.mark),
        idle=jnp.where(progress, 0, watch.idle + 1),
        failures=jnp.where(new.accepted, 0, watch.failures + 1),
    )
    stalled = (watch.idle >= _MAX_IDLE) | (watch.failures >= _MAX_FAILURES)
    huge = max_abs(barrier.rows(state.duals + new.length * new.direction.duals)) > _HUGE_DUALS
    blocked = clearly & (stalled | ~new.accepted | huge)
    return Verdict(converged=converged, stalled=stalled & ~blocked, blocked=blocked, watch=watch)
