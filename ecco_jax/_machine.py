"""The state machine that every front door drives.

One pass of the loop is one trial: the integrator proposes, the stepper decides, and stopping looks
on. A rejected trial is just another pass, so the members of a `vmap` batch never wait on each
other's searches.
"""

import functools
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from ecco_jax import _history, _stopping
from ecco_jax._certificate import certify
from ecco_jax._devices import when, while_loop
from ecco_jax._history import Record
from ecco_jax._objective import Objective, Point
from ecco_jax._packing import packed_loop
from ecco_jax._status import Status
from ecco_jax._stopping import SETTLED, STUCK, Limits, Monitor
from ecco_jax._tree import PyTree, dtype_of, max_abs, select, strong
from ecco_jax._types import ERROR, MODEL, Flow, Method, Proposal, part_name, pytree_class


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
    """A method made ready for one problem."""

    def start(self, objective: Objective, run: Run, limits: Limits) -> Run:
        """Set the status and the memory to begin from `run.point`."""

    def advance(self, objective: Objective, run: Run, limits: Limits, until: Array) -> Run:
        """Go on until the solve ends or `run.nit` reaches `until`."""


def start(plan: Plan, objective: Objective, point: Point, limits: Limits) -> Run:
    """A run at `point`, which is counted as one evaluation."""
    zero = jnp.int32(0)
    run = plan.start(
        objective, Run(point, jnp.int32(Status.RUNNING), zero, zero + 1, zero, ()), limits
    )
    return _enforce_limits(run, limits)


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
        return run.point
    return select(run.status == Status.CONVERGED, run.point, run.best)


def may_continue(run: Run, limits: Limits, until: Array) -> Array:
    """Whether the run is unfinished and has steps and evaluations left."""
    going = (run.status == Status.RUNNING) & (run.nit < until)
    return going if limits.max_evals is None else going & (_work_left(run, limits) > 0)


def _work_left(run: Run, limits: Limits) -> Array | int:
    return 2**31 - 1 if limits.max_evals is None else limits.max_evals - run.nfev - run.nhev


def charged(run: Run, objective: Objective) -> Run:
    """The run with the work that `objective` has counted."""
    return run._replace(
        nfev=jnp.asarray(run.nfev + objective.evaluations, jnp.int32),
        nhev=jnp.asarray(run.nhev + objective.products, jnp.int32),
    )


def _enforce_limits(run: Run, limits: Limits) -> Run:
    spent = (run.status == Status.RUNNING) & ~may_continue(run, limits, jnp.int32(limits.max_steps))
    return run._replace(status=jnp.where(spent, jnp.int32(Status.MAX_STEPS), run.status))


class Parts(NamedTuple):
    """The next time step, and the states of one method's parts."""

    time_step: Array
    control: PyTree
    integrator: PyTree
    stepper: PyTree


class RelayMemory(NamedTuple):
    """Which method of a relay is running, and the parts of each."""

    stage: Array
    monitor: Monitor
    parts: tuple[Parts, ...]


def _start_parts(method: Method, objective: Objective, point: Point) -> Parts:
    flow = Flow(objective, method.control, method.control.init(objective, point), point)
    time_step, stepper = method.stepper.init(flow)
    time_step = jnp.asarray(time_step, dtype_of(point.x))
    return strong(Parts(time_step, flow.state, method.integrator.init(flow), stepper))


def _check_proposal(method: Method, proposal: Proposal) -> None:
    for need, given in (ERROR, proposal.error), (MODEL, proposal.predicted):
        if given is None and need in getattr(method.stepper, "needs", ()):
            raise ValueError(
                f"{part_name(method.stepper)} cannot be combined with "
                f"{part_name(method.integrator)}: it needs {need}."
            )


def _follow(flow: Flow, proposal: Proposal, time_step: Array, moved: Array) -> PyTree:
    """The control's state after a trial."""
    if proposal.flow is None and hasattr(flow.control, "update_if"):
        return flow.control.update_if(moved, flow.state, flow.point, proposal.point)
    end = flow.move(proposal.point, time_step) if proposal.flow is None else proposal.flow
    return select(moved, end.state, flow.state)


