"""When to stop, and whether the point where a solve stops is stationary.

The loop only raises a suspicion: x has settled, or nothing makes progress. `certify` then decides,
from gradients at nearby points, so that success depends neither on the method nor on the scale or
offset of f.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecco_jax._devices import while_loop
from ecco_jax._objective import Objective, Point, Precision
from ecco_jax._status import Status
from ecco_jax._tree import PyTree, dot, dtype_of, largest, max_abs, scramble, total, where
from ecco_jax._types import Proposal, Scalar, Trial

# Statuses that stop the loop for a verdict. Users never see them.
SETTLED = -2
STUCK = -3

MAX_TRIALS = 2000
_MAX_PROBES = 4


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
        value: f at the last progress.
        grad_norm: max|g| at the last progress.
        stride: The longest relative step since then.
        length: The largest max|x| met while f was falling, up to 1. It is the scale for entries
            of x that tend to zero.
        recheck: max|g| must fall below this before `certify` is asked again.
        horizon: An f or x this large means that the objective is unbounded.
    """

    trials: Array
    deadline: Array
    value: Array
    grad_norm: Array
    stride: Array
    length: Array
    recheck: Array
    horizon: Array


def _probe_size(eps: float) -> float:
    return eps ** (1 / 3)


def _tolerance(eps: float, loose: bool) -> float:
    """The relative distance to a stationary point that counts as none."""
    if loose:
        return min(max(256 * eps, 1e-7), _probe_size(eps) / 10)
    return min(max(16 * eps, 1e-10), _probe_size(eps) / 32)


def _noise(precision: Precision, value: Array, multiple: int = 10) -> Array:
    """A few roundings of f. The cap matters only in half precision."""
    return min(multiple * precision.value, precision.value**0.5) * jnp.abs(value)


def _scale(x: Array, eps: float, length: Array) -> Array:
    return jnp.abs(x) + _probe_size(eps) * length


def start_monitor(point: Point, nit: Array) -> Monitor:
    """The monitor before any step from `point`."""
    grad_norm = max_abs(point.grad)
    zero, info = jnp.zeros_like(grad_norm), jnp.finfo(grad_norm.dtype)
    size = jnp.maximum(jnp.maximum(max_abs(point.x), jnp.abs(point.value).astype(zero.dtype)), 1)
    far = min(float(info.max) ** 0.45, 1e50)
    horizon = jnp.minimum(far * size, float(info.max) / 1e3)
    return Monitor(
        jnp.int32(0), _deadline(nit), point.value, grad_norm, zero, zero, zero + jnp.inf, horizon
    )


