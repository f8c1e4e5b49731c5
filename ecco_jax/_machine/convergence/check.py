"""The test of success, and the step that it takes when it finds a lower point.

A solve has converged when the Newton decrement gᵀH⁻¹g / 2 is within the noise of f, and no point is
lower along Newton's step, a direction of negative curvature, or a flat one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ecco_jax._machine.convergence.active_set import within_bounds
from ecco_jax._machine.convergence.hessian import Hessian
from ecco_jax._machine.convergence.krylov import by_conjugate_gradients
from ecco_jax._machine.convergence.newton import Newton, by_eigenvectors
from ecco_jax._machine.convergence.noise import SIGNIFICANT, Noise, measure_noise
from ecco_jax._machine.convergence.search import Search, distance, search_lower, soft_decrement
from ecco_jax._machine.history import Record
from ecco_jax._machine.progress import Request, resolved_share, vanished
from ecco_jax._machine.run import Run, remember, work_left
from ecco_jax._machine.status import Cause, Status, first_status
from ecco_jax._machine.stopping import DENSE_LIMIT, SLIGHT_RISE, Limits, Monitor, refreshed
from ecco_jax._numerics.devices import on_several_devices
from ecco_jax._numerics.tree import PyTree, explicitly_sharded, max_abs, select, where
from ecco_jax._problem.objective import UNLIMITED, Objective, Point, whole_gradient

# A Krylov check may use this many products, or one in this many of the work so far if that is more.
# The next check waits for the same share, so that checks never take most of a long solve.
_LEAST_PRODUCTS, _WORK_SHARE = 64, 4
# A check that lowers f by this share of itself is followed by another, and not by the method.
_LARGE_DROP = 0.25
# The largest decrement that counts as converged, in units of the noise, if the slopes confirm
# Newton's steps and those no longer shrink it.
_TOLERANCE = 4 * SIGNIFICANT
# The same if they do not confirm them. Three samples can understate the noise by this factor.
_UNCONFIRMED = 4
# Newton's steps are converging while each divides the decrement by more than this.
_CONTRACTION = 2
# A confirmed step may raise f by this many times its noise, up to this many roundings.
_MOST_NOISES, _MOST_ROUNDINGS = 2, 1000
# In a funnel, rounding x costs this share of the descent, and this many times what it did at first.
_FUNNEL_SHARE, _FUNNEL_GROWTH = 1e-4, 100


class Findings(NamedTuple):
    """What a check measured."""

    noise: Noise
    decrement: Array
    complete: Array
    search: Search
    evaluations: Array
    products: Array


class Checked(NamedTuple):
    """The solve after a check, whether the method should `restart`, and whether it is `stuck`."""

    run: Run
    monitor: Monitor
    restart: Array
    stuck: Array


def examine(
    objective: Objective,
    point: Point,
    monitor: Monitor,
    precondition: Callable[[PyTree], PyTree],
    budget: Array,
) -> Findings:
    """Measure the noise and the curvature at `point`, and search along what they suggest."""
    height = jnp.abs(point.value).astype(monitor.negligible.dtype)
    least = objective.precision.value * height + monitor.negligible + vanished(monitor.negligible)
    most = monitor.progress.most_noise(height)
    noise = measure_noise(objective, point, least, most)
    length = where(monitor.length > 0, monitor.length, 1.0)
    sizes = jax.tree.map(lambda x: jnp.maximum(jnp.abs(x), length), point.x)
    hessian, grad = Hessian(objective, point, sizes, noise), whole_gradient(point)
    split = explicitly_sharded(point.x) or on_several_devices(point.x)
    dense = optax.tree.size(point.x) <= DENSE_LIMIT and not split

    def solve(grad: PyTree, held: PyTree | None) -> Newton:
        given = hessian, grad, held, sizes, noise.level
        if dense:
            return by_eigenvectors(*given)
        return by_conjugate_gradients(*given, precondition, budget)

    if objective.box is None:
        model = solve(grad, None)
    else:
        allowed = jnp.int32(UNLIMITED) if dense else budget
        model = within_bounds(solve, objective.box.room(point.x), grad, noise.level, allowed)
    # Where an inner solver makes f and its gradient disagree, f may rise by more than its noise.
    most_rise = jnp.where(
        model.decrement > _TOLERANCE * noise.level,
        SLIGHT_RISE * most,
        jnp.minimum(
            _MOST_NOISES * noise.level, _MOST_ROUNDINGS * objective.precision.value * height
        ),
    )
    search = search_lower(objective, point, model, sizes, noise, most_rise)
    # Along a null direction the slope is noise, which grows with the distance.
    soft = soft_decrement(grad, model) / distance(model.soft_step, sizes)
    return Findings(
        noise=noise,
        decrement=jnp.where(soft > model.decrement, soft, model.decrement),
        complete=model.complete & (model.work.evaluations == 0),
        search=search,
        evaluations=noise.evaluations + search.evaluations + model.work.evaluations,
        products=model.work.products,
    )


def check_convergence(
    objective: Objective,
    run: Run,
    monitor: Monitor,
    limits: Limits,
    precondition: Callable[[PyTree], PyTree],
    *,
    may_step: Array,
    fixed: bool,
    signed: bool,
) -> Checked:
    """Answer the monitor's request for a check.

    Args:
        precondition: The method's Z⁻¹.
        may_step: The budget of steps has room for one more.
        fixed: The method has a fixed time step. It keeps to its own path, so the check only looks.
        signed: f is not known to be a sum of squares, so it may fall without limit.
    """
    progress, work = monitor.progress, run.nfev + run.nhev
    wanted, left = jnp.maximum(work // _WORK_SHARE, _LEAST_PRODUCTS), work_left(run, limits)
    found = examine(objective, run.point, monitor, precondition, jnp.minimum(wanted, left))
    search, decrement, noise = found.search, found.decrement, found.noise.level
    value, lower = run.point.value.astype(noise.dtype), search.drop > 0
    may_step &= not fixed

    # Newton's steps go on for as long as they converge, since slopes resolve more than f does.
    converging = may_step & search.flat & (decrement < monitor.last_decrement / _CONTRACTION)
    resolved = noise * resolved_share(objective.precision, value, progress.descent)
    tolerance = (
        jnp.where(converging, resolved, _UNCONFIRMED * noise) + SIGNIFICANT * found.noise.rounding
    )
    # Where the model fails, as in a curved valley, its decrement may be far too low.
    tolerance = jnp.where(search.confirmed & ~converging, _TOLERANCE * noise, tolerance)
    converged = ~lower & (decrement <= tolerance)
    finished = found.complete | (found.products < left)
    converged &= finished
    funnel = signed & _in_funnel(found.noise, monitor, value)

    creeping, stuck = progress.request == Request.CREEPING, progress.request == Request.STUCK
    required = progress.required(value, monitor.negligible, work, search.cause != Cause.KINK)
    # If the method still lowers f fast enough, the check does not move it.
    left_alone = creeping & (progress.last_period >= required) & ~converged
    converging &= ~left_alone
    moved = may_step & lower & ~left_alone | converging
    # Where f falls to zero along a flat direction, Newton's steps gain far more than damped ones.
    ahead = converging | moved & (search.drop > _LARGE_DROP * jnp.abs(value))
    if not fixed:
        too_slow = creeping & ~ahead & (progress.last_period + search.drop < required)
        stuck = too_slow | stuck & ~(lower | converging)
    status = first_status((funnel, Status.UNBOUNDED), (converged, Status.CONVERGED))
    cause = first_status(
        (funnel, Cause.FUNNEL),
        (converged & found.complete, Cause.CHECKED),
        (converged, Cause.PARTLY_CHECKED),
        (creeping & (search.cause == Cause.NARROW), Cause.CREEP),
        (True, search.cause),
    )

    run, cost = _stepped(run, found, moved), found.evaluations + found.products
    # No method can leave a point where the gradient is zero.
    again = ahead | moved & (max_abs(run.point.grad) == 0)
    progress = progress.credited(jnp.where(moved, search.drop, 0))._replace(
        request=first_status(
            (again & creeping, Request.SETTLED), (again, progress.request), otherwise=Request.NONE
        ),
        due=work + cost + jnp.where(moved, cost, work) // _WORK_SHARE,
        cause=cause,
    )
    monitor = select(moved, refreshed(monitor, run.nit), monitor)._replace(
        last_decrement=where(converging, decrement, jnp.inf), progress=progress
    )
    running = (status == Status.RUNNING) & finished
    return Checked(run._replace(status=status), monitor, running & moved, running & stuck)


def _in_funnel(noise: Noise, monitor: Monitor, value: Array) -> Array:
    """Whether f has fallen until rounding x undoes much of the fall, as when a variance collapses.

    The noise then hides any decrement. That is no funnel where f has simply fallen to zero.
    """
    descent, at_start = monitor.progress.descent, monitor.progress.first_rounding
    narrow = jnp.maximum(noise.rounding, noise.jump) > jnp.maximum(
        _FUNNEL_SHARE * descent, _FUNNEL_GROWTH * at_start
    )
    return narrow & (descent > 0) & (jnp.abs(value) > _FUNNEL_SHARE * descent)


def _stepped(run: Run, found: Findings, moved: Array) -> Run:
    """The run with the check's work, and with its point as a step of no time if it `moved`."""
    point, zero = select(moved, found.search.point, run.point), jnp.zeros_like(found.decrement)
    run = run._replace(
        point=point,
        nit=run.nit + moved.astype(jnp.int32),
        nfev=run.nfev + found.evaluations,
        nhev=run.nhev + found.products,
    )
    record = Record(
        run.nit, point.value, max_abs(point.grad), zero, zero, found.evaluations, run.nfev, run.nhev
    )
    return remember(run, record, moved)
