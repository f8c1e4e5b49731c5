"""Source stepping, the paper's homotopy.

A linear term, the *source*, is added to f so that the start is stationary. It is then removed in
stages, and each stage is solved from the answer of the one before.
"""

import dataclasses
import functools
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from ecco_jax import _format
from ecco_jax._machine import run as machine
from ecco_jax._machine.history import Record
from ecco_jax._machine.run import Plan, Run
from ecco_jax._machine.status import Status
from ecco_jax._machine.stopping import Limits, status_at
from ecco_jax._numerics.devices import when, while_loop
from ecco_jax._numerics.settings import check_range, pytree_class
from ecco_jax._numerics.tree import PyTree, dtype_of, max_abs, select
from ecco_jax._parts.assembly import Assembly
from ecco_jax._parts.protocols import Scalar
from ecco_jax._problem.objective import LinearTerm, Objective, Point, unprojected
from ecco_jax._solvers.analysis import Analyser
from ecco_jax._solvers.settings import resolve
from ecco_jax._solvers.solver import Solver

# An early stage only gives the next one its start. So it ends once its gradient has fallen to this
# share of what it began with.
_STAGE_TOLERANCE = 0.1
# It may also be unbounded below, so it gets at most this many steps.
_STAGE_STEPS = 200
# A source weaker than this share of one stage is what rounding left of none.
_NO_SOURCE = 1e-3


@_format.stored_as(_format.Homotopy)
class Homotopy(NamedTuple):
    """The memory of a run under source stepping.

    Attributes:
        origin: x₀.
        source: g(x₀).
        stage: The number of this stage, from 1.
        stage_end: The step at which it ends at the latest.
        inner: The inner method's run, on f with the source.
    """

    origin: PyTree
    source: PyTree
    stage: Array
    stage_end: Array
    inner: Run


@pytree_class
class SourceStepping(Solver):
    """See `source_stepping`."""

    method: Solver
    step: Scalar

    def for_one_circuit(self) -> Self:
        raise ValueError(
            "Source stepping solves a different circuit at each stage, so it has no one adjoint "
            "circuit. Pass the method that it wraps."
        )

    def plan(self, objective: Objective, x: PyTree, limits: Limits) -> Plan:
        return _Stages(self.method.plan(objective, x, limits), self.step)

    def analyser(self) -> Analyser | None:
        return self.method.analyser()

    def default_steps(self) -> int:
        return self.method.default_steps()

    def matrix_limit(self) -> int:
        return self.method.matrix_limit()


def source_stepping(method: str | Solver = "auto", step: Scalar = 0.1) -> SourceStepping:
    """Wrap `method` in the paper's homotopy.

    For γ = step, 2 step, …, 1 it minimises f(x) - (1 - γ) g(x₀)ᵀx from the last stage's answer.
    Stages before the last stop loosely. Steps and evaluations are counted over all stages.

    Args:
        method: Any method or its name.
        step: Δγ, in [1e-6, 1].

    >>> import ecco_jax as ecco
    >>> method = ecco.source_stepping("fe_hessian", step=0.25)
    >>> print(f"{ecco.minimize(lambda x: 2.5 * x**2 + x, 1.0, method=method).x:.4f}")
    -0.2000
    """
    check_range("step", step, 1e-6, 1, "[]")
    if isinstance(method, SourceStepping):
        raise ValueError("This method is already wrapped in source stepping.")
    return SourceStepping(method=resolve(method), step=step)