def _attempt(
    method: Method,
    objective: Objective,
    limits: Limits,
    carry: tuple[Run, Monitor, Parts],
) -> tuple[Run, Monitor, Parts]:
    """One trial."""
    run, monitor, parts = carry
    objective, old = objective.recounted(), run.point
    objective.allowance = _work_left(run, limits)
    flow = Flow(objective, method.control, parts.control, old)
    proposal = method.integrator.propose(flow, parts.integrator, parts.time_step)
    _check_proposal(method, proposal)
    new = proposal.point
    measures = _stopping.measure(objective.precision, monitor, old, proposal, parts.time_step)
    decision = method.stepper.judge(parts.stepper, measures.trial)
    accept = jnp.asarray(decision.accept)
    moved = accept & measures.trial.valid

    point, control = select(moved, new, old), _follow(flow, proposal, parts.time_step, moved)
    retry = parts.integrator if proposal.retry_state is None else proposal.retry_state
    search = jnp.asarray(decision.time_step, parts.time_step.dtype), decision.state
    if getattr(method.stepper, "restarts", False):
        search = select(
            moved, method.stepper.init(flow._replace(state=control, point=point)), search
        )
    next_parts = Parts(search[0], control, select(moved, proposal.state, retry), search[1])

    run = charged(run, objective)._replace(point=point, nit=run.nit + moved)
    error = proposal.error if decision.error is None else decision.error
    error = jnp.asarray(jnp.nan if error is None else error, parts.time_step.dtype)
    record = Record(
        *(run.nit, new.value, measures.grad_norm, parts.time_step, error),
        *(monitor.trials + 1, run.nfev, run.nhev),
    )
    monitor, status = _stopping.observe(
        *(objective.precision, limits, monitor, measures, (old.value, new.value)),
        *(accept, run.nit, proposal.valid),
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
        run = run._replace(history=_history.append(run.history, record, moved))
    return run


@pytree_class
class Relay:
    """Methods that run one after another; most often there is just one.

    A method hands over to the next when it gets stuck, or once the solve has taken its entry of
    `handovers` in steps. Each has its own loop, because `vmap` would run both arms of a branch.
    """

    methods: tuple[Method, ...]
    handovers: tuple[int | Array, ...] = ()

    def start(self, objective: Objective, run: Run, limits: Limits) -> Run:
        objective, point = objective.recounted(), run.point
        parts = tuple(_start_parts(method, objective, point) for method in self.methods)
        monitor = _stopping.start_monitor(point, run.nit)
        monotone = all(getattr(method.stepper, "monotone", True) for method in self.methods)
        return charged(run, objective)._replace(
            status=_stopping.start_status(point, limits),
            memory=RelayMemory(jnp.int32(0), monitor, parts),
            best=None if monotone else point,
        )

    def advance(self, objective: Objective, run: Run, limits: Limits, until: Array) -> Run:
        def lap(run: Run) -> Run:
            for index in range(len(self.methods)):
                run = self._run_stage(index, objective, run, limits, until)
                if limits.gtol is not None:
                    run = self._hand_over(objective, run)
            if limits.gtol is None:
                run = self._hand_over(objective, _verdict(objective, run, limits))
            return run

        if limits.gtol is not None:
            return lap(run)
        # Every lap takes a step, changes method or ends the solve, so this loop is bounded too.
        return while_loop(lambda run: may_continue(run, limits, until), lap, run)

    def _run_stage(
        self,
        index: int,
        objective: Objective,
        run: Run,
        limits: Limits,
        until: Array,
    ) -> Run:
        stage, monitor, parts = run.memory
        if index < len(self.handovers):
            until = jnp.minimum(until, self.handovers[index])
        if len(parts) > 1:
            until = jnp.where(stage == index, until, 0)
        loop = functools.partial(
            packed_loop,
            lambda carry: may_continue(carry[0], limits, until),
            functools.partial(_attempt, self.methods[index], objective, limits),
        )
        carry = run._replace(memory=()), monitor, parts[index]
        # XLA hoists work out of a loop, where it is done even if the loop never runs.
        run, monitor, own = (
            when(may_continue(run, limits, until), loop, carry) if index else loop(carry)
        )
        parts = (*parts[:index], own, *parts[index + 1 :])
        return run._replace(memory=RelayMemory(stage, monitor, parts))

    def _hand_over(self, objective: Objective, run: Run) -> Run:
        """Move to the next method if this one is done. If there is none, being stuck is final."""
        stage, monitor, parts = run.memory
        status, stuck = run.status, run.status == STUCK
        for index, handover in enumerate(self.handovers):
            spent = (run.status == Status.RUNNING) & (run.nit >= handover)
            done = (run.memory.stage == index) & (stuck | spent)
            method, waiting = self.methods[index + 1], parts[index + 1]
            flow = Flow(objective, method.control, waiting.control, run.point)
            time_step = select(done, method.stepper.init(flow)[0], waiting.time_step)
            parts = (
                *parts[: index + 1],
                waiting._replace(time_step=time_step),
                *parts[index + 2 :],
            )
            monitor = select(done, _stopping.refreshed(monitor, run.nit), monitor)
            stage, status = stage + done, select(done, Status.RUNNING, status)
        status = select(status == STUCK, Status.STALLED, status)
        return run._replace(status=status, memory=RelayMemory(stage, monitor, parts))


def _verdict(objective: Objective, run: Run, limits: Limits) -> Run:
    """Settle a suspicion of convergence: confirm it, or let the run go on or stay stuck."""
    monitor, stuck, settled = run.memory.monitor, run.status == STUCK, run.status == SETTLED
    most = jnp.where(stuck | settled, jnp.int32(_work_left(run, limits)), 0)
    stationary, probes = certify(objective, run.point, monitor.length, most, stuck)
    status = select(stationary, Status.CONVERGED, select(settled, Status.RUNNING, run.status))
    recheck = jnp.where(settled, max_abs(run.point.grad) / 8, monitor.recheck)
    memory = run.memory._replace(monitor=monitor._replace(recheck=recheck))
    return run._replace(status=status, nfev=run.nfev + probes, memory=memory)
