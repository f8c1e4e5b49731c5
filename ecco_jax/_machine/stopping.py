"""When to stop.

Without a `gtol` the loop only raises a suspicion: x has settled, or nothing makes progress.
`certify` then decides whether that is success.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecco_jax._machine.certificate import noise, scale, tolerances
from ecco_jax._machine.status import Status
from ecco_jax._numerics.tree import clip, max_abs, maxima, sums
from ecco_jax._parts import Forecast, Proposal, Scalar, Trial
from ecco_jax._problem.objective import Point, Precision

# Statuses that stop the loop for a verdict. Users never see them.
SETTLED = -2
STUCK = -3

MAX_TRIALS = 2000


class Limits(NamedTuple):
    """The user's stopping settings. None turns one off; for `gtol` it selects `certify`."""

    gtol: Scalar | None
    ftol: Scalar | None
    max_steps: int | Array
    max_evals: int | Array | None = None


class Monitor(NamedTuple):
    """What stopping remembers.

    Attributes:
        trials: Trials so far in this step.
        deadline: The step by which there must be more progress.
        grad_norm: max|g| at the last progress.
        length: The largest max|x| met while f was falling, up to 1. It is the scale for entries
            of x that tend to zero.
        recheck: max|g| must fall below this before `certify` is asked again.
        negligible: A change of f this small is as good as rounding, even where f tends to zero.
        horizon: An f or x this large means that the objective is unbounded.
    """

    trials: Array
    deadline: Array
    grad_norm: Array
    length: Array
    recheck: Array
    negligible: Array
    horizon: Array


def start_monitor(point: Point, nit: Array) -> Monitor:
    """The monitor before any step from `point`."""
    grad_norm = max_abs(point.grad)
    zero, info = jnp.zeros_like(grad_norm), jnp.finfo(grad_norm.dtype)
    height = jnp.abs(point.value).astype(zero.dtype)
    size = jnp.maximum(jnp.maximum(max_abs(point.x), height), 1)
    return Monitor(
        trials=jnp.int32(0),
        deadline=_deadline(nit),
        grad_norm=grad_norm,
        length=zero,
        recheck=zero + jnp.inf,
        negligible=float(info.eps) ** 2 * jnp.minimum(height, 1),
        horizon=jnp.minimum(_far(size.dtype) * size, float(info.max) / 1e3),
    )


def _far(dtype: jnp.dtype) -> float:
    """How many times its start -f or x must grow to count as unbounded."""
    return min(float(jnp.finfo(dtype).max) ** 0.45, 1e50)


def ran_away(point: Point, monitor: Monitor) -> Array:
    """Whether f has plunged down a valley until only the rounding of x holds it back.

    Relative to so large an x the gradient's zero can seem near, although gᵀx is as large as f.
    """
    depth = -point.value.astype(monitor.horizon.dtype)
    (leverage,) = sums(jax.tree.map(lambda g, x: jnp.abs(g * x), point.grad, point.x))
    # The horizon follows |f(x₀)|, so after a very high start only the size of x shows the plunge.
    plunged = (depth / 100 > monitor.horizon / _far(depth.dtype)) | (max_abs(point.x) > 1e6)
    return plunged & (depth > 1) & (leverage > depth / 10)


def refreshed(monitor: Monitor, nit: Array) -> Monitor:
    """The monitor for a new method, which gets a full chance to show progress."""
    return monitor._replace(trials=jnp.int32(0), deadline=_deadline(nit))


def _deadline(nit: Array) -> Array:
    # A method that has needed many steps is given longer to show progress.
    return nit + 6 + (nit >> 3)


def start_status(point: Point, limits: Limits) -> Array:
    """Whether a solve from `point` is over before it begins."""
    grad_norm = max_abs(point.grad)
    finite = jnp.isfinite(point.value) & jnp.isfinite(grad_norm) & jnp.isfinite(max_abs(point.x))
    return first_status(
        (~finite, Status.NONFINITE), (_small_gradient(grad_norm, limits), Status.CONVERGED)
    )


def first_status(*cases: tuple[Array | bool, int]) -> Array:
    """The status of the first case that holds, else `RUNNING`."""
    status = jnp.int32(Status.RUNNING)
    for holds, code in reversed(cases):
        if holds is not False:
            status = jnp.where(holds, jnp.int32(code), status)
    return status


def _small_gradient(grad_norm: Array, limits: Limits) -> Array:
    return grad_norm <= (0 if limits.gtol is None else limits.gtol)


class Measures(NamedTuple):
    """A `Trial`, and what else stopping needs to know about it.

    `stride` is the largest entry of the step in roundings of that entry of x; `quiet` says that the
    change of f is within its rounding; `idle`, that a step near Newton's only stirred noise.
    """

    trial: Trial
    stride: Array
    quiet: Array
    grad_norm: Array
    size: Array
    idle: Array | bool


