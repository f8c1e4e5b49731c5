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

from ecco_jax._flags import on
from ecco_jax._machine.convergence.active_set import within_bounds
from ecco_jax._machine.convergence.dense import dense_model
from ecco_jax._machine.convergence.hessian import Site
from ecco_jax._machine.convergence.krylov import krylov_model
from ecco_jax._machine.convergence.model import Model
from ecco_jax._machine.convergence.noise import Noise, measure_noise
from ecco_jax._machine.convergence.search import SIGNIFICANT, search_lower
from ecco_jax._machine.progress import Request, resolved_share, vanished
from ecco_jax._machine.run import Run, first_record, remember, work_left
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


Preconditioner = Callable[[PyTree | None], Callable[[PyTree], PyTree]]


class Checked(NamedTuple):
    """The solve after a check, whether the method should `restart`, and whether it is `stuck`."""

    run: Run
    monitor: Monitor
    restart: Array
    stuck: Array


def _model(site: Site, preconditioner: Preconditioner, budget: Array) -> Model:
    """The quadratic model, within any bounds."""
    x, grad, box = site.point.x, whole_gradient(site.point), site.objective.box
    split = explicitly_sharded(x) or on_several_devices(x)
    dense = optax.tree.size(x) <= DENSE_LIMIT and not split

    def solve(grad: PyTree, held: PyTree | None) -> Model:
        if dense:
            return dense_model(site, grad, held)
        return krylov_model(site, grad, held, preconditioner(held), budget)

    if box is None:
        return solve(grad, None)
    allowed = jnp.int32(UNLIMITED) if dense else budget
    return within_bounds(solve, box.room(x), grad, site.noise.level, allowed)


def check_convergence(
    objective: Objective,
    run: Run,
    monitor: Monitor,
    limits: Limits,
    preconditioner: Preconditioner,
    *,
    may_step: Array,
    fixed: bool,
    signed: bool,
) -> Checked:
    """Answer the monitor's request for a check.

    Args:
        preconditioner: Makes the method's estimate of H⁻¹, given the variables that are held.
        may_step: The budget of steps has room for one more.
        fixed: The method has a fixed time step. It keeps to its own path, so the check only looks.
        signed: f is not known to be a sum of squares, so it may fall without limit.
    """
    progress, point, work = monitor.progress, run.point, run.nfev + run.nhev
    value, precision = point.value.astype(monitor.negligible.dtype), objective.precision
    least = precision.value * jnp.abs(value) + monitor.negligible + vanished(monitor.negligible)
    most = progress.most_noise(value)
    noise = measure_noise(objective, point, least, most)
    length = where(monitor.length > 0, monitor.length, 1.0)
    # Beside a pole, a product with a vector of that length would overflow.
    height = noise.level / (SIGNIFICANT * precision.value)
    sizes = jax.tree.map(
        lambda x, g: jnp.maximum(jnp.abs(x), jnp.minimum(length, height / jnp.abs(g))), point.x, point.grad
    )
    site, left = Site(objective, point, sizes, noise), work_left(run, limits)
    wanted = jnp.maximum(work // _WORK_SHARE, _LEAST_PRODUCTS)
    model = _model(site, preconditioner, jnp.minimum(wanted, left))
    decrement, tolerance = model.decrement, _TOLERANCE * noise.level
    # Where an inner solver makes f and its gradient disagree, f may rise by more than its noise.
    most_rise = jnp.where((decrement > tolerance) & on("rise"), SLIGHT_RISE * most, jnp.minimum(_MOST_NOISES * noise.level, where(on("cap"), _MOST_ROUNDINGS * precision.value * jnp.abs(value), jnp.inf)))
    search = search_lower(site, model, most_rise, decrement <= tolerance)
    lower, may_step = search.drop > 0, may_step & (not fixed)

    # Newton's steps go on for as long as they converge, since slopes resolve more than f does.
    converging = may_step & search.confirmed & (decrement < monitor.last_decrement / _CONTRACTION)
    resolved = noise.level * resolved_share(precision, value, progress.descent)
    tolerance = jnp.where(search.confirmed | ~on("unconf"), tolerance, _UNCONFIRMED * noise.level + SIGNIFICANT * noise.rounding)
    tolerance = jnp.where(converging, resolved + SIGNIFICANT * noise.rounding, tolerance)
    finished = model.complete | (model.evaluations + model.products < left)
    converged = ~lower & (decrement <= tolerance) & finished
    funnel = signed & _in_funnel(noise, monitor, value)

    creeping, stuck = progress.request == Request.CREEPING, progress.request == Request.STUCK
    required = progress.required(value, monitor.negligible, work, (search.cause != Cause.KINK) & on("smooth"))
    # If the method still lowers f fast enough, the check does not move it.
    left_alone = on("alone") & creeping & (progress.last_period >= required) & ~converged
    converging &= ~left_alone
    moved = may_step & lower & ~left_alone | converging
    # Where f falls to zero along a flat direction, Newton's steps gain far more than damped ones.
    ahead = converging | on("large") & moved & (search.drop > _LARGE_DROP * jnp.abs(value))
    if not fixed:
        too_slow = creeping & ~ahead & (progress.last_period + search.drop < required)
        stuck = too_slow | stuck & ~(lower | converging)
    status = first_status((funnel, Status.UNBOUNDED), (converged, Status.CONVERGED))
    cause = first_status(
        (funnel, Cause.FUNNEL),
        (converged & model.complete & (model.evaluations == 0), Cause.CHECKED),
        (converged, Cause.PARTLY_CHECKED),
        (creeping & (search.cause == Cause.NARROW), Cause.CREEP),
        (True, search.cause),
    )

    evaluations = noise.evaluations + model.evaluations + search.evaluations
    run = _stepped(run, search.point, moved, evaluations, model.products)
    cost = evaluations + model.products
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
    narrow = noise.rounding > jnp.maximum(
        _FUNNEL_SHARE * descent, _FUNNEL_GROWTH * at_start
    )
    return narrow & (descent > 0) & (jnp.abs(value) > _FUNNEL_SHARE * descent)


def _stepped(run: Run, point: Point, moved: Array, evaluations: Array, products: Array) -> Run:
    """The run with the check's work, and with its `point` as a step of no time if it `moved`."""
    run = run._replace(
        point=select(moved, point, run.point),
        nit=run.nit + moved.astype(jnp.int32),
        nfev=run.nfev + evaluations,
        nhev=run.nhev + products,
    )
    return remember(run, first_record(run)._replace(trials=evaluations), moved)
