"""How `minimize` runs a solve: as one differentiable program, or from the host in chunks.

Under `jit`, `vmap` or `grad` it is one program. Otherwise the host runs the same loop for a
fraction of a second at a time. Ctrl-C then gets through, and a stage is compiled only if reached.

Both ways, `launch(f, *args)` means `f(*args)`. It only chooses how XLA is to compile that.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ecco_jax._api.constrained_tangent import constrained_tangent
from ecco_jax._api.progress import Bar, ChunkTimer, Summary, summary_of, with_progress
from ecco_jax._api.request import Request, jit_per_program
from ecco_jax._api.sensitivity import active_bounds, point_tangent, zero_tangent
from ecco_jax._api.solution import Solution
from ecco_jax._interior.plan import ConstraintReport, InteriorPointPlan
from ecco_jax._interior.state import InteriorState
from ecco_jax._machine import run as machine
from ecco_jax._machine.convergence.zero import root_status
from ecco_jax._machine.history import Record, in_order, start_history
from ecco_jax._machine.run import Plan, Run
from ecco_jax._machine.status import Cause, Status, first_match
from ecco_jax._machine.stopping import Limits
from ecco_jax._numerics.tree import PyTree, max_abs
from ecco_jax._problem.losses import RootAux
from ecco_jax._problem.objective import Objective, Point
from ecco_jax._problem.problem import Problem
from ecco_jax._problem.reuse import cache
from ecco_jax._solvers import named
from ecco_jax._solvers.constrained import InteriorPoint
from ecco_jax._solvers.flat import Flattening
from ecco_jax._unstable.launch import launch
from ecco_jax._unstable.tracing import is_tracer

# A NumPy array with more entries than this is put on the device once, and not for each chunk. For
# a smaller one, the copies take less time than the call of `device_put`.
_LARGE_ARRAY = 2**15


class Options(NamedTuple):
    """The rows of the history, whether they hold x, and whether to show a progress bar."""

    history: int
    record_x: bool
    progress: bool


class _Inputs(NamedTuple):
    """The arrays of a solve: all that `fun` reads, the working x0, and the numeric settings."""

    constants: list[Any]
    x0: PyTree
    settings: list[Any]


class _Setup(NamedTuple):
    """A solve that is ready to start. `objective`, `limits` and `x0` are in the flat form."""

    plan: Plan
    objective: Objective
    limits: Limits
    x0: PyTree
    flattening: Flattening


class _Result(NamedTuple):
    """A `Solution` in working vectors, whose history is still a ring buffer.

    With constraints it has their `report`, and the last `iterate`, which a derivative needs.
    """

    point: Point
    status: Array
    nit: Array
    nfev: Array
    nhev: Array
    cause: Array
    history: Record | None
    report: ConstraintReport | None = None
    iterate: InteriorState | None = None


def solve(request: Request, x0: PyTree, options: Options) -> Solution:
    """The solution from `x0`."""
    leaves = jax.tree.leaves((request, x0))
    if request.program.unshared or not all(map(_is_concrete_on_one_device, leaves)):
        return _solve_whole(request, x0, options)

    request, x0 = jax.tree.map(_put_if_large, (request, x0))
    # A later call starts with the last one's chunk length, unless a bar should move from the start.
    timers = {} if options.progress else request.program.compiled
    run, next_stage = _start(request, x0, options)
    stage = np.asarray(next_stage).item()
    with Bar() as bar:
        if options.progress:
            bar.show(summary_of(run))
        while True:
            timer = timers.setdefault((request.skeleton, stage), ChunkTimer())
            run, next_stage, summary, solution = _chunk(
                request, run, x0, timer.begin(), stage, options
            )
            if summary is not None:
                bar.show(summary)
            if np.asarray(solution.status).item() != Status.RUNNING:
                return solution
            last_stage, stage = stage, np.asarray(next_stage).item()
            if stage == last_stage:
                timer.end()


@jit_per_program(2)
def _solve_whole(request: Request, x0: PyTree, options: Options) -> Solution:
    """The solve as one program, with its implicit derivative."""
    problem = request.problem(x0)
    inputs = _inputs(problem, request, x0)
    # JAX keeps the derivative rule after this trace has ended, so it must close over no tracer.
    problem, request = (
        problem.without_constants(),
        dataclasses.replace(request, arguments=[], settings=[]),
    )

    def run_to_end(inputs: _Inputs) -> _Result:
        setup = _set_up(problem, request, inputs)
        advance = functools.partial(
            machine.advance, setup.plan, setup.objective, limits=setup.limits
        )
        run = _first_run(setup, options)
        run = with_progress(advance, run) if options.progress else advance(run)
        return _result(setup, run, options)

    @jax.custom_jvp
    def differentiable(inputs: _Inputs) -> _Result:
        # `launch` may run the members of a batch one by one, and they have to share one bar.
        return run_to_end(inputs) if options.progress else launch(run_to_end, inputs)

    @functools.partial(differentiable.defjvp, symbolic_zeros=True)
    def implicit_jvp(primals: tuple[_Inputs], tangents: tuple[_Inputs]) -> tuple[_Result, _Result]:
        (inputs,), (input_tangents,) = primals, tangents
        result = differentiable(inputs)
        success = result.status == Status.CONVERGED
        method, limits = request.method_and_limits(inputs.settings)
        _, limit_tangents = request.method_and_limits(input_tangents.settings)
        varying, constants, changes = problem.for_jvp(inputs.constants, input_tangents.constants)
        zero = zero_tangent(result)
        if isinstance(method, InteriorPoint):
            assert result.report is not None and result.iterate is not None
            solution = result.point, result.report.multipliers, result.iterate, success
            point, multipliers = constrained_tangent(
                varying, method, solution, (constants, changes), (limits.box, limit_tangents.box)
            )
            report = zero.report._replace(multipliers=multipliers)
            return result, zero._replace(point=point, report=report)
        analyser = method.analyser() or named.auto().analyser()
        active = active_bounds(result.point, limits.box, limit_tangents.box)
        point = point_tangent(varying, result.point, success, constants, changes, analyser, active)
        return result, zero._replace(point=point)

    return _solution(problem, differentiable(inputs))


@jit_per_program(2)
def _start(request: Request, x0: PyTree, options: Options) -> tuple[Run, Array]:
    """The run before its first chunk, and the stage that it needs."""
    problem = request.problem(x0)

    def start(inputs: _Inputs) -> tuple[Run, Array]:
        setup = _set_up(problem, request, inputs)
        run = _first_run(setup, options)
        return run, setup.plan.stage(run)

    return launch(start, _inputs(problem, request, x0))


@jit_per_program(4, 5, donated=1)
def _chunk(
    request: Request, run: Run, x0: PyTree, steps: Array, stage: int, options: Options
) -> tuple[Run, Array, Summary | None, Solution]:
    """Take up to `steps` steps of one `stage`.

    Returns:
        The run, the stage that it needs next, a summary for the bar, and the solution so far.
    """
    problem = request.problem(x0)

    def chunk(run: Run, steps: Array, inputs: _Inputs) -> tuple[Run, Array, _Result]:
        setup = _set_up(problem, request, inputs)
        run = machine.advance(setup.plan.only(stage), setup.objective, run, setup.limits, steps)
        return run, setup.plan.stage(run), _result(setup, run, options)

    run, next_stage, result = launch(chunk, run, steps, _inputs(problem, request, x0))
    summary = summary_of(run) if options.progress else None
    return run, next_stage, summary, _solution(problem, result)


def _inputs(problem: Problem, request: Request, x0: PyTree) -> _Inputs:
    return _Inputs(constants=problem.constants, x0=problem.start(x0), settings=request.settings)


def _set_up(problem: Problem, request: Request, inputs: _Inputs) -> _Setup:
    """Make the objective, let the method plan for it, and flatten x into one vector."""
    method, limits = request.method_and_limits(inputs.settings)
    objective = problem.objective(inputs.x0, inputs.constants).with_bounds(limits.box)
    feasible = inputs.x0 if objective.box is None else objective.box.clip(inputs.x0)
    plan = method.plan(objective, feasible, limits)
    flattening = Flattening(plan, objective, feasible)
    objective, limits = flattening.problem(objective, limits)
    x0 = flattening.join(inputs.x0)
    return _Setup(plan=plan, objective=objective, limits=limits, x0=x0, flattening=flattening)


def _first_run(setup: _Setup, options: Options) -> Run:
    point = setup.objective.evaluate(setup.x0)
    run = machine.start(setup.plan, setup.objective, point, setup.limits)
    if not options.history:
        return run
    first = setup.plan.record(run)._replace(x=run.point.x if options.record_x else None)
    return run._replace(history=start_history(first, options.history))


def _result(setup: _Setup, run: Run, options: Options) -> _Result:
    point, split, history = machine.final_point(run), setup.flattening.split, run.history
    if history is not None and options.record_x:
        history = history._replace(x=split(history.x))
    result = _Result(
        point=point._replace(x=split(point.x), grad=split(point.grad)),
        status=run.status,
        nit=run.nit,
        nfev=run.nfev,
        nhev=run.nhev,
        cause=machine.final_cause(run, setup.limits),
        history=history,
    )
    if isinstance(point.aux, RootAux):
        status = root_status(setup.objective, point, setup.x0, run.status)
        judged = (status == Status.CONVERGED) | (status == Status.INFEASIBLE)
        cause = first_match((judged, Cause.ROOT), otherwise=result.cause)
        return result._replace(status=status, cause=cause)
    if isinstance(setup.plan, InteriorPointPlan):
        return result._replace(report=setup.plan.report(run), iterate=run.memory)
    return result


def _solution(problem: Problem, result: _Result) -> Solution:
    history = None if result.history is None else in_order(result.history, result.nit)
    if history is not None and history.x is not None:
        history = history._replace(x=problem.layout.to_user(history.x))
    x, value, grad, aux = problem.to_user(result.point)
    multipliers, violation = result.report or (None, None)
    if isinstance(aux, RootAux):
        violation, aux = max_abs(jax.lax.stop_gradient(aux.residuals)), aux.aux
    return Solution(
        x=x,
        fun=value,
        grad=grad,
        aux=aux,
        status=result.status,
        nit=result.nit,
        nfev=result.nfev,
        nhev=result.nhev,
        history=history,
        cause=result.cause,
        multipliers=multipliers,
        violation=violation,
    )


def _is_concrete_on_one_device(leaf: Any) -> bool:
    """Chunks need this: processes that share an array would each time them differently."""
    if is_tracer(leaf):
        return False
    return not isinstance(leaf, Array) or len(leaf.sharding.device_set) == 1


def _put_if_large(leaf: Any) -> Any:
    large = isinstance(leaf, np.ndarray) and leaf.size > _LARGE_ARRAY
    return jax.device_put(cache.copy_if_numpy(leaf)) if large else leaf