def measure(
    precision: Precision, monitor: Monitor, old: Point, proposal: Proposal, time_step: Array
) -> Measures:
    """Reduce a proposal to the scalars that steppers and stopping use."""
    new, dtype = proposal.point, time_step.dtype
    step = jax.tree.map(jnp.subtract, new.x, old.x)
    tiny, each = float(jnp.finfo(dtype).tiny), jax.tree.map
    slope, end_slope, resolution = sums(
        each(jnp.multiply, old.grad, step),
        each(jnp.multiply, new.grad, step),
        precision.rounding(old),
    )

    def roundings(s: Array, x: Array, eps: float) -> Array:
        return jnp.abs(s) / (eps * scale(x, eps, monitor.length) + tiny)

    stride, grad_norm, size = maxima(
        each(roundings, step, old.x, precision.x), each(jnp.abs, new.grad), each(jnp.abs, new.x)
    )
    change, height = (new.value - old.value).astype(dtype), old.value.astype(dtype)
    # Near a minimum, f stops resolving a step long before the gradient does. A difference is
    # rounding if it is a few ulps, or if it is small and far more than a short step's slopes allow.
    short = stride < max(jax.tree.leaves(precision.x)) ** (-2 / 3)
    inconsistent = short & (jnp.abs(change) > 2 * jnp.maximum(jnp.abs(slope), jnp.abs(end_slope)))
    quiet = jnp.abs(change) <= jnp.where(
        inconsistent, noise(precision, height, 1000), noise(precision, height)
    )
    change = jnp.where(quiet, (slope + end_slope) / 2, change)
    # The end slope is finite only if every entry of x and of the gradient is.
    valid = jnp.isfinite(new.value) & jnp.isfinite(end_slope) & proposal.valid
    trial = Trial(
        time_step, valid, change, slope, end_slope, resolution, proposal.error, proposal.predicted
    )
    idle: Array | bool = False
    if isinstance(proposal.predicted, Forecast):
        # It gained less than rounding x could, or next to nothing of where f began. Along a soft
        # direction such a step can still be long, and worth taking.
        idle = jnp.maximum(jnp.abs(change), jnp.abs(slope)) <= resolution + monitor.negligible
        reach = max(jax.tree.leaves(precision.x)) ** (1 / 3) * jnp.maximum(size, monitor.length)
        idle &= max_abs(step) <= reach
    return Measures(trial, stride, quiet, grad_norm, size, idle)


def observe(
    precision: Precision,
    limits: Limits,
    monitor: Monitor,
    measures: Measures,
    value: Array,
    accept: Array,
    nit: Array,
    too_long: Array,
) -> tuple[Monitor, Array]:
    """The monitor and the status after a trial that ended at f = `value`.

    `too_long` says that the stepper measured the step and wants a shorter one.
    """
    trial, stride, quiet, grad_norm, size, idle = measures
    value = value.astype(size.dtype)
    moved = accept & trial.valid
    eps = min(jax.tree.leaves(precision.x))
    slight = quiet | idle | (stride <= tolerances(eps)[0] / eps)
    # A step that hardly changed the slope was short because of Δt, not because x has arrived.
    straight = trial.end_slope < 0.9 * jnp.minimum(trial.slope, 0)
    lower = grad_norm < 0.9 * monitor.grad_norm
    progress = moved & (~slight | lower)
    # While Δt grows unchecked the clock stands still. A wrong gradient would reset it for ever.
    # Steps near Newton's need no such grace: their Δt gets to its limit within a few.
    growing = moved & straight & (monitor.trials == 0) & (not isinstance(trial.predicted, Forecast))
    deadline = jnp.where(progress, _deadline(nit), monitor.deadline + growing.astype(jnp.int32))
    collapsed = jnp.where(accept, (stride == 0) & (monitor.trials > 0), too_long & (stride <= 1))
    stuck = collapsed | (monitor.trials >= MAX_TRIALS) | (nit >= deadline)

    converged = _small_gradient(grad_norm, limits)
    settled: Array | bool = False
    if limits.gtol is None:
        # On an asymptote such as exp(-x), x never settles, but f and its slope fade to nothing.
        remains = jnp.maximum(jnp.abs(value), grad_norm * jnp.maximum(size, 1))
        converged |= remains <= eps**2 * monitor.negligible
        arrived = slight | (jnp.abs(value) <= monitor.negligible)
        settled = moved & arrived & ~straight & (grad_norm < monitor.recheck)
    small = False if limits.ftol is None else moved & (jnp.abs(trial.change) < limits.ftol)
    unbounded = moved & (trial.change < 0) & (jnp.maximum(-value, size) > monitor.horizon)
    status = first_status(
        (accept & ~trial.valid, Status.NONFINITE),
        (moved & converged, Status.CONVERGED),
        (unbounded, Status.UNBOUNDED),
        (stuck, STUCK),
        (small, Status.SMALL_DECREASE),
        (settled, SETTLED),
    )
    monitor = monitor._replace(
        trials=jnp.where(accept, 0, monitor.trials + 1),
        deadline=deadline,
        grad_norm=jnp.where(progress, grad_norm, monitor.grad_norm),
        length=jnp.where(moved & ~quiet, clip(size, monitor.length, 1.0), monitor.length),
    )
    return monitor, status
