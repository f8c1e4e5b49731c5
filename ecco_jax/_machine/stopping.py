"""When to stop.

Without a `gtol` the loop never claims success. It stops to ask for a verdict when its gains have
sunk into the noise, when nothing makes progress, or when progress is not worth its work.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecco_jax import _format
from ecco_jax._machine.ledger import Ledger, open_ledger
from ecco_jax._machine.measures import Measures, is_short
from ecco_jax._machine.noise import Noise
from ecco_jax._machine.search import ALWAYS_COMPLETE
from ecco_jax._machine.status import Status
from ecco_jax._numerics.box import Box
from ecco_jax._numerics.tree import clip, max_abs, where
from ecco_jax._parts.protocols import Forecast, Scalar, shortest
from ecco_jax._problem.objective import Point, Precision

# Statuses that stop the loop for a verdict. Users never see them.
SETTLED = -2
STUCK = -3
CREEPING = -4
ENDLESS = -5

MAX_TRIALS = 2000


class Limits(NamedTuple):
    """The user's limits and bounds. None turns one off; for `gtol` it selects the verdict."""

    gtol: Scalar | None
    ftol: Scalar | None
    max_steps: int | Array
    max_evals: int | Array | None = None
    box: Box | None = None


@_format.stored_as(_format.Monitor)
class Monitor(NamedTuple):
    """What stopping remembers.

    Attributes:
        trials: Trials so far in this step.
        deadline: The step by which there must be more progress.
        grad_norm: max|g| at the last progress.
        length: The largest max|x| met while f was falling, up to 1. It is the scale for entries
            of x that tend to zero.
        recheck: The next verdict's promise must be below this to show progress; 0 after a verdict
            that came to nothing.
        negligible: A change of f this small is as good as rounding, even where f tends to zero.
        horizon: An f or x this large means that the objective is unbounded.
        ledger: The account of gain and work.
    """

    trials: Array
    deadline: Array
    grad_norm: Array
    length: Array
    recheck: Array
    negligible: Array
    horizon: Array
    ledger: Ledger


def start_monitor(precision: Precision, point: Point, nit: Array, work: Array) -> Monitor:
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
        # No method can leave a point where the gradient is zero, but it may be a maximum.
        ledger=open_ledger(precision, point, work, jnp.where(grad_norm == 0, jnp.int32(STUCK), 0)),
    )


def _far(dtype: jnp.dtype) -> float:
    """How many times its start -f or x must grow to count as unbounded."""
    return min(float(jnp.finfo(dtype).max) ** 0.45, 1e50)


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


def _small_gradient(grad_norm: Array, limits: Limits) -> Array | bool:
    return False if limits.gtol is None else grad_norm <= limits.gtol


