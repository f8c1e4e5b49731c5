"""The loops around the state machine's trials: one for each method, and a verdict between them."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ecco_jax._machine import stopping
from ecco_jax._machine.certificate import certify
from ecco_jax._machine.status import Status
from ecco_jax._machine.stopping import SETTLED, STUCK, Limits, Monitor
from ecco_jax._machine.trial import (
    Parts,
    Run,
    attempt,
    charged,
    may_continue,
    start_parts,
    work_left,
)
from ecco_jax._numerics.classes import pytree_class
from ecco_jax._numerics.devices import seldom, while_loop
from ecco_jax._numerics.packing import packed_loop
from ecco_jax._numerics.tree import max_abs, select
from ecco_jax._parts import Flow, Method
from ecco_jax._problem.objective import Objective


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
    A later method's integrator keeps its state only while its loop runs, so that a solve which
    never gets that far pays for no Hessian.
    """

    methods: tuple[Method, ...]
    handovers: tuple[int | Array, ...] = ()

    def start(self, objective: Objective, run: Run, limits: Limits) -> Run:
        objective, point = objective.recounted(), run.point
        first, *later = (start_parts(method, objective, point) for method in self.methods)
        parts = first, *(own._replace(integrator=()) for own in later)
        monitor = stopping.start_monitor(point, run.nit)
        monotone = all(getattr(method.stepper, "monotone", True) for method in self.methods)
        return charged(run, objective)._replace(
            status=stopping.start_status(point, limits),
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

        carry = run._replace(memory=()), monitor, parts[index]
        going = may_continue(run, limits, until)
        run, monitor, own = seldom(going, with_integrator, carry) if index else loop(carry)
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
            monitor = select(done, stopping.refreshed(monitor, run.nit), monitor)
            stage, status = stage + done.astype(jnp.int32), select(done, Status.RUNNING, status)
        status = select(status == STUCK, Status.STALLED, status)
        return run._replace(status=status, memory=RelayMemory(stage, monitor, parts))


def _verdict(objective: Objective, run: Run, limits: Limits) -> Run:
    """Settle a suspicion of convergence: confirm it, or let the run go on or stay stuck."""
    monitor, stuck, settled = run.memory.monitor, run.status == STUCK, run.status == SETTLED
    most = jnp.where(stuck | settled, jnp.int32(work_left(run, limits)), 0)
    last = run.memory.stage == len(run.memory.parts) - 1
    grade = stuck.astype(jnp.int32) * (1 + last.astype(jnp.int32))
    stationary, probes = certify(
        objective, run.point, monitor.length, monitor.negligible, most, grade
    )
    status = select(settled, Status.RUNNING, run.status)
    lost = stopping.ran_away(run.point, monitor)
    status = select(stationary & ~lost, Status.CONVERGED, status)
    status = select(stationary & lost & stuck & last, Status.UNBOUNDED, status)
    recheck = jnp.where(settled, max_abs(run.point.grad) / 8, monitor.recheck)
    memory = run.memory._replace(monitor=monitor._replace(recheck=recheck))
    return run._replace(status=status, nfev=run.nfev + probes, memory=memory)
