"""The methods of `minimize` as optax updates: one accepted step on each batch."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ecco_jax._api.request import in_dtype
from ecco_jax._api.sensitivity import zero_tangent
from ecco_jax._format import SEARCH_VERSION, from_records, to_records
from ecco_jax._machine import run as machine
from ecco_jax._machine.run import Run
from ecco_jax._machine.status import Status
from ecco_jax._machine.stopping import Limits
from ecco_jax._machine.trial import PartStates
from ecco_jax._numerics.settings import pytree_class
from ecco_jax._numerics.tree import PyTree, select, where
from ecco_jax._optax.batch import RIGHT_CALL, as_updates
from ecco_jax._parts.assembly import Assembly
from ecco_jax._parts.protocols import Control, Flow
from ecco_jax._parts.traits import traits_of
from ecco_jax._problem.layout import Layout
from ecco_jax._problem.objective import LinearTerm, Objective, Point
from ecco_jax._problem.partition import is_array, partition
from ecco_jax._problem.problem import Problem
from ecco_jax._solvers.schedule import Schedule
from ecco_jax._solvers.solver import BatchLoss


class SearchState(NamedTuple):
    """The state of `as_optax(method)` for a method of `minimize`. Its fields are a stored format.

    Attributes:
        version: The format of this state.
        steps: Accepted steps so far.
        time_step: Δt of the last of them.
        error: Its error estimate, or 0 if the method has none.
        trials: Trials that its search took.
        value: `value_fn` at the new parameters, for `optax.value_and_grad_from_state`; infinite
            while unknown.
        grad: Its gradient there.
        started: Whether `parts` holds anything. They start from the first batch.
        parts: Δt to try next, and the states of the control, the integrator and the stepper.
    """

    version: Array
    steps: Array
    time_step: Array
    error: Array
    trials: Array
    value: Array
    grad: PyTree
    started: Array
    parts: tuple[PyTree, ...]


def _start(method: Assembly, objective: Objective, point: Point) -> tuple[Schedule, Run, Limits]:
    # Training has no end, so only a gradient of exactly zero counts as converged.
    limits = in_dtype(Limits(gtol=0.0, ftol=None, max_steps=jnp.int32(1)), Layout(point.x).dtype)
    plan = Schedule((method,))
    return plan, machine.start(plan, objective, point, limits), limits


def _zero_loss(params: PyTree) -> BatchLoss:
    """A loss of zero, which stands in where nothing depends on the real one."""
    layout = Layout(params)
    zero = jnp.zeros((), layout.dtype)
    grad = optax.tree.zeros_like(layout.to_working(params))
    return BatchLoss(problem=Problem(lambda _: zero, params), value=zero, grad=grad)


def _zeros(shapes: PyTree, x: PyTree) -> PyTree:
    """Zeros of these shapes. Vectors like `x`, and stacks of them, are sharded like it."""
    structure: object = jax.tree.structure(x)

    def extra_axes(shape: Any, leaf: Array) -> tuple[int, ...] | None:
        extra = max(shape.ndim - leaf.ndim, 0)
        return shape.shape[:extra] if shape.shape[extra:] == leaf.shape else None

    def is_vector(node: PyTree) -> bool:
        if structure != jax.tree.structure(node):
            return False
        return None not in map(extra_axes, jax.tree.leaves(node), jax.tree.leaves(x))

    def like(shape: Any, leaf: Array) -> Array:
        return jax.lax.broadcast(jnp.zeros_like(leaf, shape.dtype), extra_axes(shape, leaf) or ())

    def make(node: PyTree) -> PyTree:
        return jax.tree.map(like, node, x) if is_vector(node) else jnp.zeros(node.shape, node.dtype)

    return jax.tree.map(make, shapes, is_leaf=is_vector)


def _needs_loss(method: Assembly) -> bool:
    """Whether a step depends on more than the gradient at its start."""
    blind = traits_of(method.control).blind and traits_of(method.integrator).blind
    return traits_of(method.stepper).monotone or not blind


def _search(
    method: Assembly, objective: Objective, point: Point, state: SearchState
) -> tuple[Run, PartStates]:
    """One accepted step from `point`, and the parts that it began with."""
    plan, run, limits = _start(method, objective, point)
    fresh = run.memory.parts[0]
    parts = select(state.started, PartStates(*from_records(state.parts)), fresh)
    if traits_of(method.control).memoryless:
        parts = parts._replace(control=fresh.control)
    run = run._replace(
        memory=run.memory._replace(parts=(parts,)), last=machine.record_of_point(run)
    )
    return machine.advance(plan, objective, run, limits, steps=1), parts


class _StopGradientControl(NamedTuple):
    """A control whose updates are not differentiated."""

    control: Control

    def init(self, objective: Objective, point: Point) -> PyTree:
        return self.control.init(objective, point)

    def update(
        self, objective: Objective, state: PyTree, old: Point, new: Point, time_step: Array
    ) -> PyTree:
        return jax.lax.stop_gradient(self.control.update(objective, state, old, new, time_step))

    def apply(self, state: PyTree, vector: PyTree) -> PyTree:
        return self.control.apply(state, vector)


def _replay(
    method: Assembly, objective: Objective, point: Point, run: Run, parts: PartStates
) -> PyTree:
    """The end of the step that `run` took, and the integrator's state, with no search."""
    assert run.last is not None
    flow = Flow(
        objective=objective,
        control=_StopGradientControl(method.control),
        state=parts.control,
        point=point,
    )
    proposal = method.integrator.propose(flow, parts.integrator, run.last.time_step)
    return select(run.nit > 0, (proposal.point.x, proposal.state), (point.x, parts.integrator))


