"""The loops around the state machine's trials: one for each method, and a verdict between them."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ecco_jax._machine import stopping
from ecco_jax._machine.status import Status
from ecco_jax._machine.stopping import STUCK, Limits, Monitor
from ecco_jax._machine.trial import (
    Parts,
    Run,
    attempt,
    charged,
    may_continue,
    start_parts,
)
from ecco_jax._machine.verdict import judge
from ecco_jax._numerics.classes import STATIC, pytree_class
from ecco_jax._numerics.devices import seldom, when, while_loop
from ecco_jax._numerics.packing import packed_loop
from ecco_jax._numerics.tree import PyTree, select
from ecco_jax._parts import Flow, Method
from ecco_jax._problem.objective import Objective, Point
from ecco_jax.integrators._implicit import DenseImplicit

# The stage of a memory that is blank.
UNSTARTED = -1


class RelayMemory(NamedTuple):
    """Which method of a relay is running, and the parts of each."""

    stage: Array
    monitor: Monitor
    parts: tuple[Parts, ...]


@pytree_class
class Relay:
    """Methods that run one after another; most often there is just one.

    A method hands over to the next when it gets stuck, or once the solve has taken its entry of
    `handovers` in steps. Each has its own loop, because `vmap` would run both arms of a branch.
    A later method keeps a dense Hessian only while its loop runs, so that a solve which never gets
    that far does not pay for one. If its control is of the first's kind, the two share a state.
    Unless f is `signed` it is known to be a sum of squares, which cannot fall without limit.
    """

    methods: tuple[Method, ...]
    handovers: tuple[int | Array, ...] = ()
    signed: bool = dataclasses.field(default=True, metadata=STATIC)

    @property
    def _monotone(self) -> bool:
        return all(getattr(method.stepper, "monotone", True) for method in self.methods)

    def start(self, objective: Objective, run: Run, limits: Limits) -> Run:
        objective, point = objective.recounted(), run.point
        parts = self._fresh(objective, point)
        monitor = stopping.start_monitor(objective.precision, point, run.nit, run.nfev + run.nhev)
        return charged(run, objective)._replace(
            status=stopping.start_status(point, limits),
            memory=RelayMemory(jnp.int32(0), monitor, parts),
            best=None if self._monotone else point,
        )

    def resume(self, objective: Objective, run: Run, limits: Limits) -> Run:
        def restart(memory: RelayMemory) -> RelayMemory:
            fresh = self.start(objective, run, limits).memory
            monitor = memory.monitor._replace(
                recheck=fresh.monitor.recheck, ledger=fresh.monitor.ledger
            )
            return select(memory.stage == UNSTARTED, fresh, memory._replace(monitor=monitor))

        return run._replace(memory=when(run.memory.monitor.ledger.audit == 0, restart, run.memory))

    def _shares_control(self, index: int) -> bool:
        return index > 0 and type(self.methods[index].control) is type(self.methods[0].control)

    def _is_transient(self, index: int) -> bool:
        return index > 0 and isinstance(self.methods[index].integrator, DenseImplicit)

    def _stored(self, index: int, own: Parts) -> Parts:
        """What the memory holds of one method's parts."""
        own = own._replace(control=()) if self._shares_control(index) else own
        return own._replace(integrator=()) if self._is_transient(index) else own

    def _control(self, index: int, parts: tuple[Parts, ...]) -> PyTree:
        return parts[0 if self._shares_control(index) else index].control

    def advance(self, objective: Objective, run: Run, limits: Limits, until: Array) -> Run:
        def lap(run: Run) -> Run:
            for index in range(len(self.methods)):
                run = self._run_stage(index, objective, run, limits, until)
                if limits.gtol is not None:
                    run = self._hand_over(objective, run)
            if limits.gtol is None:
                run = self._hand_over(objective, self._judged(objective, run, limits, until))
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
        if limits.gtol is None:
            until = jnp.where(monitor.ledger.request == 0, until, 0)
        if len(parts) > 1:
            until = jnp.where(stage == index, until, 0)
        method = self.methods[index]
        loop = functools.partial(
            packed_loop,
            lambda carry: may_continue(carry[0], limits, until),
            functools.partial(attempt, method, objective, limits),
        )

        def with_integrator(carry: tuple[Run, Monitor, Parts]) -> tuple[Run, Monitor, Parts]:
            run, monitor, own = carry
            state = method.integrator.init(Flow(objective, method.control, own.control, run.point))
            run, monitor, own = loop((run, monitor, own._replace(integrator=state)))
            return run, monitor, own._replace(integrator=())

        own = parts[index]._replace(control=self._control(index, parts))
        carry, going = (run._replace(memory=()), monitor, own), may_continue(run, limits, until)
        body = with_integrator if self._is_transient(index) else loop
        run, monitor, own = seldom(going, body, carry) if index else loop(carry)
        if self._shares_control(index):
            parts = (parts[0]._replace(control=own.control), *parts[1:])
        parts = (*parts[:index], self._stored(index, own), *parts[index + 1 :])
        return run._replace(memory=RelayMemory(stage, monitor, parts))

    def _judged(self, objective: Objective, run: Run, limits: Limits, until: Array) -> Run:
        """The run after the verdict that its loop has asked for, if any."""
        stage, monitor, parts = run.memory
        asks = run.status < Status.RUNNING
        request = jnp.where(asks, run.status, monitor.ledger.request)
        monitor = monitor._replace(ledger=monitor.ledger._replace(request=request))
        run = run._replace(status=select(asks, Status.RUNNING, run.status), memory=())
        run, monitor, anew = judge(
            objective, run, monitor, limits, until, self.signed, not self._monotone
        )

        def restart(parts: tuple[Parts, ...]) -> tuple[Parts, ...]:
            fresh = self._fresh(objective.recounted(), run.point, monitor.ledger.scatter)
            # A method that had only settled keeps what it has learnt of the capacitors.
            return tuple(
                new._replace(control=select(request == STUCK, new.control, old.control))
                for new, old in zip(fresh, parts, strict=True)
            )

        parts = when(anew & (run.status == Status.RUNNING), restart, parts)
        return run._replace(memory=RelayMemory(stage, monitor, parts))

    def _fresh(
        self, objective: Objective, point: Point, noise: Array | None = None
    ) -> tuple[Parts, ...]:
        parts = (start_parts(method, objective, point, noise) for method in self.methods)
        return tuple(self._stored(index, own) for index, own in enumerate(parts))

    def _hand_over(self, objective: Objective, run: Run) -> Run:
        """Move to the next method if this one is done. If there is none, being stuck is final."""
        stage, monitor, parts = run.memory
        status, stuck = run.status, run.status == STUCK
        for index, handover in enumerate(self.handovers):
            spent = (run.status == Status.RUNNING) & (run.nit >= handover)
            done = (run.memory.stage == index) & (stuck | spent)
            method, waiting = self.methods[index + 1], parts[index + 1]
            flow = Flow(objective, method.control, self._control(index + 1, parts), run.point)
            time_step, stepper = method.stepper.init(flow)
            state = () if self._is_transient(index + 1) else method.integrator.init(flow)
            waiting = select(done, Parts(time_step, waiting.control, state, stepper), waiting)
            parts = (*parts[: index + 1], waiting, *parts[index + 2 :])
            monitor = select(done, stopping.refreshed(monitor, run.nit), monitor)
            stage, status = stage + done.astype(jnp.int32), select(done, Status.RUNNING, status)
        status = select(status == STUCK, Status.STALLED, status)
        return run._replace(status=status, memory=RelayMemory(stage, monitor, parts))
