"""`init` and `step`: the same solve as `minimize`, with the outer loop left to the user."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ecco_jax._api.bounds import box_of
from ecco_jax._api.constraints import with_constraints
from ecco_jax._api.keywords import with_advice
from ecco_jax._api.request import Call, Request, jit_per_program, open_request
from ecco_jax._api.solution import Outcome
from ecco_jax._api.stored import migration
from ecco_jax._format import STATE_VERSION, from_records, to_records
from ecco_jax._interior.plan import InteriorPointPlan
from ecco_jax._machine import run as machine
from ecco_jax._machine.history import Record
from ecco_jax._machine.progress import cause_in
from ecco_jax._machine.run import Plan, Run
from ecco_jax._machine.status import Status
from ecco_jax._machine.stopping import Limits
from ecco_jax._numerics.devices import when_rarely
from ecco_jax._numerics.settings import pytree_class
from ecco_jax._numerics.tree import PyTree, largest, select
from ecco_jax._parts.protocols import Scalar
from ecco_jax._problem.modules import split_variables
from ecco_jax._problem.objective import Objective, Point, unprojected
from ecco_jax._problem.partition import is_array, partition
from ecco_jax._problem.problem import Problem
from ecco_jax._solvers.constrained import InteriorPoint
from ecco_jax._solvers.flat import Flattening
from ecco_jax._solvers.settings import make_limits, resolve
from ecco_jax._solvers.solver import Solver


@pytree_class
class State(Outcome):
    """A solve in progress, as a pytree of arrays.

    It has the fields of a `Solution`, without the history. `status` is `RUNNING` until the solve
    ends. `memory` and `version` are the solver's own.
    """

    memory: PyTree
    version: Array

    @property
    def done(self) -> Array:
        """Whether the solve has ended, so that `step` changes nothing."""
        return self.status != Status.RUNNING

    @property
    def multipliers(self) -> Any:
        """As in a `Solution`. Until the solve succeeds they are estimates."""
        report = _stored_report(self.memory)
        return report and report.multipliers

    @property
    def violation(self) -> Array | None:
        """As in a `Solution`."""
        report = _stored_report(self.memory)
        return report and report.violation

    def _cause(self) -> Any:
        return cause_in(from_records(self.memory))


@jax.tree_util.register_pytree_with_keys_class
class ModuleState(State):
    """A state whose x has leaves that are not arrays. Those count as part of its structure."""

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Any]:
        arrays, skeleton = partition(self.x, is_array) if self._parts is None else self._parts
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        pairs = (fields | {"x": arrays}).items()
        return [(jax.tree_util.GetAttrKey(name), value) for name, value in pairs], skeleton

    @classmethod
    def tree_unflatten(cls, skeleton: Any, children: Any) -> "ModuleState":
        arrays, *others = children
        state = cls(skeleton.fill(arrays), *others)
        # JAX may have put anything in the place of the arrays, so they could not be found again.
        state.__dict__["_parts"] = arrays, skeleton
        return state

    _parts = None


def _with_x(state: State, x: PyTree) -> State:
    """`state` with this `x`, as the class that can hold its leaves."""
    kind = State if all(map(is_array, jax.tree.leaves(x))) else ModuleState
    fields = {field.name: getattr(state, field.name) for field in dataclasses.fields(state)}
    return kind(**fields | {"x": x})


@with_advice
def init(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    method: str | Solver = "auto",
    has_aux: bool = False,
    bounds: Any = None,
    equalities: Callable[..., Any] | None = None,
    inequalities: Callable[..., Any] | None = None,
    gtol: Scalar | None = None,
) -> State:
    """The state at `x0`, for `step`. The arguments are those of `minimize`.

    >>> import ecco_jax as ecco
    >>> fun = lambda x: (x - 2.0) ** 2
    >>> state = ecco.init(fun, 0.0)
    >>> while not state.done:
    ...     state, info = ecco.step(fun, state)
    >>> print(state.success, f"{state.x:.4f}")
    True 2.0000
    """
    fun, method = with_constraints(fun, resolve(method), equalities, inequalities)
    x0, fixed_leaves = split_variables(x0)
    limits = make_limits(method, gtol=gtol, max_steps=math.inf)._replace(box=box_of(bounds, x0))
    call = Call(
        fun=fun, args=args, has_aux=has_aux, method=method, limits=limits, fixed_leaves=fixed_leaves
    )
    with open_request(call, x0) as request:
        state = _init(request, x0)
    return _with_x(state, fixed_leaves.merge(state.x))


@with_advice
def step(
    fun: Callable[..., Any],
    state: State,
    args: tuple[Any, ...] = (),
    *,
    method: str | Solver = "auto",
    has_aux: bool = False,
    bounds: Any = None,
    equalities: Callable[..., Any] | None = None,
    inequalities: Callable[..., Any] | None = None,
    gtol: Scalar | None = None,
    ftol: Scalar | None = None,
    max_steps: int | Array | None = None,
) -> tuple[State, Record]:
    """Take one accepted step, with as many trials as its search needs.

    Pass the `fun`, `args`, `method`, `has_aux`, `bounds` and constraints that `init` got; numeric
    settings of the method may change. The other arguments are those of `minimize`. A state that
    stopped at `max_steps` goes on if that is raised. One that lies outside `bounds` starts again.

    Returns:
        The new state, and a `Record` of the step. If no step was taken, its `trials` is 0.
    """
    if not isinstance(state, State):
        raise TypeError(
            f"state must come from ecco_jax.init or step, not be a {type(state).__name__}. "
            "Note that step returns a pair (state, info)."
        )
    fun, method = with_constraints(
        fun, resolve(method), equalities, inequalities, ftol=ftol is not None
    )
    if isinstance(method, InteriorPoint) != (state.violation is not None):
        raise ValueError("Pass step the same equalities= and inequalities= as init.")
    x, fixed_leaves = split_variables(state.x, warn=False)
    limits = make_limits(method, gtol=gtol, ftol=ftol, max_steps=max_steps)
    limits = limits._replace(box=box_of(bounds, x))
    call = Call(
        fun=fun, args=args, has_aux=has_aux, method=method, limits=limits, fixed_leaves=fixed_leaves
    )
    with open_request(call, x) as request:
        state, record = _step(request, _with_x(state, x))
    return _with_x(state, fixed_leaves.merge(state.x)), record


@jit_per_program()
def _init(request: Request, x0: PyTree) -> State:
    problem = request.problem(x0)
    method, limits = request.method_and_limits()
    start = problem.start(x0)
    objective = problem.objective(start).with_bounds(limits.box)
    point = objective.evaluate(start)
    plan = method.plan(objective, point.x, limits)
    return _state_of(problem, plan, machine.start(plan, objective, point, limits))


@jit_per_program()
def _step(request: Request, state: State) -> tuple[State, Record]:
    problem = request.problem(state.x)
    method, limits = request.method_and_limits()
    point: Point = problem.to_working(state.x, state.fun, state.grad, state.aux)
    objective = problem.objective(point.x).with_bounds(limits.box)
    plan = method.plan(objective, point.x, limits)
    # An interior point is never on a bound, so its gradient is not projected.
    projected = unprojected if isinstance(plan, InteriorPointPlan) else objective.projected
    point = projected(point)

    # From the stored form to a run.
    expected = jax.eval_shape(
        lambda: _stored_memory(plan, machine.start(plan, objective, point, limits))
    )
    stored = _migrated_memory(state, expected, auto=method.analyser() is not None)
    memory, best, *_ = _map_points(projected, from_records(stored))
    limit_raised = (state.status == Status.MAX_STEPS) & (state.nit < limits.max_steps)
    unflattened = Run(
        point=point,
        status=select(limit_raised, Status.RUNNING, state.status),
        nit=state.nit,
        nfev=state.nfev,
        nhev=state.nhev,
        memory=memory,
        best=best,
    )

    # A state has the structure of x, and the step runs on one flat vector.
    flat = Flattening(plan, objective, point.x)
    objective, limits = flat.problem(objective, limits)
    flat_shapes = jax.eval_shape(
        lambda: machine.start(plan, objective, objective.at(flat.join(point.x)), limits)
    )
    run = _restart_if_infeasible(plan, objective, flat.join_all(unflattened, flat_shapes), limits)
    run = plan.resume(objective, run, limits)
    run = run._replace(last=plan.record(run))
    run = machine.advance(plan, objective, run, limits, steps=1)
    assert run.last is not None
    stepped = flat.split_all(run._replace(last=None), unflattened)
    return _state_of(problem, plan, stepped), run.last


def _state_of(problem: Problem, plan: Plan, run: Run) -> State:
    # A solve that has ended shows its best point, as `minimize` does.
    point = select(run.status == Status.RUNNING, unprojected(run.point), machine.final_point(run))
    x, value, grad, aux = problem.to_user(point)
    return State(
        x=x,
        fun=value,
        grad=grad,
        aux=aux,
        status=run.status,
        nit=run.nit,
        nfev=run.nfev,
        nhev=run.nhev,
        memory=_stored_memory(plan, run),
        version=jnp.int32(STATE_VERSION),
    )


def _stored_memory(plan: Plan, run: Run) -> PyTree:
    """`State.memory`. Its gradients are not projected, so it has the same arrays with bounds."""
    report = (plan.report(run),) if isinstance(plan, InteriorPointPlan) else ()
    return to_records(_map_points(unprojected, (run.memory, run.best, *report)))


def _stored_report(memory: PyTree) -> Any:
    """The `ConstraintReport` in `State.memory`, or None."""
    return from_records(memory[2]) if len(memory) > 2 else None


def _migrated_memory(state: State, expected: PyTree, auto: bool) -> PyTree:
    """The state's memory in the `expected` structure. An unpickled one may be of an old format."""

    def types(arrays: migration.Arrays) -> dict[str, Any]:
        return {key: (leaf.shape, leaf.dtype) for key, leaf in arrays.items()}

    arrays = migration.upgraded(migration.key_paths(state.memory), expected, state.grad, auto)
    if types(arrays) != types(wanted := migration.key_paths(expected)):
        raise ValueError(
            "This state was made for another method. Pass step the same method= as init, and the "
            "same constraints and bounds if it has constraints."
        )
    return jax.tree.unflatten(jax.tree.structure(expected), [arrays[key] for key in wanted])


def _map_points(change: Callable[[Point], Point], tree: PyTree) -> PyTree:
    def is_point(node: object) -> bool:
        return isinstance(node, Point)

    return jax.tree.map(lambda n: change(n) if is_point(n) else n, tree, is_leaf=is_point)


def _restart_if_infeasible(plan: Plan, objective: Objective, run: Run, limits: Limits) -> Run:
    """If x lies outside the bounds, start again from the nearest point inside them."""
    if objective.box is None:
        return run

    def restart(run: Run) -> Run:
        point = objective.at(run.point.x)
        return plan.start(objective, run._replace(point=point, nfev=run.nfev + 1), limits)

    outside = largest(lambda each: each, objective.box.outside(run.point.x))
    return machine.flag_invalid_bounds(when_rarely(outside, restart, run), limits)
