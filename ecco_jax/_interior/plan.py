"""The interior-point iteration, as the `Plan` that the entry points start and advance."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ecco_jax import _format
from ecco_jax._interior import convergence, restoration
from ecco_jax._interior.barrier import Barrier
from ecco_jax._interior.direction import NewtonSystem
from ecco_jax._interior.model import LocalModel, linearise, objective_weight
from ecco_jax._interior.search import FunnelSearch, Search, next_damping
from ecco_jax._interior.start import first_iterate
from ecco_jax._interior.state import InteriorState
from ecco_jax._machine import run as machine
from ecco_jax._machine.convergence.zero import tolerance
from ecco_jax._machine.history import Record, with_violation
from ecco_jax._machine.run import Run
from ecco_jax._machine.status import Cause, Status, first_match
from ecco_jax._machine.stopping import Limits
from ecco_jax._numerics.box import Box
from ecco_jax._numerics.devices import packed_loop
from ecco_jax._numerics.tree import PyTree, max_abs, norm, select, where
from ecco_jax._problem.constraints import Multipliers
from ecco_jax._problem.lagrangian import Lagrangian
from ecco_jax._problem.objective import Objective, Point


@_format.stored_as(_format.Report)
class ConstraintReport(NamedTuple):
    """What a solution or a state shows of its constraints."""

    multipliers: Multipliers
    violation: Array


class InteriorPointPlan:
    """The plan for `problem` within `box`. Its loop runs on one flat vector."""

    methods = ()
    summary = "primal-dual interior point"

    def __init__(self, problem: Lagrangian, box: Box | None, x: PyTree) -> None:
        self.problem = problem
        box = None if box is None else box.flat(x)
        self.barrier = Barrier(box, problem.is_inequality, _join(x))

    def start(self, objective: Objective, run: Run, limits: Limits) -> Run:
        point, state = first_iterate(self.problem, self.barrier, _join(run.point.x))
        nfev = run.nfev + (self.barrier.box is not None)
        run = run._replace(point=point, best=point, memory=state, nfev=nfev)
        return _converted(self.problem.split, run._replace(status=jnp.int32(Status.RUNNING)))

    def resume(self, objective: Objective, run: Run, limits: Limits) -> Run:
        return run

    def stage(self, run: Run) -> Array:
        return jnp.int32(0)

    def only(self, stage: int) -> "InteriorPointPlan":
        return self

    def advance(self, objective: Objective, run: Run, limits: Limits, until: Array) -> Run:
        run = packed_loop(
            lambda run: machine.may_continue(run, limits, until),
            lambda run: self._iterate(run, limits),
            _converted(_join, run),
        )
        return _converted(self.problem.split, run)

    def _iterate(self, run: Run, limits: Limits) -> Run:
        problem, barrier, point, state = self.problem, self.barrier, run.point, run.memory
        model = linearise(problem, barrier, point, state)
        mu = convergence.lowered_barrier(barrier, model, state, limits.gtol)
        state = state._replace(barrier=mu)
        system = NewtonSystem(problem, barrier, model, state, point.x)
        line = FunnelSearch(problem, barrier, model, point, state)
        search = line.run(system)
        verdict = convergence.judge(barrier, model, system, search, point.x, state, limits.gtol)

        # From a minimum the step is still taken, since it doubles the digits of x. A `gtol` holds
        # only for the point at which it was tested.
        new, restoring = search.latest, state.restoring > 0
        violations = barrier.violations(state.scales.rows * new.constraints)
        feasible = jnp.all(violations <= model.row_tolerance)
        finishes = new.falls & (restoring | feasible & (limits.gtol is None))
        moves = new.accepted & (~verdict.converged | finishes)
        point, state = select(moves, (new.point, line.moved(search)), (point, state))
        damping = next_damping(state.damping, search, system.probing)
        state = state._replace(damping=damping, watch=verdict.watch)
        # Switching f off counts as a step, so that `max_steps` ends any cycle of switches.
        counts = moves | verdict.blocked
        run = run._replace(
            point=point,
            memory=state,
            nit=run.nit + counts,
            nfev=run.nfev + search.trials,
            nhev=run.nhev + problem.products,
        )
        run = self._with_best(run, moves, feasible)
        if run.history is not None or run.last is not None:
            run = machine.keep_record(run, self._record_of_step(run, search), counts)
        run = self._with_status(run, model, verdict, feasible)
        going = run.status == Status.RUNNING
        switched = restoration.switched(barrier, run.memory, verdict.blocked)
        return run._replace(memory=select(going, switched, run.memory))

    def _with_best(self, run: Run, moved: Array, feasible: Array) -> Run:
        """Keep the lowest feasible point; or, until there is one, the least violation."""
        assert run.best is not None
        violations, least = (
            self.barrier.violations(run.memory.constraints),
            run.memory.best_violation,
        )
        size = where(feasible, 0.0, norm(violations))
        # Among violations that are equal to rounding, a later point is the more accurate.
        nearer = (size <= least[0] * (1 + tolerance(self.problem.eps))) & (least[0] > 0)
        better = moved & (nearer | feasible & (run.point.value <= run.best.value))
        least = where(better, jnp.stack([size, jnp.max(violations)]), least)
        memory = run.memory._replace(best_violation=least)
        return run._replace(best=select(better, run.point, run.best), memory=memory)

    def _with_status(
        self, run: Run, model: LocalModel, verdict: convergence.Verdict, feasible: Array
    ) -> Run:
        state: InteriorState = run.memory
        restoring, diverged = state.restoring > 0, max_abs(run.point.x) > state.watch.limit
        falling = feasible & (jnp.sum(model.grad * run.point.x) < -model.noise)
        bad_rows = ~jnp.isfinite(max_abs(model.residuals))
        bad_objective = ~jnp.isfinite(model.value + max_abs(model.grad))
        bad_jacobian = ~jnp.isfinite(max_abs(model.dual_errors))
        status = first_match(
            (bad_objective | bad_rows | bad_jacobian, Status.NONFINITE),
            (verdict.converged & restoring, Status.INFEASIBLE),
            (verdict.converged, Status.CONVERGED),
            (diverged & falling & ~restoring, Status.UNBOUNDED),
            (diverged | verdict.stalled, Status.STALLED),
            otherwise=Status.RUNNING,
        )
        cause = first_match(
            (bad_objective, Cause.UNKNOWN),
            (~jnp.isfinite(max_abs(state.constraints)), Cause.CONSTRAINT_VALUE),
            (bad_jacobian, Cause.CONSTRAINT_SLOPE),
            (verdict.converged, Cause.CONSTRAINED),
            (state.best_violation[0] > 0, Cause.VIOLATED),
            otherwise=Cause.UNPROVEN,
        )
        memory = state._replace(watch=state.watch._replace(cause=cause))
        return run._replace(status=status, memory=memory)

    def record(self, run: Run) -> Record:
        """`machine.record_of_point`, with the gradient of the Lagrangian, and the violation."""
        state, barrier = run.memory, self.barrier
        y = state.scales.rows * barrier.rows(state.duals)
        grad = self.problem.gradient(_join(run.point.x), objective_weight(state), y)
        grad = where(barrier.free > 0, grad - barrier.force(state.duals), 0.0)
        record = machine.record_of_point(run)._replace(
            grad_norm=max_abs(grad) / state.scales.objective
        )
        return with_violation(record, jnp.max(barrier.violations(state.constraints)))

    def _record_of_step(self, run: Run, search: Search) -> Record:
        state = run.memory
        return self.record(run)._replace(
            time_step=1 / search.newton.damping,
            error=state.watch.error / state.scales.objective,
            trials=search.trials,
        )

    def report(self, run: Run) -> ConstraintReport:
        """For the point that the user sees: the run's own, or after a failure its best."""
        state = run.memory
        own = (run.status == Status.RUNNING) | (run.status == Status.CONVERGED)
        violation = jnp.max(self.barrier.violations(state.constraints))
        scale = where(state.restoring > 0, 1.0, state.scales.objective)
        y = state.scales.rows * self.barrier.rows(state.duals) / scale
        return ConstraintReport(
            multipliers=self.problem.multipliers(y),
            violation=where(own, violation, state.best_violation[1]),
        )


def _join(vector: PyTree) -> Array:
    return ravel_pytree(vector)[0]


def _converted(convert: Callable[[Any], Any], run: Run) -> Run:
    """`run`, with each vector like x converted to or from the flat form."""

    def point(old: Point | None) -> Any:
        return old and old._replace(x=convert(old.x), grad=convert(old.grad))

    history = run.history
    if history is not None and history.x is not None:
        history = history._replace(x=jax.vmap(convert)(history.x))
    return run._replace(point=point(run.point), best=point(run.best), history=history)