@dataclasses.dataclass(frozen=True)
class _Stages:
    """The plan that runs the `inner` one in stages.

    Each pass of the loop is one step of the inner method, so that the run's point, history and best
    point are always those of the user's objective.
    """

    inner: Plan
    step: Scalar

    @property
    def methods(self) -> tuple[Assembly, ...]:
        return self.inner.methods

    @property
    def summary(self) -> str:
        return f"in each stage of source stepping, {self.inner.summary}"

    def record(self, run: Run) -> Record:
        return machine.record_of_point(run)

    def stage(self, run: Run) -> Array:
        return jnp.int32(0)

    def only(self, stage: int) -> Self:
        return self

    def _source(self, memory: Homotopy) -> LinearTerm:
        """It has the strength γ - 1, which is exactly zero from the last stage on."""
        dtype = dtype_of(memory.source)
        left = 1 - memory.stage.astype(dtype) * self.step
        left = jnp.where(left > _NO_SOURCE * self.step, left, 0).astype(dtype)
        return LinearTerm(memory.source, memory.origin, strength=-left)

    def start(self, objective: Objective, run: Run, limits: Limits) -> Run:
        point = run.point
        memory = Homotopy(
            origin=point.x,
            source=point.grad,
            stage=jnp.int32(1),
            stage_end=run.nit + _STAGE_STEPS,
            inner=run,
        )
        memory = self._begin_stage(objective, run, memory, point, limits)
        return run._replace(
            status=status_at(point, limits),
            nfev=memory.inner.nfev,
            nhev=memory.inner.nhev,
            memory=memory,
            best=point,
        )

    def resume(self, objective: Objective, run: Run, limits: Limits) -> Run:
        memory: Homotopy = run.memory
        inner = self.inner.resume(objective.plus_linear(self._source(memory)), memory.inner, limits)
        return run._replace(memory=memory._replace(inner=inner))

    def _begin_stage(
        self, objective: Objective, run: Run, memory: Homotopy, point: Point, limits: Limits
    ) -> Homotopy:
        source = self._source(memory)
        point = objective.projected(source.added_to(unprojected(point)))
        inner = Run(
            point=point, status=run.status, nit=run.nit, nfev=run.nfev, nhev=run.nhev, memory=()
        )
        inner = self.inner.start(objective.plus_linear(source), inner, limits)
        return memory._replace(inner=inner._replace(best=None), stage_end=run.nit + _STAGE_STEPS)

    def advance(self, objective: Objective, run: Run, limits: Limits, until: Array) -> Run:
        going = functools.partial(machine.may_continue, limits=limits, until=until)
        return while_loop(going, functools.partial(self._one_step, objective, limits), run)

    def _one_step(self, objective: Objective, limits: Limits, run: Run) -> Run:
        memory: Homotopy = run.memory
        first_grad_norm, source = max_abs(memory.source), self._source(memory)
        inner = memory.inner._replace(last=machine.record_of_point(memory.inner))
        inner = self.inner.advance(objective.plus_linear(source), inner, limits, run.nit + 1)
        moved = inner.nit > run.nit
        point = objective.projected(source.taken_from(unprojected(inner.point)))
        assert inner.last is not None
        record = inner.last._replace(fun=point.value, grad_norm=max_abs(point.grad))
        run = run._replace(point=point, nit=inner.nit, nfev=inner.nfev, nhev=inner.nhev)
        # An early stage's status counts only if f itself is unbounded, and not just the source.
        unbounded = (inner.status == Status.UNBOUNDED) & (point.value < inner.point.value / 2)
        early = (source.strength < 0) & ~unbounded
        run = machine.record_step(run, record, moved)._replace(
            status=select(early, Status.RUNNING, inner.status),
            memory=memory._replace(inner=inner._replace(last=None)),
        )
        solved = max_abs(inner.point.grad) <= _STAGE_TOLERANCE * self.step * first_grad_norm
        over = solved | (inner.status != Status.RUNNING) | (inner.nit >= memory.stage_end)

        def next_stage(run: Run) -> Run:
            # A stage that diverged is undone, back to the lowest f so far.
            assert run.best is not None
            diverged = ~solved & (max_abs(run.point.grad) > first_grad_norm) | (
                inner.status == Status.UNBOUNDED
            )
            point = objective.at(select(diverged, run.best.x, run.point.x))
            run = run._replace(point=point, nfev=run.nfev + 1)
            later = run.memory._replace(stage=memory.stage + 1)
            later = self._begin_stage(objective, run, later, point, limits)
            return run._replace(memory=later, nfev=later.inner.nfev, nhev=later.inner.nhev)

        return when(early & over, next_stage, run)
