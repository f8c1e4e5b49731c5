"""The state machine that every front door drives.

One pass of the loop is one trial: the integrator proposes, the stepper decides, and stopping looks
on. A rejected trial is just another pass, so the members of a `vmap` batch never wait on each
other's searches.
"""

from typing import NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ecco_jax import _format
from ecco_jax._machine import history as ring
from ecco_jax._machine import stopping
from ecco_jax._machine.history import Record
from ecco_jax._machine.ledger import cause_in
from ecco_jax._machine.status import Cause, Status
from ecco_jax._machine.stopping import Limits, Monitor
from ecco_jax._numerics.tree import (
    PyTree,
    clip,
    dtype_of,
    max_abs,
    select,
    strong,
    sums,
    typical_size,
)
from ecco_jax._parts.assembly import Assembly
from ecco_jax._parts.protocols import Flow, MaskingControl, Proposal, Trial
from ecco_jax._parts.traits import Feature, mismatch, traits_of
from ecco_jax._problem.objective import UNLIMITED, Objective, Point, unclamped


@_format.stored_as(_format.Run)
class Run(NamedTuple):
    """A solve in progress.

    Attributes:
        point: The current point.
        status: A `Status`.
        nit: Accepted steps.
        nfev: Evaluations of the value and gradient.
        nhev: Hessian-vector products.
        memory: The plan's own state.
        best: The lowest point so far, or None if f never rises, so that it is `point`.
        last: The latest accepted step, or None if nobody asked for it.
        history: A ring of the latest steps, or None.
    """

    point: Point
    status: Array
    nit: Array
    nfev: Array
    nhev: Array
    memory: PyTree
    best: Point | None = None
    last: Record | None = None
    history: Record | None = None


class Plan(Protocol):
    """A solver made ready for one problem."""

    @property
    def methods(self) -> tuple[Assembly, ...]:
        """The kinds of step that it may take."""

    @property
    def summary(self) -> str:
        """Those in words, for `explain`."""

    def start(self, objective: Objective, run: Run, limits: Limits) -> Run:
        """Set the status and the memory to begin from `run.point`."""

    def resume(self, objective: Objective, run: Run, limits: Limits) -> Run:
        """Start the memory from `run.point` if it is blank, as after a migration."""

    def advance(self, objective: Objective, run: Run, limits: Limits, until: Array) -> Run:
        """Go on until the solve ends or `run.nit` reaches `until`."""


def start(plan: Plan, objective: Objective, point: Point, limits: Limits) -> Run:
    """A run at `point`, which is counted as one evaluation."""
    zero = jnp.int32(0)
    run = plan.start(
        objective, Run(point, jnp.int32(Status.RUNNING), zero, zero + 1, zero, ()), limits
    )
    return _enforce_limits(with_sound_bounds(run, limits), limits)


def with_sound_bounds(run: Run, limits: Limits) -> Run:
    """The run, which has ended if its bounds admit no point."""
    if limits.box is None:
        return run
    refused = jnp.int32(Status.INVALID_BOUNDS)
    return run._replace(status=jnp.where(limits.box.is_sound(), run.status, refused))


def first_record(run: Run) -> Record:
    """The record of a run that has taken no step."""
    grad_norm = max_abs(run.point.grad)
    zero = jnp.zeros_like(grad_norm)
    return Record(run.nit, run.point.value, grad_norm, zero, zero, jnp.int32(0), run.nfev, run.nhev)


def advance(
    plan: Plan,
    objective: Objective,
    run: Run,
    limits: Limits,
    steps: int | Array | None = None,
) -> Run:
    """Take up to `steps` accepted steps, or by default finish the solve."""
    until = jnp.asarray(limits.max_steps, jnp.int32)
    if steps is not None:
        until = jnp.minimum(until, run.nit + steps)
    return _enforce_limits(plan.advance(objective, run, limits, until), limits)


def answer(run: Run) -> Point:
    """The point to report: the current one if it converged, else the lowest."""
    if run.best is None:
        return unclamped(run.point)
    return unclamped(select(run.status == Status.CONVERGED, run.point, run.best))


def cause(run: Run, limits: Limits) -> Array:
    """What lay behind the status of a run that has ended."""
    spent = (run.status == Status.MAX_STEPS) & (run.nit < limits.max_steps)
    return jnp.where(spent, jnp.int32(Cause.EVALUATIONS), cause_in(run.memory))


def may_continue(run: Run, limits: Limits, until: Array) -> Array:
    """Whether the run is unfinished and has steps and evaluations left."""
    going = (run.status == Status.RUNNING) & (run.nit < until)
    return going if limits.max_evals is None else going & (work_left(run, limits) > 0)


def work_left(run: Run, limits: Limits) -> Array | int:
    """How many more evaluations and products are allowed."""
    return UNLIMITED if limits.max_evals is None else limits.max_evals - run.nfev - run.nhev


def charged(run: Run, objective: Objective) -> Run:
    """The run with the work that `objective` has counted."""
    return run._replace(
        nfev=jnp.asarray(run.nfev + objective.evaluations, jnp.int32),
        nhev=jnp.asarray(run.nhev + objective.products, jnp.int32),
    )


def _enforce_limits(run: Run, limits: Limits) -> Run:
    spent = (run.status == Status.RUNNING) & ~may_continue(run, limits, jnp.int32(limits.max_steps))
    return run._replace(status=jnp.where(spent, jnp.int32(Status.MAX_STEPS), run.status))


@_format.stored_as(_format.Parts)
class Parts(NamedTuple):
    """The next time step, and the states of one method's parts."""

    time_step: Array
    control: PyTree
    integrator: PyTree
    stepper: PyTree