def refreshed(monitor: Monitor, nit: Array) -> Monitor:
    """The monitor for a new method, which gets a full chance to show progress."""
    return monitor._replace(
        trials=jnp.int32(0), deadline=_deadline(nit), stride=jnp.zeros_like(monitor.stride)
    )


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
    change of f is within its rounding.
    """

    trial: Trial
    stride: Array
    quiet: Array
    grad_norm: Array
    size: Array


def measure(
    precision: Precision, monitor: Monitor, old: Point, proposal: Proposal, time_step: Array
) -> Measures:
    """Reduce a proposal to the scalars that steppers and stopping use."""
    new, dtype = proposal.point, time_step.dtype
    step = jax.tree.map(jnp.subtract, new.x, old.x)
    slope, end_slope = dot(old.grad, step), dot(new.grad, step)
    tiny = float(jnp.finfo(dtype).tiny)
    stride = largest(
        lambda s, x, eps: jnp.abs(s) / (eps * _scale(x, eps, monitor.length) + tiny),
        *(step, old.x, precision.x),
    )
    change = (new.value - old.value).astype(dtype)
    # Near a minimum, f stops resolving a step long before the gradient does. A difference is
    # rounding if it is a few ulps, or if it is small and far more than a short step's slopes allow.
    short = stride < max(jax.tree.leaves(precision.x)) ** (-2 / 3)
    inconsistent = short & (jnp.abs(change) > 2 * jnp.maximum(jnp.abs(slope), jnp.abs(end_slope)))
    quiet = jnp.abs(change) <= jnp.where(
        inconsistent, _noise(precision, old.value, 1000), _noise(precision, old.value)
    )
    change = jnp.where(quiet, (slope + end_slope) / 2, change)
    rounding = jax.tree.map(
        lambda g, x, eps: eps * jnp.sum(jnp.abs(g * x)), old.grad, old.x, precision.x
    )
    # The end slope is finite only if every entry of x and of the gradient is.
    valid = jnp.isfinite(new.value) & jnp.isfinite(end_slope) & proposal.valid
    resolution = total(jax.tree.leaves(rounding))
    trial = Trial(
        time_step, valid, change, slope, end_slope, resolution, proposal.error, proposal.predicted
    )
    return Measures(trial, stride, quiet, max_abs(new.grad), max_abs(new.x))


def observe(
    precision: Precision,
    limits: Limits,
    monitor: Monitor,
    measures: Measures,
    values: tuple[Array, Array],
    accept: Array,
    nit: Array,
    formed: Array | bool,
) -> tuple[Monitor, Array]:
    """The monitor and the status after a trial that took f from `values[0]` to `values[1]`."""
    trial, stride, quiet, grad_norm, size = measures
    old_value, value = values
    moved = accept & trial.valid
    fell = moved & (value < monitor.value - _noise(precision, value, 1000))
    progress = fell | (moved & (grad_norm < 0.9 * monitor.grad_norm))
    lengthened = moved & (stride > 2 * monitor.stride)
    alive = progress | lengthened | (moved & (value > old_value) & ~quiet)
    deadline = jnp.where(alive, _deadline(nit), monitor.deadline)
    collapsed = formed & jnp.where(accept, (stride == 0) & (monitor.trials > 0), False)
    collapsed |= formed & ~accept & (stride <= 1) & (trial.change > 0)
    stuck = collapsed | (monitor.trials >= MAX_TRIALS) | (moved & quiet & (nit >= deadline))

    settled: Array | bool = False
    if limits.gtol is None:
        eps = min(jax.tree.leaves(precision.x))
        settled = (stride <= _tolerance(eps, False) / eps) | quiet
        settled &= moved & (grad_norm < monitor.recheck)
    small = False if limits.ftol is None else moved & (jnp.abs(value - old_value) < limits.ftol)
    unbounded = fell & ((value < -monitor.horizon) | (size > monitor.horizon))
    status = first_status(
        (accept & ~trial.valid, Status.NONFINITE),
        (moved & _small_gradient(grad_norm, limits), Status.CONVERGED),
        (unbounded, Status.UNBOUNDED),
        (stuck, STUCK),
        (small, Status.SMALL_DECREASE),
        (settled, SETTLED),
    )
    monitor = monitor._replace(
        trials=jnp.where(accept, 0, monitor.trials + 1),
        deadline=deadline,
        value=jnp.where(progress, value, monitor.value),
        grad_norm=jnp.where(progress, grad_norm, monitor.grad_norm),
        stride=jnp.where(progress | lengthened, stride, monitor.stride),
        length=jnp.where(fell, jnp.minimum(jnp.maximum(monitor.length, size), 1), monitor.length),
    )
    return monitor, status


def certify(
    objective: Objective, point: Point, monitor: Monitor, wanted: Array, loose: Array
) -> tuple[Array, Array]:
    """Whether `point` is stationary, and the evaluations spent. None are unless `wanted`.

    A probe moves every entry of x downhill by a small share of its size. How much gᵢ changes says
    how far xᵢ is from making gᵢ zero. Every entry must be within the tolerance, relative to itself,
    or relative to all of x if f cannot resolve the rest of the way. Terms can cancel in one probe,
    so entries that fail get a few more with other proportions. `loose` is for a solve that can get
    no further.
    """
    precision = objective.precision
    length = where(monitor.length > 0, monitor.length, 1.0)
    overall = jnp.maximum(max_abs(point.x), length)
    noise = _noise(precision, point.value).astype(dtype_of(point.x))

    def offset(x: Array, g: Array, eps: float, share: Array) -> Array:
        return -jnp.sign(g) * _probe_size(eps) * _scale(x, eps, length) * (0.5 + share)

    def doubt(doubtful: Array, x: Array, g: Array, eps: float, x_at: Array, g_at: Array) -> Array:
        distance = jnp.abs(x_at - x) * jnp.abs(g / (g_at - g))
        tolerance = jnp.where(
            loose, *(jnp.asarray(_tolerance(eps, k), x.dtype) for k in (True, False))
        )
        close = distance <= tolerance * _scale(x, eps, length)
        close |= (distance <= tolerance * overall) & (distance * jnp.abs(g) <= noise)
        return doubtful & ~(close & jnp.isfinite(g_at))

    def probe(carry: tuple[Array, PyTree, Array]) -> tuple[Array, PyTree, Array]:
        count, doubtful, _ = carry
        moves = jax.tree.map(offset, point.x, point.grad, precision.x, scramble(point.x, count))
        near = objective.recounted().evaluate(jax.tree.map(jnp.add, point.x, moves))
        doubtful = jax.tree.map(
            doubt, doubtful, point.x, point.grad, precision.x, near.x, near.grad
        )
        return count + 1, doubtful, largest(lambda leaf: leaf, doubtful)

    start = jnp.int32(0), jax.tree.map(lambda g: g != 0, point.grad), jnp.array(True)
    count, _, failed = while_loop(
        lambda carry: wanted & carry[2] & (carry[0] < _MAX_PROBES), probe, start
    )
    return ~failed, count
