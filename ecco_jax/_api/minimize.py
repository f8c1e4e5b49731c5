"""`minimize`: a whole solve as one compiled, differentiable call."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from ecco_jax._api.bounds import box_of
from ecco_jax._api.covariance import prepare_errors
from ecco_jax._api.keywords import with_advice
from ecco_jax._api.progress import require_tqdm, with_progress
from ecco_jax._api.request import Request, per_program, submit
from ecco_jax._api.sensitivity import face_of, point_tangent, zero_tangent
from ecco_jax._api.solution import Solution
from ecco_jax._launch.forms import launch
from ecco_jax._machine import history as ring
from ecco_jax._machine import run as machine
from ecco_jax._machine.run import Run
from ecco_jax._machine.status import Status
from ecco_jax._numerics.checks import check_count
from ecco_jax._numerics.tree import PyTree
from ecco_jax._parts.protocols import Scalar
from ecco_jax._problem.modules import split
from ecco_jax._solvers import named
from ecco_jax._solvers.flat import Flattening
from ecco_jax._solvers.interface import Solver
from ecco_jax._solvers.limits import make_limits
from ecco_jax._solvers.registry import resolve

_DEFAULT_HISTORY = 1000


@with_advice
def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    method: str | Solver = "auto",
    has_aux: bool = False,
    bounds: Any = None,
    covariance: bool = False,
    gtol: Scalar | None = None,
    ftol: Scalar | None = None,
    max_steps: int | Array | None = None,
    max_evals: int | Array | None = None,
    history: int = 0,
    record_x: bool = False,
    progress: bool = False,
) -> Solution:
    """Find a local minimum of `fun(x, *args)`, starting from `x0`.

    It works under `jit` and `vmap`, and the solution can be differentiated in `args` and in values
    that `fun` closes over. `fun` must be pure. What it reads may change between calls, and new
    data compile nothing anew.

    Args:
        fun: Returns a real scalar.
        x0: Any pytree of numbers and arrays, real or complex. In a module, leaves such as
            functions, flags and keys come back unchanged.
        args: More arguments for `fun`.
        method: A name from `ecco_jax.methods`, or a method.
        has_aux: `fun` returns `(value, aux)`.
        bounds: `(lower, upper)`. Each is None, a number, or a pytree prefix of `x0`; ±inf is no
            bound. `fun` is never evaluated outside them, and a start that is outside is clipped.
        covariance: Also give the inverse Hessian, and the roots of its diagonal. They are the
            covariance and the standard errors if `fun` is a negative log-likelihood.
        gtol: Succeed once max|g| ≤ gtol, for the projected gradient if there are bounds. By
            default, succeed once no nearby point is lower by more than the noise of f, whatever
            the scales of f and x.
        ftol: Stop with `SMALL_DECREASE` once a step changes f by less than this.
        max_steps: The most accepted steps. By default 20,000, or 100,000 with EATSS or a fixed
            step.
        max_evals: Begin no trial once `nfev + nhev` has reached this.
        history: How many of the latest steps to keep in `Solution.history`. True means 1,000.
        record_x: Keep x in the history too.
        progress: Show a progress bar. It needs tqdm.

    Returns:
        A `Solution`. Numerical trouble is reported by its status, never raised.

    >>> import jax.numpy as jnp
    >>> import ecco_jax as ecco
    >>> sol = ecco.minimize(lambda x, a: jnp.sum((x - a) ** 2), jnp.zeros(2), args=(3.0,))
    >>> print(sol.success, sol.x.round(4))
    True [3. 3.]
    """
    method, (x0, rest) = resolve(method), split(x0)
    limits = make_limits(method, gtol, ftol, max_steps, max_evals)._replace(box=box_of(bounds, x0))
    check_count("history", history)
    if record_x and not history:
        raise ValueError("record_x=True needs a history to record in: pass history=N too.")
    if progress:
        require_tqdm()
    capacity = _DEFAULT_HISTORY if history is True else int(history)

    def compiled(request: Request) -> Solution:
        return _minimize(request, x0, capacity, bool(record_x), bool(progress))

    given = fun, x0, args, has_aux, method, limits, rest
    errors = prepare_errors(*given) if covariance else None
    solution = submit(compiled, *given, pin=True)
    if errors is not None:
        solution = dataclasses.replace(solution, **errors(solution.x)._asdict())
    return dataclasses.replace(solution, x=rest.around(solution.x))


@per_program(2, 3, 4)
def _minimize(
    request: Request, x0: PyTree, capacity: int, record_x: bool, progress: bool
) -> Solution:
    problem = request.problem(x0)
    layout, inputs = problem.layout, (problem.constants, problem.start(x0), request.settings)
    # JAX keeps the derivative rule after this trace has ended, so it must close over no tracer.
    problem, request = problem.bare(), dataclasses.replace(request, arguments=[], settings=[])

    def simulate(constants: list[Array], start: PyTree, settings: list[Any]) -> Run:
        method, limits = request.method_and_limits(settings)
        objective = problem.objective(start, constants).within(limits.box)
        inside = start if objective.box is None else objective.box.clip(start)
        plan = method.plan(objective, inside, limits)
        flat = Flattening(plan, objective, inside)
        objective, limits = flat.problem(objective, limits)
        point = objective.evaluate(flat.join(start))
        run = machine.start(plan, objective, point, limits)
        if capacity:
            first = machine.first_record(run)._replace(x=point.x if record_x else None)
            run = run._replace(history=ring.start_history(first, capacity))
        advance = functools.partial(machine.advance, plan, objective, limits=limits)
        run = with_progress(advance, run) if progress else advance(run)
        point = machine.answer(run)
        point = point._replace(x=flat.split(point.x), grad=flat.split(point.grad))
        if run.history is not None and record_x:
            run = run._replace(history=run.history._replace(x=flat.split(run.history.x)))
        return run._replace(point=point, memory=machine.cause(run, limits), best=None)

    @jax.custom_jvp
    def solve(constants: list[Array], start: PyTree, settings: list[Any]) -> Run:
        if progress:  # A batch shares one bar, so its members stay in step.
            return simulate(constants, start, settings)
        return launch(simulate, constants, start, settings)

    @functools.partial(solve.defjvp, symbolic_zeros=True)
    def solve_jvp(primals: tuple, tangents: tuple) -> tuple[Run, Run]:
        run = solve(*primals)
        success = run.status == Status.CONVERGED
        (method, limits), (_, shifts) = map(request.method_and_limits, (primals[2], tangents[2]))
        reader = method.reader() or named.auto().reader()
        face = face_of(run.point, limits.box, shifts.box)
        moving, constants, changes = problem.along(primals[0], tangents[0])
        moved = point_tangent(moving, run.point, success, constants, changes, reader, face)
        return run, zero_tangent(run)._replace(point=moved)

    run = solve(*inputs)
    history = None if run.history is None else ring.in_order(run.history, run.nit)
    if history is not None and record_x:
        history = history._replace(x=layout.to_user(history.x))
    counts = run.status, run.nit, run.nfev, run.nhev
    return Solution(*problem.to_user(run.point), *counts, history, cause=run.memory)