def _step(
    method: Assembly, loss: BatchLoss, point: Point, shift: PyTree, state: SearchState
) -> tuple[Run, PartStates]:
    """`_search` on f plus shiftᵀx. Its derivative holds Δt and the capacitors fixed."""
    settings, skeleton = partition(method, is_array)
    problem = loss.problem.without_constants()

    def unpack(inputs: tuple[Any, ...]) -> tuple[Assembly, Objective, Point]:
        settings, constants, point, shift = inputs
        objective = problem.objective(point.x, constants).plus_linear(LinearTerm(shift, point.x))
        return skeleton.fill(settings), objective, point

    @jax.custom_jvp
    def search(inputs: tuple[Any, ...], state: SearchState) -> tuple[Run, PartStates, PartStates]:
        run, before = _search(*unpack(inputs), state)
        return run._replace(memory=(), best=None), run.memory.parts[0], before

    @search.defjvp
    def search_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        run, _, before = result = search(*primals)

        def replay(inputs: tuple[Any, ...], memory: PyTree) -> PyTree:
            return _replay(*unpack(inputs), run, before._replace(integrator=memory))

        _, (x, memory) = jax.jvp(
            replay,
            (primals[0], before.integrator),
            (tangents[0], from_records(tangents[1].parts[2])),
        )
        run_dot, after_dot, before_dot = zero_tangent(result)
        run_dot = run_dot._replace(point=run_dot.point._replace(x=x))
        return result, (run_dot, after_dot._replace(integrator=memory), before_dot)

    return search((settings, loss.problem.constants, point, shift), state)[:2]


@pytree_class
class OnBatches:
    """The `Trainer` of a `method` of `minimize`."""

    state_type: ClassVar = SearchState
    version: ClassVar = SEARCH_VERSION

    method: Assembly

    def init(self, params: PyTree) -> SearchState:
        """The state before any update. No loss is known yet, so `parts` only has its shapes."""

        def parts(params: PyTree) -> tuple[Any, ...]:
            problem = _zero_loss(params).problem
            x = problem.layout.to_working(params)
            objective = problem.objective(x)
            return tuple(_start(self.method, objective, objective.evaluate(x))[1].memory.parts[0])

        layout = Layout(params)
        return SearchState(
            version=jnp.int32(self.version),
            steps=jnp.int32(0),
            time_step=jnp.zeros((), layout.dtype),
            error=jnp.zeros((), layout.dtype),
            trials=jnp.int32(0),
            value=jnp.full((), jnp.inf, layout.dtype),
            grad=optax.tree.zeros_like(params),
            started=jnp.array(False),
            parts=to_records(_zeros(jax.eval_shape(parts, params), layout.to_working(params))),
        )

    def update(
        self, updates: PyTree, state: SearchState, params: PyTree, loss: BatchLoss | None
    ) -> tuple[PyTree, SearchState]:
        """One accepted step on the batch of `value_fn`, or none if no step passes."""
        known = loss is not None
        if not known and _needs_loss(self.method):
            raise ValueError(
                "This method tries each step on the loss, so it needs value_fn. "
                f"Call:{RIGHT_CALL}\n"
                "Or use as_optax() with no method, which can train from gradients alone."
            )
        if not known and params is None:
            params = optax.tree.zeros_like(updates)
        loss = _zero_loss(params) if loss is None else loss
        layout = loss.problem.layout
        x = layout.to_working(params)
        grad = optax.tree.cast_like(Layout(updates).to_working(updates), x)
        # What clipping, decay or averaging did to the gradient is added to f as a linear term,
        # so that every trial is judged on one smooth function.
        source = LinearTerm(optax.tree.sub(grad, loss.grad), x)
        method = in_dtype(self.method, layout.dtype)
        run, parts = _step(
            method, loss, Point(x=x, value=loss.value, grad=grad), source.gradient, state
        )
        assert run.last is not None
        end, moved = source.taken_from(run.point), run.nit > 0
        new = state._replace(
            steps=optax.safe_increment(state.steps),
            time_step=run.last.time_step,
            error=where(jnp.isnan(run.last.error), 0.0, run.last.error),
            trials=run.last.trials,
            value=end.value if known else state.value,
            grad=layout.grad_to_user(end.grad),
            started=jnp.array(True),
            parts=to_records(tuple(parts)),
        )
        # A search that found nothing has shrunk Δt to nothing, so the next one starts afresh.
        kept = state._replace(started=state.started & (run.status != Status.STALLED))
        return as_updates(optax.tree.sub(end.x, x), updates), select(moved, new, kept)

    def vector(self, state: SearchState) -> PyTree:
        return state.grad

    def outlined(self, state: SearchState, leaf: Any) -> SearchState:
        return state
