"""A solve in progress, and the functions with which every entry point starts and advances one."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from ecco_jax import _format
from ecco_jax._machine.history import Record, append_record
from ecco_jax._machine.progress import cause_in
from ecco_jax._machine.status import Cause, Status
from ecco_jax._machine.stopping import Limits
from ecco_jax._numerics.tree import PyTree, max_abs, select
from ecco_jax._parts.assembly import Assembly
from ecco_jax._problem.objective import UNLIMITED, Objective, Point, unprojected


@_format.stored_as(_format.Run)
class Run(NamedTuple):
    """A solve in progress.

    Attributes:
        point: The current point.
        status: A `Status`.
        nit: Accepted steps.
        nfev: Evaluations of the value and gradient.
        nhev: Hessian-vector products.
        memory: The plan's own state, such as a `ScheduleState`. It is empty in the plan's inner
            loops, which carry only the pieces that they change.
        best: The lowest point so far, or None if f never rises, so that it is `point`.
        last: The latest accepted step, or None if the caller did not ask for it.
        history: A ring buffer of the latest steps, or None.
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

    @property
    def work(self) -> Array:
        """Evaluations plus Hessian-vector products, which is what `max_evals` limits."""
        return self.nfev + self.nhev


class Plan(Protocol):
    """A `Solver` made ready for one problem: a `Schedule`, source stepping, or interior point."""

    @property
    def methods(self) -> tuple[Assembly, ...]:
        """The methods that it may run."""

    @property
    def summary(self) -> str:
        """Those in words, for `explain`."""

    def start(self, objective: Objective, run: Run, limits: Limits) -> Run:
        """Set the status and the memory to begin from `run.point`."""

    def resume(self, objective: Objective, run: Run, limits: Limits) -> Run:
        """Initialise whatever a migration from an older format has left blank in the memory."""

    def advance(self, objective: Objective, run: Run, limits: Limits, until: Array) -> Run:
        """Take steps until the solve ends or `run.nit` reaches `until`."""

    def record(self, run: Run) -> Record:
        """A record of the current point, in the form that its steps have."""

    def stage(self, run: Run) -> Array:
        """The index of the stage that `run` needs next. Stages can be compiled separately."""

    def only(self, stage: int) -> "Plan":
        """A plan that compiles just that stage, and stops advancing when another is needed."""


def start(plan: Plan, objective: Objective, point: Point, limits: Limits) -> Run:
    """A run at `point`, which is counted as one evaluation."""
    zero = jnp.int32(0)
    running = jnp.int32(Status.RUNNING)
    run = Run(point=point, status=running, nit=zero, nfev=zero + 1, nhev=zero, memory=())
    run = flag_invalid_bounds(plan.start(objective, run, limits), limits)
    return _flag_exhausted(run, limits)


def advance(
    plan: Plan, objective: Objective, run: Run, limits: Limits, steps: int | Array | None = None
) -> Run:
    """Take up to `steps` accepted steps, or by default finish the solve."""
    until = jnp.asarray(limits.max_steps, jnp.int32)
    if steps is not None:
        until = jnp.minimum(until, run.nit + steps)
    return _flag_exhausted(plan.advance(objective, run, limits, until), limits)


def final_point(run: Run) -> Point:
    """The point to report: the current one if it converged, else the lowest."""
    if run.best is None:
        return unprojected(run.point)
    return unprojected(select(run.status == Status.CONVERGED, run.point, run.best))


def final_cause(run: Run, limits: Limits) -> Array:
    """The `Cause` of the status of a run that has ended."""
    out_of_evaluations = (run.status == Status.MAX_STEPS) & (run.nit < limits.max_steps)
    return jnp.where(out_of_evaluations, jnp.int32(Cause.EVALUATIONS), cause_in(run.memory))


def may_continue(run: Run, limits: Limits, until: Array) -> Array:
    """Whether the run is unfinished, and has steps and evaluations left."""
    running = (run.status == Status.RUNNING) & (run.nit < until)
    return running if limits.max_evals is None else running & (work_left(run, limits) > 0)


def work_left(run: Run, limits: Limits) -> Array | int:
    """How many more evaluations and products are allowed."""
    return UNLIMITED if limits.max_evals is None else limits.max_evals - run.nfev - run.nhev


def add_work(run: Run, objective: Objective) -> Run:
    """Add the evaluations and products that `objective` has counted."""
    return run._replace(
        nfev=jnp.asarray(run.nfev + objective.evaluations, jnp.int32),
        nhev=jnp.asarray(run.nhev + objective.products, jnp.int32),
    )


def record_of_point(run: Run) -> Record:
    """A record of the current point, with zeros for what only a trial would give."""
    grad_norm = max_abs(run.point.grad)
    zero = jnp.zeros_like(grad_norm)
    return Record(
        step=run.nit,
        fun=run.point.value,
        grad_norm=grad_norm,
        time_step=zero,
        error=zero,
        trials=jnp.int32(0),
        nfev=run.nfev,
        nhev=run.nhev,
    )


def record_step(run: Run, record: Record, moved: Array) -> Run:
    """Update the best point, and keep `record` if the solve `moved`."""
    if run.best is not None:
        run = run._replace(best=select(run.point.value <= run.best.value, run.point, run.best))
    return keep_record(run, record, moved)


def keep_record(run: Run, record: Record, moved: Array) -> Run:
    """Put `record` in the history, and keep it as the last, if the solve `moved`."""
    if run.last is not None:
        run = run._replace(last=select(moved, record, run.last))
    if run.history is not None:
        record = record._replace(x=None if run.history.x is None else run.point.x)
        run = run._replace(history=append_record(run.history, record, moved))
    return run


def flag_invalid_bounds(run: Run, limits: Limits) -> Run:
    """End the run if no point satisfies its bounds. Traced bounds could raise no error earlier."""
    if limits.box is None:
        return run
    invalid = jnp.int32(Status.INVALID_BOUNDS)
    return run._replace(status=jnp.where(limits.box.is_valid(), run.status, invalid))


def _flag_exhausted(run: Run, limits: Limits) -> Run:
    max_steps = jnp.int32(limits.max_steps)
    exhausted = (run.status == Status.RUNNING) & ~may_continue(run, limits, max_steps)
    return run._replace(status=jnp.where(exhausted, jnp.int32(Status.MAX_STEPS), run.status))