def start_parts(
    method: Assembly, objective: Objective, point: Point, noise: Array | None = None
) -> Parts:
    """The parts at the first point.

    If the `noise` of f is known, a step with a model starts as boldly as that allows: what damps it
    is then sized for the noise, and not for the steep sides of a valley.
    """
    flow = Flow(objective, method.control, method.control.init(objective, point), point)
    gentle = flow
    if noise is not None and Feature.MODEL in traits_of(method.stepper).needs:
        (leverage,) = sums(
            jax.tree.map(lambda g, x: jnp.abs(g * x), point.grad, typical_size(point.x)[0])
        )
        grad = optax.tree.scale(clip(10 * noise / leverage, 1e-30, 1.0), point.grad)
        gentle = flow._replace(point=point._replace(grad=grad))
    time_step, stepper = method.stepper.init(gentle)
    time_step = jnp.asarray(time_step, dtype_of(point.x))
    return strong(Parts(time_step, flow.state, method.integrator.init(flow), stepper))


def _check_proposal(method: Assembly, proposal: Proposal) -> None:
    """An integrator need not declare what it lacks, so that may show only now."""
    for need, given in (Feature.ERROR, proposal.error), (Feature.MODEL, proposal.predicted):
        if given is None and need in traits_of(method.stepper).needs:
            raise mismatch(method.stepper, method.integrator, need)


def _follow(flow: Flow, proposal: Proposal, time_step: Array, moved: Array) -> PyTree:
    """The control's state after a trial."""
    if proposal.flow is None and traits_of(flow.control).masks_updates:
        control = cast(MaskingControl, flow.control)
        return control.update_if(moved, flow.state, flow.point, proposal.point)
    end = flow.move(proposal.point, time_step) if proposal.flow is None else proposal.flow
    return select(moved, end.state, flow.state)


def _wary(method: Assembly, limits: Limits) -> bool:
    """Whether to refuse a step that may have leapt a pole, or climbed out of a funnel.

    With a tolerance of the user's, the paper's search runs exactly as it was published.
    """
    published = Feature.ERROR in traits_of(method.stepper).needs and (
        limits.gtol is not None or limits.ftol is not None
    )
    return traits_of(method.stepper).wary and not published


def _sound(
    method: Assembly,
    objective: Objective,
    limits: Limits,
    monitor: Monitor,
    old: Point,
    new: Point,
    trial: Trial,
) -> Array:
    """Whether the trial's change of f can be taken at its word."""
    valid = trial.valid
    if _wary(method, limits):
        valid &= ~stopping.leapt(objective.precision, old, new, trial)
        valid &= ~stopping.climbed(monitor, old, trial)
    if limits.gtol is None and Feature.MODEL in traits_of(method.stepper).needs:
        valid &= ~stopping.blurred(objective.precision, old, new, trial)
    return valid


def attempt(
    method: Assembly,
    objective: Objective,
    limits: Limits,
    carry: tuple[Run, Monitor, Parts],
) -> tuple[Run, Monitor, Parts]:
    """One trial."""
    run, monitor, parts = carry
    objective, old = objective.recounted(work_left(run, limits)), run.point
    flow = Flow(objective, method.control, parts.control, old)
    proposal = method.integrator.propose(flow, parts.integrator, parts.time_step)
    _check_proposal(method, proposal)
    new = proposal.point
    measures = stopping.measure(objective.precision, monitor, old, proposal, parts.time_step)
    if limits.gtol is not None and _wary(method, limits):
        measures = stopping.by_slopes(objective.precision, monitor, old, measures)
    trial = measures.trial
    measures = measures._replace(
        trial=trial._replace(valid=_sound(method, objective, limits, monitor, old, new, trial))
    )
    decision = method.stepper.judge(parts.stepper, measures.trial)
    accept = jnp.asarray(decision.accept)
    moved = accept & measures.trial.valid

    point, control = select(moved, new, old), _follow(flow, proposal, parts.time_step, moved)
    retry = parts.integrator if proposal.retry_state is None else proposal.retry_state
    search = jnp.asarray(decision.time_step, parts.time_step.dtype), decision.state
    if traits_of(method.stepper).restarts:
        search = select(
            moved, method.stepper.init(flow._replace(state=control, point=point)), search
        )
    next_parts = Parts(search[0], control, select(moved, proposal.state, retry), search[1])

    run = charged(run, objective)._replace(point=point, nit=run.nit + moved.astype(jnp.int32))
    error = proposal.error if decision.error is None else decision.error
    error = jnp.asarray(jnp.nan if error is None else error, parts.time_step.dtype)
    record = Record(
        *(run.nit, new.value, measures.grad_norm, parts.time_step, error),
        *(monitor.trials + 1, run.nfev, run.nhev),
    )
    too_long = (search[0] < parts.time_step) & proposal.valid & (error != jnp.inf)
    counts = run.nit, run.nfev + run.nhev
    monitor, status = stopping.observe(
        objective.precision, limits, monitor, measures, new.value, accept, *counts, too_long
    )
    return remember(run, record, moved)._replace(status=status), monitor, next_parts


def remember(run: Run, record: Record, moved: Array) -> Run:
    """Keep the best point, and `record` if its step was taken."""
    if run.best is not None:
        run = run._replace(best=select(run.point.value <= run.best.value, run.point, run.best))
    if run.last is not None:
        run = run._replace(last=select(moved, record, run.last))
    if run.history is not None:
        record = record._replace(x=None if run.history.x is None else run.point.x)
        run = run._replace(history=ring.append(run.history, record, moved))
    return run