def observe(
    precision: Precision,
    limits: Limits,
    monitor: Monitor,
    measures: Measures,
    value: Array,
    accept: Array,
    nit: Array,
    work: Array,
    too_long: Array,
) -> tuple[Monitor, Array]:
    """The monitor and the status after a trial that ended at f = `value`.

    `too_long` says that the stepper measured the step and wants a shorter one.
    """
    trial, stride, quiet, grad_norm, size, _ = measures
    value = value.astype(size.dtype)
    moved = accept & trial.valid
    eps = min(jax.tree.leaves(precision.x))
    slight = quiet | (stride <= min(max(16, 1e-10 / eps), eps ** (-2 / 3) / 32))
    # A step that hardly changed the slope was short because of Δt, not because x has arrived.
    straight = trial.end_slope < 0.9 * jnp.minimum(trial.slope, 0)
    lower = grad_norm < 0.9 * monitor.grad_norm
    progress = moved & (~slight | lower)
    # While Δt grows unchecked the clock stands still. A wrong gradient would reset it for ever.
    growing = moved & straight & (monitor.trials == 0)
    deadline = jnp.where(progress, _deadline(nit), monitor.deadline + growing.astype(jnp.int32))
    collapsed = jnp.where(accept, (stride == 0) & (monitor.trials > 0), too_long & (stride <= 1))
    # At the shortest Δt the same trial would be repeated.
    collapsed |= ~accept & (trial.time_step <= shortest(size.dtype))
    stuck = collapsed | (monitor.trials >= MAX_TRIALS) | (nit >= deadline)

    settled: Array | bool = False
    creeping: Array | bool = False
    endless: Array | bool = False
    if limits.gtol is None:
        ledger, settled = _account(precision, monitor, measures, value, moved, straight, work)
        ledger, endless, creeping = ledger.audited(
            ledger.worthwhile(value, monitor.negligible, work, False), work
        )
        monitor, stuck = monitor._replace(ledger=ledger), stuck | moved & (grad_norm == 0)
    small = False if limits.ftol is None else moved & (jnp.abs(trial.change) < limits.ftol)
    unbounded = moved & (trial.change < 0) & (jnp.maximum(-value, size) > monitor.horizon)
    status = first_status(
        (accept & ~trial.valid, Status.NONFINITE),
        (moved & _small_gradient(grad_norm, limits), Status.CONVERGED),
        (unbounded, Status.UNBOUNDED),
        (creeping, CREEPING),
        (stuck, STUCK),
        (small, Status.SMALL_DECREASE),
        (settled, SETTLED),
        (endless, ENDLESS),
    )
    monitor = monitor._replace(
        trials=jnp.where(accept, 0, monitor.trials + 1),
        deadline=deadline,
        grad_norm=jnp.where(progress, grad_norm, monitor.grad_norm),
        length=jnp.where(moved & ~quiet, clip(size, monitor.length, 1.0), monitor.length),
    )
    return monitor, status


def _account(
    precision: Precision,
    monitor: Monitor,
    measures: Measures,
    value: Array,
    moved: Array,
    straight: Array,
    work: Array,
) -> tuple[Ledger, Array]:
    """The ledger after a trial, and whether its gains have sunk into the noise."""
    trial, ledger = measures.trial, monitor.ledger
    noise = Noise.of(precision, value, ledger.descent, monitor.negligible)
    # With an inner solver, f can rise where the slopes at both ends say that it falls.
    excess = trial.change - jnp.maximum(trial.slope, trial.end_slope)
    against = trial.valid & (trial.change > 0) & (excess > jnp.abs(trial.slope) / 10)
    against &= (excess < noise.most / 100) & is_short(precision, measures)
    ledger = ledger._replace(scatter=jnp.maximum(ledger.scatter, jnp.where(against, excess, 0)))
    if trial.predicted is not None:
        forecast = (
            trial.predicted.change if isinstance(trial.predicted, Forecast) else trial.predicted
        )
        # What a forecast has beyond the slope comes from a nudge, as along a null direction.
        hope = jnp.minimum(-forecast, jnp.abs(trial.slope))
        ledger = ledger._replace(hope=jnp.fmax(ledger.hope, hope))
    gain = jnp.where(moved, -trial.change, 0)
    # Near zero, f is let fall for as long as it does so fast.
    faint = (jnp.abs(value) <= monitor.negligible) & (gain < 1e3 * jnp.abs(value))
    level = noise.least + trial.resolution + jnp.where(faint, monitor.negligible, 0)
    level = where(moved, level, jnp.inf)
    wait: Array | int = 1
    if measures.variables > ALWAYS_COMPLETE:
        # The search will see only part of the space, so the method must show more.
        wait = 1 + (work >> 3)
    elif trial.predicted is not None:
        # Steps near Newton's may gain so much less each time that the next would be lost.
        rate = clip(gain / ledger.last, 0.0, 1.0)
        wait = jnp.int32(gain * rate > noise.least + trial.resolution * jnp.sqrt(rate))
    ledger = ledger.credited(gain, level, work + wait)
    calm = moved & (faint | ~straight) & (-gain < 1e3 * level)
    # Once f has underflowed, further steps would only drive x and its gradient to do the same.
    return ledger, (calm | against) & (work >= ledger.due) | calm & (value == 0)
