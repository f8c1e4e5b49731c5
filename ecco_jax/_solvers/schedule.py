"""The solver's loops: trials of a method until it pauses, a convergence check, and so on.

In plain Python, `Schedule.advance` would be:

    while the solve may continue:
        while no check is asked for, and this method's period has not run out:
            try_step(method)
        if a check is asked for:
            check_convergence()
        if the method is stuck, or its period has run out:
            choose the next method, or stop as STALLED
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ecco_jax import _format
from ecco_jax._machine.convergence.check import CheckResult, check_convergence
from ecco_jax._machine.history import Record
from ecco_jax._machine.progress import CheckReason
from ecco_jax._machine.run import Run, add_work, may_continue, record_of_point, work_left
from ecco_jax._machine.status import Status
from ecco_jax._machine.stopping import Limits, Monitor, start_monitor, status_at
from ecco_jax._machine.trial import LoopState, PartStates, start_parts, try_step
from ecco_jax._numerics.devices import packed_loop, when, when_rarely, while_loop
from ecco_jax._numerics.settings import STATIC, pytree_class
from ecco_jax._numerics.tree import PyTree, select, where
from ecco_jax._parts.assembly import Assembly
from ecco_jax._parts.protocols import Factoring, Flow
from ecco_jax._parts.traits import traits_of
from ecco_jax._problem.objective import Objective, Point
from ecco_jax._solvers.switching import SwitchPolicy, SwitchState

# The stages of a schedule that has two methods.
QUASI_NEWTON, SECOND_ORDER = 0, 1


@_format.stored_as(_format.Relay, turn="switch")
class ScheduleState(NamedTuple):
    """The memory of a run under a `Schedule`.

    Attributes:
        stage: The index of the method that is running.
        monitor: The state of the stopping rules.
        parts: The states of the parts of each method.
        switch: The state of the `SwitchPolicy`, if there is one.
    """

    stage: Array
    monitor: Monitor
    parts: tuple[PartStates, ...]
    switch: SwitchState | None = None


@pytree_class
class Schedule:
    """The `Plan` that runs one method, or switches between a quasi-Newton and a second-order one.

    Each method has its own loop, because `vmap` would run both arms of a branch in every trial.

    Attributes:
        methods: One method; or the `QUASI_NEWTON` one and the `SECOND_ORDER` one.
        policy: When to switch, if there are two.
        may_be_unbounded: f is not known to be a sum of squares.
        iterative_steps: Conjugate gradients stand in for a sparse factor.
        dense_on_auto_axes: Allow the dense check on `Auto` mesh axes. It gathers a sharded x, but
            costs a sharded batch no communication. A trace cannot tell the two apart.
        newton_in_reserve: Where the one method is slow, take the check's Newton-CG step.
        format_padding: Arrays that the stored format has for such a schedule, in the place of a
            second method's parts and of the switch. They are never read.
        finite_differences: The check is to use differences of gradients, and so to compile no
            second derivative.
        only_stage: The one stage whose loop is compiled, if not all are.
    """

    methods: tuple[Assembly, ...]
    policy: SwitchPolicy | None = None
    may_be_unbounded: bool = dataclasses.field(default=True, metadata=STATIC)
    iterative_steps: bool = dataclasses.field(default=False, metadata=STATIC)
    dense_on_auto_axes: bool = dataclasses.field(default=False, metadata=STATIC)
    newton_in_reserve: bool = dataclasses.field(default=False, metadata=STATIC)
    format_padding: tuple[PartStates, SwitchState] | None = None
    finite_differences: bool = dataclasses.field(default=False, metadata=STATIC)
    only_stage: int | None = dataclasses.field(default=None, metadata=STATIC)

    def start(self, objective: Objective, run: Run, limits: Limits) -> Run:
        objective, point = objective.with_fresh_counts(), run.point
        parts = self._start_parts(objective, point)
        switch = None if self.policy is None else self.policy.start(run)
        if self.format_padding is not None:
            unused_parts, switch = self.format_padding
            parts = *parts, unused_parts
        state = ScheduleState(
            stage=jnp.int32(self.first_stage),
            monitor=start_monitor(objective.precision, point, run.nit, run.work),
            parts=parts,
            switch=switch,
        )
        return add_work(run, objective)._replace(
            status=status_at(point, limits), memory=state, best=None if self._monotone else point
        )

    def advance(self, objective: Objective, run: Run, limits: Limits, until: Array) -> Run:
        limits = limits._replace(newton_in_reserve=self.newton_in_reserve)
        stages = range(len(self.methods)) if self.only_stage is None else [self.only_stage]

        def steps_then_check(run: Run) -> Run:
            for stage in stages:
                run = self._take_steps(stage, objective, run, limits, until)
            check_reason = run.memory.monitor.progress.check_reason
            # If nothing else stopped the steps, their period has run out. Comparing the cost with
            # its end again could round differently under XLA, and this loop would never finish.
            period_over = may_continue(run, limits, until) & (check_reason == CheckReason.NONE)
            if limits.uses_check:
                run, stuck = self._check_if_asked(objective, run, limits, until)
            else:
                stuck = (check_reason == CheckReason.STUCK) & (run.status == Status.RUNNING)
                run = _without_check_request(run)
            return self._switch_or_stall(objective, run, stuck, period_over)

        def going(run: Run) -> Array:
            compiled = self.only_stage is None or run.memory.stage == self.only_stage
            return may_continue(run, limits, until) & compiled

        if not limits.uses_check:
            # A stored state may have asked for a check before it was given a gtol.
            run = _without_check_request(run)
            if self.policy is None:
                return steps_then_check(run)
        # Every pass takes a step, starts a period or ends the solve, so this loop ends.
        return while_loop(going, steps_then_check, run)

    def _take_steps(
        self, stage: int, objective: Objective, run: Run, limits: Limits, until: Array
    ) -> Run:
        """The inner loop: trials of one method. It does nothing unless that `stage` is running."""
        memory: ScheduleState = run.memory
        method = self.methods[stage]
        if self.policy is not None:
            until = jnp.where(memory.stage == stage, until, 0)

        def going(state: LoopState) -> Array:
            no_check = state.monitor.progress.check_reason == CheckReason.NONE
            stepping = may_continue(state.run, limits, until) & no_check
            if self.policy is None or memory.switch is None:
                return stepping
            return stepping & (self.policy.cost(state.run) < memory.switch.period_end)

        def loop(state: LoopState) -> LoopState:
            if self._drops_integrator(stage):
                flow = _flow(method, objective, state.parts, state.run.point)
                parts = state.parts._replace(integrator=method.integrator.init(flow))
                state = state._replace(parts=parts)
            state = packed_loop(
                going, functools.partial(try_step, method, objective, limits), state
            )
            return state._replace(parts=self._to_keep(stage, state.parts))

        state = LoopState(
            run=run._replace(memory=()), monitor=memory.monitor, parts=memory.parts[stage]
        )
        state = when_rarely(going(state), loop, state) if stage == SECOND_ORDER else loop(state)
        parts = *memory.parts[:stage], state.parts, *memory.parts[stage + 1 :]
        return state.run._replace(memory=memory._replace(monitor=state.monitor, parts=parts))

    def _check_if_asked(
        self, objective: Objective, run: Run, limits: Limits, until: Array
    ) -> tuple[Run, Array]:
        """Make the check that the steps have asked for, if any. Also says if the solve is stuck."""
        memory: ScheduleState = run.memory
        check_reason = memory.monitor.progress.check_reason
        # The check may take a step. So at `until` it waits for the next call, if one may follow.
        may_step = run.nit < until
        asked = (check_reason != CheckReason.NONE) & (run.status == Status.RUNNING)
        asked &= (may_step | (until >= limits.max_steps)) & (work_left(run, limits) > 0)

        def check(before: CheckResult) -> CheckResult:
            return check_convergence(
                objective.without_products() if self.finite_differences else objective,
                before.run,
                before.monitor,
                limits,
                make_preconditioner=functools.partial(self._preconditioner, objective, run),
                may_step=may_step,
                fixed_step=not self._monotone,
                may_be_unbounded=self.may_be_unbounded,
                iterative_steps=self.iterative_steps,
                dense_on_auto_axes=self.dense_on_auto_axes,
            )

        no = jnp.array(False)
        unchecked = CheckResult(
            run=run._replace(memory=()), monitor=memory.monitor, restart=no, stuck=no
        )
        result = when_rarely(asked, check, unchecked)

        def restart(parts: tuple[PartStates, ...]) -> tuple[PartStates, ...]:
            # The control keeps what it has learnt, such as its BFGS pairs, unless it was stuck.
            fresh = self._start_parts(objective.with_fresh_counts(), result.run.point)
            was_stuck = check_reason == CheckReason.STUCK
            restarted = (
                new._replace(control=select(was_stuck, new.control, old.control))
                for new, old in zip(fresh, parts, strict=False)
            )
            return *restarted, *parts[len(fresh) :]

        parts = when(result.restart, restart, memory.parts)
        memory = memory._replace(monitor=result.monitor, parts=parts)
        return result.run._replace(memory=memory), result.stuck

    def _preconditioner(
        self, objective: Objective, run: Run, active: PyTree | None
    ) -> Callable[[PyTree], PyTree]:
        """An estimate of H⁻¹ for the Krylov check.

        It is the factor of the last method's matrix, if that method has one and is running.
        Otherwise it is the first method's Z⁻¹, which for L-BFGS is its estimate of H⁻¹.
        """
        memory: ScheduleState = run.memory
        last = len(self.methods) - 1
        method, parts = self.methods[last], memory.parts[last]
        first_control = functools.partial(self.methods[0].control.apply, memory.parts[0].control)
        available = self.only_stage in (None, last) and not self._drops_integrator(last)
        if not (available and isinstance(method.integrator, Factoring)):
            return first_control

        flow = _flow(method, objective, parts, run.point)
        flat, unravel = ravel_pytree(run.point.x)
        active = None if active is None else ravel_pytree(active)[0]
        # A right-hand side of zeros tells the host's sparse solver to skip its work. Under `vmap`
        # a branch could not, since both of its arms run.
        rhs = where(memory.stage == last, jnp.ones_like(flat), 0.0)
        factor = method.integrator.own_factor(flow, parts.integrator, parts.time_step, active, rhs)
        if factor is None:
            return first_control
        fallback = flow.apply if self.only_stage == last else first_control
        usable = (memory.stage == last) & jnp.all(factor.positive_definite)

        def precondition(vector: PyTree) -> PyTree:
            rhs = where(usable, ravel_pytree(vector)[0], 0.0)
            return when(usable, lambda _: unravel(factor.solve(rhs)), fallback(vector))

        return precondition

    def _switch_or_stall(
        self, objective: Objective, run: Run, stuck: Array, period_over: Array
    ) -> Run:
        """Begin the next period if one is due. The solve has stalled once every method is stuck."""
        if self.policy is not None:
            other_can_run = jnp.isfinite(run.memory.switch.period_end)
            due = jnp.where(stuck, other_can_run, period_over)
            begin = functools.partial(self._begin_period, objective, run, stuck)
            run = run._replace(memory=when(due, begin, run.memory))
            stuck &= ~due
        return run._replace(status=select(stuck, Status.STALLED, run.status))

    def _begin_period(
        self, objective: Objective, run: Run, stuck: Array, memory: ScheduleState
    ) -> ScheduleState:
        """Let the policy choose the next method. One that takes over gets a new time step."""
        assert self.policy is not None and memory.switch is not None
        switch, use_second_order = self.policy.next_period(
            memory.switch, run, was_second_order=memory.stage == SECOND_ORDER, stuck=stuck
        )
        stage = use_second_order.astype(jnp.int32)
        quasi_newton, second_order = memory.parts

        method = self.methods[SECOND_ORDER]
        flow = _flow(method, objective, second_order, run.point)
        time_step, stepper = method.stepper.init(flow)
        # If second-order steps have worked before, they need not earn their time step again.
        worked = switch.second_order_rate > 0
        fresh = second_order._replace(
            time_step=jnp.where(worked, jnp.maximum(time_step, second_order.time_step), time_step),
            integrator=() if self._drops_integrator(SECOND_ORDER) else method.integrator.init(flow),
            stepper=stepper,
        )
        second_order = select(stage > memory.stage, fresh, second_order)
        time_step = where(stage < memory.stage, 1.0, quasi_newton.time_step)
        monitor = memory.monitor
        return ScheduleState(
            stage=stage,
            monitor=select(stage != memory.stage, monitor.restarted(run.nit), monitor),
            parts=(quasi_newton._replace(time_step=time_step), second_order),
            switch=switch,
        )

    def _start_parts(self, objective: Objective, point: Point) -> tuple[PartStates, ...]:
        parts = (start_parts(method, objective, point) for method in self.methods)
        return tuple(self._to_keep(stage, each) for stage, each in enumerate(parts))

    def _drops_integrator(self, stage: int) -> bool:
        """Whether the integrator's state, a dense Hessian, exists only while its loop runs.

        A solve that never reaches that stage then needs no memory for it.
        """
        return stage == SECOND_ORDER and traits_of(self.methods[stage].integrator).bulky

    def _to_keep(self, stage: int, parts: PartStates) -> PartStates:
        return parts._replace(integrator=()) if self._drops_integrator(stage) else parts

    @property
    def _monotone(self) -> bool:
        return all(traits_of(method.stepper).monotone for method in self.methods)

    @property
    def first_stage(self) -> int:
        """The index of the method that a solve starts with."""
        return SECOND_ORDER if self.policy is not None and self.policy.second_order_first else 0

    def record(self, run: Run) -> Record:
        return record_of_point(run)

    def stage(self, run: Run) -> Array:
        return run.memory.stage

    def only(self, stage: int) -> "Schedule":
        return self if self.policy is None else dataclasses.replace(self, only_stage=stage)

    def resume(self, objective: Objective, run: Run, limits: Limits) -> Run:
        def initialise(memory: ScheduleState) -> ScheduleState:
            fresh = self.start(objective, run, limits).memory
            monitor = memory.monitor._replace(
                last_decrement=fresh.monitor.last_decrement, progress=fresh.monitor.progress
            )
            first, *rest = fresh.parts
            control_kept = memory.stage == _format.CARRIED
            control = select(control_kept, memory.parts[0].control, first.control)
            fresh = fresh._replace(parts=(first._replace(control=control), *rest))
            blank = control_kept | (memory.stage == _format.BLANK)
            return select(blank, fresh, memory._replace(monitor=monitor))

        # See `_format.BLANK` for what a migration leaves.
        migrated = run.memory.monitor.progress.window_end == 0
        return run._replace(memory=when(migrated, initialise, run.memory))

    @property
    def summary(self) -> str:
        first, *later = (
            traits_of(each.integrator).summary or traits_of(each.control).summary
            for each in self.methods
        )
        if self.policy is None:
            return first + "; if slow, Newton-CG" * self.newton_in_reserve
        if self.policy.second_order_first:
            return f"{later[0]}; if slow, alternating with {first}"
        limit = f"{self.policy.patience:,} evaluations"
        return f"{first}; if stuck or unfinished after {limit}, alternating with {later[0]}"


def _flow(method: Assembly, objective: Objective, parts: PartStates, point: Point) -> Flow:
    return Flow(objective=objective, control=method.control, state=parts.control, point=point)


def _without_check_request(run: Run) -> Run:
    monitor = run.memory.monitor.without_check_request()
    return run._replace(memory=run.memory._replace(monitor=monitor))
